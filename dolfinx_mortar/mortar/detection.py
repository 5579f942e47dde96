"""Finding the pairs of boundary facets that touch, and grouping them into interfaces."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_mortar.arrays import (
    Bools,
    Floats,
    Ints,
    distinct,
    distinct_rows,
    kernel,
    max_by,
    sum_by,
)
from dolfinx_mortar.geometry.boxtree import BoxTree, boxes_around
from dolfinx_mortar.geometry.clipping import MAX_VERTICES, clip_projected, fan_share
from dolfinx_mortar.geometry.exchange import Regions
from dolfinx_mortar.mortar.surface import Surface
from dolfinx_mortar.parallel.routing import Route, global_max, global_sum

#: Gap that still counts as touching, as a share of the larger facet's diameter.
DEFAULT_TOLERANCE = 0.02
#: The search grows with the cube of the tolerance, and ties across whole cells mean nothing.
MAX_TOLERANCE = 2.0

# Flat facets of a curved surface stay within this share of diameter times bend of it.
_SAGITTA = 0.5
# Facets face each other if their normals are opposite to within the sum of their bends, this
# angle, and twice the tolerance; but never if they are off by more than _MAX_TILT.
_TILT, _MAX_TILT = np.radians(3), np.radians(60)
_ROUNDING_SHARE = 1e-14
# Two faces on which no facet is covered by more than this meet only along an edge.
_SLIVER_SHARE = 1e-3


@dataclass(frozen=True)
class Interface:
    """Where two parts touch.

    Attributes:
        parts: The part on each side.
        area: Measure of the overlap.
        covered: On each side, the overlap's share of the facets that it touches.
        gap: Largest distance between the sides, whether they are apart or penetrate.
        facet_size: On each side, the mean diameter of those facets.
    """

    parts: tuple[int, int]
    area: float
    covered: tuple[float, float]
    gap: float
    facet_size: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Overlap:
    """The touching facet pairs of which this rank owns at least one facet.

    Attributes:
        surface: The owned facets, then copies of other ranks' facets.
        owned: Number of owned facets.
        pairs: Shape `(2, n)`: rows of `surface` on side 0 and on side 1.
        interface: Number of each pair's interface.
        interfaces: All interfaces, the same on every rank.
        given: For each interface, its position among those given by tags.
    """

    surface: Surface
    owned: int
    pairs: Ints
    interface: Ints
    interfaces: list[Interface]
    given: Ints

    def owned_facets(self, side: int) -> tuple[Ints, Ints]:
        """Distinct pairs of an interface and an owned facet on the given side of it."""
        return _owned_facets(self.pairs[side], self.interface, self.owned)


def _owned_facets(rows: Ints, interface: Ints, owned: int) -> tuple[Ints, Ints]:
    mine = rows < owned
    keys, _ = distinct(interface[mine] * owned + rows[mine])
    return np.divmod(keys, max(owned, 1))


@kernel
def _measure_pairs(
    frames: Floats,
    vertices: Floats,
    normal: Floats,
    first: Ints,
    second: Ints,
    share: Floats,
    gap: Floats,
) -> None:
    """For each pair, the share of the first facet that the second covers, and the largest gap."""
    work = np.empty((2, MAX_VERTICES, 2))
    gdim = vertices.shape[2]
    for pair in range(len(first)):
        i, j = first[pair], second[pair]
        count = clip_projected(frames, i, vertices, j, work)
        for k in range(count - gdim + 1):
            share[pair] += fan_share(work, k, gdim - 1)
        for k in range(count):
            height = 0.0
            for axis in range(gdim):
                offset = vertices[i, 0, axis] - vertices[j, 0, axis]
                for edge in range(gdim - 1):
                    offset += work[1, k, edge] * (
                        vertices[i, edge + 1, axis] - vertices[i, 0, axis]
                    )
                height += offset * normal[j, axis]
            gap[pair] = max(gap[pair], abs(height))


def _reach(surface: Surface, tolerance: float) -> Floats:
    return surface.diameter * (tolerance + _SAGITTA * surface.bend)


def _candidates(
    comm: MPI.Comm, own: Surface, tolerance: float, tagged: bool
) -> tuple[Surface, Ints]:
    """Own and nearby facets, and the pairs of them that face each other with touching boxes."""

    def boxes_and_labels(surface: Surface) -> tuple[Floats, Ints]:
        boxes = boxes_around(surface.vertices, _reach(surface, tolerance))
        return boxes, surface.side if tagged else surface.part

    boxes, labels = boxes_and_labels(own)
    surface = own
    if comm.size > 1:
        rows, ranks = Regions(comm, BoxTree(boxes)).overlapping(boxes, others=True)
        surface = Surface.stack([own, own.take(rows).send(Route(comm, ranks))])
        boxes, labels = boxes_and_labels(surface)
    i, j = BoxTree(boxes, labels).overlaps(boxes[: len(own)], skip=labels[: len(own)])
    ordered = labels[i] < labels[j]
    kept = ordered | (j >= len(own))  # Pairs of two owned facets were found twice.
    if tagged:
        kept &= labels[i] // 2 == labels[j] // 2
    pairs = np.where(ordered[kept], [i[kept], j[kept]], [j[kept], i[kept]])
    tilt = np.minimum(surface.bend[pairs].sum(axis=0) + _TILT + 2 * tolerance, _MAX_TILT)
    cosine = sum(component[pairs[0]] * component[pairs[1]] for component in surface.normal.T)
    return surface, pairs[:, cosine < -np.cos(tilt)]


def _measure(surface: Surface, pairs: Ints) -> tuple[Floats, Floats]:
    """Area and largest gap of each pair's intersection."""

    def project(first: Ints, second: Ints) -> tuple[Floats, Floats]:
        share, gap = np.zeros((2, len(first)))
        _measure_pairs(surface.frames, surface.vertices, surface.normal, first, second, share, gap)
        return share * surface.area[first], gap

    first, second = np.ascontiguousarray(pairs)
    area, gap = project(first, second)
    # On a curved surface a pair may overlap when seen from one side only.
    again = np.flatnonzero((area == 0) & (surface.bend[first] + surface.bend[second] > 1e-8))
    area[again], gap[again] = project(second[again], first[again])
    return area, gap


