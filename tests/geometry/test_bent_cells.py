"""Properties of the kernels behind the common refinement of bent cells and of surfaces."""

from mpi4py import MPI

import basix
import numpy as np
import pytest
from blocks import block, rotation, to_mesh
from hypothesis import given, settings
from hypothesis import strategies as st

from dolfinx_mortar.arrays import padded, sum_by
from dolfinx_mortar.geometry.intersection.moments import intersection_moments, monomials
from dolfinx_mortar.geometry.intersection.patches import Patches, curve_points, surface_points
from dolfinx_mortar.geometry.intersection.slivers import sliver_moments
from dolfinx_mortar.geometry.intersection.tiling import Tiling
from dolfinx_mortar.geometry.reference.cell_maps import invert_runs, table_of
from dolfinx_mortar.geometry.reference.cell_shapes import CellShapes, make_simplices
from dolfinx_mortar.geometry.reference.lattices import SIMPLICES, positive_rule
from dolfinx_mortar.geometry.reference.polynomials import CellFrames
from dolfinx_mortar.meshes.neighbours import boundary_vertices, facet_partners

pytestmark = pytest.mark.serial
seeds, few = st.integers(0, 2**32), settings(max_examples=25)
kinds = st.tuples(st.integers(2, 3), st.booleans(), st.integers(1, 2))


def bent(seed, dim, boxes, degree):
    """A mesh of the unit cube with shaken and bent cells."""
    phases = np.random.default_rng(seed).uniform(0, 6, dim)

    def transform(x):
        return x + 0.05 * np.sin(np.pi * x) * np.cos(3 * np.roll(x, 1, axis=1) + phases)

    part = block([0] * dim, [1] * dim, 2, 0.15, seed, boxes)
    return to_mesh([part], transform, MPI.COMM_SELF, degree=degree)


@few
@given(seeds, kinds, st.integers(1, 3))
def test_tiles_and_slivers_make_up_each_cell(seed, kind, n):
    shapes = CellShapes(bent(seed, *kind))
    nodes, tiling = shapes.nodes, Tiling(shapes, n)
    tiles, frames = tiling.tiles(nodes), CellFrames.of(shapes, nodes, 1)
    assert tiles.volumes.sum() == pytest.approx(1, abs=1e-13)
    points, weights = positive_rule(shapes.element.cell_type, 9)
    values = frames.monomials(shapes.offsets(nodes, points))
    exact = np.einsum("cp,cpm->cm", weights * shapes.measures(nodes, points), values)
    centres = tiles.simplices.vertices[:, : shapes.tdim + 1].mean(axis=1).reshape(len(nodes), -1, 3)
    volumes = (tiles.signs * tiles.simplices.volumes).reshape(len(nodes), -1)
    straight = np.einsum("ct,ctm->cm", volumes, frames.monomials(centres - nodes[:, :1]))
    slivers = sliver_moments(tiling, nodes, frames)[0].sum(axis=1)
    np.testing.assert_allclose(straight + slivers, exact, atol=1e-13)


@few
@given(seeds, kinds, st.integers(1, 20))
def test_runs_of_points_are_pulled_back(seed, kind, count):
    shapes = CellShapes(bent(seed, *kind))
    random, corners = np.random.default_rng(seed), basix.geometry(shapes.element.cell_type)
    points, cells = random.dirichlet([0.3] * len(corners), count) @ corners, len(shapes.nodes)
    table = table_of(shapes.offsets(shapes.nodes, points).reshape(-1, 3))
    starts = np.arange(cells + 1) * count
    found, failed = invert_runs(shapes, shapes.nodes, starts, np.zeros((cells, 3)), table)
    assert len(failed) == 0
    expected = np.tile(points, (cells, 1)).T
    np.testing.assert_allclose(found[: shapes.tdim, : cells * count], expected, atol=1e-12)


@few
@given(seeds, kinds)
def test_neighbours_agree_with_dolfinx(seed, kind):
    mesh, dim = bent(seed, *kind), kind[0]
    partners, on_boundary = facet_partners(mesh), boundary_vertices(mesh)
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = mesh.topology.connectivity(dim, dim - 1).array.reshape(partners.shape)
    cells = mesh.topology.connectivity(dim - 1, dim)
    for (cell, local), facet in np.ndenumerate(facets):
        assert partners[cell, local] == max([-1, *set(cells.links(facet)) - {cell}])
    vertices = np.unique(mesh.geometry.dofmaps[0][:, : len(basix.geometry(mesh.basix_cell()))])
    outer = (np.abs(np.abs(mesh.geometry.x[vertices, :dim] - 0.5) - 0.5) < 1e-12).any(axis=1)
    assert np.array_equal(np.flatnonzero(on_boundary), vertices[outer])


@few
@given(seeds, st.integers(1, 3), st.sampled_from([2, 4]))
def test_moments_of_a_covered_simplex_add_up(seed, dim, degree):
    points, cells = block([0] * dim, [1] * dim, 2, 0.15, seed)
    small = 0.5 + np.random.default_rng(seed).uniform(-0.1, 0.1, (1, dim + 1, dim))
    simplices = make_simplices(padded(small)), make_simplices(padded(points[cells]))
    pairs = np.zeros(len(cells), dtype=int), np.arange(len(cells))
    found = intersection_moments(*simplices, pairs, dim, degree)
    reference, weights = positive_rule(SIMPLICES[dim], degree + 3)
    exact = weights @ monomials(reference, degree) / weights.sum()
    np.testing.assert_allclose(
        found.integrals.sum(axis=0) / simplices[0].volumes, exact, atol=1e-11
    )
    inner = found.vertices @ points[cells][found.source]
    np.testing.assert_allclose(inner, np.broadcast_to(small, inner.shape), atol=1e-13)


@few
@given(seeds, st.integers(1, 2), st.booleans(), st.booleans(), st.integers(1, 2))
def test_patches_of_one_plane_or_line_cover_each_other(seed, dim, first, second, n):
    def turned(x):
        return padded(x) @ rotation(3, seed)

    parts = []
    for count, boxes in ((3, first), (2, second)):
        part = block([0] * dim, [1] * dim, count, 0.2, seed + count, boxes)
        shapes = CellShapes(to_mesh([part], turned, MPI.COMM_SELF))
        parts.append(Patches.of(shapes, shapes.nodes, n, 2))
    patches, every = Patches.stack(parts), np.indices([len(part) for part in parts]).reshape(2, -1)
    pairs = patches.facing(np.add(every, [[0], [len(parts[0])]]), 0.5, curves=dim == 1)[0]
    lots = curve_points(patches, pairs, 1) if dim == 1 else surface_points(patches, pairs, 1)
    covered = sum(
        sum_by(side[found.pair], found.weights.sum(axis=1), len(patches))
        for found in lots
        for side in pairs
    )
    np.testing.assert_allclose(covered, patches.area, rtol=1e-11)
