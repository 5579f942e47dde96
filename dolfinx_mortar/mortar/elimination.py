"""Solving sparse linear constraints `B u = 0` for some of the unknowns.

This is Gaussian elimination in rounds, each of which takes all the rows whose pivots do not
interfere. Dual multipliers are made for one round to be enough. More are needed only where a sheet
is too narrow to have a node of its own; rows that then turn out to be redundant are dropped.
"""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_mortar.arrays import Array, Bools, Floats, Ints, max_by, sum_by
from dolfinx_mortar.parallel.routing import global_any
from dolfinx_mortar.parallel.sparse import RowMatrix

# The next four are shares of a row's size.
_NEGLIGIBLE = 1e-15
_REDUNDANT = 1e-6  # What remains after substitution of a row that earlier rows imply.
_PRESCRIBED = 0.05  # Weight on free dofs below which Dirichlet values alone settle a row.
_ACCEPTABLE_PIVOT = 0.05


@dataclass(frozen=True, eq=False)
class Elimination:
    """The solutions of `B u = 0`, as `u = K v` for any `v`.

    Attributes:
        constraints: `B`.
        prolongation: `K`, square. Its columns at the eliminated dofs are empty, and its other rows
            are those of the identity.
        eliminated: Whether each owned dof is expressed through others.
        recoveries: For each round, the map from forces to the multipliers of its rows.
    """

    constraints: RowMatrix
    prolongation: RowMatrix
    eliminated: Bools
    recoveries: list[RowMatrix]

    def multipliers(self, forces: Array) -> Array:
        """The `λ` with `Bᵀ λ = forces` at the eliminated dofs. Collective."""
        result = np.zeros(self.constraints.rows.owned, dtype=forces.dtype)
        for recovery in reversed(self.recoveries):
            result += recovery.apply_transpose(forces - self.constraints.apply_transpose(result))
        return result


def _priorities(indices: Ints, urgent: Bools) -> Ints:
    """Distinct positive numbers in scrambled order, so that few rounds are needed."""
    scrambled = (indices.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)) % np.uint64(2**60)
    return scrambled.astype(np.int64) + 1 + (urgent.astype(np.int64) << 61)


def _pivots(rows: RowMatrix, usable: Floats, preferred: Ints) -> Bools:
    """Mark one entry in each row: the preferred column if it is large enough, else the largest."""
    of_entry, count = rows.entry_rows, rows.rows.owned
    score = np.where(rows.indices == preferred[of_entry], usable / _ACCEPTABLE_PIVOT, usable)
    best = np.flatnonzero(score == max_by(of_entry, score, count)[of_entry])
    marked = np.zeros(len(score), dtype=bool)
    marked[best[np.diff(of_entry[best], prepend=-1) > 0]] = True
    return marked


def _independent(rows: RowMatrix, pivots: Bools, priority: Ints) -> Bools:
    """Mark the rows that outrank all rows which hold their pivot or whose pivot they hold."""
    access, column = rows.compressed
    rank = priority[rows.entry_rows]

    def highest(entries: Bools) -> Ints:
        here = max_by(column[entries], rank[entries], len(access.indices))
        owned = np.zeros(rows.columns.owned, dtype=np.int64)
        return access.read(access.update(owned, here, np.maximum))[column]

    beaten = (highest(pivots) > rank) | (pivots & (highest(np.ones_like(pivots)) > rank))
    chosen = np.diff(rows.indptr) > 0
    chosen[rows.entry_rows[beaten]] = False
    return chosen


def eliminate(constraints: RowMatrix, preferred: Ints, fixed: Bools, urgent: Bools) -> Elimination:
    """Choose a dof for each independent constraint and express it through the rest. Collective.

    Args:
        constraints: The matrix `B`. Rows may be empty.
        preferred: For each row, the global column to solve for if possible.
        fixed: Owned dofs that must not be solved for.
        urgent: Rows to go before the others.
    """
    dofs, count = constraints.columns, constraints.rows.owned
    size = sum_by(constraints.entry_rows, np.abs(constraints.values), count)
    priority = _priorities(constraints.rows.indices(), urgent)
    prolongation = RowMatrix.diagonal(dofs, np.ones(dofs.owned))
    eliminated, recoveries = np.zeros(dofs.owned, dtype=bool), list[RowMatrix]()
    rows = constraints.keep_entries(
        np.abs(constraints.values) > _NEGLIGIBLE * size[constraints.entry_rows]
    )
    least = _PRESCRIBED
    while True:
        usable = np.abs(rows.values) * ~rows.at_columns(fixed)
        kept = (sum_by(rows.entry_rows, usable, count) > least * size)[rows.entry_rows]
        rows, least = rows.keep_entries(kept), _REDUNDANT
        if not global_any(dofs.comm, kept):
            return Elimination(constraints, prolongation, eliminated, recoveries)
        pivots = _pivots(rows, usable[kept], preferred)
        chosen = _independent(rows, pivots, priority)
        diagonal = rows.keep_entries(pivots & chosen[rows.entry_rows])
        inverse = replace(diagonal, values=1 / diagonal.values).transpose()
        solved = np.diff(inverse.indptr) > 0
        step = inverse @ replace(rows, values=-rows.values).keep_entries(~pivots)
        step += RowMatrix.diagonal(dofs, (~solved).astype(np.float64))
        recoveries.append(prolongation @ inverse)
        prolongation, eliminated = prolongation @ step, eliminated | solved
        rows = rows.keep_rows(~chosen) @ step
