"""Dealing points to the ranks by recursive coordinate bisection.

A graph partitioner sees no edge between the parts of an assembly, so it likes to cut along their
interfaces. Then every tie or contact couples two ranks, and the non-mortar side's rank does all of
that work. Cuts through space keep facing cells together, and share out the interfaces too.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_mortar.arrays import Floats, Ints, max_by
from dolfinx_mortar.parallel.routing import global_max, global_sum

# Each round narrows a cut down to one of so many bins; four resolve a mesh graded by 1e9.
_BINS, _ROUNDS = 256, 4
# Cuts lean by this much, so that a plane of cells in a structured mesh can be divided too.
_LEAN = np.array([1, 1e-3, 1e-6])


def _extent(comm: MPI.Comm, group: Ints, values: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest value in each group, or zeros."""
    ends = [max_by(group, sign * values, comm.size, -np.inf) for sign in (-1, 1)]
    low, high = np.nan_to_num(global_max(comm, np.array(ends)), neginf=0)
    return -low, high


def _cuts(comm: MPI.Comm, group: Ints, heights: Floats, shares: Floats) -> Floats:
    """For each group, the height below which a share of its points lies."""
    low, high = _extent(comm, group, heights)
    width = np.where(high > low, high - low, 1)
    for _ in range(_ROUNDS):
        width = width / _BINS
        bins = np.clip(np.floor((heights - low[group]) / width[group]), -1, _BINS) + 1
        slots = group * (_BINS + 2) + bins.astype(np.int64)
        counts = global_sum(comm, np.bincount(slots, minlength=comm.size * (_BINS + 2)))
        below = counts.reshape(comm.size, -1).cumsum(axis=1)
        low = low + width * (below[:, 1:-1] <= shares[:, None] * below[:, -1:]).sum(axis=1)
    return low


def bisected(comm: MPI.Comm, points: Floats) -> Ints:
    """The rank for each of this rank's points, such that all get equally many. Collective."""
    group, sizes = np.zeros(len(points), dtype=np.int64), np.zeros(comm.size, dtype=np.int64)
    sizes[0], dim = comm.size, points.shape[1]  # A group is named after its first rank.
    while (sizes > 1).any():
        spans = [np.subtract(*_extent(comm, group, column)) for column in points.T]
        directions = _LEAN[:dim][np.argsort(np.argsort(spans, axis=0, kind="stable"), axis=0)].T
        heights, lower = np.einsum("nd,nd->n", points, directions[group]), sizes // 2
        cuts = _cuts(comm, group, heights, lower / np.maximum(sizes, 1))
        group += lower[group] * (heights >= cuts[group])
        split = np.flatnonzero(lower)
        sizes[split + lower[split]], sizes[split] = sizes[split] - lower[split], lower[split]
    return group
