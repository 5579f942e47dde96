"""Areas, gaps and quadrature points of the intersections of pairs of boundary facets."""

from collections.abc import Iterator

import numpy as np

from dolfinx_mortar._jit import Static, at, lean_kernel, static
from dolfinx_mortar.arrays import Floats, Ints, distinct, distinct_rows
from dolfinx_mortar.geometry.intersection.clipping import (
    MAX_VERTICES,
    clip_projected,
    facet_frames,
    fan_share,
)
from dolfinx_mortar.geometry.intersection.facet_overlay import (
    WEIGHT,
    FacingPoints,
    Rule,
    facing_points,
    integration_points,
)
from dolfinx_mortar.geometry.intersection.facet_pieces import FacetCells
from dolfinx_mortar.geometry.reference.facet_shapes import FacetMaps, facet_maps
from dolfinx_mortar.geometry.reference.facets import OUTLINES
from dolfinx_mortar.geometry.reference.integration_cells import integration_cells
from dolfinx_mortar.meshes.stack import MeshStack, Views
from dolfinx_mortar.mortar.interfaces.faceting import CURVED
from dolfinx_mortar.mortar.interfaces.surface import PlacedSurface
from dolfinx_mortar.mortar.interfaces.weights import WEIGHT_DEGREE, Weight
from dolfinx_mortar.parallel.routing import IndexMap, Route

# Rules of degree 3 that include the vertices, where the gap between flat facets is largest. Those
# come first.
_CLOSED_RULES = {
    2: (np.array([[0, 0], [1, 0], [0.5, 0]]), np.array([1, 1, 4]) / 6),
    3: (
        np.array([[0, 0], [6, 0], [0, 6], [3, 0], [3, 3], [0, 3], [2, 2]]) / 6,
        np.array([3, 3, 3, 8, 8, 8, 27]) / 60,
    ),
}
# Sending a pair and its integrals costs up to about a quarter of working them out, and setting up
# the exchange as much as a few hundred pairs.
_UNEVEN, _FEW_PAIRS = 1.25, 500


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


def _maps_and_cells(
    meshes: MeshStack, surface: PlacedSurface, staggered: Views | None = None
) -> tuple[FacetMaps, tuple[FacetCells, FacetCells]]:
    """The facets' maps, and their integration cells as the first and the second of a pair."""
    maps, views = facet_maps(surface, meshes.geometry.groups(surface.mesh)), meshes.geometry
    levels = int(maps.levels.max(initial=0))
    whole = integration_cells(views.distinct, levels), views.of_mesh[surface.mesh]
    if staggered is None:
        return maps, (whole, whole)
    dual = integration_cells(staggered.distinct, levels, staggered=True)
    return maps, ((dual, staggered.of_mesh[surface.mesh]), whole)


class PairMeasurer:
    """The measures of the intersections of pairs among the given rows of a surface."""

    def __init__(self, meshes: MeshStack, surface: PlacedSurface, rows: Ints) -> None:
        self._meshes, self._surface = meshes, surface
        self._curved = surface.curving & CURVED > 0
        if meshes.geometry.linear:
            self._frames = facet_frames(surface.x, rows)
        else:
            self._maps, self._cells = _maps_and_cells(meshes, surface.take(rows))
            self._place = np.empty(len(surface), dtype=np.int64)
            self._place[rows] = np.arange(len(rows))

    def _measure(self, pairs: Ints) -> Floats:
        surface, dim, result = self._surface, self._meshes.dim, np.empty((4, pairs.shape[1]))
        if self._meshes.geometry.linear:
            geometry = (self._frames, surface.x, surface.normal, surface.area)
            work = np.empty((2, MAX_VERTICES, 2))
            _measure_simplices(*geometry, np.ascontiguousarray(pairs), static(dim), work, result)
            return result
        places = self._place[pairs]
        warped = np.logical_or(*self._maps.warped[places])
        result[:3] = np.array([0, np.inf, -np.inf])[:, None]
        result[3] = -np.einsum("pk,pk->p", *surface.normal.take(pairs, axis=0)) * ~warped
        for points in facing_points(self._maps, places, self._cells, _CLOSED_RULES[dim]):
            first = np.flatnonzero(np.diff(points.pair, prepend=-1))
            pair, areas = points.pair[first], points.weights @ np.ones(points.size)
            result[0, pair] = np.add.reduceat(areas, first)
            result[1, pair] = np.minimum.reduceat(points.heights.ravel(), first * points.size)
            result[2, pair] = np.maximum.reduceat(points.heights.ravel(), first * points.size)
            if (bent := warped[pair]).any():
                at_corners = sum(np.abs(points.cosines[:, k]) for k in range(dim)) / dim
                sums, sizes = (np.add.reduceat(np.abs(areas) * a, first) for a in (at_corners, 1))
                result[3, pair[bent]] = (sums / np.where(sizes > 0, sizes, 1))[bent]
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


