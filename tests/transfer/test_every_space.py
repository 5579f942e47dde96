"""Submeshes, points, quadrature elements and the bounded transfer."""

import basix.ufl
import numpy as np
import pytest
from blocks import COMM, block, to_mesh
from dolfinx import fem
from dolfinx import mesh as dmesh
from fields import moved, polynomial, projections, random_function, reproduction_error, space_on
from physics import interpolated, largest
from shapes import manifold, saddle, solid, spot, total

import dolfinx_mortar as dm


def submesh(mesh, dim):
    """The entities in the half x < 0.5 that have their last coordinates at 1."""

    def where(x):
        return (x[0] < 0.501) & (x[max(dim, 1) :] > 0.999).all(axis=0)

    return dmesh.create_submesh(mesh, dim, dmesh.locate_entities(mesh, dim, where))[0]


def cubes():
    return dmesh.create_unit_cube(COMM, 4, 3, 3), dmesh.create_unit_cube(COMM, 2, 5, 2)


@projections
@pytest.mark.parametrize("dims", [(3, 3), (2, 2), (1, 1), (3, 2), (3, 1), (2, 1)], ids=str)
@pytest.mark.parametrize("family", ["P", "DG"])
def test_submeshes(method, dims, family):
    source, target = map(submesh, cubes(), dims)
    V, W = space_on(source, family, 1), space_on(target, "P", 1)
    assert reproduction_error(V, W, polynomial(1), method) < 1e-12


def test_a_submesh_of_vertices():
    source, other = cubes()
    target = submesh(other, 0)
    u = interpolated(space_on(source, "P", 1), polynomial(1))
    W = space_on(target, "DG", 0)
    expected = polynomial(1)(target.geometry.x[target.geometry.dofmaps[0][:, 0]].T)[0]
    assert largest(moved(u, W).x.array[W.dofmap.list[:, 0]] - expected) < 1e-13


def own_points(count, dim=3, seed=0):
    """Random points, of which the last of several ranks has none."""
    empty = COMM.size > 1 and COMM.rank == COMM.size - 1
    return np.random.default_rng([seed, COMM.rank]).random((0 if empty else count, dim))


@pytest.mark.parametrize(
    "element", [("P", 2), ("DG", 1, (3,)), ("P", 1, (3, 3)), ("RT", 2)], ids=str
)
def test_values_at_points(element):
    V, points = fem.functionspace(solid("tetrahedron", 2), element), own_points(20)
    field = polynomial(1, int(np.prod(V.value_shape)))
    u, expected = interpolated(V, field), field(points.T).T.reshape(-1, *V.value_shape)
    values = dm.Transfer(V, points).apply(u)
    assert values.shape == expected.shape
    assert largest(values - expected) < 1e-12
    W = space_on(dmesh.create_point_mesh(COMM, points), "DG", 0, V.value_shape or None)
    assert largest(moved(u, W).x.array - expected.ravel()) < 1e-12


def test_point_loads_go_to_the_mesh_by_the_transpose():
    V, points = space_on(solid("hexahedron", 3), "P", 1, (3,)), own_points(9)
    forces = own_points(9, seed=1)
    loads = dm.Transfer(V, points).apply_transpose(forces, fem.Function(V))
    count = V.dofmap.index_map.size_local
    moments = V.tabulate_dof_coordinates()[:count].T @ loads.x.array.reshape(-1, 3)[:count]
    assert np.allclose(COMM.allreduce(moments), COMM.allreduce(points.T @ forces), atol=1e-12)


def test_points_outside_and_bad_points():
    V = space_on(solid("triangle", 3), "P", 1)
    u, points = interpolated(V, polynomial(1)), np.array([[0.5, 0.5], [2, 0.5]])
    with pytest.raises(dm.OutsideError, match=r"\[2, 2\] x \[0.5, 0.5\]"):
        dm.Transfer(V, points)
    values, transfer = np.full(2, 7, u.x.array.dtype), dm.Transfer(V, points, outside="keep")
    assert transfer.apply(u, values) is values
    assert np.allclose(values, [0.5, 7]) and list(transfer.outside_dofs) == [1]
    only_last = COMM.rank == COMM.size - 1
    for bad, words in ((np.ones((2, 4)), "2 columns"), ([[0.5, np.nan]], "not finite")):
        with pytest.raises(ValueError, match=words):
            dm.Transfer(V, bad if only_last else points)
    with pytest.raises(ValueError, match="shape"):
        transfer.apply(u, np.zeros(2 + only_last))
    with pytest.raises(ValueError, match="no measure"):
        dm.Transfer(V, points, "l2")
    with pytest.raises(ValueError, match="dimensions 2 and 0"):
        transfer.lost(u)


