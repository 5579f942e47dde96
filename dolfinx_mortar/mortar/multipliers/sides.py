"""Choosing the side of each interface that carries the multiplier."""

from collections.abc import Sequence

import numpy as np

from dolfinx_mortar.arrays import Array, Floats, Ints, sum_by
from dolfinx_mortar.mortar.fields import Field
from dolfinx_mortar.mortar.interfaces.surface import PlacedSurface
from dolfinx_mortar.parallel.routing import Access, global_sum

# Sides whose stiffness differs by less than this factor count as equally stiff.
_EQUAL_STIFFNESS = 2.0
_EQUAL_SIZE = 1 + 1e-6


def finer_sides(sizes: Floats, meshes: Ints, field: Field) -> Ints:
    """The side whose nodes are closer together, from rows with each side's facet size and mesh."""
    # A Crouzeix-Raviart element has about as many nodes as a quadratic one.
    per_edge = np.array([field.views[k].degree or 2 for k in range(len(field.blocks))])
    spacing = sizes / per_edge[meshes]
    return (spacing[:, 1] * _EQUAL_SIZE < spacing[:, 0]).astype(np.int64)


def softer_sides(
    surface: PlacedSurface,
    facets: Sequence[tuple[Ints, Ints]],
    field: Field,
    diagonal: Array,
    otherwise: Ints,
) -> Ints:
    """The softer side of each interface, if there is one. Collective.

    The stiffness at a node is the ratio of the operator's diagonal to that of the Laplacian on the
    same mesh. A side's stiffness is the geometric mean over its area.

    Args:
        surface: Facets, the owned ones first.
        facets: For each side, the interface and the row of each owned facet on it.
        field: The field.
        diagonal: The untied operator's, by owned node and component.
        otherwise: The side to take between equals.
    """
    first, second = facets
    rows = np.concatenate([first[1], second[1]])
    corners = [min(view.on_facet, view.corners) for view in field.views.distinct]
    counts = np.array(corners)[field.views.of_mesh[surface.mesh[rows]]]
    nodes = field.cell_nodes(surface, int(rows.max(initial=-1)) + 1)[rows, : max(corners)]
    real = np.arange(max(corners)) < counts[:, None]
    access = Access(field.layout, nodes[real])
    stiffness = access.read(np.abs(diagonal).sum(axis=1)) / access.read(field.laplace_diagonal)
    side = np.repeat(np.concatenate([2 * first[0], 2 * second[0] + 1]), counts)
    weights = np.repeat(surface.area[rows] / counts, counts)
    table = np.column_stack(
        [weights * np.log(np.maximum(stiffness, np.finfo(float).tiny)), weights]
    )
    total, area = global_sum(field.layout.comm, sum_by(side, table, 2 * len(otherwise))).T
    excess = (total / area)[0::2] - (total / area)[1::2]
    return np.where(np.abs(excess) > np.log(_EQUAL_STIFFNESS), excess > 0, otherwise)
