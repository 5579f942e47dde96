"""Patch tests: a linear solution must be reproduced exactly across non-matching interfaces."""

import numpy as np
import pytest
import ufl
from blocks import block, grid_of_blocks, partition_by, rotation, to_mesh, two_blocks, without
from dolfinx import fem
from dolfinx import mesh as dmesh
from physics import (
    cell_values,
    clamp,
    constant,
    flux,
    flux_of_gradient,
    interpolated,
    largest,
    space,
    stiffness,
)
from solving import on_left

import dolfinx_mortar as dm

both_physics = pytest.mark.parametrize("physics", ["poisson", "elasticity"])
both_dimensions = pytest.mark.parametrize("dim", [2, 3])


def on_outside(x):
    return (np.isclose(x, 0) | np.isclose(x, 1)).any(axis=0)


class Patch:
    """A linear field on the unit cube, prescribed where `held` and elsewhere loaded by its flux."""

    def __init__(self, parts, physics, *, size=1.0, offset=0.0, separate=False, partitioner=None):
        self.dim = dim = parts[0][0].shape[1]
        self.size, self.offset, self.rotation = size, offset * size, rotation(dim)
        groups = [[part] for part in parts] if separate else [parts]
        self.spaces = [
            space(to_mesh(group, self.place, partitioner=partitioner), physics) for group in groups
        ]
        rows = dim if physics == "elasticity" else 1
        self.gradient = np.random.default_rng(0).uniform(0.5, 1, (rows, dim))
        self.flux = flux_of_gradient(self.gradient)

    def place(self, points):
        return self.size * points @ self.rotation.T + self.offset

    def unplace(self, x):
        return self.rotation.T @ (x[: self.dim] - self.offset) / self.size

    def exact(self, x):
        return self.gradient @ (x[: self.dim] - self.offset) + self.size

    def load(self, V, loaded):
        mesh, dim = V.mesh, self.dim - 1
        mesh.topology.create_connectivity(dim, dim + 1)
        facets = dmesh.exterior_facet_indices(mesh.topology)
        facets = facets[loaded(self.unplace(dmesh.compute_midpoints(mesh, dim, facets).T))]
        ds = ufl.Measure("ds", mesh, subdomain_data=dmesh.meshtags(mesh, dim, facets, 1))
        traction = constant(mesh, self.flux.reshape(*V.value_shape, -1))
        return ufl.inner(ufl.dot(traction, ufl.FacetNormal(mesh)), ufl.TestFunction(V)) * ds(1)

    def solve(self, held=on_left, loaded=on_outside, bcs=None, **options):
        spaces = self.spaces
        if bcs is None:
            bcs = [clamp(V, lambda x: held(self.unplace(x)), self.exact) for V in spaces]
        a, L = [stiffness(V) for V in spaces], [self.load(V, loaded) for V in spaces]
        a, L, given = (a, L, spaces) if len(spaces) > 1 else (a[0], L[0], spaces[0])
        self.coupling = dm.Coupling(given)
        options.setdefault("method", "direct")
        self.problem = dm.LinearProblem(
            a, L, self.coupling, bcs=bcs, petsc_options_prefix="patch_", **options
        )
        u = self.problem.solve()
        assert isinstance(u, list if len(spaces) > 1 else fem.Function)
        errors = [
            largest(cell_values(flux(f), f.function_space.mesh) - self.flux.ravel())
            for f in (u if len(spaces) > 1 else [u])
        ]
        return max(errors) / np.abs(self.flux).max()

    def multiplier_error(self, k=0, axis=0):
        values = self.problem.multipliers[k].x.array.reshape(-1, len(self.flux))
        return largest(values - self.flux @ self.rotation[:, axis]) / np.abs(self.flux).max()


@both_physics
@both_dimensions
@pytest.mark.parametrize("size", [1e-5, 1, 1e4])
@pytest.mark.parametrize("separate", [False, True])
def test_two_blocks(physics, dim, size, separate):
    patch = Patch(two_blocks(dim), physics, size=size, separate=separate)
    assert patch.solve() < 1e-9
    assert patch.multiplier_error() < 1e-9
    force = patch.flux @ patch.rotation[:, 0] * size ** (dim - 1)
    np.testing.assert_allclose(patch.problem.multipliers.resultants, [force], rtol=1e-9)


