"""The contents of one mesh file, in a form that all the readers share."""

import codecs
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import basix
import numpy as np

from dolfinx_mortar.arrays import Bools, Floats, Ints


def dimension(cell_type: basix.CellType) -> int:
    """Topological dimension of a cell type."""
    return len(basix.topology(cell_type)) - 1


@dataclass(frozen=True)
class Group:
    """A named or numbered set of entities.

    Attributes:
        dim: Their dimension.
        tag: The group's number, if the format has numbers.
        name: Its name, if it has one.
        vertices: The vertices of each entity, in any order, as numbers of the file's points.
    """

    dim: int
    tag: int | None
    name: str | None
    vertices: Ints


@dataclass(frozen=True)
class MeshFile:
    """This rank's share of a file. Only the lengths of the arrays differ between ranks.

    Attributes:
        cell_type: Type of the cells of the highest dimension.
        degree: Degree of their geometry.
        points: Three coordinates each. Points are numbered through the ranks in order.
        cells: Their nodes, in DOLFINx's order.
        groups: The tagged entities of any dimension.
    """

    cell_type: basix.CellType
    degree: int
    points: Floats
    cells: Ints
    groups: list[Group] = field(default_factory=list)

    @property
    def kind(self) -> str:
        """Its cells, in words."""
        return f"{self.cell_type.name} cells of degree {self.degree}"

    def without_unused(self) -> Self:
        """A whole file, less the points that no cell has and the entities on them."""
        used = np.zeros(len(self.points), dtype=bool)
        used[self.cells] = True
        if used.all():
            return self
        number = np.cumsum(used) - 1
        groups = [
            replace(group, vertices=number[group.vertices[used[group.vertices].all(axis=1)]])
            for group in self.groups
        ]
        groups = [group for group in groups if len(group.vertices)]
        return replace(self, points=self.points[used], cells=number[self.cells], groups=groups)

    def emptied(self) -> Self:
        """The share of a rank that has read nothing."""
        groups = [replace(group, vertices=group.vertices[:0]) for group in self.groups]
        return replace(self, points=self.points[:0], cells=self.cells[:0], groups=groups)


@dataclass(frozen=True)
class Origins:
    """The files of a mesh: file `k` has the nodes from `first[k]` up to `first[k + 1]`."""

    files: list[Path]
    first: Ints

    def file_of(self, node: int) -> Path:
        """The file of a node, by its number in the input."""
        return self.files[np.searchsorted(self.first, node, side="right") - 1]

    def ordered(self, nodes: Ints) -> Bools:
        """Whether each node's format prescribes which way round a cell is numbered."""
        formats = np.array([file.suffix.lower() != ".xdmf" for file in self.files])
        return formats[np.searchsorted(self.first, nodes, side="right") - 1]


def decoded(raw: bytes) -> str:
    """Text in the encoding that its byte-order mark names, or else in UTF-8 or Latin-1."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    raw = raw.removeprefix(codecs.BOM_UTF8)
    try:
        return raw.decode()
    except UnicodeDecodeError:  # Line by line, lest one old comment spoil the names.
        lines = raw.splitlines(keepends=True)
        return "".join(map(decoded, lines)) if len(lines) > 1 else raw.decode("latin-1")


def only_kind[T](kinds: dict[T, str]) -> T:
    """The one kind of cell that a file has, given the kinds with their names."""
    if len(kinds) > 1:
        raise ValueError(
            f"it mixes cell types ({', '.join(sorted(kinds.values()))}). Save the parts of each"
            " type in a file of their own, read each by itself, and give Coupling a list of spaces"
        )
    return next(iter(kinds))


def vertex_count(cell_type: basix.CellType) -> int:
    """Number of vertices of a cell type."""
    return len(np.asarray(basix.geometry(cell_type)))
