"""Reference facets as weighted sums of convex tiles, each of which is straight when mapped.

A facet with curved edges is the polygon of its corners plus or minus a lens along each edge. As in
Archimedes' quadrature of the parabola, a lens is filled with levels of ever thinner triangles. The
levels carry Romberg's weights, which make up for those that are left out.
"""

from functools import cache
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from dolfinx_mortar.arrays import Floats, Ints, offsets_of
from dolfinx_mortar.geometry.facets import OUTLINES, FacetView, nearest

#: The most levels that a lens is filled with.
MAX_LEVELS = 4


class Tilings(NamedTuple):
    """Tiling `MAX_LEVELS + 1` times `k`, plus `l`, is that of view `k` with `l` levels.

    Attributes:
        offsets: Tiling `t` has the tiles from `offsets[t]` up to `offsets[t + 1]`.
        vertices: Reference coordinates of each tile's up to four corners, anticlockwise.
        corners: Their number.
        weights: The factor on integrals over each tile.
        node: In a staggered tiling, the node whose cell a tile belongs to.
    """

    offsets: Ints
    vertices: Floats
    corners: Ints
    weights: Floats
    node: Ints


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
    return np.cumsum(np.linalg.solve(errors, np.eye(levels + 1)[0])[::-1])[::-1]


def _with_lenses(polygon: Floats, levels: int) -> list[tuple[Floats, float]]:
    tiles = [(polygon, 1.0)]
    for level, weight in enumerate(_level_weights(levels)[1:], start=1):
        for start, end in pairwise([*polygon, polygon[0]]):
            points = np.linspace(start, end, 2**level + 1)
            tiles += [(points[k : k + 3], weight) for k in range(0, 2**level, 2)]
    return tiles


@cache
def tilings(views: tuple[FacetView, ...], *, staggered: bool = False) -> Tilings:
    """The tilings of each view's facet, or if `staggered` of the dual cells of its nodes."""
    tiles: list[tuple[Floats, float, int]] = []
    counts = []
    for view, levels in product(views, range(MAX_LEVELS + 1)):
        cells = _staggered_cells(view) if staggered and view.degree else [OUTLINES[view.corners]]
        nodes = nearest(np.array(cells)[:, 0], view.points[: view.on_facet, :2])
        before = len(tiles)
        for cell, node in zip(cells, nodes, strict=True):
            tiles += [(*tile, node) for tile in _with_lenses(cell, levels * (view.corners > 2))]
        counts.append(len(tiles) - before)
    vertices, weights, owners = zip(*tiles, strict=True)
    return Tilings(
        offsets_of(counts),
        np.array([np.pad(tile, ((0, 4 - len(tile)), (0, 0))) for tile in vertices]),
        np.array([len(tile) for tile in vertices]),
        np.array(weights),
        np.array(owners),
    )
