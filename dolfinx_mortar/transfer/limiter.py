"""Taking the new extremes out of a transferred field without changing its integral."""

from dataclasses import replace

import numpy as np

from dolfinx_mortar.arrays import Floats, max_by
from dolfinx_mortar.errors import TransferWarning, warn
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.parallel.routing import global_max, global_sum

# Source dofs with less than this share of a row's largest weight set no bound.
_NEGLIGIBLE = 1e-9
# How often what was cut off is offered to the neighbours, before it goes to all dofs with room.
_SWEEPS = 12
_ROUNDING, _ACCURACY = 1e-15, 1e-11


class Limiter:
    """Holds each target dof between the source values that it is made from. Collective.

    Args:
        matrix: The conservative operator between the nodes. Its empty rows take no part.
        masses: The integral of each owned target function.
    """

    def __init__(self, matrix: RowMatrix, masses: Floats) -> None:
        pattern = matrix.without_small(_NEGLIGIBLE)
        self._pattern = replace(pattern, values=np.ones(len(pattern.values)))
        self._used, self._masses, self._comm = np.diff(pattern.indptr) > 0, masses, matrix.rows.comm

    def _around(self, values: Floats) -> Floats:
        """Weighted sums over the dofs that share a source dof."""
        return self._pattern.apply(self._pattern.apply_transpose(values))

    def _sum(self, values: Floats) -> float:
        return float(global_sum(self._comm, np.array([self._masses @ values]))[0])

    def _limit(self, source: Floats, values: Floats) -> tuple[Floats, float]:
        """The limited values, and the share of the integral that found no room."""
        given, masses, used = self._pattern.at_columns(source), self._masses, self._used
        low, high = (
            np.where(
                used, s * max_by(self._pattern.entry_rows, s * given, len(used), -np.inf), values
            )
            for s in (-1, 1)
        )
        size = self._sum(np.abs(values) * used)
        for _ in range(_SWEEPS):
            cut = values - np.clip(values, low, high)
            if self._sum(np.abs(cut)) <= _ROUNDING * size:
                break
            excess = masses[:, None] * np.maximum(np.column_stack([cut, -cut]), 0)
            room = np.maximum(np.column_stack([high - values, values - low]), 0)
            # An amount larger than the room around it is passed on only in part.
            shares = excess / (np.maximum(self._around(masses[:, None] * room), excess) + 1e-300)
            given_away = shares * self._around(masses[:, None] * room) / masses[:, None]
            values = values + (room * self._around(shares) - given_away) @ [1, -1]
        limited = np.clip(values, low, high)
        amount = self._sum(values - limited)
        ends = global_max(
            self._comm, np.array([np.max(s * given, initial=-np.inf) for s in (-1, 1)])
        )
        for bound in (high, ends[1]) if amount > 0 else (low, -ends[0]):
            room = (bound - limited) * used
            total = self._sum(room)
            share = min(amount / total, 1.0) if amount * total > 0 else 0.0
            limited, amount = limited + share * room, (amount - share * total) * (share in (0, 1))
        return np.where(used, np.clip(limited, -ends[0], ends[1]), limited), abs(amount) / (
            size or 1
        )

    def __call__(self, source: Floats, values: Floats) -> Floats:
        """Limit the operator's `values` of `source`. Both are by owned node and component."""
        results = [self._limit(u, v) for u, v in zip(source.T, values.T, strict=True)]
        if (missed := max(share for _, share in results)) > _ACCURACY:
            warn(
                f"The bounds are kept, but the integral changes by {missed:.1e} of itself: the"
                " target is too small or too large to hold it within the source's extremes.",
                TransferWarning,
            )
        return np.column_stack([limited for limited, _ in results])
