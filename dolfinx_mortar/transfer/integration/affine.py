"""Exact integration over the intersections of affine solid cells.

Where the source does not cover a cell, the nearest source cell's polynomial is continued: its
integral over the whole cell, less that over the intersections, is added. So the target's own mass
matrices apply everywhere, and polynomials are reproduced up to the boundary.
"""

from dataclasses import replace

import basix
import numpy as np

from dolfinx_mortar.arrays import Bools, Floats, Ints, sum_by
from dolfinx_mortar.geometry.intersection.tiling import Tiling
from dolfinx_mortar.geometry.reference.cell_maps import invert_runs, table_of
from dolfinx_mortar.geometry.reference.cell_shapes import tabulate
from dolfinx_mortar.transfer.basis import Basis, CellTable
from dolfinx_mortar.transfer.cell_rules import CellRule
from dolfinx_mortar.transfer.integration.assembly import Assembly
from dolfinx_mortar.transfer.integration.by_moments import has_moment_form, mixed_masses
from dolfinx_mortar.transfer.integration.overlay import (
    Overlay,
    Positions,
    gap_centres,
    uncovered_masses,
)
from dolfinx_mortar.transfer.integration.sampling import polynomial_degree
from dolfinx_mortar.transfer.products import Points

# A cell with less than this share uncovered is covered.
_ROUNDING = 1e-12


def pulled_back(
    assembly: Assembly, found: Positions, sources: CellTable
) -> tuple[Points, tuple[Ints, Ints]]:
    """The points with their reference coordinates, and those that have none on each side."""
    ours, theirs = assembly.target.cells.nodes[found.cells], sources.nodes[found.rows]
    shifts = ours[:, 0] - theirs[:, 0]
    (target, first), (source, second) = (
        invert_runs(basis.shapes, nodes, found.starts, shift, found.offsets)
        for basis, nodes, shift in (
            (assembly.test, ours, np.zeros_like(shifts)),
            (assembly.source.basis, theirs, shifts),
        )
    )
    points = Points(found.cells, found.rows, found.starts, found.weights, target, source)
    return points, (first, second)


def _barycentric_form(basis: Basis) -> Floats | None:
    """Coefficients in the barycentric coordinates, if the functions are linear on simplices."""
    if not (basis.plain and basis.shapes.simplex and basis.degree <= 1):
        return None
    return tabulate(basis.element, np.asarray(basix.geometry(basis.element.cell_type)))[
        0, :, :, 0
    ].T


def _continued(assembly: Assembly, cells: Ints, centres: Floats) -> tuple[CellTable, Ints]:
    """The source cell that is continued into the gap of each cell, as a row of a table."""
    found = assembly.source.locator.locate(centres)
    assembly.strays[cells] = assembly.reach.is_far(found, centres, cells)
    return assembly.source.fetch(found)


def _by_formula(assembly: Assembly, overlay: Overlay, left: Floats, right: Floats) -> Ints:
    """Integrate linear functions on simplices; return the cells with gaps."""
    n, targets = left.shape[1], assembly.target.cells

    def add(cells: Ints, columns: Ints, moments: Floats) -> None:
        if not np.array_equal(left.round(14), np.eye(n)):
            moments = left @ moments
        if not np.array_equal(right.round(14), np.eye(n)):
            moments = moments @ right.T
        assembly.add(cells, columns, moments)

    gaps: list[tuple[Ints, Floats, Floats]] = [
        (np.zeros(0, dtype=np.int64), np.zeros((0, 3)), np.zeros((0, n, n)))
    ]
    for chunk in overlay.chunks(np.arange(len(targets))):
        found = overlay.intersect(chunk)
        add(chunk.cells[found.target], overlay.table.unknowns.take(found.source, 0), found.mixed)
        missing = uncovered_masses(chunk, found)
        open_ = np.abs(missing.sum(axis=(1, 2))) > _ROUNDING * chunk.tiles.volumes
        gaps.append((chunk.cells[open_], gap_centres(chunk, missing)[open_], missing[open_]))
    cells, centres, missing = map(np.concatenate, zip(*gaps, strict=True))
    nearest, rows = _continued(assembly, cells, centres)
    offsets = (targets.nodes[cells, :n] - nearest.nodes[rows, :1]).reshape(-1, 3)
    inside = assembly.source.basis.shapes.pull_back(nearest.nodes, np.repeat(rows, n), offsets)
    values = np.column_stack([1 - inside.sum(axis=1), inside]).reshape(-1, n, n)
    add(cells, nearest.unknowns[rows], missing @ values)
    return cells


