"""Cracks, abutting parts, thin walls, and what counts as outside."""

import numpy as np
import pytest
from blocks import block, polar, ring, rotation, to_mesh, two_blocks
from dolfinx import fem
from dolfinx import mesh as dmesh
from fields import all_methods, moved, polynomial, reproduction_error, space_on
from physics import interpolated, largest
from shapes import circle, manifold, tilted, total

import dolfinx_mortar as dm


def by_side(V, side, fields):
    """The function that is one of two fields in each cell, as `side` of the midpoint says."""
    mesh, u = V.mesh, fem.Function(V)
    cells = np.arange(len(V.dofmap.list), dtype=np.int32)
    second = side(dmesh.compute_midpoints(mesh, mesh.topology.dim, cells).T)
    for field, some in zip(fields, (cells[~second], cells[second]), strict=True):
        u.interpolate(field, some)
    u.x.scatter_forward()
    return u


def jump_error(V, W, side, method="interpolation", fields=None):
    count = int(np.prod(V.value_shape))
    fields = fields or (polynomial(1, count), lambda x: 7 - polynomial(1, count)(x[::-1]))
    return largest(
        moved(by_side(V, side, fields), W, method).x.array - by_side(W, side, fields).x.array
    )


@pytest.mark.parametrize("method", ["interpolation", "pseudo_l2"])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    "elements", [("P", 1, "P", 1), ("P", 1, "P", 2), ("DG", 1, "P", 1), ("P", 2, "DG", 1)], ids=str
)
def test_abutting_parts(method, dim, elements):
    meshes = [to_mesh(two_blocks(dim, counts)) for counts in ((3, 4), (5, 2))]
    V, W = space_on(meshes[0], *elements[:2]), space_on(meshes[1], *elements[2:])
    assert jump_error(V, W, lambda x: x[0] > 0.5, method) < 1e-11


def cracked(n):
    """A square whose nodes are doubled from the middle of its left side to its centre."""
    points, cells = block([0, 0], [1, 1], n, jitter=0)
    on_crack = np.flatnonzero(np.isclose(points[:, 1], 0.5) & (points[:, 0] < 0.499))
    twins = np.arange(len(points))
    twins[on_crack] = len(points) + np.arange(len(on_crack))
    above = points[cells].mean(axis=1)[:, 1:] > 0.5
    return to_mesh([(np.vstack([points, points[on_crack]]), np.where(above, twins[cells], cells))])


@pytest.mark.parametrize("counts", [(4, 10), (10, 6), (6, 6)])
def test_a_crack_with_a_tip(counts):
    V, W = (space_on(cracked(n), "P", 1) for n in counts)
    fields = [lambda x, sign=sign: sign * np.maximum(0.5 - x[0], 0) for sign in (0, 1)]
    u, expected = (by_side(U, lambda x: x[1] > 0.5, fields) for U in (V, W))
    x = W.tabulate_dof_coordinates()
    assert largest((moved(u, W).x.array - expected.x.array)[x[:, 1] > 0.499]) < 1e-12


@pytest.mark.parametrize("element", [("P", 1, (2,)), ("P", 2, (2,)), ("N1curl", 2)], ids=str)
@pytest.mark.parametrize("counts", [((17, 23), (29, 19)), ((41, 37), (13, 16))], ids=str)
def test_a_curved_seam(element, counts):
    """The nodes of each ring lie in the other ring of the other mesh."""
    V, W = (
        fem.functionspace(
            to_mesh([ring((1, 2), (2, a), a), ring((2, 3), (2, b), b)], weld=polar), e
        )
        for (a, b), e in zip(counts, (("P", 1, (2,)), element), strict=True)
    )
    assert jump_error(V, W, lambda x: np.hypot(x[0], x[1]) > 2) < 1e-10


def wavy_parts(n, layers):
    def wavy(x):
        return x + np.outer(0.3 * np.sin(5 * x[:, 0]) * np.minimum(x[:, 1], 1 - x[:, 1]), [0, 1])

    parts = [block([0, k / 2], [1, (k + 1) / 2], (n + k, layers), 0, boxes=True) for k in (0, 1)]
    V = space_on(to_mesh(parts, wavy), "P", 1)
    u = fem.Function(V)
    u.x.array[V.dofmap.list[V.mesh.topology.original_cell_index >= n * layers]] = 1
    u.x.scatter_forward()
    return u


def test_a_curved_seam_between_flat_cells():
    u, expected = wavy_parts(8, 12), wavy_parts(11, 20)
    assert largest(moved(u, expected.function_space).x.array - expected.x.array) < 1e-12
    with pytest.warns(dm.TransferWarning, match="wrong side"):
        dm.Transfer(wavy_parts(6, 30).function_space, wavy_parts(11, 60).function_space)


def test_a_thin_coating_is_not_taken_for_a_sliver():
    parts = block([0, 0], [1, 0.98], 9), block([0, 0.98], [1, 1], (30, 2))
    V, W = space_on(to_mesh(parts), "DG", 0), space_on(to_mesh([block([0, 0], [1, 1], 3)]), "P", 1)
    u = interpolated(V, lambda x: x[1] > 0.98)
    assert largest(moved(u, W).x.array - (W.tabulate_dof_coordinates()[:, 1] > 0.99)) == 0


def wall(n, thickness, radius=None, faces=(0, 1)):
    """The two faces of a plate, or of a curved shell."""
    points, cells = block([0, 0], [1, 1], n, 0.2, seed=n)
    parts = []
    for face in faces:
        x = np.column_stack([points, np.full(len(points), face * thickness)])
        if radius is not None:
            angle, r = x[:, 0] / radius, radius + x[:, 2]
            x = np.column_stack([r * np.sin(angle), x[:, 1], r * np.cos(angle)])
        parts.append((x, cells))
    return to_mesh(parts)


