"""Properties of the search, the clipper and point location."""

from itertools import combinations

from mpi4py import MPI

import basix.ufl
import numba
import numpy as np
import pytest
import ufl
from blocks import COMM, block, geometry_element, partition_by, quadratic, rotation, to_mesh
from dolfinx import fem
from dolfinx import mesh as dmesh
from hypothesis import given, settings
from hypothesis import strategies as st
from physics import space, stiffness
from solving import unit_mesh

from dolfinx_mortar._jit import lanes
from dolfinx_mortar.arrays import stack_padded
from dolfinx_mortar.compat import coordinate_basis, geometry_dofmap
from dolfinx_mortar.geometry.intersection.clipping import (
    MAX_VERTICES,
    clip_projected,
    facet_frames,
    fan_share,
)
from dolfinx_mortar.geometry.intersection.facet_overlay import integration_points
from dolfinx_mortar.geometry.reference.facet_shapes import facet_maps, facet_shapes
from dolfinx_mortar.geometry.reference.facets import facet_view
from dolfinx_mortar.geometry.reference.integration_cells import BULGES, integration_cells
from dolfinx_mortar.geometry.reference.jacobians import laplace_diagonals
from dolfinx_mortar.geometry.search.boxtree import BoxTree, boxes_around
from dolfinx_mortar.geometry.search.exchange import Regions
from dolfinx_mortar.geometry.search.group_search import group_boxes, overlapping_pairs
from dolfinx_mortar.geometry.search.location import PointLocator
from dolfinx_mortar.parallel.routing import Route

seeds = st.integers(0, 2**32)


def random_boxes(random, count):
    """Boxes on a coarse grid, so that many coincide or just touch."""
    return boxes_around(
        random.integers(0, 8, (count, 1, 3)) + random.integers(0, 3, (count, 2, 3)) * 1.0
    )


def overlap_table(a, b):
    return ((a[:, None, 0] <= b[None, :, 1]) & (b[None, :, 0] <= a[:, None, 1])).all(axis=2)


@given(seeds, st.integers(0, 200), st.integers(0, 40))
def test_tree_finds_exactly_the_overlaps(seed, count, queries):
    random = np.random.default_rng(seed)
    boxes, asked = random_boxes(random, count), random_boxes(random, queries)
    labels, skip = random.integers(0, 2, count), random.integers(0, 3, queries)
    expected = overlap_table(asked, boxes) & (skip[:, None] != labels)
    found = np.column_stack(BoxTree(boxes, labels).overlaps(asked, skip))
    assert sorted(found.tolist()) == np.argwhere(expected).tolist()


@pytest.mark.serial
@given(seeds, st.lists(st.integers(1, 3000), min_size=2, max_size=3))
def test_a_cover_holds_every_box_and_spans_no_void(seed, counts):
    random = np.random.default_rng(seed)
    centres = [random.random((n, 1, 3)) + 100 * k for k, n in enumerate(counts)]
    boxes = boxes_around(np.concatenate(centres), 0.01)
    cover = BoxTree(boxes).cover(128)
    inside = (cover[:, 0] <= boxes[:, None, 0]) & (boxes[:, None, 1] <= cover[:, 1])
    assert inside.all(axis=2).any(axis=1).all()
    assert len(cover) <= 128
    assert np.ptp(cover, axis=1).max() < 2


@given(seeds)
def test_exchange_reaches_every_rank_with_an_overlap(seed):
    random = np.random.default_rng(seed)
    boxes = [random_boxes(random, random.choice([0, 3, 400])) for _ in range(COMM.size)]
    mine = boxes[COMM.rank]
    items, ranks = Regions(COMM, BoxTree(mine)).overlapping(mine, others=True)
    assert COMM.rank not in ranks
    for rank in set(range(COMM.size)) - {COMM.rank}:
        assert set(np.flatnonzero(overlap_table(mine, boxes[rank]).any(axis=1))) <= set(
            items[ranks == rank]
        )


