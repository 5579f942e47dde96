"""Areas, gaps and quadrature points of the intersections of pairs of boundary facets."""

from collections.abc import Iterator

import numpy as np

from dolfinx_mortar.arrays import Floats, Ints, Static, at, distinct, lean_kernel, static
from dolfinx_mortar.geometry.clipping import MAX_VERTICES, clip_projected, facet_frames, fan_share
from dolfinx_mortar.geometry.facet_overlay import (
    FacingPoints,
    Tiled,
    facing_points,
    integration_points,
)
from dolfinx_mortar.geometry.facet_shapes import facet_patches
from dolfinx_mortar.geometry.facets import OUTLINES
from dolfinx_mortar.geometry.tilings import tilings
from dolfinx_mortar.mortar.interfaces.faceting import CURVED
from dolfinx_mortar.mortar.interfaces.meshes import MeshStack, Views
from dolfinx_mortar.mortar.interfaces.surface import PlacedSurface

# Rules of degree 3 that include the vertices, where the gap between flat facets is largest. The
# midpoint comes last.
_CLOSED_RULES = {
    2: (np.array([[0, 0], [1, 0], [0.5, 0]]), np.array([1, 1, 4]) / 6),
    3: (
        np.array([[0, 0], [6, 0], [0, 6], [3, 0], [3, 3], [0, 3], [2, 2]]) / 6,
        np.array([3, 3, 3, 8, 8, 8, 27]) / 60,
    ),
}


@lean_kernel
def _measure_simplices(
    frames: Floats,
    x: Floats,
    normal: Floats,
    area: Floats,
    pairs: Ints,
    dims: Static,
    work: Floats,
    result: Floats,
) -> None:
    dim = len(dims)
    for pair in range(pairs.shape[1]):
        i, j = at(pairs[0, pair]), at(pairs[1, pair])
        count = clip_projected(frames, i, x, j, work)
        share, gap, penetration, cosine = 0.0, 0.0, np.inf, 0.0
        base = along_s = along_t = 0.0  # The height above the second facet, on the first.
        for k in range(dim if count else 0):
            cosine -= normal[i, k] * normal[j, k]
            base += (x[i, 0, k] - x[j, 0, k]) * normal[j, k]
            along_s += (x[i, 1, k] - x[i, 0, k]) * normal[j, k]
            along_t += (x[i, dim - 1, k] - x[i, 0, k]) * normal[j, k]
        for k in range(count):
            height = base + along_s * work[1, k, 0] + along_t * work[1, k, 1]
            gap, penetration = max(gap, abs(height)), min(penetration, -height)
        for k in range(count - dim + 1):
            share += fan_share(work, k, dim - 1)
        result[0, pair], result[1, pair], result[2, pair] = share * area[i], gap, penetration
        result[3, pair] = cosine


def _tiled(views: Views, surface: PlacedSurface, *, staggered: bool = False) -> Tiled:
    return tilings(views.distinct, staggered=staggered), views.of_mesh[surface.mesh]


def _normals(coefficients: Floats, reference: Floats) -> Floats:
    """Unit normals, of either sign, of some patches at one reference point each."""
    powers = np.arange(coefficients.shape[1])
    s, t = np.moveaxis(reference[:, :, None] ** powers, 1, 0)
    along_s = np.einsum("pa,pb,pabk->pk", s[:, :-1] * powers[1:], t, coefficients[:, 1:])
    along_t = np.einsum("pa,pb,pabk->pk", s, t[:, :-1] * powers[1:], coefficients[:, :, 1:])
    normals = np.cross(along_s, along_t)
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


