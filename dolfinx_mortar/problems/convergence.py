"""Solving with a KSP so that failure cannot pass unnoticed."""

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.errors import ConvergenceError

_RESTARTS = 2
# No method gets the residual below the rounding error of A x, which with a high contrast exceeds
# the usual tolerance. A singular matrix shows as such an error of the size of b itself.
ROUNDING = 32 * np.finfo(PETSc.RealType).eps
_WORST_ROUNDING = 1e-3


def reason_name(solver: PETSc.KSP | PETSc.SNES) -> str:
    """PETSc's name for the reason that a solver diverged."""
    reasons, code = vars(solver.ConvergedReason).items(), solver.getConvergedReason()
    return next((name for name, value in reasons if name[:3] == "DIV" and value == code), str(code))


def _residual_and_rounding(A: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec) -> tuple[float, float]:
    work = A.getDiagonal()
    work.pointwiseMult(work, x)
    rounding = ROUNDING * work.norm()
    A.mult(x, work)
    work.axpy(-1, b)
    residual = work.norm()
    work.destroy()
    return residual, rounding


def solve_or_raise(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
    """Solve, and check the true residual if that is what the KSP claims to control. Collective.

    Raises:
        ConvergenceError: If the KSP diverges or the residual misses its tolerance.
    """
    rtol, atol, _, _ = ksp.getTolerances()
    size, direct = b.norm(), ksp.getType() in ("preonly", "none")
    guess = ksp.getInitialGuessNonzero()
    try:
        for _ in range(1 + _RESTARTS):
            ksp.solve(b, x)
            reason = ksp.getConvergedReason()
            residual, rounding = _residual_and_rounding(ksp.getOperators()[0], b, x)
            checked = direct or ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED
            limit = max(rtol * size, atol, min(rounding, _WORST_ROUNDING * size))
            if reason > 0 and residual <= (limit if checked else np.inf):
                return
            if reason < 0 or direct:
                break
            ksp.setInitialGuessNonzero(True)  # The recurrence has drifted from the true residual.
    finally:
        ksp.setInitialGuessNonzero(guess)
    cause = reason_name(ksp) if reason < 0 else "true residual too large"
    raise ConvergenceError(
        f"The solver '{ksp.getOptionsPrefix()}' ({ksp.getType()}) did not converge"
        f" ({cause}): the relative residual is"
        f" {residual / size if size else residual:.2e} after {ksp.getIterationNumber()} iterations,"
        f" and the tolerance is {rtol:g}. Check that the problem is well posed; raise ksp_max_it,"
        ' or for an indefinite problem use method="direct".'
    )
