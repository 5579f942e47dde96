"""Generated coarse levels: Kuhn lattices whose spacing follows the mesh.

All lattices have the same origin, and spacings that are a power of two apart. Each node takes the
one that is about twice as coarse as its own surroundings, and is interpolated from the corners of
the lattice simplex around it. Corners at the same position are one coarse node, whichever lattice
they came from. The lattices need not fit together: every row of the prolongation reproduces linear
functions by itself. A graded mesh is thus coarsened by the same factor everywhere.
"""

from dataclasses import dataclass, replace
from typing import Self

from mpi4py import MPI

import numpy as np

from dolfinx_mortar.arrays import (
    Bools,
    Floats,
    Ints,
    Static,
    kernel,
    max_by,
    offsets_of,
    registers,
    static,
)
from dolfinx_mortar.geometry.nodes import Nodes
from dolfinx_mortar.multigrid.coarsening import CoarseLevel
from dolfinx_mortar.multigrid.pieces import EMPTY, split_supports
from dolfinx_mortar.multigrid.prolongation import Prolongation, on_fewer_ranks, reached
from dolfinx_mortar.multigrid.split_matrix import SplitMatrix
from dolfinx_mortar.parallel.routing import Access, global_max, global_sum
from dolfinx_mortar.parallel.sparse import RowMatrix

#: Spacing of the first lattice over that of the nodes.
RATIO = 2.2
#: A level with at most this many dofs is the coarsest, and is factorised.
COARSEST_DOFS = 1000

_ROUNDING = 1e-10
# A lattice that keeps more than this share of the nodes is passed over for the next coarser.
_MOST_KEPT = 0.5
_ATTEMPTS = 3
_HASH = (0x2545F4914F6CDD1D, 0x5851F42D4C957F2D, 0x14057B7EF767814F)


@kernel
def _interpolate(
    points: Floats,
    spacing: Floats,
    active: Bools,
    threshold: float,
    slots: Static,
    keys: Ints,
    weights: Floats,
    corners: Ints,
) -> None:
    """Barycentric weights in the lattice simplex around each point.

    Slot `v` is the corner reached from the cube's lowest by a step along each of the `v` axes with
    the largest fractional coordinates; `corners` has those axes as bits. Keys are hashes of the
    position, compared only between neighbouring nodes.
    """
    dim = len(slots) - 1
    fraction, ranked = registers(points, slots), registers(points, slots)
    for i in range(len(points)):
        if not active[i]:
            continue
        key = np.int64(1)
        for k in range(dim):
            cube = np.floor(points[i, k] / spacing[i])
            fraction[k] = points[i, k] / spacing[i] - cube
            key += np.int64(cube * spacing[i]) * _HASH[k]
        for v in range(dim + 1):
            keys[i, v], ranked[v] = key, 0.0
        for k in range(dim):
            rank = 0
            for other in range(dim):
                rank += (
                    fraction[other] >= fraction[k] if other < k else fraction[other] > fraction[k]
                )
            ranked[rank] = fraction[k]
            for v in range(1, dim + 1):
                keys[i, v] += (v > rank) * np.int64(spacing[i]) * _HASH[k]
                corners[i, v] |= (v > rank) << k
        largest, total = 0.0, 0.0
        for v in range(dim + 1):
            weights[i, v] = (ranked[v - 1] if v else 1.0) - ranked[v]
            largest = max(largest, weights[i, v])
        for v in range(dim + 1):
            kept = weights[i, v] >= threshold * largest
            keys[i, v] = keys[i, v] if kept else EMPTY
            total += weights[i, v] * kept
        for v in range(dim + 1):
            weights[i, v] /= total


@dataclass(frozen=True)
class Lattice:
    """The nodes of a level, placed for coarsening.

    Attributes:
        points: Positions, from the lattices' origin, in units of the finest spacing.
        spacing: For each node, the power of two that is the spacing of its lattice.
        truncation: Weights below this share of their row's largest are dropped.
        coarsest_dofs: Size at which to stop.
    """

    points: Floats
    spacing: Floats
    truncation: float
    coarsest_dofs: int

    @classmethod
    def around(cls, comm: MPI.Comm, nodes: Nodes, truncation: float, coarsest_dofs: int) -> Self:
        """Fit the lattices to the nodes of a finite element space. Collective."""
        octave = np.log2(RATIO * nodes.spacing)
        # The circular mean puts the commonest spacing in the middle of an octave.
        angle = (2 * np.pi * octave).astype(np.float32)
        sums = [function(angle).sum(dtype=np.float64) for function in (np.sin, np.cos)]
        phase = np.round(np.arctan2(*global_sum(comm, np.array(sums))) / (2 * np.pi), 3)
        level = np.rint(octave - phase)
        table = [level, *nodes.points.T]
        finest, *origin = -global_max(comm, np.array([-row.min(initial=np.inf) for row in table]))
        points = (nodes.points - origin) / 2 ** (finest + phase)
        return cls(points, np.exp2(level - finest), truncation, coarsest_dofs)

    def coarsen(self, A: SplitMatrix, free: Bools) -> CoarseLevel | None:
        """The next level, unless no dof is free. Collective."""
        active = free.any(axis=1)
        before = A.layout.comm.allreduce(int(active.sum()))
        if before == 0:
            return None
        lattice = self
        for _ in range(_ATTEMPTS):
            weights, coarse = lattice._next(A, active)
            if weights.columns.size <= _MOST_KEPT * before:
                break
            lattice = replace(lattice, spacing=2 * lattice.spacing)
        size = weights.columns.size
        coarsest = size * A.block_size <= self.coarsest_dofs or size > (1 + _MOST_KEPT) / 2 * before
        layout = on_fewer_ranks(
            weights.columns, A.block_size, coarsest=size * A.block_size <= self.coarsest_dofs
        )
        move = Access(weights.columns, layout.indices())
        weights = replace(weights, columns=layout)
        below = replace(coarse, points=move.read(coarse.points), spacing=move.read(coarse.spacing))
        prolongation = Prolongation(weights, free, reached(weights, free))
        return CoarseLevel(prolongation, None if coarsest else below)

    def _next(self, A: SplitMatrix, active: Bools) -> tuple[RowMatrix, Self]:
        count, dim = self.points.shape
        keys = np.full((count, dim + 1), EMPTY, dtype=np.int64)
        weights, corners = np.zeros(keys.shape), np.zeros(keys.shape, dtype=np.uint8)
        threshold = max(self.truncation, _ROUNDING)
        _interpolate(
            self.points, self.spacing, active, threshold, static(dim + 1), keys, weights, corners
        )
        pieces = split_supports(A, keys)
        filled = np.flatnonzero(keys != EMPTY)
        rows = filled // (dim + 1)
        indptr = offsets_of(np.bincount(rows, minlength=count))
        matrix = RowMatrix(
            A.layout, pieces.layout, indptr, pieces.of_slot.take(filled), weights.take(filled)
        )

        node = pieces.first_slot // (dim + 1)
        steps = corners.take(pieces.first_slot)[:, None] >> np.arange(dim) & 1
        spacing = self.spacing[node, None]
        points = (np.floor(self.points[node] / spacing) + steps) * spacing
        access, local = matrix.compressed
        widest = max_by(local, self.spacing[rows], len(access.indices))
        widest = access.update(np.zeros(len(node)), widest, np.maximum)
        return matrix, replace(self, points=points, spacing=2 * widest)