@pytest.mark.parametrize("method", ["interpolation", "pseudo_l2", "clement"])
@pytest.mark.parametrize("counts", [(9, 4), (4, 9)])
def test_each_face_of_a_thin_wall_takes_its_own_values(method, counts):
    V, W = (space_on(wall(n, 1e-3), "P", 1) for n in counts)
    assert jump_error(V, W, lambda x: x[2] > 5e-4, method) < 1e-10
    one_face = space_on(wall(5, 1e-3, faces=[1]), "P", 1)
    assert jump_error(V, one_face, lambda x: x[2] > 5e-4, method) < 1e-10


@pytest.mark.parametrize("method", ["interpolation", "pseudo_l2"])
@pytest.mark.parametrize("counts", [(13, 4), (4, 13)])
def test_faces_that_the_facets_confuse_are_warned_of(method, counts):
    def spaces(thickness):
        return [space_on(wall(n, thickness, radius=1), "P", 2) for n in counts]

    with pytest.warns(dm.TransferWarning, match="thin wall"):
        dm.Transfer(*spaces(2e-3), method)
    V, W = spaces(0.05)
    steps = lambda x: 0 * x[0], lambda x: 1 + 0 * x[0]
    assert jump_error(V, W, lambda x: np.hypot(x[0], x[2]) > 1.025, method, steps) < 0.02


@pytest.mark.parametrize("method", ["interpolation", "pseudo_l2"])
def test_faces_that_coincide_are_warned_of(method):
    with pytest.warns(dm.TransferWarning, match="thin wall"):
        dm.Transfer(*(space_on(wall(n, 0), "P", 1) for n in (5, 7)), method)


def test_the_loads_on_both_faces_add_up_on_the_middle_surface():
    V, W = space_on(wall(9, 1e-2), "P", 1), space_on(wall(4, 1e-2, faces=[0.5]), "P", 1)
    u = interpolated(V, lambda x: 1 + 100 * x[2])
    with pytest.warns(dm.TransferWarning, match="thin wall"):
        assert largest(moved(u, W, "pseudo_l2").x.array - 3) < 1e-11


@all_methods
@pytest.mark.parametrize("boxes", [False, True])
def test_the_allowance_follows_the_thickness_of_flat_cells(method, boxes):
    def sheet(n, low):
        part = block([0, 0, low], [1, 1, low + 0.01], (n, n, 2), 0, boxes=boxes)
        return space_on(to_mesh([part], lambda x: x @ rotation(3)), "P", 1)

    V, above = sheet(3, 0), sheet(2, 0.015)
    with pytest.raises(dm.OutsideError, match="27 dofs"):
        dm.Transfer(V, above, method)
    dm.Transfer(V, sheet(2, 0.001), method)
    if method != "diagonal_l2":
        assert reproduction_error(V, above, polynomial(0), method, tolerance=0.02) < 1e-9


@pytest.mark.parametrize("method", ["interpolation", "pseudo_l2"])
@pytest.mark.parametrize("shape", [lambda x: x, tilted], ids=["plane", "space"])
def test_the_tolerance_is_a_distance(method, shape):
    parts = block([0, 0], [1, 1], 3), block([0, 0], [1.01, 1], 2)
    V, W = (space_on(to_mesh([part], shape), "P", 1) for part in parts)
    dm.Transfer(V, W, method, tolerance=0.011)
    with pytest.raises(dm.OutsideError, match="3 dofs"):
        dm.Transfer(V, W, method, tolerance=0.009)
    for tolerance in (-1, np.nan):
        with pytest.raises(ValueError, match="tolerance"):
            dm.Transfer(V, W, method, tolerance=tolerance)


def test_a_surface_at_a_distance_within_the_tolerance():
    V, W = (space_on(manifold("sphere", "triangle", n), "P", 1) for n in (12, 9))
    W.mesh.geometry.x[:] *= 1.1
    with pytest.raises(dm.OutsideError):
        dm.Transfer(V, W, "pseudo_l2")
    u = interpolated(V, lambda x: np.exp(3 * x[0]))
    assert np.isclose(total(moved(u, W, "pseudo_l2", tolerance=0.2)), total(u), rtol=1e-12)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "interval"])
@pytest.mark.parametrize("degree", [1, 2])
def test_nodal_forces_keep_force_and_moment_across_a_gap(cell, degree):
    shape, counts, dim = (circle, (11, 30), 2) if cell == "interval" else ("sphere", (3, 7), 3)
    V, W = (
        space_on(manifold(shape, cell, n, seed=n), "P", p, (dim,))
        for n, p in zip(counts, (degree, 1), strict=True)
    )
    forces = interpolated(W, lambda x: np.sin(40 * x[:dim] + x[1]) + x[:dim][::-1])

    def resultants(f):
        U = f.function_space
        count = U.dofmap.index_map.size_local
        values = np.pad(f.x.array.reshape(-1, dim)[:count], ((0, 0), (0, 3 - dim)))
        moments = np.cross(U.tabulate_dof_coordinates()[:count], values)
        return U.mesh.comm.allreduce(np.append(values.sum(axis=0), moments.sum(axis=0)))

    back = dm.Transfer(V, W).apply_transpose(forces, fem.Function(V))
    assert np.allclose(resultants(back), resultants(forces), rtol=0, atol=1e-9)


def test_forces_on_a_space_without_rotations_are_warned_of():
    V, W = (space_on(manifold("sphere", "triangle", 3, degree=p), "P", 1, (3,)) for p in (2, 1))
    with pytest.warns(dm.TransferWarning, match="not their moment"):
        dm.Transfer(V, W).apply_transpose(fem.Function(W), fem.Function(V))
