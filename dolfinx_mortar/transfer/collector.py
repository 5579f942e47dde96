"""Summing cell contributions into a transfer matrix as they come, so that none is kept."""

import numpy as np

from dolfinx_mortar._jit import algebra_kernel, at
from dolfinx_mortar.arrays import Floats, Ints, distinct, offsets_of
from dolfinx_mortar.la.entries import Entries
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.parallel.routing import IndexMap
from dolfinx_mortar.transfer.side import Side


@algebra_kernel
def _sum_rows(
    row_starts: Ints,
    members: Ints,
    run_starts: Ints,
    weights: Floats,
    columns: Ints,
    blocks: Floats,
    width: int,
    counts: Ints,
    indices: Ints,
    values: Floats,
) -> None:
    """Sum each row over its members, which are a run of blocks and a row of that run's weights."""
    size, used = weights.shape[1], 0
    place = np.full(width, -1, dtype=np.int64)
    for row in range(len(row_starts) - 1):
        first = used
        for member in members[row_starts[row] : row_starts[row + 1]]:
            run, local = at(member // size), at(member % size)
            for pair in range(run_starts[run], run_starts[run + at(1)]):
                for j in range(blocks.shape[2]):
                    value = 0.0
                    for a in range(blocks.shape[1]):
                        value += weights[run, local, a] * blocks[at(pair), a, j]
                    column = at(columns[at(pair), j])
                    if place[column] < first:
                        place[column], indices[used], values[used] = used, column, 0.0
                        used += 1
                    values[at(place[column])] += value
        counts[row] = used - first


class Collector:
    """Builds a matrix whose rows are the target's unknowns."""

    def __init__(self, target: Side, columns: IndexMap) -> None:
        self._target, self._columns = target, columns
        self._entries = Entries()

    def add_entries(self, rows: Ints, columns: Ints, values: Floats) -> None:
        """Add entries in local rows and global columns."""
        self._entries.add(rows, columns, values)

    def add_blocks(
        self, cells: Ints, weights: Floats | None, columns: Ints, blocks: Floats
    ) -> None:
        """Add `weights[cell] @ block` to the rows of each block's cell.

        Args:
            cells: The target cell of each block; equal ones should come together.
            weights: A matrix for every owned target cell, or none for the identity.
            columns: Global columns of each block.
            blocks: The blocks.
        """
        starts = np.flatnonzero(np.diff(cells, prepend=-1))
        runs, size = cells[starts], blocks.shape[1]
        factors = np.tile(np.eye(size), (len(runs), 1, 1)) if weights is None else weights[runs]
        rows, row = distinct(self._target.cell_unknowns[runs].ravel())
        used, local = distinct(columns.ravel())
        room = min(columns.size * factors.shape[1], len(rows) * len(used))
        counts, indices, values = (
            np.empty(len(rows), np.int64),
            np.empty(room, np.int64),
            np.empty(room),
        )
        _sum_rows(
            offsets_of(np.bincount(row, minlength=len(rows))),
            np.argsort(row, kind="stable"),
            np.append(starts, len(cells)),
            factors,
            local.reshape(columns.shape),
            np.ascontiguousarray(blocks),
            len(used),
            counts,
            indices,
            values,
        )
        total = counts.sum()
        self.add_entries(np.repeat(rows, counts), used[indices[:total]], values[:total].copy())

    def matrix(self) -> RowMatrix:
        """The sum of all that was added. Collective."""
        (rows, columns, values), self._entries = self._entries.merged(), Entries()
        rows = self._target.global_unknowns[rows]
        return RowMatrix.from_entries(self._target.layout, self._columns, rows, columns, values)
