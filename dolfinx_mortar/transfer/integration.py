"""Integrals of test functions on the target cells against the source's basis functions.

Straight cells are integrated over their exact intersections, the others by a rule on the target
cell. Where the source does not cover a cell, the nearest source cell's polynomial is continued: its
integral over the whole cell, less that over the intersections, is added. So the target's own mass
matrices apply everywhere, and polynomials are reproduced up to the boundary.
"""

from collections.abc import Iterator
from dataclasses import replace

import basix
import numpy as np

from dolfinx_mortar.arrays import Bools, Floats, Ints, distinct_rows
from dolfinx_mortar.geometry.reference.cell_shapes import measures, tabulate
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.transfer.basis import Basis, CellTable
from dolfinx_mortar.transfer.collector import Collector
from dolfinx_mortar.transfer.overlay import Overlay, Points
from dolfinx_mortar.transfer.quadrature import (
    CellRule,
    cell_degree,
    piece_degree,
    products,
    rule_size,
)
from dolfinx_mortar.transfer.side import Side, in_chunks, is_far

# Basis function values to hold at a time.
_CHUNK_VALUES = 2**20
# A rule on the target sees kinks in the source, and gets this many degrees more for them.
_KINK_DEGREES = 4


def _barycentric_form(basis: Basis) -> Floats | None:
    """Coefficients in the barycentric coordinates, if the functions are linear on simplices."""
    shapes, element = basis.shapes, basis.element
    plain = (
        element.value_size == 1
        and basis.copies == 1
        and basis.oriented is None
        and not basis.mapped
    )
    if not (plain and shapes.simplex and shapes.affine and element.embedded_superdegree <= 1):
        return None
    return tabulate(element, np.asarray(basix.geometry(element.cell_type)))[0, :, :, 0].T


