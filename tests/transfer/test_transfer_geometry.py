"""Transfers between awkward meshes, and what is refused."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from blocks import COMM, block, rotation, to_mesh
from dolfinx import fem
from dolfinx import mesh as dmesh
from fields import (
    all_methods,
    moved,
    polynomial,
    projections,
    random_function,
    reproduction_error,
    space_on,
    warped,
)
from physics import integral, interpolated, largest
from solving import unit_mesh

import dolfinx_mortar as dm


def cubes(dim, transforms, counts=(4, 3)):
    return [
        space_on(to_mesh([block([0] * dim, [1] * dim, n, 0.15, n)], transform), "P", 1)
        for n, transform in zip(counts, transforms, strict=True)
    ]


def conservation_error(V, W, method):
    u = random_function(V)
    u.x.array[:] += 2
    return abs(integral(moved(u, W, method) * ufl.dx) / integral(u * ufl.dx) - 1)


@projections
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("size", "offset", "tolerance"), [(2e-5, 0, 1e-12), (1, 1e6, 1e-8)])
def test_tiny_and_distant_bodies(method, dim, size, offset, tolerance):
    """At 1e6 from the origin, coordinates are rounded to 1e-10."""
    V, W = cubes(dim, [lambda x: size * x @ rotation(dim) + offset] * 2)
    field = polynomial(1)
    assert (
        reproduction_error(V, W, lambda x: field((x - offset * (x != 0)) / size), method)
        < tolerance
    )
    if method in ("l2", "pseudo_l2"):
        assert conservation_error(V, W, method) < tolerance


@projections
@pytest.mark.parametrize("both", [False, True])
def test_cell_sizes_over_six_orders_of_magnitude(method, both):
    def graded(x):
        return np.expm1(14 * x) / np.expm1(14)

    meshes = [
        to_mesh([block([0, 0], [1, 1], n, 0)], transform)
        for n, transform in ((14, graded), (9, graded if both else None))
    ]
    for V, W in ((space_on(a, "P", 1), space_on(b, "P", 1)) for a, b in (meshes, meshes[::-1])):
        assert reproduction_error(V, W, polynomial(1), method) < 1e-9
        if method in ("l2", "pseudo_l2"):
            assert conservation_error(V, W, method) < 1e-12


@projections
def test_slivers(method):
    def squeezed(x):
        return np.column_stack(
            [np.interp(x[:, 0], [0, 0.25, 0.5, 1], [0, 0.4, 0.4 + 1e-7, 1]), x[:, 1:]]
        )

    thin = space_on(to_mesh([block([0] * 3, [1] * 3, 4, 0)], squeezed), "P", 1)
    plain = space_on(warped("tetrahedron", 3), "P", 1)
    for V, W in ((thin, plain), (plain, thin)):
        assert reproduction_error(V, W, polynomial(1), method) < 1e-8
        if method in ("l2", "pseudo_l2"):
            assert conservation_error(V, W, method) < 1e-12


def shell(cell, n, degree=1):
    """A quarter of a ring, convex on one side and concave on the other."""
    mesh = warped(cell, n, 0, degree)
    x = mesh.geometry.x
    x[:, 0], x[:, 1] = (
        (1 + x[:, 0]) * np.cos(np.pi / 2 * x[:, 1]),
        (1 + x[:, 0]) * np.sin(np.pi / 2 * x[:, 1]),
    )
    return mesh


@projections
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
@pytest.mark.parametrize("counts", [(3, 8), (8, 3)])
@pytest.mark.parametrize("degrees", [(1, 1), (2, 1), (1, 2)], ids=str)
def test_two_meshes_of_one_curved_body(method, cell, counts, degrees):
    counts = [min(n, 4) if cell == "tetrahedron" else n for n in counts]
    V, W = (space_on(shell(cell, n, p), "P", p) for n, p in zip(counts, degrees, strict=True))
    assert reproduction_error(V, W, polynomial(1), method) < 1e-10
    assert len(dm.Transfer(V, W).outside_dofs) == 0


def test_a_point_in_the_hull_of_a_curved_cell_but_not_in_the_cell():
    """Two quadratic triangles share an edge that bulges into the first."""
    points = np.array(
        [[0, 0], [1, 0], [0, 1], [1, 1], [0.35, 0.35], [0, 0.5], [0.5, 0], [0.5, 1], [1, 0.5]]
    )
    cells = np.array([[0, 1, 2, 4, 5, 6], [3, 1, 2, 4, 7, 8]])
    share = slice(None if COMM.rank == 0 else 0)
    domain = ufl.Mesh(basix.ufl.element("P", "triangle", 2, shape=(2,)))
    mesh = dmesh.create_mesh(COMM, cells=cells[share], e=domain, x=points[share])
    u = fem.Function(space_on(mesh, "DG", 0))
    u.x.array[u.function_space.dofmap.list[:, 0]] = 1 + np.asarray(
        mesh.topology.original_cell_index
    )
    for low, value in ((0.4, 2), (0.29, 1)):
        W = space_on(to_mesh([block([low] * 2, [low + 0.05] * 2, 2)]), "P", 1)
        for method in ("interpolation", "l2"):
            assert largest(moved(u, W, method).x.array - value) < 1e-12


@all_methods
def test_far_outside(method):
    V = space_on(unit_mesh("triangle", 8), "P", 1, (2,))
    W = space_on(to_mesh([block([0, 0], [1.5, 1], [6, 4], 0)]), "P", 1, (2,))
    with pytest.raises(dm.OutsideError, match=r"20 dofs .* \[1.25, 1.5\] x \[0, 1\]"):
        dm.Transfer(V, W, method)
    u = interpolated(V, polynomial(1, 2))
    far = np.repeat(W.tabulate_dof_coordinates()[:, 0] > 1.1, 2)
    continued = moved(u, W, method, outside="extrapolate").x.array
    if method not in ("lumped_l2", "diagonal_l2"):
        assert largest(continued - interpolated(W, polynomial(1, 2)).x.array) < 1e-11
    for outside, value in (("zero", 0), ("keep", 7)):
        transfer, result = dm.Transfer(V, W, method, outside=outside), fem.Function(W)
        result.x.array[:] = 7
        assert largest(transfer.apply(u, result).x.array - np.where(far, value, continued)) < 1e-12
        owned = far[: 2 * W.dofmap.index_map.size_local]
        np.testing.assert_array_equal(transfer.outside_dofs, np.flatnonzero(owned))


@pytest.mark.parametrize("element", [("P", 1), ("DG", 0), ("RT", 1)], ids=str)
@pytest.mark.parametrize("method", ["interpolation", "l2"])
def test_disjoint_meshes(element, method):
    V, W = (space_on(to_mesh([block([x, 0], [x + 1, 1], 2)]), *element) for x in (0, 5))
    with pytest.raises(dm.OutsideError, match=f"^{W.dofmap.index_map.size_global} dofs"):
        dm.Transfer(V, W, method)


@pytest.mark.parametrize("method", ["interpolation", "l2", "clement"])
def test_from_a_volume_to_a_surface(method):
    surface = to_mesh(
        [block([0, 0], [1, 1], 4)], lambda x: np.column_stack([x, 0.2 + 0.5 * x[:, 0]])
    )
    V, W = space_on(warped("tetrahedron", 3), "P", 1), space_on(surface, "P", 1)
    assert reproduction_error(V, W, polynomial(1), method) < 1e-11


@projections
def test_subspaces(method):
    def mixed(n):
        parts = [
            basix.ufl.element("P", "triangle", 2, shape=(2,)),
            basix.ufl.element("P", "triangle", 1),
        ]
        return fem.functionspace(warped("triangle", n), basix.ufl.mixed_element(parts))

    V, W = mixed(3), mixed(4)
    u, result, expected = fem.Function(V), fem.Function(W), fem.Function(W)
    for function in (u, expected):
        function.sub(0).interpolate(polynomial(2, 2))
        function.sub(1).interpolate(polynomial(1))
    dm.Transfer(V.sub(0), W.sub(0), method).apply(u, result)
    assert largest(result.sub(1).collapse().x.array) == 0
    dm.Transfer(V.sub(1), W.sub(1), method).apply(u.sub(1), result.sub(1))
    assert largest(result.x.array - expected.x.array) < 1e-11
    single = space_on(W.mesh, "P", 2)
    component = dm.Transfer(V.sub(0).sub(1), single, method).apply(u, fem.Function(single))
    assert (
        largest(component.x.array - interpolated(single, lambda x: polynomial(2, 2)(x)[1]).x.array)
        < 1e-11
    )


def test_symmetric_tensors():
    V, W = (fem.functionspace(warped("triangle", n), ("DG", 1, (2, 2), True)) for n in (3, 4))
    assert reproduction_error(V, W, lambda x: polynomial(1, 3)(x)[[0, 1, 1, 2]], "l2") < 1e-12


def test_pairings_without_meaning_are_refused_by_name():
    mesh = unit_mesh("triangle", 2)
    scalar, vector = space_on(mesh, "P", 1), space_on(mesh, "P", 1, (2,))
    mixed = fem.functionspace(mesh, basix.ufl.mixed_element([scalar.ufl_element()] * 2))
    edges = dmesh.create_submesh(mesh, 1, dmesh.locate_entities(mesh, 1, lambda x: x[0] < 0.1))[0]
    for arguments, options, message in [
        ((scalar, vector), {}, r"value shape \(\), the target \(2,\)"),
        ((mixed, mixed), {}, "mixed space"),
        ((vector, space_on(mesh, "N1curl", 1), "pseudo_l2"), {}, r"H\(curl\)"),
        ((space_on(mesh, "RT", 1), vector, "clement"), {}, r"H\(div\)"),
        ((scalar, space_on(mesh, "P", 2), "lumped_l2"), {}, "not all positive"),
        ((scalar, space_on(unit_mesh("tetrahedron", 1), "P", 1)), {}, "in 2D, the target in 3D"),
        ((space_on(edges, "P", 1), scalar, "l2"), {}, "source of dimension 1"),
        ((scalar, scalar, "nearest"), {}, "Unknown method"),
        ((scalar, scalar), {"outside": "ignore"}, "Unknown outside"),
        ((scalar, scalar, "l2"), {"degree": 1}, "'clement'"),
        ((scalar, scalar), {"quadrature_degree": 2}, "methods that integrate"),
    ]:
        with pytest.raises(ValueError, match=message):
            dm.Transfer(*arguments, **options)
    if COMM.size > 1:
        with pytest.raises(ValueError, match="different communicators"):
            dm.Transfer(scalar, space_on(unit_mesh("triangle", 2, MPI.COMM_SELF), "P", 1))


def test_bad_functions_leave_the_result_alone():
    V, W = (space_on(unit_mesh("triangle", n), "P", 1) for n in (2, 3))
    transfer, u, result = dm.Transfer(V, W), fem.Function(V), fem.Function(W)
    result.x.array[:] = 7
    with pytest.raises(ValueError, match="`u_from` is not in the space"):
        transfer.apply(result, u)
    u.x.array[:] = np.nan if COMM.rank == COMM.size - 1 else 0
    with pytest.raises(ValueError, match="not finite"):
        transfer.apply(u, result)
    assert (result.x.array == 7).all()
