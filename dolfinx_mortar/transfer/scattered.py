"""Interpolation of values at scattered points, by moving least squares with linear functions."""

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from dolfinx_mortar.arrays import Bools, Floats, Ints, offsets_of
from dolfinx_mortar.geometry.search.boxtree import BoxTree, boxes_around
from dolfinx_mortar.geometry.search.exchange import Regions
from dolfinx_mortar.la.entries import Entries
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.parallel.routing import Route, global_any, global_bounds
from dolfinx_mortar.transfer.interpolation import target_points
from dolfinx_mortar.transfer.reach import Reach, diagonals
from dolfinx_mortar.transfer.side import in_chunks

# By the dimension of the space, the number of neighbours. The farthest has no weight.
_NEIGHBOURS = {1: 5, 2: 13, 3: 21}
# Where they do not determine a slope well, as in flat cells, so many times as many are tried.
_WIDENINGS = (1, 4, 16, 64)
# A fit is good if its weights' sizes sum to no more than the first, and it misses linear functions
# by no more than the second share of the neighbours' distance.
_AMPLIFICATION, _MISS = 3.0, 1e-8
# Across a set of points that is thinner than these shares of its width, no slope is fitted: at
# first, and if no fit is good, as for a point off a surface of data.
_PLANE, _FLAT = 1e-6, 0.05
# A point lies among its neighbours if it leaves their box by less than this share of a side.
_AMONG = 0.05
# A point this close to a given one, as a share of the neighbours' distance, takes its value.
_SAME = 1e-7
_CHUNK_NEIGHBOURS = 2**19


class _Cloud:
    """The points of all ranks. Creating and using it are collective."""

    def __init__(self, comm: MPI.Comm, points: Floats, numbers: Ints) -> None:
        self._comm, self._tree = comm, KDTree(points)
        # The tree answers with the last row where it has too few points.
        self._rows = np.vstack([np.column_stack([points, numbers]), np.full(4, np.inf)])
        self._regions = Regions(comm, BoxTree(boxes_around(points[:, None])))

    def _nearest_here(self, points: Floats, count: int) -> Floats:
        return self._rows[self._tree.query(points, range(1, count + 1))[1]]

    def nearest(self, points: Floats, count: int, radius: float) -> Floats:
        """By point and neighbour, nearest first, its coordinates and number."""
        if self._comm.size == 1:
            return self._nearest_here(points, count)
        best, open_ = np.full((len(points), count, 4), np.inf), np.arange(len(points))
        while global_any(self._comm, len(open_) > 0):
            asked, ranks = self._regions.overlapping(boxes_around(points[open_, None], radius))
            route = Route(self._comm, ranks)
            offers = route.reverse(self._nearest_here(route.forward(points[open_[asked]]), count))
            offers, asked = offers.reshape(-1, 4), np.repeat(asked, count)
            distances = np.linalg.norm(offers[:, :3] - points[open_[asked]], axis=1)
            counts = np.bincount(asked[distances <= radius], minlength=len(open_))
            done = counts >= count
            starts = offsets_of(np.bincount(asked, minlength=len(open_)))[:-1][done]
            order = np.lexsort([distances, asked])
            best[open_[done]] = offers[order[starts[:, None] + np.arange(count)]]
            open_, radius = open_[~done], 2 * radius
        return best


def _fit(arms: Floats, every: bool, flat: float) -> tuple[Floats, Bools, Bools]:
    """Fit to neighbours at the ends of some arms, which may be `every` point that there is.

    Franke and Little's weights vanish at the farthest neighbour, so ties for that place do no harm.

    Returns:
        By point and neighbour, the share in the fitted value; whether each fit is good; and whether
        each point lies among its neighbours.
    """
    distances = np.linalg.norm(arms, axis=2)
    radii = np.maximum(distances[:, -1:], 1e-300) * (2 if every else 1 + _SAME)
    arms, distances = arms / radii[:, :, None], distances / radii
    weights = ((1 - distances) / np.maximum(distances, _SAME)) ** 2
    shares = weights / weights.sum(axis=1, keepdims=True)
    means = shares[:, None] @ arms
    # Which directions the points span is judged by even weights, and the slope by the others.
    even = (1 - distances)[:, :, None]
    even = even * (arms - (even**2).mT @ arms / (even**2).sum(axis=1, keepdims=True))
    spreads, axes = np.linalg.eigh(even.mT @ even)
    heights = (arms @ axes) * (distances < 1 - 2 * _SAME)[:, :, None]
    heights = np.where(heights.any(axis=2, keepdims=True), heights, arms[:, :1] @ axes)
    low, high = heights.min(axis=1), heights.max(axis=1)
    among = (np.maximum(low, -high) <= _AMONG * (high - low) + _MISS).all(axis=1)
    spanned = spreads > flat**2 * spreads[:, -1:] + _SAME**4
    axes = axes * (spanned / np.sqrt(np.where(spanned, spreads, 1)))[:, None]
    local, weights = (arms - means) @ axes, (weights / (1 + weights * _SAME))[:, :, None]
    slopes = np.linalg.pinv((weights * local).mT @ local, hermitian=True) @ (weights * local).mT
    terms = (means @ axes @ slopes)[:, 0]
    shares = shares * (1 + terms.sum(axis=1, keepdims=True)) - terms
    exact = np.linalg.norm(np.einsum("pn,pnk->pk", shares, arms), axis=1) <= _MISS
    return shares, exact & (np.abs(shares).sum(axis=1) <= _AMPLIFICATION), among


def scattered_matrix(reach: Reach) -> tuple[RowMatrix, Bools]:
    """The matrix from a point mesh, and which owned nodes of the target are far. Collective."""
    source, target, comm = reach.source, reach.target, reach.source.comm
    given, points, total = target_points(source), target_points(target), source.layout.size
    cloud, (low, high) = _Cloud(comm, given, source.layout.indices()), global_bounds(comm, given)
    radius, entries = float(np.linalg.norm(high - low)) / total or 1.0, Entries()
    waiting, far = np.ones(len(points), dtype=bool), np.zeros(len(points), dtype=bool)
    for widening, flat in [*((factor, _PLANE) for factor in _WIDENINGS), (1, _FLAT)]:
        count = min(widening * _NEIGHBOURS[source.space.mesh.geometry.dim], total)
        for some in in_chunks(np.flatnonzero(waiting), _CHUNK_NEIGHBOURS // count, comm):
            found = cloud.nearest(points[some], count, radius)
            arms = found[:, :, :3] - points[some, None]
            shares, good, among = _fit(arms, count == total, flat)
            if widening == 1:
                allowed = diagonals(arms) / 2 if reach.tolerance is None else reach.tolerance
                far[some] = np.linalg.norm(arms[:, 0], axis=1) > allowed
            else:
                good &= among
                far[some[good]] &= reach.tolerance is not None
            good |= flat == _FLAT
            waiting[some[good]], columns = False, found[good, :, 3].astype(np.int64).ravel()
            rows = np.repeat(some[good] + target.layout.start, count)
            entries.add(rows, columns, shares[good].ravel())
    return entries.matrix(target.layout, source.layout), far
