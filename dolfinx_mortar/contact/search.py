"""Finding the facets that lie opposite each non-mortar facet, however far away."""

import numpy as np

from dolfinx_mortar.arrays import Bools, Floats, Ints, distinct_rows, max_by
from dolfinx_mortar.contact.corners import round_a_corner
from dolfinx_mortar.contact.occlusion import beyond_a_step, hidden
from dolfinx_mortar.geometry.search.boxtree import BoxTree
from dolfinx_mortar.geometry.search.exchange import Regions
from dolfinx_mortar.meshes.stack import MeshStack
from dolfinx_mortar.mortar.interfaces.intersections import quadrature_points
from dolfinx_mortar.mortar.interfaces.pairs import Pairs
from dolfinx_mortar.mortar.interfaces.surface import PlacedSurface
from dolfinx_mortar.parallel.routing import IndexMap, Route, Scatter

# Facets face each other if their normals are opposite to within about 70 degrees. The gap to one
# surface then varies across a facet by less than _LAYER diameters.
FACING, _LAYER = 1 / 3, 3.0
#: Without tags, facets penetrate each other by at most this share of the deeper of their cells.
OVERLAP = 0.7
_ROUNDING_SHARE = 1e-13


def _opposite(among: PlacedSurface, tree: BoxTree, boxes: Floats, normals: Floats) -> Ints:
    """Pairs of a box and a facet that faces it, somewhere along its normal."""
    pairs = np.array(tree.in_paths(boxes, normals))
    return pairs[:, np.einsum("pk,pk->p", normals[pairs[0]], among.normal[pairs[1]]) < -FACING]


def _with_ghosts(own: PlacedSurface, rows: Ints, layout: IndexMap) -> tuple[PlacedSurface, Scatter]:
    """The owned facets, then those of other ranks that lie opposite the given rows."""
    comm, tree = layout.comm, BoxTree(own.boxes)
    found, ranks = Regions(comm, tree).in_paths(own.boxes[rows], own.normal[rows])
    asking, route = rows[found[ranks != comm.rank]], Route(comm, ranks[ranks != comm.rank])
    senders = route.forward(np.full(len(asking), comm.rank))
    query, facet = _opposite(
        own, tree, *map(route.forward, (own.boxes[asking], own.normal[asking]))
    )
    destination, facet = distinct_rows(senders[query], facet)[0].T
    back = Route(comm, destination)
    surface = PlacedSurface.stack([own, own.take(facet).send(back)])
    return surface, Scatter(layout, back.forward(facet + layout.start))


def _measured(meshes: MeshStack, surface: PlacedSurface, ghosts: Scatter, rows: Ints) -> Pairs:
    """The pairs that overlap as seen along the first's normal, with their mean signed gaps."""
    area, volume = np.zeros((2, rows.shape[1]))
    for points in quadrature_points(meshes, surface, rows, 1):
        normals, gaps = surface.normal[rows[0, points.pair]], points.gaps[:, :, : meshes.dim]
        np.add.at(area, points.pair, points.weights.sum(axis=1))
        np.add.at(volume, points.pair, -np.einsum("pq,pqk,pk->p", points.weights, gaps, normals))
    kept = np.abs(area) > _ROUNDING_SHARE * surface.area[rows[0]]
    return Pairs(surface, ghosts, rows[:, kept], area[kept], volume[kept] / area[kept])


def _own_back(pairs: Pairs, undeformed: PlacedSurface) -> Bools:
    """The pairs of one part that are back to back in its undeformed shape. Collective."""
    (i, j), part = pairs.rows, pairs.surface.part
    arms = pairs.ghosts.extend(undeformed.centres)[j] - undeformed.centres[i]
    near = np.linalg.norm(arms, axis=1) < _LAYER * undeformed.diameter[i]
    return (part[i] == part[j]) & near & (np.einsum("pk,pk->p", arms, undeformed.normal[i]) < 0)


def facing_pairs(
    meshes: MeshStack,
    own: PlacedSurface,
    undeformed: PlacedSurface | None = None,
    named: Ints | None = None,
) -> Pairs:
    """Pair each owned facet of side 0 with the nearest layer of side 1. Collective.

    A facet behind the back of side 0's own body does not penetrate it, and is left out. So is one
    that a nearer surface hides, or that lies round a corner from where the bodies meet.

    Without tags, the sides are negative ranks, and of two facets the lower one is non-mortar. They
    then penetrate each other by less than a cell. Unless the facets move from an `undeformed`
    position, a part touches itself only across a gap of less than a facet. Pairs that
    other contacts have are left out; `named` is what `ContactSurfaces.named_sides` gives for those.
    """
    rows, layout = np.flatnonzero(own.side <= 0), IndexMap.from_count(meshes.comm, len(own))
    surface, ghosts = _with_ghosts(own, rows, layout)
    first, second = _opposite(surface, BoxTree(surface.boxes), own.boxes[rows], own.normal[rows])
    pairs = _measured(meshes, surface, ghosts, np.array([rows[first], second]))
    facet, other = pairs.rows
    mortar, tagged = surface.side[other] > surface.side[facet], surface.side[facet] == 0
    behind = ~mortar & (pairs.gap < 0)
    back = max_by(facet[behind], pairs.gap[behind], len(own), -np.inf)
    own_back = _own_back(pairs, own if undeformed is None else undeformed)
    possible = ~own_back & (pairs.gap > -OVERLAP * surface.depth[pairs.rows].max(axis=0))
    if undeformed is None:
        mortar &= (
            tagged
            | (surface.part[facet] != surface.part[other])
            | (pairs.gap < own.diameter[facet])
        )
    seen = np.where(tagged, mortar & (pairs.gap > back[facet]), possible)
    seen[seen] = ~round_a_corner(meshes.comm, pairs.select(seen))
    distance = np.abs(pairs.gap)
    nearest = -max_by(facet[seen], -distance[seen], len(own), -np.inf)
    seen &= distance <= (nearest + _LAYER * own.diameter)[facet]
    order = np.where(possible, pairs.gap, distance + own_back * _LAYER * own.diameter[facet])
    seen[seen] = ~hidden(meshes, pairs.select(seen), order[seen])
    if named is not None and named.shape[1]:
        codes = ghosts.extend(named)
        mortar &= ~(
            codes[facet] & 1 & codes[other] >> 1 | codes[other] & 1 & codes[facet] >> 1
        ).any(axis=1)
    pairs = pairs.select(seen & mortar)
    return pairs.select(~beyond_a_step(meshes, pairs))
