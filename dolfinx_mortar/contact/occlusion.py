"""Which of the surfaces opposite a facet are hidden behind a nearer one."""

import numpy as np

from dolfinx_mortar.arrays import Bools, Floats, Ints, distinct_rows, matches, max_by, sum_by
from dolfinx_mortar.meshes.stack import MeshStack
from dolfinx_mortar.mortar.interfaces.intersections import intersection_pieces
from dolfinx_mortar.mortar.interfaces.pairs import Pairs
from dolfinx_mortar.parallel.components import local_components
from dolfinx_mortar.parallel.routing import Scatter

# Two layers lie one behind the other if they share this much of the smaller one.
_SHARED = 0.25
# They lie side by side if they are level to within this share of a cell's depth, and together
# cover the facet no more than about once.
_LEVEL = 0.1
# A part is much nearer than another if it is so by this share of the depth of its cell.
_STEP = 0.5


def in_outline(points: Floats, polygons: Floats, directions: Floats) -> Bools:
    """Whether each point lies in its convex polygon, or segment, as seen along a direction."""
    arms = polygons - points[:, None]
    if points.shape[1] == 2:
        turns = (arms[:, :, 0] * directions[:, 1:] - arms[:, :, 1] * directions[:, :1]) * [1, -1]
    else:
        turns = np.einsum("pck,pk->pc", np.cross(arms, np.roll(arms, 1, axis=1)), directions)
    return (turns >= 0).all(axis=1) | (turns <= 0).all(axis=1)


def _layers(pairs: Pairs) -> Ints:
    """A label for each pair, shared by those of one facet whose opposite facets are connected."""
    (facet, other), count = pairs.rows, len(pairs.gap)
    pair, corner = np.nonzero(pairs.surface.outline[other] >= 0)
    nodes, node = distinct_rows(facet[pair], pairs.surface.outline[other[pair], corner])
    return local_components(count + len(nodes), np.column_stack([pair, count + node]))[1][:count]


def _shared_areas(meshes: MeshStack, pairs: Pairs, layer: Ints, front: Bools) -> Floats:
    """For each pair, about how much of its layer the `front` pairs of its facet cover too."""
    surface, (facet, other) = pairs.surface, pairs.rows
    corners, piece = intersection_pieces(meshes, surface, pairs.rows)
    sums = sum_by(piece, corners.mean(axis=1), len(facet))
    centres = sums / np.maximum(np.bincount(piece, minlength=len(facet)), 1)[:, None]
    near, far = matches(facet[front], facet[~front])
    near, far = np.flatnonzero(front)[near], np.flatnonzero(~front)[far]
    polygons, normals, areas = surface.polygons, surface.normal[facet[far]], np.abs(pairs.area)
    size = layer.max() + 1
    estimates = [
        sum_by(layer[far], areas[a] * in_outline(centres[a], polygons[other[b]], normals), size)
        for a, b in [(near, far), (far, near)]
    ]
    return np.maximum(*estimates)[layer]


def hidden(meshes: MeshStack, pairs: Pairs, distance: Floats) -> Bools:
    """The pairs in a layer that one at a smaller `distance` covers, as seen from their facet.

    A layer is hidden from a whole facet or not at all, so no point is paired twice.
    """
    result, surface, (facet, other) = np.zeros(len(distance), bool), pairs.surface, pairs.rows
    if not len(distance):
        return result
    layer, areas = _layers(pairs), np.abs(pairs.area)
    area = np.bincount(layer, areas)[layer]
    distance = np.bincount(layer, areas * distance)[layer] / area
    place = np.argsort(np.lexsort((layer, distance)))
    place = max_by(layer, 1.0 * place, layer.max() + 1).astype(np.int64)[layer]
    of_place, left = np.zeros(len(place), dtype=np.int64), np.ones(len(place), dtype=bool)
    of_place[place] = np.arange(len(place))
    while left.any():
        first = -max_by(facet[left], -1.0 * place[left], len(surface), 1.0 - len(place))
        nearest = of_place[first.astype(np.int64)[facet]]
        front = left & (layer == layer[nearest])
        left &= ~front
        enough = _SHARED * np.minimum(area, area[nearest])
        apart = distance - distance[nearest] > _LEVEL * surface.depth[other[nearest]]
        excess = area + area[nearest] - surface.area[facet]
        covered = left & (excess > np.where(apart, enough, _SHARED * surface.area[facet]))
        if (doubtful := left & apart & ~covered).any():
            rows = doubtful | (front & np.isin(facet, facet[doubtful]))
            shared = _shared_areas(meshes, pairs.select(rows), layer[rows], front[rows])
            covered[rows] = shared > enough[rows]
        result |= covered
        left &= ~covered
    return result


def beyond_a_step(meshes: MeshStack, pairs: Pairs) -> Bools:
    """The pairs whose facet has a vertex at which another part is much nearer. Collective.

    So it is with a plate beyond the rim of a washer. The vertex has one condition, in which the
    large gap would let the nearer part penetrate.
    """
    surface, (facet, other), layout = pairs.surface, pairs.rows, meshes.nodes.layout
    result = np.zeros(len(facet), dtype=bool)
    if meshes.part_offsets[-1] < 3:
        return result
    pair, corner = np.nonzero(surface.outline[facet] >= 0)
    vertices, part = (
        Scatter(layout, surface.outline[facet[pair], corner]),
        surface.part[other[pair]],
    )
    reach = (np.maximum(pairs.gap, 0) + _STEP * surface.depth[other])[pair]
    least = vertices.read(vertices.update(np.full(layout.owned, np.inf), reach, np.minimum))
    offers = np.where(reach == least, part, -1).astype(np.int64)
    nearest = vertices.read(vertices.update(np.full(layout.owned, -1), offers, np.maximum))
    result[pair[(pairs.gap[pair] > least) & (part != nearest)]] = True
    return result
