"""What the hierarchy asks of a source of coarse levels."""

from dataclasses import dataclass
from typing import Protocol

from dolfinx_mortar.arrays import Bools
from dolfinx_mortar.la.prolongation import Prolongation
from dolfinx_mortar.la.split_matrix import SplitMatrix


@dataclass(frozen=True)
class CoarseLevel:
    """The way down to the next level, and the source of the levels below that, if there are any."""

    prolongation: Prolongation
    below: "Coarsening | None"


class Coarsening(Protocol):
    """The nodes of one level, able to make the next coarser."""

    def coarsen(self, A: SplitMatrix, free: Bools) -> CoarseLevel | None:
        """Coarse functions that vanish at the dofs that are not `free`, or none. Collective."""

    def skipping(self) -> "Coarsening":
        """The same nodes, set to make the level after the next."""
