"""Recursive coordinate bisection deals points evenly, and keeps neighbours together."""

import numpy as np
from blocks import COMM
from hypothesis import given, settings
from hypothesis import strategies as st

from dolfinx_mortar.parallel.bisection import bisected


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.integers(1, 3), st.integers(0, 400), st.booleans())
def test_the_ranks_get_equal_shares_wherever_the_points_start(seed, dim, count, structured):
    random = np.random.default_rng(seed)
    points = random.random((count, dim)) ** 4 * random.uniform(0.1, 10, dim)
    if structured:
        points = np.unique(random.integers(0, 8, (count, dim)), axis=0).astype(float)
    ranks, holder = np.zeros(len(points), dtype=int), random.integers(0, COMM.size, len(points))
    ranks[holder == COMM.rank] = bisected(COMM, points[holder == COMM.rank])
    ranks = COMM.allreduce(ranks)
    assert np.ptp(np.bincount(ranks, minlength=COMM.size)) <= 2
    on_first = bisected(COMM, points[: len(points) * (COMM.rank == 0)])
    assert np.array_equal(COMM.bcast(on_first), ranks)


def test_a_long_cloud_is_cut_across():
    points = np.random.default_rng(COMM.rank).random((2000, 3)) * [1, 10, 1]
    expected = np.floor(points[:, 1] / 10 * COMM.size)
    assert np.mean(bisected(COMM, points) == expected) > 0.95
