"""Factorising a saddle-point matrix."""

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Array
from dolfinx_mortar.parallel.factorisations import factorise
from dolfinx_mortar.parallel.petsc_garbage import hold_while_cleaning
from dolfinx_mortar.saddle.system import SaddleSystem


class SaddleInverse:
    """Solves with an assembled saddle-point matrix, exactly. Collective.

    Attributes:
        pc: The factorisation.
    """

    def __init__(self, matrix: PETSc.Mat, prefix: str, kind: str | None) -> None:
        self._work = [matrix.createVecLeft() for _ in range(4)]
        self.pc = PETSc.PC().create(matrix.comm)
        self.pc.setOptionsPrefix(prefix)
        self.pc.setOperators(matrix)
        factorise(self.pc, kind)

    def __call__(self, forces: Array, gaps: Array | float) -> tuple[Array, Array]:
        """The dofs and the multipliers, after one step of iterative refinement."""
        right, solution, residual, correction = self._work
        right.array[: len(forces)], right.array[len(forces) :] = forces, gaps
        self.pc.apply(right, solution)
        # Pivoting around the singular blocks of parts that only ties hold costs some digits.
        self.pc.getOperators()[0].mult(solution, residual)
        residual.aypx(-1, right)
        self.pc.apply(residual, correction)
        values = solution.array_r + correction.array_r
        return values[: len(forces)], values[len(forces) :]


class CondensedInverse:
    """Context of a Python PC that inverts a matrix-free condensed system exactly. Collective."""

    def __init__(self, system: SaddleSystem, prefix: str, kind: str | None) -> None:
        self._free, self._added = system.constraints.free, system.added
        self._inverse = SaddleInverse(system.matrix(assembled=True), prefix, kind)

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve."""
        free, others = self._free, b.array_r / np.where(self._free, 1, self._added)
        x.array[:] = np.where(free, self._inverse(b.array_r * free, 0)[0], others)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe the factorisation."""
        self._inverse.pc.view(viewer)

    def destroy(self, _: PETSc.PC) -> None:
        """Let go of the factors at a safe moment."""
        hold_while_cleaning(self)
