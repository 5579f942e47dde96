"""The positive definite system that remains when the ties are eliminated."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Array, Bools
from dolfinx_mortar.mortar.constraints import Constraints
from dolfinx_mortar.mortar.coupling import Coupling
from dolfinx_mortar.mortar.sides import SideChooser
from dolfinx_mortar.parallel.petsc_matrix import diagonal_of, multiply
from dolfinx_mortar.parallel.routing import global_any
from dolfinx_mortar.timing import timed


@dataclass(frozen=True)
class CondensedSystem:
    """`Kᵀ A K v = Kᵀ (b - A g)`, whose solution gives `u = K v + g`.

    It keeps the size and numbering of `A`, and with them its node blocks. A dof that is fixed or
    eliminated has a row with only `A`'s diagonal entry, and the value zero.

    Attributes:
        constraints: The ties.
        prolongation: `K`.
        matrix: The condensed matrix.
        diagonal: The diagonal of `A`.
    """

    constraints: Constraints
    prolongation: PETSc.Mat
    matrix: PETSc.Mat
    diagonal: Array

    def restrict(self, forces: Array) -> Array:
        """`Kᵀ f`. Collective."""
        return multiply(self.prolongation, forces, transposed=True)


class Condenser:
    """Condenses operators on one coupling, and reuses what they have in common. Collective."""

    def __init__(self, coupling: Coupling) -> None:
        self._stack, self._overlap = coupling._stack, coupling._overlap
        self._sides = SideChooser(self._stack, self._overlap)
        self._last: CondensedSystem | None = None

    def __call__(self, A: PETSc.Mat, fixed: Bools) -> CondensedSystem:
        """Condense `A`, which must be the same matrix object on every call."""
        stack, last = self._stack, self._last
        diagonal = diagonal_of(A).reshape(fixed.shape)
        bad = ~np.isfinite(diagonal) | ((diagonal == 0) & ~fixed)
        if global_any(stack.comm, bad):
            parts = np.unique(
                np.concatenate(stack.comm.allgather(np.unique(stack.node_parts[bad.any(axis=1)])))
            )
            raise ValueError(
                f"The matrix has diagonal entries that are zero or not finite in parts"
                f" {parts.tolist()}. Check the coefficients, and that the form covers every cell."
            )
        non_mortar = self._sides.choose(diagonal)
        diagonal[diagonal == 0] = 1
        if (
            last is None
            or (non_mortar != last.constraints.non_mortar).any()
            or global_any(stack.comm, fixed != last.constraints.fixed)
        ):
            constraints = Constraints(self._overlap, stack.layout, non_mortar, fixed)
            K, result = constraints.free_prolongation().to_petsc(stack.block_size), None
        else:
            constraints, K, result = last.constraints, last.prolongation, last.matrix
        with timed("condense"):
            matrix = A.ptap(K, result)
            filling = matrix.createVecLeft()
            filling.array[:] = (diagonal * ~constraints.free).ravel()
            matrix.setDiagonal(filling, PETSc.InsertMode.ADD)
            filling.destroy()
        self._last = CondensedSystem(constraints, K, matrix, diagonal)
        return self._last