class Integrator:
    """Integrates the functions `test` on the target's cells. Everything here is collective.

    Args:
        source: The source.
        target: The target.
        test: The test functions on each cell.
        degree: Degree of a rule to use on every target cell, in place of the intersections.
    """

    def __init__(self, source: Side, target: Side, test: Basis, degree: int | None) -> None:
        self._source, self._target, self._test = source, target, test
        shapes, theirs = test.shapes, source.basis.shapes
        solid = shapes.tdim == theirs.tdim == shapes.gdim
        self._overlay = Overlay(source, target) if solid and degree is None else None
        exact = (
            self._overlay.exact if self._overlay else np.zeros(len(target.cells.nodes), dtype=bool)
        )
        self._clipped, self._sampled = np.flatnonzero(exact), np.flatnonzero(~exact)
        self._own_degree = max(cell_degree(test, test), cell_degree(test, source.basis))
        self._degree = self._own_degree + _KINK_DEGREES if degree is None else degree
        self._piece_degree = piece_degree(test, source.basis)
        left, right = _barycentric_form(test), _barycentric_form(source.basis)
        self._forms = [] if left is None or right is None else [left, right]
        self._most_points = _CHUNK_VALUES // (test.size + source.basis.size)

    def _rules(
        self, cells: Ints, degree: int, *, collective: bool = False
    ) -> Iterator[tuple[Ints, CellRule]]:
        shapes, comm = self._test.shapes, self._target.comm if collective else None
        for chunk in in_chunks(cells, self._most_points // rule_size(shapes, degree), comm):
            yield chunk, CellRule(shapes, shapes.nodes[chunk], degree)

    def _test_values(self, points: Points) -> Floats:
        table = self._target.cells.take(points.cells)
        reference = self._test.shapes.pull_back(table.nodes, points.group, points.offsets)
        return self._test.values(table, points.group, reference)

    def masses(self) -> Floats:
        """The mass matrix of the test functions on each owned cell.

        It comes from the same rule as the mixed integrals, so that a function of both spaces is
        reproduced even where that rule is not exact.
        """
        test, shapes, count = self._test, self._test.shapes, len(self._target.cells.nodes)
        if shapes.affine and not test.mapped and test.oriented is None:
            points, weights = basix.make_quadrature(shapes.element.cell_type, self._own_degree)
            values = test.values(self._target.cells, np.zeros(0, dtype=int), points)
            jacobians = shapes.jacobians(shapes.nodes, np.arange(count), points[:0])
            return np.abs(measures(jacobians))[:, None, None] * np.einsum(
                "p,pav,pbv->ab", weights, values, values
            )
        masses = np.empty((count, test.size, test.size))
        for cells, degree in (
            (self._clipped, self._own_degree),
            (self._sampled, max(self._degree, self._own_degree)),
        ):
            for chunk, rule in self._rules(cells, degree):
                values = test.values(self._target.cells.take(chunk), rule.cell, rule.reference)
                masses[chunk] = products(values, values, rule.weights, rule.cell, len(chunk))
        if self._overlay is not None and not shapes.affine:
            for clipped in self._overlay.clip(self._clipped):
                total = np.zeros((len(clipped.cells), test.size, test.size))
                for batch in self._overlay.points(clipped, self._piece_degree, self._most_points):
                    values, place = (
                        self._test_values(batch),
                        np.searchsorted(clipped.cells, batch.cells),
                    )
                    total += products(values, values, batch.weights, place[batch.group], len(total))
                covered = ~clipped.gaps()[0]
                masses[clipped.cells[covered]] = total[covered]
        return masses

    def mixed(self, weights: Floats | None) -> tuple[RowMatrix, Bools]:
        """The matrix of integrals, with each cell's test functions combined by its `weights`.

        Also returns which of the target's owned unknowns lie far outside the source.
        """
        self._collector, self._weights = Collector(self._target, self._source.layout), weights
        strays = np.zeros(len(self._target.cells.nodes), dtype=bool)
        doubtful: list[Ints] = [self._sampled]
        if self._overlay is not None:
            doubtful.append(self._add_intersections(self._overlay, strays))
        self._add_samples(strays)
        return self._collector.matrix(), self._far_unknowns(np.concatenate(doubtful), strays)

    def _add_points(self, points: Points, sources: CellTable, sign: float = 1.0) -> None:
        basis, table = self._source.basis, sources.take(points.rows)
        shift = self._target.cells.nodes[points.cells, 0] - table.nodes[:, 0]
        reference = basis.shapes.pull_back(
            table.nodes, points.group, points.offsets + shift[points.group]
        )
        values = self._test_values(points), basis.values(table, points.group, reference)
        blocks = products(*values, sign * points.weights, points.group, len(points.cells))
        self._collector.add_blocks(points.cells, self._weights, table.unknowns, blocks)

    def _add_moments(self, cells: Ints, columns: Ints, moments: Floats) -> None:
        """Add integrals of products of barycentric coordinates."""
        left, right = self._forms
        if not np.array_equal(left.round(14), np.eye(moments.shape[1])):
            moments = left @ moments
        if not np.array_equal(right.round(14), np.eye(moments.shape[2])):
            moments = moments @ right.T
        self._collector.add_blocks(cells, self._weights, columns, moments)

    def _add_intersections(self, overlay: Overlay, strays: Bools) -> Ints:
        """Integrate over the exact cells; return those that the source does not wholly cover."""
        linear, n = bool(self._forms), self._test.shapes.tdim + 1
        gaps: list[tuple[Ints, Floats, Floats]] = [
            (self._clipped[:0], np.zeros((0, 3)), np.zeros((0, n, n)))
        ]
        for clipped in overlay.clip(self._clipped):
            open_, centroids = clipped.gaps()
            gaps.append(
                (
                    clipped.cells[open_],
                    centroids,
                    clipped.uncovered_mass()[open_] if linear else gaps[0][2],
                )
            )
            if linear:
                columns = overlay.table.unknowns.take(clipped.rows, axis=0)
                self._add_moments(clipped.pair_cells, columns, clipped.found.mixed)
            else:
                for points in overlay.points(clipped, self._piece_degree, self._most_points):
                    self._add_points(points, overlay.table)

        cells, centroids, uncovered = map(np.concatenate, zip(*gaps, strict=True))
        found = self._source.locator.locate(centroids)
        strays[cells] = is_far(found, self._target.cell_sizes(cells))
        nearest, rows = self._source.fetch(found)
        if linear:
            offsets = self._target.cells.nodes[cells, :n] - nearest.nodes[rows, :1]
            inside = self._source.basis.shapes.pull_back(
                nearest.nodes, np.repeat(rows, n), offsets.reshape(-1, 3)
            )
            values = np.column_stack([1 - inside.sum(axis=1), inside]).reshape(-1, n, n)
            self._add_moments(cells, nearest.unknowns[rows], uncovered @ values)
            return cells
        for chunk, rule in self._rules(cells, self._own_degree):
            continued = rows[np.searchsorted(cells, chunk)]
            self._add_points(
                Points(chunk, continued, rule.cell, rule.offsets, rule.weights), nearest
            )
        for clipped in overlay.clip(cells):
            for points in overlay.points(clipped, self._piece_degree, self._most_points):
                continued = rows[np.searchsorted(cells, points.cells)]
                self._add_points(replace(points, rows=continued), nearest, -1.0)
        return cells

    def _add_samples(self, strays: Bools) -> None:
        """Integrate over the other cells by a rule of their own."""
        target = self._target
        for chunk, rule in self._rules(self._sampled, self._degree, collective=True):
            cells = chunk[rule.cell]
            found = self._source.locator.locate(target.cells.nodes[cells, 0] + rule.offsets)
            strays[cells[is_far(found, target.cell_sizes(chunk)[rule.cell])]] = True
            sources, rows = self._source.fetch(found)
            pairs, group = distinct_rows(cells, rows)
            self._add_points(
                Points(pairs[:, 0], pairs[:, 1], group, rule.offsets, rule.weights), sources
            )

    def _far_unknowns(self, cells: Ints, strays: Bools) -> Bools:
        """Those with a far point, and all those of a cell that has a far part but no such point."""
        target, element = self._target, self._target.basis.element
        points, nodes = np.asarray(element.points, dtype=np.float64), target.cells.nodes[cells]
        places = (nodes[:, :1] + target.basis.shapes.offsets(nodes, points)).reshape(-1, 3)
        # Point values are shared between cells, and are looked for once.
        names = (
            target.space.dofmap.list[cells].ravel()
            if target.space.element.interpolation_ident
            else np.arange(len(places))
        )
        _, first, place = np.unique(names, return_index=True, return_inverse=True)
        found = self._source.locator.locate(places[first]).take(place)
        far = is_far(found, np.repeat(target.cell_sizes(cells), len(points))).reshape(
            -1, len(points)
        )
        uses = element.interpolation_matrix.reshape(element.dim, -1, len(points)).any(axis=1)
        of_cell = np.repeat(far @ uses.T, target.basis.copies, axis=1)
        of_cell[strays[cells] & ~of_cell.any(axis=1)] = True
        marked = np.zeros(len(target.global_unknowns), dtype=bool)
        marked[target.cell_unknowns[cells][of_cell]] = True
        return target.ghosts.agree(marked, np.logical_or)[: target.layout.owned]
