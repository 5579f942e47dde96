"""Solving with a KSP so that failure cannot pass unnoticed."""

from math import isfinite

from petsc4py import PETSc

from dolfinx_mortar.errors import ConvergenceError
from dolfinx_mortar.parallel.residuals import ResidualTest

_RESTARTS = 2
ADVICE = (
    "Check that the problem is well posed; raise ksp_max_it, or for an indefinite problem use"
    ' method="direct".'
)


def reason_name(solver: PETSc.KSP | PETSc.SNES) -> str:
    """PETSc's name for the reason that a solver diverged."""
    reasons, code = vars(solver.ConvergedReason).items(), solver.getConvergedReason()
    return next((name for name, value in reasons if name[:3] == "DIV" and value == code), str(code))


def solve_or_raise(
    ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, *, name: str = "", advice: str = ADVICE
) -> None:
    """Solve, and check the true residual if that is what the KSP claims to control. Collective.

    Raises:
        ConvergenceError: If the KSP diverges or the residual misses its tolerance.
    """
    rtol, atol, _, _ = ksp.getTolerances()
    test = ResidualTest(ksp.getOperators()[0], b, rtol, atol)
    direct, guess = ksp.getType() in ("preonly", "none"), ksp.getInitialGuessNonzero()
    try:
        for _ in range(1 + _RESTARTS):
            ksp.solve(b, x)
            reason = ksp.getConvergedReason()
            checked = direct or ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED
            passed = test(x) or (not checked and isfinite(test.norm))
            if reason > 0 and passed:
                return
            if reason < 0 or direct:
                break
            ksp.setInitialGuessNonzero(True)  # The recurrence has drifted from the true residual.
    finally:
        ksp.setInitialGuessNonzero(guess)
    cause = reason_name(ksp) if reason < 0 else "true residual too large"
    raise ConvergenceError(
        f"The solver '{ksp.getOptionsPrefix()}' ({name or ksp.getType()}) did not converge"
        f" ({cause}): the relative residual is"
        f" {test.norm / (test.size or 1):.2e} after {ksp.getIterationNumber()} iterations,"
        f" and the tolerance is {rtol:g}. {advice}"
    )
