"""Choosing the side of a pair that carries the pressure."""

from collections.abc import Callable

import numpy as np

from dolfinx_mortar.arrays import Floats
from dolfinx_mortar.contact.conditions import LAYERS, fit_functions
from dolfinx_mortar.contact.gaps import Gaps
from dolfinx_mortar.mortar.fields import Field
from dolfinx_mortar.mortar.interfaces.surface import PlacedSurface
from dolfinx_mortar.mortar.multipliers.cross_points import multiplier_nodes
from dolfinx_mortar.mortar.multipliers.sides import MOSTLY, finer_sides, softer_sides
from dolfinx_mortar.parallel.routing import global_sum
from dolfinx_mortar.spaces.constraint import Constraint
from dolfinx_mortar.spaces.stack import SpaceStack

# This share of an overlap may be rounding, as where two faces meet along an edge.
_NEGLIGIBLE = 1e-8
# A side with more nodes there carries the pressure if it resolves this much more of the overlap.
_MUCH = 0.2


def softer_side(surface: PlacedSurface, field: Field, diagonal: Floats) -> int:
    """The softer side, or between equals the finer, given the diagonal by node. Collective."""
    sums = [np.bincount(surface.side, each, 2) for each in (None, surface.diameter, surface.mesh)]
    count, sizes, meshes = global_sum(field.layout.comm, np.array(sums, dtype=float))
    finer = finer_sides((sizes / count)[None], np.rint(meshes / count).astype(int)[None], field)
    facets = [(0 * rows, rows) for rows in (np.flatnonzero(surface.side == k) for k in range(2))]
    return int(softer_sides(surface, facets, field, diagonal, finer)[0])


def _shortfalls(gaps: Gaps, stack: SpaceStack, constraints: Constraint) -> Floats:
    """Two shares of the overlap: that with no node near to carry it, and that left unresolved.

    A facet is unresolved if it has no node that is well covered, or none on a facet that is covered
    whole.
    """
    patches, fit = gaps.patches, fit_functions(gaps, stack, constraints)
    fit |= np.isinf(gaps.clearance)
    orphans = multiplier_nodes(patches, [fit, np.ones_like(fit)], layers=LAYERS)[0] & ~fit
    resolved = patches.spread(patches.on_any_facet(gaps.whole)).any(axis=1)
    resolved &= patches.spread(gaps.sound).any(axis=1)
    parts = [patches.spread(orphans).any(axis=1), ~resolved, np.ones_like(resolved)]
    sums = global_sum(stack.comm, np.array(parts) @ np.abs(gaps.covered))
    return sums[:2] / (sums[2] or 1)


def default_side(
    gaps_on: Callable[[int], Gaps | None], first: int, stack: SpaceStack, constraints: Constraint
) -> tuple[Gaps | None, int]:
    """The conditions on side `first`, unless the other can carry or resolve more. Collective.

    `gaps_on` gives those of a side, or none if its normals miss the other side.
    """
    if (gaps := gaps_on(first)) is None:
        return gaps_on(1 - first), 1 - first
    orphaned, unresolved = _shortfalls(gaps, stack, constraints)
    if orphaned <= _NEGLIGIBLE and unresolved <= _MUCH:
        return gaps, first
    if (other := gaps_on(1 - first)) is None:
        return gaps, first
    left, coarse = _shortfalls(other, stack, constraints)
    if max(orphaned, left) > _NEGLIGIBLE:
        better = left < MOSTLY * orphaned
    else:
        finer = other.patches.layout.size > gaps.patches.layout.size
        better = unresolved - coarse > (_MUCH if finer else MOSTLY)
    return (other, 1 - first) if better else (gaps, first)
