"""Finding the pairs of boundary facets that face each other within a tolerance."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dolfinx_mortar.arrays import Bools, Floats, Ints, distinct_rows, max_by, offsets_of, sum_by
from dolfinx_mortar.geometry.boxtree import BoxTree
from dolfinx_mortar.geometry.exchange import Regions
from dolfinx_mortar.mortar.intersections import measure_pairs
from dolfinx_mortar.mortar.meshes import MeshStack
from dolfinx_mortar.mortar.surface import PlacedSurface
from dolfinx_mortar.parallel.routing import (
    Access,
    Layout,
    Route,
    global_any,
    global_bounds,
    global_max,
    number_everywhere,
)

# Flat facets of a curved surface stay within this share of diameter times bend of it.
_SAGITTA = 0.5
# Facets face each other if their normals are opposite to within the sum of their bends, this
# angle, and twice the tolerance; but never if they are off by more than _MAX_TILT.
_TILT, _MAX_TILT = np.radians(3), np.radians(60)
_ROUNDING_SHARE = 1e-14
# Two faces on which no facet is covered by more than this meet only along an edge.
_SLIVER_SHARE = 1e-3
# A facet that is covered by more than this has one partner behind another.
_CROWDED = 1.25


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs of facets, of which this rank owns at least one each.

    Attributes:
        surface: The owned facets, then copies of other ranks' facets.
        ghosts: Access to the originals of those copies.
        rows: Shape `(2, n)`: rows of `surface` on side 0 and on side 1.
        area: Measure of each pair's intersection.
        gap: Largest distance between its facets there, whether they are apart or penetrate.
    """

    surface: PlacedSurface
    ghosts: Access
    rows: Ints
    area: Floats
    gap: Floats

    @property
    def owned(self) -> int:
        """Number of owned facets."""
        return self.ghosts.layout.owned

    def select(self, kept: Bools) -> Self:
        """The marked pairs."""
        if kept.all():
            return self
        rows = self.rows.compress(kept, axis=1)
        return replace(self, rows=rows, area=self.area[kept], gap=self.gap[kept])

    def covered(self) -> Floats:
        """The share of each owned facet that its partners cover."""
        total = sum(np.bincount(rows, self.area, len(self.surface)) for rows in self.rows)
        return (total / self.surface.area)[: self.owned]

    def compacted(self) -> Self:
        """The same pairs, without the facets that are in none. Collective."""
        used = np.zeros(len(self.surface), dtype=bool)
        used[self.rows] = True
        old, own, wanted = self.ghosts, used[: self.owned], used[self.owned :]
        old.update(own, wanted, np.logical_or)
        layout = Layout.from_count(old.layout.comm, int(own.sum()))
        numbers = old.read(np.cumsum(own) - 1 + layout.start)[wanted]
        return replace(
            self,
            surface=self.surface.take(np.flatnonzero(used)),
            ghosts=Access(layout, numbers),
            rows=(np.cumsum(used) - 1)[self.rows],
        )


def reach(surface: PlacedSurface, tolerance: float) -> Floats:
    """The largest gap at which each facet touches another."""
    return surface.diameter * (tolerance + _SAGITTA * surface.bend)


