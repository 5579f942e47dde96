"""The contents of one mesh file, in a form that all the readers share."""

from dataclasses import dataclass, field, replace
from typing import Self

import basix
import numpy as np

from dolfinx_mortar.arrays import Floats, Ints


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

    def emptied(self) -> Self:
        """The share of a rank that has read nothing."""
        groups = [replace(group, vertices=group.vertices[:0]) for group in self.groups]
        return replace(self, points=self.points[:0], cells=self.cells[:0], groups=groups)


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
