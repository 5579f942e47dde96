"""Building the pseudo-L2 projection: on surfaces beside a tie, in solids beside another release."""

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_mesh
from solvers import peak_memory, report
from transfer_speed import best_time
from tying_speed import Part, as_mesh, box, plates, tying_times

import dolfinx_mortar as dm

comm = MPI.COMM_WORLD

HERE = Path(__file__).parent

# By name: hexahedra or tetrahedra, the degree, and the cells along an edge of source and target.
SOLIDS = {
    "warped hexahedra, Q1": (True, 1, 14, 17),
    "tetrahedra, P2": (False, 2, 10, 13),
    "warped hexahedra, Q2": (True, 2, 7, 9),
    "tetrahedra, P1": (False, 1, 20, 26),
}


def cube(n: int, boxes: bool, degree: int) -> fem.FunctionSpace:
    """A space on the unit cube, whose nodes are shaken."""
    part = box(np.zeros(3), np.ones(3), [n] * 3, boxes)
    return fem.functionspace(as_mesh(part), ("Lagrange", degree))


def surface(triangles: int, curved: bool) -> fem.FunctionSpace:
    """Linear elements on a shaken square of about so many triangles, or on a hill over it."""
    n = round((triangles / 2) ** 0.5)
    grid = np.indices((n + 1, n + 1)).reshape(2, -1).T
    x = (grid + np.random.default_rng(n).uniform(-0.2, 0.2, grid.shape) * (grid % n > 0)) / n
    first = np.flatnonzero((grid < n).all(axis=1))[:, None, None]
    heights = 0.3 * curved * np.sin(np.pi * x).prod(axis=1)
    part: Part = (
        np.column_stack([x, heights]),
        (first + np.array([[0, 1, n + 2], [0, n + 1, n + 2]])).reshape(-1, 3),
    )
    points, cells = (array if comm.rank == 0 else array[:0] for array in part)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    return fem.functionspace(create_mesh(comm, cells=cells, e=domain, x=points), ("Lagrange", 1))


def measure(V: fem.FunctionSpace, W: fem.FunctionSpace) -> tuple[float, str]:
    """The time to build the operator, and a line on it and on the memory."""
    build = partial(dm.Transfer, V, W, "pseudo_l2")
    seconds, (transfer, peak) = best_time(build, 4), peak_memory(build)
    entries = transfer.matrix.getInfo()["nz_used"]
    return seconds, f"{seconds:.2f} s, {peak:.0f} MB at the peak, {entries:,.0f} entries"


def surfaces() -> None:
    """Between a fine and a coarse surface, beside tying as many facets; at two sizes."""
    for fine in (50_000, 500_000):
        tie = tying_times(plates(fine + fine // 10), 4)[1]
        report(f"{fine:,} and {fine // 10:,} triangles: the tie takes {tie:.2f} s")
        for curved in (False, True):
            spaces = [surface(count, curved) for count in (fine, fine // 10)]
            for way, step in (("to the coarse", 1), ("to the fine", -1)):
                seconds, line = measure(*spaces[::step])
                report(
                    f"  {'hill' if curved else 'flat'}, {way}: {line}; ratio {seconds / tie:.2f}"
                )


def solid_time(name: str, checkout: Path) -> float:
    """The time of one of `SOLIDS` with the package in a folder, in a process of its own."""
    boxes, degree, *counts = SOLIDS[name]
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{n}.npz") for n in counts]
        for file, n in zip(files, counts, strict=True):
            points, cells = box(np.zeros(3), np.ones(3), [n] * 3, boxes)
            np.savez(file, points=points, cells=cells)
        command = [sys.executable, HERE / "one_transfer.py", str(degree), *files]
        return float(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": checkout}))


def solids(other: Path | None) -> None:
    """Each of `SOLIDS` on one rank, beside the package in another folder."""
    for name in SOLIDS if comm.size == 1 else []:
        line = f"{name}: {(seconds := solid_time(name, HERE.parent)):.2f} s"
        if other is not None:
            theirs = solid_time(name, other)
            line += f", the other release {theirs:.2f} s: {theirs / seconds:.1f} times as fast"
        report(line)


def growth() -> None:
    """Solids at two sizes."""
    for name, (boxes, degree, *counts) in list(SOLIDS.items())[:2]:
        for factor in (1, 10 ** (1 / 3)):
            V, W = (cube(round(n * factor), boxes, degree) for n in counts)
            report(f"{name}, {W.dofmap.index_map.size_global:,} dofs: {measure(V, W)[1]}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases", nargs="*", choices=["surfaces", "solids", "growth"], help="by default, all"
    )
    parser.add_argument("--other", type=Path, help="a checkout of another release")
    arguments = parser.parse_args()
    cases = {"surfaces": surfaces, "solids": partial(solids, arguments.other), "growth": growth}
    for case in arguments.cases or cases:
        cases[case]()
