"""Stopping a Krylov method that converges slowly, when another preconditioner would pay."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, log
from weakref import WeakMethod

from petsc4py import PETSc

# The rate is judged after so many steps, and only if so many more seem to be needed.
_LEAST_TAKEN, _LEAST_AHEAD = 24, 30
# A rate can pick up, so a remedy waits until this share of its cost has been spent without it.
_PATIENCE = 1 / 3


@dataclass(frozen=True)
class Remedy:
    """A change of the preconditioner.

    Attributes:
        cost: That of the change and of the solve after it, in steps of the present method.
        apply: Makes the change to a PC. Collective.
    """

    cost: float
    apply: Callable[[PETSc.PC], None]


class Pace:
    """Watches the residuals of one solve after another. Collective throughout.

    It counts steps and never time, so that a run can be repeated.

    Args:
        offer: A method that gives the next remedy, if there is any, for the steps that a solve is
            expected to take without it. Its object is not kept alive.
    """

    def __init__(self, offer: Callable[[float], Remedy | None]) -> None:
        self._offer, self._norms = WeakMethod(offer), list[float]()
        self._tolerance: float | None = None
        self._offered: list[Remedy | None] = []
        self._limit: int | None = None

    def start(self, tolerance: float) -> None:
        """Begin with a solve that is to reach this residual norm."""
        self._tolerance, self._norms, self._offered = tolerance, [], []

    def _remedy(self, steps: float) -> Remedy | None:
        if not self._offered:
            offer = self._offer()
            self._offered.append(offer(steps) if offer else None)
        return self._offered[0]

    def note(self, ksp: PETSc.KSP, step: int, norm: float) -> None:
        """The monitor of the KSP, which it ends by lowering the limit on its steps."""
        if not self._tolerance or step < len(self._norms):
            return
        self._norms.append(best := min([norm, *self._norms[-1:]]))
        if step < _LEAST_TAKEN or not self._tolerance < best < inf or step >= ksp.max_it:
            return
        half = len(self._norms) // 2
        gained = log(self._norms[-half - 1] / best)
        ahead = half * log(best / self._tolerance) / gained if gained > 0 else inf
        remedy = self._remedy(step + ahead) if ahead > _LEAST_AHEAD else None
        if remedy and ahead > remedy.cost and step >= _PATIENCE * remedy.cost:
            self._limit, ksp.max_it = ksp.max_it, step

    def stop(self, ksp: PETSc.KSP) -> bool:
        """End the watch, and put back the KSP's limit. Return whether that had been lowered."""
        limit, self._limit, self._tolerance = self._limit, None, None
        if limit is not None:
            ksp.max_it = limit
        return limit is not None

    def conclude(self, ksp: PETSc.KSP, *, failed: bool) -> bool:
        """Apply a remedy if the solve was ended for one, or has failed. Return whether it was."""
        watched, ended = self._tolerance is not None, self.stop(ksp)
        remedy = self._remedy(inf) if watched and (ended or failed) else None
        if remedy is None or not (ended or remedy.cost < ksp.max_it):
            return False
        remedy.apply(ksp.getPC())
        return True
