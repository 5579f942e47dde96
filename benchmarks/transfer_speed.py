"""Building transfer matrices, beside DOLFINx and libsupermesh in the same run."""

import argparse
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import dolfinx.fem.petsc
import meshes
import numpy as np
import ufl
from dolfinx import fem
from solvers import peak_memory, report

import dolfinx_mortar as dm

comm = MPI.COMM_WORLD


def best_time(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest of several runs, on the slowest rank."""
    times = []
    for _ in range(repeats):
        comm.barrier()
        start = time.perf_counter()
        work()
        times.append(comm.allreduce(time.perf_counter() - start, op=MPI.MAX))
    return min(times)


def balls(*nodes: int) -> list[fem.FunctionSpace]:
    """Linear elements on balls of about the given sizes."""
    spaces = [fem.functionspace(meshes.ball(n), ("Lagrange", 1)) for n in nodes]
    maps = [(V.mesh.topology.index_map(0), V.mesh.topology.index_map(3)) for V in spaces]
    report(" to ".join(f"{v.size_global:,} nodes ({c.size_global:,} cells)" for v, c in maps))
    return spaces


def interpolation() -> None:
    """The interpolation matrix beside the target's mass matrix, and beside DOLFINx's search."""
    V, W = balls(46_000, 240_000)
    mass = fem.form(ufl.TrialFunction(W) * ufl.TestFunction(W) * ufl.dx)

    def assemble() -> None:
        matrix = dolfinx.fem.petsc.assemble_matrix(mass)
        matrix.assemble()
        matrix.destroy()

    ours, theirs = best_time(lambda: dm.Transfer(V, W), 5), best_time(assemble, 5)
    report(f"  interpolation {ours:.2f} s, mass matrix {theirs:.2f} s: ratio {ours / theirs:.2f}")
    V, W = balls(2678, 9228)
    cells = np.arange(W.mesh.topology.index_map(3).size_local, dtype=np.int32)
    theirs = best_time(lambda: fem.create_interpolation_data(W, V, cells, padding=1e-2), 1)
    ours = best_time(lambda: dm.Transfer(V, W))
    report(f"  interpolation {ours:.3f} s, create_interpolation_data {theirs:.2f} s")


def _libsupermesh(program: Path, spaces: list[fem.FunctionSpace]) -> tuple[float, int]:
    with tempfile.NamedTemporaryFile() as file:
        for mesh in (V.mesh for V in spaces):
            x, cells = mesh.geometry.x, mesh.geometry.dofmaps[0]
            for array in (np.array([len(x), len(cells)], np.int32), x, cells + 1):
                file.write(array.tobytes())
        file.flush()
        runs = [subprocess.check_output([program, file.name]).split() for _ in range(3)]
    return min((float(seconds), int(pairs)) for seconds, pairs, _ in runs)


def supermesh(program: Path | None) -> None:
    """The exact mixed mass matrix, within the lumped projection, at two sizes."""
    for nodes in ((700, 4600), (6700, 46_000)):
        V, W = balls(*nodes)
        seconds = best_time(lambda V=V, W=W: dm.Transfer(V, W, "lumped_l2"), 4)
        memory = peak_memory(lambda V=V, W=W: dm.Transfer(V, W, "lumped_l2"))[1]
        report(f"  lumped_l2 {seconds:.2f} s, {memory:.0f} MB at the peak")
        if program is not None and comm.size == 1:
            theirs, pairs = _libsupermesh(program, [V, W])
            report(
                f"  libsupermesh {theirs:.2f} s for {pairs:,} pairs: ratio {seconds / theirs:.2f}"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases", nargs="*", choices=["interpolation", "supermesh"], help="by default, both"
    )
    parser.add_argument("--libsupermesh", type=Path, help="libsupermesh_peer.f90, compiled")
    arguments = parser.parse_args()
    cases = {"interpolation": interpolation, "supermesh": lambda: supermesh(arguments.libsupermesh)}
    for name in arguments.cases or cases:
        cases[name]()
