"""The cross-point modification of the multiplier basis.

First the multiplier nodes are chosen: those whose function is a multiplier of its own. A tie
carries a force wherever a multiplier is near. It carries a moment only where the multipliers nearby
do not lie in one point or, in 3D, on one line.

The other functions are shared out among the multiplier nodes near them. Each function's shares sum
to one, which keeps the constants of each patch in the multiplier space, as the patch test needs.
For degree 2 the shares extrapolate, and so keep the linear functions too.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from dolfinx_mortar.arrays import Bools, Floats, sum_by
from dolfinx_mortar.geometry.reference.facets import FacetView
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.mortar.multipliers.patches import NonMortarPatches
from dolfinx_mortar.parallel.routing import global_any

# A function is shared out only to multiplier nodes this many facets away.
_LAYERS = 2
# No extrapolation goes further than this many standard deviations of the nodes' positions.
_FARTHEST = 10.0
# Nodes whose variance along an axis is below this share of their mean square distance are in line.
_NO_SPREAD = 1e-12


@cache
def _spanning_sets(view: FacetView) -> Bools:
    """For each set of a facet's nodes, given as bits, whether its points span the facet."""
    points = np.column_stack([np.ones(view.on_facet), view.points[: view.on_facet, :-1]])
    members = np.arange(1 << view.on_facet)[:, None] >> np.arange(view.on_facet) & 1
    # A Crouzeix-Raviart element holds no moment between its own cells either.
    needed = points.shape[1] if view.degree else 1
    return np.linalg.matrix_rank(members[:, :, None] * points) >= needed


def _spanning(patches: NonMortarPatches, marked: Bools) -> Bools:
    """The marked functions that are on a facet which the marked ones span."""
    sets = patches.spread(marked) @ (1 << np.arange(patches.functions.shape[1]))
    facets = np.empty(len(sets), dtype=bool)
    for view, rows in patches.field.views.groups(patches.facet_meshes):
        facets[rows] = _spanning_sets(view)[sets[rows]]
    return marked & patches.on_any_facet(facets)


def _near(patches: NonMortarPatches, marked: Bools, layers: int) -> Bools:
    for _ in range(layers):
        if global_any(patches.layout.comm, ~marked):
            marked = marked | (patches.adjacency(~marked).apply(1.0 * marked) > 0)
    return marked


def multiplier_nodes(
    patches: NonMortarPatches,
    candidates: Sequence[Bools],
    anchors: Bools | None = None,
    layers: int = _LAYERS,
) -> tuple[Bools, Bools]:
    """Which owned functions carry multipliers, and which lie on a narrow stretch. Collective.

    Args:
        patches: The non-mortar patches, which number the functions.
        candidates: Sets of functions, the fittest first. Those of a later set carry a multiplier
            only where the earlier ones leave a force or a moment uncarried: on narrow stretches.
        anchors: The functions at which Dirichlet conditions hold both sides. If not given, only
            forces are to be carried.
        layers: A multiplier node serves the functions up to this many facets away.
    """
    chosen, served, narrow = np.zeros((3, patches.layout.owned), dtype=bool)
    for k, fit in enumerate(candidates):
        chosen = chosen | (fit & ~served)
        served = _near(patches, chosen, layers)
        if anchors is not None and global_any(patches.layout.comm, ~chosen):
            served = served & _near(patches, _spanning(patches, chosen | anchors), layers)
        if not global_any(patches.layout.comm, ~served):
            break
        narrow = narrow if k else ~served
    return chosen, narrow


def _averaged(adjacency: RowMatrix, shares: RowMatrix, wanted: Bools) -> tuple[RowMatrix, Bools]:
    """For the wanted functions, the mean of their neighbours' shares; and which have any."""
    sums = adjacency.keep_rows(wanted) @ shares
    total = sums.row_sums()
    return sums.scale_rows(1 / np.where(total > 0, total, 1)), total > 0


def _extrapolating(shares: RowMatrix, points: Floats) -> tuple[RowMatrix, Bools]:
    """The shares of a least-squares plane through the same nodes, and whether they span one."""
    rows, count, weights = shares.entry_rows, shares.rows.owned, shares.values[:, None]
    arms = shares.at_columns(points) - points[rows]
    centre = sum_by(rows, weights * arms, count)
    size = sum_by(rows, (weights * arms**2).sum(axis=1), count)
    arms -= centre[rows]
    spread, axes = np.linalg.eigh(
        sum_by(rows, np.einsum("ea,eb->eab", weights * arms, arms), count)
    )
    spread, axes = spread[:, 1:], axes[:, :, 1:]  # The first axis is the patch's normal.
    distance = np.einsum("fa,fab->fb", centre, axes)
    spanned = (spread > _NO_SPREAD * size[:, None]) & (distance**2 <= _FARTHEST**2 * spread)
    slope = np.einsum("fab,fb->fa", axes, distance / np.where(spanned, spread, np.inf))
    values = shares.values * (1 - np.einsum("ea,ea->e", arms, slope[rows]))
    return replace(shares, values=values), spanned.all(axis=1)


class BasisModification:
    """The shares of the functions that carry no multiplier. Collective throughout.

    Args:
        patches: The non-mortar patches, which number the functions.
        covered: The covered area of each facet.
        chosen: Which owned functions are those of multiplier nodes.
        layers: As in `multiplier_nodes`.
    """

    def __init__(
        self, patches: NonMortarPatches, covered: Floats, chosen: Bools, layers: int = _LAYERS
    ) -> None:
        self._adjacency, self._chosen = patches.adjacency(~chosen, covered), chosen
        self._shares, placed = RowMatrix.diagonal(patches.layout, 1.0 * chosen), chosen
        for _ in range(layers):
            if global_any(patches.layout.comm, ~placed):
                shares, reached = _averaged(self._adjacency, self._shares, ~placed)
                self._shares, placed = self._shares + shares, placed | reached

    def matrix(self, points: Floats | None, linear: Bools) -> RowMatrix:
        """The matrix whose column `k` combines functions into multiplier `k`, or is empty.

        Args:
            points: For each owned function, the point at which a linear function has the value of
                its coefficient; none if no function is to extrapolate.
            linear: Which are to.
        """
        if points is None:
            return self._shares
        wanted = linear & ~self._chosen
        near, spanned = _extrapolating(self._shares.keep_rows(wanted), points)
        wider, _ = _averaged(self._adjacency, self._shares, wanted & ~spanned)
        shares = near.keep_rows(spanned) + _extrapolating(wider, points)[0]
        return self._shares.keep_rows(~wanted) + shares
