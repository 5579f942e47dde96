"""Grouping boundary facets into faces, across which the flux of a smooth solution is smooth."""

import numpy as np

from dolfinx_mortar.arrays import Bools, Floats, Ints, distinct, distinct_rows, max_by
from dolfinx_mortar.mortar.surface import PlacedSurface
from dolfinx_mortar.parallel.components import component_minima
from dolfinx_mortar.parallel.routing import Access, Layout, global_any

#: Neighbouring facets whose normals differ by more than this meet at a sharp edge.
FEATURE_ANGLE = np.radians(40)
_COPLANAR = 1e-4
# The slope at the ends of a parabola, over its height.
_END_SLOPE = 4


def rims_of(outline: Ints) -> tuple[Ints, Ints]:
    """For each corner of each facet, the two ends of the rim that starts there; -1 if none does.

    A rim is an edge of a polygon, or an end of a segment.
    """
    if outline.shape[1] == 2:
        return outline, outline
    after = np.roll(outline, -1, axis=1)
    after = np.where(outline < 0, -1, np.where(after < 0, outline[:, :1], after))
    return np.minimum(outline, after), np.maximum(outline, after)


def across_rims(nodes: Layout, outline: Ints, numbers: Ints, *labels: Ints) -> Ints:
    """The number of the facet across each rim, or -1 if not just one is there. Collective.

    Args:
        nodes: Distribution of the geometry nodes.
        outline: The corners of the facets.
        numbers: A number for each facet.
        labels: Facets are neighbours only if they agree in each of these.
    """
    low, high = rims_of(outline)
    real = low >= 0
    facet = np.nonzero(real)[0]
    route = nodes.route(low[real])
    own = route.forward(numbers[facet])
    rims, rim = distinct_rows(
        *map(route.forward, (low[real], high[real], *(label[facet] for label in labels)))
    )
    total = np.zeros(len(rims), dtype=np.int64)
    np.add.at(total, rim, own)
    across = np.full(outline.shape, -1)
    across[real] = route.reverse(np.where(np.bincount(rim)[rim] == 2, total[rim] - own, -1))
    return across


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


def find_faces(nodes: Layout, surface: PlacedSurface) -> tuple[Ints, Floats]:
    """The `face` and `bend` of each facet of a closed surface. Collective.

    A gentle kink is taken for the faceting of a curved face, unless a plane on either side is
    broad enough to have a vertex of its own.
    """
    count, facets = len(surface), Layout.from_count(nodes.comm, len(surface))
    across = across_rims(nodes, surface.outline, facets.indices())
    linked = across >= 0
    own, other = np.nonzero(linked)[0], across[linked] - facets.start
    away = (other < 0) | (other >= count)
    remote, place = distinct(other[away] + facets.start)
    other[away] = count + place
    ghosts, links = Access(facets, remote), np.column_stack([own, other])
    numbers = np.concatenate([facets.indices(), remote])

    chord = np.sqrt(sum((n[own] - n[other]) ** 2 for n in ghosts.extend(surface.normal).T))
    angle = 2 * np.arcsin(np.minimum(chord / 2, 1))
    turn = ghosts.extend(_END_SLOPE * surface.warp)
    smooth, level = angle < FEATURE_ANGLE + turn[own] + turn[other], angle < _COPLANAR
    face = component_minima(ghosts, links[level], numbers)[:count]
    if global_any(nodes.comm, smooth & ~level):
        level_rims = np.zeros_like(linked)
        level_rims[linked] = level
        broad = ghosts.extend(_in_broad_plane(nodes, surface.outline, level_rims, face, facets))
        joined = level | (smooth & ~broad[own] & ~broad[other])
        face = component_minima(ghosts, links[joined], numbers)[:count]

    own, other = own[smooth], other[smooth]
    bend = np.maximum(max_by(own, angle[smooth], count), 2 * turn[:count])
    for _ in range(2):  # A facet of a curved face can be coplanar with all of its neighbours.
        bend = np.maximum(bend, max_by(own, ghosts.extend(bend)[other], count))
    return face, bend
