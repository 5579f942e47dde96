"""Kernels that take a physical point to the reference coordinates of one cell.

They work in a scratch array from `new_scratch`, whose rows are named below. Positions are taken
relative to the cell's first node, so that distance from the origin costs no accuracy.
"""

import numpy as np

from dolfinx_mortar._jit import inline_kernel, lean_kernel
from dolfinx_mortar.arrays import Floats, Ints
from dolfinx_mortar.geometry.reference.cells import Cells

_TANGENTS = 0  # Three rows: derivatives of the map.
_RESIDUAL = 3  # The point less the image of _CURRENT.
_CURRENT = 4  # Reference point of the linearisation.
#: Row with the reference coordinates of the point, which may lie outside the cell.
REFERENCE = 5
_FACE = 6  # Two rows for the tangents of a face, one to spare, and the residual at its origin.
_ON_FACE = 10  # A candidate for the nearest reference point, on one face.
_NEAREST = 11  # The best of those so far.
#: Row with the vector to the point from the nearest point of the cell.
GAP = 12

# Newton's method takes a few steps in a cell, and is given up on a point that has no preimage.
_MAX_STEPS = 30
# A step below this, in reference coordinates, is rounding.
_CONVERGED = 1e-14


def new_scratch() -> Floats:
    """Work space for the kernels of this module."""
    return np.zeros((13, 3))


@inline_kernel
def _triple(s: Floats, a: int, b: int, c: int) -> float:
    return (
        s[a, 0] * (s[b, 1] * s[c, 2] - s[b, 2] * s[c, 1])
        + s[a, 1] * (s[b, 2] * s[c, 0] - s[b, 0] * s[c, 2])
        + s[a, 2] * (s[b, 0] * s[c, 1] - s[b, 1] * s[c, 0])
    )


@inline_kernel
def _dot(s: Floats, a: int, b: int) -> float:
    return s[a, 0] * s[b, 0] + s[a, 1] * s[b, 1] + s[a, 2] * s[b, 2]


@inline_kernel
def _least_squares(s: Floats, first: int, dim: int, result: int) -> None:
    """Combine `dim` rows from `first` to approach row `first + 3`; may overwrite `first + 2`."""
    a, b, c, r = first, first + 1, first + 2, first + 3
    s[result, 0] = s[result, 1] = s[result, 2] = 0.0
    if dim == 1:
        s[result, 0] = _dot(s, a, r) / _dot(s, a, a)
    if dim == 2:
        s[c, 0] = s[a, 1] * s[b, 2] - s[a, 2] * s[b, 1]
        s[c, 1] = s[a, 2] * s[b, 0] - s[a, 0] * s[b, 2]
        s[c, 2] = s[a, 0] * s[b, 1] - s[a, 1] * s[b, 0]
    if dim >= 2:
        inverse = 1.0 / _triple(s, a, b, c)
        s[result, 0] = _triple(s, r, b, c) * inverse
        s[result, 1] = _triple(s, a, r, c) * inverse
        if dim == 3:
            s[result, 2] = _triple(s, a, b, r) * inverse


@inline_kernel
def violation(s: Floats, row: int, tdim: int, simplex_axes: int) -> float:
    """How far a reference point lies outside the reference cell; negative inside."""
    worst, total = -np.inf, 0.0
    for k in range(tdim):
        worst = max(worst, max(-s[row, k], s[row, k] - 1.0))
        total += s[row, k] * (k < simplex_axes)
    if total != total:
        return np.inf
    return max(worst, total - 1.0)


@lean_kernel
def _linearise(cells: Cells, cell: int, points: Floats, point: int, s: Floats) -> None:
    """Tangents and residual at _CURRENT, and the Newton update of it in REFERENCE."""
    x, nodes, powers = cells.x, cells.nodes, cells.exponents
    origin = nodes[cell, 0]
    for k in range(3):
        s[0, k] = s[1, k] = s[2, k] = 0.0
        s[_RESIDUAL, k] = points[point, k] - x[origin, k]
    for m in range(len(powers)):
        a = b = c = 1.0
        da = db = dc = 0.0
        for _ in range(powers[m, 0]):
            a, da = a * s[_CURRENT, 0], da * s[_CURRENT, 0] + a
        for _ in range(powers[m, 1]):
            b, db = b * s[_CURRENT, 1], db * s[_CURRENT, 1] + b
        for _ in range(powers[m, 2]):
            c, dc = c * s[_CURRENT, 2], dc * s[_CURRENT, 2] + c
        for k in range(3):
            weight = 0.0
            for n in range(1, nodes.shape[1]):
                weight += cells.coefficients[m, n] * (x[nodes[cell, n], k] - x[origin, k])
            s[_RESIDUAL, k] -= weight * a * b * c
            s[0, k] += weight * da * b * c
            s[1, k] += weight * a * db * c
            s[2, k] += weight * a * b * dc
    _least_squares(s, _TANGENTS, cells.tdim, REFERENCE)
    for k in range(3):
        s[REFERENCE, k] += s[_CURRENT, k]


