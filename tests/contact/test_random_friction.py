"""Seeded random problems with friction, held to the contact conditions node by node."""

import os

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from blocks import COMM, block, facet_tags, rotation, to_mesh
from dolfinx import fem, la
from physics import largest, piecewise, space, stiffness
from pressing import ELEMENTS
from rubbing import driven, pair, pulled

import dolfinx_mortar as dm

SEEDS = range(int(os.environ.get("FRICTION_SEEDS", "24")))


class Case:
    """A flat, round or wavy punch on a base, turned at random, pressed and dragged to and fro."""

    def __init__(self, seed, comm=COMM):
        self.random = random = np.random.default_rng(seed)
        dim, degree, boxes = ELEMENTS[seed % 7]
        up, ones, self.turn = dim - 1, np.ones(dim - 1), rotation(dim, seed)
        most = (20 if dim == 2 else 7) // degree
        counts, width = random.integers(2, most + 1, 2), random.choice([1, random.uniform(0.4, 1)])
        height, low = random.uniform(0.15, 0.5), (1 - width) * random.random()
        shapes = [lambda r: 0 * r, lambda r: 0.2 * r**2, lambda r: 0.004 * np.sin(9 * r) ** 2]
        shape = shapes[kind := random.integers(3)]
        corners = [*(low * ones), 0], [*((low + width) * ones), height]
        x, cells = block(*corners, (*[counts[0]] * up, 2), boxes=boxes, seed=seed)
        x[:, up] += shape(np.linalg.norm(x[:, :up] - low - width / 2, axis=1)) * (
            1 - x[:, up] / height
        )
        base = block([*(0 * ones), -0.5], [*ones, 0], (*[counts[1]] * up, 3), boxes=boxes)
        mesh = to_mesh([(x, cells), base], transform=lambda x: x @ self.turn.T, comm=comm)

        def level(x):
            return self.turn[:, up] @ x[:dim]

        def inner(x):
            along = (self.turn.T @ x[:dim])[:up]
            return (np.abs(along - low - width / 2) < width / 2 - 1e-9).all(axis=0)

        markers = {
            1: lambda x, y: inner(x) & (level(x) < height - 1e-9) & (level(y) > 0),
            2: lambda x, y: (np.abs(level(x)) < 1e-9) & (level(y) < 0),
            3: lambda x, _: np.abs(level(x) - height) < 1e-9,
        }
        tags, self.V = facet_tags(mesh, markers), space(mesh, "elasticity", degree)
        self.mu, contrast = random.uniform(0.05, 1), 100 ** random.uniform(-1, 1)
        self.a = stiffness(self.V, piecewise(mesh, lambda x: np.where(level(x) > 0, contrast, 1)))
        self.moved, top = driven(self.V, lambda x: np.abs(level(x) - height) < 1e-9)
        self.traction, self.L = pulled(self.V, tags)
        self.by_force, self.modulus = random.random() < 0.3, min(contrast, 1)
        # A lateral force must neither tip the punch, nor leave the cone about a slanted normal.
        self.most_drag = min(width / height / 5, np.tan(np.arctan(self.mu) - 0.2 * (kind > 0)))
        self.bcs = [
            driven(self.V, lambda x: level(x) < -0.5 + 1e-9)[1],
            *[top] * (not self.by_force),
        ]
        self.problem = dm.ContactProblem(
            self.a,
            self.L,
            contacts=pair(tags, friction=self.mu),
            bcs=self.bcs,
            petsc_options_prefix="r_",
        )

    def steps(self):
        dim = len(self.turn)
        for _ in range(3):
            drag = self.random.normal(size=dim - 1)
            drag *= self.random.uniform(0, 1) / np.linalg.norm(drag)
            size = 0.01 * self.random.uniform(0.3, 1)
            if self.by_force:
                load = np.append(drag * 0.95 * max(self.most_drag, 0), -1)
                self.traction.value[:] = self.turn @ load * size * self.modulus
            else:
                self.moved.value[:] = self.turn @ np.append(4 * self.mu * drag, -1) * size
            self.problem.solve()
            yield self.problem

    def residual(self):
        """The forces that DOLFINx finds out of balance, at the dofs without a condition."""
        b = fem.assemble_vector(fem.form(ufl.action(self.a, self.problem.u) - self.L))
        b.scatter_reverse(la.InsertMode.add)
        for bc in self.bcs:
            b.array[bc.dof_indices()[0]] = 0
        return b.array[: self.V.dofmap.index_map.size_local * len(self.turn)]


def assert_conditions(case, before):
    """Signorini's and Coulomb's, with the mortar matrices but none of the solver's own steps."""
    tractions, configuration = vars(case.problem)["_model"].last.multipliers
    conditions, u, dim = configuration.conditions, case.problem.values(), len(case.turn)
    (gaps,), shares, sizes = conditions.gaps, conditions.shares, conditions.sizes[:, None]
    p, t, B = tractions.pressure[:, None] * sizes, tractions.shear * sizes, gaps.D + -gaps.M
    force, length = largest(p) or largest(u), largest(u)
    gap = (conditions.clearance - conditions.rows.apply(u))[:, None] / sizes
    assert largest(np.minimum(p / force, gap / length)) < 1e-8

    exerted = conditions.rows.apply_transpose(tractions.pressure)
    exerted += B.apply_transpose(shares.apply(tractions.shear)).ravel()
    assert largest(case.residual() + exerted) < 1e-8 * force

    normals = shares.apply_transpose(gaps.pushes)
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    slip = shares.apply_transpose(B.apply((u - before).reshape(-1, dim))) / sizes
    trial = t / force + (slip - normals * (normals * slip).sum(axis=1, keepdims=True)) / length
    size = np.maximum(np.linalg.norm(trial, axis=1, keepdims=True), 1e-300)
    assert largest(t / force - trial * np.minimum(case.mu * p / force / size, 1)) < 1e-8


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_problem_meets_the_conditions_on_any_number_of_ranks(seed):
    case, before, forces = Case(seed), 0, []
    for problem in case.steps():
        assert_conditions(case, before)
        before = problem.values()
        forces.append(problem.forces)
    if COMM.size > 1:
        alone = [problem.forces for problem in Case(seed, MPI.COMM_SELF).steps()]
        np.testing.assert_allclose(forces, alone, rtol=0, atol=1e-7 * np.abs(alone).max())
