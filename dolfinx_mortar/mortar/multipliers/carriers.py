"""Choosing the nodes that carry a multiplier of their own.

A tie carries a force wherever a multiplier is near. It carries a moment only where the multipliers
nearby do not lie in one point or, in 3D, on one line.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from dolfinx_mortar.arrays import Bools
from dolfinx_mortar.geometry.facets import FacetView
from dolfinx_mortar.mortar.multipliers.sheets import Sheets
from dolfinx_mortar.parallel.routing import global_any

#: A function is shared out only to carriers this many facets away.
LAYERS = 2


@cache
def _spanning_sets(view: FacetView) -> Bools:
    """For each set of a facet's nodes, given as bits, whether its points span the facet."""
    points = np.column_stack([np.ones(view.on_facet), view.points[: view.on_facet, :-1]])
    members = np.arange(1 << view.on_facet)[:, None] >> np.arange(view.on_facet) & 1
    # A Crouzeix-Raviart element holds no moment between its own cells either.
    needed = points.shape[1] if view.degree else 1
    return np.linalg.matrix_rank(members[:, :, None] * points) >= needed


def _spanning(sheets: Sheets, marked: Bools) -> Bools:
    """The marked functions that are on a facet which the marked ones span."""
    sets = sheets.spread(marked) @ (1 << np.arange(sheets.functions.shape[1]))
    facets = np.empty(len(sets), dtype=bool)
    for view, rows in sheets.field.views.groups(sheets.facet_meshes):
        facets[rows] = _spanning_sets(view)[sets[rows]]
    return marked & sheets.on_any_facet(facets)


def _near(sheets: Sheets, marked: Bools) -> Bools:
    for _ in range(LAYERS):
        if global_any(sheets.layout.comm, ~marked):
            marked = marked | (sheets.adjacency(~marked).apply(1.0 * marked) > 0)
    return marked


def choose_carriers(
    sheets: Sheets, candidates: Sequence[Bools], anchors: Bools | None = None
) -> tuple[Bools, Bools]:
    """Which owned functions carry multipliers, and which lie on a narrow stretch. Collective.

    Args:
        sheets: The functions.
        candidates: Sets of functions, the fittest first. Those of a later set carry a multiplier
            only where the earlier ones leave a force or a moment uncarried: on narrow stretches.
        anchors: The functions at which Dirichlet conditions hold both sides. If not given, only
            forces are to be carried.
    """
    carriers, served, narrow = np.zeros((3, sheets.layout.owned), dtype=bool)
    for k, fit in enumerate(candidates):
        carriers = carriers | (fit & ~served)
        served = _near(sheets, carriers)
        if anchors is not None and global_any(sheets.layout.comm, ~carriers):
            served = served & _near(sheets, _spanning(sheets, carriers | anchors))
        if not global_any(sheets.layout.comm, ~served):
            break
        narrow = narrow if k else ~served
    return carriers, narrow
