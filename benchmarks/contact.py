"""Monotone multigrid beside the thesis's counts, and against PETSc's `vinewtonrsls`."""

import time
from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import contact_problems as problems
import numpy as np
import vi_peer
from solvers import PEERS, peak_memory, report
from tables import cells, header, print_chosen

import dolfinx_mortar as dm

COMM = MPI.COMM_WORLD
TOLERANCE = 1e-10
THREE_SWEEPS = {"mg_levels_ksp_max_it": 3, "ksp_rtol": 0, "ksp_atol": TOLERANCE}


def timed[T](run: Callable[[], T]) -> tuple[T, float]:
    """A result and the seconds that it took."""
    COMM.barrier()
    start, result = time.perf_counter(), run()
    return result, COMM.allreduce(time.perf_counter() - start, op=MPI.MAX)


def solved(case: problems.Case, **options: object) -> dm.ObstacleProblem | dm.ContactProblem:
    """Our problem, from its forms to its solution."""
    problem = case.create(**options)
    problem.solve()
    return problem


def active_nodes(problem: dm.ObstacleProblem | dm.ContactProblem) -> int:
    """Their number on all ranks."""
    owned = problem.active.function_space.dofmap.index_map.size_local
    return COMM.allreduce(np.count_nonzero(problem.active.x.array[:owned]))


def warped_cube() -> None:
    """Table 6.12."""
    title = "Warped cube: V(3,3) cycles to a correction of 1e-10 in the energy norm (thesis)"
    header(title, "unknowns", "active nodes", "cycles", "accelerated")
    options = THREE_SWEEPS | {"ksp_norm_type": "preconditioned"}
    published = [(4197, 9, 16), (36102, 44, 18), (168978, 155, 17), (293346, 240, 19)]
    for unknowns, active, cycles in [*published, (555198, 418, 20), (643704, 478, 21)]:
        case = problems.warped_cube(unknowns)
        plain = solved(case, method="monotone", petsc_options=options)
        cells(
            f"{case.unknowns:,} ({unknowns:,})",
            f"{active_nodes(plain)} ({active})",
            f"{plain.iterations} ({cycles})",
            solved(case, petsc_options=options).iterations,
        )


def cylinder() -> None:
    """Figure 7.2."""
    title = "Parametric cylinder: accelerated V(3,3) steps to a residual of 1e-10 (thesis)"
    header(title, "unknowns", "active nodes", "steps")
    published = [(3, 8), (15, 10), (58, 11), (199, 13), (753, 14), (2984, 15)]
    levels = problems.cylinder_levels(len(published))
    for k, (active, steps) in enumerate(published):
        case = problems.cylinder(levels[: k + 1])
        problem = solved(case, petsc_options=THREE_SWEEPS)
        counts = f"{active_nodes(problem):,} ({active:,})", f"{problem.iterations} ({steps})"
        cells(f"{case.unknowns:,}", *counts)


CASES = {
    "warped cube": problems.warped_cube,
    "obstacle, square": partial(problems.membrane, dim=2),
    "obstacle, ball": partial(problems.membrane, dim=3),
}
_GAMG, _HYPRE = "GAMG, no square graph", "BoomerAMG, aggressive"
#: For each case, the peer's settings that did best: CG's tolerance, the set-up's lag, the method.
PEER_SETTINGS = {
    "warped cube": [(1e-2, 3, _GAMG), (1e-2, 1, _HYPRE)],
    "obstacle, square": [(1e-1, 0, _GAMG), (1e-1, 0, _HYPRE)],
    "obstacle, ball": [(1e-2, 3, _GAMG), (1e-2, 0, _HYPRE)],
}


def speed() -> None:
    """Both solvers from the same forms to the same residual."""
    if COMM.size > 1:
        report("Skipped the peer, whose SNES solve stalls on the ball with two ranks.")
        return
    columns = ["ours: steps, s", "peer: Newton, CG, s", "ratio", "with assembly", "residuals"]
    header("Seconds after assembly", "problem", "unknowns", *columns)
    for name, make in CASES.items():
        solved(make(4000))  # Loads the kernels and compiles the forms.
        case = make(300_000)
        system, assembly = min(
            (timed(partial(vi_peer.assembled, case)) for _ in range(2)), key=lambda run: run[1]
        )
        ours, seconds = min((timed(partial(solved, case)) for _ in range(2)), key=lambda r: r[1])
        runs = [
            timed(partial(vi_peer.solve, system, case, TOLERANCE, *settings))
            for settings in PEER_SETTINGS[name]
            if settings[2] in PEERS
        ]
        (theirs, newton, iterations), peer = min(runs, key=lambda run: run[1])
        residuals = [
            vi_peer.unbalanced(system, case.lower, x)
            for x in (ours.u.x.array[: len(theirs)], theirs)
        ]
        cells(
            name,
            f"{case.unknowns:,}",
            f"{ours.iterations}, {seconds - assembly:.1f}",
            f"{newton}, {iterations}, {peer:.1f}",
            f"{peer / (seconds - assembly):.1f}",
            f"{(peer + assembly) / seconds:.1f}",
            "{:.0e}, {:.0e}".format(*residuals),
        )


def growth() -> None:
    """Time and memory at ten times the size."""
    header("From forms to solution", "problem", "unknowns", "steps", "µs each", "kB each")
    for name, make in CASES.items():
        solved(make(4000))
        for case in map(make, (30_000, 300_000)):
            (problem, seconds), megabytes = peak_memory(partial(timed, partial(solved, case)))
            each = f"{1e6 * seconds / case.unknowns:.1f}", f"{1024 * megabytes / case.unknowns:.1f}"
            cells(name, f"{case.unknowns:,}", problem.iterations, *each)


if __name__ == "__main__":
    print_chosen(__doc__, warped_cube, cylinder, speed, growth)
