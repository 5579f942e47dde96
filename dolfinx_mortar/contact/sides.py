"""Choosing the side of a pair that carries the pressure."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dolfinx_mortar.arrays import Floats, sum_by
from dolfinx_mortar.contact.conditions import fit_functions
from dolfinx_mortar.contact.gaps import LAYERS, Gaps
from dolfinx_mortar.meshes.stack import MeshStack
from dolfinx_mortar.mortar.fields import Field
from dolfinx_mortar.mortar.interfaces.surface import PlacedSurface
from dolfinx_mortar.mortar.multipliers.cross_points import multiplier_nodes
from dolfinx_mortar.mortar.multipliers.sides import MOSTLY, finer_sides, softer_sides
from dolfinx_mortar.parallel.routing import global_sum
from dolfinx_mortar.spaces.constraint import Constraint
from dolfinx_mortar.spaces.nodes import StackNodes
from dolfinx_mortar.spaces.stack import SpaceStack

# This share of an overlap may be rounding, as where two faces meet along an edge.
_NEGLIGIBLE = 1e-8
# A side with more nodes there carries the pressure if it resolves this much more of the overlap.
_MUCH = 0.2
# Without tags, parts are equally stiff up to this factor. Normals are ranked in so many steps along
# a direction that is unlikely to lie in a surface of contact.
_ALIKE, _STEPS, _OBLIQUE = 3.0, 2**20, np.array([0.21, 0.53, 0.82])


def softer_side(surface: PlacedSurface, field: Field, diagonal: Floats) -> int:
    """The softer side, or between equals the finer, given the diagonal by node. Collective."""
    sums = [np.bincount(surface.side, each, 2) for each in (None, surface.diameter, surface.mesh)]
    count, sizes, meshes = global_sum(field.layout.comm, np.array(sums, dtype=float))
    finer = finer_sides((sizes / count)[None], np.rint(meshes / count).astype(int)[None], field)
    facets = [(0 * rows, rows) for rows in (np.flatnonzero(surface.side == k) for k in range(2))]
    return int(softer_sides(surface, facets, field, diagonal, finer)[0])


def ranked_facets(
    surface: PlacedSurface,
    meshes: MeshStack,
    nodes: StackNodes,
    constraints: Constraint,
    diagonal: Floats,
) -> PlacedSurface:
    """Facets whose sides are negative ranks; of two, the lower carries the pressure. Collective.

    Parts that are mostly held come last, and before them the stiff and the coarse ones. Within a
    part the normals decide, so that a fold has one side throughout.
    """
    count, spacing, dim = int(meshes.part_offsets[-1]), nodes.nodes.spacing, meshes.dim
    stiffness = np.abs(diagonal).reshape(-1, dim).sum(axis=1) / spacing ** (dim - 2)
    held = constraints.fixed.reshape(-1, dim).all(axis=1)
    columns = [np.ones(len(held)), np.log(spacing), np.log(np.maximum(stiffness, 1e-300)), held]
    sums = global_sum(meshes.comm, sum_by(nodes.parts, np.column_stack(columns), count))
    size, modulus, held = (sums[:, 1:] / np.maximum(sums[:, :1], 1)).T
    classes = np.rint((modulus - modulus.min()) / np.log(_ALIKE**2))
    rank = np.argsort(np.lexsort((size.round(6), classes, held > 0.9)))
    within = np.rint((surface.normal @ _OBLIQUE[:dim] + 1) * _STEPS / 2).astype(np.int64)
    return replace(surface, side=(rank[surface.part] - count) * (_STEPS + 1) + within)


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
    gaps_on: Callable[[int], Gaps], first: int, stack: SpaceStack, constraints: Constraint
) -> tuple[Gaps, int]:
    """The conditions on side `first`, unless the other can carry or resolve more. Collective.

    `gaps_on` gives those of a side, which has no functions if its normals miss the other side.
    """
    if not (gaps := gaps_on(first)).patches.layout.size:
        return gaps_on(1 - first), 1 - first
    orphaned, unresolved = _shortfalls(gaps, stack, constraints)
    if orphaned <= _NEGLIGIBLE and unresolved <= _MUCH:
        return gaps, first
    if not (other := gaps_on(1 - first)).patches.layout.size:
        return gaps, first
    left, coarse = _shortfalls(other, stack, constraints)
    if max(orphaned, left) > _NEGLIGIBLE:
        better = left < MOSTLY * orphaned
    else:
        finer = other.patches.layout.size > gaps.patches.layout.size
        better = unresolved - coarse > (_MUCH if finer else MOSTLY)
    return (other, 1 - first) if better else (gaps, first)
