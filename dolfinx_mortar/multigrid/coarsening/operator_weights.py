"""Interpolation weights from the rows of the matrix.

A smooth error nearly meets `aᵢᵢ eᵢ = -Σ aᵢⱼ eⱼ`. Each fine node solves that for its value, with the
weak couplings added to the diagonal, and with what is known of its strong neighbours. The rows so
spread from the coarse nodes, a step in each pass, and a last pass renews them all.

A neighbour's row does not know of the node that uses it. So its coupling is taken in series with
those that the row was made from, which on a line gives the exact weights.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_mortar._jit import at, kernel
from dolfinx_mortar.arrays import Bools, Floats, Ints
from dolfinx_mortar.la.block_matrix import BlockMatrix
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.multigrid.coarsening.strength import Strength
from dolfinx_mortar.parallel.routing import IndexMap

# A row keeps so many weights, and none below this share of its largest. With three weights, oblique
# fibres take twice the iterations; six save none.
_WIDTH, _SMALL = 4, 0.05


class _Rows(NamedTuple):
    """Rows of the prolongation, of a fixed width, for the owned nodes and then the ghosts.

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
def _interpolate(S: Strength, nodes: Ints, old: _Rows, least: float, new: _Rows) -> None:
    """Make the rows of some nodes from the old rows of their strong neighbours."""
    starts, ends, sources, couplings, _, _, excess = S
    size = 64
    for i in nodes:
        while size < 4 * _WIDTH * (ends[i] - starts[i]):
            size *= 2
    table, mask = np.full(size, -1, dtype=np.int32), at(size - 1)  # Of places in the lists.
    slots, columns, sums = np.empty(size, np.uint32), np.empty(size, np.int64), np.empty(size)
    for node in nodes:
        i, count, total = at(node), 0, 0.0
        for k in range(at(starts[i]), at(ends[i])):
            j = sources[k]
            if old.resistance[j] == np.inf:
                continue
            coupling = couplings[k] / (1 + couplings[k] * old.resistance[j])
            total += coupling
            for n in range(_WIDTH):
                column = old.columns[j, n]
                if column < 0:
                    break
                slot = at(column) & mask
                while table[slot] >= 0 and columns[at(table[slot])] != column:
                    slot = (slot + at(1)) & mask
                if table[slot] < 0:
                    table[slot], slots[at(count)] = count, slot
                    columns[at(count)], sums[at(count)], count = column, 0.0, count + 1
                sums[at(table[slot])] += coupling * old.weights[j, n]
        whole, largest, kept, place = 0.0, 0.0, 0.0, 0
        for n in range(count):
            table[slots[n]], whole, largest = -1, whole + sums[n], max(largest, sums[n])
        for n in range(count):
            larger = 0
            for other in range(count if count > _WIDTH else 0):
                larger += (sums[other] > sums[n]) | ((sums[other] == sums[n]) & (other < n))
            if (larger < _WIDTH) & (sums[n] > least * largest):
                new.columns[i, at(place)], new.weights[i, at(place)] = columns[n], sums[n]
                kept, place = kept + sums[n], place + 1
        if place:
            new.resistance[i] = 1 / (total + excess[i])
        for n in range(place):
            new.weights[i, n] *= whole / kept * new.resistance[i]


@kernel
def _compress(rows: _Rows, indptr: Ints) -> None:
    """Move the owned rows together, in place, each by ascending column."""
    columns, weights, last = rows.columns.reshape(-1), rows.weights.reshape(-1), 0
    for i in range(len(indptr) - 1):
        first = last
        for n in range(i * _WIDTH, (i + 1) * _WIDTH):
            column, weight, place = columns[at(n)], weights[at(n)], last
            if column < 0:
                break
            while place > first and columns[at(place - 1)] > column:
                columns[at(place)], weights[at(place)] = (
                    columns[at(place - 1)],
                    weights[at(place - 1)],
                )
                place -= 1
            columns[at(place)], weights[at(place)], last = column, weight, last + 1
        indptr[i + 1] = last


def operator_weights(
    A: BlockMatrix, S: Strength, coarse: Bools, passes: int, truncation: float
) -> RowMatrix:
    """The interpolation to the nodes within so many strong steps of a coarse one. Collective."""
    own, owned = np.flatnonzero(coarse), len(coarse)
    layout, shape = IndexMap.from_count(A.layout.comm, len(own)), (A.ghosts.size, _WIDTH)
    rows, last = (
        _Rows(np.full(shape, -1), np.empty(shape), np.full(shape[0], np.inf)) for _ in range(2)
    )
    for each in (rows, last):
        each.columns[own, 0], each.weights[own, 0], each.resistance[own] = layout.indices(), 1, 0
    least = max(truncation, _SMALL)
    for left in reversed(range(passes + 1)):
        for array in rows if layout.comm.size > 1 else ():
            array[owned:] = A.ghosts.read(array[:owned])
        resistance = rows.resistance[:owned]
        nodes = np.flatnonzero(resistance == np.inf if left else resistance > 0)
        old = rows._replace(resistance=rows.resistance.copy())
        _interpolate(S, nodes, old, least, rows if left else last)
    _compress(last, indptr := np.zeros(owned + 1, dtype=np.int64))
    columns, weights = last.columns.ravel()[: indptr[-1]], last.weights.ravel()[: indptr[-1]]
    return RowMatrix(A.layout, layout, indptr, columns, weights)
