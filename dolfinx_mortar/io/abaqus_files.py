"""Abaqus input files, read by meshio."""

from io import StringIO
from pathlib import Path
from typing import Any

import basix
import numpy as np
from dolfinx.cpp.io import perm_vtk
from dolfinx.mesh import to_type

from dolfinx_mortar.arrays import Ints, distinct_rows
from dolfinx_mortar.io.abaqus_deck import Deck, rearrange
from dolfinx_mortar.io.mesh_file import Group, MeshFile, dimension, only_kind, vertex_count

_CELL_TYPES = {
    "line": (basix.CellType.interval, 1),
    "line3": (basix.CellType.interval, 2),
    "triangle": (basix.CellType.triangle, 1),
    "triangle6": (basix.CellType.triangle, 2),
    "quad": (basix.CellType.quadrilateral, 1),
    "quad9": (basix.CellType.quadrilateral, 2),
    "tetra": (basix.CellType.tetrahedron, 1),
    "tetra10": (basix.CellType.tetrahedron, 2),
    "hexahedron": (basix.CellType.hexahedron, 1),
}

# The vertices of faces S1, S2, ... in Abaqus's own order of vertices.
_FACES = {
    basix.CellType.interval: [[0], [1]],
    basix.CellType.triangle: [[0, 1], [1, 2], [2, 0]],
    basix.CellType.quadrilateral: [[0, 1], [1, 2], [2, 3], [3, 0]],
    basix.CellType.tetrahedron: [[0, 1, 2], [0, 1, 3], [1, 2, 3], [0, 2, 3]],
    basix.CellType.hexahedron: [
        [0, 1, 2, 3],
        [4, 5, 6, 7],
        [0, 1, 5, 4],
        [1, 2, 6, 5],
        [2, 3, 7, 6],
        [3, 0, 4, 7],
    ],
}


def _members(mesh: Any, item: int | str) -> list[tuple[basix.CellType, Ints]]:
    """Type and vertices of the elements of an element block or of a set."""
    picks = [(item, slice(None))] if isinstance(item, int) else enumerate(mesh.cell_sets[item])
    found = [(_CELL_TYPES[mesh.cells[k].type][0], mesh.cells[k].data[rows]) for k, rows in picks]
    return [(kind, nodes[:, : vertex_count(kind)]) for kind, nodes in found if len(nodes)]


def _faces(kind: basix.CellType, vertices: Ints) -> Ints:
    faces = np.array(_FACES[kind])
    return vertices[:, faces].reshape(-1, faces.shape[1])


def _outer_faces(kind: basix.CellType, vertices: Ints) -> Ints:
    faces, place = distinct_rows(*np.sort(_faces(kind, vertices), axis=1).T)
    return faces[np.bincount(place, minlength=len(faces)) == 1]


def _groups(mesh: Any, deck: Deck, cell_type: basix.CellType, cells: Ints) -> list[Group]:
    """Element sets, surfaces, and node sets as the boundary facets that they span."""
    tdim = dimension(cell_type)
    found: dict[tuple[str, int], list[Ints]] = {}
    for name, items in deck.element_sets.items():
        for kind, vertices in (member for item in items for member in _members(mesh, item)):
            found.setdefault((name, dimension(kind)), []).append(vertices)
    for name, pairs in deck.surfaces.items():
        for item, face in pairs:
            for kind, vertices in _members(mesh, item):
                if dimension(kind) == tdim:
                    vertices = (
                        vertices[:, _FACES[kind][face - 1]]
                        if face
                        else _outer_faces(kind, vertices)
                    )
                found.setdefault(
                    (name, max(dimension(kind) - (dimension(kind) == tdim), 0)), []
                ).append(vertices)
    boundary, used = None, np.unique(cells)
    for name, sets in deck.node_sets.items():
        marked = np.zeros(len(mesh.points), dtype=bool)
        for item in sets:
            marked[mesh.point_sets[item]] = True
        # CAD programs write a set of all its nodes along with each element set.
        if marked[used].all() or any(name.upper() == other.upper() for other, _ in found):
            continue
        vertices = cells[:, : vertex_count(cell_type)]
        boundary = _outer_faces(cell_type, vertices) if boundary is None else boundary
        spanned = boundary[marked[boundary].all(axis=1)]
        if len(spanned):
            found[name, tdim - 1] = [spanned]
        elif len(points := np.intersect1d(np.flatnonzero(marked), vertices)):
            found[name, 0] = [points[:, None]]
    return [Group(dim, None, name, np.concatenate(rows)) for (name, dim), rows in found.items()]


def read_abaqus(path: Path) -> MeshFile:
    """Read a whole `.inp` file on this rank."""
    import meshio

    deck = rearrange(path)
    try:
        mesh = meshio.abaqus.read(StringIO(deck.text))
    except KeyError as error:
        raise ValueError(f"it refers to node {error.args[0]}, which it does not define") from error
    if not mesh.cells:
        raise ValueError("it has no cells")
    for block in mesh.cells:
        if block.type not in _CELL_TYPES:
            raise ValueError(f"its cells of type '{block.type}' are not supported")
    tdim = max(block.dim for block in mesh.cells)
    kind = only_kind({block.type: block.type for block in mesh.cells if block.dim == tdim})
    cell_type, degree = _CELL_TYPES[kind]
    cells = np.concatenate([block.data for block in mesh.cells if block.type == kind])
    order = perm_vtk(to_type(cell_type.name), cells.shape[1])
    groups = _groups(mesh, deck, cell_type, cells)
    return MeshFile(cell_type, degree, mesh.points, cells[:, order], groups)
