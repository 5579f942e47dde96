"""The boundary facets of the parts, grouped into smooth faces."""

from dataclasses import dataclass, replace
from functools import cached_property

import basix
import numpy as np
from dolfinx.mesh import exterior_facet_indices

from dolfinx_mortar.arrays import Floats, Ints, distinct, distinct_rows, max_by
from dolfinx_mortar.compat import coordinate_basis, geometry_dofmap
from dolfinx_mortar.geometry.clipping import facet_frames
from dolfinx_mortar.mortar.spaces import SpaceStack
from dolfinx_mortar.parallel.components import component_minima
from dolfinx_mortar.parallel.routing import Access, Layout
from dolfinx_mortar.parallel.table import Table

#: Neighbouring facets whose normals differ by more than this meet at a sharp edge.
FEATURE_ANGLE = np.radians(40)


@dataclass(frozen=True, eq=False)
class Surface(Table):
    """A table of boundary facets. Each row stands alone, so rows can be sent to other ranks.

    Attributes:
        corners: Vertices of the facet and, last, the remaining vertex of its cell.
        nodes: Their numbers in the space stack.
        normal: Outward unit normal.
        area: Measure of the facet.
        diameter: Its longest edge.
        part: The part that it bounds.
        facet: Its local index in its mesh, on the owning rank.
        face: A label shared by facets that are connected without crossing a sharp edge.
        bend: Largest angle between neighbours on the same face, nearby.
        side: For interfaces given by tags, twice the interface's number plus 0 or 1.
    """

    corners: Floats
    nodes: Ints
    normal: Floats
    area: Floats
    diameter: Floats
    part: Ints
    facet: Ints
    face: Ints
    bend: Floats
    side: Ints

    @cached_property
    def vertices(self) -> Floats:
        """Vertices of the facets alone."""
        return np.ascontiguousarray(self.corners[:, :-1])

    @cached_property
    def frames(self) -> Floats:
        """Maps to the reference facet, as `facet_frames` gives them."""
        return facet_frames(self.vertices)


def _exterior_facets(stack: SpaceStack, k: int) -> Surface:
    V = stack.spaces[k]
    mesh, dim = V.mesh, V.mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    mesh.topology.create_connectivity(dim, dim - 1)
    facets = exterior_facet_indices(mesh.topology)
    to_cell = mesh.topology.connectivity(dim - 1, dim)
    cells = to_cell.array[to_cell.offsets[facets]]
    of_cell = mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
    local = np.argmax(of_cell[cells] == facets[:, None], axis=1)
    reference = basix.topology(coordinate_basis(mesh).cell_type)[dim - 1]
    order = np.array([[*facet, *set(range(dim + 1)).difference(facet)] for facet in reference])
    pick = (cells[:, None], order[local])
    corners = mesh.geometry.x[:, :dim].astype(np.float64)[geometry_dofmap(mesh)[pick]]

    edges = corners[:, 1:] - corners[:, :1]
    normal = np.cross(edges[:, 0], edges[:, 1]) / 2 if dim == 3 else edges[:, 0, ::-1] * [1, -1]
    area = np.linalg.norm(normal, axis=1)
    outward = -np.sign(np.sum(normal * edges[:, -1], axis=1))
    sides = corners[:, :-1] - np.roll(corners[:, :-1], 1, axis=1)
    return Surface(
        corners=corners,
        nodes=stack.global_nodes(k)[V.dofmap.list[pick]],
        normal=normal * (outward / area)[:, None],
        area=area,
        diameter=np.linalg.norm(sides, axis=2).max(axis=1),
        part=stack.cell_parts(k)[cells],
        facet=facets,
        face=np.zeros(len(facets), dtype=np.int64),
        bend=np.zeros(len(facets)),
        side=np.zeros(len(facets), dtype=np.int64),
    )


def _neighbours(surface: Surface, nodes: Layout, facets: Layout) -> Ints:
    """Global number of the facet across each rim of each facet, or its own if not just one is."""
    dim = surface.normal.shape[1]
    first = surface.nodes[:, :dim]
    second = np.roll(first, 1, axis=1) if dim == 3 else first
    low, high = np.minimum(first, second).ravel(), np.maximum(first, second).ravel()
    route = nodes.route(low)
    numbers = route.forward(np.repeat(facets.indices(), dim))
    rims, rim = distinct_rows(route.forward(low), route.forward(high))
    total = np.zeros(len(rims), dtype=np.int64)
    np.add.at(total, rim, numbers)
    across = np.where(np.bincount(rim)[rim] == 2, total[rim] - numbers, numbers)
    return route.reverse(across).reshape(-1, dim)


def boundary_surface(stack: SpaceStack) -> Surface:
    """This rank's boundary facets of all spaces, in order of space and facet index. Collective."""
    surface = Surface.stack([_exterior_facets(stack, k) for k in range(len(stack.spaces))])
    facets = Layout.from_count(stack.comm, len(surface))
    across = _neighbours(surface, stack.layout, facets)
    own = np.repeat(np.arange(len(surface)), across.shape[1])
    other = across.ravel() - facets.start
    away = (other < 0) | (other >= len(surface))
    remote, place = distinct(other[away] + facets.start)
    other[away] = len(surface) + place
    ghosts = Access(facets, remote)

    normals = ghosts.extend(surface.normal)
    chord = np.linalg.norm(normals[own] - normals[other], axis=1)
    angle = 2 * np.arcsin(np.minimum(chord / 2, 1))
    smooth = angle < FEATURE_ANGLE
    numbers = np.concatenate([facets.indices(), remote])
    face = component_minima(ghosts, np.column_stack([own, other])[smooth], numbers)
    bend = max_by(own[smooth], angle[smooth], len(surface))
    for _ in range(2):  # A facet of a curved face can be coplanar with all three of its neighbours.
        bend = np.maximum(bend, max_by(own[smooth], ghosts.extend(bend)[other[smooth]], len(bend)))
    return replace(surface, face=face[: len(surface)], bend=bend)
