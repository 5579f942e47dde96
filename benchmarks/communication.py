"""Each rank's memory, messages and bytes for tying, transfer and the hierarchy, on 1 to 8 ranks.

The domain grows with the ranks, so that each has the same share. Nothing is timed, so more ranks
than cores do no harm. Run it without `mpiexec`: it starts a job for each number of ranks.
"""

import argparse
import os
import pickle
import subprocess
import sys
from collections import Counter
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from petsc4py import PETSc
from solvers import rank_peak_memory
from systems import build, lowest
from tables import cells, header

import dolfinx_mortar as dm

SENT: Counter[str] = Counter()


class Counting(MPI.Intracomm):
    """A communicator that notes what this rank sends to single ranks, and what it gets from all."""

    __module__ = "mpi4py.MPI"  # By which petsc4py knows it for a communicator.

    def Alltoallv(self, sent: list[Any], received: list[Any]) -> None:
        """An exchange with neighbours."""
        counts = np.delete(sent[1], self.rank)
        SENT.update(messages=np.count_nonzero(counts), bytes=int(counts.sum()) * sent[2].size)
        super().Alltoallv(sent, received)


def _counted(name: str) -> Callable[..., Any]:
    def collective(self: Counting, *arguments: Any, **keywords: Any) -> Any:
        result = getattr(MPI.Intracomm, name)(self, *arguments, **keywords)
        size = arguments[1].nbytes if name[0].isupper() else len(pickle.dumps(result))
        SENT.update(collectives=1, gathered=size)
        return result

    return collective


for _name in ("Alltoall", "Allreduce", "allreduce", "allgather", "bcast"):
    setattr(Counting, _name, _counted(_name))
mesh.Mesh.comm = property(lambda self: Counting(self._cpp_object.comm))


def measured(work: Callable[[], object]) -> list[float]:
    """MB at the peak, messages, their kB, collectives and their kB, on the rank with the most."""
    event = PETSc.Log.Event("measured")
    before = event.getPerfInfo()
    SENT.clear()
    with event:
        megabytes = rank_peak_memory(work)[1]
    petsc = {key: value - before[key] for key, value in event.getPerfInfo().items()}
    # PETSc's log gives half of a message to each end.
    figures = [
        megabytes,
        SENT["messages"] + petsc["numMessages"],
        (SENT["bytes"] + petsc["messageLength"]) / 1024,
        SENT["collectives"] + petsc["numReductions"],
        SENT["gathered"] / 1024,
    ]
    return np.max(MPI.COMM_WORLD.allgather(figures), axis=0).tolist()


def bar(n: int, low: float = 0.0) -> fem.FunctionSpace:
    """A row of unit cubes, one for each rank, with `n` cells along an edge."""
    ranks = MPI.COMM_WORLD.size
    box = mesh.create_box(MPI.COMM_WORLD, [(0, low, 0), (ranks, low + 1, 1)], (n * ranks, n, n))
    return fem.functionspace(box, ("Lagrange", 1, (3,)))


def phases(n: int) -> dict[str, Callable[[], object]]:
    """The three jobs, on meshes with about `n³` nodes for each rank."""
    V, beside, other = bar(n), bar(n * 3 // 4, 1.0), bar(n * 3 // 4)
    for W in (V, beside):
        W.mesh.topology.create_connectivity(2, 3)
    system = build(V.mesh, "elasticity", lowest(V.mesh))

    def hierarchy() -> None:
        ksp = PETSc.KSP().create(V.mesh.comm)
        ksp.setOperators(system.A)
        dm.setup_multigrid(ksp, system.V, system.bcs)
        ksp.setUp()

    return {
        "tying": lambda: dm.Coupling([V, beside]).matrices(),
        "interpolation": lambda: dm.Transfer(other, V),
        "pseudo_l2": lambda: dm.Transfer(other, V, "pseudo_l2"),
        "hierarchy": hierarchy,
    }


def job() -> None:
    """Print this job's rows."""
    PETSc.Log.begin()
    for work in phases(12).values():  # Loads the kernels.
        work()
    for name, work in phases(28).items():
        cells(name, MPI.COMM_WORLD.size, *(f"{value:,.0f}" for value in measured(work)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ranks", type=int, nargs="*", default=[1, 2, 4, 6, 8])
    parser.add_argument("--job", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        sys.exit(job())
    # MPICH spins while it waits, which stalls a run with more ranks than cores.
    environment = os.environ | {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"}
    commands = (
        ["mpiexec", "-n", str(n), sys.executable, __file__, "--job"] for n in arguments.ranks
    )
    rows = [subprocess.check_output(c, env=environment, text=True).splitlines() for c in commands]
    columns = ["job", "ranks", "MB", "messages", "their kB", "collectives", "their kB"]
    header("The most on any rank, with 73,000 dofs on each", *columns)
    print(*(row for alike in zip(*rows, strict=True) for row in alike), sep="\n")