@inline_kernel
def first_guess(cells: Cells, cell: int, points: Floats, point: int, s: Floats) -> float:
    """Start a pull-back, which is complete if the cell is affine; return the `violation`."""
    if cells.affine:
        origin = cells.nodes[cell, 0]
        for k in range(3):
            s[_CURRENT, k] = 0.0
            s[_RESIDUAL, k] = points[point, k] - cells.x[origin, k]
            for axis in range(cells.tdim):
                s[axis, k] = cells.x[cells.nodes[cell, axis + 1], k] - cells.x[origin, k]
        _least_squares(s, _TANGENTS, cells.tdim, REFERENCE)
    else:
        for k in range(3):
            centre = 1.0 / (cells.simplex_axes + 1) if k < cells.simplex_axes else 0.5
            s[_CURRENT, k] = centre if k < cells.tdim else 0.0
        _linearise(cells, cell, points, point, s)
    return violation(s, REFERENCE, cells.tdim, cells.simplex_axes)


@inline_kernel
def _linear_distance(s: Floats, row: int, tdim: int) -> float:
    """Distance from the point to the image of a reference point under the linearised map."""
    total = 0.0
    for k in range(3):
        gap = s[_RESIDUAL, k]
        for axis in range(tdim):
            gap -= s[axis, k] * (s[row, axis] - s[_CURRENT, axis])
        s[GAP, k], total = gap, total + gap * gap
    return np.sqrt(total)


@lean_kernel
def _nearest_on_boundary(cells: Cells, s: Floats) -> None:
    """Put in _NEAREST the reference boundary point that the linearised map takes closest."""
    faces, best = cells.faces, np.inf
    for face in range(len(faces)):
        for k in range(3):
            s[_FACE, k] = s[_FACE + 1, k] = 0.0
            s[_FACE + 3, k] = s[_RESIDUAL, k]
            for axis in range(cells.tdim):
                s[_FACE, k] += s[axis, k] * faces[face, 1, axis]
                s[_FACE + 1, k] += s[axis, k] * faces[face, 2, axis]
                s[_FACE + 3, k] -= s[axis, k] * (faces[face, 0, axis] - s[_CURRENT, axis])
        _least_squares(s, _FACE, cells.face_dims[face, 0], _ON_FACE)
        if violation(s, _ON_FACE, cells.face_dims[face, 0], cells.face_dims[face, 1]) > 0:
            continue
        u, v = s[_ON_FACE, 0], s[_ON_FACE, 1]
        for k in range(3):
            s[_ON_FACE, k] = faces[face, 0, k] + u * faces[face, 1, k] + v * faces[face, 2, k]
        distance = _linear_distance(s, _ON_FACE, cells.tdim)
        if distance < best:
            best = distance
            for k in range(3):
                s[_NEAREST, k] = s[_ON_FACE, k]


@inline_kernel
def _move_to(s: Floats, row: int) -> float:
    step = 0.0
    for k in range(3):
        step += abs(s[row, k] - s[_CURRENT, k])
        s[_CURRENT, k] = s[row, k]
    return step


@lean_kernel
def distance_to_cell(cells: Cells, cell: int, points: Floats, point: int, s: Floats) -> float:
    """Finish what `first_guess` began; return the distance from the point to the cell.

    The iterates stay inside the cell, where its map is invertible. A point outside gets reference
    coordinates from the map continued beyond the cell, or linearised if that does not reach it.
    """
    distance, row = np.inf, REFERENCE
    for _ in range(_MAX_STEPS):
        row = REFERENCE
        if violation(s, REFERENCE, cells.tdim, cells.simplex_axes) > 0:
            _nearest_on_boundary(cells, s)
            row = _NEAREST
        distance = _linear_distance(s, row, cells.tdim)
        if cells.affine or _move_to(s, row) < _CONVERGED:
            break
        _linearise(cells, cell, points, point, s)
    if not cells.affine and row == _NEAREST:
        for k in range(3):
            s[_NEAREST, k] = s[REFERENCE, k]
        for _ in range(_MAX_STEPS):
            if _move_to(s, REFERENCE) < 100 * _CONVERGED:
                return distance
            _linearise(cells, cell, points, point, s)
        for k in range(3):
            s[REFERENCE, k] = s[_NEAREST, k]
    return distance


@lean_kernel
def _pull_back(cells: Cells, cell: Ints, points: Floats, reference: Floats, s: Floats) -> None:
    for point in range(len(points)):
        first_guess(cells, cell[point], points, point, s)
        if not cells.affine:
            distance_to_cell(cells, cell[point], points, point, s)
        for k in range(cells.tdim):
            reference[point, k] = s[REFERENCE, k]


def pull_back(cells: Cells, cell: Ints, points: Floats) -> Floats:
    """Reference coordinates of each point in its cell, which need not contain it."""
    reference = np.empty((len(points), cells.tdim))
    _pull_back(cells, cell.astype(np.int64), np.ascontiguousarray(points), reference, new_scratch())
    return reference
