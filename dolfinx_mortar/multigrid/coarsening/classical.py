"""Coarse levels from the matrix alone, for operators that an isotropic lattice does not suit.

The coarse nodes are an independent set in the graph of strong couplings, which coarsens only in
the directions in which the error is smooth. The weights come from the rows of the matrix. This is
Ruge and Stüben's method, with an interpolation that reaches past the nearest neighbours.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dolfinx_mortar._jit import at, inline_kernel, lean_kernel
from dolfinx_mortar.arrays import Bools, Ints, ranges
from dolfinx_mortar.la.block_matrix import BlockMatrix
from dolfinx_mortar.la.prolongation import on_fewer_ranks
from dolfinx_mortar.multigrid.coarsening import CoarseLevel, prolongation_of
from dolfinx_mortar.multigrid.coarsening.operator_weights import operator_weights
from dolfinx_mortar.multigrid.coarsening.strength import Strength, strong_couplings
from dolfinx_mortar.parallel.routing import global_any

# A level with this many nodes is factorised. It is much fuller than a lattice's.
_COARSEST_NODES = 600
# After a level that keeps more than this share of the nodes, as one that follows lines does, the
# next reaches two steps again.
_MOST_KEPT = 0.28
# One that keeps more than this is the last.
_STALLED = 0.85
_UNDECIDED, _FINE, _COARSE = 0, 1, 2


@inline_kernel
def _upstream(S: Strength, state: Ints, node: int) -> int:
    """The undecided node that one depends on most, if that does not depend on it; else itself."""
    best, most = node, 0.0
    for k in range(at(S.starts[node]), at(S.ends[node])):
        j = S.sources[k]
        if j < len(state) and state[j] == _UNDECIDED and S.couplings[k] > most:
            best, most = j, S.couplings[k]
    for k in range(at(S.starts[node]), at(S.dependent_ends[node])):
        if S.dependents[k] == best:
            return node
    return best


@lean_kernel
def _choose(S: Strength, nodes: Ints, reach: int, state: Ints) -> None:
    """Make nodes coarse until each given one depends on one in `reach` steps, which is 1 or 2."""
    starts, _, _, _, dependent_ends, dependents, _ = S
    for i in nodes:
        while state[i] == _UNDECIDED:
            node = i
            for _ in range(reach):
                node = _upstream(S, state, node)
            state[node] = _COARSE
            for k in range(at(starts[node]), at(dependent_ends[node])):
                j = dependents[k]
                state[j] = max(state[j], _FINE)
                for n in range(at(starts[j]), at(dependent_ends[j] if reach > 1 else 0)):
                    state[dependents[n]] = max(state[dependents[n]], _FINE)


@lean_kernel
def _close_gaps(S: Strength, state: Ints) -> None:
    """On a line of strong couplings, make each node coarse that has no coarse neighbour.

    Where the choice has come from both ends, it leaves up to four fine nodes in a row, not two.
    """
    for i in range(len(state)):
        first = at(S.starts[i])
        if S.ends[i] == first + at(2) and S.dependent_ends[i] == S.ends[i] and state[i] == _FINE:
            j, k = S.sources[first], S.sources[first + at(1)]
            if k < len(state) and state[j] == _FINE and state[k] == _FINE:
                state[i] = _COARSE


def _sources_of(S: Strength, nodes: Ints) -> tuple[Ints, Ints]:
    """Each strong coupling of some owned nodes, as the node and its source."""
    starts = S.starts[nodes].astype(np.int64)
    counts = S.ends[nodes] - starts
    return nodes.repeat(counts), S.sources[ranges(starts, counts)]


def _stranded(A: BlockMatrix, S: Strength, coarse: Bools) -> Ints:
    """The fine nodes that depend on another rank, and on no coarse node. Collective.

    Each rank chooses alone, so the gaps on both sides of a border would add up.
    """
    nodes, sources = _sources_of(S, A.border[~coarse[A.border]])
    return np.setdiff1d(nodes[sources >= len(coarse)], nodes[A.ghosts.extend(coarse)[sources]])


def _redundant(A: BlockMatrix, S: Strength, coarse: Bools) -> Bools:
    """The coarse nodes that serve no other here, and can follow one of another rank. Collective.

    Otherwise the last nodes of a line that crosses a border would all stay.
    """
    owned = len(coarse)
    lone = coarse & (S.dependent_ends[:owned] == S.starts[:owned])
    nodes, sources = _sources_of(S, A.border[lone[A.border]])
    nodes, ghosts = nodes[sources >= owned], sources[sources >= owned] - owned
    chosen, earlier = A.ghosts.read(coarse)[ghosts], A.ghosts.indices[ghosts] < A.layout.start
    willing, redundant = np.zeros((2, owned), dtype=bool)
    willing[nodes[chosen & (earlier | ~A.ghosts.read(lone)[ghosts])]] = True
    redundant[nodes[chosen & ~A.ghosts.read(willing)[ghosts]]] = True
    return redundant & willing


@dataclass(frozen=True)
class Classical:
    """The nodes of a level, of which only the matrix is known.

    Attributes:
        truncation: Weights below this share of their row's largest are dropped.
        reach: The strong steps from a fine node to a coarse one, at most. Two, on the first level,
            give the same factor of three as a lattice.
    """

    truncation: float
    reach: int = 2

    def skipping(self) -> Self:
        """The same nodes, coarsened as fast as the weights allow."""
        return replace(self, reach=2)

    def coarsen(self, A: BlockMatrix, free: Bools) -> CoarseLevel | None:
        """The next level, unless no dof is free. Collective."""
        active, comm = free.any(axis=1), A.layout.comm
        before = comm.allreduce(int(active.sum()))
        if before == 0:
            return None
        S = strong_couplings(A, active)
        state = (S.ends == S.starts[:-1])[: len(active)].astype(np.int8) * np.int8(_FINE)
        _choose(S, np.arange(len(state)), self.reach, state)
        if A.symmetric:  # Under convection, a node's two sources may both lie upstream.
            _close_gaps(S, state)
        coarse = state == _COARSE
        if comm.size > 1:
            state[stranded := _stranded(A, S, coarse)] = _UNDECIDED
            _choose(S, stranded, 1, state)
            coarse = (state == _COARSE) & ~_redundant(A, S, state == _COARSE)
        if not global_any(comm, coarse):
            # The smoother does it all. Without a level below, this one would be factorised.
            coarse[np.flatnonzero(active)[:1]] = True
        weights = operator_weights(A, S, coarse, self.reach, self.truncation)
        size = weights.columns.size
        last = size <= _COARSEST_NODES or size > _STALLED * before
        layout = on_fewer_ranks(weights.columns, A.block_size, coarsest=size <= _COARSEST_NODES)
        below = replace(self, reach=1 + (size > _MOST_KEPT * before))
        prolongation = prolongation_of(replace(weights, columns=layout), free)
        return CoarseLevel(prolongation, None if last else below)
