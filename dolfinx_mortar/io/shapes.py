"""Cell shapes, and the order in which files list their nodes."""

from dataclasses import dataclass
from functools import cache

import basix
import numpy as np
from basix import CellType

from dolfinx_mortar.arrays import Floats

# Reference cells have a size of about 1, and their nodes are given to round-off.
_COINCIDING = 1e-6

# Files go round a quadrilateral, where Basix goes row by row. Each of these is its own inverse.
_ROUND = {
    CellType.quadrilateral: (0, 1, 3, 2),
    CellType.pyramid: (0, 1, 3, 2, 4),
    CellType.hexahedron: (0, 1, 3, 2, 4, 5, 7, 6),
}


@dataclass(frozen=True)
class Shape:
    """A type of cell in a file: the file's node `order[k]` is node `k` of a `Block`."""

    cell_type: CellType
    degree: int
    order: tuple[int, ...]


@cache
def dimension(cell_type: CellType) -> int:
    """Topological dimension of a cell type."""
    return len(basix.topology(cell_type)) - 1


@cache
def vertex_count(cell_type: CellType) -> int:
    """Number of vertices of a cell type."""
    return len(basix.topology(cell_type)[0])


@cache
def quadratic_nodes(cell_type: CellType) -> list[list[int]]:
    """For each node of the quadratic Lagrange cell, the vertices that it is the centre of."""
    # Edges, quadrilaterals and hexahedra have a node of their own.
    entities = enumerate(basix.topology(cell_type))
    return [entity for dim, alike in entities for entity in alike if len(entity) == 2**dim]


def vertex_order(cell_type: CellType) -> tuple[int, ...]:
    """Basix's number of each vertex in the order of files, and the other way round."""
    return _ROUND.get(cell_type, tuple(range(vertex_count(cell_type))))


def shape_of(cell_type: CellType, centres: str = "") -> Shape:
    """A linear or quadratic shape.

    Args:
        cell_type: Its type.
        centres: A word for each node after the vertices, in the file's order, whose digits are the
            vertices that the node is the centre of.
    """
    vertices = vertex_order(cell_type)
    given = [{v} for v in vertices] + [{vertices[int(v)] for v in word} for word in centres.split()]
    order = tuple(given.index(set(node)) for node in quadratic_nodes(cell_type)[: len(given)])
    return Shape(cell_type, 2 if centres else 1, order)


def shape_at(cell_type: CellType, x: Floats) -> Shape | None:
    """The linear or quadratic shape, if any, whose nodes lie at `x` in some reference cell."""
    vertices, nodes = vertex_count(cell_type), quadratic_nodes(cell_type)
    if len(x) not in (vertices, vertices + len(basix.topology(cell_type)[1]), len(nodes)):
        return None
    corners = x[list(vertex_order(cell_type))]
    centres = np.array([corners[node].mean(axis=0) for node in nodes[: len(x)]])
    distances = np.linalg.norm(centres[:, None] - x, axis=2)
    if distances.min(axis=1).max() > _COINCIDING:
        return None
    return Shape(cell_type, 1 + (len(x) > vertices), tuple(distances.argmin(axis=1).tolist()))
