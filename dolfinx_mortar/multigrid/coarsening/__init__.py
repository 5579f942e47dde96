"""The sources of coarse levels, and what the hierarchy asks of them."""

from dataclasses import dataclass
from typing import Protocol

from dolfinx_mortar.arrays import Bools
from dolfinx_mortar.la.block_matrix import BlockMatrix
from dolfinx_mortar.la.prolongation import Prolongation


@dataclass(frozen=True)
class CoarseLevel:
    """The way down to the next level, and the source of the levels below that, if there are any."""

    prolongation: Prolongation
    below: "Coarsening | None"


class Coarsening(Protocol):
    """The nodes of one level, able to make the next coarser."""

    def coarsen(self, A: BlockMatrix, free: Bools) -> CoarseLevel | None:
        """Coarse functions that vanish at the dofs that are not `free`, or none. Collective."""

    def skipping(self) -> "Coarsening":
        """The same nodes, set to make the level after the next."""
