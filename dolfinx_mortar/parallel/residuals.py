"""When a residual is small enough."""

import numpy as np
from petsc4py import PETSc

#: No method gets the residual below the rounding error of `A x`, which with a high contrast exceeds
#: the usual tolerance.
ROUNDING = 32 * np.finfo(PETSc.RealType).eps
# A singular matrix shows as such an error of the size of b itself.
_WORST_ROUNDING = 1e-3


def attainable(forces: float, load: float) -> float:
    """The residual that rounding leaves, given the norms of `diag(A) x` and of `b`."""
    return float(min(ROUNDING * forces, _WORST_ROUNDING * load))


class ResidualTest:
    """Whether `‖b - A x‖` meets the tolerances or is at the level of rounding. Collective.

    Attributes:
        diagonal: That of `A`.
        size: `‖b‖`.
        residual: After a call, `b - A x`.
        norm: Its norm.
    """

    def __init__(self, A: PETSc.Mat, b: PETSc.Vec, rtol: float, atol: float) -> None:
        self._A, self._b, self.size = A, b, b.norm()
        self._tolerance, self.norm = max(rtol * self.size, atol), np.inf
        self.diagonal, self.residual = A.getDiagonal(), b.duplicate()

    def limit(self, x: PETSc.Vec) -> float:
        """The largest norm that passes at `x`. This overwrites `residual`."""
        self.residual.pointwiseMult(self.diagonal, x)
        return float(max(self._tolerance, attainable(self.residual.norm(), self.size)))

    def __call__(self, x: PETSc.Vec) -> bool:
        """Whether `x` passes."""
        limit = self.limit(x)
        self._A.mult(x, self.residual)
        self.residual.aypx(-1, self._b)
        self.norm = self.residual.norm()
        return bool(self.norm <= limit)
