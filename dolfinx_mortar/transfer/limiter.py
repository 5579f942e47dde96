"""Taking the new extremes out of a transferred field without changing its integral."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dolfinx_mortar.arrays import Bools, Floats, max_by
from dolfinx_mortar.errors import TransferWarning, warn
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.transfer.cell_rules import unknown_integrals
from dolfinx_mortar.transfer.side import Side

# Source dofs with less than this share of a row's largest weight set no bound.
_NEGLIGIBLE = 1e-9
# How often what was cut off is offered to the neighbours, before it goes to all dofs with room.
_SWEEPS = 12
_ROUNDING, _ACCURACY = 1e-15, 1e-11


class Limiter:
    """Holds each target dof between the source values that it is made from. Collective.

    Args:
        matrix: The conservative operator between the nodes. Its empty rows take no part.
        target: The target.
        zeros: Which of its owned nodes also have zero among those values.
    """

    def __init__(self, matrix: RowMatrix, target: Side, zeros: Bools) -> None:
        pattern, self._comm = matrix.without_small(_NEGLIGIBLE), target.comm
        self._pattern = replace(pattern, values=np.ones(len(pattern.values)))
        self._used, self._zeros = np.diff(pattern.indptr) > 0, zeros
        self._masses = unknown_integrals(target)[:, 0]
        self._accuracy = max(
            _ACCURACY, 100 * float(np.finfo(target.space.mesh.geometry.x.dtype).eps)
        )

    def _around(self, values: Floats) -> Floats:
        """Weighted sums over the dofs that share a source dof."""
        return self._pattern.apply(self._pattern.apply_transpose(values))

    def _sum(self, values: Floats) -> float:
        return float(self._comm.allreduce(self._masses @ values))

    def _bound(self, given: Floats, values: Floats) -> tuple[Floats, float]:
        """The largest given value in each row, and in any. An empty row has its own value."""
        largest = max_by(self._pattern.entry_rows, given, len(values), -np.inf)
        largest[self._zeros] = np.maximum(largest[self._zeros], 0)
        overall = self._comm.allreduce(largest.max(initial=-np.inf), op=MPI.MAX)
        return np.where(self._used, largest, values), overall

    def _pass_on(self, values: Floats, low: Floats, high: Floats, size: float) -> Floats:
        """Give what exceeds the bounds to neighbours that have room."""
        masses = self._masses[:, None]
        for _ in range(_SWEEPS):
            cut = values - np.clip(values, low, high)
            if self._sum(np.abs(cut)) <= _ROUNDING * size:
                break
            excess = masses * np.maximum(np.column_stack([cut, -cut]), 0)
            room = np.maximum(np.column_stack([high - values, values - low]), 0)
            around = self._around(masses * room)
            # An amount larger than the room around it is passed on only in part.
            shares = excess / (np.maximum(around, excess) + 1e-300)
            values = values + (room * self._around(shares) - shares * around / masses) @ [1, -1]
        return values

    def _limit(self, source: Floats, values: Floats) -> Floats:
        given, used, size = self._pattern.at_columns(source), self._used, self._sum(np.abs(values))
        (high, highest), (low, lowest) = self._bound(given, values), self._bound(-given, -values)
        low, lowest = -low, -lowest
        limited = np.clip(self._pass_on(values, low, high, size), low, high)
        amount = self._sum(values - limited)
        for bound in (high, highest) if amount > 0 else (low, lowest):
            room = np.where(used, bound - limited, 0)
            total = self._sum(room)
            share = min(amount / total, 1.0) if amount * total > 0 else 0.0
            limited, amount = limited + share * room, (amount - share * total) * (share in (0, 1))
        if abs(amount) > self._accuracy * size:
            warn(
                f"The bounds are kept, but the integral changes from {self._sum(values):.9g} to"
                f" {self._sum(limited):.9g}: the target is too small or too large to hold it within"
                " the source's extremes.",
                TransferWarning,
            )
        return np.where(used, np.clip(limited, lowest, highest), limited)

    def __call__(self, source: Floats, values: Floats) -> Floats:
        """Limit the operator's `values` of `source`. Both are by owned node and component."""
        return np.column_stack([self._limit(u, v) for u, v in zip(source.T, values.T, strict=True)])
