"""The problems of DOLFINx's demos and tutorial, as stock problems with the one line and with peers.

Seconds are those of the linear solver, with its set-up, summed over any time or Newton steps; so
are iterations. Every solver is asked for a relative residual of 1e-8, and a peer counts only if its
solution agrees with ours. The better of two runs counts, for us and for the fastest peer.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx_demos import (
    DEMOS,
    Demo,
)
from petsc4py import PETSc
from solvers import TOLERANCE, attach_rigid_motions
from systems import System
from tables import cells, header
from timed_problems import COMM, PREFIX

import dolfinx_mortar as dm
from dolfinx_mortar.la.petsc_options import options_set

# A peer that needs more steps than this in one solve has failed.
MOST_STEPS = 400
# A peer's solution may differ from ours by this share. Its tolerance counts the Dirichlet rows and
# leaves the fields unscaled, so that it may be far less accurate.
AGREEMENT = 1e-2


@dataclass(frozen=True)
class Run:
    """All solves of a demo by one solver; a failure takes forever."""

    name: str
    seconds: float
    iterations: int
    solution: np.ndarray


def _solved(name: str, demo: Demo) -> Run:
    problem = demo.problem
    for _ in range(demo.steps):
        problem.solve()
        demo.advance()
    seconds = COMM.allreduce(problem.clock.seconds, op=MPI.MAX)
    return Run(name, seconds, problem.clock.iterations, problem.x.array_r.copy())


def run_ours(make: Callable[..., Demo]) -> Run:
    """With the one line. The name says if the problem is factorised."""
    demo = make(ours=True)
    multigrid = dm.setup_multigrid(demo.problem.ksp, demo.V, bcs=demo.bcs)
    with warnings.catch_warnings(category=dm.FactorisationWarning, action="ignore"):
        run = _solved("", demo)
    try:
        _ = multigrid.hierarchy
    except RuntimeError:
        return Run(" (factorised)", run.seconds, run.iterations, run.solution)
    return run


def run_peer(make: Callable[..., Demo], name: str, ours: Run) -> Run:
    """With a peer's options, and all that it can use."""
    demo = make(ours=False)
    problem, ksp, options = demo.problem, demo.problem.ksp, demo.peers[name]
    if options["pc_type"] == "fieldsplit":
        ksp.getPC().setType("fieldsplit")
        ksp.getPC().setFieldSplitIS(*zip("01", problem.A.getNestISs()[0], strict=True))
        attach_rigid_motions(System(problem.P_mat.getNestSubMatrix(0, 0), problem.b, demo.V[0], []))
    elif options["pc_type"] != "lu":
        definite = options["ksp_type"] == "cg"
        attach_rigid_motions(System(problem.A, problem.b, demo.V, demo.bcs, definite=definite))
    limits = {"ksp_rtol": TOLERANCE, "ksp_max_it": MOST_STEPS, "ksp_gmres_restart": 200}
    limits |= {"ksp_norm_type": "unpreconditioned"} if options["pc_type"] != "lu" else {}
    with options_set(PREFIX, limits | options):
        ksp.setFromOptions()
        try:
            run = _solved(name, demo)
        except PETSc.Error:
            return Run(name, np.inf, 0, ours.solution)
    error, size = (
        COMM.allreduce(np.abs(x).max(initial=0), op=MPI.MAX)
        for x in (run.solution - ours.solution, ours.solution)
    )
    agrees = ksp.getConvergedReason() > 0 and error <= AGREEMENT * size
    return run if agrees else Run(name, np.inf, 0, ours.solution)


def compare(title: str, make: Callable[..., Demo], *, verbose: bool) -> None:
    """Print a demo's row."""
    demo = make(ours=False)
    unknowns = f"{demo.problem.b.size:,}"
    try:
        first = run_ours(make)  # Which also loads the kernels.
    except ValueError as refusal:
        return cells(title, unknowns, f"refused: {str(refusal).split(':')[0]}", *[""] * 5)
    ours = min(first, run_ours(make), key=lambda run: run.seconds)
    runs = sorted((run_peer(make, name, ours) for name in demo.peers), key=lambda run: run.seconds)
    runs[0] = min(runs[0], run_peer(make, runs[0].name, ours), key=lambda run: run.seconds)
    for peer in runs if verbose else runs[:1]:
        theirs = [peer.iterations, f"{peer.seconds:.2f}", f"{peer.seconds / ours.seconds:.2f}"]
        theirs = theirs if peer.seconds < np.inf else ["fails", "", ""]
        cells(
            title,
            unknowns,
            f"{ours.iterations}{ours.name}",
            f"{ours.seconds:.2f}",
            peer.name,
            *theirs,
        )
    return None


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="how the wanted rows start; by default all")
    parser.add_argument("--all-peers", action="store_true", help="a row for each peer")
    given = parser.parse_args()
    PETSc.Log.begin()
    columns = ("iterations", "seconds", "best peer", "its iterations", "its seconds", "our speed")
    header("The problems of DOLFINx's demos and tutorial", "problem", "unknowns", *columns)
    for title, make in DEMOS.items():
        if title.startswith(tuple(given.names) or ""):
            compare(title, make, verbose=given.all_peers)
