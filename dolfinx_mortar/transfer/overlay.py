"""The source cells that lie over a rank's target cells, and their intersections."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import factorial

import basix
import numpy as np

from dolfinx_mortar.arrays import Bools, Floats, Ints, distinct
from dolfinx_mortar.geometry.intersection.supermesh import Intersections, intersect, list_pieces
from dolfinx_mortar.geometry.reference.cell_shapes import Simplices
from dolfinx_mortar.geometry.search.boxtree import BoxTree, boxes_around
from dolfinx_mortar.geometry.search.exchange import Regions
from dolfinx_mortar.parallel.routing import Route
from dolfinx_mortar.transfer.basis import CellTable
from dolfinx_mortar.transfer.side import Side

# Candidate pairs to work on at a time: few enough to stay in the processor's cache.
_CHUNK_PAIRS = 100_000
# A cell with less than this share uncovered is covered.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Points:
    """Quadrature points in target cells, in groups that each lie in one source cell.

    Attributes:
        cells: The target cell of each group.
        rows: Its source cell, as a row of a table.
        group: The group of each point.
        offsets: Its position relative to the first node of the target cell.
        weights: Its weight.
    """

    cells: Ints
    rows: Ints
    group: Ints
    offsets: Floats
    weights: Floats


@dataclass(frozen=True)
class Clipped:
    """Some target cells, cut into simplices, and their intersections with the source.

    Attributes:
        cells: The cells.
        simplices: Their simplices, the same number for each.
        found: The intersections.
        rows: The source cell of each, as a row of the overlay's table.
    """

    cells: Ints
    simplices: Simplices
    found: Intersections
    rows: Ints

    @property
    def pair_cells(self) -> Ints:
        """The target cell of each intersection."""
        return self.cells[self.found.target // (len(self.simplices.volumes) // len(self.cells))]

    def uncovered_mass(self) -> Floats:
        """For each simplex, `∫ λᵢ λⱼ` over the part that no source cell covers."""
        n = self.found.covered.shape[1]
        whole = (1 + np.eye(n)) / (n * (n + 1))
        return self.simplices.volumes[:, None, None] * whole - self.found.covered

    def gaps(self) -> tuple[Bools, Floats]:
        """Which cells are not wholly covered, and the centroids of their uncovered parts."""
        count, n = len(self.cells), self.found.covered.shape[1]
        moments = self.uncovered_mass().sum(axis=2).reshape(count, -1)
        volume = self.simplices.volumes.reshape(count, -1).sum(axis=1)
        open_ = np.abs(moments.sum(axis=1)) > _ROUNDING * volume
        # Moments of one sign give a point in the cell; overlapping source cells could mix signs.
        shares = np.abs(moments[open_])
        vertices = self.simplices.vertices[:, :n].reshape(count, -1, 3)[open_]
        return open_, np.einsum("cv,cvk->ck", shares / shares.sum(axis=1, keepdims=True), vertices)


def _cells_over(source: Side, target: Side) -> CellTable:
    """Copies of the source cells, from any rank, whose boxes may overlap this rank's targets."""
    if source.comm.size == 1:
        return source.cells
    regions = Regions(source.comm, BoxTree(target.cells.boxes))
    rows, ranks = regions.overlapping(source.cells.boxes)
    return source.cells.take(rows).send(Route(source.comm, ranks))


class Overlay:
    """Clips target cells against the source. Only creating it is collective.

    Attributes:
        table: The source cells.
        exact: Whether each owned target cell, and all the source cells near it, are straight.
    """

    def __init__(self, source: Side, target: Side) -> None:
        self._target, self.table = target, _cells_over(source, target)
        self._dim = target.basis.shapes.tdim
        self._straight = np.flatnonzero(self.table.straight)
        self._sources = source.basis.shapes.simplices(self.table.nodes[self._straight])
        self._per_cell = 1 if source.basis.shapes.simplex else factorial(self._dim)
        self._tree = BoxTree(self._boxes(self._sources))
        self.exact = target.cells.straight.copy()
        curved = self.table.boxes[~self.table.straight]
        if len(curved):
            self.exact[BoxTree(curved).overlaps(target.cells.boxes)[0]] = False

    def _boxes(self, simplices: Simplices) -> Floats:
        return boxes_around(simplices.vertices[:, : self._dim + 1])

    def clip(self, cells: Ints) -> Iterator[Clipped]:
        """Intersect exact cells, a chunk at a time."""
        done, size = 0, 4
        while done < len(cells):
            chunk = cells[done : done + size]
            simplices = self._target.basis.shapes.simplices(self._target.cells.nodes[chunk])
            pairs = self._tree.overlaps(self._boxes(simplices))
            found = intersect(simplices, self._sources, pairs, self._dim)
            yield Clipped(chunk, simplices, found, self._straight[found.source // self._per_cell])
            done += size
            size = max(min(4 * size, size * _CHUNK_PAIRS // (len(pairs[0]) + size)), 1)

    def points(self, clipped: Clipped, degree: int, most: int) -> Iterator[Points]:
        """A rule of the given degree on every piece, in batches of about `most` points."""
        simplex = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)
        reference, weights = basix.make_quadrature(simplex[self._dim - 1], degree)
        barycentric = np.column_stack([1 - np.sum(reference, axis=1), reference])
        cells = clipped.pair_cells
        for pieces in list_pieces(
            clipped.simplices, self._sources, clipped.found, most // len(weights) + 1
        ):
            pairs, group = distinct(pieces.pair)
            yield Points(
                cells[pairs],
                clipped.rows[pairs],
                np.repeat(group, len(weights)),
                (barycentric @ pieces.vertices).reshape(-1, 3),
                np.outer(pieces.volumes, weights / np.sum(weights)).ravel(),
            )
