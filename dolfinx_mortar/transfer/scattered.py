"""Interpolation of values at scattered points, by moving least squares with linear functions."""

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from dolfinx_mortar.arrays import Bools, Floats, Ints, offsets_of
from dolfinx_mortar.geometry.search.boxtree import BoxTree, boxes_around
from dolfinx_mortar.geometry.search.exchange import Regions
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.parallel.routing import Route, global_any, global_bounds
from dolfinx_mortar.transfer.interpolation import target_points
from dolfinx_mortar.transfer.reach import Reach
from dolfinx_mortar.transfer.side import in_chunks

# By the dimension of the space, the number of neighbours. The farthest has no weight.
_NEIGHBOURS = {1: 5, 2: 13, 3: 21}
# Across a set of points that is thinner than this share of its width, no slope is fitted.
_FLAT = 0.05
# A point this close to a given one, as a share of the neighbours' distance, takes its value.
_SAME = 1e-7
_CHUNK_POINTS = 2**15


class _Cloud:
    """The points of all ranks. Creating and using it are collective."""

    def __init__(self, comm: MPI.Comm, points: Floats, numbers: Ints, count: int) -> None:
        self._comm, self._count, self._tree = comm, count, KDTree(points)
        # The tree answers with the last row where it has too few points.
        self._rows = np.vstack([np.column_stack([points, numbers]), np.full(4, np.inf)])
        self._regions = Regions(comm, BoxTree(boxes_around(points[:, None])))

    def _nearest_here(self, points: Floats) -> Floats:
        return self._rows[self._tree.query(points, range(1, self._count + 1))[1]]

    def nearest(self, points: Floats, radius: float) -> Floats:
        """By point and neighbour, nearest first, its coordinates and number."""
        if self._comm.size == 1:
            return self._nearest_here(points)
        best, open_ = np.full((len(points), self._count, 4), np.inf), np.arange(len(points))
        while global_any(self._comm, len(open_) > 0):
            asked, ranks = self._regions.overlapping(boxes_around(points[open_, None], radius))
            route = Route(self._comm, ranks)
            offers = route.reverse(self._nearest_here(route.forward(points[open_[asked]])))
            offers, asked = offers.reshape(-1, 4), np.repeat(asked, self._count)
            distances = np.linalg.norm(offers[:, :3] - points[open_[asked]], axis=1)
            counts = np.bincount(asked[distances <= radius], minlength=len(open_))
            done = counts >= self._count
            starts = offsets_of(np.bincount(asked, minlength=len(open_)))[:-1][done]
            order = np.lexsort([distances, asked])
            best[open_[done]] = offers[order[starts[:, None] + np.arange(self._count)]]
            open_, radius = open_[~done], 2 * radius
        return best


def _fit(arms: Floats, every: bool) -> Floats:
    """By point and neighbour, the share in the value of the fitted function.

    Franke and Little's weights vanish at the farthest neighbour, so ties for that place do no harm.
    """
    distances = np.linalg.norm(arms, axis=2)
    radii = np.maximum(distances[:, -1:], 1e-300) * (2 if every else 1 + _SAME)
    weights = ((radii - distances) / np.maximum(distances, _SAME * radii)) ** 2
    shares = weights / weights.sum(axis=1, keepdims=True)
    means = shares[:, None] @ arms
    centred = (arms - means) / radii[:, :, None]
    # Which directions the points span is judged by even weights, and the slope by the others.
    even = (1 - distances / radii)[:, :, None] ** 0.5 * centred
    spreads, axes = np.linalg.eigh(even.mT @ even)
    axes = axes * (spreads > _FLAT**2 * spreads[:, -1:])[:, None]
    local, weights = centred @ axes, (weights / (1 + weights * _SAME))[:, :, None]
    slopes = np.linalg.pinv((weights * local).mT @ local, hermitian=True) @ (weights * local).mT
    terms = ((means / radii[:, :, None]) @ axes @ slopes)[:, 0]
    return shares * (1 + terms.sum(axis=1, keepdims=True)) - terms


def scattered_matrix(reach: Reach) -> tuple[RowMatrix, Bools]:
    """The matrix from a point mesh, and which owned nodes of the target are far. Collective."""
    source, target = reach.source, reach.target
    given, points, total = target_points(source), target_points(target), source.layout.size
    count = min(_NEIGHBOURS[source.space.mesh.geometry.dim], total)
    cloud = _Cloud(source.comm, given, source.layout.indices(), count)
    low, high = global_bounds(source.comm, given)
    radius = float(np.linalg.norm(high - low)) / total or 1.0
    columns, values = np.empty((2, len(points), count))
    far = np.zeros(len(points), dtype=bool)
    for some in in_chunks(np.arange(len(points)), _CHUNK_POINTS, source.comm):
        found = cloud.nearest(points[some], radius)
        arms = found[:, :, :3] - points[some, None]
        columns[some], values[some] = found[:, :, 3], _fit(arms, count == total)
        widths = np.linalg.norm(np.ptp(arms, axis=1), axis=1)
        allowed = widths / 2 if reach.tolerance is None else reach.tolerance
        far[some] = np.linalg.norm(arms[:, 0], axis=1) > allowed
    indptr, indices = np.arange(len(points) + 1) * count, columns.astype(np.int64).ravel()
    return RowMatrix(target.layout, source.layout, indptr, indices, values.ravel()), far
