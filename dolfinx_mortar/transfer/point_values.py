"""The matrix that evaluates a space's functions at located points."""

import numpy as np
from dolfinx import fem

from dolfinx_mortar.geometry.search.location import Location
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.meshes.parts import global_indices
from dolfinx_mortar.parallel.routing import IndexMap, Route


def point_values(V: fem.FunctionSpace, found: Location) -> RowMatrix:
    """Values of the nodal basis functions of `V`, with one row for each point. Collective."""
    comm, element = V.mesh.comm, V.element.basix_element
    route = Route(comm, found.rank)
    reference = route.forward(found.reference).astype(element.dtype)
    values = route.reverse(element.tabulate(0, reference)[0, :, :, 0].astype(np.float64))
    nodes = global_indices(V.dofmap.index_map)[V.dofmap.list[route.forward(found.cell)]]
    return RowMatrix(
        IndexMap.from_count(comm, len(values)),
        IndexMap.from_count(comm, V.dofmap.index_map.size_local),
        np.arange(len(values) + 1) * element.dim,
        route.reverse(nodes).ravel(),
        values.ravel(),
    )
