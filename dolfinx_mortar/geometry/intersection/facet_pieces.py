"""Cutting the intersections of pairs of facets, of any shape and geometric degree, into simplices.

A pair is worked on in the frame of its first facet: two axes across its mean normal, and that
normal. The integration cells of both facets are clipped to each other in the plane of the axes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_mortar._jit import at, inline_kernel, lean_kernel
from dolfinx_mortar.arrays import Floats, Ints
from dolfinx_mortar.geometry.intersection.clipping import MAX_VERTICES, clip_to_window
from dolfinx_mortar.geometry.reference.facet_shapes import FacetMaps
from dolfinx_mortar.geometry.reference.integration_cells import BULGES, IntegrationCells

#: Both reference coordinates of a point well inside the reference triangle and the square.
MIDDLE = 0.4

#: The integration cells to choose from, and the number of each facet's view among them.
type FacetCells = tuple[IntegrationCells, Ints]


class Pieces(NamedTuple):
    """Simplices in the plane of their pair. Those of one pair come together.

    Attributes:
        pair: The number of each one's pair.
        node: The node of the first facet's dual cell that it lies in, on the staggered grid.
        vertices: Its three vertices; a segment has its end twice.
        measure: Its measure, times the weights of the two integration cells.
    """

    pair: Ints
    node: Ints
    vertices: Floats
    measure: Floats


@inline_kernel
def enter_frame(c: Floats, n: Floats, i: int, j: int, frame: Floats, local: Floats) -> None:
    """Put the axes of facet `i` in `frame`, and facets `i` and `j` in those coordinates in `local`.

    `c` and `n` are the coefficients and normals of `FacetMaps`. `local` is by side, axis and the
    powers of the two reference coordinates.
    """
    along = c[i, 1, 0, 0] * n[i, 0] + c[i, 1, 0, 1] * n[i, 1] + c[i, 1, 0, 2] * n[i, 2]
    for k in range(3):
        frame[0, k], frame[2, k] = c[i, 1, 0, k] - along * n[i, k], n[i, k]
    length = np.sqrt(frame[0, 0] ** 2 + frame[0, 1] ** 2 + frame[0, 2] ** 2)
    for k in range(3):
        frame[0, k] /= length
    for k in range(3):
        p, q = (k + 1) % 3, (k + 2) % 3
        frame[1, k] = frame[2, p] * frame[0, q] - frame[2, q] * frame[0, p]
    for side in range(2):
        f = at(j if side else i)
        for a in range(c.shape[1]):
            for b in range(c.shape[2]):
                x, y, z = c[f, a, b, 0], c[f, a, b, 1], c[f, a, b, 2]
                if a + b == 0:
                    x, y, z = x - c[i, 0, 0, 0], y - c[i, 0, 0, 1], z - c[i, 0, 0, 2]
                for k in range(3):
                    local[side, k, a, b] = frame[k, 0] * x + frame[k, 1] * y + frame[k, 2] * z


@inline_kernel
def _in_plane(local: Floats, side: int, s: float, t: float) -> tuple[float, float]:
    """Where a facet's reference point `(s, t)` lies in the plane."""
    x = y = 0.0
    for a in range(local.shape[2] - 1, -1, -1):
        row_x = row_y = 0.0
        for b in range(local.shape[3] - 1, -1, -1):
            row_x = row_x * t + local[side, 0, at(a), at(b)]
            row_y = row_y * t + local[side, 1, at(a), at(b)]
        x, y = x * s + row_x, y * s + row_y
    return x, y


@inline_kernel
def _orientation(local: Floats, side: int) -> float:
    """The determinant of a facet's map into the plane, near its middle."""
    xs = xt = ys = yt = 0.0
    for a in range(local.shape[2] - 1, -1, -1):
        dx = dy = ex = ey = 0.0
        for b in range(local.shape[3] - 1, 0, -1):  # Along ξ and along η, with the powers swapped.
            dx = dx * MIDDLE + b * local[side, 0, at(b), at(a)]
            dy = dy * MIDDLE + b * local[side, 1, at(b), at(a)]
            ex = ex * MIDDLE + b * local[side, 0, at(a), at(b)]
            ey = ey * MIDDLE + b * local[side, 1, at(a), at(b)]
        xs, ys, xt, yt = xs * MIDDLE + dx, ys * MIDDLE + dy, xt * MIDDLE + ex, yt * MIDDLE + ey
    return xs * yt - xt * ys


@inline_kernel
def _doubled_area(polygon: Floats, v: int) -> float:
    ax, ay = polygon[v, 0] - polygon[0, 0], polygon[v, 1] - polygon[0, 1]
    return ax * (polygon[v + 1, 1] - polygon[0, 1]) - ay * (polygon[v + 1, 0] - polygon[0, 0])