def _by_rule(assembly: Assembly, overlay: Overlay) -> Ints:
    """Integrate any functions; return the cells with gaps."""
    test, source, targets = assembly.test, assembly.source.basis, assembly.target.cells
    degree, most = test.total_degree + source.total_degree, assembly.most_points
    shares = np.zeros(len(targets))
    for chunk in overlay.chunks(np.arange(len(targets))):
        if has_moment_form(test) and has_moment_form(source):
            pairs = overlay.moments(chunk, degree)
            unknowns = overlay.table.unknowns.take(pairs.source, axis=0)
            assembly.add(chunk.cells[pairs.target], unknowns, mixed_masses(test, source, pairs))
            shares[chunk.cells] = sum_by(pairs.target, pairs.integrals[:, 0], len(chunk.cells))
        else:
            for found in overlay.positions(chunk, degree, most):
                points = pulled_back(assembly, found, overlay.table)[0]
                assembly.add_points(points, overlay.table)
                place = points.cells - chunk.cells[0]
                shares[chunk.cells] += sum_by(place, points.measures, len(chunk.cells))
        shares[chunk.cells] /= chunk.tiles.volumes
    cells = np.flatnonzero(np.abs(shares - 1) > _ROUNDING)
    nearest, rows = _continued(assembly, cells, locate_gaps(overlay, cells))
    rule = CellRule(test.shapes, polynomial_degree(test, source))
    for some in rule.chunks(np.arange(len(cells)), test.size + source.size):
        nodes, starts = targets.nodes[cells[some]], np.arange(len(some) + 1) * len(rule.points)
        weights = table_of(rule.weights(nodes).reshape(-1, 1), 1)[0]
        offsets = table_of(test.shapes.offsets(nodes, rule.points).reshape(-1, 3))
        whole = Positions(cells[some], rows[some], starts, weights, offsets)
        assembly.add_points(pulled_back(assembly, whole, nearest)[0], nearest)
    for chunk in overlay.chunks(cells):
        for found in overlay.positions(chunk, degree, most):
            continued = rows[np.searchsorted(cells, found.cells)]
            less = replace(found, rows=continued, weights=-found.weights)
            assembly.add_points(pulled_back(assembly, less, nearest)[0], nearest)
    return cells


def locate_gaps(overlay: Overlay, cells: Ints) -> Floats:
    """The centroid of the uncovered part of each of some cells."""
    chunks = overlay.chunks(cells)
    centres = [gap_centres(c, uncovered_masses(c, overlay.intersect(c))) for c in chunks]
    return np.concatenate([np.zeros((0, 3)), *centres])


def integrate_affine(assembly: Assembly) -> Bools:
    """Integrate over all cells; return which owned unknowns lie outside. Collective."""
    test, source = assembly.test, assembly.source.basis
    overlay = Overlay(
        assembly.source, assembly.target, (Tiling(source.shapes), Tiling(test.shapes))
    )
    left, right = _barycentric_form(test), _barycentric_form(source)
    if left is None or right is None:
        cells = _by_rule(assembly, overlay)
    else:
        cells = _by_formula(assembly, overlay, left, right)
    return assembly.reach.far_unknowns(cells, assembly.strays)
