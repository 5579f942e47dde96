"""Grouping boundary facets into faces, across which the flux of a smooth solution is smooth."""

import numpy as np

from dolfinx_mortar.arrays import Bools, Floats, Ints, at, distinct, grouped, kernel
from dolfinx_mortar.mortar.interfaces.surface import PlacedSurface
from dolfinx_mortar.parallel.components import component_minima
from dolfinx_mortar.parallel.routing import Access, Layout, global_any

#: Neighbouring facets whose normals differ by more than this meet at a sharp edge.
FEATURE_ANGLE = np.radians(40)
_COPLANAR = 1e-4
# The slope at the ends of a parabola, over its height.
_END_SLOPE = 4


@kernel
def rims_of(outline: Ints) -> Ints:
    """For each corner of each facet, the two ends of the rim that starts there; -1 if none does.

    A rim is an edge of a polygon, or an end of a segment. The lower ends come first.
    """
    width, ends = outline.shape[1], np.empty((2, *outline.shape), dtype=np.int64)
    for f in range(len(outline)):
        for k in range(width):
            here = after = outline[f, k]
            if width > 2 and here >= 0:
                after = (
                    outline[f, k + 1] if k + 1 < width and outline[f, k + 1] >= 0 else outline[f, 0]
                )
            ends[0, f, k], ends[1, f, k] = min(here, after), max(here, after)
    return ends


@kernel
def _match(offsets: Ints, order: Ints, keys: Ints, labels: Ints, numbers: Ints) -> Ints:
    """For each item, the number of the one other in its bucket with the same key and label."""
    across = np.full(len(order), -1, dtype=np.int64)
    for bucket in range(len(offsets) - 1):
        for a in range(offsets[bucket], offsets[bucket + 1]):
            i, count, other = at(order[a]), 0, at(0)
            for b in range(offsets[bucket], offsets[bucket + 1]):
                j = at(order[at(b)])
                same = (keys[j] == keys[i]) & (labels[j] == labels[i]) & (j != i)
                count, other = count + same, j if same else other
            across[i] = numbers[other] if count == 1 else -1
    return across


def across_rims(nodes: Layout, outline: Ints, numbers: Ints, label: Ints | None = None) -> Ints:
    """The number of the facet across each rim, or -1 if not just one is there. Collective.

    Args:
        nodes: Distribution of the geometry nodes.
        outline: The corners of the facets.
        numbers: A number for each facet.
        label: If given, facets are neighbours only if they have the same, on any rank.
    """
    (low, high), width = rims_of(outline).reshape(2, -1), outline.shape[1]
    real = slice(None) if outline.min(initial=0) >= 0 else low >= 0
    route = nodes.route(low[real])
    buckets, keys = (
        grouped(route.forward(low[real]) - nodes.start, nodes.owned),
        route.forward(high[real]),
    )
    labels = keys if label is None else route.forward(np.repeat(label, width)[real])
    found = _match(*buckets, keys, labels, route.forward(np.repeat(numbers, width)[real]))
    low[real] = route.reverse(found)
    return low.reshape(outline.shape)


def _in_broad_plane(
    nodes: Layout, outline: Ints, level: Bools, plane: Ints, facets: Layout
) -> Bools:
    """Mark the facets whose plane has an inner vertex, given the rims that are level."""
    ends = np.concatenate([end[~level & (end >= 0)] for end in rims_of(outline)])
    on_kink = np.zeros(nodes.owned, dtype=bool)
    on_kink[Access(nodes, ends).requested] = True
    corners = np.where(outline < 0, outline[:, :1], outline)
    inner = ~Access(nodes, corners.ravel()).read(on_kink).reshape(corners.shape).all(axis=1)
    planes = Access(facets, plane)
    return planes.read(planes.update(np.zeros(facets.owned, dtype=bool), inner, np.logical_or))


@kernel
def _angles(normal: Floats, other: Ints) -> Floats:
    angle = np.empty(other.shape)
    for f in range(len(other)):
        for rim in range(other.shape[1]):
            square = 0.0
            for k in range(normal.shape[1]):
                square += (normal[f, k] - normal[at(other[f, rim]), k]) ** 2
            chord = np.sqrt(square)
            angle[f, rim] = chord if chord < _COPLANAR else 2 * np.arcsin(min(chord / 2, 1.0))
    return angle


def find_faces(nodes: Layout, surface: PlacedSurface) -> tuple[Ints, Floats]:
    """The `face` and `bend` of each of some distinct boundary facets. Collective.

    A gentle kink is taken for the faceting of a curved face, unless a plane on either side is
    broad enough to have a vertex of its own.
    """
    count, facets = len(surface), Layout.from_count(nodes.comm, len(surface))
    own = np.arange(count)[:, None]
    across = across_rims(nodes, surface.outline, facets.indices())
    linked, other = across >= 0, across - facets.start
    away = linked & ((other < 0) | (other >= count))
    remote, place = distinct(across[away])
    other[away] = count + place
    ghosts, numbers = Access(facets, remote), np.concatenate([facets.indices(), remote])

    def components(joined: Bools) -> Ints:
        groups = np.hstack([own, np.where(joined, other, own)])
        return component_minima(ghosts, groups, numbers)[:count]

    np.copyto(other, own, where=~linked)
    angle = _angles(ghosts.extend(surface.normal), other)
    level, turn = linked & (angle < _COPLANAR), _END_SLOPE * surface.warp
    warped = global_any(nodes.comm, turn)
    allowance = turn[:, None] + ghosts.extend(turn)[other] if warped else 0
    smooth = linked & (angle < FEATURE_ANGLE + allowance)
    face, bend = components(level), 2 * turn
    if global_any(nodes.comm, smooth & ~level):
        broad = _in_broad_plane(nodes, surface.outline, level, face, facets)
        face = components(level | (smooth & ~broad[:, None] & ~ghosts.extend(broad)[other]))
        bend = np.maximum.reduce([bend, *(angle * smooth).T])
        for _ in range(2):  # A facet of a curved face can be coplanar with all of its neighbours.
            bend = np.maximum.reduce([bend, *(ghosts.extend(bend)[other] * smooth).T])
    return face, bend
