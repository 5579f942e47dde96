"""The levels of a semi-geometric multigrid method: prolongations and Galerkin operators."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Bools
from dolfinx_mortar.la.galerkin import GalerkinProduct
from dolfinx_mortar.la.petsc_matrix import create_aij, is_symmetric
from dolfinx_mortar.la.prolongation import Prolongation
from dolfinx_mortar.la.split_matrix import SplitMatrix, split_matrix
from dolfinx_mortar.multigrid.coarsening.protocol import Coarsening
from dolfinx_mortar.parallel.routing import IndexMap
from dolfinx_mortar.timing import timed


@dataclass
class Level:
    """One level's matrix, in PETSc's form and in the smoother's.

    Attributes:
        smoothed: Which owned nodes the default smoother relaxes, if not all.
    """

    operator: PETSc.Mat
    split: SplitMatrix
    smoothed: Bools | None = None

    @classmethod
    def of(cls, operator: PETSc.Mat, block_size: int) -> Self:
        """The level of an assembled matrix, whose communicator `split` borrows. Collective."""
        offsets = operator.getOwnershipRanges().astype(np.int64) // block_size
        nodes = IndexMap(operator.comm.tompi4py(), offsets)
        return cls(operator, split_matrix(operator, nodes, block_size, is_symmetric(operator)))


def _nonzeros(matrix: PETSc.Mat) -> int:
    return int(matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"])


class Hierarchy:
    """The levels of a multigrid method. Printing them needs no communication.

    Attributes:
        prolongations: The matrices `P_l` from each level to the next finer, coarsest first. In an
            immediate hierarchy each leads straight to the finest.
    """

    _kind = "Hierarchy"

    def __init__(self, levels: list[Level], prolongations: list[PETSc.Mat]) -> None:
        self._levels, self.prolongations = levels, prolongations
        self._unknowns = [level.operator.getSize()[0] for level in self._levels]
        self._nonzeros = [_nonzeros(level.operator) for level in self._levels]
        self._transfer_nonzeros = sum(map(_nonzeros, self.prolongations))

    @property
    def operators(self) -> list[PETSc.Mat]:
        """The matrices `A_l`, coarsest first. The last is the problem's own."""
        return [level.operator for level in self._levels]

    @property
    def grid_complexity(self) -> float:
        """Unknowns on all levels over those on the finest."""
        return sum(self._unknowns) / self._unknowns[-1]

    @property
    def operator_complexity(self) -> float:
        """Stored matrix entries on all levels over those on the finest."""
        return sum(self._nonzeros) / self._nonzeros[-1]

    @property
    def prolongation_complexity(self) -> float:
        """Entries of all prolongations over those of the finest matrix."""
        return self._transfer_nonzeros / self._nonzeros[-1]

    def __str__(self) -> str:
        lines = [
            f"{self._kind} of {len(self._levels)} levels",
            f"{'level':>7}{'unknowns':>13}{'nonzeros':>15}{'ranks':>7}",
        ]
        for k, level in reversed(list(enumerate(self._levels))):
            ranks = np.count_nonzero(np.diff(level.split.layout.offsets))
            lines.append(f"{k:>7}{self._unknowns[k]:>13,}{self._nonzeros[k]:>15,}{ranks:>7}")
        lines.append(
            f"  complexity: grid {self.grid_complexity:.2f}, operator"
            f" {self.operator_complexity:.2f}, prolongation {self.prolongation_complexity:.2f}"
        )
        return "\n".join(lines)


class GalerkinHierarchy(Hierarchy):
    """Coarse spaces `V_l = P_L ⋯ P_{l+1} ℝⁿ` and their operators `A_{l-1} = P_lᵀ A_l P_l`.

    The spaces are nested in the fine one even though the coarse meshes are not, and vanish at its
    Dirichlet dofs.
    """

    _kind = "Semi-geometric hierarchy"

    def __init__(
        self, fine: Level, free: Bools, coarsening: Coarsening, *, immediate: bool, two_level: bool
    ) -> None:
        self._levels, self._immediate = [fine], immediate
        self._products: list[GalerkinProduct] = []
        self.prolongations = []
        source: Coarsening | None = coarsening
        while source is not None:
            A = self._parent(-1).split
            with timed("coarse levels"):
                coarse = source.coarsen(A, free)
            if coarse is None:
                break
            if not two_level or coarse.below is None:
                self._add_level(A, coarse.prolongation)
            if immediate or two_level:
                source = coarse.below and source.skipping()
            else:
                source, free = coarse.below, coarse.prolongation.coarse_free
        super().__init__(self._levels, self.prolongations)

    def _parent(self, k: int) -> Level:
        """The level that level `k` is prolonged to."""
        return self._levels[-1 if self._immediate else k + 1]

    @timed("Galerkin products")
    def _add_level(self, A: SplitMatrix, P: Prolongation) -> None:
        self._products.insert(0, GalerkinProduct(A, P))
        rows, bs, nodes = self._products[0](A), A.block_size, P.weights.columns
        dofs = nodes.blocked(bs)
        operator = create_aij((dofs, dofs), rows.indptr, rows.indices, rows.values, bs)
        # PETSc's SOR would invert runs of like rows together, which dependence makes singular.
        operator.setOption(PETSc.Mat.Option.USE_INODES, False)
        self.prolongations.insert(0, P.to_petsc())
        self._levels.insert(0, Level(operator, split_matrix(operator, nodes, bs, A.symmetric)))

    @timed("Galerkin products")
    def _refresh(self, fine: Level) -> None:
        """Recompute the coarse operators, in place, for a fine one with the same structure."""
        self._levels[-1] = fine
        for k in reversed(range(len(self._products))):
            A, coarse = self._parent(k).split, self._levels[k]
            rows = self._products[k](A)
            coarse.operator.setValuesCSR(rows.indptr, rows.indices, rows.values)
            coarse.operator.assemble()
            coarse.split = split_matrix(
                coarse.operator, coarse.split.layout, A.block_size, A.symmetric
            )
