"""How the cells of a surface or curve are covered by the other mesh: once, in part, or in layers."""

from functools import cached_property

import basix
import numpy as np

from dolfinx_mortar.arrays import Bools, Floats, Ints, distinct, max_by, offsets_of
from dolfinx_mortar.meshes.neighbours import boundary_vertices
from dolfinx_mortar.parallel.routing import Route, Scatter, global_any
from dolfinx_mortar.transfer.cell_rules import CellRule, measure_degree
from dolfinx_mortar.transfer.integration.facing import Overlaps
from dolfinx_mortar.transfer.reach import Reach
from dolfinx_mortar.transfer.side import Side

# A cell that is covered so many times is searched for a second layer, and surely has one.
_SUSPECT, LAYERED = 1.02, 1.5
# A second layer is told from the first if it is so many times as far.
_FARTHER = 2.0
# The share of a cell that faceting may leave uncovered at most, and that rounding does.
_MOST_EXPLAINED, _ROUNDING, _COORDINATES = 0.25, 1e-9, 64 * np.finfo(np.float64).eps


class CellSums:
    """Sums over items by the cell, on any rank, that each belongs to. Collective."""

    def __init__(self, side: Side, numbers: Ints) -> None:
        used, self._place = distinct(numbers)
        self._scatter, self._count = Scatter(side.cell_layout, used), side.cell_layout.owned

    def __call__(self, values: Floats) -> Floats:
        """The sum for each owned cell."""
        flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
        sums = [np.bincount(self._place, v, len(self._scatter.indices)) for v in flat.T]
        local = np.column_stack(sums).astype(np.float64).reshape(-1, *values.shape[1:])
        return self._scatter.update(np.zeros((self._count, *values.shape[1:])), local)

    def largest(self, values: Floats) -> Floats:
        """The maximum for each owned cell."""
        local = max_by(self._place, values, len(self._scatter.indices))
        return self._scatter.update(np.zeros(self._count), local, np.maximum)

    def read(self, owned: Floats | Bools) -> Floats:
        """For each item, the value of its cell."""
        return self._scatter.read(owned).take(self._place, axis=0)


def cell_measures(side: Side) -> Floats:
    """The measure of each owned cell. Collective."""
    rule = CellRule(side.basis.shapes, measure_degree(side))
    chunks = rule.chunks(np.arange(len(side.cells)), 9)
    return np.concatenate(
        [np.zeros(0), *(rule.weights(side.cells.nodes[c]).sum(1) for c in chunks)]
    )


class Cover:
    """The overlaps as one side sees them. Everything here is collective.

    Args:
        side: That side.
        measures: Those of its owned cells.
        numbers: The global number of each overlap's cell.
        overlaps: The overlaps.

    Attributes:
        shares: The covered share of each owned cell.
    """

    def __init__(self, side: Side, measures: Floats, numbers: Ints, overlaps: Overlaps) -> None:
        self.side, self.measures, self._numbers, self._overlaps = side, measures, numbers, overlaps
        self._sums = CellSums(side, numbers)
        self.shares = self._sums(overlaps.measures) / measures

    @cached_property
    def open(self) -> Bools:
        """Which owned cells are covered less than the angles and gaps between the meshes explain."""
        boxes, overlaps = self.side.cells.boxes, self._overlaps
        sizes = np.linalg.norm(boxes[:, 1] - boxes[:, 0], axis=1)
        widths = self.measures / sizes ** (self.side.basis.shapes.tdim - 1)
        angles, heights = map(self._sums.largest, (overlaps.angles, overlaps.heights))
        explained = np.minimum(angles**2 + 4 * heights * angles / widths, _MOST_EXPLAINED)
        noise = _ROUNDING + _COORDINATES * np.abs(boxes[:, 0]).max(axis=1) / widths
        return self.shares < 1 - explained - noise

    def behind(self) -> Bools:
        """Which overlaps lie clearly farther away than those that cover their cell once."""
        hidden, layout = np.zeros(len(self._numbers), dtype=bool), self.side.cell_layout
        if not global_any(layout.comm, self.shares > _SUSPECT):
            return hidden
        some = np.flatnonzero(self._sums.read(self.shares > _SUSPECT))
        route = layout.route(self._numbers[some])
        cells = route.forward(self._numbers[some]) - layout.start
        heights, parts = (
            route.forward(v[some]) for v in (self._overlaps.heights, self._overlaps.measures)
        )
        order, shares = np.lexsort([heights, cells]), parts / self.measures[cells]
        sums = np.append(0, np.cumsum(shares[order]))
        starts = offsets_of(np.bincount(cells, minlength=layout.owned))[cells[order]]
        first = order[(sums[1:] + sums[:-1]) / 2 - sums[starts] < 1]
        nearest = max_by(cells[first], heights[first], layout.owned)
        nearest += 1e-7 * self.measures ** (1 / self.side.basis.shapes.tdim)
        hidden[some] = route.reverse(heights > _FARTHER * nearest[cells])
        return hidden

    def overhangs(self, reach: Reach) -> bool:
        """Whether this side, the target of `reach`, ends elsewhere than the other.

        The vertices of two meshes of one surface lie on it, and those of their rims on its rim.
        """
        side, other, mesh = self.side, reach.source, self.side.space.mesh
        corners = len(basix.geometry(mesh.basix_cell()))
        x = side.cells.nodes[self.open, :corners].reshape(-1, 3)
        if global_any(side.comm, reach.is_far(other.locator.locate(x), x)):
            return True
        if reach.tolerance is not None:
            return False
        found = other.locator.locate(mesh.geometry.x[boundary_vertices(mesh)])
        cells = Route(side.comm, found.rank).forward(found.cell)
        return global_any(side.comm, ~np.isin(cells, other.rim_cells))
