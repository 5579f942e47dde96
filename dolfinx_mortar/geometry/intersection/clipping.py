"""Exact intersections of segments and convex polygons.

A piece is cut in coordinates that belong to one of the cells, so results do not depend on their
position. No tolerance enters: each cut keeps one side of a line, and a vertex on the wrong side by
rounding changes the area by rounding alone.
"""

from typing import Any

import numpy as np

from dolfinx_mortar._jit import Static, at, inline_kernel, lean_kernel, registers, static
from dolfinx_mortar.arrays import Floats, Ints

#: Room for the vertices of a clipped polygon, including any that rounding duplicates.
MAX_VERTICES = 24


@inline_kernel
def _cut_polygon(work: Floats, source: int, count: int, c: float, cx: float, cy: float) -> Any:
    """Copy the part of polygon `work[source]` where `c + cx·x + cy·y >= 0` to the other slot."""
    target, kept = at(1 - source), at(0)
    x0, y0 = work[at(source), at(count - 1), 0], work[at(source), at(count - 1), 1]
    d0 = c + cx * x0 + cy * y0
    for k in range(count):
        # Each candidate is written and then counted or not: a branch would be hard to foresee.
        x1, y1 = work[at(source), at(k), 0], work[at(source), at(k), 1]
        d1 = c + cx * x1 + cy * y1
        t = d0 / (d0 - d1)
        work[target, kept, 0], work[target, kept, 1] = x0 + t * (x1 - x0), y0 + t * (y1 - y0)
        kept += at(((d0 < 0) & (d1 > 0)) | ((d1 < 0) & (d0 > 0)))
        work[target, kept, 0], work[target, kept, 1] = x1, y1
        kept += at(d1 >= 0)
        x0, y0, d0 = x1, y1, d1
    return np.int64(kept)


@inline_kernel
def clip_to_reference(work: Floats, count: int, dim: int) -> int:
    """Intersect a segment or convex polygon with the reference simplex of dimension `dim`.

    Args:
        work: Shape `(2, MAX_VERTICES, 2)`. Slot 0 holds the `count` vertices, in order around the
            polygon; a segment uses the first coordinate. Slot 1 receives the intersection.
        count: Number of vertices.
        dim: 1 or 2.

    Returns:
        The number of vertices of the intersection; zero if it has too few to have a measure.
    """
    if dim == 1:
        work[1, 0, 0] = max(min(work[0, 0, 0], work[0, 1, 0]), 0.0)
        work[1, 1, 0] = min(max(work[0, 0, 0], work[0, 1, 0]), 1.0)
        work[1, 0, 1] = work[1, 1, 1] = 0.0
        return 2 if work[1, 0, 0] < work[1, 1, 0] else 0
    count = _cut_polygon(work, 0, count, 0.0, 1.0, 0.0)
    if count >= 3:
        count = _cut_polygon(work, 1, count, 0.0, 0.0, 1.0)
    if count >= 3:
        count = _cut_polygon(work, 0, count, 1.0, -1.0, -1.0)
    return count if count >= 3 else 0


@inline_kernel
def clip_to_window(work: Floats, count: int, window: Floats, corners: int, sense: float) -> int:
    """Intersect the convex polygon in `work[0]` with another, in place.

    Args:
        work: As in `clip_to_reference`.
        count: Number of vertices.
        window: The vertices of the other polygon.
        corners: Their number.
        sense: 1 if they run anticlockwise, else -1.

    Returns:
        As `clip_to_reference`.
    """
    for k in range(corners):
        after = (k + 1) % corners
        cx, cy = (
            sense * (window[k, 1] - window[after, 1]),
            sense * (window[after, 0] - window[k, 0]),
        )
        count = _cut_polygon(work, k % 2, count, -(cx * window[k, 0] + cy * window[k, 1]), cx, cy)
        if count < 3:
            return 0
    for k in range(count if corners % 2 else 0):
        work[0, k, 0], work[0, k, 1] = work[1, k, 0], work[1, k, 1]
    return count


