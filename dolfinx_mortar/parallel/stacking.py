"""One numbering for several distributed ranges."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from dolfinx_mortar.arrays import Ints, offsets_of
from dolfinx_mortar.parallel.routing import IndexMap


class Stacking:
    """Each rank lists what it owns of the first range, then of the second, and so on.

    That is the order of a DOLFINx block vector. Collective to create.

    Args:
        comm: The ranks.
        owned: How much of each range this rank owns.

    Attributes:
        layout: Distribution of the whole.
        offsets: Where each range starts among this rank's owned indices.
    """

    def __init__(self, comm: MPI.Comm, owned: Sequence[int]) -> None:
        counts = np.array(comm.allgather(list(owned)), dtype=np.int64)
        self.layout = IndexMap(comm, offsets_of(counts.sum(axis=1)))
        self.offsets = offsets_of(owned)
        self._first_in_range = np.cumsum(counts, axis=0) - counts
        first_in_stack = self.layout.offsets[:-1, None] + np.cumsum(counts, axis=1) - counts
        self._shift = first_in_stack - self._first_in_range

    def renumber(self, k: int, indices: Ints) -> Ints:
        """Numbers in the stack of indices given by their global numbers in range `k`."""
        if not self._shift[:, k].any():
            return indices.astype(np.int64, copy=False)
        owners = np.searchsorted(self._first_in_range[:, k], indices, side="right") - 1
        return indices + self._shift[owners, k]
