"""Deciding which ranks need which items, from overlapping boxes."""

from mpi4py import MPI

import numpy as np

from dolfinx_mortar.arrays import Floats, Ints, distinct
from dolfinx_mortar.geometry.search.boxtree import BoxTree

#: Each rank tells the others where its items lie by at most this many boxes.
_COVER_BOXES = 128


class Regions:
    """Where the items of each rank's tree lie, in outline. Collective to create."""

    def __init__(self, comm: MPI.Comm, tree: BoxTree) -> None:
        self.comm = comm
        covers = comm.allgather(tree.cover(_COVER_BOXES))
        self.boxes = np.concatenate(covers)
        self.ranks = np.repeat(np.arange(comm.size), [len(cover) for cover in covers])
        self._tree = BoxTree(self.boxes, self.ranks)

    def overlapping(self, boxes: Floats, *, others: bool = False) -> tuple[Ints, Ints]:
        """Distinct pairs of a box's number and any, or any other, rank that it overlaps."""
        skip = np.full(len(boxes), self.comm.rank) if others else None
        return self._by_rank(*self._tree.overlaps(boxes, skip))

    def in_paths(self, boxes: Floats, directions: Floats) -> tuple[Ints, Ints]:
        """As `overlapping`, for any rank and for boxes that slide along a line each."""
        return self._by_rank(*self._tree.in_paths(boxes, directions))

    def _by_rank(self, items: Ints, regions: Ints) -> tuple[Ints, Ints]:
        pairs, _ = distinct(items * self.comm.size + self.ranks[regions])
        return np.divmod(pairs, self.comm.size)
