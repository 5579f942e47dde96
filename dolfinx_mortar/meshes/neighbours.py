"""Which cells meet at a facet, and which vertices lie on the boundary, without making any entity.

A facet is named by a hash of its vertices. The mesh is left as it is.
"""

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_mortar._jit import at, kernel
from dolfinx_mortar.arrays import Array, Bools, Ints, offsets_of, scrambled
from dolfinx_mortar.compat import geometry_dofmap, owned_cell_count
from dolfinx_mortar.meshes.parts import ghost_scatter, global_indices
from dolfinx_mortar.parallel.routing import IndexMap, Route


def _node_hashes(mesh: Mesh) -> Array:
    return scrambled(global_indices(mesh.geometry.index_map()) + 1)


def facet_partners(mesh: Mesh) -> Ints:
    """By owned cell and facet, the global number of the cell beyond, or -1. Collective."""
    comm, cells = mesh.comm, geometry_dofmap(mesh)[: owned_cell_count(mesh)]
    facets, hashes = basix.topology(mesh.basix_cell())[-2], _node_hashes(mesh)[cells]
    names = np.column_stack([hashes[:, facet].sum(axis=1) for facet in facets]).ravel()
    route = Route(comm, (names % np.uint64(comm.size)).astype(np.int64))
    numbers = np.repeat(IndexMap.from_count(comm, len(cells)).indices(), len(facets))
    names, numbers = route.forward(names), route.forward(numbers)
    order, partners = np.argsort(names), np.full(len(names), -1)
    twins = np.flatnonzero(names[order[1:]] == names[order[:-1]])
    first, second = order[twins], order[twins + 1]
    partners[first], partners[second] = numbers[second], numbers[first]
    return route.reverse(partners).reshape(len(cells), len(facets))


@kernel
def _toggle_facets(cells: Ints, offsets: Ints, vertices: Ints, hashes: Array, sums: Array) -> None:
    """Fold each facet's name into its vertices' sums, so that one which comes twice cancels."""
    for cell in range(len(cells)):
        for facet in range(len(offsets) - 1):
            name = np.uint64(0)
            for k in range(at(offsets[facet]), at(offsets[facet + 1])):
                name += hashes[at(cells[cell, at(vertices[k])])]
            name = (name ^ (name >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
            for k in range(at(offsets[facet]), at(offsets[facet + 1])):
                sums[at(cells[cell, at(vertices[k])])] ^= name


def boundary_vertices(mesh: Mesh) -> Bools:
    """Whether each local geometry node is a vertex of an exterior facet. Collective."""
    facets, hashes = basix.topology(mesh.basix_cell())[-2], _node_hashes(mesh)
    cells = np.array(geometry_dofmap(mesh)[: owned_cell_count(mesh)], dtype=np.int32)
    sums = np.zeros_like(hashes)
    _toggle_facets(cells, offsets_of(list(map(len, facets))), np.concatenate(facets), hashes, sums)
    return ghost_scatter(mesh.comm, mesh.geometry.index_map()).agree(sums, np.bitwise_xor) != 0
