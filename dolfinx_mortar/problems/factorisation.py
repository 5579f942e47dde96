"""The direct method: a factorisation of the condensed matrix, or of the saddle-point matrix."""

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import max_by, segment_ids
from dolfinx_mortar.parallel.petsc_garbage import hold_while_cleaning
from dolfinx_mortar.parallel.petsc_matrix import is_symmetric
from dolfinx_mortar.parallel.petsc_options import options_set
from dolfinx_mortar.parallel.sparse import RowMatrix
from dolfinx_mortar.parallel.stacking import Stacking
from dolfinx_mortar.problems.condensation import CondensedSystem

#: PETSc's names of exact factorisations.
FACTORISATIONS = ("lu", "cholesky")
# Pivoting in an indefinite matrix needs more room, in per cent, than MUMPS foresees.
_MUMPS_DEFAULTS = {"mat_mumps_icntl_14": 100}


def set_factorisation(pc: PETSc.PC, kind: str) -> None:
    """Make a PC a factorisation, by MUMPS unless its options say otherwise."""
    if pc.getType() != kind:
        pc.setType(kind)
        if PETSc.Sys.hasExternalPackage("mumps"):
            pc.setFactorSolverType("mumps")
        with options_set(pc.getOptionsPrefix(), {"pc_type": kind}):
            pc.setFromOptions()


def factorise(pc: PETSc.PC, kind: str | None) -> None:
    """Set up a PC as the given factorisation, or as the one that suits its matrix. Collective."""
    set_factorisation(pc, kind or FACTORISATIONS[is_symmetric(pc.getOperators()[1])])
    with options_set(pc.getOptionsPrefix(), _MUMPS_DEFAULTS, overwrite=False):
        pc.setUp()


def saddle_matrix(system: CondensedSystem) -> PETSc.Mat:
    """`[A Bᴴ; B 0]` without the Dirichlet dofs, with each rank's multipliers after its dofs.

    Each row of `B` is scaled to the size of the diagonal of `A` around it. Collective.
    """
    fixed, B = system.constraints.fixed, system.constraints.matrix()
    B = B.keep_entries(~B.at_columns(fixed))
    dofs, count, size = B.columns, B.rows.owned, np.abs(system.diagonal)
    weights = np.abs(B.values) / np.sqrt(B.at_columns(size))
    B = B.scale_rows(1 / max_by(B.entry_rows, weights, count))
    indptr, indices, values = system.untied.getValuesCSR()
    A = RowMatrix(dofs, dofs, indptr, indices, values).keep_rows(~fixed)
    A = A.keep_entries(~A.at_columns(fixed))

    both = Stacking(dofs.comm, [dofs.owned, count])
    own = both.layout.indices()
    rows, columns = own[dofs.owned + B.entry_rows], both.renumber(0, B.indices)
    added = np.pad(system.added * (fixed | system.constraints.free), (0, count))
    entries = [
        (own[segment_ids(A.indptr)], both.renumber(0, A.indices), A.values),
        (rows, columns, B.values),
        (columns, rows, B.values.conj()),
        (own, own, added),
    ]
    arrays = map(np.concatenate, zip(*entries, strict=True))
    return RowMatrix.from_entries(both.layout, both.layout, *arrays).to_petsc()


class SaddlePointInverse:
    """Context of a Python PC that inverts a matrix-free condensed system exactly. Collective."""

    def __init__(self, system: CondensedSystem, prefix: str, kind: str | None) -> None:
        self._free, self._added = system.constraints.free, system.added
        matrix = saddle_matrix(system)
        self._work = [matrix.createVecLeft() for _ in range(4)]
        self._pc = PETSc.PC().create(matrix.comm)
        self._pc.setOptionsPrefix(prefix)
        self._pc.setOperators(matrix)
        factorise(self._pc, kind)

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve, with one step of iterative refinement."""
        (right, solution, residual, correction), free = self._work, self._free
        right.array[: len(free)] = b.array_r * free
        self._pc.apply(right, solution)
        # Pivoting around the singular blocks of parts that only ties hold costs some digits.
        self._pc.getOperators()[0].mult(solution, residual)
        residual.aypx(-1, right)
        self._pc.apply(residual, correction)
        solution.axpy(1, correction)
        others = b.array_r / np.where(free, 1, self._added)
        x.array[:] = np.where(free, solution.array_r[: len(free)], others)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe the factorisation."""
        self._pc.view(viewer)

    def destroy(self, _: PETSc.PC) -> None:
        """Let go of the factors at a safe moment."""
        hold_while_cleaning(self)
