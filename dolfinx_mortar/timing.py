"""Named timers for the phases of a computation."""

from collections.abc import Iterator
from contextlib import contextmanager

from dolfinx.common import Timer
from petsc4py import PETSc


@contextmanager
def timed(phase: str) -> Iterator[None]:
    """Time a block or function as `dolfinx_mortar: <phase>` in DOLFINx's table and PETSc's log."""
    name = f"dolfinx_mortar: {phase}"
    with Timer(name), PETSc.Log.Event(name):
        yield