@both_physics
@both_dimensions
@pytest.mark.parametrize("counts", [(3, 4), (5, 2), (1, 1), (1, 2), (4, 4)])
def test_interface_ends_on_dirichlet_boundary(physics, dim, counts):
    patch = Patch(two_blocks(dim, counts), physics)
    assert patch.solve(held=on_outside) < 1e-9
    if max(counts) > 2:
        assert patch.multiplier_error() < 1e-9


@both_dimensions
def test_single_components_fixed(dim):
    """Each component is fixed on a face of its own, and two of those faces cross the interface."""
    patch = Patch(two_blocks(dim), "elasticity")
    V = patch.spaces[0]
    bcs = []
    for c in range(dim):
        W = V.sub(c).collapse()[0]
        dofs = fem.locate_dofs_geometrical(
            (V.sub(c), W),
            lambda x, c=c: (
                np.isclose(patch.unplace(x)[c], [0, 1, 0][c]) | on_left(patch.unplace(x))
            ),
        )
        bcs.append(
            fem.dirichletbc(interpolated(W, lambda x, c=c: patch.exact(x)[c]), dofs, V.sub(c))
        )
    assert patch.solve(bcs=bcs) < 1e-9
    assert patch.multiplier_error() < 1e-9


@both_physics
@both_dimensions
@pytest.mark.parametrize("counts", [(2, 3, 4), (1, 2, 3), (1,)])
def test_blocks_around_a_point(physics, dim, counts):
    patch = Patch(grid_of_blocks(dim, 2, counts), physics)
    assert patch.solve() < 1e-9
    assert len(patch.coupling.interfaces) == dim * 2 ** (dim - 1)


@both_dimensions
def test_many_separate_meshes(dim):
    assert Patch(grid_of_blocks(dim, 2, (2, 3, 4)), "elasticity", separate=True).solve() < 1e-9


@both_physics
@both_dimensions
@pytest.mark.parametrize("left", [2, 3, 7])
def test_t_junction(physics, dim, left):
    zeros, ones = [0] * (dim - 2), [1] * (dim - 2)
    parts = [
        block([0, 0, *zeros], [0.5, 1, *ones], left),
        block([0.5, 0, *zeros], [1, 0.43, *ones], 2, seed=1),
        block([0.5, 0.43, *zeros], [1, 1, *ones], 3, seed=2),
    ]
    assert Patch(parts, physics).solve() < 1e-9


@both_physics
@both_dimensions
@pytest.mark.parametrize("counts", [(4, 8), (8, 12), (4, 4)])
def test_stepped_interface(physics, dim, counts):
    def first(x):
        return x[0] < np.where(x[1] < 0.5, 0.5, 0.75)

    cubes = [
        block([0] * dim, [1] * dim, [n, n, 2 + k][:dim], jitter=0) for k, n in enumerate(counts)
    ]
    parts = [without(cubes[0], lambda x: ~first(x)), without(cubes[1], first)]
    assert Patch(parts, physics).solve() < 1e-9


@both_dimensions
def test_matching_meshes(dim):
    assert Patch(two_blocks(dim, (4, 4), jitter=0), "elasticity").solve() < 1e-9


@both_dimensions
def test_far_from_the_origin(dim):
    """At a million times its size from the origin, a coordinate has ten digits left."""
    assert Patch(two_blocks(dim), "elasticity", offset=1e6).solve() < 1e-7


@both_dimensions
@pytest.mark.parametrize("method", ["direct", "multigrid"])
@pytest.mark.parametrize(
    "rule",
    [lambda k, n: -1, lambda k, n: 7 * k // 3, lambda k, n: 2 * k // n],
    ids=["one", "mixed", "halves"],
)
def test_any_partition(dim, method, rule):
    patch = Patch(grid_of_blocks(dim, 2, (2, 3, 4)), "elasticity", partitioner=partition_by(rule))
    assert patch.solve(method=method, petsc_options={"ksp_rtol": 1e-12}) < 1e-9
    assert patch.multiplier_error(0, axis=dim - 1) < 1e-9
