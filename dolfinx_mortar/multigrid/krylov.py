"""Settings of the Krylov method that the user has left open."""

from collections.abc import Callable

from petsc4py import PETSc

from dolfinx_mortar.parallel.petsc_options import options_under

#: The relative residual that a solve reaches by default.
RELATIVE_TOLERANCE = 1e-8
#: Far beyond what a solvable problem needs; PETSc's 10,000 would make a failure look like a hang.
MAX_ITERATIONS = 2000

_PETSC_TOLERANCE, _PETSC_ITERATIONS = 1e-5, 10_000
_TRUE_RESIDUAL_METHODS = ("cg", "fcg", "gmres", "fgmres", "bcgs", "richardson")


class _MethodChooser:
    """Switches between CG and GMRES before each solve, until the user sets another method."""

    def __init__(self, suits_cg: Callable[[PETSc.Mat], bool]) -> None:
        self._suits_cg, self._chosen = suits_cg, "cg"

    def __call__(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if ksp.getType() == self._chosen:
            method = "cg" if self._suits_cg(ksp.getOperators()[1]) else "gmres"
            if method != self._chosen:
                self._chosen = method
                ksp.setType(method)
                ksp.setPCSide(PETSc.PC.Side.LEFT if method == "cg" else PETSc.PC.Side.RIGHT)
                ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)


def complete_settings(ksp: PETSc.KSP, suits_cg: Callable[[PETSc.Mat], bool]) -> None:
    """Make a KSP that is about to get a multigrid preconditioner converge or raise.

    What the user has set stays, except a direct solver's `preonly`, which would return the result
    of one cycle as the solution. A block of a fieldsplit is left alone.
    """
    prefix = ksp.getOptionsPrefix() or ""
    if "fieldsplit_" in prefix:
        return
    options = options_under(prefix)
    unset = ksp.getType() is None and "ksp_type" not in options
    # DOLFINx reads the command line only for a problem that is given `petsc_options`.
    if ksp.getType() is None and any(name.startswith("ksp_") for name in options):
        ksp.setFromOptions()
    direct = ksp.getType() in ("preonly", "none") and ksp.getPC().getType() in ("lu", "cholesky")
    if unset or direct:
        ksp.setType(PETSc.KSP.Type.CG)
        ksp.setPreSolve(_MethodChooser(suits_cg))
    tolerance, _, _, iterations = ksp.getTolerances()
    if tolerance == _PETSC_TOLERANCE and "ksp_rtol" not in options:
        ksp.setTolerances(rtol=RELATIVE_TOLERANCE)
    if iterations == _PETSC_ITERATIONS and "ksp_max_it" not in options:
        ksp.setTolerances(max_it=MAX_ITERATIONS)
    norm_chosen = "ksp_norm_type" in options or "ksp_pc_side" in options
    if ksp.getType() in _TRUE_RESIDUAL_METHODS and not norm_chosen:
        if ksp.getType() in ("gmres", "bcgs"):
            ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    if "ksp_error_if_not_converged" not in options:
        ksp.setErrorIfNotConverged(True)
