"""Coarse levels from the meshes that the fine ones were refined from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from dolfinx import fem

from dolfinx_mortar.arrays import Bools
from dolfinx_mortar.la.block_matrix import BlockMatrix
from dolfinx_mortar.la.prolongation import Prolongation, reached
from dolfinx_mortar.la.sparse import RowMatrix, block_diagonal
from dolfinx_mortar.meshes.assembly import Domain, bare_meshes
from dolfinx_mortar.multigrid.coarsening import CoarseLevel
from dolfinx_mortar.transfer.nested import nested_interpolation

# A level that keeps more than this share of the nodes, as after local refinement, is passed over.
_MOST_KEPT = 0.5


@dataclass(frozen=True)
class NestedMeshes:
    """Linear elements on each part's earlier meshes.

    Attributes:
        weights: The interpolation from each of them to the next finer level, coarsest first.
    """

    weights: list[RowMatrix]

    @classmethod
    def below(cls, spaces: Sequence[fem.FunctionSpace], levels: Sequence[Domain]) -> Self:
        """The levels under a space on each mesh. Collective."""
        if not isinstance(levels, Sequence) or not levels:
            raise TypeError("`coarse_meshes` must be a list of one or more levels, coarsest first.")
        weights: list[RowMatrix] = []
        for level in reversed(levels):
            coarse = [fem.functionspace(mesh, ("Lagrange", 1)) for mesh in bare_meshes(level)]
            if len(coarse) != len(spaces):
                raise ValueError(
                    f"Each level of `coarse_meshes` must have {len(spaces)} meshes, in the order of"
                    f" the spaces, but one has {len(coarse)}."
                )
            step = block_diagonal(list(map(nested_interpolation, coarse, spaces)))
            if weights and weights[0].columns.size > _MOST_KEPT * weights[0].rows.size:
                step = weights.pop(0) @ step
            weights.insert(0, step)
            spaces = coarse
        return cls(weights)

    def skipping(self) -> Self:
        """The same nodes, with the finest of the meshes left out."""
        *others, below, finest = self.weights
        return type(self)([*others, finest @ below])

    def coarsen(self, A: BlockMatrix, free: Bools) -> CoarseLevel:
        """The level of the finest remaining mesh. Collective."""
        *others, weights = self.weights
        prolongation = Prolongation(weights, free, reached(weights, free))
        return CoarseLevel(prolongation, type(self)(others) if others else None)
