"""Other units for the coefficient, the load or the lengths scale the solution, and nothing else."""

from dataclasses import dataclass
from itertools import product

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from blocks import block, facet_tags, to_mesh, two_blocks
from dolfinx import fem
from dolfinx import mesh as dmesh
from paper_meshes import levels
from physics import IS_COMPLEX, body_load, constant, interpolated, largest, space, stiffness
from solving import KINDS, Stock, every_multiplier

import dolfinx_mortar as dm

real_only = pytest.mark.skipif(IS_COMPLEX, reason="bounds need a real build")
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


@dataclass(frozen=True)
class Units:
    """Of a problem `-div(coefficient grad u) = load` on a body of the given length."""

    coefficient: float = 1
    load: float = 1
    length: float = 1

    @property
    def u(self):
        return self.load * self.length**2 / self.coefficient

    def scaled(self, mesh):
        """The mesh in these units, with the same numbering."""
        mesh.geometry.x[:] *= self.length
        return mesh

    def held(self, V, axis=0, at=0.0):
        """A side with values that vary along it."""
        W = V.collapse()[0] if V.component() else V
        g = interpolated(W, lambda x: self.u * np.cos(x[: W.value_size] / self.length + 1))
        dim = V.mesh.topology.dim - 1
        facets = dmesh.locate_entities_boundary(
            V.mesh, dim, lambda x: np.isclose(x[axis] / self.length, at)
        )
        dofs = fem.locate_dofs_topological(V if W is V else (V, W), dim, facets)
        return fem.dirichletbc(g, dofs, *[V] * (W is not V))

    def forms(self, V):
        return stiffness(V, constant(V.mesh, self.coefficient)), body_load(V, self.load)

    def residual(self, u):
        """With a coefficient that grows with the solution."""
        V, own = u.function_space, u / constant(u.function_space.mesh, self.u)
        coefficient = constant(V.mesh, self.coefficient) * (1 + ufl.dot(own, own))
        return ufl.action(stiffness(V, coefficient), u) - body_load(V, self.load)


CORNERS = [Units(*each) for each in product((1e-14, 1e12), repeat=3)]
EXTREMES = [*CORNERS, Units(8.85e-12, 8.85e-12), Units(2e11, 2e11)]


def assert_scales(solve, reference=None):
    """`solve` gives the fields over their units."""
    wanted = (reference or solve)(Units())
    for units in EXTREMES:
        for found, field in zip(solve(units), wanted, strict=True):
            assert largest(found - field) < 1e-6 * largest(field), units


def one_block(units, physics, dim=2):
    return space(
        units.scaled(to_mesh([block([0] * dim, [1] * dim, 24 if dim == 2 else 7)])), physics
    )


def tied_blocks(units, dim=2):
    return units.scaled(to_mesh(two_blocks(dim, (9, 13) if dim == 2 else (3, 4))))


@pytest.mark.parametrize(
    ("physics", "dim", "options"),
    [
        ("poisson", 3, None),
        ("elasticity", 2, None),
        ("poisson", 2, {"ksp_initial_guess_nonzero": 1}),
    ]
    + [("poisson", 2, {"ksp_type": name}) for name in ("cg", "gmres", "minres", "bcgs", "tfqmr")]
    + [("poisson", 2, {"ksp_type": "cg", "ksp_norm_type": "natural"})],
    ids=str,
)
def test_a_stock_problem(physics, dim, options):
    def solve(units, direct=False):
        V = one_block(units, physics, dim)
        bcs = [units.held(V), units.held(V.sub(1) if V.value_shape else V, 1, 1)]
        if direct:
            problem = dolfinx.fem.petsc.LinearProblem(
                *units.forms(V), bcs=bcs, petsc_options_prefix="lu_", petsc_options=LU
            )
        else:
            problem = Stock(V, *units.forms(V), bcs, options).problem
        problem.x.set(0.3 * units.u)
        return [problem.solve().x.array / units.u]

    assert_scales(solve, lambda units: solve(units, direct=True))