@inline_kernel
def fan_share(work: Floats, k: int, dim: int) -> float:
    """Measure of simplex `k` of a fan over a clipped piece, as a share of the reference simplex.

    A piece with `count` vertices has `count - dim` simplices; the vertices of the `k`-th are 0 and
    `k + 1` up to `k + dim`.
    """
    ax, ay = work[1, k + 1, 0] - work[1, 0, 0], work[1, k + 1, 1] - work[1, 0, 1]
    if dim == 1:
        return abs(ax)
    return abs(ax * (work[1, k + 2, 1] - work[1, 0, 1]) - ay * (work[1, k + 2, 0] - work[1, 0, 0]))


@inline_kernel
def _separated(work: Floats) -> bool:
    """Whether an edge of the triangle in `work[0]` has all of the reference triangle outside it."""
    apart = False
    for v in range(3):
        x, y = work[0, v, 0], work[0, v, 1]
        cx, cy = y - work[0, (v + 1) % 3, 1], work[0, (v + 1) % 3, 0] - x
        inside = cx * (work[0, (v + 2) % 3, 0] - x) + cy * (work[0, (v + 2) % 3, 1] - y)
        c = -(cx * x + cy * y)
        apart |= (c * inside < 0) & ((c + cx) * inside < 0) & ((c + cy) * inside < 0)
    return apart


@inline_kernel
def clip_projected(target: Floats, i: int, source: Floats, j: int, work: Floats) -> int:
    """Project facet `source[j]` along the normal of facet `target[i]` and clip it to that facet.

    Args:
        target: Affine maps to the reference facet, from `facet_frames`.
        i: Number of the facet to clip to.
        source: The vertices of simplicial facets, and any other points after them.
        j: Number of the facet to project.
        work: As in `clip_to_reference`; slot 0 receives the projected facet.

    Returns:
        As `clip_to_reference`.
    """
    if source.shape[2] == 2:
        for v in range(2):
            dx, dy = source[j, v, 0] - target[i, 0, 0], source[j, v, 1] - target[i, 0, 1]
            work[0, v, 0] = target[i, 1, 0] * dx + target[i, 1, 1] * dy
        return clip_to_reference(work, 2, 1)
    left = below = beyond = True
    for v in range(3):
        dx, dy = source[j, v, 0] - target[i, 0, 0], source[j, v, 1] - target[i, 0, 1]
        dz = source[j, v, 2] - target[i, 0, 2]
        s = work[0, v, 0] = target[i, 1, 0] * dx + target[i, 1, 1] * dy + target[i, 1, 2] * dz
        t = work[0, v, 1] = target[i, 2, 0] * dx + target[i, 2, 1] * dy + target[i, 2, 2] * dz
        left, below, beyond = left & (s <= 0), below & (t <= 0), beyond & (s + t >= 1)
    return 0 if left | below | beyond | _separated(work) else clip_to_reference(work, 3, 2)


@lean_kernel
def _fill_frames(x: Floats, rows: Ints, dims: Static, frames: Floats) -> None:
    dim, a, b = len(dims), registers(x, dims), registers(x, dims)
    for signed in rows:
        f, aa, ab, bb = at(signed), 0.0, 0.0, 0.0
        for k in range(dim):
            a[k], b[k] = x[f, 1, k] - x[f, 0, k], x[f, dim - 1, k] - x[f, 0, k]
            aa, ab = aa + a[k] * a[k], ab + a[k] * b[k]
        first = 1 / aa
        for k in range(dim):  # Of the second edge, what is normal to the first.
            b[k] -= ab * first * a[k]
            bb += b[k] * b[k]
        second = 1 / bb if dim == 3 else 0.0
        for k in range(dim):
            frames[f, dim - 1, k] = b[k] * second
            frames[f, 0, k], frames[f, 1, k] = x[f, 0, k], (a[k] - ab * b[k] * second) * first


def facet_frames(x: Floats, rows: Ints | None = None) -> Floats:
    """For simplicial facets, the first vertex and the gradient of each reference coordinate.

    Args:
        x: The vertices of the facets, and any other points after them.
        rows: The facets whose entries are to be set, if not all.
    """
    dim = x.shape[2]
    frames = np.empty((len(x), dim, dim))
    _fill_frames(x, np.arange(len(x)) if rows is None else rows, static(dim), frames)
    return frames