def _number_everywhere(comm: MPI.Comm, *columns: Ints) -> tuple[Ints, Ints]:
    """The distinct rows of a table over all ranks, of which there are few, and each row's place."""
    here, place = distinct_rows(*columns)
    gathered = comm.allgather(here)
    everywhere, number = distinct_rows(*np.concatenate(gathered).T)
    return everywhere, number[sum(map(len, gathered[: comm.rank])) + place]


def _substantial(comm: MPI.Comm, surface: Surface, pairs: Ints, share: Floats) -> Bools:
    """Mark the pairs between faces that overlap in more than a sliver."""
    faces, number = _number_everywhere(comm, *surface.face[pairs])
    return (global_max(comm, max_by(number, share, len(faces))) > _SLIVER_SHARE)[number]


def find_overlap(comm: MPI.Comm, own: Surface, tolerance: float, *, tagged: bool) -> Overlap:
    """Pair the facets of different parts or, if `tagged`, of opposite given sides. Collective."""
    surface, pairs = _candidates(comm, own, tolerance, tagged)
    area, gap = _measure(surface, pairs)
    share = area / surface.area[pairs].min(axis=0)
    kept = (share > _ROUNDING_SHARE) & (gap <= _reach(surface, tolerance)[pairs].max(axis=0))
    kept[kept] = _substantial(comm, surface, pairs[:, kept], share[kept])
    pairs, area, gap = pairs[:, kept], area[kept], gap[kept]

    keys, interface = _number_everywhere(comm, surface.side[pairs[0]] // 2, *surface.part[pairs])
    count, counted = len(keys), pairs[0] < len(own)
    areas = global_sum(comm, sum_by(interface[counted], area[counted], count))
    gaps = global_max(comm, max_by(interface, gap, count))
    sums = np.zeros((2, count, 3))
    for side in (0, 1):
        number, rows = _owned_facets(pairs[side], interface, len(own))
        table = np.column_stack([surface.area[rows], surface.diameter[rows], np.ones(len(rows))])
        sums[side] = sum_by(number, table, count)
    touched, diameters, facets = global_sum(comm, sums).T
    interfaces = [
        Interface(
            parts=tuple(keys[k, 1:].tolist()),
            area=float(areas[k]),
            covered=tuple(np.minimum(areas[k] / touched[k], 1).tolist()),
            gap=float(gaps[k]),
            facet_size=tuple((diameters[k] / facets[k]).tolist()),
        )
        for k in range(count)
    ]
    return Overlap(surface, len(own), pairs, interface, interfaces, keys[:, 0])
