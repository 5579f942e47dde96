"""Facets of any shape as polynomial patches, and points on two of them that face each other.

A pair is worked on in the frame of its first facet: its mean normal, and two axes across that.
Points face each other if they have the same first two coordinates there. A segment in 2D
is drawn out along the third axis, so that the same kernels serve it.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_mortar._jit import inline_kernel, lean_kernel
from dolfinx_mortar.arrays import Floats, Ints

_MAX_STEPS = 30
_CONVERGED = 1e-8  # The next step would be of the order of its square.


class FacetMaps(NamedTuple):
    """Facets, as kernels take them.

    Attributes:
        coefficients: Entry `(f, a, b)` is the coefficient of `ξᵃ ηᵇ` in the position on facet `f`.
        normal: A unit normal of each, with three components.
        corners: The number of its vertices.
        distortion: How far its map is from affine, relative to its size.
        levels: The most levels of tiles that its edges are worth.
        warped: Whether it is not flat.
    """

    coefficients: Floats
    normal: Floats
    corners: Ints
    distortion: Floats
    levels: Ints
    warped: Ints


@lean_kernel
def enter_frame(patches: FacetMaps, i: int, j: int, frame: Floats, local: Floats) -> None:
    """Put the axes of facet `i` in `frame`, and both facets in those coordinates in `local`."""
    c, n = patches.coefficients, patches.normal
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
        facet = j if side else i
        for a in range(c.shape[1]):
            for b in range(c.shape[2]):
                for axis in range(3):
                    value = 0.0
                    for k in range(3):
                        origin = c[i, 0, 0, k] if a + b == 0 else 0.0
                        value += frame[axis, k] * (c[facet, a, b, k] - origin)
                    local[side, axis, a, b] = value


@inline_kernel
def evaluate(local: Floats, side: int, axis: int, s: float, t: float) -> tuple[float, float, float]:
    """One coordinate of a facet at the reference point `(s, t)`, and its two derivatives."""
    value = along_s = along_t = 0.0
    for a in range(local.shape[2] - 1, -1, -1):
        row = slope = 0.0
        for b in range(local.shape[3] - 1, -1, -1):
            row, slope = row * t + local[side, axis, a, b], slope * t + row
        value, along_s, along_t = value * s + row, along_s * s + value, along_t * s + slope
    return value, along_s, along_t


@inline_kernel
def orientation(local: Floats, side: int) -> float:
    """Determinant of a facet's map into the plane, near its middle."""
    _, xs, xt = evaluate(local, side, 0, 0.4, 0.4)
    _, ys, yt = evaluate(local, side, 1, 0.4, 0.4)
    return xs * yt - xt * ys


@inline_kernel
def locate(local: Floats, side: int, x: float, y: float, s: float, t: float) -> tuple[float, float]:
    """Reference coordinates of the point over `(x, y)`, by Newton's method from `(s, t)`."""
    for _ in range(_MAX_STEPS):
        px, xs, xt = evaluate(local, side, 0, s, t)
        py, ys, yt = evaluate(local, side, 1, s, t)
        inverse = 1.0 / (xs * yt - xt * ys)
        ds, dt = (
            ((x - px) * yt - (y - py) * xt) * inverse,
            ((y - py) * xs - (x - px) * ys) * inverse,
        )
        if not abs(ds) + abs(dt) < np.inf:
            break
        s, t = min(max(s + ds, -0.5), 1.5), min(max(t + dt, -0.5), 1.5)
        if abs(ds) + abs(dt) < _CONVERGED:
            break
    return s, t
