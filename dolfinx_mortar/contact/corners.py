"""Telling a penetration from the overlap of two edges, as where a block slides off its base.

There the end faces of the bodies lie behind each other, and share a strip as high as the dent.
The bodies are pressed apart the shortest way, which is through the faces that touch.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_mortar.arrays import Bools, Floats, Ints, distinct_rows, matches, max_by, sum_by
from dolfinx_mortar.mortar.interfaces.pairs import Pairs


def _by_faces(keys: Ints, sums: Floats, maxima: Floats) -> tuple[Ints, Floats, Floats, Ints]:
    """The distinct keys, the sums and maxima of their rows, and the place of each row."""
    table, place = distinct_rows(*keys.T)
    largest = [max_by(place, column, len(table), -np.inf) for column in maxima.T]
    return table, sum_by(place, sums, len(table)), np.column_stack(largest), place


def round_a_corner(comm: MPI.Comm, pairs: Pairs) -> Bools:
    """The pairs that lie behind each other only because two edges overlap. Collective.

    Their faces penetrate each other by more than the width that they share, and two other faces of
    the same parts meet there with less.
    """
    surface, rows, dim = pairs.surface, pairs.rows, pairs.surface.normal.shape[1]
    areas, boxes = np.abs(pairs.area) * (pairs.gap < 0), surface.boxes[rows[0], :, :dim]
    *local, place = _by_faces(
        np.vstack([surface.face[rows], np.sort(surface.part[rows], axis=0)]).T,
        np.column_stack([areas, -areas * pairs.gap]),
        np.column_stack([-pairs.gap, -boxes[:, 0], boxes[:, 1]]),
    )
    lots = comm.allgather(local)
    keys, sums, maxima, group = _by_faces(*map(np.concatenate, zip(*lots, strict=True)))
    group = group[sum(len(lot[0]) for lot in lots[: comm.rank]) + place]

    (area, volume), low, high = sums.T, -maxima[:, 1 : 1 + dim], maxima[:, 1 + dim :]
    depth = np.divide(volume, area, 0 * area, where=area > 0)
    width = area / np.linalg.norm(high - low, axis=1) ** (dim - 2)
    narrow, parts = np.flatnonzero(depth > width), distinct_rows(*keys.T[2:])[1]
    i, j = matches(parts[narrow], parts)
    i = narrow[i]
    others = (keys[i, :2, None] != keys[j, None, :2]).all(axis=(1, 2))
    near = np.maximum(low[i] - high[j], low[j] - high[i]).max(axis=1) < depth[i]
    shorter = others & near & (np.abs(maxima[j, 0]) < depth[i])
    return np.isin(group, i[shorter]) & (pairs.gap < 0)
