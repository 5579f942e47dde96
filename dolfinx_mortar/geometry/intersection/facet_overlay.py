"""Quadrature over the intersections of pairs of facets, of any shape and geometric degree."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import basix
import numpy as np

from dolfinx_mortar._jit import lean_kernel
from dolfinx_mortar.arrays import Floats, Ints
from dolfinx_mortar.geometry.intersection.clipping import MAX_VERTICES, clip_to_window
from dolfinx_mortar.geometry.reference.facet_maps import (
    FacetMaps,
    enter_frame,
    evaluate,
    locate,
    orientation,
)
from dolfinx_mortar.geometry.reference.integration_cells import BULGES, Tilings

_POINTS_AT_ONCE = 1 << 17
_PAIRS_AT_ONCE = 1 << 12
_MAX_DEGREE = 30
# Shape functions on a distorted facet are not polynomials of the position. Each further degree of
# a rule gains about the distortion over this number; the error is taken down to _ACCURACY.
_GAIN, _ACCURACY = 6.0, 1e-11
_CURVED_EXTRA = 2

#: Points, with two coordinates, and weights that sum to one on a segment or triangle.
type Rule = tuple[Floats, Floats]
#: The tilings to choose from, and the number of each facet's view.
type Tiled = tuple[Tilings, Ints]


class _Pieces(NamedTuple):
    """Simplices in the plane of their pair: vertices, signed measure, and staggered node."""

    pair: Ints
    vertices: Floats
    measure: Floats
    node: Ints


class _Room(NamedTuple):
    """Work arrays: those of `enter_frame` and `_place_tiles`, and that for clipping."""

    frame: Floats
    local: Floats
    placed: Floats
    which: Ints
    work: Floats


class FacingPoints(NamedTuple):
    """Quadrature points on the simplices that make up some intersections.

    Attributes:
        pair: For each simplex, the number of its pair. All simplices of a pair come together.
        node: The node of the first facet's staggered cell that it lies in.
        reference: By simplex, point and side, the reference coordinates on the facet.
        weights: By simplex and point, the weight for the first facet's measure.
        gaps: By simplex and point, the vector from the second facet to the first.
    """

    pair: Ints
    node: Ints
    reference: Floats
    weights: Floats
    gaps: Floats


@lean_kernel
def _place_tiles(
    local: Floats, side: int, tiles: Tilings, view: int, most: int, placed: Floats, which: Ints
) -> int:
    """List the tiles in use, with their corners in the plane, box, weight and sense."""
    sense, count, levels = orientation(local, side), 0, 0
    for tile in range(tiles.offsets[view], tiles.offsets[view + 1]):
        level, corners, area = tiles.level[tile], tiles.corners[tile], 0.0
        if level > (most if level < 2 else levels):
            continue
        row = placed[side, count]
        for axis in range(2):
            row[4, axis], row[5, axis] = np.inf, -np.inf
            for v in range(corners):
                s, t = tiles.vertices[tile, v, 0], tiles.vertices[tile, v, 1]
                value = row[v, axis] = evaluate(local, side, axis, s, t)[0]
                row[4, axis], row[5, axis] = min(row[4, axis], value), max(row[5, axis], value)
        for v in range(1, corners - 1):
            area += _doubled_area(row, v)
        if level == 1:
            chord, levels = (row[2, 0] - row[0, 0]) ** 2 + (row[2, 1] - row[0, 1]) ** 2, 0
            while levels < most and abs(area) > BULGES[levels] * chord:
                levels += 1
        sign = np.sign(area * sense) if corners > 2 else 1.0
        row[6, 0], row[6, 1] = sign * tiles.weights[levels, level], np.sign(area)
        which[side, count] = tile
        count += row[6, 0] != 0
    return count


@lean_kernel
def _doubled_area(polygon: Floats, v: int) -> float:
    ax, ay = polygon[v, 0] - polygon[0, 0], polygon[v, 1] - polygon[0, 1]
    return ax * (polygon[v + 1, 1] - polygon[0, 1]) - ay * (polygon[v + 1, 0] - polygon[0, 0])


@lean_kernel
def _intersect(window: Floats, corners: int, tile: Floats, count: int, work: Floats) -> int:
    """Put the intersection of two placed tiles in `work[0]`; return its number of vertices."""
    for axis in range(1 if corners == 2 else 2):
        if window[4, axis] >= tile[5, axis] or tile[4, axis] >= window[5, axis]:
            return 0
    if corners == 2:
        work[0, 0, 0], work[0, 1, 0] = max(window[4, 0], tile[4, 0]), min(window[5, 0], tile[5, 0])
        work[0, 0, 1] = work[0, 1, 1] = 0.0
        return 2
    for v in range(count):
        work[0, v, 0], work[0, v, 1] = tile[v, 0], tile[v, 1]
    return clip_to_window(work, count, window, corners, window[6, 1])


@lean_kernel
def _cut(
    patches: FacetMaps,
    pairs: Ints,
    start: int,
    first: Tiled,
    second: Tiled,
    room: _Room,
    pieces: _Pieces,
) -> tuple[int, int]:
    """Fill `pieces` from pair `start` on; return the first pair left over, and their number."""
    (frame, local, placed, which, work), windows, tiles, count = room, first[0], second[0], 0
    for pair in range(start, min(start + _PAIRS_AT_ONCE, pairs.shape[1])):
        a, b, before = pairs[0, pair], pairs[1, pair], count
        enter_frame(patches, a, b, frame, local)
        own = other = 0
        for side in range(2):  # Literal sides would each get their own compiled copy.
            (tiling, views), facet = second if side else first, b if side else a
            listed = _place_tiles(
                local, side, tiling, views[facet], patches.levels[facet], placed, which
            )
            own, other = other, listed
        for i in range(own):
            for j in range(other):
                window, weight = which[0, i], placed[0, i, 6, 0] * placed[1, j, 6, 0]
                corners, others = windows.corners[window], tiles.corners[which[1, j]]
                found = _intersect(placed[0, i], corners, placed[1, j], others, work)
                for v in range(1, 2 if found == 2 else found - 1):
                    if count == len(pieces.pair):
                        return pair, before
                    for axis in range(2):
                        pieces.vertices[count, 0, axis] = work[0, 0, axis]
                        pieces.vertices[count, 1, axis] = work[0, v, axis]
                        pieces.vertices[count, 2, axis] = work[0, min(v + 1, found - 1), axis]
                    length = work[0, 1, 0] - work[0, 0, 0]
                    measure = length if found == 2 else abs(_doubled_area(work[0], v)) / 2
                    pieces.pair[count], pieces.node[count] = pair, windows.node[window]
                    pieces.measure[count] = weight * measure
                    count += measure > 0
    return min(start + _PAIRS_AT_ONCE, pairs.shape[1]), count


@lean_kernel
def _place_points(
    patches: FacetMaps, pairs: Ints, pieces: _Pieces, rule: Rule, room: _Room, result: FacingPoints
) -> None:
    (points, weights), frame, local = rule, room.frame, room.local
    for piece in range(len(result.pair)):
        pair, corner = pieces.pair[piece], pieces.vertices[piece]
        if piece == 0 or pair != pieces.pair[piece - 1]:
            enter_frame(patches, pairs[0, pair], pairs[1, pair], frame, local)
        s = t = u = v = 0.4
        for q in range(len(weights)):
            a, b = points[q, 0], points[q, 1]
            x = corner[0, 0] + a * (corner[1, 0] - corner[0, 0]) + b * (corner[2, 0] - corner[0, 0])
            y = corner[0, 1] + a * (corner[1, 1] - corner[0, 1]) + b * (corner[2, 1] - corner[0, 1])
            s, t = locate(local, 0, x, y, s, t)
            u, v = locate(local, 1, x, y, u, v)
            result.reference[piece, q, 0, 0], result.reference[piece, q, 0, 1] = s, t
            result.reference[piece, q, 1, 0], result.reference[piece, q, 1, 1] = u, v
            x, xs, xt = evaluate(local, 0, 0, s, t)
            y, ys, yt = evaluate(local, 0, 1, s, t)
            z, zs, zt = evaluate(local, 0, 2, s, t)
            slope = ((ys * zt - yt * zs) ** 2 + (xs * zt - xt * zs) ** 2) / (xs * yt - xt * ys) ** 2
            result.weights[piece, q] = pieces.measure[piece] * weights[q] * np.sqrt(1 + slope)
            x -= evaluate(local, 1, 0, u, v)[0]
            y -= evaluate(local, 1, 1, u, v)[0]
            z -= evaluate(local, 1, 2, u, v)[0]
            for k in range(3):
                result.gaps[piece, q, k] = x * frame[0, k] + y * frame[1, k] + z * frame[2, k]


@cache
def gauss_rule(dim: int, degree: int) -> Rule:
    """A rule with positive weights on the simplex of dimension 1 or 2."""
    shape = basix.CellType.interval if dim == 1 else basix.CellType.triangle
    points, weights = basix.make_quadrature(shape, degree)
    return np.pad(points, ((0, 0), (0, 2 - dim))), np.asarray(weights) * dim


def facing_points(
    patches: FacetMaps, pairs: Ints, first: Tiled, second: Tiled, rule: Rule
) -> Iterator[FacingPoints]:
    """A rule's points on the intersections of the facets `pairs[0]` and `pairs[1]`, in lots."""
    pairs, size = np.ascontiguousarray(pairs, dtype=np.int64), len(rule[1])
    tiles = max(len(first[0].corners), len(second[0].corners))
    room = _Room(
        np.empty((3, 3)),
        np.empty((2, 3, *patches.coefficients.shape[1:3])),
        np.empty((2, tiles, 7, 2)),
        np.empty((2, tiles), dtype=np.int64),
        np.empty((2, MAX_VERTICES, 2)),
    )
    done, most = 0, _POINTS_AT_ONCE // size
    while done < pairs.shape[1]:
        pair, node = np.empty((2, most), dtype=np.int64)
        pieces = _Pieces(pair, np.empty((most, 3, 2)), np.empty(most), node)
        reached, count = _cut(patches, pairs, done, first, second, room, pieces)
        done, most = reached, most * (2 if reached == done else 1)
        if count:
            arrays = (np.empty((count, size, *shape)) for shape in [(2, 2), (), (3,)])
            points = FacingPoints(pair[:count], node[:count], *arrays)
            _place_points(patches, pairs, pieces, rule, room, points)
            yield points


def integration_points(
    patches: FacetMaps, pairs: Ints, first: Tiled, second: Tiled, degree: int
) -> Iterator[FacingPoints]:
    """As `facing_points`, with rules for polynomials of a degree in the reference coordinates.

    On flat facets the rules reach rounding, as the patch test needs. On warped ones, where the
    geometry is itself an approximation, they only keep its order.
    """
    distortion = np.clip(patches.distortion[pairs].max(axis=0), _ACCURACY, 1)
    extra = np.floor(np.log(_ACCURACY) / np.log(distortion / _GAIN)).astype(np.int64)
    extra = np.where(patches.warped[pairs].any(axis=0), np.minimum(extra, _CURVED_EXTRA), extra)
    degrees = np.minimum(degree + extra + extra % 2, _MAX_DEGREE)
    dim = 1 if patches.corners.max(initial=0) == 2 else 2
    for value in np.unique(degrees).tolist():
        chosen = np.flatnonzero(degrees == value)
        for points in facing_points(
            patches, pairs[:, chosen], first, second, gauss_rule(dim, value)
        ):
            yield points._replace(pair=chosen[points.pair])
