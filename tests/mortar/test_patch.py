"""Patch tests: a linear solution must be reproduced exactly across non-matching interfaces."""

import numpy as np
import pytest
import ufl
from blocks import grid_of_blocks, partition_by, stepped, t_junction, to_mesh, two_blocks
from dolfinx import fem
from patch import Patch, on_outside
from physics import (
    clamp,
    interpolated,
    largest,
    space,
    stiffness,
)
from solving import every_multiplier, independence, on_left

import dolfinx_mortar as dm

both_physics = pytest.mark.parametrize("physics", ["poisson", "elasticity"])
both_dimensions = pytest.mark.parametrize("dim", [2, 3])
ELEMENTS = {
    "P1": (False, 1),
    "P2": (False, 2),
    "Q1": (True, 1),
    "Q2": (True, 2),
    "CR": (False, "CR"),
}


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


@every_multiplier
@pytest.mark.parametrize("element", ELEMENTS)
@both_dimensions
@pytest.mark.parametrize("geometry", ["held ends", "cross point", "T-junction", "step"])
def test_every_multiplier_and_space(multiplier, element, dim, geometry):
    boxes, degree = ELEMENTS[element]
    parts = {
        "held ends": lambda: two_blocks(dim, jitter=0.15, boxes=(boxes, boxes)),
        "cross point": lambda: grid_of_blocks(dim, 2, (2, 3, 1), jitter=0.15, boxes=boxes),
        "T-junction": lambda: t_junction(dim, jitter=0.15, boxes=boxes),
        "step": lambda: stepped(dim, boxes=boxes),
    }[geometry]()
    patch = Patch(parts, "poisson", degree)
    assert (
        patch.solve(on_outside if geometry == "held ends" else on_left, multiplier=multiplier)
        < 1e-9
    )
    assert independence(patch.coupling, patch.problem.bcs) > 0.01
    if geometry == "held ends":
        assert patch.multiplier_error() < 1e-9


@every_multiplier
@pytest.mark.parametrize(("dim", "element"), [(2, "Q2"), (3, "P1"), (3, "P2")])
def test_elasticity_by_multigrid(multiplier, dim, element):
    boxes, degree = ELEMENTS[element]
    patch = Patch(t_junction(dim, 4, jitter=0.15, boxes=boxes), "elasticity", degree)
    options = {"method": "multigrid", "petsc_options": {"ksp_rtol": 1e-13}}
    assert patch.solve(multiplier=multiplier, **options) < 1e-9
    force = 0.43 * patch.flux @ patch.rotation[:, 0]
    np.testing.assert_allclose(patch.problem.multipliers.resultants[0], force, rtol=1e-9)


@every_multiplier
@both_dimensions
@pytest.mark.parametrize("elements", ["P1 Q2", "Q1 P2", "CR P1"], ids=str)
@pytest.mark.parametrize("side", [0, 1])
def test_unlike_sides(multiplier, dim, elements, side):
    boxes, degrees = zip(*(ELEMENTS[name] for name in elements.split()), strict=True)
    patch = Patch(two_blocks(dim, jitter=0.15, boxes=boxes), "poisson", degrees, separate=True)
    assert patch.solve(multiplier=multiplier, ties={"non_mortar": [side]}) < 1e-9
    assert patch.multiplier_error() < 1e-9
    multipliers = patch.problem.multipliers[0].function_space
    assert multipliers.ufl_element().degree == {"CR": 0}.get(degrees[side], degrees[side])


@every_multiplier
@pytest.mark.parametrize("boxes", [False, True])
def test_flat_interface_with_curved_edges(multiplier, boxes):
    def swirl(x):
        return x + np.outer(0.03 * np.sin(np.pi * x[:, 1]) * np.sin(np.pi * x[:, 2]), [0, 1, -0.5])

    parts = two_blocks(3, (2, 3), jitter=0.1, boxes=(boxes, boxes))
    assert Patch(parts, "poisson", 2, geometry=2, warp=swirl).solve(multiplier=multiplier) < 1e-9


@both_dimensions
def test_gentle_kink_between_flat_faces(dim):
    def kink(x):
        return x + np.outer(0.6 * abs(x[:, 1] - 0.5) * (0.5 - abs(x[:, 0] - 0.5)), np.eye(dim)[0])

    assert Patch(two_blocks(dim, (4, 6), jitter=0), "elasticity", warp=kink).solve() < 1e-9


@pytest.mark.parametrize("multiplier", ["dual", "standard"])
@pytest.mark.parametrize(("dim", "boxes"), [(2, False), (3, False), (3, True)])
def test_quadratic_elements_transmit_a_linear_flux(multiplier, dim, boxes):
    def exact(x):
        return x[0] * (x[1] + 2 * x[dim - 1]) + x[0] ** 2 - x[1] ** 2

    parts = two_blocks(dim, (3, 5), jitter=0.2 * (not boxes), boxes=(boxes, boxes))
    V = space(to_mesh(parts), "poisson", 2)
    problem = dm.LinearProblem(
        stiffness(V, dx=ufl.dx(degree=4)),
        None,
        dm.Coupling(V, multiplier=multiplier),
        bcs=[clamp(V, lambda x: on_outside(x[:dim]), exact)],
        petsc_options_prefix="quadratic_",
        method="direct",
    )
    assert largest(problem.solve().x.array - interpolated(V, exact).x.array) < 1e-11