def _candidates(
    meshes: MeshStack, own: PlacedSurface, tolerance: float, automatic: int
) -> tuple[PlacedSurface, Access, Ints]:
    """Own and nearby facets, and the pairs of them that face each other with touching boxes."""
    comm, layout = meshes.comm, Layout.from_count(meshes.comm, len(own))
    (low, _), (_, high) = global_bounds(comm, own.boxes[:, :, 0])
    stride = 4 * (high - low)

    def boxes_and_labels(surface: PlacedSurface) -> tuple[Floats, Ints]:
        boxes, margin, tie = surface.boxes.copy(), reach(surface, tolerance), surface.side // 2
        boxes[:, 0, : meshes.dim] -= margin[:, None]
        boxes[:, 1, : meshes.dim] += margin[:, None]
        boxes[:, :, 0] += stride * tie[:, None]  # Each tie is searched in a place of its own.
        return boxes, np.where(tie == automatic, surface.part, surface.side)

    boxes, labels = boxes_and_labels(own)
    surface, numbers = own, layout.indices()[:0]
    if comm.size > 1:
        rows, ranks = Regions(comm, BoxTree(boxes)).overlapping(boxes, others=True)
        route = Route(comm, ranks)
        surface = PlacedSurface.stack([own, own.take(rows).send(route)])
        numbers = route.forward(rows + layout.start)
        boxes, labels = boxes_and_labels(surface)
    i, j = BoxTree(boxes, labels).overlaps(boxes[: len(own)], skip=labels[: len(own)])
    ordered = labels[i] < labels[j]
    kept = ordered | (j >= len(own))  # Pairs of two owned facets were found twice.
    i, j, ordered = i[kept], j[kept], ordered[kept]
    tilt = np.minimum(surface.bend[i] + surface.bend[j] + _TILT + 2 * tolerance, _MAX_TILT)
    cosine = sum(component[i] * component[j] for component in surface.normal.T)
    kept = (cosine < -np.cos(tilt)) & (surface.side[i] // 2 == surface.side[j] // 2)
    pairs = np.where(ordered[kept], [i[kept], j[kept]], [j[kept], i[kept]])
    return surface, Access(layout, numbers), pairs


def _unhidden(pairs: Pairs) -> Pairs:
    """Leave out the pairs between which there is a nearer face, as of a thin layer."""
    surface, crowded = pairs.surface, np.zeros(len(pairs.surface), dtype=bool)
    crowded[: pairs.owned] = pairs.covered() > _CROWDED
    if not global_any(pairs.ghosts.layout.comm, crowded):
        return pairs
    side, pair = np.nonzero(crowded[pairs.rows])
    keys, group = distinct_rows(pairs.rows[side, pair], surface.face[pairs.rows[1 - side, pair]])
    sums = sum_by(group, np.column_stack([pairs.area, pairs.area * pairs.gap])[pair], len(keys))
    order = np.lexsort((sums[:, 1] / sums[:, 0], keys[:, 0]))
    facet, area, gap = keys[order, 0], sums[order, 0], (sums[:, 1] / sums[:, 0])[order]
    first = offsets_of(np.bincount(facet, minlength=pairs.owned))[facet]
    total = np.concatenate([[0], np.cumsum(area / surface.area[facet])])
    behind = (total[1:] - total[first] > _CROWDED) & (np.arange(len(facet)) > first)
    # Faces at the same distance, to rounding, do not hide each other.
    behind &= gap - np.roll(gap, 1) > 1e-9 * surface.diameter[facet]
    middle = (gap + np.roll(gap, 1)) / 2
    limit = -max_by(facet[behind], -middle[behind], pairs.owned, -np.inf)
    return pairs.select(pairs.gap <= pairs.ghosts.extend(limit)[pairs.rows].min(axis=0))


def substantial(pairs: Pairs) -> Pairs:
    """The pairs between faces that overlap in more than a sliver. Collective."""
    comm, surface, (first, second) = pairs.ghosts.layout.comm, pairs.surface, pairs.rows
    share = pairs.area / np.minimum(surface.area[first], surface.area[second])
    faces, face = number_everywhere(comm, surface.side, surface.face)
    keys, number = number_everywhere(comm, face[first] * len(faces) + face[second])
    return pairs.select(
        (global_max(comm, max_by(number, share, len(keys))) > _SLIVER_SHARE)[number]
    )


def find_pairs(meshes: MeshStack, own: PlacedSurface, tolerance: float, automatic: int) -> Pairs:
    """Pair facets on opposite sides of a tie or, in tie `automatic`, of different parts. Collective."""
    surface, ghosts, rows = _candidates(meshes, own, tolerance, automatic)
    area, gap, penetration = measure_pairs(meshes, surface, rows)
    (first, second), limit = rows, reach(surface, tolerance)
    kept = np.abs(area) > _ROUNDING_SHARE * np.minimum(surface.area[first], surface.area[second])
    kept &= gap <= np.maximum(limit[first], limit[second])
    # The outer faces of a thin wall, or of two, look like faces that penetrate by its thickness.
    kept &= penetration < 0.999 * np.maximum(surface.depth[first], surface.depth[second])
    return substantial(_unhidden(Pairs(surface, ghosts, rows, area, gap).select(kept)))
