"""Reference facets as weighted sums of convex integration cells, each straight when mapped.

A facet with curved edges is the polygon of its corners, plus or minus the sliver between each edge
and its chord. As in Archimedes' quadrature of the parabola, a sliver is filled with levels of ever
thinner triangles. The levels carry Romberg's weights, which make up for those that are left out.
"""

from functools import cache
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from dolfinx_mortar.arrays import Floats, Ints, offsets_of
from dolfinx_mortar.geometry.reference.facets import OUTLINES, FacetView, nearest

#: An edge whose bulge, as a share of its length, exceeds `k` of these gets `k` levels. That leaves
#: relative errors of about 1e-10. Nothing else may count: the facets on both sides must agree.
BULGES = np.array([1e-11, 5e-6, 3e-4, 6e-3])


class IntegrationCells(NamedTuple):
    """The integration cells of some views' facets, as kernels take them.

    Attributes:
        offsets: View `k` has the cells from `offsets[k]` up to `offsets[k + 1]`.
        vertices: Reference coordinates of each cell's up to four corners, anticlockwise.
        corners: Their number.
        level: 0 for a polygon. The triangles along each of its edges follow it, by level.
        node: On the staggered grid, the node whose dual cell a cell belongs to.
        weights: Entry `(n, l)` is the factor on level `l` along an edge that gets `n` levels.
    """

    offsets: Ints
    vertices: Floats
    corners: Ints
    level: Ints
    node: Ints
    weights: Floats


def _staggered_cells(view: FacetView) -> list[Floats]:
    """Pieces of the barycentric dual cells of the facet's nodes, each starting at its node."""
    outline, n = OUTLINES[view.corners], view.degree
    steps = product(range(n), range(n if view.corners > 2 else 1))
    cells = [(outline + step) / n for step in steps]
    if view.corners == 3:
        turned = [(np.add(step, 1) - outline) / n for step in product(range(n), repeat=2)]
        cells = [cell for cell in cells + turned if cell.sum(axis=1).max() <= 1]
    if view.corners == 2:
        return [np.array([end, cell.mean(axis=0)]) for cell in cells for end in cell]
    return [
        np.array([here, (here + after) / 2, cell.mean(axis=0), (here + before) / 2])
        for cell in cells
        for here, after, before in zip(
            cell, np.roll(cell, -1, axis=0), np.roll(cell, 1, axis=0), strict=True
        )
    ]


def _level_weights(levels: int) -> Floats:
    """Weights of the polygon and of each level, from the extrapolation of their partial sums."""
    errors = np.vander(0.25 ** np.arange(levels + 1), increasing=True).T
    weights = np.cumsum(np.linalg.solve(errors, np.eye(levels + 1)[0])[::-1])[::-1]
    return np.concatenate([[1], weights[1:], np.zeros(len(BULGES) - levels)])


def _with_edge_triangles(polygon: Floats, levels: int) -> list[tuple[Floats, int]]:
    cells = [(polygon, 0)]
    for start, end in pairwise([*polygon, polygon[0]]) if len(polygon) > 2 else []:
        for level in range(1, levels + 1):
            points = np.linspace(start, end, 2**level + 1)
            cells += [(points[k : k + 3], level) for k in range(0, 2**level, 2)]
    return cells


@cache
def integration_cells(
    views: tuple[FacetView, ...], levels: int, *, staggered: bool = False
) -> IntegrationCells:
    """The cells of each view's facet, or if `staggered` of its nodes' dual cells, up to a level."""
    cells: list[tuple[Floats, int, int]] = []
    counts = []
    for view in views:
        polygons = _staggered_cells(view) if staggered and view.degree else [OUTLINES[view.corners]]
        nodes = nearest(np.array(polygons)[:, 0], view.points[: view.on_facet, :2])
        before = len(cells)
        for polygon, node in zip(polygons, nodes, strict=True):
            cells += [(*cell, node) for cell in _with_edge_triangles(polygon, levels)]
        counts.append(len(cells) - before)
    outlines, of_level, owners = zip(*cells, strict=True)
    vertices = np.zeros((len(cells), 4, 2))
    for row, outline in zip(vertices, outlines, strict=True):
        row[: len(outline)] = outline
    return IntegrationCells(
        offsets_of(counts),
        vertices,
        np.array([len(outline) for outline in outlines]),
        np.array(of_level),
        np.array(owners),
        np.array([_level_weights(n) for n in range(len(BULGES) + 1)]),
    )
