"""The common refinement of two surfaces or curves: integrals over the parts that face each other.

Each pair of cells is projected along the normal of the smaller, whose measure is used. So the
smaller cells are covered exactly once, and the larger ones up to the difference in area.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_mortar._jit.lanes import WIDTH
from dolfinx_mortar.arrays import Bools, Floats, Ints, add_rows
from dolfinx_mortar.geometry.intersection.facet_overlay import HEIGHT, WEIGHT, FacingPoints
from dolfinx_mortar.geometry.intersection.patches import (
    WARP,
    Patches,
    curve_points,
    surface_points,
)
from dolfinx_mortar.geometry.reference.cell_maps import new_table
from dolfinx_mortar.geometry.reference.lattices import subcell_maps
from dolfinx_mortar.geometry.search.boxtree import BoxTree
from dolfinx_mortar.parallel.table import Table
from dolfinx_mortar.transfer.basis import Basis
from dolfinx_mortar.transfer.integration.assembly import Assembly, Blocks
from dolfinx_mortar.transfer.products import Points, products, runs_of
from dolfinx_mortar.transfer.reach import OF_DIAGONAL
from dolfinx_mortar.transfer.side import Side

# Patches face each other if the cosine of their angle is at least this.
_COSINE = 0.5
# The gap may lean away from a patch's normal by this slope.
_LEAN = 0.3
_FINEST, _CHUNK_PAIRS = 8, 200_000


@dataclass(frozen=True, eq=False)
class Overlaps(Table):
    """The parts of patches that face each other.

    Attributes:
        cells: The target cell of each.
        sources: The global number of its source cell.
        measures: Its measure.
        heights: The mean distance between its two sides.
        angles: A bound on the angle between them.
    """

    cells: Ints
    sources: Ints
    measures: Floats
    heights: Floats
    angles: Floats


@dataclass(frozen=True)
class Refinement:
    """The integrals over some overlaps.

    Attributes:
        overlaps: Those.
        lots: The block of each, in lots.
        masses: For each owned target cell, the products of the test functions over its overlaps.
    """

    overlaps: Overlaps
    lots: list[Blocks]
    masses: Floats


def _lattice_size(side: Side, basis: Basis) -> int:
    shapes, n = basis.shapes, 1
    if not shapes.affine:
        warp = Patches.of(shapes, shapes.nodes, 1, shapes.element.degree + 1).warp
        n = int(
            np.clip(np.ceil(side.comm.allreduce(warp.max(initial=0), MPI.MAX) / WARP), 1, _FINEST)
        )
    return n + -n % basis.pieces


class FacingOverlay:
    """The patches of the owned target cells, followed by those of the source cells near them.

    Only creating it is collective.
    """

    def __init__(self, assembly: Assembly) -> None:
        source, target, tolerance = assembly.source, assembly.target, assembly.reach.tolerance
        self._assembly, self._bases = assembly, (assembly.test, source.basis)
        self._n = _lattice_size(target, assembly.test), _lattice_size(source, source.basis)
        self._curves = assembly.test.shapes.tdim == 1

        def allowed(boxes: Floats) -> Floats:
            sizes = np.linalg.norm(boxes[:, 1] - boxes[:, 0], axis=1)
            return np.maximum(OF_DIAGONAL * sizes, tolerance or 0)

        def widened(boxes: Floats, margins: Floats) -> Floats:
            return np.stack([boxes[:, 0] - margins, boxes[:, 1] + margins], axis=1)

        self.table = (
            source.cells
            if source.comm.size == 1
            else source.cells_near(
                *(
                    widened(b, (1 + _LEAN) * allowed(b)[:, None])
                    for b in (target.cells.boxes, source.cells.boxes)
                )
            )
        )
        powers, parts, reaches = max(b.shapes.element.degree for b in self._bases) + 1, [], []
        for basis, cells, n in zip(self._bases, (target.cells, self.table), self._n, strict=True):
            parts.append(Patches.of(basis.shapes, cells.nodes, n, powers))
            reaches.append(np.repeat(allowed(cells.boxes), n**basis.shapes.tdim))
        self._count, self._patches = len(parts[0]), Patches.stack(parts)
        self._reach = np.concatenate(reaches)
        spread = 1.0 if self._curves else np.minimum(np.abs(self._patches.axis) + _LEAN, 1)
        self._boxes = widened(self._patches.boxes, self._reach[:, None] * spread)
        self._maps = None if self._curves else self._patches.maps()

    def _pairs(self) -> Iterator[tuple[Ints, Floats]]:
        """In lots, what `Patches.facing` gives for a target and a source patch."""
        ours, theirs = np.split(self._boxes, [self._count])
        # The tree holds the coarser mesh, as it costs more to build than to search.
        swapped = len(ours) < len(theirs)
        tree, queries = (BoxTree(ours), theirs) if swapped else (BoxTree(theirs), ours)
        for start in range(0, len(queries), _CHUNK_PAIRS // 8):
            asked, found = tree.overlaps(queries[start : start + _CHUNK_PAIRS // 8])
            pairs = np.array(
                [found, asked + start] if swapped else [asked + start, found], np.int64
            )
            pairs[1] += self._count
            yield self._patches.facing(pairs, _COSINE, curves=self._curves)

    def _reference(self, side: int, found: FacingPoints, patches: Ints, first: Bools) -> Floats:
        """The table of the reference coordinates in one side's cells."""
        shapes, n = self._bases[side].shapes, self._n[side]
        table = new_table(shapes.tdim, len(patches) * found.size)
        given = found.table[:4, :-WIDTH].reshape(2, 2, -1, found.size)[:, : shapes.tdim]
        x = np.where(first[:, None], given[0], given[1])
        if n > 1:
            origins, axes = subcell_maps(shapes.element.cell_type, n)
            part = patches % len(origins)
            x = origins[part].T[:, :, None] + np.einsum("apq,pak->kpq", x, axes[part])
        table[:, :-WIDTH] = x.reshape(shapes.tdim, -1)
        return table

    def _integrate(
        self, found: FacingPoints, pairs: Ints, sines: Floats
    ) -> tuple[Overlaps, Blocks, Floats, Bools]:
        """The overlaps of some points, their two kinds of blocks, and which are within reach."""
        assembly, tdim, starts = self._assembly, self._bases[0].shapes.tdim, runs_of(found.pair)
        pairs = pairs.take(found.pair, axis=1)
        first, local = pairs[0] < pairs[1], (np.minimum(*pairs), np.maximum(*pairs) - self._count)
        cells, rows = (p[starts[:-1]] // n**tdim for p, n in zip(local, self._n, strict=True))
        ours, theirs = (self._reference(k, found, local[k], first != k) for k in range(2))
        points = Points(cells, rows, starts * found.size, found.table[WEIGHT], ours, theirs)
        left, right = assembly.values(points, self.table)
        blocks, met = assembly.blocks(points, self.table, left, right), pairs.take(starts[:-1], 1)
        factors = np.array([np.ones_like(points.weights), np.abs(found.table[HEIGHT])])[:, None]
        sums = products(factors[:1], factors, np.abs(points.weights), points.starts)[:, 0]
        heights = sums[:, 1] / np.maximum(sums[:, 0], 1e-300)
        angles = sines[found.pair[starts[:-1]]] + 4 * np.add(*self._patches.warp[met])
        overlaps = Overlaps(cells, blocks.sources, points.measures, heights, angles)
        own = products(left, left, points.weights, points.starts)
        return overlaps, blocks, own, heights <= np.maximum(*self._reach[met])

    def refinement(self, hidden: Bools | None = None) -> Refinement:
        """The integrals over all overlaps, but for any that are `hidden` among those."""
        assembly, (test, source), none = self._assembly, self._bases, np.zeros(0)
        degree = test.total_degree + max(test.total_degree, source.total_degree)
        lots, masses, done = [assembly.no_blocks()], np.zeros_like(assembly.masses), 0
        parts = [Overlaps(lots[0].cells, lots[0].sources, none, none, none)]
        for pairs, sines in self._pairs():
            some = [lots[0]]
            for found in (
                curve_points(self._patches, pairs, degree)
                if self._maps is None
                else surface_points(self._patches, self._maps, pairs, degree)
            ):
                overlaps, blocks, own, near = self._integrate(found, pairs, sines)
                kept = np.flatnonzero(near)
                if hidden is not None:
                    kept, done = kept[~hidden[done : done + len(kept)]], done + len(kept)
                if len(kept) < len(near):
                    overlaps, blocks, own = overlaps.take(kept), blocks.take(kept), own[kept]
                add_rows(masses, overlaps.cells, own)
                parts.append(overlaps)
                some.append(blocks)
            lots.append(Blocks.stack(some))
        return Refinement(Overlaps.stack(parts), lots, masses)
