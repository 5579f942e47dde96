"""Seams: where two faces of the source lie on each other, as at a crack or between abutting parts.

Two meshes of a curved seam differ, so a node of the target may lie a little on the wrong side. It
belongs beyond the seam if the way from it to the centre of each of its cells crosses the seam.
"""

import basix
import numpy as np

from dolfinx_mortar.arrays import Bools, Floats, Ints
from dolfinx_mortar.compat import geometry_dofmap
from dolfinx_mortar.geometry.reference.cell_shapes import vertex_shapes
from dolfinx_mortar.geometry.search.location import Location
from dolfinx_mortar.meshes.neighbours import boundary_vertices
from dolfinx_mortar.meshes.parts import global_indices
from dolfinx_mortar.parallel.routing import global_any
from dolfinx_mortar.transfer.reach import Reach, allowances
from dolfinx_mortar.transfer.side import Side

# Cells that share no vertex meet at a seam if a step of this share of the allowance joins them.
_SHORTEST_STEP = 1e-2
_MOST_STEPS = 100
# A point is on the source's outer boundary if it leaves the mesh by this share of a step backwards.
_LEAVING = 0.8


def apart(first: Ints, second: Ints) -> Bools:
    """Whether each of two rows of vertices has none in common with the other."""
    return ~(first[:, :, None] == second[:, None]).any(axis=(1, 2))


def has_seams(side: Side) -> bool:
    """Whether a short step out of some exterior facet leads into another cell. Collective."""
    mesh, locator = side.space.mesh, side.locator
    topology, on_boundary = basix.topology(mesh.basix_cell()), boundary_vertices(mesh)
    dofmap = geometry_dofmap(mesh)[: side.cell_layout.owned]
    marked = on_boundary[dofmap[:, : len(topology[0])]]
    rim = np.flatnonzero(marked.any(axis=1))
    rim, facet = rim[:, None], np.array([marked[rim][:, f].all(axis=1) for f in topology[-2]]).T
    cells, facet = np.broadcast_to(rim, facet.shape)[facet], np.nonzero(facet)[1]
    corners = np.asarray(basix.geometry(mesh.basix_cell()))
    places = np.array([corners[f].mean(axis=0) for f in [*topology[-2], *topology[-1]]])
    shapes, nodes = vertex_shapes(mesh.basix_cell(), places), side.nodes_of(cells)
    middles = np.einsum("cv,cvk->ck", shapes[facet], nodes[:, : len(corners)])
    ways = middles - shapes[-1] @ nodes[:, : len(corners)]
    found = locator.locate(middles + ways / 2)
    near = np.flatnonzero(found.distance < np.linalg.norm(ways, axis=1) / 32)
    own = global_indices(mesh.geometry.index_map())[dofmap[cells[near]]]
    return global_any(side.comm, apart(own, locator.vertices(found.take(near))))


def cross_seams(
    reach: Reach, start: Location, points: Floats, ways: Floats, cells: Ints
) -> tuple[Bools, Location]:
    """Walk from located points of some target cells along a way each. Collective.

    Returns:
        Whether each walk has crossed a seam within the allowance, and if so the first cell beyond.
    """
    source, locator = reach.source, reach.source.locator
    lengths = np.linalg.norm(ways, axis=1)
    directions = ways / np.maximum(lengths, 1e-300)[:, None]
    allowed = allowances(source, locator.nodes(start), directions)
    own = allowances(reach.target, reach.target.nodes_of(cells), directions)
    ends = np.minimum(np.maximum(allowed, own), lengths)
    here, vertices = start.take(np.arange(len(start))), locator.vertices(start)
    depths, steps, crossed = (
        np.zeros(len(points)),
        allowed.copy(),
        np.zeros(len(points), dtype=bool),
    )
    for _ in range(_MOST_STEPS):
        walking = np.flatnonzero((depths < ends) & ~crossed)
        if not global_any(source.comm, len(walking) > 0):
            break
        trials = np.minimum(depths + steps, ends)[walking]
        found = locator.locate(points[walking] + trials[:, None] * directions[walking])
        theirs = locator.vertices(found)
        jumped = apart(vertices[walking], theirs)
        crossed[walking] = jumped & (steps <= _SHORTEST_STEP * allowed)[walking]
        moved = np.flatnonzero(~jumped | crossed[walking])
        here.put(walking[moved], found.take(moved))
        depths[walking[moved]], vertices[walking[moved]] = trials[moved], theirs[moved]
        steps[walking[jumped]] /= 2
    # A thin layer on the source's outer boundary is no sliver, however large the target's cell is.
    deep = np.flatnonzero(crossed & (depths > allowed))
    behind = locator.locate(points[deep] - allowed[deep, None] * directions[deep])
    crossed[deep] = behind.distance < _LEAVING * allowed[deep]
    return crossed, here
