"""Interfaces that the user gives as facet tags."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from dolfinx.mesh import MeshTags

from dolfinx_mortar.errors import CouplingError
from dolfinx_mortar.mortar.spaces import SpaceStack
from dolfinx_mortar.mortar.surface import Surface
from dolfinx_mortar.parallel.routing import global_any

#: Facet tags, and the value or values in them that mark one side of an interface.
type Side = tuple[MeshTags, int | Sequence[int]]


def _is_pair(value: object) -> bool:
    return isinstance(value, Sequence) and len(value) == 2


def _check_form(interfaces: Sequence[tuple[Side, Side]]) -> None:
    if not (
        isinstance(interfaces, Sequence)
        and len(interfaces) > 0
        and all(map(_is_pair, interfaces))
        and all(_is_pair(s) and isinstance(s[0], MeshTags) for pair in interfaces for s in pair)
    ):
        raise CouplingError(
            "`interfaces` must list pairs of sides, each side being facet tags and a value:"
            " [((facet_tags, 1), (facet_tags, 2)), ...]."
        )


def _space_of(stack: SpaceStack, tags: MeshTags, name: str) -> int:
    for k, V in enumerate(stack.spaces):
        topology = V.mesh.topology
        if tags.topology.index_map(0) is topology.index_map(0):
            if tags.dim != topology.dim - 1:
                raise CouplingError(
                    f"The tags of {name} mark entities of dimension {tags.dim}, not facets."
                )
            return k
    raise CouplingError(f"The tags of {name} belong to none of the meshes that are tied.")


def _side_facets(stack: SpaceStack, boundary: Surface, side: Side, name: str) -> Surface:
    tags, values = side
    k = _space_of(stack, tags, name)
    first, last = stack.part_offsets[k : k + 2]
    rows = np.flatnonzero((boundary.part >= first) & (boundary.part < last))
    marked = np.zeros(len(rows), dtype=bool)
    for value in np.atleast_1d(values).tolist():
        facets = tags.indices[tags.values == value]
        if not global_any(stack.comm, len(facets) > 0):
            known = np.unique(np.concatenate(stack.comm.allgather(np.unique(tags.values))))
            raise CouplingError(
                f"Unknown tag {value!r} in {name}. The facet tags have the values {known.tolist()}."
            )
        on_boundary = np.isin(boundary.facet[rows], facets)
        if not global_any(stack.comm, on_boundary):
            raise CouplingError(f"Tag {value} in {name} marks no facet on the boundary of a part.")
        marked |= on_boundary
    return boundary.take(rows[marked])


def tagged_surface(
    stack: SpaceStack, boundary: Surface, interfaces: Sequence[tuple[Side, Side]]
) -> Surface:
    """The boundary facets of each given side, once for each side that has them. Collective."""
    _check_form(interfaces)
    tables = []
    for number, side in enumerate(side for pair in interfaces for side in pair):
        table = _side_facets(stack, boundary, side, f"interface {number // 2}")
        tables.append(replace(table, side=np.full(len(table), number)))
    return Surface.stack(tables)


def describe_sides(pair: tuple[Side, Side]) -> str:
    """The tag values of an interface, for messages."""
    return f"tags {pair[0][1]} and {pair[1][1]}"
