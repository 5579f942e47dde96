"""Whether two meshes stand for the same surface or curve, or one of them reaches farther.

The vertices of two meshes of one surface lie on it, and those of their rims on its rim. Everything
here is collective, and asks about the target of a `Reach`.
"""

import basix
import numpy as np

from dolfinx_mortar.arrays import Bools, Floats
from dolfinx_mortar.compat import geometry_dofmap
from dolfinx_mortar.geometry.reference.cell_shapes import vertex_shapes
from dolfinx_mortar.geometry.reference.cells import SIMPLEX_AXES
from dolfinx_mortar.geometry.search.location import Location
from dolfinx_mortar.meshes.neighbours import boundary_vertices
from dolfinx_mortar.parallel.routing import Route, global_any
from dolfinx_mortar.transfer.integration.covers import Cover
from dolfinx_mortar.transfer.reach import Reach
from dolfinx_mortar.transfer.side import Side

# Away from any rim, a mesh may bulge by this share of the other's cells where they cut a sharp
# curve short, as at the nose of a wing. Such bulges are less than the second share of its area.
_BULGE, _MOST_BULGING = 0.5, 0.25
# Two meshes of one rim may run alongside by chance, but not at this share of its vertices, nor by
# this share of a curved cell's bulge.
_LEAST_RUN, _OF_BULGE = 0.04, 0.25


def beside(side: Side, found: Location) -> Bools:
    """Whether located points lie beside their cells, and not in or over them. Not collective."""
    x, axes = found.reference, SIMPLEX_AXES[side.space.mesh.basix_cell()]
    return np.column_stack([-x, x - 1, x[:, :axes].sum(axis=1) - 1]).max(axis=1) > 1e-9


def _rim_nodes(side: Side, found: Location) -> Bools:
    """By located point, which nodes of its cell are vertices of the rim."""
    mesh, route = side.space.mesh, Route(side.comm, found.rank)
    return route.reverse(boundary_vertices(mesh)[geometry_dofmap(mesh)[route.forward(found.cell)]])


def _leaves(cover: Cover, reach: Reach) -> bool:
    """Whether a vertex of an open cell is far from the other mesh."""
    side, other = reach.target, reach.source
    x = side.cells.nodes[cover.open, : len(basix.geometry(side.space.mesh.basix_cell()))]
    x = x.reshape(-1, 3)
    found = other.locator.locate(x)
    far = reach.is_far(found, x)
    bare, whole = side.comm.allreduce(
        np.array([np.maximum(1 - cover.shares, 0) @ cover.measures, cover.measures.sum()])
    )
    if reach.tolerance is None and bare < _MOST_BULGING * whole:
        far &= _rim_nodes(other, found).any(axis=1) | (found.distance > _BULGE * found.cell_size)
    return global_any(side.comm, far)


def _runs_alongside(reach: Reach, found: Location, points: Floats, on_rim: Bools) -> bool:
    """Whether vertices of the rim are as far beyond the other rim as that is inside this mesh."""
    side, other = reach.target, reach.source
    nodes, gaps = other.locator.nodes(found), other.locator.measure(found, points)[1]
    images = other.basis.shapes.images(nodes, np.arange(len(nodes)), found.reference)
    across = points - nodes[:, 0] - images
    along = gaps - across
    clear = np.linalg.norm(along, axis=1) > 2 * np.linalg.norm(across, axis=1)
    element = other.basis.shapes.element
    linear = vertex_shapes(element.cell_type, np.asarray(element.points))
    bulges = np.abs(nodes - linear @ nodes[:, : linear.shape[1]]).max(axis=(1, 2))
    clear &= found.distance > 1e-6 * found.cell_size + _OF_BULGE * bulges
    point, node = np.nonzero(on_rim & clear[:, None])
    halfway, past = (
        beside(side, side.locator.locate(nodes[point, node] + factor * along[point]))
        for factor in (0.5, 2.0)
    )
    clear[point[halfway | ~past]] = False
    count, vertices = side.comm.allreduce(np.array([clear.sum(), len(clear)]))
    return bool(count >= max(other.basis.shapes.tdim, _LEAST_RUN * vertices))


def overhangs(cover: Cover, reach: Reach) -> bool:
    """Whether the side with this cover ends elsewhere than the other."""
    if _leaves(cover, reach):
        return True
    if reach.tolerance is not None:
        return False
    mesh = reach.target.space.mesh
    owned = np.flatnonzero(boundary_vertices(mesh)[: mesh.geometry.index_map().size_local])
    points = mesh.geometry.x[owned].astype(np.float64)
    found = reach.source.locator.locate(points)
    on_rim = _rim_nodes(reach.source, found)
    inside = global_any(mesh.comm, ~on_rim.any(axis=1))
    return inside or _runs_alongside(reach, found, points, on_rim)
