"""Tied Taylor-Hood flow with the block preconditioner, beside the factorisation.

A channel is cut in two, and the halves are meshed apart. The flow is driven by a body force, and
the outlet is open. Times are those of a whole first `solve()`, with assembly and tying, once the
forms and kernels are compiled.
"""

import time
from itertools import permutations, product

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from tables import cells, header, print_chosen

import dolfinx_mortar as dm
from dolfinx_mortar.solvers import mixed

COMM = MPI.COMM_WORLD


def half(start: float, across: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and simplices of half the unit cube, with the inner points shaken."""
    counts = np.array([-(-across // 2), *[across] * (dim - 1)])
    grid = np.array(list(product(*(range(n + 1) for n in counts))))
    shake = np.random.default_rng(across).uniform(-0.15, 0.15, grid.shape)
    points = (grid + shake * ((grid > 0) & (grid < counts))) / counts
    points[:, 0] = start + points[:, 0] / 2
    strides = np.array([np.prod(counts[k + 1 :] + 1) for k in range(dim)], dtype=int)
    paths = np.array([np.cumsum([0, *strides[list(axes)]]) for axes in permutations(range(dim))])
    origins = np.flatnonzero((grid < counts).all(axis=1))
    return points, (origins[:, None, None] + paths).reshape(-1, dim + 1)


def channel(across: tuple[int, int], dim: int) -> mesh.Mesh:
    """One mesh of the two halves."""
    (x, left), (y, right) = half(0, across[0], dim), half(0.5, across[1], dim)
    own = slice(None if COMM.rank == 0 else 0)
    element = basix.ufl.element("P", "triangle" if dim == 2 else "tetrahedron", 1, shape=(dim,))
    simplices, points = np.vstack([left, right + len(x)])[own], np.vstack([x, y])[own]
    return mesh.create_mesh(COMM, cells=simplices, e=ufl.Mesh(element), x=points)


def flow(domain: mesh.Mesh, method: str) -> dm.LinearProblem:
    """Stokes's equations, with the velocity tied."""
    dim, cell = domain.geometry.dim, domain.basix_cell()
    elements = [basix.ufl.element("P", cell, 2, shape=(dim,)), basix.ufl.element("P", cell, 1)]
    W = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    (u, p), (v, q), V = ufl.TrialFunctions(W), ufl.TestFunctions(W), W.sub(0).collapse()[0]
    a = ufl.inner(2 * ufl.sym(ufl.grad(u)), ufl.grad(v))
    a -= ufl.inner(p, ufl.div(v)) + ufl.inner(ufl.div(u), q)
    walls = fem.locate_dofs_geometrical(
        (W.sub(0), V), lambda x: (x[0] < 1e-9) | (abs(x[1:dim] - 0.5) > 0.5 - 1e-9).any(axis=0)
    )
    return dm.LinearProblem(
        a * ufl.dx,
        ufl.inner(ufl.SpatialCoordinate(domain)[1], v[0]) * ufl.dx,
        dm.Coupling(W.sub(0)),
        bcs=[fem.dirichletbc(fem.Function(V), walls, W.sub(0))],
        method=method,
        petsc_options_prefix="flow_",
    )


def timed(domain: mesh.Mesh, method: str) -> tuple[float, int, fem.Function]:
    """The seconds, the iterations and the solution."""
    problem = flow(domain, method)
    COMM.barrier()
    start = time.perf_counter()
    solution = problem.solve()
    return COMM.allreduce(time.perf_counter() - start, op=MPI.MAX), problem.iterations, solution


def difference(first: fem.Function, second: fem.Function) -> float:
    """The largest relative difference in any field."""
    pairs = [[w.sub(k).collapse().x.array for w in (first, second)] for k in (0, 1)]
    sizes = [
        [COMM.allreduce(np.abs(x).max(initial=0), op=MPI.MAX) for x in (a - b, b)] for a, b in pairs
    ]
    return max(error / size for error, size in sizes)


def table(title: str, dim: int, sizes: list[tuple[int, int]], most_factorised: int) -> None:
    """A row for each pair of resolutions."""
    mixed.SMALLEST_ITERATED[dim] = 0
    for method in ("multigrid", "direct"):
        timed(channel((6, 7) if dim == 3 else (30, 40), dim), method)
    header(title, "unknowns", "iterations", "seconds", "direct", "speed-up", "difference")
    for across in sizes:
        domain = channel(across, dim)
        seconds, iterations, ours = timed(domain, "multigrid")
        unknowns, rest = ours.function_space.dofmap.index_map.size_global, ["", "", ""]
        if unknowns <= most_factorised:
            direct, _, exact = timed(domain, "direct")
            rest = [f"{direct:.2f}", f"{direct / seconds:.1f}", f"{difference(ours, exact):.0e}"]
        cells(f"{unknowns:,}", iterations, f"{seconds:.2f}", *rest)


def refinement() -> None:
    """From 20,000 to 500,000 unknowns."""
    table("Tied flow in 3D", 3, [(8, 9), (14, 16), (20, 22), (25, 28)], 110_000)


def crossover() -> None:
    """The sizes at which the factorisation ceases to be faster."""
    table("Small problems in 3D", 3, [(3, 4), (4, 5), (5, 6), (6, 7), (7, 8), (10, 11)], 10**6)
    table("In 2D", 2, [(n, n + n // 4) for n in (20, 30, 44, 66, 94, 132)], 10**6)


if __name__ == "__main__":
    print_chosen(__doc__, refinement, crossover)
