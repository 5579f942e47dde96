"""A mesh of separate parts, with its tags."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import Mesh, MeshTags, meshtags

from dolfinx_mortar.arrays import Ints
from dolfinx_mortar.meshes.parts import find_parts

#: The members that hold tags, by the codimension of what they mark.
TAG_NAMES = ("cell_tags", "facet_tags", "ridge_tags", "peak_tags")


def part_tags(mesh: Mesh) -> MeshTags:
    """The number of each cell's connected part. Collective."""
    of_cell = find_parts(mesh).of_cell.astype(np.int32)
    parts = meshtags(mesh, mesh.topology.dim, np.arange(len(of_cell), dtype=np.int32), of_cell)
    parts.name = "parts"
    return parts


@dataclass(frozen=True)
class Assembly:
    """A mesh of separate parts with its tags, as in `dolfinx.io.gmsh.MeshData`.

    Attributes:
        mesh: All the parts. No nodes are merged.
        cell_tags: Groups of cells, if there are any.
        facet_tags: Groups of facets, if there are any.
        ridge_tags: Groups of entities of codimension 2, if there are any.
        peak_tags: Groups of entities of codimension 3, if there are any.
        physical_groups: Dimension and tag value of each named group.
        parts: The number of each cell's connected part, from zero, in the order of the files.
    """

    mesh: Mesh
    cell_tags: MeshTags | None
    facet_tags: MeshTags | None
    ridge_tags: MeshTags | None
    peak_tags: MeshTags | None
    physical_groups: dict[str, PhysicalGroup]
    parts: MeshTags
    _entities: dict[str, Ints] = field(repr=False)

    @classmethod
    def from_mesh(cls, mesh: Mesh | MeshData, *tags: MeshTags) -> Self:
        """Bundle a mesh with its tags, so that `refine` carries them along. Collective.

        Args:
            mesh: A mesh, or what `dolfinx.io.gmsh` makes of a model.
            tags: Tags on it, at most one set for each dimension.
        """
        groups = {}
        if isinstance(mesh, MeshData):
            own = (getattr(mesh, name) for name in TAG_NAMES)
            mesh, groups, tags = mesh.mesh, mesh.physical_groups, (*filter(None, own), *tags)
        if not isinstance(mesh, Mesh) or not all(isinstance(each, MeshTags) for each in tags):
            raise TypeError("An assembly is made of a dolfinx.mesh.Mesh and MeshTags on it.")
        by_dim = {each.dim: each for each in tags}
        if len(by_dim) < len(tags):
            raise ValueError("An assembly holds one set of tags for each dimension.")
        if any(each.topology.index_map(0) is not mesh.topology.index_map(0) for each in tags):
            raise ValueError("Some of the tags belong to another mesh.")
        cell, facet, ridge, peak = (by_dim.get(mesh.topology.dim - k) for k in range(4))
        entities = {name: by_dim[group.dim].find(group.tag) for name, group in groups.items()}
        return cls(mesh, cell, facet, ridge, peak, dict(groups), part_tags(mesh), entities)

    def find(self, name: str) -> Ints:
        """Local entities of a named group, also those whose tag is that of another group."""
        if name not in self._entities:
            raise KeyError(f"Unknown group {name!r}. The groups are {list(self._entities)}.")
        return self._entities[name].copy()

    def with_entities(self, change: Callable[[int, Ints], Ints]) -> Self:
        """A copy in which each group has the entities `change(dimension, entities)`.

        :meta private:
        """
        groups = self._entities.items()
        changed = {name: change(self.physical_groups[name].dim, rows) for name, rows in groups}
        return replace(self, _entities=changed)


#: What a problem is posed on: a mesh, with or without tags, or a list of such.
type Domain = Mesh | Assembly | MeshData | Sequence[Mesh | Assembly | MeshData]


def is_list(domain: Domain) -> bool:
    """Whether a domain is given as several meshes."""
    return isinstance(domain, Sequence) and not isinstance(domain, MeshData)


def members(domain: Domain) -> list[Mesh | Assembly]:
    """The meshes of a domain, each with any tags. Collective."""
    given: list[Any] = list(domain) if is_list(domain) else [domain]  # type: ignore[arg-type]
    if not given or not all(isinstance(each, Mesh | Assembly | MeshData) for each in given):
        raise TypeError("Expected a dolfinx.mesh.Mesh, an Assembly, or a list of them.")
    return [Assembly.from_mesh(each) if isinstance(each, MeshData) else each for each in given]


def mesh_of(member: Mesh | Assembly) -> Mesh:
    """The bare mesh."""
    return member.mesh if isinstance(member, Assembly) else member


def bare_meshes(domain: Domain) -> list[Mesh]:
    """The meshes of a domain, without their tags. Collective."""
    return list(map(mesh_of, members(domain)))


def for_each(domain: Domain, change: Callable[[int, Mesh | Assembly], Mesh | Assembly]) -> Any:
    """A domain of the same form, made from each member and its position."""
    changed = [change(k, member) for k, member in enumerate(members(domain))]
    return changed if is_list(domain) else changed[0]
