"""Giving linear and serendipity cells all the nodes of the quadratic Lagrange cell.

A missing node is put where the transfinite interpolation of the nodes around it lies, so that the
new cell has exactly the old one's shape.
"""

from dataclasses import replace

import numpy as np

from dolfinx_mortar.arrays import Ints, distinct_rows, offsets_of
from dolfinx_mortar.errors import place_of
from dolfinx_mortar.io.mesh_file import Block, MeshFile, entity_keys
from dolfinx_mortar.io.shapes import quadratic_nodes


def _surroundings(block: Block, size: int) -> tuple[list[int], Ints]:
    """A cell's nodes at the centre of `size` vertices, and for each the nodes around it."""
    nodes = quadratic_nodes(block.cell_type)
    own = [k for k, node in enumerate(nodes) if len(node) == size]
    around = [[j for j, node in enumerate(nodes) if set(node) < set(nodes[k])] for k in own]
    return own, np.array(around, dtype=np.int64).reshape(len(own), 3 ** size.bit_length() // 3 - 1)


# The weights of those nodes: the vertices come first, then the edges, then the faces.
_WEIGHTS = {
    2: np.repeat([1 / 2], [2]),
    4: np.repeat([-1 / 4, 1 / 2], [4, 4]),
    8: np.repeat([1 / 8, -1 / 4, 1 / 2], [8, 12, 6]),
}


def _with_centres(file: MeshFile, size: int) -> MeshFile:
    """Replace each -1 among the nodes at the centre of `size` vertices, in place."""
    layouts = [(block.nodes, *_surroundings(block, size)) for block in file.blocks]
    given = np.concatenate([nodes[:, own].ravel() for nodes, own, _ in layouts])
    if (given >= 0).all():
        return file
    around = np.concatenate([nodes[:, at].reshape(-1, at.shape[1]) for nodes, _, at in layouts])
    entity: Ints = np.arange(len(given))
    if size < 8:
        entity = distinct_rows(*entity_keys(around[:, :size]).T[4 - size :])[1]
    centre, sample = np.full(entity.max() + 1, -1), np.empty(entity.max() + 1, dtype=np.int64)
    centre[entity[given >= 0]], sample[entity] = given[given >= 0], np.arange(len(entity))
    for node in given[(given >= 0) & (given != centre[entity])][:1]:
        place = place_of(file.points[node])
        raise ValueError(f"two cells share the vertices around {place}, but not the node there")
    missing = np.flatnonzero(centre < 0)
    supports = around[sample[missing]]
    centre[missing] = len(file.points) + np.arange(len(missing))
    x = np.zeros((len(missing), 3))
    for weight, column in zip(_WEIGHTS[size], supports.T, strict=True):
        x += weight * file.points[column]
    ends = offsets_of([len(nodes) * len(own) for nodes, own, _ in layouts])
    for (nodes, own, _), found in zip(layouts, np.split(centre[entity], ends[1:-1]), strict=True):
        nodes[:, own] = found.reshape(len(nodes), len(own))
    # The centres of a hexahedron's faces say no more than its vertices and edges do.
    return file.with_points(x, supports[:, :20])


def completed(file: MeshFile) -> MeshFile:
    """A whole file with quadratic Lagrange cells. A node that is missing may be given as -1."""
    blocks = []
    for block in file.blocks:
        nodes = np.full((len(block.nodes), len(quadratic_nodes(block.cell_type))), -1)
        nodes[:, : block.nodes.shape[1]] = block.nodes
        blocks.append(Block(block.cell_type, 2, nodes))
    file = replace(file, blocks=blocks)
    for size in _WEIGHTS:
        file = _with_centres(file, size)
    return file
