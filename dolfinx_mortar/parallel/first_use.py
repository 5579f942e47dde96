"""Properties that communicate on first use, although a program may read them on one rank."""

import dis
import time
import warnings
from types import FrameType

from mpi4py import MPI

# Seconds after which a rank says what it waits for. Ranks that share work are rarely so far apart.
_PATIENCE = 30.0


def next_attribute(caller: FrameType | None) -> str | None:
    """The attribute that a caller takes at once from the value that it is getting, if any."""
    if caller is None:
        return None
    later = (each for each in dis.get_instructions(caller.f_code) if each.offset > caller.f_lasti)
    step = next((each for each in later if each.opname != "EXTENDED_ARG"), None)
    return step.argval if step is not None and step.opname == "LOAD_ATTR" else None


def wait_for_all(comm: MPI.Comm, message: str) -> None:
    """A barrier that warns if the other ranks do not come."""
    request, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE
    while not request.Test():
        if time.monotonic() > deadline:
            warnings.warn(message, stacklevel=3)
            request.Wait()
