"""Timed solves: everything after assembly, with CG to the same true residual."""

import ctypes
import gc
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from systems import System

import dolfinx_mortar as dm
from dolfinx_mortar.la.petsc_matrix import set_near_null_space
from dolfinx_mortar.la.petsc_options import options_set

TOLERANCE = 1e-8
#: A peer is stopped here, and its time so far stands for the time that it would need.
MAX_ITERATIONS = 150
# A peer that takes this multiple of the fastest one's time is not run again.
_HOPELESS = 1.6

PEERS: dict[str, dict[str, object]] = {
    "GAMG": {"pc_type": "gamg"},
    "GAMG, no square graph": {"pc_type": "gamg", "pc_gamg_aggressive_square_graph": False},
}
#: GAMG's defaults can break down at a high contrast, so there it also gets these settings.
CONTRAST_PEERS: dict[str, dict[str, object]] = {
    "GAMG, SOR and threshold": {
        "pc_type": "gamg",
        "pc_gamg_threshold": 0.01,
        "pc_gamg_aggressive_square_graph": False,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    }
}
_TUNED = {
    "coarsen_type": "HMIS",
    "interp_type": "ext+i",
    "P_max": 4,
    "strong_threshold": 0.5,
    "no_CF": True,
    "relax_type_down": "SOR/Jacobi",
    "relax_type_up": "backward-SOR/Jacobi",
}
#: BoomerAMG, tuned for speed. PETSc's own defaults for it are several times slower.
BOOMERAMG: dict[str, object] = {"pc_type": "hypre"} | {
    f"pc_hypre_boomeramg_{name}": value for name, value in _TUNED.items()
}
if PETSc.Sys.hasExternalPackage("hypre"):
    PEERS["BoomerAMG"] = BOOMERAMG
    PEERS["BoomerAMG, aggressive"] = BOOMERAMG | {"pc_hypre_boomeramg_agg_nl": 1}


@dataclass(frozen=True)
class Run:
    """One solve. A solver that ends short of the tolerance takes forever."""

    name: str
    seconds: float
    iterations: int
    residual: float
    complexity: float | None = None

    def __str__(self) -> str:
        if self.seconds == np.inf:
            return "fails"
        more = ">" * (self.iterations == MAX_ITERATIONS)
        return f"{more}{self.iterations}, {more}{self.seconds:.2f}"


def report(text: object = "") -> None:
    """Print on one rank."""
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def attach_rigid_motions(system: System) -> None:
    """Tell the peers all that they can use: symmetry and, for elasticity, the rigid motions."""
    A, V = system.A, system.V
    if system.definite:
        A.setOption(PETSc.Mat.Option.SPD, True)
        A.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    if V.dofmap.bs == 1 or A.getNearNullSpace().handle:
        return
    x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
    dim = V.dofmap.bs
    modes = np.zeros((dim * (dim + 1) // 2, len(x), dim))
    for k in range(dim):
        modes[k, :, k] = 1
    for k, (a, b) in enumerate(combinations(range(dim), 2), start=dim):
        modes[k, :, a], modes[k, :, b] = -x[:, b], x[:, a]
    set_near_null_space(A, modes)


def _timed(
    name: str,
    system: System,
    tolerance: float,
    configure: Callable[[PETSc.KSP], dm.Multigrid | None],
) -> Run:
    A, b, comm = system.A, system.b, system.V.mesh.comm
    x, residual = A.createVecs()
    comm.barrier()
    start = time.perf_counter()
    ksp = PETSc.KSP().create(comm)
    ksp.setOptionsPrefix("timed_")
    ksp.setOperators(A)
    multigrid = configure(ksp)
    ksp.setTolerances(rtol=tolerance, max_it=ksp.max_it if multigrid else MAX_ITERATIONS)
    ksp.solve(b, x)
    seconds = comm.allreduce(time.perf_counter() - start, op=MPI.MAX)
    A.mult(x, residual)
    residual.axpy(-1, b)
    error = residual.norm() / b.norm()
    complexity = multigrid and multigrid.hierarchy.operator_complexity
    counts = error <= tolerance or (multigrid is None and ksp.its == MAX_ITERATIONS)
    run = Run(name, seconds if counts else np.inf, ksp.its, error, complexity)
    ksp.destroy()
    return run


def rank_peak_memory[T](solve: Callable[[], T]) -> tuple[T, float]:
    """A run, and the most that it adds to this rank's resident memory, in MB. Linux only."""

    def kilobytes(field: str) -> int:
        return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])

    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = kilobytes("VmRSS")
    run = solve()
    return run, (kilobytes("VmHWM") - before) / 1024


def peak_memory[T](solve: Callable[[], T]) -> tuple[T, float]:
    """The same, summed over the ranks."""
    run, megabytes = rank_peak_memory(solve)
    return run, MPI.COMM_WORLD.allreduce(megabytes)


def run_ours(system: System, tolerance: float = TOLERANCE) -> Run:
    """Semi-geometric multigrid with its defaults."""
    return _timed(
        "semi-geometric",
        system,
        tolerance,
        lambda ksp: dm.setup_multigrid(ksp, system.V, system.bcs),
    )


def attainable_tolerance(system: System) -> float:
    """`TOLERANCE`, or the next power of ten above the residual that rounding leaves.

    With a contrast of 1e6, rounding `A x` alone leaves more than 1e-8, whatever the solver.
    """
    floor = run_ours(system, 1e-2 * TOLERANCE).residual
    return max(TOLERANCE, 10 ** np.ceil(np.log10(2 * floor)))


def run_peer(system: System, name: str, tolerance: float = TOLERANCE) -> Run:
    """One of the algebraic multigrid methods. Its rigid motions are made outside the clock."""
    attach_rigid_motions(system)
    method = "cg" if system.definite else "gmres"
    options = {"ksp_type": method, "ksp_norm_type": "unpreconditioned"}
    with options_set("timed_", options | (PEERS | CONTRAST_PEERS)[name]):
        return _timed(name, system, tolerance, lambda ksp: ksp.setFromOptions())


def _seconds(run: Run) -> float:
    return run.seconds


def compare(
    system: System, repeats: int, tolerance: float = TOLERANCE, *, contrast: bool = False
) -> tuple[Run, list[Run]]:
    """The best of `repeats` runs of ours, after one that loads the kernels, and of each peer."""
    run_ours(system, tolerance)
    names = [*PEERS, *(CONTRAST_PEERS if contrast else ())]
    ours, peers = [], {name: run_peer(system, name, tolerance) for name in names}
    for done in range(repeats):
        ours.append(run_ours(system, tolerance))
        least = min(run.seconds for run in peers.values())
        for name in names if done else ():
            if peers[name].seconds < _HOPELESS * least:
                peers[name] = min(peers[name], run_peer(system, name, tolerance), key=_seconds)
    return min(ours, key=_seconds), list(peers.values())
