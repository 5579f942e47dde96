"""Quadrature over the intersections of pairs of facets, of any shape and geometric degree.

Two points face each other if they lie on one line along the first facet's mean normal.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import basix
import numpy as np

from dolfinx_mortar._jit import Static, at, inline_kernel, lean_kernel, static
from dolfinx_mortar._jit.lanes import (
    WIDTH,
    Lanes,
    clamped,
    finite,
    lanes,
    load,
    root,
    store,
    total,
)
from dolfinx_mortar.arrays import Floats, Ints
from dolfinx_mortar.geometry.intersection.facet_pieces import (
    MIDDLE,
    FacetCells,
    Pieces,
    cut_pairs,
    enter_frame,
)
from dolfinx_mortar.geometry.reference.cell_maps import polynomial
from dolfinx_mortar.geometry.reference.facet_shapes import FacetMaps

#: The rows of `FacingPoints.table`. The first four are the two reference coordinates on each side.
WEIGHT, GAP, HEIGHT, COSINE, _ROWS = 4, 5, 8, 9, 10

# A table of this many points stays in the processor's cache, and outweighs the calls that fill it.
_POINTS_AT_ONCE = 1 << 14
# Basix has no economical rules on triangles beyond this degree.
_MAX_DEGREE = 30
# Shape functions on a distorted facet are not polynomials of the position. Each further degree of
# a rule gains about the distortion over this number; the error is taken down to _ACCURACY.
_GAIN, _ACCURACY = 6.0, 1e-11
# On a curved facet these further degrees keep the rule's error below that of the geometry.
_CURVED_EXTRA = 2
# Newton's method takes about five steps. It is given up on a point that has no image on a facet.
_MAX_STEPS = 30
_CONVERGED = 1e-8  # The next step would be of the order of its square.

#: Points, with two coordinates, and weights that sum to one on a segment or triangle.
type Rule = tuple[Floats, Floats]


@dataclass(frozen=True)
class FacingPoints:
    """Quadrature points on the simplices that make up some intersections.

    Attributes:
        pair: For each simplex, the number of its pair. All simplices of a pair come together.
        node: The node of the first facet's dual cell that it lies in, on the staggered grid.
        size: The number of points on each.
        table: A column for each point, and then `WIDTH` of finite numbers that mean nothing.
    """

    pair: Ints
    node: Ints
    size: int
    table: Floats

    def _rows(self, start: int, count: int) -> Floats:
        return self.table[start : start + count, :-WIDTH].reshape(count, -1, self.size)

    @property
    def reference(self) -> Floats:
        """By simplex, point and side, the reference coordinates on the facet."""
        return self._rows(0, 4).reshape(2, 2, -1, self.size).transpose(2, 3, 0, 1)

    @property
    def weights(self) -> Floats:
        """By simplex and point, the weight for the first facet's measure."""
        return self._rows(WEIGHT, 1)[0]

    @property
    def gaps(self) -> Floats:
        """By simplex and point, the vector from the second facet to the first."""
        return self._rows(GAP, 3).transpose(1, 2, 0)

    @property
    def heights(self) -> Floats:
        """By simplex and point, how far the second facet lies in front of the first."""
        return self._rows(HEIGHT, 1)[0]

    @property
    def cosines(self) -> Floats:
        """By simplex and point, the cosine between the normals, of either sign.

        It is worked out only if a facet of the pair is warped, and is 1 otherwise.
        """
        return self._rows(COSINE, 1)[0]