@pytest.mark.parametrize("transposed", [False, True])
def test_conditions_that_replace_only_the_rows(transposed):
    def solve(units):
        V = one_block(units, "poisson")
        stock = Stock(V, *units.forms(V), [])
        A, b, x, bc = stock.problem.A, stock.problem.b, stock.problem.x, units.held(V)
        dolfinx.fem.petsc.assemble_matrix(A, stock.problem.a).assemble()
        dofs = bc.dof_indices()[0][: bc.dof_indices()[1]]
        A.zeroRowsLocal(dofs)
        b.set(units.load * (units.length / 24) ** 2)
        if not transposed:
            bc.set(b.array)
        (stock.solver.solveTranspose if transposed else stock.solver.solve)(b, x)
        return [np.delete(x.array, dofs) / units.u]

    assert_scales(solve)


def test_the_newton_steps_of_a_stock_problem():
    """SNES's own test depends on the units, so the number of steps is fixed."""

    def solve(units):
        V = one_block(units, "poisson")
        u, bcs = fem.Function(V), [units.held(V)]
        options = {
            "snes_convergence_test": "skip",
            "snes_max_it": 2,
            "snes_linesearch_type": "none",
        }
        problem = dolfinx.fem.petsc.NonlinearProblem(
            units.residual(u), u, bcs=bcs, petsc_options_prefix="steps_", petsc_options=options
        )
        dm.setup_multigrid(problem.solver.getKSP(), V, bcs=bcs)
        return [problem.solve().x.array / units.u]

    assert_scales(solve)


@pytest.mark.parametrize(
    ("method", "multiplier", "dim"),
    [
        *product(["multigrid", "direct", "block", "subspace_cg"], KINDS, [2]),
        ("multigrid", "dual", 3),
    ],
)
def test_a_tied_problem(method, multiplier, dim):
    def solve(units, method=method):
        V = space(tied_blocks(units, dim), "elasticity")
        problem = dm.LinearProblem(
            *units.forms(V),
            dm.Coupling(V, multiplier=multiplier),
            bcs=[units.held(V)],
            method=method,
            petsc_options_prefix="units_",
        )
        force = units.load * units.length**dim
        return [problem.solve().x.array / units.u, problem.multipliers.resultants / force]

    assert_scales(solve, lambda units: solve(units, "direct"))


@pytest.mark.parametrize("method", ["multigrid", "direct", "block", "subspace_cg"])
def test_a_nonlinear_problem(method):
    def solve(units):
        V = space(tied_blocks(units), "poisson")
        u, given = fem.Function(V), {"bcs": [units.held(V)], "method": method}
        if method in ("block", "subspace_cg"):  # They need a symmetric matrix.
            own = u / constant(V.mesh, units.u)
            given["J"] = stiffness(V, constant(V.mesh, units.coefficient) * (1 + own**2))
        F, coupling = units.residual(u), dm.Coupling(V)
        dm.NonlinearProblem(F, u, coupling, petsc_options_prefix="units_", **given).solve()
        return [u.x.array / units.u]

    assert_scales(solve)


def two_fields(units, shape):
    mesh = tied_blocks(units)
    elements = [basix.ufl.element("P", "triangle", k, shape=s) for k, s in ((2, shape), (1, None))]
    return fem.functionspace(mesh, basix.ufl.mixed_element(elements))


def fields_of(w, *units):
    return [w.sub(k).collapse().x.array / unit for k, unit in enumerate(units)]


@every_multiplier
@pytest.mark.parametrize("kind", ["stokes", "enclosed", "navier"])
def test_flow(kind, multiplier):
    def solve(units):
        W = two_fields(units, (2,))
        w, (v, q) = fem.Function(W), ufl.TestFunctions(W)
        u, p = ufl.split(w) if kind == "navier" else ufl.TrialFunctions(W)
        mu, rho, load, length = (
            constant(W.mesh, each)
            for each in (
                units.coefficient,
                units.coefficient / units.u / units.length,
                units.load,
                units.length,
            )
        )
        a = mu * ufl.inner(ufl.grad(u), ufl.grad(v)) - ufl.inner(p, ufl.div(v))
        a = (a - ufl.inner(ufl.div(u), q)) * ufl.dx
        L = ufl.inner(load * ufl.SpatialCoordinate(W.mesh)[1] / length, v[0]) * ufl.dx
        sides = [(0, 0), (1, 0), *[(0, 1), (1, 1)] * (kind == "enclosed")]
        given = {"bcs": [units.held(W.sub(0), *side) for side in sides]}
        if kind == "enclosed":
            for bc in given["bcs"]:
                bc.g.x.array[:] = 0
        given |= {"petsc_options_prefix": "flow_"}
        coupling = dm.Coupling(W.sub(0), multiplier=multiplier)
        if kind == "navier":
            F = a - L + 20 * rho * ufl.inner(ufl.grad(u) * u, v) * ufl.dx
            dm.NonlinearProblem(F, w, coupling, **given).solve()
        else:
            dm.LinearProblem(a, L, coupling, u=w, **given).solve()
        return fields_of(w, units.u, units.load * units.length)

    assert_scales(solve)