@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron"])
def test_scattered_values(cell):
    W = space_on(solid(cell, 4), "P", 1)
    dim, errors = W.mesh.geometry.dim, []

    def smooth(x):
        return np.sin(2 * x[0] + x[1] - x[2])

    for count in (8**dim * 2, 32**dim * 2):
        every = np.random.default_rng(3).uniform(-0.1, 1.1, (count, dim))
        points = every[COMM.rank :: COMM.size]
        x, transfer = np.pad(points, ((0, 0), (0, 3 - dim))).T, dm.Transfer(points, W)
        v = transfer.apply(polynomial(1)(x)[0], fem.Function(W))
        assert largest(v.x.array - interpolated(W, polynomial(1)).x.array) < 1e-10
        errors.append(
            largest(transfer.apply(smooth(x), v).x.array - interpolated(W, smooth).x.array)
        )
    assert errors[1] < errors[0] / 4  # More than first order.


@pytest.mark.parametrize("counts", [(100, 4), (15, 15, 3), (3, 3, 200)], ids=str)
def test_scattered_values_on_a_stretched_grid(counts):
    W = space_on(solid(("triangle", "tetrahedron")[len(counts) - 2], 5), "P", 1)
    points = block([0] * len(counts), [1] * len(counts), counts, 0)[0][COMM.rank :: COMM.size]
    values = polynomial(1)(np.pad(points, ((0, 0), (0, 3 - len(counts)))).T)[0]
    v = dm.Transfer(points, W).apply(values, fem.Function(W))
    assert largest(v.x.array - interpolated(W, polynomial(1)).x.array) < 1e-10
    with pytest.raises(dm.OutsideError):
        dm.Transfer(points * 0.5, W)


def test_a_rank_may_give_none_for_its_points():
    V = space_on(solid("triangle", 3), "P", 1)
    points = [[0.3, 0.2]] if COMM.rank == 0 else None
    transfer, u = dm.Transfer(V, points), interpolated(V, polynomial(1))
    assert np.allclose(transfer.apply(u), [0.9] * (COMM.rank == 0))
    with pytest.raises(TypeError, match="floating-point"):
        transfer.apply(u, np.zeros(1, dtype=int) if COMM.rank == 0 else None)


@pytest.mark.parametrize("method", ["interpolation", "pseudo_l2", "bounded"])
def test_the_velocity_of_a_mixed_space(method):
    elements = [basix.ufl.element("P", "triangle", p, shape=s) for p, s in ((1, (2,)), (1, None))]
    mixed = fem.functionspace(solid("triangle", 3), basix.ufl.mixed_element(elements))
    W, field = space_on(solid("triangle", 4), "P", 1, (2,)), polynomial(1, 2)
    both = dm.Transfer(W, mixed.sub(0), method).apply(interpolated(W, field), fem.Function(mixed))
    back = dm.Transfer(mixed.sub(0), W, method).apply(both, fem.Function(W))
    assert largest(back.x.array - interpolated(W, field).x.array) < 1e-12


def test_a_low_quadrature_degree_keeps_constants():
    V, W = (space_on(solid("quadrilateral", n), "P", 1) for n in (3, 4))
    assert reproduction_error(V, W, polynomial(0), "clement", degree=2, quadrature_degree=1) < 1e-11


