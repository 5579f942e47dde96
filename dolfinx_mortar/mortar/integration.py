"""Exact integrals of dual basis functions over the intersections of facets.

On each non-mortar facet the dual functions are `ψ = D M⁻¹ φ`, where `M` is the mass matrix of the
facet's shape functions `φ` over the covered part of the facet and `D` holds its row sums. Then
`∫ ψᵢ φⱼ = δᵢⱼ Dᵢ` and `Σ ψᵢ = 1`, whatever share of the facet is covered.

The mortar function is taken at the foot of each non-mortar point on the mortar facet. What that
leaves out across a gap is returned beside it, for `gap_correction` to make up.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_mortar.arrays import Floats, Ints, kernel, lean_kernel
from dolfinx_mortar.geometry.clipping import MAX_VERTICES, clip_projected, fan_share
from dolfinx_mortar.mortar.surface import Surface

_SINGULAR = 1e-14


@dataclass(frozen=True)
class FacetIntegrals:
    """Integrals over the covered part of each non-mortar facet.

    Attributes:
        mass: `∫ φᵢ φⱼ` for each facet; zero where too little is covered to define `ψ`.
        indptr: Facet `f` has the entries from `indptr[f]` up to `indptr[f + 1]`.
        nodes: The mortar node of each entry.
        mixed: For each entry, the integral of its node's shape function against each `ψᵢ`.
        gaps: `∫ ψᵢ g` for each facet, `g` being the vector from a point's foot to the point.
    """

    mass: Floats
    indptr: Ints
    nodes: Ints
    mixed: Floats
    gaps: Floats


@lean_kernel
def _piece_mass(work: Floats, count: int, area: float, mass: Floats, at: Floats) -> None:
    """Mass matrix of the facet's shape functions over the clipped piece in `work`."""
    n = len(mass)
    for a in range(n):
        for b in range(n):
            mass[a, b] = 0.0
    for k in range(count - n + 1):
        weight = area * fan_share(work, k, n - 1) / (n * (n + 1))
        for a in range(n):
            at[n, a] = 0.0
        for v in range(n):
            x, y = work[1, k + v if v else 0, 0], work[1, k + v if v else 0, 1]
            at[v, 0], at[v, 1], at[v, 2] = 1.0 - x - y, x, y
            for a in range(n):
                at[n, a] += at[v, a]
        for v in range(n + 1):
            for a in range(n):
                for b in range(n):
                    mass[a, b] += weight * at[v, a] * at[v, b]


@lean_kernel
def _make_dual(mass: Floats, factor: Floats, mixed: Floats, first: int, last: int) -> bool:
    """Multiply rows `first..last` of `mixed` by `D M⁻¹`, unless `M` is singular."""
    n = len(mass)
    for a in range(n):
        for b in range(a + 1):
            value = mass[a, b]
            for k in range(b):
                value -= factor[a, k] * factor[b, k]
            if a == b and not value > _SINGULAR * mass[a, a]:
                return False
            factor[a, b] = np.sqrt(value) if a == b else value / factor[b, b]
    for row in range(first, last):
        for a in range(n):
            for k in range(a):
                mixed[row, a] -= factor[a, k] * mixed[row, k]
            mixed[row, a] /= factor[a, a]
        for a in range(n - 1, -1, -1):
            for k in range(a + 1, n):
                mixed[row, a] -= factor[k, a] * mixed[row, k]
            mixed[row, a] /= factor[a, a]
        for a in range(n):
            total = 0.0
            for b in range(n):
                total += mass[a, b]
            mixed[row, a] *= total
    return True


@lean_kernel
def _mortar_values(
    frames: Floats, vertices: Floats, normal: Floats, j: int, i: int, values: Floats
) -> None:
    """At each vertex of facet `i`: the shape functions of facet `j` at its foot, then its gap."""
    n = vertices.shape[2]
    for v in range(n):
        height = 0.0
        for k in range(n):
            height += normal[j, k] * (vertices[i, v, k] - vertices[j, 0, k])
        for k in range(n):
            values[v, n + k] = height * normal[j, k]
        values[v, 0] = 1.0
        for axis in range(1, n):
            value = 0.0
            for k in range(n):
                value += frames[j, axis, k] * (vertices[i, v, k] - vertices[j, 0, k])
            values[v, axis] = value
            values[v, 0] -= value


@kernel
def _integrate(
    frames: Floats,
    vertices: Floats,
    normal: Floats,
    area: Floats,
    cell_nodes: Ints,
    facets: Ints,
    offsets: Ints,
    partners: Ints,
    mass: Floats,
    indptr: Ints,
    nodes: Ints,
    mixed: Floats,
    gaps: Floats,
) -> None:
    n = vertices.shape[2]
    work, at = np.empty((2, MAX_VERTICES, 2)), np.empty((4, 3))
    piece, values = np.empty((n, n)), np.empty((n, 2 * n))
    for f in range(len(facets)):
        i, first, last = facets[f], indptr[f], indptr[f]
        for pair in range(offsets[f], offsets[f + 1]):
            j = partners[pair]
            count = clip_projected(frames, i, vertices, j, work)
            if count == 0:
                continue
            _piece_mass(work, count, area[i], piece, at)
            _mortar_values(frames, vertices, normal, j, i, values)
            for m in range(n):
                entry = last - 1
                while entry >= first and nodes[entry] != cell_nodes[j, m]:
                    entry -= 1
                if entry < first:
                    entry, nodes[last] = last, cell_nodes[j, m]
                    last += 1
                    for a in range(n):
                        mixed[entry, a] = 0.0
                for a in range(n):
                    mass[f, m, a] += piece[m, a]
                    for b in range(n):
                        mixed[entry, a] += piece[a, b] * values[b, m]
                        gaps[f, m, a] += piece[a, b] * values[b, n + m]
        if _make_dual(mass[f], piece, mixed, first, last):
            _make_dual(mass[f], piece, gaps[f], 0, n)
        else:
            last = first
            for a in range(n):
                for b in range(n):
                    mass[f, a, b] = gaps[f, a, b] = 0.0
        indptr[f + 1] = last


def integrate_facets(
    surface: Surface, facets: Ints, offsets: Ints, partners: Ints
) -> FacetIntegrals:
    """Integrate over `facets[f]` where `partners[offsets[f]:offsets[f + 1]]` cover it."""
    n = surface.normal.shape[1]
    mass, gaps = np.zeros((2, len(facets), n, n))
    indptr = np.zeros(len(facets) + 1, dtype=np.int64)
    nodes, mixed = np.empty(n * len(partners), dtype=np.int64), np.empty((n * len(partners), n))
    geometry = (surface.frames, surface.vertices, surface.normal, surface.area, surface.nodes)
    _integrate(*geometry, facets, offsets, partners, mass, indptr, nodes, mixed, gaps)
    used = indptr[-1]
    return FacetIntegrals(mass, indptr, nodes[:used], mixed[:used], gaps.transpose(0, 2, 1))
