"""Patch tests: a linear solution must be reproduced exactly across non-matching interfaces."""

import numpy as np
import pytest
from blocks import grid_of_blocks, partition_by, stepped, t_junction, two_blocks
from dolfinx import fem
from patch import Patch, on_outside
from physics import (
    interpolated,
)
from solving import on_left

both_physics = pytest.mark.parametrize("physics", ["poisson", "elasticity"])
both_dimensions = pytest.mark.parametrize("dim", [2, 3])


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
    assert Patch(t_junction(dim, left), physics).solve() < 1e-9


@both_physics
@both_dimensions
@pytest.mark.parametrize("counts", [(4, 8), (8, 12), (4, 4)])
def test_stepped_interface(physics, dim, counts):
    assert Patch(stepped(dim, counts), physics).solve() < 1e-9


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
