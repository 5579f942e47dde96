"""Named timers for the phases of a computation, and progress lines for those that take long."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from dolfinx.common import Timer
from numba.core import event
from petsc4py import PETSc

from dolfinx_mortar._jit.cache import WAITING

# Names the seconds between progress lines, or is `off`.
_VARIABLE = "DOLFINX_MORTAR_PROGRESS"
_INTERVAL = 10.0


def _interval() -> float:
    given = os.environ.get(_VARIABLE, "").strip() or str(_INTERVAL)
    try:
        return float("inf" if given.lower() == "off" else given)
    except ValueError:
        raise ValueError(f"{_VARIABLE} is {given!r}; give seconds, or `off`.") from None


class _Progress(event.Listener):
    """The phases under way, and when the user last heard of them."""

    def __init__(self) -> None:
        self.phases: list[str] = []
        self._started = self._due = self._interval = 0.0

    def enter(self, phase: str) -> None:
        if not self.phases:
            self._started, self._interval = time.monotonic(), _interval()
            self._due = self._started + self._interval
        self.phases.append(phase)

    def show(self, detail: str) -> None:
        if self.phases and (now := time.monotonic()) >= self._due and MPI.COMM_WORLD.rank == 0:
            self._due, where = now + self._interval, ": ".join(filter(None, [*self.phases, detail]))
            print(
                f"dolfinx_mortar [{now - self._started:.0f} s] {where}", file=sys.stderr, flush=True
            )

    def on_start(self, _: event.Event) -> None:
        self.show("compiling kernels, on first use only")

    def on_end(self, _: event.Event) -> None:
        pass


_progress = _Progress()
event.register("numba:compile", _progress)
event.register(WAITING, _progress)


def iteration_progress(_: PETSc.KSP | PETSc.SNES, iteration: int, norm: float) -> None:
    """A solver's monitor, which speaks on rank 0 if the call has been silent for long."""
    _progress.show(f"step {iteration}, residual {norm:.1e}")


@contextmanager
def timed(phase: str) -> Iterator[None]:
    """Time a block or function as `dolfinx_mortar: <phase>` in DOLFINx's table and PETSc's log."""
    name = f"dolfinx_mortar: {phase}"
    _progress.enter(phase)
    try:
        _progress.show("")
        with Timer(name), PETSc.Log.Event(name):
            yield
    finally:
        _progress.phases.pop()
