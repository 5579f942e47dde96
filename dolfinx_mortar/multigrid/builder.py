"""The Galerkin hierarchy of a matrix: built once, and refreshed while its structure lasts."""

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.la.petsc_matrix import is_symmetric
from dolfinx_mortar.la.split_matrix import SplitMatrix, split_matrix
from dolfinx_mortar.multigrid.coarsening.lattice import Lattice
from dolfinx_mortar.multigrid.coarsening.protocol import Coarsening
from dolfinx_mortar.multigrid.cycles import CycleSettings
from dolfinx_mortar.multigrid.fine_space import FineSpace
from dolfinx_mortar.multigrid.hierarchy import GalerkinHierarchy, Level
from dolfinx_mortar.parallel.routing import global_any
from dolfinx_mortar.timing import timed


class HierarchyBuilder:
    """Collective throughout.

    Args:
        coarsening: The source of the coarse levels; by default they are generated.
        settings: How they will be visited.
    """

    def __init__(self, coarsening: Coarsening | None, settings: CycleSettings) -> None:
        self._coarsening, self._settings = coarsening, settings
        self._symmetry: tuple[tuple[int, int], bool] | None = None
        self._last: tuple[FineSpace, GalerkinHierarchy] | None = None

    def is_symmetric(self, A: PETSc.Mat) -> bool:
        """Whether `A` equals its transpose."""
        state = (A.id, A.stateGet())
        if self._symmetry is None or self._symmetry[0] != state:
            self._symmetry = state, is_symmetric(A)
        return self._symmetry[1]

    def suits_cg(self, A: PETSc.Mat) -> bool:
        """Whether the preconditioned operator is self-adjoint."""
        if self._settings.cycle == "full":
            return False
        if np.issubdtype(PETSc.ScalarType, np.complexfloating):
            return is_symmetric(A, hermitian=True)
        return self.is_symmetric(A)

    def _split(self, A: PETSc.Mat, space: FineSpace) -> SplitMatrix:
        layout, bs = space.layout, space.dirichlet.shape[1]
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

    def __call__(self, A: PETSc.Mat, space: FineSpace) -> GalerkinHierarchy:
        """The hierarchy of `A`: the last one, with new operators, if only values have changed."""
        fine, settings, comm = Level(A, self._split(A, space)), self._settings, space.layout.comm
        if self._last is not None and self._last[0] is space:
            hierarchy = self._last[1]
            if not global_any(comm, not hierarchy._levels[-1].split.same_structure(fine.split)):
                hierarchy._refresh(fine)
                return hierarchy
        self._last = None
        PETSc.garbage_cleanup(comm)
        hierarchy = GalerkinHierarchy(
            fine,
            fine.split.coupled & ~space.dirichlet,
            self._coarsening or Lattice.around(space, 0.0, factorised=settings.factorised),
            immediate=settings.immediate,
            two_level=settings.cycle == "schwarz",
        )
        self._last = space, hierarchy
        return hierarchy
