"""PETSc's sparse factorisations, by MUMPS where there is that."""

from petsc4py import PETSc

from dolfinx_mortar.parallel.petsc_matrix import is_symmetric
from dolfinx_mortar.parallel.petsc_options import options_set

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