@inline_kernel
def _place_cells(
    local: Floats, side: int, cells: IntegrationCells, view: int, most: int, placed: Floats
) -> int:
    """List the cells in use, up to `most` levels, in `placed[side]`; return their number.

    Each has eight pairs of numbers: four corners in the plane; the two ends of their box; the
    weight and the sense of rotation; the number of corners and the staggered node.
    """
    sense, count, levels = _orientation(local, side), 0, 0
    for cell in range(at(cells.offsets[view]), at(cells.offsets[view + 1])):
        level, corners, area = cells.level[cell], cells.corners[cell], 0.0
        if level > (most if level < 2 else levels):
            continue
        row = placed[side, count]
        left, bottom, right, top = np.inf, np.inf, -np.inf, -np.inf
        for v in range(corners):
            x, y = _in_plane(local, side, cells.vertices[cell, v, 0], cells.vertices[cell, v, 1])
            row[v, 0], row[v, 1] = x, y
            left, bottom, right, top = min(left, x), min(bottom, y), max(right, x), max(top, y)
        row[4, 0], row[4, 1], row[5, 0], row[5, 1] = left, bottom, right, top
        for v in range(1, corners - 1):
            area += _doubled_area(row, v)
        if level == 1:
            chord, levels = (row[2, 0] - row[0, 0]) ** 2 + (row[2, 1] - row[0, 1]) ** 2, 0
            while levels < most and abs(area) > BULGES[levels] * chord:
                levels += 1
        sign = np.sign(area * sense) if corners > 2 else 1.0
        row[6, 0], row[6, 1] = sign * cells.weights[levels, level], np.sign(area)
        row[7, 0], row[7, 1] = corners, cells.node[cell]
        count += row[6, 0] != 0
    return count


@inline_kernel
def _intersect(window: Floats, cell: Floats, work: Floats) -> int:
    """Put the intersection of two placed cells in `work[0]`; return its number of vertices."""
    corners, count = int(window[7, 0]), int(cell[7, 0])
    for axis in range(1 if corners == 2 else 2):
        if window[4, axis] >= cell[5, axis] or cell[4, axis] >= window[5, axis]:
            return 0
    if corners == 2:
        work[0, 0, 0], work[0, 1, 0] = max(window[4, 0], cell[4, 0]), min(window[5, 0], cell[5, 0])
        work[0, 0, 1] = work[0, 1, 1] = 0.0
        return 2
    for v in range(count):
        work[0, v, 0], work[0, v, 1] = cell[v, 0], cell[v, 1]
    return clip_to_window(work, count, window, corners, window[6, 1])


@lean_kernel
def _cut(
    maps: tuple[Floats, Floats, Ints],
    pairs: Ints,
    start: int,
    sides: tuple[FacetCells, FacetCells],
    room: tuple[Floats, Floats, Floats, Floats],
    pieces: Pieces,
) -> tuple[int, int]:
    """Fill `pieces` from pair `start` on; return the first pair left over, and their number."""
    (coefficients, normal, levels), (frame, local, placed, work), count = maps, room, 0
    for pair in range(start, pairs.shape[1]):
        enter_frame(coefficients, normal, pairs[0, pair], pairs[1, pair], frame, local)
        own, other, before = 0, 0, count
        for side in range(2):  # Literal sides would each get their own compiled copy.
            (cells, views), f = sides[side], pairs[side, pair]
            own, other = other, _place_cells(local, side, cells, views[f], levels[f], placed)
        for i in range(own):
            for j in range(other):
                found = _intersect(placed[0, i], placed[1, j], work)
                for v in range(1, 2 if found == 2 else found - 1):
                    if count == len(pieces.pair):
                        return pair, before
                    piece = at(count)
                    for axis in range(2):
                        pieces.vertices[piece, 0, axis] = work[0, 0, axis]
                        pieces.vertices[piece, 1, axis] = work[0, v, axis]
                        pieces.vertices[piece, 2, axis] = work[0, min(v + 1, found - 1), axis]
                    length = work[0, 1, 0] - work[0, 0, 0]
                    measure = length if found == 2 else abs(_doubled_area(work[0], v)) / 2
                    pieces.pair[piece], pieces.node[piece] = pair, int(placed[0, i, 7, 1])
                    pieces.measure[piece] = placed[0, i, 6, 0] * placed[1, j, 6, 0] * measure
                    count += measure > 0
    return pairs.shape[1], count


def cut_pairs(
    maps: FacetMaps, pairs: Ints, sides: tuple[FacetCells, FacetCells], lot: int
) -> Iterator[Pieces]:
    """The intersections of the facets `pairs[0]` and `pairs[1]`, in lots of about `lot`."""
    room = (
        np.empty((3, 3)),
        np.empty((2, 3, *maps.coefficients.shape[1:3])),
        np.empty((2, max(len(cells.corners) for cells, _ in sides), 8, 2)),
        np.empty((2, MAX_VERTICES, 2)),
    )
    done, given = 0, (maps.coefficients, maps.normal, maps.levels)
    while done < pairs.shape[1]:
        pair, node = np.empty((2, lot), dtype=np.int64)
        pieces = Pieces(pair, node, np.empty((lot, 3, 2)), np.empty(lot))
        reached, count = _cut(given, pairs, done, sides, room, pieces)
        done, lot = reached, lot * (2 if reached == done else 1)
        if count:
            yield Pieces(
                pair[:count], node[:count], pieces.vertices[:count], pieces.measure[:count]
            )