class SharedPairs:
    """Pairs of facets, dealt out in even runs to all ranks. Collective to create.

    A partition that follows the parts leaves the whole non-mortar side of a tie on a few ranks.

    Attributes:
        surface: The facets of the pairs that this rank is dealt.
        pairs: Those pairs, as rows of it.
        route: The way that the pairs took. `route.reverse` returns a row for each to its sender.
    """

    def __init__(self, layout: IndexMap, surface: PlacedSurface, pairs: Ints) -> None:
        comm = layout.comm
        ranks = layout.indices() * comm.size // max(layout.size, 1)
        keys, place = distinct_rows(np.tile(ranks, 2), pairs.ravel())
        facets, self.route = Route(comm, keys[:, 0]), Route(comm, ranks)
        self.surface = surface.take(keys[:, 1]).send(facets)
        arrived = facets.reverse(np.arange(len(self.surface)))[place].reshape(2, -1)
        self.pairs: Ints = np.ascontiguousarray(self.route.forward(arrived.T).T)

    @staticmethod
    def is_worthwhile(layout: IndexMap) -> bool:
        """Whether some rank has so many of the pairs that dealing them out saves time."""
        mean = layout.size / layout.comm.size
        return bool(np.diff(layout.offsets).max() > _UNEVEN * mean + _FEW_PAIRS)


def _positions(maps: FacetMaps, facets: Ints, points: FacingPoints, dim: int) -> Floats:
    """By simplex and point, the position on the first facet of its pair, which `facets` gives."""
    coefficients = maps.coefficients[facets[points.pair], :, :, :dim]
    s, t = np.moveaxis(points.reference[:, :, 0, :, None] ** range(coefficients.shape[1]), 2, 0)
    return np.einsum("pqa,pqb,pabk->pqk", s, t, coefficients)


def quadrature_points(
    meshes: MeshStack,
    surface: PlacedSurface,
    pairs: Ints,
    degree: int,
    staggered: Views | None = None,
    weight: Weight | None = None,
) -> Iterator[FacingPoints]:
    """Points for integrands of a degree, on the dual cells of the elements `staggered` if given."""
    rows, place = distinct(pairs.ravel())
    maps, cells = _maps_and_cells(meshes, surface.take(rows), staggered)
    place, degree = place.reshape(pairs.shape), degree + (0 if weight is None else WEIGHT_DEGREE)
    for points in integration_points(maps, place, cells, degree):
        if weight is not None:
            factors = weight(_positions(maps, place[0], points, meshes.dim))
            points.table[WEIGHT, : factors.size] *= factors.ravel()
        yield points


def rule_points(
    meshes: MeshStack, surface: PlacedSurface, pairs: Ints, rule: Rule
) -> Iterator[FacingPoints]:
    """The points of one rule on all simplices of some intersections."""
    rows, place = distinct(pairs.ravel())
    maps, cells = _maps_and_cells(meshes, surface.take(rows))
    return facing_points(maps, place.reshape(pairs.shape), cells, rule)


def intersection_pieces(
    meshes: MeshStack, surface: PlacedSurface, pairs: Ints
) -> tuple[Floats, Ints]:
    """The corners of the simplices that make up some intersections, and the pair of each."""
    dim, (maps, cells) = meshes.dim, _maps_and_cells(meshes, surface)
    corners, found = [np.zeros((0, dim, dim))], [pairs[0, :0]]
    for points in facing_points(maps, pairs, cells, (OUTLINES[dim], np.ones(dim))):
        corners.append(_positions(maps, pairs[0], points, dim))
        found.append(points.pair.copy())
    return np.concatenate(corners), np.concatenate(found)
