"""A Krylov method on the saddle-point system, as the solver of the condensed one."""

from functools import partial

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.la.petsc_garbage import hold_while_cleaning
from dolfinx_mortar.la.petsc_matrix import conjugated
from dolfinx_mortar.la.stopping import ResidualTest
from dolfinx_mortar.solvers.saddle.block_preconditioner import BlockPreconditioner

# Once the recurrence claims this reduction, only a fresh start can lower the true residual.
_EXHAUSTED = 1e-13
_STARTS = 4


class BlockMinres:
    """Context of a Python KSP for the condensed system. Collective throughout.

    MINRES minimises the residual in the preconditioner's norm, but is stopped by the Euclidean norm
    of the condensed residual, like every other method.

    Attributes:
        inner: The solver of the saddle-point system. It takes its tolerances from the outer one.
        free: Which dofs are neither fixed nor eliminated.
    """

    def __init__(self, inner: PETSc.KSP, blocks: BlockPreconditioner) -> None:
        self.inner, self._blocks, self.free = inner, blocks, np.zeros(0, dtype=bool)

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Correct `x` until the residual is small."""
        inner, free, reasons = self.inner, self.free, PETSc.KSP.ConvergedReason
        rtol, atol, divtol, limit = ksp.getTolerances()
        test, trial = ResidualTest(ksp.getOperators()[0], b, rtol, atol), x.duplicate()
        right, correction = inner.getOperators()[0].createVecs()
        scratch, claimed, scale = right.duplicate(), [0.0], 1.0

        def converged(solver: PETSc.KSP, iteration: int, norm: float) -> int:
            claimed[0] = claimed[0] if iteration else norm
            if not np.isfinite(norm):
                return int(reasons.DIVERGED_NANORINF)
            if iteration == 0:
                return int(reasons.CONVERGED_ITERATING)
            step = solver.buildSolution(scratch).array_r[: len(free)]
            trial.array[:] = x.array_r + scale * step * free
            done = test.clearly(trial) or norm <= _EXHAUSTED * claimed[0]
            return int(reasons.CONVERGED_RTOL if done else reasons.CONVERGED_ITERATING)

        # SNES has rows for the other dofs too.
        x.array[:] = np.where(free, x.array_r, b.array_r / test.diagonal.array_r)
        steps, reason = 0, reasons.CONVERGED_RTOL
        inner.setConvergenceTest(converged)
        try:
            for _ in range(_STARTS):
                if reason < 0 or test.clearly(x):
                    break
                right.array[: len(free)] = self._blocks.balanced(test.residual.array_r * free)
                # PETSc's MINRES stops if the solution's energy norm is large, in whatever unit.
                size = test.measure(test.residual.array_r / np.sqrt(np.abs(test.diagonal.array_r)))
                right.scale(1 / (scale := max(size, 1.0)))
                correction.zeroEntries()
                inner.setTolerances(rtol, atol, divtol, max(limit - steps, 1))
                inner.solve(right, correction)
                x.array[:] += scale * correction.array_r[: len(free)] * free
                steps, reason = steps + inner.getIterationNumber(), inner.getConvergedReason()
        finally:
            inner.setConvergenceTest(None)
            inner.setTolerances(max_it=limit)
        for solver in (inner, ksp):
            solver.setIterationNumber(steps)
            solver.setConvergedReason(reason)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """The same for the transposed matrix, if it is Hermitian."""
        if self.inner.getType() != PETSc.KSP.Type.MINRES:
            raise ValueError('The method "block" solves transposed systems only with MINRES.')
        conjugated(partial(self.solve, ksp), b, x)

    def view(self, _: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        """Describe the inner solver."""
        self.inner.view(viewer)

    def destroy(self, _: PETSc.KSP) -> None:
        """Let go of the inner solver at a safe moment."""
        hold_while_cleaning(self)
