"""Meshes of boxes, each meshed by itself."""

from itertools import permutations, product

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as dmesh

COMM = MPI.COMM_WORLD


def block(low, high, counts, jitter=0.25, seed=0):
    """Points and simplices of a box whose nodes are shaken within its faces."""
    dim = len(low)
    counts = np.broadcast_to(counts, dim)
    grid = np.array(list(product(*(range(n + 1) for n in counts))))
    shake = np.random.default_rng(seed).uniform(-jitter, jitter, grid.shape)
    points = (grid + shake * ((grid > 0) & (grid < counts))) / counts
    strides = np.array([np.prod(counts[k + 1 :] + 1) for k in range(dim)], dtype=int)
    origins = np.flatnonzero((grid < counts).all(axis=1))
    paths = [np.cumsum([0, *strides[list(axes)]]) for axes in permutations(range(dim))]
    cells = (origins[:, None, None] + np.array(paths)).reshape(-1, dim + 1)
    return np.add(low, points * np.subtract(high, low)), cells


def without(part, hole):
    """A part less the cells whose midpoints `hole` marks."""
    points, cells = part
    return points, cells[~hole(points[cells].mean(axis=1).T)]


def to_mesh(parts, transform=None, comm=COMM, partitioner=None):
    """One mesh of the given parts, with no nodes merged."""
    first = np.cumsum([0, *(len(points) for points, _ in parts)])
    points = np.concatenate([points for points, _ in parts])
    cells = np.concatenate([cells + first[k] for k, (_, cells) in enumerate(parts)])
    points = points if transform is None else transform(points)
    if comm.rank > 0:
        points, cells = points[:0], cells[:0]
    name = ("interval", "triangle", "tetrahedron")[cells.shape[1] - 2]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", name, 1, shape=(points.shape[1],)))
    return dmesh.create_mesh(comm, cells=cells, e=domain, x=points, partitioner=partitioner)


def partition_by(rule):
    """A partitioner that sends cell `k` of `n` to rank `rule(k, n)`."""
    from dolfinx.graph import adjacencylist

    def partitioner(comm, ranks, cell_types, topologies):
        count = len(topologies[0]) // (dmesh.cell_dim(cell_types[0]) + 1)
        owners = np.array([rule(k, count) % ranks for k in range(count)], dtype=np.int32)
        return adjacencylist(owners.reshape(-1, 1))._cpp_object

    return partitioner


def two_blocks(dim, counts=(3, 4), gap=0.0, jitter=0.25):
    """The unit cube, cut at x = 0.5."""
    zeros, ones = [0] * (dim - 1), [1] * (dim - 1)
    return [
        block([0, *zeros], [0.5, *ones], [-(-counts[0] // 2), *[counts[0]] * (dim - 1)], jitter, 1),
        block(
            [0.5 + gap, *zeros],
            [1, *ones],
            [-(-counts[1] // 2), *[counts[1]] * (dim - 1)],
            jitter,
            2,
        ),
    ]


def grid_of_blocks(dim, per_side, counts):
    """The unit cube as a grid of blocks whose resolutions cycle through `counts`."""
    corners = np.array(list(product(range(per_side), repeat=dim)))
    return [
        block(c / per_side, (c + 1) / per_side, counts[k % len(counts)], seed=k)
        for k, c in enumerate(corners)
    ]


def rotation(dim, seed=5):
    q, _ = np.linalg.qr(np.random.default_rng(seed).normal(size=(dim, dim)))
    return q * np.linalg.det(q) ** np.eye(dim)[0]


def facet_tags(mesh, markers):
    """Tags on the boundary facets, from a dictionary of values and functions of the midpoints."""
    dim = mesh.topology.dim - 1
    mesh.topology.create_connectivity(dim, dim + 1)
    facets = dmesh.exterior_facet_indices(mesh.topology)
    x = dmesh.compute_midpoints(mesh, dim, facets).T
    to_cell = mesh.topology.connectivity(dim, dim + 1)
    inside = dmesh.compute_midpoints(mesh, dim + 1, to_cell.array[to_cell.offsets[facets]]).T
    values = np.zeros(len(facets), dtype=np.int32)
    for value, marker in markers.items():
        values[marker(x, inside)] = value
    return dmesh.meshtags(mesh, dim, facets[values > 0], values[values > 0])
