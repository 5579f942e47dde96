"""Summing cell contributions into a transfer matrix as they come, so that none is kept."""

import numpy as np

from dolfinx_mortar._jit import algebra_kernel, at
from dolfinx_mortar.arrays import Floats, Ints, distinct, grouped
from dolfinx_mortar.la.row_sums import RowSums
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
        self._sums = RowSums((len(target.global_unknowns), columns.size))

    def add_entries(self, rows: Ints, columns: Ints, values: Floats) -> None:
        """Add entries in local rows and global columns."""
        used, place = distinct(rows)
        starts, order = grouped(place, len(used))
        self._sums.add((used, np.diff(starts), columns[order].astype(np.int64), values[order]))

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
            *grouped(row, len(rows)),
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
        self._sums.add((rows, counts, used[indices[:total]], values[:total].copy()))

    def matrix(self) -> RowMatrix:
        """The sum of all that was added. Collective."""
        (indptr, indices, values), layout = self._sums.merged(), self._target.layout
        self._sums, end = RowSums((len(indptr) - 1, self._columns.size)), indptr[layout.owned]
        own = RowMatrix(
            layout, self._columns, indptr[: layout.owned + 1], indices[:end], values[:end]
        )
        rows = np.repeat(self._target.ghosts.indices, np.diff(indptr[layout.owned :]))
        return own + RowMatrix.from_entries(
            layout, self._columns, rows, indices[end:], values[end:]
        )
