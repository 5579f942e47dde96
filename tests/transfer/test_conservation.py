"""The conservative methods keep the integral between all kinds of meshes."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from blocks import COMM, block, partition_by, to_mesh
from dolfinx import fem
from dolfinx import mesh as dmesh
from fields import moved, polynomial, random_function, reproduction_error, space_on
from physics import interpolated, largest
from shapes import (
    bend,
    circle,
    cube,
    disc,
    helix,
    manifold,
    pipe,
    saddle,
    solid,
    spot,
    tilted,
    torus,
    total,
    twist,
)

import dolfinx_mortar as dm

CONSERVATIVE = ["pseudo_l2", "l2", "lumped_l2"]
conservative = pytest.mark.parametrize("method", CONSERVATIVE)
PLANE, SPACE = ("triangle", "quadrilateral"), ("tetrahedron", "hexahedron", "prism")
# The fewest cells along an edge with which a mesh still resembles the shape.
COARSEST = {disc: 3, pipe: 9, torus: 10, circle: 9, helix: 8}


def assert_conserves(transfer, V, W, seed=0):
    for u in (spot(V, seed), spot(V, seed + 1, count=100)):
        # The vertex functions of quadratic simplices have no integral to compare with.
        scale = (
            abs(total(u)) + total(interpolated(V, polynomial(0))) / V.dofmap.index_map.size_global
        )
        assert abs(total(transfer.apply(u, fem.Function(W))) - total(u)) < 1e-10 * scale
        assert abs(transfer.lost(u)) < 1e-10 * scale


def random_spaces(random, method, meshes):
    elements = [("P", 1), ("P", 1), ("P", 2), ("DG", 0), ("DG", 1)]
    chosen = [elements[k] for k in random.integers(len(elements), size=2)]
    if method == "lumped_l2" and chosen[1] == ("P", 2):
        chosen[1] = ("P", 1)
    prism = [mesh.basix_cell() == basix.CellType.prism for mesh in meshes]
    chosen = [("P", 1) if p and e == ("DG", 1) else e for p, e in zip(prism, chosen, strict=True)]
    return [fem.functionspace(*each) for each in zip(meshes, chosen, strict=True)]


def random_solids(random, seed):
    family, ratio = (PLANE, SPACE, ("hexahedron",))[seed % 3], random.choice([1.3, 2.5, 30])
    cells, jitter = random.choice(family, 2), random.choice([1e-3, 0.1, 0.2])
    counts = [2, int(2 * ratio + 1)]
    if ratio == 30 and family is not PLANE:
        counts = [(2, 1, 2), (3, 30, 2)]
    transform = bend if "prism" not in cells and random.random() < 0.5 else None
    return [
        solid(cell, n, jitter, seed + k, random.integers(1, 3), transform)
        for k, (cell, n) in enumerate(zip(cells, counts[:: random.choice([1, -1])], strict=True))
    ]


@conservative
@pytest.mark.parametrize("seed", range(12))
def test_random_solids(seed, method):
    random = np.random.default_rng([seed, len(method)])
    V, W = random_spaces(random, method, random_solids(random, seed))
    transfer = dm.Transfer(V, W, method)
    assert_conserves(transfer, V, W, seed)
    ones = transfer.apply(interpolated(V, polynomial(0)), fem.Function(W))
    assert largest(ones.x.array - 1) < 1e-9


@conservative
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "shape", [tilted, saddle, disc, pipe, torus, "sphere", "box", circle, helix]
)
def test_random_surfaces_and_curves(shape, seed, method):
    random = np.random.default_rng([seed, len(method), len(getattr(shape, "__name__", shape))])
    cells = ["interval"] * 2 if shape in (circle, helix) else random.choice(PLANE, 2)
    n, ratio = COARSEST.get(shape, 2), (1.3, 4, 30)[seed]
    counts = [n, int(n * ratio + 1)]
    if ratio == 30 and shape in (pipe, torus, "sphere", "box"):
        counts = [n, (30 * n, 13)] if shape in COARSEST else [1 + (shape == "sphere"), 30]
    meshes = [
        manifold(shape, cell, n, 0.15, seed + k, random.integers(1, 3))
        for k, (cell, n) in enumerate(zip(cells, counts[:: random.choice([1, -1])], strict=True))
    ]
    V, W = random_spaces(random, method, meshes)
    assert_conserves(dm.Transfer(V, W, method), V, W, seed)


@pytest.mark.parametrize("cells", [("hexahedron", "hexahedron"), ("prism", "tetrahedron"), PLANE])
@pytest.mark.parametrize("degrees", [(1, 1), (2, 2)], ids=str)
def test_bent_cells_reproduce_polynomials(cells, degrees):
    V, W = (
        space_on(solid(c, n, 0.2, n), "P", p)
        for c, n, p in zip(cells, (3, 2), degrees, strict=True)
    )
    assert reproduction_error(V, W, polynomial(degrees[0]), "pseudo_l2") < 1e-10


def test_warped_cells_resolve_the_source():
    """A slight warp changes the exact result on boxes only slightly."""
    results = []
    for jitter in (0, 1e-3):
        V, W = (space_on(solid("hexahedron", n, jitter, n), "P", 1) for n in (8, 2))
        u = interpolated(V, lambda x: np.linalg.norm(x.T - [0.375, 0.625, 0.25], axis=1) < 0.01)
        results.append(moved(u, W, "lumped_l2").x.array)
    assert largest(results[1] - results[0]) < 0.01 * largest(results[0])


@conservative
def test_a_body_with_a_warped_boundary(method):
    V, W = (space_on(solid("hexahedron", n, 0, 0, transform=twist), "P", 1) for n in (4, 3))
    transfer = dm.Transfer(V, W, method)
    assert_conserves(transfer, V, W)
    u, f = random_function(V), random_function(W, 1)
    there, back = transfer.apply(u, fem.Function(W)), transfer.apply_transpose(f, fem.Function(V))
    assert np.isclose(there.x.petsc_vec.dot(f.x.petsc_vec), u.x.petsc_vec.dot(back.x.petsc_vec))
    assert reproduction_error(V, W, polynomial(method != "lumped_l2"), method) < 1e-10


def test_a_large_body_with_a_warped_boundary_has_a_sparse_matrix():
    V, W = (space_on(solid("hexahedron", n, 0, 0, transform=twist), "P", 1) for n in (8, 10))
    transfer = dm.Transfer(V, W, "pseudo_l2")
    assert_conserves(transfer, V, W)
    assert transfer.matrix.getInfo()["nz_used"] < np.prod(transfer.matrix.getSize()) / 3
    image = transfer.apply(interpolated(V, polynomial(1)), fem.Function(W))
    assert largest(image.x.array - interpolated(W, polynomial(1)).x.array) < 1e-10


@conservative
@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron"])
def test_macro_elements(cell, method):
    macro = basix.ufl.element("iso", cell, 1)
    V, W = space_on(solid(cell, 3, seed=1), "P", 1), fem.functionspace(solid(cell, 2), macro)
    for pair in ((V, W), (W, V)):
        assert_conserves(dm.Transfer(*pair, method), *pair)
        assert reproduction_error(*pair, polynomial(method != "lumped_l2"), method) < 1e-10
    if method != "lumped_l2":
        u = random_function(W)
        assert largest(moved(u, W, method).x.array - u.x.array) < 1e-9


@pytest.mark.parametrize("method", [*CONSERVATIVE, "patch_l2", "clement"])
@pytest.mark.parametrize("cells", [("triangle", "triangle"), PLANE, ("interval", "interval")])
def test_a_flat_mesh_in_space_gives_what_it_gives_in_its_plane(cells, method):
    results = []
    for shape in (lambda x: x, tilted):
        parts = [cube(cell, n, 0.2, n) for cell, n in zip(cells, (7, 4), strict=True)]
        V, W = (space_on(to_mesh([part], shape), "P", 1) for part in parts)
        u = fem.Function(V)
        u.x.array[V.dofmap.list] = np.sin(
            V.mesh.geometry.input_global_indices[V.mesh.geometry.dofmaps[0]]
        )
        results.append(moved(u, W, method).x.array)
    assert largest(results[1] - results[0]) < 1e-9


@pytest.mark.parametrize("shape", ["sphere", torus])
def test_constants_on_a_curved_surface_change_by_the_ratio_of_areas(shape):
    errors = []
    for n in (4, 8) if shape == "sphere" else (16, 32):
        V, W = (space_on(manifold(shape, "triangle", m, 0), "P", 1) for m in (n, 3 * n))
        errors.append(reproduction_error(V, W, polynomial(0), "pseudo_l2"))
        assert reproduction_error(V, W, polynomial(0), "patch_l2") < 1e-12
    assert errors[1] < min(errors[0] / 3, 0.02)


@pytest.mark.parametrize("shape", [lambda x: x, tilted], ids=["plane", "space"])
@pytest.mark.parametrize(("right", "n"), [(0.5, 40), (0.97, 40), (0.97, 7), (1.02, 7)])
def test_what_lies_outside_the_target_is_told(shape, right, n):
    parts = block([0, 0], [1, 1], n), block([0, 0], [right, 1], 3)
    V, W = (space_on(to_mesh([part], shape), "P", 1, (2,)) for part in parts)
    u = interpolated(V, lambda x: np.array([1 + 0 * x[0], 3 + 0 * x[0]]))
    transfer = dm.Transfer(V, W, "pseudo_l2")
    assert np.allclose(transfer.lost(u), np.array([1, 3]) * (1 - right), atol=1e-12, rtol=0)
    assert largest(transfer.apply(u, fem.Function(W)).x.array.reshape(-1, 2) - [1, 3]) < 1e-11


@pytest.mark.parametrize("method", [*CONSERVATIVE, "bounded"])
def test_a_loaded_patch_on_a_larger_surface(method):
    parts = block([0.2, 0.3], [0.55, 0.6], 11), block([0, 0], [1, 1], 9)
    V, W = (space_on(to_mesh([part], saddle), "P", 1) for part in parts)
    with pytest.raises(dm.OutsideError):
        dm.Transfer(V, W, method)
    transfer = dm.Transfer(V, W, method, outside="zero")
    assert_conserves(transfer, V, W)
    assert abs(transfer.lost(interpolated(V, polynomial(0)))) < 1e-12
    assert reproduction_error(V, W, polynomial(0), "patch_l2", outside="extrapolate") < 1e-11


def profile(s):
    """A cambered NACA profile, from the trailing edge around the nose."""
    x = np.abs(2 * s - 1)
    thickness = 0.6 * (0.2969 * x**0.5 - x * (0.126 + x * (0.3516 - x * (0.2843 - 0.1036 * x))))
    return np.column_stack([x, 0.16 * x * (1 - x) + np.sign(2 * s - 1) * thickness])


@pytest.mark.parametrize("n", [20, 40, 80])
def test_a_nose_that_the_target_cuts_short(n):
    def clustered(s):
        return profile(0.5 + np.sign(s - 0.5) * np.sin(np.pi * (s - 0.5)) ** 2 / 2)

    V, W = (
        space_on(manifold(*each, 0), "P", 1)
        for each in ((clustered, "interval", 160), (profile, "interval", n))
    )
    u = interpolated(V, lambda x: np.exp(-x[0] / 0.02))
    assert np.isclose(total(moved(u, W, "pseudo_l2")), total(u), rtol=1e-12)


def test_a_source_that_misses_a_closed_target_in_part_is_warned_of():
    points, cells = cube("interval", 12)
    around = circle(points[:-1, 0]), cells % 12
    V, W = (
        space_on(to_mesh([around, (around[0] + 5, around[1])]), "P", 1),
        space_on(to_mesh([around]), "P", 1),
    )
    with pytest.warns(dm.TransferWarning, match="50.0% of the source"):
        dm.Transfer(V, W, "pseudo_l2")
    assert reproduction_error(V, W, polynomial(1), "pseudo_l2", outside="zero") < 1e-12


@pytest.mark.parametrize("kind", ["sphere", "hexahedra", "saddle"])
def test_the_same_result_on_any_partition(kind):
    def result(comm, partitioner=None):
        options = {"comm": comm, "partitioner": partitioner}
        if kind == "hexahedra":
            meshes = [to_mesh([cube("hexahedron", n, 0.2, n)], comm=comm) for n in (4, 3)]
        else:
            shape = saddle if kind == "saddle" else kind
            meshes = [manifold(shape, "triangle", n, seed=n, **options) for n in (7, 4)]
        V, W = (space_on(mesh, "P", 1) for mesh in meshes)
        v = moved(interpolated(V, lambda x: np.sin(9 * x[0] + 5 * x[1] * x[2])), W, "pseudo_l2")
        return v.x.array, W.tabulate_dof_coordinates()

    expected, places = result(MPI.COMM_SELF)
    for partitioner in (partition_by(lambda k, _: k), partition_by(lambda *_: COMM.size - 1)):
        values, x = result(COMM, partitioner)
        same = np.linalg.norm(x[:, None] - places, axis=2).argmin(axis=1)
        assert largest(values - expected[same]) < 1e-11


def test_nested_curved_meshes_are_integrated_exactly():
    coarse = dmesh.create_unit_cube(COMM, 2, 2, 2, dmesh.CellType.hexahedron)
    fine = dmesh.create_unit_cube(COMM, 4, 4, 4, dmesh.CellType.hexahedron)
    plain = [space_on(mesh, "P", 1) for mesh in (coarse, fine)]
    u = random_function(plain[0])
    expected = moved(u, plain[1]).x.array
    for mesh in (coarse, fine):
        mesh.geometry.x[:] = twist(mesh.geometry.x)
    assert largest(moved(u, plain[1], "pseudo_l2").x.array - expected) < 1e-11
