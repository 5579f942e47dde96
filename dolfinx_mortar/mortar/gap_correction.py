"""Continuing the mortar function across the gap of a curved or inexact interface.

Tying a point to its foot on the other side would strain the joint under a rotation, by the angle
times the gap. Each constraint therefore gets the term `(∫ ψ g) · ∇u`, with the gradient taken in
the mortar cell nearest to its node. Linear fields then satisfy it exactly, and no node is moved.
One cell for each constraint, not all that it touches, keeps the condensed matrix sparse.
"""

import numpy as np

from dolfinx_mortar.arrays import Floats, Ints, kernel, offsets_of, sum_by
from dolfinx_mortar.mortar.surface import Surface
from dolfinx_mortar.parallel.routing import Layout, global_any
from dolfinx_mortar.parallel.sparse import RowMatrix

# A gap below this share of the facet's size is rounding.
_ROUNDING_GAP = 1e-13
# Distances are measured from slightly off the node, so that a regular mesh gives no ties.
_OFF_CENTRE = (0.00731, 0.00427, 0.00193)


@kernel
def _nearest_partners(
    vertices: Floats,
    diameter: Floats,
    facets: Ints,
    offsets: Ints,
    partners: Ints,
    nearest: Ints,
    distance: Floats,
) -> None:
    n = vertices.shape[1]
    for f in range(len(facets)):
        for j in partners[offsets[f] : offsets[f + 1]]:
            for v in range(n):
                total = 0.0
                for k in range(n):
                    offset = _OFF_CENTRE[k] * diameter[j]
                    for w in range(n):
                        offset += (vertices[facets[f], v, k] - vertices[j, w, k]) / n
                    total += offset * offset
                if total < distance[f, v]:
                    nearest[f, v], distance[f, v] = j, total


def gap_correction(
    surface: Surface,
    groups: tuple[Ints, Ints, Ints],
    functions: Ints,
    gaps: Floats,
    shape: tuple[Layout, Layout],
) -> RowMatrix | None:
    """The terms for all dual functions, or none if the sides coincide. Collective.

    Args:
        surface: The facets.
        groups: The non-mortar facets, and the offsets and rows of their partners.
        functions: Global number of the dual function at each vertex of those facets.
        gaps: Its integral against the gap vector on that facet.
        shape: Distribution of the dual functions and of the nodes.
    """
    facets, (rows, nodes), n = groups[0], shape, functions.shape[1]
    scale = (surface.area * surface.diameter)[facets, None]
    open_ = np.abs(gaps).max(axis=2, initial=0) > _ROUNDING_GAP * scale
    if not global_any(rows.comm, open_):
        return None
    nearest, distance = np.zeros_like(functions), np.full(functions.shape, np.inf)
    _nearest_partners(surface.vertices, surface.diameter, *groups, nearest, distance)
    route = rows.route(functions[open_])
    row = route.forward(functions[open_]) - rows.start
    order = np.lexsort((route.forward(distance[open_]), row))
    chosen = order[np.diff(row[order], prepend=-1) > 0]
    corners, columns = (
        route.forward(table[nearest[open_]])[chosen] for table in (surface.corners, surface.nodes)
    )
    moments = sum_by(row, route.forward(gaps[open_]), rows.owned)[row[chosen], :, None]
    steps = np.linalg.solve((corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1), moments)[:, :, 0]
    values = np.column_stack([-steps.sum(axis=1), steps])
    indptr = offsets_of(np.bincount(row[chosen], minlength=rows.owned) * (n + 1))
    return RowMatrix(rows, nodes, indptr, columns.ravel(), values.ravel())
