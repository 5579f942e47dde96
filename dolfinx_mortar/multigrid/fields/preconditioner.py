"""Putting the solver of a mixed problem into any KSP, and the user's view of it."""

from petsc4py import PETSc

from dolfinx_mortar.la.krylov import complete_settings, is_inner
from dolfinx_mortar.la.petsc_options import left_over, problem_options, stock_options
from dolfinx_mortar.la.stopping import unbind_minres
from dolfinx_mortar.multigrid.fields.inverse import (
    MixedInverse,
    mixed_inverse_in,
)
from dolfinx_mortar.multigrid.fields.scaled_gmres import GMRES_TYPES, ScaledGMRES
from dolfinx_mortar.multigrid.fields.triangle import BlockTriangle
from dolfinx_mortar.multigrid.preconditioner import Cycling, Multigrid


class MixedMultigrid(Multigrid):
    """The preconditioner of a mixed problem, as `setup_multigrid` returns it."""

    def __init__(self, inverse: MixedInverse) -> None:
        self._inverse = inverse

    def _triangle(self) -> BlockTriangle:
        if (triangle := self._inverse.triangle) is None:
            reason = self._inverse.reason
            raise RuntimeError(
                f"There is no multigrid: the problem is factorised, since {reason}."
                if reason
                else "The blocks are built from the assembled matrix. Solve, or call the KSP's"
                " setUp(), first."
            )
        return triangle

    @property
    def pc(self) -> PETSc.PC:
        """After set-up, the PC of type `fieldsplit`."""
        return self._triangle().pc

    @property
    def context(self) -> Cycling:  # type: ignore[override]
        """After set-up, the multigrid of the first vector field, whose `hierarchy` this has."""
        if (pc := self._triangle().leading).getType() != PETSc.PC.Type.PYTHON:
            raise RuntimeError(f"There are no levels: the options choose {pc.getType()} instead.")
        return pc.getPythonContext()


def install_mixed(ksp: PETSc.KSP, inverse: MixedInverse, *, own_method: bool) -> None:
    """Make a context the PC of a KSP, and with `own_method` make that the scaled GMRES."""
    if own_method:
        ksp.setType(PETSc.KSP.Type.PYTHON)
        ksp.setPythonContext(ScaledGMRES())
        ksp.setPCSide(PETSc.PC.Side.LEFT)
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    inverse.suit(ksp)
    ksp.getPC().setType(PETSc.PC.Type.PYTHON)
    ksp.getPC().setPythonContext(inverse)


def attach_mixed(ksp: PETSc.KSP, inverse: MixedInverse) -> Multigrid:
    """As `setup_multigrid`, for several fields."""
    prefix, inner = ksp.getOptionsPrefix(), is_inner(ksp)
    left = left_over(prefix)
    inverse.options = left if inner else stock_options(ksp)
    stale = {name: value for name, value in left.items() if name not in inverse.options}
    ours = ksp.getType() == PETSc.KSP.Type.PYTHON and mixed_inverse_in(ksp) is not None
    with problem_options(prefix, inverse.options):
        ours = not inner and (complete_settings(ksp, stale) or ours or ksp.getType() in GMRES_TYPES)
        unbind_minres(ksp)
    install_mixed(ksp, inverse, own_method=ours)
    return MixedMultigrid(inverse)
