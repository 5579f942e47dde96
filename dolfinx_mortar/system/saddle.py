"""The saddle-point system of a tied problem."""

from copy import copy
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Floats, max_by
from dolfinx_mortar.la.petsc_blocks import to_aij
from dolfinx_mortar.la.petsc_matrix import create_aij
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.system.assembled import AssembledSystem


class SaddleSystem:
    """`[A Bᴴ; B 0]`, with each rank's multipliers after its dofs. Collective throughout.

    With a condensed right-hand side, and zero for the constraints, its `u` is the condensed
    solution at the free dofs.

    Attributes:
        A: The matrix of the parts, in which a fixed dof has only a diagonal entry.
        diagonal: The size of its diagonal.
        B: The constraints, without the fixed dofs. Each row is scaled to the diagonal around it.
    """

    def __init__(self, system: AssembledSystem) -> None:
        constraints, diagonal, added = system.constraints, system.diagonal, system.added
        fixed, B = constraints.fixed, constraints.matrix()
        self.constraints, self.added = constraints, added
        self.A = to_aij(
            system.matrix.masked(~fixed).plus_diagonal(added * (fixed | constraints.free))
        )
        self.diagonal: Floats = np.abs(diagonal + added * constraints.free)
        B = B.keep_entries(~B.at_columns(fixed))
        weights = np.abs(B.values) / np.sqrt(B.at_columns(self.diagonal))
        self.B: RowMatrix = B.scale_rows(1 / max_by(B.entry_rows, weights, B.rows.owned))

    @cached_property
    def blocks(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """`B` and `Bᴴ` as PETSc matrices."""
        return self.B.to_petsc(), self.B.adjoint().to_petsc()

    def with_parts(self, other: "SaddleSystem") -> "SaddleSystem":
        """The same constraints, scaled as they are, with another system's `A`."""
        mixed = copy(self)
        mixed.A, mixed.diagonal = other.A, other.diagonal
        return mixed

    def matrix(self, *, assembled: bool) -> PETSc.Mat:
        """The whole, as one sparse matrix or as a nest of its blocks."""
        rows, (B, adjoint) = self.B.rows, self.blocks
        # Factorisations need the diagonal to be stored.
        zero = create_aij(
            (rows, rows), np.arange(rows.owned + 1), rows.indices(), np.zeros(rows.owned)
        )
        nest = PETSc.Mat().createNest([[self.A, adjoint], [B, zero]], comm=rows.comm)
        if not assembled:
            return nest
        whole = nest.convert("aij", PETSc.Mat())
        nest.destroy()
        return whole
