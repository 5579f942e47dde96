"""The dual multiplier space on the non-mortar sides, and its constraint matrix.

A sheet is the piece of an interface that lies on one smooth face of the non-mortar part. Each node
of a sheet has a dual function. Some of them must not carry a multiplier of their own: those at
Dirichlet dofs, at cross points where a node lies on several sheets, and at nodes whose facets are
barely covered. Their functions are shared out among their neighbours', which keeps the constants
of each sheet in the multiplier space. That is what the patch test needs.
"""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_mortar.arrays import (
    Bools,
    Floats,
    Ints,
    distinct,
    distinct_rows,
    offsets_of,
    segment_ids,
    sum_by,
)
from dolfinx_mortar.mortar.detection import Overlap
from dolfinx_mortar.mortar.gap_correction import gap_correction
from dolfinx_mortar.mortar.integration import integrate_facets
from dolfinx_mortar.parallel.routing import Access, Layout
from dolfinx_mortar.parallel.sparse import RowMatrix

# A node whose shape function is covered by less than this would be extrapolated from a sliver.
_LEAST_COVERED = 0.2
# A function is shared out only to carriers this many facets away. Farther ones stay on their own.
_WIDENING_LAYERS = 2


@dataclass(frozen=True, eq=False)
class DualBasis:
    """One dual function `ψ` for each node of each sheet, owned by the node's owner.

    Attributes:
        matrix: Rows `∫ ψ (u_non_mortar - u_mortar) ds`, with a column for each node.
        adjacency: `∫ φ φ ds` between the functions' nodes, within each sheet.
        node: Local index of each function's node.
        interface: Number of its interface.
        weight: Its integral.
        regular: Whether its node is well covered and on no other sheet.
        facets: Rows in the overlap's surface of the owned non-mortar facets.
        facet_interface: Their interfaces.
        facet_functions: Global numbers of the functions at their vertices.
    """

    matrix: RowMatrix
    adjacency: RowMatrix
    node: Ints
    interface: Ints
    weight: Floats
    regular: Bools
    facets: Ints
    facet_interface: Ints
    facet_functions: Ints

    def widening(self, fixed: Bools) -> RowMatrix:
        """Matrix `W` whose column `k` combines dual functions into multiplier `k`. Collective.

        Each row sums to one. A column is empty if its function carries no multiplier.

        Args:
            fixed: Whether each owned node has a Dirichlet condition.
        """
        layout = self.matrix.rows
        placed = self.regular & ~fixed[self.node]
        widening = RowMatrix.diagonal(layout, placed.astype(np.float64))
        for _ in range(_WIDENING_LAYERS):
            shares = self.adjacency.keep_rows(~placed) @ widening
            total = shares.row_sums()
            reached = total > 0
            widening += shares.keep_rows(reached).scale_rows(1 / np.where(reached, total, 1))
            placed = placed | reached
        return widening + RowMatrix.diagonal(layout, (~placed).astype(np.float64))


def _group_by_facet(overlap: Overlap, non_mortar: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """Owned non-mortar facets, their interfaces, and the offsets and rows of their partners."""
    facet, partner = np.where(
        non_mortar[overlap.interface] == 0, overlap.pairs, overlap.pairs[::-1]
    )
    mine = facet < overlap.owned
    keys, group = distinct(overlap.interface[mine] * overlap.owned + facet[mine])
    interface, facets = np.divmod(keys, max(overlap.owned, 1))
    partners = partner[mine][np.argsort(group, kind="stable")]
    return facets, interface, offsets_of(np.bincount(group, minlength=len(keys))), partners


def _on_mortar_side(overlap: Overlap, non_mortar: Ints, nodes: Layout) -> Bools:
    touched = []
    for side in (0, 1):
        interface, rows = overlap.owned_facets(side)
        touched.append(overlap.surface.nodes[rows[non_mortar[interface] != side], :-1].ravel())
    marked = np.zeros(nodes.owned, dtype=bool)
    marked[Access(nodes, distinct(np.concatenate(touched))[0]).requested] = True
    return marked


def build_dual_basis(overlap: Overlap, non_mortar: Ints, nodes: Layout) -> DualBasis:
    """Dual functions on side `non_mortar[k]` of each interface `k`. Collective."""
    surface = overlap.surface
    n = surface.normal.shape[1]
    facets, interface, offsets, partners = _group_by_facet(overlap, non_mortar)
    integrals = integrate_facets(surface, facets, offsets, partners)

    vertices = surface.nodes[facets, :-1].ravel()
    route = nodes.route(vertices)
    labels = (vertices, np.repeat(interface, n), np.repeat(surface.face[facets], n))
    table, place = distinct_rows(*map(route.forward, labels))
    layout = Layout.from_count(nodes.comm, len(table))
    functions = route.reverse(place + layout.start).reshape(-1, n)
    weight = sum_by(place, route.forward(integrals.mass.sum(axis=2).ravel()), len(table))
    whole = sum_by(place, route.forward(np.repeat(surface.area[facets] / n, n)), len(table))

    node = table[:, 0] - nodes.start
    crossing = (np.bincount(node, minlength=nodes.owned) > 1) | _on_mortar_side(
        overlap, non_mortar, nodes
    )
    mortar = RowMatrix.from_entries(
        layout,
        nodes,
        functions[segment_ids(integrals.indptr)].ravel(),
        np.repeat(integrals.nodes, n),
        integrals.mixed.ravel(),
    )
    groups = (facets, offsets, partners)
    correction = gap_correction(surface, groups, functions, integrals.gaps, (layout, nodes))
    if correction is not None:
        mortar += correction
    own = RowMatrix(layout, nodes, np.arange(len(table) + 1), table[:, 0], weight)
    pairs = (np.repeat(functions, n, axis=1).ravel(), np.tile(functions, n).ravel())
    return DualBasis(
        matrix=own + replace(mortar, values=-mortar.values),
        adjacency=RowMatrix.from_entries(layout, layout, *pairs, integrals.mass.ravel()),
        node=node,
        interface=table[:, 1],
        weight=weight,
        regular=~crossing[node] & (weight >= _LEAST_COVERED * whole),
        facets=facets,
        facet_interface=interface,
        facet_functions=functions,
    )
