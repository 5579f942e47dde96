"""Stock DOLFINx problems that add up the seconds and iterations of their linear solver."""

import time
from typing import Any

from mpi4py import MPI

import dolfinx.fem.petsc
from petsc4py import PETSc
from solvers import TOLERANCE

COMM = MPI.COMM_WORLD
PREFIX = "demo_"


class Clock:
    """Stands in for the KSP of a stock problem, and adds up its seconds and iterations."""

    def __init__(self, ksp: PETSc.KSP) -> None:
        self.ksp, self.seconds, self.iterations = ksp, 0.0, 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self.ksp, name)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve."""
        COMM.barrier()
        start = time.perf_counter()
        self.ksp.solve(b, x)
        self.seconds += time.perf_counter() - start
        self.iterations += self.ksp.its


class Linear(dolfinx.fem.petsc.LinearProblem):
    """A stock problem whose KSP is timed."""

    def __init__(self, *forms: Any, **keywords: Any) -> None:
        super().__init__(*forms, petsc_options_prefix=PREFIX, **keywords)
        self._solver = self.clock = Clock(self._solver)
        self.ksp = self.clock.ksp


class Nonlinear(dolfinx.fem.petsc.NonlinearProblem):
    """A stock problem that times what its SNES does besides assembly."""

    def __init__(self, *forms: Any, **keywords: Any) -> None:
        super().__init__(*forms, petsc_options_prefix=PREFIX, **keywords)
        self.ksp = self.solver.getKSP()
        self.clock = Clock(self.ksp)
        self.solver.getLineSearch().setType("basic")
        self.solver.setTolerances(rtol=TOLERANCE)
        self.solver.setErrorIfNotConverged(True)

    @staticmethod
    def _now() -> float:
        events = map(PETSc.Log.Event, ("SNESFunctionEval", "SNESJacobianEval"))
        return time.perf_counter() - sum(event.getPerfInfo()["time"] for event in events)

    def solve(self) -> Any:
        """Solve."""
        start, u = self._now(), super().solve()
        self.clock.seconds += self._now() - start
        self.clock.iterations += self.solver.getLinearSolveIterations()
        return u
