"""A change of basis `y = S v` after which each contact condition bounds a single dof.

At a node with a condition, one dof, the pivot, becomes the condition's left-hand side: the normal
displacement, less that of the surface opposite. The node's other dofs become tangential.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_mortar.arrays import Bools, Floats, Ints, distinct, offsets_of
from dolfinx_mortar.errors import CouplingError
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.parallel.routing import IndexMap, global_any

# A node can carry a condition if this much of its normal is left by those that it already has.
_INDEPENDENT = 0.02
# This much is enough if none of them holds a dof of another node, so that they cannot lock it.
_DISTINCT = 1e-4
_MOST_TERMS, _NEGLIGIBLE = 60, 1e-15


@dataclass(frozen=True)
class Frames:
    """The basis for some conditions.

    Attributes:
        forward: `S`.
        backward: Its inverse, with whole blocks stored wherever it is not the identity.
        pivots: For each owned condition, the owned dof that it bounds, or -1 if there is none.
        scales: Each condition's left-hand side is this multiple of its pivot.
    """

    forward: RowMatrix
    backward: RowMatrix
    pivots: Ints
    scales: Floats


def _choose_pivots(
    node: Ints, normals: Floats, order: Floats, count: int, least: Floats
) -> tuple[Ints, Floats]:
    """The component that each condition takes, or -1; and each node's projector on its tangents.

    A condition takes one if the earlier ones leave more than the `least` of its normal.
    """
    bs, ranked = normals.shape[1], np.lexsort((order, node))
    turn = np.arange(len(node)) - offsets_of(np.bincount(node, minlength=count))[node[ranked]]
    tangential, taken = np.tile(np.eye(bs), (count, 1, 1)), np.zeros((count, bs), dtype=bool)
    component = np.full(len(node), -1)
    for k in range(turn.max(initial=-1) + 1):
        rows = ranked[turn == k]
        left = np.einsum("rab,rb->ra", tangential[node[rows]], normals[rows])
        size = np.linalg.norm(left, axis=1)
        kept = (size > least[rows]) & (np.linalg.norm(normals[rows], axis=1) > _INDEPENDENT)
        rows, left = rows[kept], left[kept] / size[kept, None]
        component[rows] = (np.abs(left) * ~taken[node[rows]]).argmax(axis=1)
        taken[node[rows], component[rows]] = True
        tangential[node[rows]] -= left[:, :, None] * left[:, None]
    return component, tangential


def _block_diagonal(layout: IndexMap, nodes: Ints, blocks: Floats) -> RowMatrix:
    """The matrix with the given blocks at some owned nodes, and nothing elsewhere."""
    dofs = layout.start + nodes[:, None] * blocks.shape[1] + np.arange(blocks.shape[1])
    i, j = (array.ravel() for array in np.broadcast_arrays(dofs[:, :, None], dofs[:, None]))
    return RowMatrix.from_entries(layout, layout, i, j, blocks.ravel())


def _correction(inverse: RowMatrix, across: RowMatrix) -> RowMatrix:
    """`(F + N)⁻¹ - F⁻¹`, by a series that ends unless conditions refer to each other in a ring."""
    step = -(inverse @ across)
    total = term = step @ inverse
    for _ in range(_MOST_TERMS):
        term = step @ term
        term = term.keep_entries(np.abs(term.values) > _NEGLIGIBLE)
        if not global_any(term.rows.comm, len(term.values) > 0):
            return total
        total += term
    raise CouplingError(
        "Contact surfaces depend on each other in a ring. Check that no pair is given twice, and"
        " choose `non_mortar` so that no surface carries a multiplier and is also opposite one."
    )


def _pivoting(
    rows: RowMatrix, node: Ints, weights: Floats, order: Floats, bs: int
) -> tuple[Bools, Floats, Ints, Floats]:
    """Which entries are at their row's node; those as a vector; and what `_choose_pivots` gives."""
    entry = rows.entry_rows
    at_home: Bools = (rows.indices - rows.columns.start) // bs == node[entry]
    own = np.zeros((len(node), bs))
    own[entry[at_home], rows.indices[at_home] % bs] = rows.values[at_home]
    nodes, place = distinct(node)
    reaching = np.bincount(place[entry[~at_home & (rows.values != 0)]], minlength=len(nodes)) > 0
    least = np.where(reaching[place], _INDEPENDENT, _DISTINCT)
    return at_home, own, *_choose_pivots(place, own / weights[:, None], order, len(nodes), least)


def carried_rows(rows: RowMatrix, node: Ints, weights: Floats, order: Floats, bs: int) -> Bools:
    """The conditions to which `build_frames` gives a pivot."""
    return _pivoting(rows, node, weights, order, bs)[2] >= 0


def build_frames(rows: RowMatrix, node: Ints, weights: Floats, order: Floats, bs: int) -> Frames:
    """The basis for conditions with the given left-hand sides. Collective.

    Args:
        rows: The left-hand sides, over the dofs.
        node: The owned node that is to carry each.
        weights: The sum of each one's entries on its own side, if all dofs were free.
        order: At a node, conditions take pivots in this order, as long as they are independent.
        bs: Dofs at a node.
    """
    layout, entry, (nodes, place) = rows.columns, rows.entry_rows, distinct(node)
    at_home, own, component, blocks = _pivoting(rows, node, weights, order, bs)
    carried = component >= 0
    scales = np.where(carried, np.linalg.norm(own, axis=1), 1)
    pivots = np.where(carried, node * bs + component, -1)
    blocks[place[carried], component[carried]] = (own / scales[:, None])[carried]

    away = ~at_home & carried[entry]
    i, j, values = pivots[entry] + layout.start, rows.indices, rows.values / scales[entry]
    across = RowMatrix.from_entries(layout, layout, i[away], j[away], values[away])
    others = np.ones((layout.owned // bs, bs))
    others[nodes] = 0
    identity = RowMatrix.diagonal(layout, others.ravel())
    inverse = _block_diagonal(layout, nodes, np.linalg.inv(blocks))
    changed = inverse.plus_in_pattern(_correction(identity + inverse, across))
    return Frames(
        identity + _block_diagonal(layout, nodes, blocks) + across,
        identity.plus_in_pattern(changed.with_whole_blocks(bs)),
        pivots,
        scales,
    )
