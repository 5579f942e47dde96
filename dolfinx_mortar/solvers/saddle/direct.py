"""Factorising a saddle-point matrix."""

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Array
from dolfinx_mortar.la.factorisations import ScaledFactors
from dolfinx_mortar.la.petsc_garbage import hold_while_cleaning
from dolfinx_mortar.system.saddle import SaddleSystem


class SaddleInverse:
    """Solves with an assembled saddle-point matrix, which it takes over, exactly. Collective.

    Attributes:
        pc: The factorisation.
    """

    def __init__(self, matrix: PETSc.Mat, prefix: str, kind: str | None) -> None:
        self._right, self._solution = matrix.createVecs()
        self.pc = PETSc.PC().create(matrix.comm)
        self.pc.setOptionsPrefix(prefix)
        self._factors = ScaledFactors(self.pc, kind)
        self._factors.factorise(matrix, in_place=True)

    def __call__(
        self, forces: Array, gaps: Array | float, *, transposed: bool = False
    ) -> tuple[Array, Array]:
        """The dofs and the multipliers."""
        self._right.array[: len(forces)], self._right.array[len(forces) :] = forces, gaps
        # Pivoting around the singular blocks of parts that only ties hold costs some digits.
        self._factors.solve(self._right, self._solution, transposed=transposed, refined=True)
        values = self._solution.array_r.copy()
        return values[: len(forces)], values[len(forces) :]


class CondensedInverse:
    """Context of a Python PC that inverts a matrix-free condensed system exactly. Collective."""

    def __init__(self, system: SaddleSystem, prefix: str, kind: str | None) -> None:
        self._free, self._added = system.constraints.free, system.added
        self._inverse = SaddleInverse(system.matrix(assembled=True), prefix, kind)

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> None:
        """Solve."""
        free, others = self._free, b.array_r / np.where(self._free, 1, self._added)
        solution = self._inverse(b.array_r * free, 0, transposed=transposed)[0]
        x.array[:] = np.where(free, solution, others)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve with the transposed matrix."""
        self.apply(pc, b, x, transposed=True)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe the factorisation."""
        self._inverse.pc.view(viewer)

    def destroy(self, _: PETSc.PC) -> None:
        """Let go of the factors at a safe moment."""
        hold_while_cleaning(self)
