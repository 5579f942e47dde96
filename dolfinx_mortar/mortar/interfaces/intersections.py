"""Areas, gaps and quadrature points of the intersections of pairs of boundary facets."""

from collections.abc import Iterator

import numpy as np

from dolfinx_mortar._jit import Static, at, lean_kernel, static
from dolfinx_mortar.arrays import Floats, Ints, distinct
from dolfinx_mortar.geometry.intersection.clipping import (
    MAX_VERTICES,
    clip_projected,
    facet_frames,
    fan_share,
)
from dolfinx_mortar.geometry.intersection.facet_overlay import (
    FacingPoints,
    Tiled,
    facing_points,
    integration_points,
)
from dolfinx_mortar.geometry.reference.facet_shapes import facet_maps
from dolfinx_mortar.geometry.reference.facets import OUTLINES
from dolfinx_mortar.geometry.reference.integration_cells import tilings
from dolfinx_mortar.meshes.stack import MeshStack, Views
from dolfinx_mortar.mortar.interfaces.faceting import CURVED
from dolfinx_mortar.mortar.interfaces.surface import PlacedSurface

# Rules of degree 3 that include the vertices, where the gap between flat facets is largest. Those
# come first.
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
        share, least, largest, cosine = 0.0, np.inf, -np.inf, 0.0
        base = along_s = along_t = 0.0  # The height above the second facet, on the first.
        for k in range(dim if count else 0):
            cosine -= normal[i, k] * normal[j, k]
            base += (x[i, 0, k] - x[j, 0, k]) * normal[j, k]
            along_s += (x[i, 1, k] - x[i, 0, k]) * normal[j, k]
            along_t += (x[i, dim - 1, k] - x[i, 0, k]) * normal[j, k]
        for k in range(count):
            height = base + along_s * work[1, k, 0] + along_t * work[1, k, 1]
            least, largest = min(least, height), max(largest, height)
        for k in range(count - dim + 1):
            share += fan_share(work, k, dim - 1)
        result[0, pair], result[1, pair], result[2, pair] = share * area[i], least, largest
        result[3, pair] = cosine


def _tiled(views: Views, surface: PlacedSurface, *, staggered: bool = False) -> Tiled:
    return tilings(views.distinct, staggered=staggered), views.of_mesh[surface.mesh]


def _normals(coefficients: Floats, reference: Floats) -> Floats:
    """By patch and reference point, the unit normal, of either sign."""
    powers = np.arange(coefficients.shape[1])
    s, t = np.moveaxis(reference[..., None] ** powers, 2, 0)

    def tangents(first: Floats, second: Floats, terms: Floats) -> Floats:
        monomials = (first[..., :, None] * second[..., None, :]).reshape(*first.shape[:2], -1)
        return monomials @ terms.reshape(len(terms), -1, 3)

    along_s = tangents(s[..., :-1] * powers[1:], t, coefficients[:, 1:])
    normals = np.cross(along_s, tangents(s, t[..., :-1] * powers[1:], coefficients[:, :, 1:]))
    return normals / np.linalg.norm(normals, axis=2, keepdims=True)


class PairMeasurer:
    """Measures the intersections of pairs among the given rows of a surface."""

    def __init__(self, meshes: MeshStack, surface: PlacedSurface, rows: Ints) -> None:
        self._meshes, self._surface = meshes, surface
        self._curved = surface.curving & CURVED > 0
        if meshes.geometry.linear:
            self._frames = facet_frames(surface.x, rows)
        else:
            self._patches = facet_maps(surface, meshes.geometry.groups(surface.mesh))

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
        result[:] = np.array([0, np.inf, -np.inf, 0])[:, None]
        warped, sizes = patches.warped[pairs].any(axis=0), np.zeros(pairs.shape[1])
        for points in facing_points(patches, pairs, tiled, tiled, _CLOSED_RULES[meshes.dim]):
            normals, area = patches.normal[pairs[0, points.pair]], points.weights.sum(axis=1)
            heights = np.einsum("pqk,pk->qp", points.gaps, -normals, order="C")
            np.add.at(result[0], points.pair, area)
            np.minimum.at(result[1], points.pair, heights.min(axis=0))
            np.maximum.at(result[2], points.pair, heights.max(axis=0))
            if len(pieces := np.flatnonzero(warped[points.pair])):
                pair, corners = points.pair[pieces], points.reference[pieces, : meshes.dim]
                first, second = (
                    _normals(patches.coefficients[pairs[k, pair]], corners[:, :, k]) for k in (0, 1)
                )
                cosines, size = np.abs((first * second).sum(axis=2)), np.abs(area[pieces])
                np.add.at(result[3], pair, size * cosines.mean(axis=1))
                np.add.at(sizes, pair, size)
        result[3] /= np.where(sizes > 0, sizes, 1)
        np.copyto(result[3], -np.einsum("pk,pk->p", *surface.normal[pairs]), where=~warped)
        return result

    def __call__(self, pairs: Ints) -> Floats:
        """Four rows of measures of the intersections.

        They are the area; the least and the largest separation, which is negative where the facets
        penetrate; and the mean cosine between one normal and the other's reverse.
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
    patches = facet_maps(surface, meshes.geometry.groups(surface.mesh))
    second = _tiled(meshes.geometry, surface)
    first = second if staggered is None else _tiled(staggered, surface, staggered=True)
    return integration_points(patches, pairs, first, second, degree)


def intersection_pieces(
    meshes: MeshStack, surface: PlacedSurface, pairs: Ints
) -> tuple[Floats, Ints]:
    """The corners of the simplices that make up some intersections, and the pair of each."""
    dim, tiled = meshes.dim, _tiled(meshes.geometry, surface)
    patches = facet_maps(surface, meshes.geometry.groups(surface.mesh))
    corners, found = [np.zeros((0, dim, dim))], [pairs[0, :0]]
    for points in facing_points(patches, pairs, tiled, tiled, (OUTLINES[dim], np.ones(dim))):
        coefficients = patches.coefficients[pairs[0, points.pair], :, :, :dim]
        s, t = np.moveaxis(points.reference[:, :, 0, :, None] ** range(coefficients.shape[1]), 2, 0)
        corners.append(np.einsum("pqa,pqb,pabk->pqk", s, t, coefficients))
        found.append(points.pair.copy())
    return np.concatenate(corners), np.concatenate(found)
