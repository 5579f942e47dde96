"""The common refinement of two surfaces or curves: integrals over the parts that face each other.

Each pair of cells is projected along the normal of the smaller, whose measure is used. So the
smaller cells are covered exactly once, and the larger ones up to the difference in area.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_mortar._jit.lanes import WIDTH
from dolfinx_mortar.arrays import Bools, Floats, Ints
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
class Overlaps(Blocks):
    """Blocks over the parts of patches that face each other.

    Attributes:
        own: The products of the test functions with each other.
        measures: The measure of each part.
        heights: The mean distance between its two sides.
        angles: A bound on the angle between them.
    """

    own: Floats
    measures: Floats
    heights: Floats
    angles: Floats


def _lattice_size(side: Side, basis: Basis) -> int:
    shapes, n = basis.shapes, 1
    if not shapes.affine:
        warp = Patches.of(shapes, shapes.nodes, 1, shapes.element.degree + 1).warp
        n = int(
            np.clip(np.ceil(side.comm.allreduce(warp.max(initial=0), MPI.MAX) / WARP), 1, _FINEST)
        )
    return n + -n % basis.pieces


class _Overlay:
    """The patches of the owned target cells, followed by those of the source cells near them."""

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

    def pairs(self) -> Iterator[Ints]:
        """In lots, the pairs of a target and a source patch that may face each other."""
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
            cosines = np.einsum("pk,pk->p", *self._patches.axis.take(pairs, axis=0))
            yield pairs.compress(np.abs(cosines) >= _COSINE, axis=1)

    def _reference(self, side: int, found: FacingPoints, patches: Ints, first: Bools) -> Floats:
        """The table of the reference coordinates in one side's cells."""
        shapes, n = self._bases[side].shapes, self._n[side]
        table = new_table(shapes.tdim, len(patches) * found.size)
        given = found.table[:4, :-WIDTH].reshape(2, 2, -1, found.size)[:, : shapes.tdim]
        x = np.where(first[:, None], *given)
        if n > 1:
            origins, axes = subcell_maps(shapes.element.cell_type, n)
            part = patches % len(origins)
            x = origins[part].T[:, :, None] + np.einsum("apq,pak->kpq", x, axes[part])
        table[:, :-WIDTH] = x.reshape(shapes.tdim, -1)
        return table

    def overlaps(self, pairs: Ints) -> Iterator[Overlaps]:
        """The integrals over those of some pairs that do."""
        assembly, patches, (test, source) = self._assembly, self._patches, self._bases
        degree = test.total_degree + max(test.total_degree, source.total_degree)
        # Of equal patches the target's comes first, whatever the rounding.
        ours_first = patches.area[pairs[0]] <= (1 + 1e-9) * patches.area[pairs[1]]
        ordered = np.where(ours_first, pairs, pairs[::-1])
        for found in (
            curve_points(patches, ordered, degree)
            if self._maps is None
            else surface_points(patches, self._maps, ordered, degree)
        ):
            starts, first = runs_of(found.pair), ours_first[found.pair]
            local = pairs[0, found.pair], pairs[1, found.pair] - self._count
            cells, rows = (
                p[starts[:-1]] // n**test.shapes.tdim for p, n in zip(local, self._n, strict=True)
            )
            references = (
                self._reference(0, found, local[0], first),
                self._reference(1, found, local[1], ~first),
            )
            points = Points(cells, rows, starts * found.size, found.table[WEIGHT], *references)
            left, right = assembly.values(points, self.table)
            blocks, measures = assembly.blocks(points, self.table, left, right), points.measures
            sizes = np.abs(points.weights)
            heights, sizes = (
                np.add.reduceat(v, points.starts[:-1])
                for v in (sizes * np.abs(found.table[HEIGHT]), sizes)
            )
            heights /= np.maximum(sizes, 1e-300)
            met = pairs[:, found.pair[starts[:-1]]]
            angles = patches.sines(met) + 4 * patches.warp[met].sum(axis=0)
            own = products(left, left, points.weights, points.starts)
            result = Overlaps(*blocks.columns(), own, measures, heights, angles)
            near = heights <= self._reach[met].max(axis=0)
            yield result if near.all() else result.take(np.flatnonzero(near))


def find_overlaps(assembly: Assembly) -> Overlaps:
    """The integrals over all parts of the owned target cells that face the source. Collective."""
    overlay, none = _Overlay(assembly), np.zeros(0)
    empty = Overlaps(*assembly.no_blocks().columns(), assembly.masses[:0], none, none, none)
    return Overlaps.stack(
        [empty, *(each for lot in overlay.pairs() for each in overlay.overlaps(lot))]
    )