def clipped_shares(targets, sources):
    frames, dim = facet_frames(np.ascontiguousarray(targets)), targets.shape[2] - 1
    work = np.empty((2, MAX_VERTICES, 2))
    shares = np.zeros((len(targets), len(sources)))
    for i, j in np.ndindex(shares.shape):
        count = clip_projected(frames, i, sources, j, work)
        shares[i, j] = sum(fan_share(work, k, dim) for k in range(count - dim))
    return shares


@given(seeds, st.sampled_from([2, 3]), st.sampled_from([0, 1e-15, 0.24]), st.integers(-6, 6))
def test_clipped_pieces_cover_both_meshes(seed, gdim, jitter, exponent):
    random = np.random.default_rng(seed)
    turn = np.linalg.qr(random.normal(size=(gdim, gdim)))[0][:-1] * 10.0**exponent
    meshes = [
        block([0] * (gdim - 1), [1] * (gdim - 1), random.integers(1, 4), jitter, seed + k)
        for k in (0, 1)
    ]
    a, b = (points[cells] @ turn for points, cells in meshes)
    size_a, size_b = (np.abs(np.linalg.det(p[c[:, 1:]] - p[c[:, :1]])) for p, c in meshes)
    ab, ba = clipped_shares(a, b), clipped_shares(b, a)
    np.testing.assert_allclose(ab.sum(axis=1), 1, atol=1e-13)
    np.testing.assert_allclose(ab * size_a[:, None], (ba * size_b[:, None]).T, atol=1e-13)


def images(mesh, found):
    """The physical points that a location stands for."""
    route = Route(COMM, found.rank)
    cells, reference = route.forward(found.cell), route.forward(found.reference)
    shape = coordinate_basis(mesh).tabulate(0, reference)[0, :, :, 0]
    return route.reverse(
        np.einsum("pn,pnx->px", shape, mesh.geometry.x[geometry_dofmap(mesh)[cells]])
    )


def mesh_of_degree(cell, degree):
    mesh = unit_mesh(cell, 3)
    element = fem.coordinate_element(dmesh.to_type(cell), degree, basix.LagrangeVariant.equispaced)
    return mesh if degree == 1 else fem.interpolate_geometry(mesh, element)


def warp(x, dim):
    """Bends the inside of the unit cube and keeps its faces."""
    x[:, :dim] += 0.08 * np.sin(np.pi * x[:, :dim]) * np.cos(3 * np.roll(x[:, :dim], 1, axis=1))


CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("degree", [1, 2])
def test_location_inside_and_outside(cell, degree):
    mesh = mesh_of_degree(cell, degree)
    dim = mesh.topology.dim
    warp(mesh.geometry.x, dim)
    random = np.random.default_rng(COMM.rank)
    points = np.vstack(
        [random.uniform(-0.1, 1.1, (300, dim)), mesh.geometry.x[:, :dim], [[40.0] * dim]]
    )
    found = PointLocator(mesh).locate(points)
    distance = np.linalg.norm(points - np.clip(points, 0, 1), axis=1)
    np.testing.assert_allclose(found.distance, distance, atol=1e-10)
    np.testing.assert_allclose(
        images(mesh, found)[distance < 0.02, :dim], points[distance < 0.02], atol=1e-11
    )


@pytest.mark.parametrize(("size", "offset"), [(2e-5, 0), (1, 1e6), (1e4, 0)])
def test_location_does_not_depend_on_the_partition(size, offset):
    part = block([0] * 3, [1] * 3, 3)
    points = size * np.vstack([part[0], 1.1 * part[0] - 0.05]) + offset

    def input_cells(rule):
        mesh = to_mesh([part], lambda x: size * x + offset, partitioner=partition_by(rule))
        found = PointLocator(mesh).locate(points)
        assert not found.distance[: len(part[0])].any()
        route = Route(COMM, found.rank)
        return route.reverse(
            np.asarray(mesh.topology.original_cell_index)[route.forward(found.cell)]
        )

    np.testing.assert_array_equal(input_cells(lambda k, n: -1), input_cells(lambda k, n: k))


