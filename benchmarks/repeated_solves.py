"""Memory and MPI communicators in a loop with new meshes, couplings and hierarchies."""

import argparse
import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from tables import cells, header

import dolfinx_mortar as dm

COMM = MPI.COMM_WORLD


def spare_communicators() -> int:
    """How many more MPI would hand out, up to 4096."""
    taken = []
    with suppress(MPI.Exception):
        while len(taken) < 4096:
            taken.append(MPI.COMM_SELF.Dup())
    for comm in taken:
        comm.Free()
    return len(taken)


def resident_megabytes() -> float:
    """Of all ranks together. Linux only."""
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return COMM.allreduce(pages * os.sysconf("SC_PAGE_SIZE") / 2**20)


def solve(n: int, *, contact: bool) -> None:
    """Two tied squares under their weight, perhaps on a floor; the result is moved to a third."""
    squares = [mesh.create_rectangle(COMM, [(k, 0), (k + 1, 1)], (n + k, n + k)) for k in (0, 1)]
    spaces = [fem.functionspace(square, ("Lagrange", 1, (2,))) for square in squares]
    a, L = [], []
    for V in spaces:
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a.append(ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx)
        L.append(ufl.inner(ufl.as_vector([0, -0.01]), v) * ufl.dx)
    wall = fem.locate_dofs_geometrical(spaces[0], lambda x: np.isclose(x[0], 0))
    given = {
        "bcs": [fem.dirichletbc(fem.Function(spaces[0]), wall)],
        "petsc_options_prefix": "loop_",
    }
    if contact:
        floor = dm.RigidObstacle(distance=lambda x: x[1] + 0.05)
        dm.ContactProblem(a, L, dm.Coupling(spaces), contacts=floor, **given).solve()
    else:
        solution = dm.LinearProblem(a, L, dm.Coupling(spaces), **given).solve()[0]
        W = fem.functionspace(mesh.create_unit_square(COMM, 9, 9), ("Lagrange", 1, (2,)))
        dm.Transfer(spaces[0], W).apply(solution, fem.Function(W))


def loop(count: int, n: int, *, contact: bool) -> list[tuple[float, int]]:
    """The resident MB and the spare communicators after each fifth of the solves."""
    marks = []
    for k in range(1, count + 1):
        solve(n, contact=contact)
        if k % (count // 5) == 0:
            marks.append((resident_megabytes(), spare_communicators()))
    return marks


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solves", type=int, default=100)
    solves = parser.parse_args().solves
    after = (f"after {solves // 5 * k}" for k in range(1, 6))
    header(f"Resident MB and spare communicators, on {COMM.size} rank(s)", "problem", *after)
    for name in ("tied", "contact"):
        marks = loop(solves, 60, contact=name == "contact")
        cells(name, *(f"{megabytes:.0f}, {spare}" for megabytes, spare in marks))
