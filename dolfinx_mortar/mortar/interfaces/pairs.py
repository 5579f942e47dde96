"""Pairs of boundary facets, with the facets of other ranks that they need."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dolfinx_mortar._jit import at, kernel
from dolfinx_mortar.arrays import Bools, Floats, Ints
from dolfinx_mortar.mortar.interfaces.surface import PlacedSurface
from dolfinx_mortar.parallel.routing import IndexMap, Scatter


@kernel
def _run_starts(pairs: Ints, first: Ints, second: Ints) -> Ints:
    starts, count = np.empty(pairs.shape[1], dtype=np.int64), 0
    before = (0, 0, 0, 0)
    for pair in range(pairs.shape[1]):
        i, j = at(pairs[0, pair]), at(pairs[1, pair])
        labels = (first[i], second[i], first[j], second[j])
        if pair == 0 or labels != before:
            starts[count], count, before = pair, count + 1, labels
    return starts[:count]


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs of facets, of which this rank owns at least one each.

    Attributes:
        surface: The owned facets, then copies of other ranks' facets.
        ghosts: Scatter to the originals of those copies.
        rows: Shape `(2, n)`: rows of `surface` on side 0 and on side 1.
        area: Measure of each pair's intersection.
        gap: Largest distance between its facets there, whether they are apart or penetrate.
    """

    surface: PlacedSurface
    ghosts: Scatter
    rows: Ints
    area: Floats
    gap: Floats

    @property
    def owned(self) -> int:
        """Number of owned facets."""
        return self.ghosts.layout.owned

    def select(self, kept: Bools) -> Self:
        """The marked pairs."""
        if kept.all():
            return self
        rows = self.rows.compress(kept, axis=1)
        return replace(self, rows=rows, area=self.area[kept], gap=self.gap[kept])

    def runs(self, first: Ints, second: Ints) -> Ints:
        """The pairs at which one of two labels of the facets changes; few, as they come by face."""
        return _run_starts(self.rows, first, second)

    @cached_property
    def covered(self) -> Floats:
        """The share of each owned facet that its partners cover."""
        total = sum(np.bincount(rows, self.area, len(self.surface)) for rows in self.rows)
        return (total / self.surface.area)[: self.owned]

    def compacted(self) -> Self:
        """The same pairs, without the facets that are in none. Collective."""
        used = np.zeros(len(self.surface), dtype=bool)
        for rows in self.rows:
            used[rows] = True
        old, own, wanted = self.ghosts, used[: self.owned], used[self.owned :]
        old.update(own, wanted, np.logical_or)
        layout = IndexMap.from_count(old.layout.comm, int(own.sum()))
        numbers = old.read(np.cumsum(own) - 1 + layout.start)[wanted]
        if used.all():
            return replace(self, ghosts=Scatter(layout, numbers))
        return replace(
            self,
            surface=self.surface.take(np.flatnonzero(used)),
            ghosts=Scatter(layout, numbers),
            rows=(np.cumsum(used, dtype=np.int32) - 1).take(self.rows),
        )


@dataclass(frozen=True, eq=False)
class TouchingPairs(Pairs):
    """Pairs that a tie joins.

    Attributes:
        unexplained: What faceting leaves of each gap, as a share of the larger facet's diameter.
    """

    unexplained: Floats

    def select(self, kept: Bools) -> Self:
        """The marked pairs."""
        if kept.all():
            return self
        return replace(super().select(kept), unexplained=self.unexplained[kept])
