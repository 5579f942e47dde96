"""Moving the cells of a mesh to other ranks."""

import basix
import dolfinx.mesh
import numpy as np
import ufl
from dolfinx.mesh import GhostMode, Mesh

from dolfinx_mortar.arrays import Ints
from dolfinx_mortar.compat import geometry_dofmap, graph_partitioner, partitioner_to
from dolfinx_mortar.meshes.assembly import Assembly, mesh_of
from dolfinx_mortar.meshes.parametric import through_reference
from dolfinx_mortar.meshes.parent_cells import carry_tags, cell_layout, record, skip_parent
from dolfinx_mortar.meshes.parts import global_indices


def redistribute(member: Mesh | Assembly, ranks: Ints | None) -> Mesh | Assembly:
    """A copy of a mesh, with its tags, that descends from whatever the mesh does. Collective.

    Args:
        member: The mesh.
        ranks: The new rank of each owned cell, which must keep each part together. By default
            DOLFINx partitions the mesh's graph, with a layer of ghost cells.
    """
    return through_reference(member, lambda plain: _moved(plain, ranks))


def _moved(member: Mesh | Assembly, ranks: Ints | None) -> Mesh | Assembly:
    mesh = mesh_of(member)
    nodes, count = mesh.geometry.index_map(), cell_layout(mesh).owned
    moved = dolfinx.mesh.create_mesh(
        mesh.comm,
        cells=global_indices(nodes)[geometry_dofmap(mesh)[:count]],
        e=ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element()),
        x=mesh.geometry.x[: nodes.size_local, : mesh.geometry.dim],
        partitioner=graph_partitioner(GhostMode.shared_facet)
        if ranks is None
        else partitioner_to(ranks),
    )
    cells = np.array(moved.topology.original_cell_index)
    corners = 1 << np.arange(len(basix.geometry(mesh.basix_cell())), dtype=np.uint8)
    parent_map = record(moved, mesh, cells, np.tile(corners, (len(cells), 1)))
    result = carry_tags(member, moved, parent_map)
    skip_parent(moved, mesh)
    return result
