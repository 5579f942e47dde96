"""Coarse levels from the matrix alone, for operators that an isotropic lattice does not suit.

The coarse nodes are an independent set in the graph of strong couplings, which coarsens only in
the directions in which the error is smooth. The weights come from the rows of the matrix. This is
Ruge and Stüben's method, with an interpolation that reaches past the nearest neighbours.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dolfinx_mortar._jit import at, inline_kernel, kernel, lean_kernel
from dolfinx_mortar.arrays import Bools, Floats, Ints
from dolfinx_mortar.la.block_matrix import BlockMatrix
from dolfinx_mortar.la.prolongation import on_fewer_ranks
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.multigrid.coarsening import CoarseLevel, prolongation_of
from dolfinx_mortar.multigrid.coarsening.strength import Strength, strong_couplings
from dolfinx_mortar.parallel.routing import IndexMap, global_any

_WIDTH = 4
_SMALL = 0.1
_COARSEST_DOFS = 600
_MOST_KEPT = 0.8
_UNDECIDED, _FINE, _COARSE = 0, 1, 2
_AGGRESSIVE = 9
_IMPROVE = 1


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
def _choose(S: Strength, reach: int, state: Ints) -> None:
    """Make nodes coarse until every other depends on one in `reach` steps, which is 1 or 2."""
    starts, _, _, _, dependent_ends, dependents, _ = S
    for i in range(len(state)):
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


class _Rows(NamedTuple):
    """Rows of the prolongation, of a fixed width.

    Attributes:
        columns: The global coarse nodes; -1 after the last.
        weights: Their weights.
        resistance: One over the couplings that each row was made from; zero at coarse nodes, and
            infinite where there is no row yet.
    """

    columns: Ints
    weights: Floats
    resistance: Floats


@kernel
def _interpolate(S: Strength, nodes: Ints, old: _Rows, small: float, new: _Rows) -> None:
    """Solve the equation of each of the nodes, with the old rows for its strong neighbours."""
    starts, ends, sources, couplings, _, _, excess = S
    width, longest = old.columns.shape[1], 0
    for i in nodes:
        longest = max(longest, np.int64(ends[i]) - np.int64(starts[i]))
    size = 64
    while size < 4 * width * longest:
        size *= 2
    keys, sums = np.full(size, -1, dtype=np.int64), np.zeros(size)
    used, found = np.empty(size, dtype=np.uint32), np.empty(size)
    for i in nodes:
        count, total = 0, 0.0
        for k in range(at(starts[i]), at(ends[i])):
            j = sources[k]
            coupling = couplings[k] / (1 + couplings[k] * old.resistance[j])
            total += coupling
            for n in range(width):
                column = old.columns[j, n]
                if column < 0:
                    break
                slot = at(column & (size - 1))
                while (keys[slot] != column) & (keys[slot] >= 0):
                    slot = at((np.int64(slot) + 1) & (size - 1))
                used[at(count)] = slot
                count += keys[slot] < 0
                keys[slot] = column
                sums[slot] += coupling * old.weights[j, n]
        if count == 0:
            continue
        whole, kept, largest = 0.0, 0.0, 0.0
        for n in range(count):
            found[n], sums[used[n]] = sums[used[n]], 0.0
            whole, largest = whole + found[n], max(largest, found[n])
        for place in range(width):
            best, most = 0, 0.0
            for n in range(count):
                best, most = (n, found[n]) if found[n] > most else (best, most)
            good = most > small * largest
            new.columns[i, place] = keys[used[best]] if good else -1
            new.weights[i, place], found[best] = most * good, 0.0
            kept += most * good
        for n in range(count):
            keys[used[n]] = -1
        for place in range(width):
            new.weights[i, place] *= whole / (kept * (total + excess[i]))
        new.resistance[i] = 1 / (total + excess[i])


def _weights(A: BlockMatrix, S: Strength, coarse: Bools, fine: Bools) -> RowMatrix:
    """The interpolation from the coarse nodes to them and to the fine ones. Collective."""
    layout, count = IndexMap.from_count(A.layout.comm, int(coarse.sum())), len(coarse)
    rows = _Rows(np.full((count, _WIDTH), -1), np.zeros((count, _WIDTH)), np.full(count, np.inf))
    rows.columns[coarse, 0], rows.weights[coarse, 0] = layout.indices(), 1
    rows.resistance[coarse] = 0

    def renew(nodes: Bools) -> None:
        old = _Rows(*(np.concatenate([each, A.ghosts.read(each)]) for each in rows))
        _interpolate(S, np.flatnonzero(nodes), old, _SMALL, rows)

    for _ in range(3):
        if global_any(layout.comm, missing := fine & (rows.resistance == np.inf)):
            renew(missing)
    for _ in range(_IMPROVE):
        renew(fine)
    filled = rows.columns >= 0
    indptr = np.append(0, np.cumsum(filled.ravel())[_WIDTH - 1 :: _WIDTH])
    return RowMatrix(A.layout, layout, indptr, rows.columns[filled], rows.weights[filled])


@dataclass(frozen=True)
class Classical:
    """The source of algebraic coarse levels."""

    depth: int = 0

    def skipping(self) -> Self:
        """Not possible."""
        raise NotImplementedError

    def coarsen(self, A: BlockMatrix, free: Bools) -> CoarseLevel | None:
        """The next level, unless no node depends on another. Collective."""
        active = free.any(axis=1)
        S = strong_couplings(A, active)
        dependent = (S.ends > S.starts[:-1])[: len(active)]
        state = np.where(dependent, _UNDECIDED, _FINE).astype(np.int8)
        _choose(S, 1 + (self.depth < _AGGRESSIVE), state)
        weights = _weights(A, S, state == _COARSE, dependent & (state != _COARSE))
        size = weights.columns.size
        if size == 0:
            return None
        small = size * A.block_size <= _COARSEST_DOFS
        layout = on_fewer_ranks(weights.columns, A.block_size, coarsest=small)
        weights = replace(weights, columns=layout)
        last = small or size > _MOST_KEPT * A.layout.size
        return CoarseLevel(prolongation_of(weights, free), None if last else Classical(self.depth + 1))