def test_location_refuses_nan():
    points = np.full((1, 2), np.nan if COMM.rank == 0 else 0.5)
    with pytest.raises(ValueError, match="not finite"):
        PointLocator(unit_mesh("triangle", 3)).locate(points)


@given(seeds, st.sampled_from([1, 2, 3]), st.sampled_from([0, 1, 5, 300]), st.booleans())
def test_group_search_finds_every_pair_once(seed, groups, count, coincident):
    random = np.random.default_rng(seed)
    boxes = random_boxes(random, count)
    boxes[: count // 2 * coincident] = boxes[:1]
    margin, group = random.uniform(0, 0.01, count), random.integers(-1, groups + 1, count)
    partners = np.array([(a, b) for a, b in combinations(range(groups + 1), 2) if b - a != 2]).T
    outlines = group_boxes(boxes, margin, group, groups + 1)
    lots = overlapping_pairs(boxes, margin, group, outlines, partners, 64)
    found = sorted(tuple(pair) for lot in lots for pair in lot.T.tolist())
    wide, wanted = boxes + margin[:, None, None] * [[-1], [1]], set(map(tuple, partners.T))
    expected = np.argwhere(overlap_table(wide, wide)).tolist()
    assert found == [(i, j) for i, j in expected if (group[i], group[j]) in wanted]


def square_of_facets(random, boxes, degree, place):
    """The facets at z = 0 of a unit cube whose inner edges are curved if the degree is 2."""
    part = block([0] * 3, [1] * 3, [*random.integers(1, 4, 2), 1], 0.2, random.integers(99), boxes)
    view = facet_view(geometry_element(3, part[1].shape[1], degree).basix_element)
    points, cells = quadratic(part) if degree == 2 else part
    bubble = np.prod(np.sin(np.pi * points[:, :2]), axis=1, keepdims=True)
    x = (points + bubble * [*random.uniform(-0.03, 0.03, 2), 0])[cells[:, view.orders]]
    return view, place(x[(x[:, :, : view.on_facet, 2] < 1e-9).all(axis=2)])


@given(seeds, st.booleans(), st.booleans(), st.sampled_from([1, 2]), st.integers(-6, 6))
@settings(max_examples=20)
def test_facing_points_cover_both_meshes_and_coincide(seed, first, second, degree, exponent):
    random, size = np.random.default_rng(seed), 10.0**exponent
    turn = size * rotation(3, seed)
    views, nodes = zip(
        *(square_of_facets(random, b, degree, lambda x: x @ turn) for b in (first, second)),
        strict=True,
    )
    kind = np.repeat([0, 1], [len(x) for x in nodes])
    groups = [(view, np.flatnonzero(kind == k)) for k, view in enumerate(views)]
    shapes = facet_shapes(stack_padded(nodes), groups)
    pairs = np.argwhere(np.less.outer(kind, kind)).T
    cells, covered = (integration_cells(views, len(BULGES)), kind), np.zeros(len(kind))
    for points in integration_points(facet_maps(shapes, groups), pairs, (cells, cells), 2):
        for rows in pairs:
            np.add.at(covered, rows[points.pair], points.weights.sum(axis=1))
        assert np.abs(points.gaps).max() < 1e-12 * size
    np.testing.assert_allclose(covered, shapes.area, rtol=1e-9)
    assert covered.sum() == pytest.approx(2 * size**2)


@numba.njit(error_model="numpy")
def with_lanes(a, b, result):
    x, y = lanes.load(a, 1), lanes.load(b, 0)
    z = 2.0 - x * y
    z += x / 4.0
    lanes.store(result[0], 0, z - lanes.lanes(1.0))
    lanes.store(result[1], 0, lanes.root(lanes.clamped(x, 0.25, 0.75)))
    lanes.store(result[2], 0, lanes.leading(lanes.finite(x / y), 6))
    return lanes.total(x)


def test_lanes_compute_as_arrays_do():
    a, b = np.random.default_rng(0).random((2, lanes.WIDTH + 1))
    a[2], b[:2], result = 0, 0, np.empty((3, lanes.WIDTH))
    x, y = a[1:], b[:-1]
    assert with_lanes(a, b, result) == pytest.approx(x.sum(), rel=1e-15)
    quotients = [0, 0, *x[2:6] / y[2:6], 0, 0]
    expected = [1 - x * y + x / 4, np.sqrt(x.clip(0.25, 0.75)), quotients]
    np.testing.assert_allclose(result, expected, rtol=0, atol=1e-15)


def on_facets(view, x, reference):
    """Basix's positions, and cross products of the tangents, at a row of points on each facet."""
    table = view.tabulate(np.pad(reference.reshape(-1, 2), ((0, 0), (0, 1))), 1)
    values = table.reshape(4, *reference.shape[:2], -1) @ x
    return values[0], np.cross(values[1], values[2])


@given(seeds, st.booleans())
@settings(max_examples=10)
def test_warped_facets_and_their_facing_points_agree_with_basix(seed, boxes):
    random = np.random.default_rng(seed)

    def bent(x):
        waves = np.sin(x[..., :2] @ random.normal(size=2) + random.normal())
        return (x + 0.05 * waves[..., None] * [0, 0, 1]) @ rotation(3, seed)

    (view, first), (_, second) = (square_of_facets(random, boxes, 2, bent) for _ in range(2))
    x, groups = np.concatenate([first, second]), [(view, slice(None))]
    shapes, (places, weights) = facet_shapes(x, groups), view.quadrature(8)
    vectors = on_facets(view, x, np.tile(places[:, :2], (len(x), 1, 1)))[1]
    np.testing.assert_allclose(shapes.area, np.linalg.norm(vectors, axis=2) @ weights, rtol=1e-13)
    np.testing.assert_allclose(np.cross(shapes.normal, weights @ vectors), 0, atol=1e-14)
    assert (shapes.normal @ rotation(3, seed)[2] < 0).all()

    pairs = np.indices((len(first), len(second))).reshape(2, -1) + np.array([[0], [len(first)]])
    cells, area = (integration_cells((view,), 1), np.zeros(len(x), dtype=int)), 0
    for points in integration_points(facet_maps(shapes, groups), pairs, (cells, cells), 2):
        rows, area = pairs[:, points.pair], area + points.weights.sum()
        (here, n), (there, m) = (
            on_facets(view, x[rows[k]], points.reference[:, :, k]) for k in (0, 1)
        )
        along = points.heights[:, :, None] * shapes.normal[rows[0], None]
        np.testing.assert_allclose(points.gaps, here - there, atol=1e-13)
        np.testing.assert_allclose(points.gaps, -along, atol=1e-13)
        cosines = (n * m).sum(axis=2) / np.linalg.norm(n, axis=2) / np.linalg.norm(m, axis=2)
        np.testing.assert_allclose(points.cosines, cosines, atol=1e-13)
    assert area == pytest.approx(shapes.area[: len(first)].sum(), rel=0.02)


@pytest.mark.parametrize(
    ("dim", "boxes", "degree"), [(1, False, 2), (2, False, 1), (2, True, 2), (3, False, 2)]
)
def test_laplace_diagonals_are_those_of_the_assembled_matrix(dim, boxes, degree):
    mesh = to_mesh([block([0] * dim, [1, 2, 3][:dim], 3, boxes=boxes)], comm=MPI.COMM_SELF)
    V = space(mesh, "poisson", degree)
    A = fem.assemble_matrix(fem.form(stiffness(V, dx=ufl.dx(degree=2 * degree - 1))))
    values = laplace_diagonals(mesh, V.element.basix_element, np.arange(len(V.dofmap.list)))
    assert np.allclose(np.bincount(V.dofmap.list.ravel(), values.ravel()), A.to_dense().diagonal())
