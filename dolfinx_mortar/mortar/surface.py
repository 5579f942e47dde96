"""The boundary facets of the parts, as a table."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx.mesh import exterior_facet_indices

from dolfinx_mortar.arrays import Floats, Ints, offsets_of, stack_padded
from dolfinx_mortar.compat import geometry_dofmap
from dolfinx_mortar.geometry.clipping import facet_frames
from dolfinx_mortar.geometry.facet_shapes import FacetShapes, facet_shapes
from dolfinx_mortar.geometry.parts import global_indices
from dolfinx_mortar.mortar.meshes import MeshStack
from dolfinx_mortar.parallel.table import Table


@dataclass(frozen=True, eq=False)
class Surface(Table):
    """Boundary facets and their place in the meshes. Rows stand alone and can be sent to other ranks.

    Attributes:
        mesh: The number of the facet's mesh.
        facet: Its local index there, on the owning rank.
        cell: That of its cell.
        local: Its number in the cell.
        part: The part that it bounds.
        outline: Global geometry nodes at its corners, in order around it, filled with -1.
        face: A label shared by facets that are connected without crossing a sharp edge.
        bend: Largest angle between neighbours that are not at a sharp edge, nearby.
        side: Twice the number of the tie that the row serves, plus 1 on the tie's second side.
    """

    mesh: Ints
    facet: Ints
    cell: Ints
    local: Ints
    part: Ints
    outline: Ints
    face: Ints
    bend: Floats
    side: Ints


@dataclass(frozen=True, eq=False)
class PlacedSurface(FacetShapes, Surface):
    """Boundary facets with their geometry."""

    @cached_property
    def vertices(self) -> Floats:
        """As many vertices of each facet as a simplex has."""
        return np.ascontiguousarray(self.x[:, : self.x.shape[2]])

    @cached_property
    def frames(self) -> Floats:
        """For simplices, the maps to the reference facet, as `facet_frames` gives them."""
        return facet_frames(self.vertices)


def rows_by_mesh(mesh: Ints, count: int) -> Iterator[tuple[int, Ints]]:
    """The number of each of `count` meshes, and the rows that have it."""
    order = np.argsort(mesh, kind="stable")
    return enumerate(np.split(order, offsets_of(np.bincount(mesh, minlength=count))[1:-1]))


def _exterior_facets(meshes: MeshStack, k: int) -> Surface:
    mesh, dim, view = meshes[k], meshes.dim, meshes.geometry[k]
    mesh.topology.create_connectivity(dim - 1, dim)
    mesh.topology.create_connectivity(dim, dim - 1)
    facets = exterior_facet_indices(mesh.topology)
    to_cell = mesh.topology.connectivity(dim - 1, dim)
    cells = to_cell.array[to_cell.offsets[facets]]
    of_cell = mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, len(view.orders))
    local = np.argmax(of_cell.take(cells, axis=0) == facets[:, None], axis=1)
    corners = geometry_dofmap(mesh)[cells[:, None], view.orders[:, view.outline][local]]
    numbers = meshes.nodes.renumber(k, global_indices(mesh.geometry.index_map()))
    outline = np.full((len(facets), max(view.corners for view in meshes.geometry.distinct)), -1)
    outline[:, : view.corners] = numbers[corners]
    return Surface(
        mesh=np.full(len(facets), k, dtype=np.int32),
        facet=facets,
        cell=cells,
        local=local.astype(np.int8),
        part=meshes.cell_parts(k)[cells],
        outline=outline,
        face=np.zeros(len(facets), dtype=np.int64),
        bend=np.zeros(len(facets)),
        side=np.zeros(len(facets), dtype=np.int64),
    )


def boundary_surface(meshes: MeshStack) -> Surface:
    """This rank's boundary facets, by mesh and facet index, not yet in faces. Collective."""
    return Surface.stack([_exterior_facets(meshes, k) for k in range(len(meshes))])


def cell_coordinates(meshes: MeshStack, surface: Surface) -> Floats:
    """The present nodes of the cells of owned facets, ordered as in the geometry's views."""
    tables, order = [], []
    for k, rows in rows_by_mesh(surface.mesh, len(meshes)):
        columns = meshes.geometry[k].orders[surface.local[rows]]
        nodes = geometry_dofmap(meshes[k])[surface.cell[rows, None], columns]
        x = meshes[k].geometry.x.take(nodes, axis=0)[:, :, : meshes.dim]
        tables.append(np.ascontiguousarray(x, dtype=np.float64))
        order.append(rows)
    x, rows = stack_padded(tables), np.concatenate(order)
    return x if len(meshes) == 1 else x.take(np.argsort(rows), axis=0)


def place(meshes: MeshStack, surface: Surface, x: Floats) -> PlacedSurface:
    """Facets with the geometry that the coordinates `x` of their cells give them."""
    shapes = facet_shapes(x, meshes.geometry.groups(surface.mesh))
    return PlacedSurface(*surface.columns(), *shapes.columns())
