"""The boundary facets and the vertices that sets of nodes span."""

import numpy as np
from dolfinx.mesh import Mesh, exterior_facet_indices

from dolfinx_mortar.arrays import Bools, Ints
from dolfinx_mortar.compat import coordinate_basis, geometry_dofmap
from dolfinx_mortar.io.shapes import vertex_count
from dolfinx_mortar.io.tags import vertex_points
from dolfinx_mortar.meshes.file_nodes import on_first_rank
from dolfinx_mortar.meshes.parent_cells import cell_entities
from dolfinx_mortar.parallel.routing import Scatter, global_any


class Spans:
    """Finds entities by marks on the files' points, which rank 0 holds. Collective throughout."""

    def __init__(self, mesh: Mesh, count: int) -> None:
        self._mesh, dim = mesh, mesh.topology.dim
        self._layout = on_first_rank(mesh.comm, count)
        mesh.topology.create_connectivity(dim - 1, dim)
        self._facets = exterior_facet_indices(mesh.topology)
        to_cells = mesh.topology.connectivity(dim - 1, dim)
        cells = to_cells.array[to_cells.offsets[self._facets]]
        local = (cell_entities(mesh, dim - 1)[cells] == self._facets[:, None]).argmax(axis=1)
        basis = coordinate_basis(mesh)
        closure = np.array(basis.entity_closure_dofs[dim - 1])
        self._corners = int((closure[0] < vertex_count(basis.cell_type)).sum())
        self._shape = (len(cells), closure.shape[1])
        nodes = geometry_dofmap(mesh)[cells[:, None], closure[local]].ravel()
        self._of_facets = Scatter(
            self._layout, np.asarray(mesh.geometry.input_global_indices)[nodes]
        )
        self._of_vertices: Scatter | None = None

    def facets(self, marks: Bools) -> Ints:
        """The boundary facets whose nodes are all marked, or their vertices if only such are."""
        marked = self._of_facets.read(marks).reshape(self._shape)
        if not global_any(self._mesh.comm, marked[:, self._corners :]):
            marked = marked[:, : self._corners]
        return self._facets[marked.all(axis=1)]

    def vertices(self, marks: Bools) -> Ints:
        """The marked vertices."""
        if self._of_vertices is None:
            self._of_vertices = Scatter(self._layout, vertex_points(self._mesh))
            self._mesh.topology.create_connectivity(0, self._mesh.topology.dim)
        return np.flatnonzero(self._of_vertices.read(marks)).astype(np.int32)