def test_values_at_the_nodes_of_a_surface_are_kept():
    W = space_on(manifold(saddle, "triangle", 6), "P", 1)
    u, count = random_function(W), W.dofmap.index_map.size_local
    points = W.tabulate_dof_coordinates()[:count]
    assert (
        largest(
            dm.Transfer(points, W).apply(u.x.array[:count], fem.Function(W)).x.array - u.x.array
        )
        < 1e-10
    )
    with pytest.raises(dm.OutsideError):
        dm.Transfer(points + np.array([0, 0, 2]), W)


def at_points(mesh, degree, shape=()):
    element = basix.ufl.quadrature_element(mesh.basix_cell(), shape, degree=degree)
    return fem.functionspace(mesh, element)


@pytest.mark.parametrize("method", ["interpolation", "pseudo_l2", "l2", "clement"])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_quadrature_elements(cell, method):
    old, new = solid(cell, 3, seed=1), solid(cell, 2)
    for V, W in (
        (at_points(old, 2, (2,)), at_points(new, 3, (2,))),
        (space_on(old, "P", 1, (2,)), at_points(new, 2, (2,))),
        (at_points(old, 4, (2,)), space_on(new, "DG", 1, (2,))),
    ):
        assert reproduction_error(V, W, polynomial(1, 2), method) < 1e-10
        if method in ("pseudo_l2", "l2"):
            u = spot(V)
            assert np.allclose(total(moved(u, W, method)), total(u), rtol=1e-10, atol=0)


@pytest.mark.parametrize("degree", [1, 3, 6])
def test_values_at_quadrature_points_survive_on_their_own_mesh(degree):
    u = random_function(at_points(solid("triangle", 3), degree))
    assert largest(moved(u, u.function_space).x.array - u.x.array) < 1e-12


def extremes(u):
    return -largest(np.minimum(u.x.array, 0)), largest(np.maximum(u.x.array, 0))


@pytest.mark.parametrize("counts", [(9, 4), (4, 9), (7, 6)], ids=str)
@pytest.mark.parametrize("kind", ["P", "DG", "quadrature", "hexahedra", "surface"])
def test_the_bounded_transfer_keeps_bounds_and_integral(kind, counts):
    if kind == "surface":
        meshes = [manifold("sphere", "triangle", n, seed=n) for n in counts]
    else:
        meshes = [
            solid("hexahedron" if kind == "hexahedra" else "triangle", n, 0.15, n) for n in counts
        ]
    V, W = (
        at_points(mesh, 2)
        if kind == "quadrature"
        else space_on(mesh, "DG" if kind == "DG" else "P", 1)
        for mesh in meshes
    )
    transfer = dm.Transfer(V, W, "bounded")
    step = interpolated(V, lambda x: x[0] + 0.3 * x[1] > 0.6)
    assert extremes(moved(step, W, "pseudo_l2"))[0] < -1e-3
    for u in (step, spot(V)):
        v = transfer.apply(u, fem.Function(W))
        assert extremes(u)[0] <= extremes(v)[0] <= extremes(v)[1] <= extremes(u)[1]
        assert np.isclose(total(v), total(u), rtol=1e-10, atol=0)
    far = W.tabulate_dof_coordinates() @ [1, 0.3, 0] < 0.05
    assert largest(transfer.apply(step, fem.Function(W)).x.array[far]) < 0.02


def test_the_bounded_transfer_leaves_linear_fields_alone():
    V, W = (space_on(solid("triangle", n, seed=n), "P", 1, (2,)) for n in (5, 7))
    assert reproduction_error(V, W, polynomial(1, 2), "bounded") < 1e-12


def test_what_the_bounded_transfer_cannot_do():
    V, W = (space_on(manifold("sphere", "triangle", n), "P", 1) for n in (9, 3))
    transfer, ones = dm.Transfer(V, W, "bounded"), interpolated(V, polynomial(0))
    with pytest.warns(dm.TransferWarning, match="bounds are kept"):
        assert largest(transfer.apply(ones, fem.Function(W)).x.array - 1) == 0
    with pytest.raises(ValueError, match="not linear"):
        transfer.apply_transpose(fem.Function(W), ones)
    flat = to_mesh([block([0, 0], [1, 1], 2)])
    with pytest.raises(ValueError, match="not all positive"):
        dm.Transfer(space_on(flat, "P", 1), space_on(flat, "P", 2), "bounded")
