"""Where the time goes from three mesh files to the displacement of their tied assembly."""

import argparse
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import meshes
import numpy as np
import ufl
from dolfinx import common, fem
from tables import cells, header

import dolfinx_mortar as dm

#: The package's timers within each step.
PHASES = {
    "read_assembly": ["parse file", "create mesh", "check cells"],
    "Coupling": ["survey boundary", "find interfaces"],
    "solve": ["assemble", "mortar integrals", "condense", "multigrid set-up", "iterations"],
}


def _spent(phase: str) -> float:
    try:
        return common.timing(f"dolfinx_mortar: {phase}")[1].total_seconds()
    except RuntimeError:  # It has not run yet.
        return 0.0


def job(files: list[Path]) -> tuple[int, list[tuple[str, float, dict[str, float]]]]:
    """The number of unknowns, and each step's name, seconds and phases."""
    steps = []

    @contextmanager
    def step(name: str) -> Iterator[None]:
        before, start = (
            {phase: _spent(phase) for phase in PHASES.get(name, [])},
            time.perf_counter(),
        )
        yield
        seconds = MPI.COMM_WORLD.allreduce(time.perf_counter() - start, op=MPI.MAX)
        steps.append((name, seconds, {phase: _spent(phase) - t for phase, t in before.items()}))

    with step("read_assembly"):
        mesh = dm.read_assembly(*files).mesh
    with step("space and conditions"):
        V = fem.functionspace(mesh, ("Lagrange", 1, (3,)))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        stress = 2 * ufl.sym(ufl.grad(u)) + 1.5 * ufl.div(u) * ufl.Identity(3)
        a, L = ufl.inner(stress, ufl.grad(v)) * ufl.dx, v[0] * ufl.dx
        low = mesh.comm.allreduce(mesh.geometry.x[:, 2].min(initial=np.inf), op=MPI.MIN)
        held = fem.locate_dofs_geometrical(V, lambda x: x[2] < low + 1e-6)
    with step("Coupling"):
        coupling = dm.Coupling(V)
    with step("LinearProblem"):
        bcs = [fem.dirichletbc(np.zeros(3), held, V)]
        problem = dm.LinearProblem(a, L, coupling, bcs=bcs, petsc_options_prefix="job_")
    with step("solve"):
        problem.solve()
    return problem.x.size, steps


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=float, default=0.023, help="cell size")
    job(meshes.bracket_files(0.085))  # Loads the kernels and compiles the forms.
    unknowns, steps = job(meshes.bracket_files(parser.parse_args().size))
    header(f"Three parts, elasticity, {unknowns:,} unknowns", "step", "s", "of which")
    for name, seconds, phases in steps:
        cells(name, f"{seconds:.2f}", ", ".join(f"{phase} {t:.2f}" for phase, t in phases.items()))
    cells("all", f"{sum(seconds for _, seconds, _ in steps):.2f}", "")
