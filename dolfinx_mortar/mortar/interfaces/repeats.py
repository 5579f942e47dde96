"""Pairs of facets that several ties name, or that one tie names from both sides."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dolfinx_mortar.arrays import Ints, distinct_rows
from dolfinx_mortar.mortar.interfaces.motions import Motion
from dolfinx_mortar.mortar.interfaces.pairs import TouchingPairs
from dolfinx_mortar.parallel.routing import number_everywhere

# Facets with different normals are ordered along this direction, which suits no usual face.
_OBLIQUE = np.array([0.731, 0.427, 0.193])


@dataclass(frozen=True)
class Repeat:
    """Two ties, or one, that join the same facets.

    Attributes:
        kept: The tie that counts there.
        dropped: The one that does not.
        reversed: Whether the first side of one is the second of the other.
    """

    kept: int
    dropped: int
    reversed: bool


def _like_motions(motions: Mapping[int, Motion], count: int) -> Ints:
    """For each tie, forward and backward, a label that equal motions share; 0 for none."""
    labels, known = np.zeros((count, 2), dtype=np.int64), list[Motion]()
    for k, motion in motions.items():
        for backward, each in enumerate([motion, motion.inverse()]):
            known.append(each)
            labels[k, backward] = next(n for n, old in enumerate(known, 1) if old.equals(each))
    return labels


def without_repeats(
    pairs: TouchingPairs, motions: Mapping[int, Motion], count: int
) -> tuple[TouchingPairs, list[Repeat]]:
    """Each pair of facets once, in the first of `count` ties that has it. Collective."""
    surface, (first, second) = pairs.surface, pairs.rows
    facet, tie = distinct_rows(*surface.outline.T)[1], surface.side[first] // 2
    backward = facet[first] > facet[second]
    ends = np.sort(facet[pairs.rows], axis=0)
    group = distinct_rows(*ends, _like_motions(motions, count)[tie, backward.astype(int)])[1]
    lean = surface.normal[first] @ _OBLIQUE[: surface.normal.shape[1]]
    order = np.lexsort((-lean, surface.part[first], tie, group))
    kept = order[np.diff(group[order], prepend=-1) > 0][group]
    again = np.flatnonzero(kept != np.arange(len(group)))
    columns = (tie[kept[again]], tie[again], 1 * (backward[kept[again]] != backward[again]))
    found = number_everywhere(pairs.ghosts.layout.comm, *columns)[0].tolist()
    repeats = [Repeat(one, other, bool(turned)) for one, other, turned in found]
    return pairs.select(kept == np.arange(len(group))), repeats
