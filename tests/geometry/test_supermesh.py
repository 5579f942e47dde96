"""Properties of the intersection of simplices."""

import numpy as np
import pytest
from blocks import block
from hypothesis import given
from hypothesis import strategies as st

from dolfinx_mortar.arrays import padded
from dolfinx_mortar.geometry.intersection.supermesh import intersect, list_pieces
from dolfinx_mortar.geometry.reference.cell_shapes import make_simplices

pytestmark = pytest.mark.serial
seeds, dimensions = st.integers(0, 2**32), st.integers(1, 3)


def clip_all(a, b):
    dim = a.shape[2]
    targets, sources = make_simplices(padded(a)), make_simplices(padded(b))
    pairs = tuple(np.indices((len(a), len(b))).reshape(2, -1))
    return targets, sources, intersect(targets, sources, pairs, dim)


@given(
    seeds,
    dimensions,
    st.sampled_from([0, 1e-15, 1e-9, 0.15]),
    st.integers(-6, 6),
    st.sampled_from([1, 1e-6]),
)
def test_volumes_add_up_in_both_meshes(seed, dim, jitter, exponent, flattening):
    """Without jitter the meshes share faces, edges and vertices; flattening makes slivers."""
    random = np.random.default_rng(seed)
    scale = 10.0**exponent * np.array([flattening, 1, 1])[:dim]
    meshes = [block([0] * dim, scale, random.integers(1, 4, dim), jitter, seed + k) for k in (0, 1)]
    targets, sources, found = clip_all(*(points[cells] for points, cells in meshes))
    volumes = found.mixed.sum(axis=(1, 2))
    for owner, simplices in ((found.target, targets), (found.source, sources)):
        np.testing.assert_allclose(np.bincount(owner, volumes), simplices.volumes, rtol=1e-12)
    whole = (1 + np.eye(dim + 1)) / ((dim + 1) * (dim + 2))
    np.testing.assert_allclose(found.covered, targets.volumes[:, None, None] * whole, rtol=1e-11)


@given(seeds, dimensions, st.integers(0, 6))
def test_a_small_simplex_is_shared_out_exactly(seed, dim, exponent):
    random = np.random.default_rng(seed)
    points, cells = block([0] * dim, [1] * dim, 2, 0.15, seed)
    middle = points[len(points) // 2]
    small = middle + 0.3 * 10.0**-exponent * random.uniform(-1, 1, (1, dim + 1, dim))
    for pair in ((small, points[cells]), (points[cells], small)):
        *simplices, found = clip_all(*pair)
        volume = min(s.volumes.sum() for s in simplices)
        # Rounding moves a face by 1e-16 of the large cells' size.
        assert found.mixed.sum() == pytest.approx(volume, rel=1e-13 * 10**exponent)


@given(seeds, dimensions)
def test_pieces_have_the_moments_of_the_intersection(seed, dim):
    a, b = np.random.default_rng(seed).uniform(0, 1, (2, 3, dim + 1, dim))
    targets, sources, found = clip_all(a, b)
    moments = np.zeros((len(found.target), dim))
    for pieces in list_pieces(targets, sources, found, 5):
        vertices = pieces.vertices[:, :, :dim]
        sizes = np.abs(np.linalg.det(vertices[:, 1:] - vertices[:, :1])) / (1, 1, 2, 6)[dim]
        np.testing.assert_allclose(sizes, pieces.volumes, atol=1e-14)
        centres = vertices.mean(axis=1) + a[found.target[pieces.pair], 0]
        np.add.at(moments, pieces.pair, sizes[:, None] * centres)
    for axis, vertices in ((2, a[found.target]), (1, b[found.source])):
        np.testing.assert_allclose(
            np.einsum("pv,pvk->pk", found.mixed.sum(axis=axis), vertices), moments, atol=1e-12
        )
