"""Estimates of the ends of a spectrum."""

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Floats


def random_load(A: PETSc.Mat, diagonal: Floats) -> PETSc.Vec:
    """A right-hand side in which every row counts alike; the same in each run."""
    b = A.createVecLeft()
    b.array[:] = np.sqrt(diagonal) * np.random.default_rng(A.comm.rank).normal(size=len(diagonal))
    return b


def extreme_eigenvalues(
    A: PETSc.Mat, pc: PETSc.PC, diagonal: Floats, steps: int, reduction: float = 1e-3
) -> tuple[float, float]:
    """The ends of the preconditioned spectrum, from within, by Lanczos's method. Collective.

    Args:
        A: The PC's matrix. Both are Hermitian.
        pc: The preconditioner, which is positive definite.
        diagonal: About the size of the matrix's diagonal.
        steps: The most steps to take.
        reduction: It stops once CG would have reduced a residual by this factor.
    """
    ksp = PETSc.KSP().create(A.comm)
    ksp.setPC(pc)
    ksp.setType(PETSc.KSP.Type.CG)
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.setTolerances(rtol=reduction, atol=0, divtol=np.inf, max_it=steps)
    ksp.setComputeEigenvalues(True)
    b, x = random_load(A, diagonal), A.createVecRight()
    ksp.solve(b, x)
    values = ksp.computeEigenvalues().real
    definite = ksp.getConvergedReason() > 0 or ksp.getIterationNumber() == steps
    for each in (ksp, b, x):
        each.destroy()
    return (values.min() if definite else 0.0), values.max(initial=0)
