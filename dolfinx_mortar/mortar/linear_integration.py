"""Mortar integrals in closed form, for elements of degree 1 on straight simplices.

The mortar function is taken at the foot of each non-mortar point on the mortar facet.
"""

import numpy as np

from dolfinx_mortar.arrays import Floats, Ints, kernel, lean_kernel
from dolfinx_mortar.geometry.clipping import MAX_VERTICES, clip_projected, fan_share
from dolfinx_mortar.mortar.integration import Covering, FacetIntegrals
from dolfinx_mortar.mortar.surface import PlacedSurface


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
                        gaps[f, a, m] += piece[a, b] * values[b, n + m]
        indptr[f + 1] = last


def integrate_linear(
    surface: PlacedSurface, cell_nodes: Ints, covering: Covering
) -> FacetIntegrals:
    """As `integrate`, with the shape functions as test functions."""
    n, facets, partners = surface.normal.shape[1], covering.facets, covering.partners
    mass, gaps = np.zeros((2, len(facets), n, n))
    indptr = np.zeros(len(facets) + 1, dtype=np.int64)
    nodes, mixed = np.empty(n * len(partners), dtype=np.int64), np.empty((n * len(partners), n))
    geometry = (surface.frames, surface.vertices, surface.normal, surface.area, cell_nodes)
    _integrate(*geometry, facets, covering.offsets, partners, mass, indptr, nodes, mixed, gaps)
    return FacetIntegrals(mass, indptr, nodes[: indptr[-1]], mixed[: indptr[-1]], gaps)
