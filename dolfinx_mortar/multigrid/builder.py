"""The Galerkin hierarchy of a matrix: built once, and refreshed while its structure lasts."""

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.multigrid.coarsening import Coarsening
from dolfinx_mortar.multigrid.cycles import CycleSettings
from dolfinx_mortar.multigrid.fine_space import FineSpace
from dolfinx_mortar.multigrid.hierarchy import GalerkinHierarchy, Level
from dolfinx_mortar.multigrid.lattice import Lattice
from dolfinx_mortar.multigrid.split_matrix import SplitMatrix, split_matrix
from dolfinx_mortar.parallel.petsc_matrix import is_symmetric
from dolfinx_mortar.parallel.routing import global_any
from dolfinx_mortar.timing import timed


class HierarchyBuilder:
    """Collective throughout.

    Args:
        fine: The nodes of the matrices.
        coarsening: The source of the coarse levels; by default they are generated.
        settings: How they will be visited.
    """

    def __init__(
        self, fine: FineSpace, coarsening: Coarsening | None, settings: CycleSettings
    ) -> None:
        self._fine, self._coarsening, self._settings = fine, coarsening, settings
        self._symmetry: tuple[tuple[int, int], bool] | None = None
        self._last: GalerkinHierarchy | None = None

    def move(self, fine: FineSpace) -> None:
        """Build the levels anew next time, around nodes that have moved."""
        self._fine, self._last = fine, None

    def is_symmetric(self, A: PETSc.Mat) -> bool:
        """Whether `A` equals its transpose."""
        state = (A.id, A.stateGet())
        if self._symmetry is None or self._symmetry[0] != state:
            self._symmetry = state, is_symmetric(A)
        return self._symmetry[1]

    def _split(self, A: PETSc.Mat) -> SplitMatrix:
        layout, bs = self._fine.layout, self._fine.dirichlet.shape[1]
        if global_any(layout.comm, A.getLocalSize() != (layout.owned * bs,) * 2):
            raise ValueError(
                f"The matrix, of size {A.getSize()}, does not belong to the space given to"
                f" setup_multigrid, which has {layout.size * bs} dofs, or is distributed otherwise."
            )
        with timed("split matrix"):
            split = split_matrix(A, layout, bs, self.is_symmetric(A))
        diagonal = split.diagonal[:, :: bs + 1]
        if bad := layout.comm.allreduce(np.count_nonzero(~np.isfinite(diagonal) | (diagonal == 0))):
            raise ValueError(
                f"{bad} diagonal entries of the matrix are zero or not finite. Multigrid needs an"
                " elliptic operator; check the coefficients, and that the form covers every cell."
            )
        return split

    def __call__(self, A: PETSc.Mat) -> GalerkinHierarchy:
        """The hierarchy of `A`: the last one, with new operators, if only values have changed."""
        fine, settings, comm = Level(A, self._split(A)), self._settings, self._fine.layout.comm
        if self._last is not None and not global_any(
            comm, not self._last._levels[-1].split.same_structure(fine.split)
        ):
            self._last._refresh(fine)
            return self._last
        self._last = None
        PETSc.garbage_cleanup(comm)
        self._last = GalerkinHierarchy(
            fine,
            fine.split.coupled & ~self._fine.dirichlet,
            self._coarsening or Lattice.around(self._fine, 0.0, factorised=settings.factorised),
            immediate=settings.immediate,
            two_level=settings.cycle == "schwarz",
        )
        return self._last
