"""Mortar integrals in closed form, for elements of degree 1 on straight simplices.

The mortar function is taken at the foot of each non-mortar point on the mortar facet.
"""

import numpy as np

from dolfinx_mortar._jit import Static, at, inline_kernel, lean_kernel, registers, static
from dolfinx_mortar.arrays import Floats, Ints
from dolfinx_mortar.geometry.intersection.clipping import (
    MAX_VERTICES,
    clip_projected,
    facet_frames,
    fan_share,
)
from dolfinx_mortar.mortar.interfaces.surface import PlacedSurface
from dolfinx_mortar.mortar.multipliers.integration import Covering, FacetIntegrals

# Room for a 3 by 3 matrix, row by row, in 2D too.
_SQUARE = static(9)


@inline_kernel
def _moments(work: Floats, count: int, dims: Static, result: Floats) -> None:
    """Integrals of the products of `1`, `ξ` and `η` over a clipped piece, per unit of the facet."""
    n, x0, y0 = len(dims), work[1, 0, 0], work[1, 0, 1]
    one = x = y = xx = xy = yy = 0.0
    for k in range(count - n + 1):
        share = fan_share(work, k, n - 1)
        sx, sy, sxx, sxy, syy = x0, y0, x0 * x0, x0 * y0, y0 * y0
        for v in range(1, n):
            a, b = work[1, k + v, 0], work[1, k + v, 1]
            sx, sy, sxx, sxy, syy = sx + a, sy + b, sxx + a * a, sxy + a * b, syy + b * b
        one, x, y = one + share, x + share * sx, y + share * sy
        xx, xy = xx + share * (sxx + sx * sx), xy + share * (sxy + sx * sy)
        yy += share * (syy + sy * sy)
    first, second = 1 / n, 1 / (n * (n + 1))
    result[0], result[4], result[8] = one, xx * second, yy * second
    result[1] = result[3] = x * first
    result[2] = result[6] = y * first
    result[5] = result[7] = xy * second


@inline_kernel
def _facing(
    frames: Floats, x: Floats, normal: Floats, j: int, i: int, dims: Static, result: Floats
) -> None:
    """As polynomials on facet `i`: the height above facet `j`, then the coordinates of the foot."""
    n = len(dims)
    for a in range(n):
        for m in range(n):
            value = 0.0
            for k in range(n):
                arm = x[i, a, k] - (x[i, 0, k] if a else x[j, 0, k])
                value += arm * (frames[j, m, k] if m else normal[j, k])
            result[3 * m + a] = value


@lean_kernel
def _integrate(
    geometry: tuple[Floats, Floats, Floats, Floats],
    cell_nodes: Ints,
    covering: tuple[Ints, Ints, Ints],
    dims: Static,
    work: Floats,
    integrals: tuple[Floats, Ints, Ints, Floats, Floats],
) -> None:
    (frames, x, normal, area), (facets, offsets, partners) = geometry, covering
    mass, indptr, nodes, mixed, gaps = integrals
    n = len(dims)
    piece, linear, products = registers(x, _SQUARE), registers(x, _SQUARE), registers(x, _SQUARE)
    for f in range(len(facets)):
        i, first, last = at(facets[f]), at(indptr[f]), at(indptr[f])
        for pair in range(offsets[f], offsets[f + 1]):
            j = at(partners[pair])
            count = clip_projected(frames, i, x, j, work)
            if count == 0:
                continue
            _moments(work, count, dims, piece)
            _facing(frames, x, normal, j, i, dims, linear)
            for a in range(n):
                for m in range(n):
                    value = 0.0
                    for b in range(n):
                        value += piece[3 * a + b] * linear[3 * m + b]
                    products[3 * m + a] = area[i] * value
                    mass[f, a, m] += area[i] * piece[3 * a + m]
                for k in range(n):
                    gaps[f, a, k] += products[a] * normal[j, k]
                products[a] = area[i] * piece[a]
                for m in range(1, n):
                    products[a] -= products[3 * m + a]
            for m in range(n):
                entry, node = last, cell_nodes[j, m]
                for known in range(first, last):
                    entry = known if nodes[known] == node else entry
                nodes[entry] = node
                last += at(entry == last)
                for a in range(n):
                    mixed[entry, a] += products[3 * m + a]
        # From integrals against 1, ξ and η to those against the shape functions.
        for a in range(1, n):
            for entry in range(first, last):
                mixed[entry, 0] -= mixed[entry, a]
            for k in range(n):
                mass[f, k, 0] -= mass[f, k, a]
        for a in range(1, n):
            for k in range(n):
                mass[f, 0, k] -= mass[f, a, k]
                gaps[f, 0, k] -= gaps[f, a, k]
        indptr[f + 1] = last


def integrate_linear(
    surface: PlacedSurface, cell_nodes: Ints, covering: Covering
) -> FacetIntegrals:
    """As `integrate`, with the shape functions as test functions."""
    n, facets, partners = surface.normal.shape[1], covering.facets, covering.partners
    mass, gaps = np.zeros((2, len(facets), n, n))
    indptr = np.zeros(len(facets) + 1, dtype=np.int64)
    nodes, mixed = np.empty(n * len(partners), dtype=np.int64), np.zeros((n * len(partners), n))
    frames = facet_frames(surface.x)
    _integrate(
        (frames, surface.x, surface.normal, surface.area),
        cell_nodes,
        (facets, covering.offsets, partners),
        static(n),
        np.empty((2, MAX_VERTICES, 2)),
        (mass, indptr, nodes, mixed, gaps),
    )
    return FacetIntegrals(mass, indptr, nodes[: indptr[-1]], mixed[: indptr[-1]], gaps)