class PairMeasurer:
    """Measures the intersections of pairs among the given rows of a surface."""

    def __init__(self, meshes: MeshStack, surface: PlacedSurface, rows: Ints) -> None:
        self._meshes, self._surface = meshes, surface
        self._curved = surface.curving & CURVED > 0
        if meshes.geometry.linear:
            self._frames = facet_frames(surface.x, rows)
        else:
            self._patches = facet_patches(surface, meshes.geometry.groups(surface.mesh))

    def _measure(self, pairs: Ints) -> Floats:
        meshes, surface, result = self._meshes, self._surface, np.empty((4, pairs.shape[1]))
        if meshes.geometry.linear:
            geometry = (self._frames, surface.x, surface.normal, surface.area)
            work = np.empty((2, MAX_VERTICES, 2))
            _measure_simplices(
                *geometry, np.ascontiguousarray(pairs), static(meshes.dim), work, result
            )
            return result
        patches, tiled = self._patches, _tiled(meshes.geometry, surface)
        result[:2], result[2] = 0, np.inf
        warped, (cosines, areas) = patches.warped[pairs].any(axis=0), np.zeros((2, pairs.shape[1]))
        for points in facing_points(patches, pairs, tiled, tiled, _CLOSED_RULES[meshes.dim]):
            normals, area = patches.normal[pairs[0, points.pair]], points.weights.sum(axis=1)
            heights = np.einsum("pqk,pk->qp", points.gaps, normals, order="C")
            np.add.at(result[0], points.pair, area)
            np.maximum.at(result[1], points.pair, np.abs(heights).max(axis=0))
            np.minimum.at(result[2], points.pair, heights.min(axis=0))
            pieces = np.flatnonzero(warped[points.pair])
            pair, size = points.pair[pieces], np.abs(area[pieces])
            first, second = (
                _normals(patches.coefficients[pairs[k, pair]], points.reference[pieces, -1, k])
                for k in range(2)
            )
            np.add.at(cosines, pair, size * np.abs(np.einsum("pk,pk->p", first, second)))
            np.add.at(areas, pair, size)
        result[3] = -np.einsum("pk,pk->p", *surface.normal[pairs])
        np.divide(cosines, areas, out=result[3], where=areas > 0)
        return result

    def __call__(self, pairs: Ints) -> Floats:
        """Four rows of measures of the intersections.

        They are the area, the largest gap, the least penetration, and the mean cosine between one
        normal and the reverse of the other.
        """
        result = self._measure(pairs)
        if self._curved.any():  # There a pair may overlap when seen from one side only.
            again = np.flatnonzero(result[0] == 0)
            again = again[self._curved[pairs[:, again]].any(axis=0)]
            result[:, again] = self._measure(pairs[::-1, again])
        return result


def quadrature_points(
    meshes: MeshStack,
    surface: PlacedSurface,
    pairs: Ints,
    degree: int,
    staggered: Views | None = None,
) -> Iterator[FacingPoints]:
    """Points for integrands of a degree, on the dual cells of the elements `staggered` if given."""
    rows, place = distinct(pairs.ravel())
    surface, pairs = surface.take(rows), place.reshape(pairs.shape)
    patches = facet_patches(surface, meshes.geometry.groups(surface.mesh))
    second = _tiled(meshes.geometry, surface)
    first = second if staggered is None else _tiled(staggered, surface, staggered=True)
    return integration_points(patches, pairs, first, second, degree)


def intersection_pieces(
    meshes: MeshStack, surface: PlacedSurface, pairs: Ints
) -> tuple[Floats, Ints]:
    """The corners of the simplices that make up some intersections, and the pair of each."""
    dim, tiled = meshes.dim, _tiled(meshes.geometry, surface)
    patches = facet_patches(surface, meshes.geometry.groups(surface.mesh))
    corners, found = [np.zeros((0, dim, dim))], [pairs[0, :0]]
    for points in facing_points(patches, pairs, tiled, tiled, (OUTLINES[dim], np.ones(dim))):
        coefficients = patches.coefficients[pairs[0, points.pair], :, :, :dim]
        s, t = np.moveaxis(points.reference[:, :, 0, :, None] ** range(coefficients.shape[1]), 2, 0)
        corners.append(np.einsum("pqa,pqb,pabk->pqk", s, t, coefficients))
        found.append(points.pair.copy())
    return np.concatenate(corners), np.concatenate(found)
