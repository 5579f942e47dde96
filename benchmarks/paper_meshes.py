"""The decompositions of the papers on mortar solvers, each as one mesh of separate parts."""

from collections.abc import Callable
from itertools import permutations, product

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import GhostMode, Mesh, create_mesh
from scipy.spatial import Delaunay

import dolfinx_mortar as dm
from dolfinx_mortar.compat import graph_partitioner

#: Points, and the simplices between them.
type Part = tuple[np.ndarray, np.ndarray]


def joined(parts: list[Part], comm: MPI.Comm = MPI.COMM_WORLD) -> Mesh:
    """One mesh of parts that share no nodes."""
    first = np.cumsum([0, *(len(points) for points, _ in parts)])
    points = np.concatenate([points for points, _ in parts])
    cells = np.concatenate([cells + first[k] for k, (_, cells) in enumerate(parts)])
    dim, mine = points.shape[1], slice(None if comm.rank == 0 else 0)
    element = basix.ufl.element("P", ("triangle", "tetrahedron")[dim - 2], 1, shape=(dim,))
    partitioner = graph_partitioner(GhostMode.none) if comm.size > 1 else None
    return create_mesh(comm, cells[mine], ufl.Mesh(element), points[mine], partitioner)


def grid(*axes: np.ndarray, keep: Callable[[np.ndarray], np.ndarray] | None = None) -> Part:
    """Kuhn's simplices of a tensor grid; `keep` chooses among its boxes by their centres."""
    shape = [len(axis) for axis in axes]
    points, numbers = np.array(list(product(*axes))), np.arange(np.prod(shape)).reshape(shape)
    strides = np.array(numbers.strides) // numbers.itemsize
    origins = numbers[(slice(-1),) * len(axes)].ravel()
    if keep is not None:
        origins = origins[keep((points[origins] + points[origins + strides.sum()]).T / 2)]
    paths = np.array([np.cumsum([0, *order]) for order in permutations(strides)])
    used, cells = np.unique(origins[:, None, None] + paths, return_inverse=True)
    return points[used], cells.reshape(-1, len(axes) + 1)


def levels(coarsest: Mesh | dm.Assembly, refinements: int) -> list:
    """A mesh and its uniform refinements."""
    meshes = [coarsest]
    for _ in range(refinements):
        meshes.append(dm.refine(meshes[-1]))
    return meshes


def nested_cubes(dim: int, matching: bool = False) -> list[Part]:
    """The frame, the soft ring and the core of the jump problem."""

    def shell(inner: float, offsets: list[float]) -> Part:
        axis = 0.5 + np.unique([*offsets, *np.negative(offsets)]) / 8
        return grid(*[axis] * dim, keep=lambda x: inner < 8 * abs(x - 0.5).max(axis=0))

    if matching:
        return [shell(-1, [0, 1, 2, 3, 4])]
    return [shell(2, [2 / 3, 2, 4]), shell(1, [0, 1, 2]), shell(-1, [1 / 3, 1])]


def checkerboard(per_side: int, dim: int = 2) -> list[Part]:
    """The unit cube in equal parts, of two and of three cells a side in turn."""
    return [
        grid(*(np.linspace(k, k + 1, 3 + sum(corner) % 2) / per_side for k in corner))
        for corner in product(range(per_side), repeat=dim)
    ]


def naca_thickness(x: np.ndarray) -> np.ndarray:
    """Half the thickness of the NACA 0012 with a closed trailing edge, for a chord of one."""
    return 0.6 * (0.2969 * np.sqrt(x) - 0.126 * x - 0.3516 * x**2 + 0.2843 * x**3 - 0.1036 * x**4)


def _simplices_around(body: np.ndarray, others: np.ndarray) -> np.ndarray:
    points = np.concatenate([body, others])
    simplices = Delaunay(points).simplices
    return points[simplices[(simplices >= len(body)).any(axis=1)]]


def around_profile() -> np.ndarray:
    """The corners of 56 triangles between a NACA 0012 and the square `[-2, 2]²`."""
    x = np.array([0.15, 0.45, 0.75])
    profile = [[0, 0], [1, 0], *((p, s * naca_thickness(p)) for p in x for s in (1, -1))]
    rings = [
        np.column_stack([a * np.cos(angles), b * np.sin(angles)])
        for a, b, angles in [
            (0.8, 0.4, np.arange(10) * np.pi / 5 + 0.05),
            (1.35, 1.1, np.arange(8) * np.pi / 4 + 0.35),
        ]
    ]
    square = [p for p in product([-2, -2 / 3, 2 / 3, 2], repeat=2) if max(map(abs, p)) == 2]
    return _simplices_around(np.subtract(profile, [0.5, 0]), np.concatenate([*rings, square]))


def around_octahedron() -> np.ndarray:
    """The corners of 115 tetrahedra between an octahedron and the cube `[-2, 2]³`."""
    directions = np.array(list(product([-1.0, 0, 1], repeat=3)))
    axes, edges, corners = (directions[abs(directions).sum(axis=1) == k] for k in (1, 2, 3))
    shaken = 0.95 * edges + np.random.default_rng(92).uniform(-0.2, 0.2, edges.shape)
    return _simplices_around(0.7 * axes, np.concatenate([shaken, 2 * axes, 2 * corners]))


def simplex_parts(corners: np.ndarray, refinements: int) -> list[Mesh]:
    """Nested meshes whose parts are the given simplices, the finest with its nodes shaken.

    Each node stays on the face or edge of its part that it is on, but the two sides do not match.
    """
    count, dim = 2**refinements, corners.shape[2]
    meshes = levels(
        joined([(simplex, np.arange(dim + 1)[None]) for simplex in corners]), refinements
    )
    finest, x = dm.Assembly.from_mesh(meshes[-1]), meshes[-1].geometry.x
    part = np.zeros(len(x), dtype=int)
    part[finest.mesh.geometry.dofmaps[0]] = finest.parts.values[:, None]
    inverse = np.linalg.inv(np.pad(corners, [(0, 0), (0, 0), (0, 1)], constant_values=1))
    steps = np.rint(
        count * np.einsum("nk,nkv->nv", np.c_[x[:, :dim], np.ones(len(x))], inverse[part])
    )
    noise = np.sin(
        1e3 * np.sin(steps * np.arange(1, dim + 2) + (steps @ np.arange(dim + 1) + part)[:, None])
    )
    steps += 0.12 * noise * (steps > 0)
    x[:, :dim] = np.einsum("nv,nvk->nk", steps / steps.sum(axis=1, keepdims=True), corners[part])
    return meshes