@inline_kernel
def _newton_step(
    local: Floats, side: int, powers: Static, x: Lanes, y: Lanes, s: Lanes, t: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """Better reference coordinates of a facet's point over `(x, y)`, and the step's square."""
    px, xs, xt = polynomial(local, side, 0, powers, s, t)
    py, ys, yt = polynomial(local, side, 1, powers, s, t)
    inverse = 1.0 / (xs * yt - xt * ys)
    ds = finite(((x - px) * yt - (y - py) * xt) * inverse)
    dt = finite(((y - py) * xs - (x - px) * ys) * inverse)
    return clamped(s + ds, -0.5, 1.5), clamped(t + dt, -0.5, 1.5), ds * ds + dt * dt


@inline_kernel
def _position(
    local: Floats, side: int, powers: Static, s: Lanes, t: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]:
    """A point of a facet, and the cross product of its tangents there."""
    x, xs, xt = polynomial(local, side, 0, powers, s, t)
    y, ys, yt = polynomial(local, side, 1, powers, s, t)
    z, zs, zt = polynomial(local, side, 2, powers, s, t)
    return x, y, z, ys * zt - yt * zs, zs * xt - zt * xs, xs * yt - xt * ys


@inline_kernel
def _lay_rule(pieces: Pieces, piece: int, rule: Floats, size: int, table: Floats) -> None:
    """Put a piece's points in the plane in rows 0 and 1 of the table, and their weights in theirs.

    What follows them in those rows is overwritten with points of the same piece.
    """
    corner, row = pieces.vertices[at(piece)], table.shape[1]
    for q in range(0, size, WIDTH):
        a, b, place = load(rule, q), load(rule, rule.shape[1] + q), piece * size + q
        for k in range(2):
            along = a * (corner[1, k] - corner[0, k]) + b * (corner[2, k] - corner[0, k])
            store(table, k * row + place, along + corner[0, k])
        weights = load(rule, 2 * rule.shape[1] + q) * pieces.measure[at(piece)]
        store(table, WEIGHT * row + place, weights)
    for k in range(2):
        store(table, k * row + (piece + 1) * size, lanes(corner[0, k]))
    store(table, WEIGHT * row + (piece + 1) * size, lanes(0.0))


@lean_kernel
def _place_points(
    maps: FacetMaps,
    powers: Static,
    pairs: Ints,
    pieces: Pieces,
    rule: Floats,
    size: int,
    frame: Floats,
    local: Floats,
    table: Floats,
) -> None:
    first, row = 0, table.shape[1]
    for piece in range(len(pieces.pair)):
        _lay_rule(pieces, piece, rule, size, table)
        pair = pieces.pair[piece]
        if piece + 1 < len(pieces.pair) and pieces.pair[piece + 1] == pair:
            continue
        i, j = pairs[0, pair], pairs[1, pair]
        enter_frame(maps.coefficients, maps.normal, i, j, frame, local)
        affine = maps.distortion[i] + maps.distortion[j] == 0
        for q in range(first, (piece + 1) * size, WIDTH):
            x, y = load(table, q), load(table, row + q)
            s = t = u = v = lanes(MIDDLE)
            for _ in range(_MAX_STEPS):
                s, t, own = _newton_step(local, 0, powers, x, y, s, t)
                u, v, other = _newton_step(local, 1, powers, x, y, u, v)
                if affine or total(own + other) < _CONVERGED**2:
                    break
            for k, value in enumerate((s, t, u, v)):
                store(table, k * row + q, value)
            x, y, z, nx, ny, nz = _position(local, 0, powers, s, t)
            px, py, pz, mx, my, mz = _position(local, 1, powers, u, v)
            for k in range(3):
                gap = (x - px) * frame[0, k] + (y - py) * frame[1, k] + (z - pz) * frame[2, k]
                store(table, (GAP + k) * row + q, gap)
            cosine = lanes(1.0)
            if maps.warped[i] or maps.warped[j]:
                square = nx * nx + ny * ny + nz * nz
                weights = load(table, WEIGHT * row + q) * root(square / (nz * nz))
                store(table, WEIGHT * row + q, weights)
                lengths = root(square * (mx * mx + my * my + mz * mz))
                cosine = (nx * mx + ny * my + nz * mz) / lengths
            store(table, HEIGHT * row + q, pz - z)
            store(table, COSINE * row + q, cosine)
        first = (piece + 1) * size
    for k in range(_ROWS):
        store(table, k * row + first, lanes(0.0))


@cache
def gauss_rule(dim: int, degree: int) -> Rule:
    """A rule with positive weights on the simplex of dimension 1 or 2."""
    shape = basix.CellType.interval if dim == 1 else basix.CellType.triangle
    points, weights = basix.make_quadrature(shape, degree)
    return np.pad(points, ((0, 0), (0, 2 - dim))), np.asarray(weights) * dim


def facing_points(
    maps: FacetMaps, pairs: Ints, sides: tuple[FacetCells, FacetCells], rule: Rule
) -> Iterator[FacingPoints]:
    """A rule's points on the intersections of the facets `pairs[0]` and `pairs[1]`, in lots."""
    pairs, size = np.ascontiguousarray(pairs, dtype=np.int64), len(rule[1])
    rows, powers = np.zeros((3, size + WIDTH)), maps.coefficients.shape[1]
    rows[:2, :size], rows[2, :size] = rule[0].T, rule[1]
    room = np.empty((3, 3)), np.empty((2, 3, powers, powers))
    for pieces in cut_pairs(maps, pairs, sides, _POINTS_AT_ONCE // size):
        table = np.empty((_ROWS, len(pieces.pair) * size + WIDTH))
        _place_points(maps, static(powers), pairs, pieces, rows, size, *room, table)
        yield FacingPoints(pieces.pair, pieces.node, size, table)


def integration_points(
    maps: FacetMaps, pairs: Ints, sides: tuple[FacetCells, FacetCells], degree: int
) -> Iterator[FacingPoints]:
    """As `facing_points`, with rules for polynomials of a degree in the reference coordinates.

    On flat facets the rules reach rounding, as the patch test needs. On curved ones, where the
    geometry is itself an approximation, they only keep its order.
    """
    distortion = np.clip(maps.distortion, _ACCURACY, 1)
    extra = np.floor(np.log(_ACCURACY) / np.log(distortion / _GAIN)).astype(np.int64)
    extra, curved = np.maximum(*extra[pairs]), np.logical_or(*maps.curved[pairs])
    extra = np.where(curved, np.minimum(extra, _CURVED_EXTRA), extra)
    degrees = np.minimum(degree + extra + extra % 2, _MAX_DEGREE)
    dim = 1 if sides[1][0].corners[0] == 2 else 2
    for value in np.flatnonzero(np.bincount(degrees)).tolist():
        chosen = np.flatnonzero(degrees == value)
        for points in facing_points(maps, pairs[:, chosen], sides, gauss_rule(dim, value)):
            yield replace(points, pair=chosen[points.pair])
