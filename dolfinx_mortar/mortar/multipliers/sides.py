"""Choosing the side of each interface that carries the multiplier."""

import numpy as np

from dolfinx_mortar.arrays import Array, Ints, sum_by
from dolfinx_mortar.mortar.fields import Field
from dolfinx_mortar.mortar.interfaces.detection import Overlap
from dolfinx_mortar.mortar.interfaces.meshes import MeshStack
from dolfinx_mortar.parallel.routing import Access, global_sum

# Sides whose stiffness differs by less than this factor count as equally stiff.
_EQUAL_STIFFNESS = 2.0
_EQUAL_SIZE = 1 + 1e-6


def finer_sides(meshes: MeshStack, overlap: Overlap, field: Field) -> Ints:
    """The side of each interface whose nodes are closer together."""
    # A Crouzeix-Raviart element has about as many nodes as a quadratic one.
    per_edge = [field.views[k].degree or 2 for k in range(len(meshes))]
    spacing = np.array(
        [
            np.divide(interface.facet_size, [per_edge[meshes.mesh_of(p)] for p in interface.parts])
            for interface in overlap.interfaces
        ]
    ).reshape(-1, 2)
    return (spacing[:, 1] * _EQUAL_SIZE < spacing[:, 0]).astype(np.int64)


def softer_sides(overlap: Overlap, field: Field, diagonal: Array, otherwise: Ints) -> Ints:
    """The softer side of each interface, if there is one. Collective.

    The stiffness at a node is the ratio of the operator's diagonal to that of the Laplacian on the
    same mesh. A side's stiffness is the geometric mean over its area.

    Args:
        overlap: The interfaces.
        field: The field.
        diagonal: The untied operator's, by owned node and component.
        otherwise: The side to take between equals.
    """
    surface, (first, second) = overlap.surface, overlap.owned_facets
    rows = np.concatenate([first[1], second[1]])
    corners = [min(view.on_facet, view.corners) for view in field.views.distinct]
    counts = np.array(corners)[field.views.of_mesh[surface.mesh[rows]]]
    nodes = field.cell_nodes(surface, overlap.pairs.owned)[rows, : max(corners)]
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
