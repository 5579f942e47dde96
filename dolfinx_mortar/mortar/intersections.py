"""Areas, gaps and quadrature points of the intersections of pairs of boundary facets."""

from collections.abc import Iterator

import numpy as np

from dolfinx_mortar.arrays import Floats, Ints, kernel
from dolfinx_mortar.geometry.clipping import MAX_VERTICES, clip_projected, fan_share
from dolfinx_mortar.geometry.facet_overlay import (
    FacingPoints,
    Tiled,
    facing_points,
    integration_points,
)
from dolfinx_mortar.geometry.facet_shapes import facet_patches
from dolfinx_mortar.geometry.tilings import tilings
from dolfinx_mortar.mortar.meshes import MeshStack, Views
from dolfinx_mortar.mortar.surface import PlacedSurface

# Rules of degree 3 that include the vertices, where the gap between flat facets is largest.
_CLOSED_RULES = {
    2: (np.array([[0, 0], [0.5, 0], [1, 0]]), np.array([1, 4, 1]) / 6),
    3: (
        np.array([[0, 0], [6, 0], [0, 6], [3, 0], [3, 3], [0, 3], [2, 2]]) / 6,
        np.array([3, 3, 3, 8, 8, 8, 27]) / 60,
    ),
}


@kernel
def _measure_simplices(
    frames: Floats, vertices: Floats, normal: Floats, area: Floats, pairs: Ints, result: Floats
) -> None:
    work = np.empty((2, MAX_VERTICES, 2))
    gdim = vertices.shape[2]
    for pair in range(pairs.shape[1]):
        i, j = pairs[0, pair], pairs[1, pair]
        count = clip_projected(frames, i, vertices, j, work)
        for k in range(count - gdim + 1):
            result[0, pair] += area[i] * fan_share(work, k, gdim - 1)
        for k in range(count):
            height = 0.0
            for axis in range(gdim):
                offset = vertices[i, 0, axis] - vertices[j, 0, axis]
                for edge in range(gdim - 1):
                    offset += work[1, k, edge] * (
                        vertices[i, edge + 1, axis] - vertices[i, 0, axis]
                    )
                height += offset * normal[j, axis]
            result[1, pair] = max(result[1, pair], abs(height))
            result[2, pair] = min(result[2, pair], -height)


def _tiled(views: Views, surface: PlacedSurface, *, staggered: bool = False) -> Tiled:
    return tilings(views.distinct, staggered=staggered), views.of_mesh[surface.mesh]


def _measure(meshes: MeshStack, surface: PlacedSurface, pairs: Ints) -> Floats:
    result = np.zeros((3, pairs.shape[1]))
    result[2] = np.inf
    if meshes.geometry.linear:
        geometry = (surface.frames, surface.vertices, surface.normal, surface.area)
        _measure_simplices(*geometry, np.ascontiguousarray(pairs, dtype=np.int64), result)
    elif pairs.size:
        patches = facet_patches(surface, meshes.geometry.groups(surface.mesh))
        tiled = _tiled(meshes.geometry, surface)
        for points in facing_points(patches, pairs, tiled, tiled, _CLOSED_RULES[meshes.dim]):
            heights = np.einsum("pqk,pk->pq", points.gaps, patches.normal[pairs[0, points.pair]])
            np.add.at(result[0], points.pair, points.weights.sum(axis=1))
            np.maximum.at(result[1], points.pair, np.abs(heights).max(axis=1))
            np.minimum.at(result[2], points.pair, heights.min(axis=1))
    return result


def measure_pairs(meshes: MeshStack, surface: PlacedSurface, pairs: Ints) -> Floats:
    """Rows with the area, the largest gap and the least penetration of each pair's intersection."""
    result = _measure(meshes, surface, pairs)
    # On a curved surface a pair may overlap when seen from one side only.
    again = np.flatnonzero(result[0] == 0)
    again = again[surface.bend[pairs[:, again]].sum(axis=0) > 1e-8]
    result[:, again] = _measure(meshes, surface, pairs[::-1, again])
    return result


def quadrature_points(
    meshes: MeshStack,
    surface: PlacedSurface,
    pairs: Ints,
    degree: int,
    staggered: Views | None = None,
) -> Iterator[FacingPoints]:
    """Points for integrands of a degree, on the dual cells of the elements `staggered` if given."""
    patches = facet_patches(surface, meshes.geometry.groups(surface.mesh))
    second = _tiled(meshes.geometry, surface)
    first = second if staggered is None else _tiled(staggered, surface, staggered=True)
    return integration_points(patches, pairs, first, second, degree)
