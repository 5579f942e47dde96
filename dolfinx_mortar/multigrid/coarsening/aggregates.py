"""Splitting lattice functions into the strongly connected pieces of their supports.

Each piece becomes a coarse function of its own. So no function bridges a slot, a gap or a jump in
the material, while their sum, and with it every linear field, stays in the coarse space.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_mortar._jit import Static, at, kernel, lean_kernel, registers, static
from dolfinx_mortar.arrays import Floats, Ints, unroll
from dolfinx_mortar.la.block_matrix import BlockMatrix, BlockRows
from dolfinx_mortar.parallel.components import join, number_sets, spread_minimum
from dolfinx_mortar.parallel.routing import IndexMap, Scatter

# The strength of a connection is ‖Aᵢⱼ‖ / √(‖Aᵢᵢ‖ ‖Aⱼⱼ‖). Across a jump in the material it falls
# with the root of the contrast, and above this value there is no jump worth a split.
_STRONG = 0.2
# Strength alone would also split off every small function among large ones. So nodes whose
# stiffness agrees to this many octaves are connected, unless a much softer layer lies between.
_SAME_MATERIAL, _WEAKEST = 2.5, 1e-4

#: The key of a slot that holds no lattice node.
EMPTY = 0


@dataclass(frozen=True)
class Aggregates:
    """The coarse nodes that splitting makes, each owned by the rank of its first fine node.

    Attributes:
        layout: Their distribution.
        of_slot: Global coarse node of each slot that is not empty, by owned fine node.
        first_slot: For each owned coarse node, the flat index of its first slot.
    """

    layout: IndexMap
    of_slot: Ints
    first_slot: Ints


@lean_kernel
def _join_neighbours(
    rows: BlockRows,
    norms: Floats,
    stiffness: Floats,
    keys: Ints,
    slots: Static,
    parent: Ints,
) -> None:
    """Join the slots that hold the same lattice node at strongly connected nodes."""
    width, (indptr, columns, blocks) = len(slots), rows
    own, reached = registers(keys, slots), registers(parent, slots)
    for signed in range(len(indptr) - 1):
        i = np.uint32(signed)
        for a in range(width):
            own[a], reached[a] = keys[i, a], -1
        for k in range(indptr[i], indptr[i + 1]):
            j = columns[at(k)]
            least = _WEAKEST if abs(stiffness[i] - stiffness[j]) < _SAME_MATERIAL else _STRONG
            square = 0.0
            for e in range(blocks.shape[1]):
                square += blocks[at(k), e].real ** 2 + blocks[at(k), e].imag ** 2
            if not square > least * least * norms[i] * norms[j]:
                continue
            for a in range(width):
                # An empty slot has the parent -1. Most others lead to a set that was met before.
                other = -1
                for b in range(width):
                    above = parent[at(j * width + b)]
                    other = above if keys[j, b] == own[a] else other
                if (other >= 0) & (reached[a] >= 0) & (other != reached[a]):
                    join(parent, reached[a], other)
                reached[a] = other if other >= 0 else reached[a]
        for a in range(width):
            if reached[a] >= 0:
                join(parent, i * width + a, reached[a])


@kernel
def _first_items(component: Ints, first: Ints) -> None:
    for item in range(len(component) - 1, -1, -1):
        if component[item] >= 0:
            first[component[item]] = item


def split_supports(A: BlockMatrix, keys: Ints, stiffness: Floats) -> Aggregates:
    """Find the pieces, given the lattice nodes that each owned node interpolates from. Collective.

    Args:
        A: The fine matrix.
        keys: A row of slots for each owned node, each with a lattice node's key or `EMPTY`.
        stiffness: Binary logarithm of the material's stiffness at each owned node.
    """
    width, owned = keys.shape[1], keys.size
    keys, stiffness = A.ghosts.extend(keys), A.ghosts.extend(stiffness)
    component = np.arange(keys.size, dtype=np.int32)
    component[keys.ravel() == EMPTY] = -1
    for rows in (A.lower, A.halo):
        _join_neighbours(rows, A.node_norms, stiffness, keys, static(width), component)
    first = np.empty(number_sets(component), dtype=np.int64)
    _first_items(component, first)

    # A piece is named after its first slot on any rank.
    slots = A.layout.blocked(width)
    ghost_slots = unroll(A.ghosts.indices, width)
    filled = component[owned:] >= 0
    names = first + slots.start
    names[first >= owned] = ghost_slots[first[first >= owned] - owned]
    component[owned : owned + filled.sum()] = component[owned:][filled]
    spread_minimum(Scatter(slots, ghost_slots[filled]), component[: owned + filled.sum()], names)

    first_slot = first[(first < owned) & (names == first + slots.start)]
    layout = IndexMap.from_count(slots.comm, len(first_slot))
    to_owner = Scatter(slots, names)
    numbers = to_owner.route.reverse(np.searchsorted(first_slot, to_owner.requested) + layout.start)
    return Aggregates(layout, numbers[component[:owned][component[:owned] >= 0]], first_slot)
