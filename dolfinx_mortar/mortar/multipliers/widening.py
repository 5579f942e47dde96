"""Sharing out the functions that carry no multiplier among their neighbours.

Each function's shares sum to one, which keeps the constants of each sheet in the multiplier space.
That is what the patch test needs. For degree 2 the shares extrapolate, and so keep the linear
functions too.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_mortar.arrays import Bools, Floats, sum_by
from dolfinx_mortar.mortar.multipliers.sheets import Sheets
from dolfinx_mortar.parallel.routing import global_any
from dolfinx_mortar.parallel.sparse import RowMatrix

# A function is shared out only to carriers this many facets away.
_LAYERS = 2
# No extrapolation goes further than this many standard deviations of the carriers' positions.
_FARTHEST = 10.0
_NO_SPREAD = 1e-12


def _adjacency(sheets: Sheets, covered: Floats, wanted: Bools) -> RowMatrix:
    """For the wanted functions, the covered area of the facets that they share with each other one.

    A function that has a facet to itself has the functions of the facets around as neighbours.
    """
    columns, views = sheets.functions, sheets.field.views.distinct
    if any(view.degree == 0 for view in views):
        alone = sheets.per_facet([view.degree == 0 for view in views])
        columns = np.hstack([columns, np.where(alone[:, None], sheets.neighbours, -1)])
    facet, i = np.nonzero(sheets.spread(wanted))
    entry, j = np.nonzero(columns[facet] >= 0)
    facet, rows = facet[entry], sheets.functions[facet, i][entry]
    weights = np.abs(covered[facet]) + 1e-14 * sheets.surface.area[sheets.covering.facets[facet]]
    return RowMatrix.from_entries(sheets.layout, sheets.layout, rows, columns[facet, j], weights)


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
    """Which functions carry multipliers, and the shares of the others. Collective throughout.

    Args:
        sheets: The functions.
        covered: The covered area of each facet.
        sound: Sets of functions that are fit to carry one, the best first. Those of a later set do
            so only if they are too far from any carrier to be shared out.
        makeshift: Further sets, of functions that are not; the last must reach all.

    Attributes:
        narrow: Whether each owned function is too far from a sound carrier.
    """

    def __init__(
        self, sheets: Sheets, covered: Floats, sound: Sequence[Bools], makeshift: Sequence[Bools]
    ) -> None:
        layout = sheets.layout
        self._adjacency = _adjacency(sheets, covered, ~sound[0])
        self._shares, self._placed = RowMatrix.empty(layout, layout), np.zeros_like(sound[0])
        self._carriers = self._placed.copy()
        self._place(sound)
        self._sound_shares, self.narrow = self._shares, ~self._placed
        self._place(makeshift)

    def _place(self, sets: Sequence[Bools]) -> None:
        layout = self._shares.rows
        for candidates in sets:
            new = candidates & ~self._placed
            if not global_any(layout.comm, new):
                continue
            self._shares += RowMatrix.diagonal(layout, new.astype(np.float64))
            self._placed, self._carriers = self._placed | new, self._carriers | new
            for _ in range(_LAYERS):
                if global_any(layout.comm, ~self._placed):
                    shares, reached = _averaged(self._adjacency, self._shares, ~self._placed)
                    self._shares, self._placed = self._shares + shares, self._placed | reached

    def matrix(self, points: Floats | None, linear: Bools) -> RowMatrix:
        """The matrix whose column `k` combines functions into multiplier `k`, or is empty.

        Args:
            points: For each owned function, the point at which a linear function has the value of
                its coefficient; none if no function is to extrapolate.
            linear: Which are to.
        """
        if points is None:
            return self._shares
        wanted = linear & ~self._carriers & ~self.narrow
        near, spanned = _extrapolating(self._shares.keep_rows(wanted), points)
        wider, _ = _averaged(self._adjacency, self._sound_shares, wanted & ~spanned)
        shares = near.keep_rows(spanned) + _extrapolating(wider, points)[0]
        return self._shares.keep_rows(~wanted) + shares
