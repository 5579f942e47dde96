"""Turning the groups of several files into DOLFINx tags."""

from dataclasses import dataclass, field

import numpy as np
from dolfinx.graph import adjacencylist
from dolfinx.io import distribute_entity_data
from dolfinx.mesh import Mesh, MeshTags, meshtags, meshtags_from_entities

from dolfinx_mortar.arrays import Ints, distinct_rows, offsets_of
from dolfinx_mortar.errors import warn
from dolfinx_mortar.io.mesh_file import Group
from dolfinx_mortar.parallel.routing import IndexMap, global_sum


@dataclass
class MergedGroup:
    """The groups that share a name or, lacking one, a number."""

    dim: int
    tag: int
    name: str | None
    members: list[Ints] = field(default_factory=list)


def merge_groups(groups: list[Group], *, report: bool) -> list[MergedGroup]:
    """Give each group a number, its own if no earlier group of its dimension has taken that."""
    merged: dict[tuple[int, str | int | None], MergedGroup] = {}
    used = {(group.dim, group.tag) for group in groups}
    taken: set[tuple[int, int]] = set()
    for group in groups:
        dim, key = group.dim, (group.dim, group.name or group.tag)
        if key not in merged:
            tag = group.tag
            if tag is None or (dim, tag) in taken:
                tag = 1 + max((t for d, t in used if d == dim and t is not None), default=0)
            merged[key] = MergedGroup(dim, tag, group.name)
            used.add((dim, tag))
            taken.add((dim, tag))
        merged[key].members.append(group.vertices)
        if report and group.name is None and merged[key].tag != group.tag:
            warn(
                f"The unnamed tag {group.tag} of dimension {dim} is taken by a named group of an"
                f" earlier file, and has become {merged[key].tag}."
            )
    return list(merged.values())


def locate_groups(mesh: Mesh, points: IndexMap, groups: list[MergedGroup]) -> list[Ints]:
    """The local entities of groups that have the same dimension. Collective."""
    dim = groups[0].dim
    members = [np.concatenate(group.members) for group in groups]
    vertices = np.sort(np.concatenate(members), axis=1)
    number = np.repeat(np.arange(len(groups)), [len(rows) for rows in members])
    # DOLFINx carries one value for each entity, so it is given the entity's combination of groups.
    route = points.route(vertices[:, 0])
    entities, entity = distinct_rows(*route.forward(vertices).T)
    pairs, _ = distinct_rows(entity, route.forward(number))
    counts = np.bincount(pairs[:, 0], minlength=len(entities))
    table = np.full((len(entities), mesh.comm.allreduce(counts.max(initial=1), max)), -1)
    table[pairs[:, 0], np.arange(len(pairs)) - offsets_of(counts)[pairs[:, 0]]] = pairs[:, 1]
    combinations, combination = distinct_rows(*table.T)
    gathered = mesh.comm.allgather(combinations)
    combination = combination + sum(map(len, gathered[: mesh.comm.rank]))

    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    local, values = distribute_entity_data(mesh, dim, entities, combination.astype(np.int32))
    tags = meshtags_from_entities(mesh, dim, adjacencylist(local), values)
    found = np.concatenate(gathered)
    return [tags.indices[(found == k).any(axis=1)[tags.values]] for k in range(len(groups))]


def combine(mesh: Mesh, groups: list[MergedGroup], entities: list[Ints]) -> MeshTags:
    """Tags in which an entity of several groups has the value of the smallest. Collective."""
    dim = groups[0].dim
    index_map = mesh.topology.index_map(dim)
    owned = np.array([np.count_nonzero(rows < index_map.size_local) for rows in entities])
    sizes = global_sum(mesh.comm, owned)
    winner = np.full(index_map.size_local + index_map.num_ghosts, -1)
    for k in np.argsort(-sizes, kind="stable"):
        winner[entities[k]] = k
    kept = global_sum(
        mesh.comm, np.bincount(winner[: index_map.size_local] + 1, minlength=len(groups) + 1)
    )
    hidden = [groups[k].name or groups[k].tag for k in np.flatnonzero(kept[1:] < sizes)]
    if hidden and mesh.comm.rank == 0:
        warn(
            f"The groups {hidden} overlap smaller ones, whose values the tags hold there."
            " Assembly.find(name) gives all the entities of a group."
        )
    tagged = np.flatnonzero(winner >= 0).astype(np.int32)
    values = np.array([group.tag for group in groups], dtype=np.int32)
    return meshtags(mesh, dim, tagged, values[winner[tagged]])