def test_a_nonlinear_field_beside_a_linear_one_in_other_units():
    def solve(units):
        W = two_fields(units, None)
        w, (v, s) = fem.Function(W), ufl.TestFunctions(W)
        (t, u), other = ufl.split(w), Units(units.length**2, 1, units.length)
        k, f, size, area = (
            constant(W.mesh, each)
            for each in (units.coefficient, units.load, units.u, other.coefficient)
        )
        F = area * ufl.inner(ufl.grad(t), ufl.grad(v)) - ufl.inner(1, v)
        F += k * (1 + (u / size) ** 2) * ufl.inner(ufl.grad(u), ufl.grad(s)) - ufl.inner(f * t, s)
        bcs = [other.held(W.sub(0)), units.held(W.sub(1))]
        coupling = dm.Coupling(W)
        dm.NonlinearProblem(F * ufl.dx, w, coupling, bcs=bcs, petsc_options_prefix="two_").solve()
        return fields_of(w, 1, units.u)

    assert_scales(solve)


@real_only
@pytest.mark.parametrize("method", ["multigrid", "monotone", "direct"])
def test_an_obstacle(method):
    def solve(units):
        V = space(tied_blocks(units), "poisson")
        given = {"bcs": [units.held(V)], "upper": 0.7 * units.u, "method": method}
        problem = dm.ObstacleProblem(
            *units.forms(V), dm.Coupling(V), petsc_options_prefix="units_", **given
        )
        return [problem.solve().x.array / units.u, problem.pressure.x.array / units.load]

    assert_scales(solve)


@real_only
@pytest.mark.parametrize("method", ["multigrid", "direct"])
@pytest.mark.parametrize("rigid", [False, True])
def test_contact(method, rigid):
    """In the pair, only the contact holds the left block against its load."""

    def solve(units):
        mesh = to_mesh(two_blocks(2, (9, 13)))
        faces = {
            k: lambda x, c, k=k: np.isclose(x[0], 0.5) & ((c[0] > 0.5) == k - 1) for k in (1, 2)
        }
        tags, V = facet_tags(mesh, faces), space(units.scaled(mesh), "elasticity")
        bcs = [units.held(V, 0, 1), units.held(V.sub(1), 1, 0)]
        if rigid:
            contact = dm.RigidObstacle((tags, 1), gap=lambda x: units.u * x[1] / units.length)
        else:
            contact = dm.ContactPair((tags, 1), (tags, 2), gap=0.1 * units.u)
        problem = dm.ContactProblem(
            *units.forms(V), contacts=contact, bcs=bcs, method=method, petsc_options_prefix="units_"
        )
        return [problem.solve().x.array / units.u, problem.forces / units.load / units.length**2]

    assert_scales(solve)


@pytest.mark.parametrize("cascade", [False, True])
def test_nested_meshes(cascade):
    def solve(units):
        nested, problems = levels([to_mesh(two_blocks(2))], 2), []
        for (mesh,) in nested:
            V = space(units.scaled(mesh), "poisson")
            given = {"bcs": [units.held(V)], "method": "subspace_cg" if cascade else "multigrid"}
            problems.append(
                dm.LinearProblem(
                    *units.forms(V), dm.Coupling(V), petsc_options_prefix="n_", **given
                )
            )
        if cascade:
            dm.solve_cascade(problems)
        else:
            dm.setup_nested_multigrid(problems)
            problems[-1].solve()
        return [problems[-1].u.x.array / units.u]

    assert_scales(solve)
