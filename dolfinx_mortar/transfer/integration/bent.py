"""Integration between solid meshes whose cells are warped or curved, or that hold macro elements.

The straight tiles of the two meshes are clipped, and the true basis functions are evaluated at the
points of a rule on each piece. Those points define a projection onto each target cell's functions,
which reproduces what both spaces hold. `Balance` then restores the integral.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_mortar.arrays import Bools, Floats, Ints, sum_by
from dolfinx_mortar.geometry.intersection.tiling import Tiling
from dolfinx_mortar.transfer.basis import Basis, CellTable
from dolfinx_mortar.transfer.integration.affine import locate_gaps, pulled_back
from dolfinx_mortar.transfer.integration.assembly import Assembly, Blocks
from dolfinx_mortar.transfer.integration.balance import Balance, fitted_polynomials, rounding_of
from dolfinx_mortar.transfer.integration.overlay import Overlay, Positions
from dolfinx_mortar.transfer.integration.sampling import sample_gaps
from dolfinx_mortar.transfer.products import products, runs_of
from dolfinx_mortar.transfer.side import Side

# A lattice is fine enough if the distortion of its cells, in units of the whole cell, is below
# these in the worst cell and in the mean. Slivers are about a third as thick.
_WORST, _MEAN, _FINEST = 0.4, 0.2, 4
# It is refined down to this distortion while that costs little: while it has few cells, by
# dimension, or its cells are this many times as long as those of the other mesh.
_AIM, _FEW, _LONGER = 1e-3, {2: 2000, 3: 250}, 3
# On straight quadrilaterals: the accuracy of the rule aimed at, and the most degrees spent on it.
_ACCURACY, _MOST_EXTRA = 1e-13, 20


def _tiling(side: Side, basis: Basis, other: Side) -> Tiling:
    shapes, count, dim = basis.shapes, side.cell_layout.size, basis.shapes.tdim
    if shapes.affine or dim == 1 or (dim == 2 and shapes.straight):
        return Tiling(shapes, basis.pieces)
    worst = side.comm.allreduce(shapes.distortions.max(initial=0), op=MPI.MAX)
    mean = (side.comm.allreduce(np.sum(shapes.distortions**2)) / count) ** 0.5
    needed = min(np.ceil(max(worst / _WORST, mean / _MEAN) ** 0.5), _FINEST)
    cheap = (max(_FEW[dim], other.cell_layout.size / _LONGER**dim) / count) ** (1 / dim)
    n = int(max(needed, min(cheap + 1e-9, np.ceil((worst / _AIM) ** 0.5)), 1))
    return Tiling(shapes, n + -n % basis.pieces)


def _piece_degree(assembly: Assembly) -> int:
    """The degree of the rule on the pieces, which is exact if both meshes are affine.

    In other cells the functions are no polynomials, and each further degree gains about a factor of
    the distortion. That is worth having where the tiles are exact, and where it is cheap.
    """
    test, source = assembly.test, assembly.source.basis
    total = test.total_degree + max(test.total_degree, source.total_degree)
    if test.shapes.affine and source.shapes.affine:
        return total
    if test.shapes.tdim == 3:
        return test.degree + max(test.degree, source.degree)
    if not (test.shapes.straight and source.shapes.straight):
        return total + 2
    largest = max(basis.shapes.distortions.max(initial=1e-16) for basis in (test, source))
    distortion = assembly.target.comm.allreduce(largest, op=MPI.MAX)
    return total + min(int(np.log(_ACCURACY) / np.log(min(2 * distortion, 0.5))), _MOST_EXTRA)


def _continue_values(
    basis: Basis, cells: CellTable, offsets: Floats, points: Ints, values: Floats
) -> None:
    """At points that have no preimage under a cell's map, take the functions' polynomial fits."""
    frames, fits = fitted_polynomials(basis, cells, basis.element.embedded_subdegree)
    values[:, 0, points] = (frames.monomials(offsets[:, None]) @ fits)[:, 0].T


def _integrate(
    assembly: Assembly, found: Positions, sources: CellTable, masses: Floats
) -> tuple[Blocks, Floats]:
    """The blocks and volumes of some runs. The products of the test functions go to `masses`."""
    points, failures = pulled_back(assembly, found, sources)
    left, right = assembly.values(points, sources)
    targets = assembly.target.cells
    sides = (
        (assembly.test, targets, found.cells, left),
        (assembly.source.basis, sources, found.rows, right),
    )
    for (basis, table, rows, values), failed in zip(sides, failures, strict=True):
        if len(failed) and basis.has_constants:
            run = np.searchsorted(found.starts, failed, side="right") - 1
            cells = table.take(rows[run])
            shifts = targets.nodes[found.cells[run], 0] - cells.nodes[:, 0]
            _continue_values(basis, cells, found.offsets[:, failed].T + shifts, failed, values)
    runs = runs_of(points.cells)
    masses[points.cells[runs[:-1]]] += products(left, left, points.weights, points.starts[runs])
    return assembly.blocks(points, sources, left, right), points.measures


def integrate_bent(assembly: Assembly) -> Bools:
    """Integrate over all cells; return which owned unknowns lie outside. Collective."""
    source, target, degree = assembly.source, assembly.target, _piece_degree(assembly)
    tilings = _tiling(source, source.basis, target), _tiling(target, assembly.test, source)
    overlay = Overlay(source, target, tilings)
    balance = Balance(assembly, tilings, overlay.table) if assembly.has_constants else None
    masses, gaps = np.zeros_like(assembly.masses), np.zeros(len(assembly.masses))

    def finish(blocks: Blocks) -> None:
        projections = assembly.projections(blocks, masses)
        assembly.add(blocks.cells, blocks.unknowns, assembly.masses[blocks.cells] @ projections)
        if balance is not None:
            balance.count_projections(blocks, projections)

    waiting = [assembly.no_blocks()]
    for chunk in overlay.chunks(np.arange(len(gaps))):
        missing, parts = chunk.tiles.volumes, [assembly.no_blocks()]
        for found in overlay.positions(chunk, degree, assembly.most_points):
            blocks, volumes = _integrate(assembly, found, overlay.table, masses)
            missing = missing - sum_by(blocks.cells - chunk.cells[0], volumes, len(missing))
            parts.append(blocks)
            if balance is not None:
                balance.count_pieces(blocks, found.rows, volumes)
        noise = rounding_of(target.cells.nodes[chunk.cells], chunk.tiles.volumes, target)
        gaps[chunk.cells] = missing * (np.abs(missing) > noise)
        blocks = Blocks.stack(parts)
        waiting.append(blocks.take(np.flatnonzero(gaps[blocks.cells])))
        finish(blocks.take(np.flatnonzero(gaps[blocks.cells] == 0)))

    cells = np.flatnonzero(gaps)
    centres = locate_gaps(overlay, cells)
    if balance is not None:
        balance.settle(masses, cells, centres)
    assembly.strays[cells] = assembly.reach.is_far(source.locator.locate(centres), centres, cells)
    waiting.append(sample_gaps(assembly, cells, gaps, lambda found, _: found.distance > 0, masses))
    blocks = Blocks.stack(waiting)
    finish(blocks.take(np.argsort(blocks.cells, kind="stable")))
    # A curved cell may bulge out of the source although its tiles do not.
    doubtful = cells if assembly.test.shapes.straight else np.union1d(cells, target.rim_cells)
    return assembly.reach.far_unknowns(doubtful, assembly.strays)
