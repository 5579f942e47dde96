"""Choosing the side of each interface that carries the multiplier.

What the multipliers cannot resolve of the mortar side is left free. That does no harm as long as it
is stiffer than the non-mortar side's own cells.
"""

from collections.abc import Sequence

import numpy as np

from dolfinx_mortar.arrays import Array, Bools, Floats, Ints, distinct_rows, max_by, sum_by
from dolfinx_mortar.meshes.stack import MeshStack
from dolfinx_mortar.mortar.fields import Field
from dolfinx_mortar.mortar.interfaces.detection import Overlap
from dolfinx_mortar.mortar.interfaces.surface import PlacedSurface
from dolfinx_mortar.mortar.multipliers.dual_functions import NEARLY_WHOLE
from dolfinx_mortar.parallel.routing import Scatter, global_any, global_max, global_sum

# Sides whose stiffness differs by less than this factor count as equally stiff.
_EQUAL_STIFFNESS = 2.0
# Sizes within this factor are equal, so that the rounding of a sum does not choose the side.
_EQUAL_SIZE = 1 + 1e-6
#: A side that resolves this much more of an interface carries its multiplier, however stiff it is.
MOSTLY = 0.5


def _spacings(sizes: Floats, meshes: Ints, field: Field) -> Floats:
    # A Crouzeix-Raviart element has about as many nodes as a quadratic one.
    per_edge = np.array([field.views[k].degree or 2 for k in range(len(field.blocks))])
    return sizes / per_edge[meshes]


def finer_sides(sizes: Floats, meshes: Ints, field: Field) -> Ints:
    """The side whose nodes are closer together, from rows with each side's facet size and mesh."""
    spacing = _spacings(sizes, meshes, field)
    return (spacing[:, 1] * _EQUAL_SIZE < spacing[:, 0]).astype(np.int64)


def skin_factors(sizes: Floats, meshes: Ints, field: Field) -> Floats:
    """How much softer than its material the finer side may be, over the span of a coarser cell.

    It may be a skin that is one cell thick. That conducts with the ratio of the two sizes, and
    resists bending with the cube of that. The arguments are those of `finer_sides`.
    """
    spacing = _spacings(sizes, meshes, field)
    return (spacing.max(axis=1) / spacing.min(axis=1)) ** (3 if field.has_rotations else 1)


def unresolved_shares(meshes: MeshStack, overlap: Overlap) -> Floats:
    """For each interface and side, the share of the overlap that its facets are too large for.

    That is where no facet is covered whole, nor any that it shares a corner with: under a rib that
    is narrower than a cell, say. Collective.
    """
    covered = np.reshape([each.covered for each in overlap.interfaces], (-1, 2))
    shares, pairs, surface = np.zeros_like(covered), overlap.pairs, overlap.surface
    # That share is no more than the facets' bare one, over the least that one of them lacks.
    doubtful = (1 - covered) / (1 - NEARLY_WHOLE) > MOSTLY * covered
    for side in np.flatnonzero(doubtful.any(axis=0)).tolist():
        mine = doubtful[overlap.interface, side] & (pairs.rows[side] < pairs.owned)
        keys, place = distinct_rows(overlap.interface[mine], pairs.rows[side, mine])
        (interface, rows), area = keys.T, sum_by(place, pairs.area[mine], len(keys))
        facet, corner = np.nonzero(surface.outline[rows] >= 0)
        nodes, whole = (
            surface.outline[rows[facet], corner],
            area > NEARLY_WHOLE * surface.area[rows],
        )
        route = meshes.nodes.layout.route(nodes)
        vertices, vertex = distinct_rows(route.forward(nodes), route.forward(interface[facet]))
        beside = route.reverse(max_by(vertex, route.forward(whole[facet]), len(vertices))[vertex])
        far = ~max_by(facet, beside, len(rows))
        shares[:, side] = global_sum(meshes.comm, sum_by(interface, area * far, len(shares)))
    return shares / np.reshape([each.area for each in overlap.interfaces], (-1, 1))


def fixed_sides(overlap: Overlap, field: Field, fixed: Bools) -> Bools:
    """By interface, side and component, whether all nodes have Dirichlet conditions. Collective."""
    surface, count = overlap.surface, len(overlap.interfaces)
    if not global_any(field.layout.comm, fixed):
        return np.zeros((count, 2, field.size), dtype=bool)
    sizes = np.array([view.on_facet for view in field.views.distinct])[field.views.of_mesh]
    nodes = field.cell_nodes(surface, overlap.pairs.owned)[:, : sizes.max()].T
    nodes = np.where(
        np.arange(sizes.max())[:, None] < sizes[surface.mesh[: nodes.shape[1]]], nodes, nodes[0]
    )
    free = Scatter(field.layout, nodes.ravel()).read((~fixed) @ (1 << np.arange(field.size)))
    of_facet = np.bitwise_or.reduce(free.reshape(nodes.shape))
    loose = np.zeros((count, 2), dtype=np.int64)
    for side, (interface, rows) in enumerate(overlap.owned_facets):
        first = np.flatnonzero(np.diff(interface, prepend=-1))
        loose[interface[first], side] = np.bitwise_or.reduceat(of_facet[rows], first)
    return global_max(field.layout.comm, loose[:, :, None] >> np.arange(field.size) & 1) == 0


def softer_sides(
    surface: PlacedSurface,
    facets: Sequence[tuple[Ints, Ints]],
    field: Field,
    diagonal: Array,
    otherwise: Ints,
    margin: Floats | float = 1.0,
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
        margin: The further factor by which the other side must be softer.
    """
    first, second = facets
    rows = np.concatenate([first[1], second[1]])
    corners = [min(view.on_facet, view.corners) for view in field.views.distinct]
    counts = np.array(corners)[field.views.of_mesh[surface.mesh[rows]]]
    nodes = field.cell_nodes(surface, int(rows.max(initial=-1)) + 1)[rows, : max(corners)]
    real = np.arange(max(corners)) < counts[:, None]
    scatter = Scatter(field.layout, nodes[real])
    stiffness = scatter.read(np.abs(diagonal).sum(axis=1)) / field.laplace_diagonal(scatter)
    side = np.repeat(np.concatenate([2 * first[0], 2 * second[0] + 1]), counts)
    weights = np.repeat(surface.area[rows] / counts, counts)
    table = np.column_stack(
        [weights * np.log(np.maximum(stiffness, np.finfo(float).tiny)), weights]
    )
    total, area = global_sum(field.layout.comm, sum_by(side, table, 2 * len(otherwise))).T
    excess = (total / area)[0::2] - (total / area)[1::2]
    return np.where(np.abs(excess) > np.log(_EQUAL_STIFFNESS * margin), excess > 0, otherwise)
