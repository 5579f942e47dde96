"""Sharing out the functions that carry no multiplier among their neighbours.

Each function's shares sum to one, which keeps the constants of each sheet in the multiplier space.
That is what the patch test needs. For degree 2 the shares extrapolate, and so keep the linear
functions too.
"""

from dataclasses import replace

import numpy as np

from dolfinx_mortar.arrays import Bools, Floats, sum_by
from dolfinx_mortar.mortar.multipliers.carriers import LAYERS
from dolfinx_mortar.mortar.multipliers.sheets import Sheets
from dolfinx_mortar.parallel.routing import global_any
from dolfinx_mortar.parallel.sparse import RowMatrix

# No extrapolation goes further than this many standard deviations of the carriers' positions.
_FARTHEST = 10.0
_NO_SPREAD = 1e-12


def _averaged(adjacency: RowMatrix, shares: RowMatrix, wanted: Bools) -> tuple[RowMatrix, Bools]:
    """For the wanted functions, the mean of their neighbours' shares; and which have any."""
    sums = adjacency.keep_rows(wanted) @ shares
    total = sums.row_sums()
    return sums.scale_rows(1 / np.where(total > 0, total, 1)), total > 0


def _extrapolating(shares: RowMatrix, points: Floats) -> tuple[RowMatrix, Bools]:
    """The shares of a least-squares plane through the same carriers, and whether they span one."""
    rows, count, weights = shares.entry_rows, shares.rows.owned, shares.values[:, None]
    arms = shares.at_columns(points) - points[rows]
    centre = sum_by(rows, weights * arms, count)
    size = sum_by(rows, (weights * arms**2).sum(axis=1), count)
    arms -= centre[rows]
    spread, axes = np.linalg.eigh(
        sum_by(rows, np.einsum("ea,eb->eab", weights * arms, arms), count)
    )
    spread, axes = spread[:, 1:], axes[:, :, 1:]  # The first axis is the sheet's normal.
    distance = np.einsum("fa,fab->fb", centre, axes)
    spanned = (spread > _NO_SPREAD * size[:, None]) & (distance**2 <= _FARTHEST**2 * spread)
    slope = np.einsum("fab,fb->fa", axes, distance / np.where(spanned, spread, np.inf))
    values = shares.values * (1 - np.einsum("ea,ea->e", arms, slope[rows]))
    return replace(shares, values=values), spanned.all(axis=1)


class Widening:
    """The shares of the functions that carry no multiplier. Collective throughout.

    Args:
        sheets: The functions.
        covered: The covered area of each facet.
        carriers: Which owned functions carry one.
    """

    def __init__(self, sheets: Sheets, covered: Floats, carriers: Bools) -> None:
        self._adjacency, self._carriers = sheets.adjacency(~carriers, covered), carriers
        self._shares, placed = RowMatrix.diagonal(sheets.layout, 1.0 * carriers), carriers
        for _ in range(LAYERS):
            if global_any(sheets.layout.comm, ~placed):
                shares, reached = _averaged(self._adjacency, self._shares, ~placed)
                self._shares, placed = self._shares + shares, placed | reached

    def matrix(self, points: Floats | None, linear: Bools) -> RowMatrix:
        """The matrix whose column `k` combines functions into multiplier `k`, or is empty.

        Args:
            points: For each owned function, the point at which a linear function has the value of
                its coefficient; none if no function is to extrapolate.
            linear: Which are to.
        """
        if points is None:
            return self._shares
        wanted = linear & ~self._carriers
        near, spanned = _extrapolating(self._shares.keep_rows(wanted), points)
        wider, _ = _averaged(self._adjacency, self._shares, wanted & ~spanned)
        shares = near.keep_rows(spanned) + _extrapolating(wider, points)[0]
        return self._shares.keep_rows(~wanted) + shares
