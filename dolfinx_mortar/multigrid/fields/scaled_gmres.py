"""The KSP of a mixed problem: GMRES on the scaled system, with a factorisation if it stalls."""

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Array
from dolfinx_mortar.la.scaled_krylov import ScaledSolve
from dolfinx_mortar.multigrid.fields.inverse import MixedInverse, mixed_inverse_in
from dolfinx_mortar.parallel.routing import global_any

#: The KSP types for which `ScaledGMRES` stands in.
GMRES_TYPES = ("gmres", "fgmres")


class ScaledGMRES:
    """Context of the Python KSP around a `MixedInverse`, which meets the stopping rule or fails."""

    _running: ScaledSolve | None = None

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        if (inverse := mixed_inverse_in(ksp)) is None:
            raise RuntimeError(
                "The preconditioner of this mixed problem has been replaced. Choose a Krylov method"
                " for it too, with the KSP's setType."
            )
        load = b.copy()
        guess = x.array_r.copy() if ksp.getInitialGuessNonzero() else None
        if (nulls := ksp.getOperators()[0].getNullSpace()).handle:
            nulls.remove(load)
        forces = load.array_r.copy()
        load.destroy()
        values, met = self._attempt(ksp, inverse, forces, guess, transposed)
        finite = not global_any(ksp.comm.tompi4py(), ~np.isfinite(forces))
        if not met and finite and inverse.triangle is not None:
            inverse.give_up(ksp.its)
            values, met = self._attempt(ksp, inverse, forces, None, transposed)
        with x as solution:
            solution[:] = values
        if nulls.handle:
            nulls.remove(x)
        reasons = PETSc.KSP.ConvergedReason
        ksp.setConvergedReason(reasons.CONVERGED_RTOL if met else reasons.DIVERGED_BREAKDOWN)

    def _attempt(
        self, ksp: PETSc.KSP, inverse: MixedInverse, b: Array, guess: Array | None, transposed: bool
    ) -> tuple[Array, bool]:
        self._running = ScaledSolve(
            ksp, inverse.operator, inverse.scaling, transposed=transposed, budget=inverse.budget
        )
        try:
            return self._running(b, guess)
        finally:
            self._running = None

    def buildSolution(self, ksp: PETSc.KSP, x: PETSc.Vec) -> None:
        """Give a monitor the present iterate."""
        values = ksp.getSolution().array_r if self._running is None else self._running.iterate()
        with x as solution:
            solution[:] = values

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve."""
        self._solve(ksp, b, x, False)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve with the transposed matrix."""
        self._solve(ksp, b, x, True)

    def view(self, _: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        """Describe the method."""
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII("  FGMRES on the system scaled by its diagonal\n")
