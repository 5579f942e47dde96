"""Multigrid beside its peers on stretched cells, anisotropy, rough material and convection."""

import argparse
from collections.abc import Callable

from mpi4py import MPI

import meshes
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.mesh import Mesh
from solvers import MAX_ITERATIONS, TOLERANCE, attainable_tolerance, compare
from systems import System, assembled, build, everywhere, lowest
from tables import cells, header

RATIO = 1000

#: The unit square and cube, with about 65,000 nodes.
MESHES: dict[str, Callable[[], Mesh]] = {
    "triangles": lambda: dmesh.create_unit_square(MPI.COMM_WORLD, 256, 256),
    "quadrilaterals": lambda: dmesh.create_unit_square(
        MPI.COMM_WORLD, 256, 256, dmesh.CellType.quadrilateral
    ),
    "gmsh-triangles": lambda: meshes.unit_square(65_000),
    "tetrahedra": lambda: dmesh.create_unit_cube(MPI.COMM_WORLD, 40, 40, 40),
    "hexahedra": lambda: dmesh.create_unit_cube(
        MPI.COMM_WORLD, 40, 40, 40, dmesh.CellType.hexahedron
    ),
    "gmsh-tetrahedra": lambda: meshes.unit_cube(65_000),
}


def _diffusion(mesh: Mesh, degree: int, tensor: np.ndarray, factor: object = 1.0) -> System:
    V = fem.functionspace(mesh, ("Lagrange", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = factor * ufl.inner(fem.Constant(mesh, tensor) * ufl.grad(u), ufl.grad(v)) * ufl.dx
    return assembled(a, ufl.inner(1.0, v) * ufl.dx, everywhere)


def _along(strong: list[float]) -> Callable[[Mesh, int], System]:
    """A conductivity that is `RATIO` times as high in one direction."""

    def system(mesh: Mesh, degree: int) -> System:
        fibre = np.array(strong[: mesh.geometry.dim], dtype=float)
        outer = np.outer(fibre, fibre) / (fibre @ fibre)
        return _diffusion(mesh, degree, np.eye(len(fibre)) / RATIO + (1 - 1 / RATIO) * outer)

    return system


def _planes(mesh: Mesh, degree: int) -> System:
    """One that is so much lower along the first axis."""
    return _diffusion(mesh, degree, np.diag([1 / RATIO, 1, 1][: mesh.geometry.dim]))


def with_boundary_layer(mesh: Mesh) -> Mesh:
    """The mesh, squeezed towards y = 0 until the cells there are `RATIO` times as wide as high."""
    growth = 9.118  # The slope at zero is growth / (exp(growth) - 1).
    mesh.geometry.x[:, 1] = np.expm1(growth * mesh.geometry.x[:, 1]) / np.expm1(growth)
    return mesh


def _layer(mesh: Mesh, degree: int) -> System:
    return _diffusion(with_boundary_layer(mesh), degree, np.eye(mesh.geometry.dim))


def _random(mesh: Mesh, degree: int) -> System:
    """A coefficient whose logarithm is uniform over five decades, cell by cell."""
    factor, cells = (
        fem.Function(fem.functionspace(mesh, ("DG", 0))),
        mesh.topology.original_cell_index,
    )
    count = mesh.topology.index_map(mesh.topology.dim).size_global
    factor.x.array[:] = 10 ** (5 * np.random.default_rng(1).random(count)[cells])
    return _diffusion(mesh, degree, np.eye(mesh.geometry.dim), factor)


def _supg(peclet: float, *, swirl: bool = False) -> Callable[[Mesh, int], System]:
    """Stabilised convection and diffusion at a cell Péclet number `|w| h / 2 ε`."""

    def system(mesh: Mesh, degree: int) -> System:
        V, dim = fem.functionspace(mesh, ("Lagrange", degree)), mesh.geometry.dim
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
        vortex = [(2 * x[1] - 1) * 4 * x[0] * (1 - x[0]), (1 - 2 * x[0]) * 4 * x[1] * (1 - x[1]), 0]
        wind = ufl.as_vector((vortex if swirl else [0.87, 0.44, 0.22])[:dim])
        h, spacing = ufl.CellDiameter(mesh) / degree, V.dofmap.index_map.size_global ** (-1 / dim)
        eps = fem.Constant(mesh, spacing / (2 * peclet))
        tau = 1 / ufl.sqrt(4 * ufl.dot(wind, wind) / h**2 + (12 * eps / h**2) ** 2)
        w, dx = v + tau * ufl.dot(wind, ufl.grad(v)), ufl.dx(degree=2 * degree + 1)
        a = (eps * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(wind, ufl.grad(u)) * w) * dx
        return assembled(a, w * dx, everywhere, definite=False)

    return system


OPERATORS: dict[str, Callable[[Mesh, int], System]] = {
    "isotropic": lambda mesh, degree: _diffusion(mesh, degree, np.eye(mesh.geometry.dim)),
    "layer": _layer,
    "oblique": _along([np.cos(0.5), np.sin(0.5), 0.3]),
    "lines": _along([1, 0, 0]),
    "planes": _planes,
    "random": _random,
    "supg-1": _supg(1),
    "supg-10": _supg(10),
    "supg-1000": _supg(1000),
    "swirl-10": _supg(10, swirl=True),
    "swirl-1000": _supg(1000, swirl=True),
    "rubber": lambda mesh, degree: build(
        mesh, "elasticity", lowest(mesh, 0), degree=degree, poisson=0.499
    ),
    "elastic-layer": lambda mesh, degree: build(
        with_boundary_layer(mesh), "elasticity", lowest(mesh, 0), degree=degree
    ),
}


def _figures(system: System, repeats: int) -> str:
    elastic = system.V.dofmap.bs > 1
    ours, peers = compare(system, repeats, attainable_tolerance(system) if elastic else TOLERANCE)
    best = min(peers, key=lambda run: run.seconds)
    unfinished = ">" * (best.iterations == MAX_ITERATIONS)
    steps = "fails" if best.seconds == np.inf else f"{unfinished}{best.iterations}"
    return f"{unfinished}{best.seconds / ours.seconds:.1f} ({ours.iterations}, {steps})"


def main() -> None:
    """Print a row for each operator and a column for each mesh."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("operators", nargs="*", choices=[*OPERATORS], help="by default, all")
    parser.add_argument("--meshes", nargs="+", choices=[*MESHES], default=[*MESHES])
    parser.add_argument("--degree", type=int, default=1)
    parser.add_argument("--repeats", type=int, default=2, help="runs to take the best of")
    arguments = parser.parse_args()
    header("Speed-up (our iterations, the fastest peer's)", "operator", *arguments.meshes)
    made = [MESHES[name]() for name in arguments.meshes]
    points = [mesh.geometry.x.copy() for mesh in made]
    for name in arguments.operators or OPERATORS:
        row = []
        for mesh, x in zip(made, points, strict=True):
            mesh.geometry.x[:] = x
            row.append(_figures(OPERATORS[name](mesh, arguments.degree), arguments.repeats))
        cells(name, *row)


if __name__ == "__main__":
    main()
