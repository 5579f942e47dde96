"""Distributed matrices and graphs against their dense counterparts."""

import numpy as np
import pytest
from blocks import COMM
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

from dolfinx_mortar.arrays import distinct_rows
from dolfinx_mortar.errors import shared_errors
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.mortar.constraints.elimination import eliminate
from dolfinx_mortar.parallel.components import component_minima
from dolfinx_mortar.parallel.routing import IndexMap, Scatter

seeds = st.integers(0, 2**32)


def random_layout(random, size):
    cuts = np.sort(random.integers(0, size + 1, COMM.size - 1))
    return IndexMap(COMM, np.array([0, *cuts, size]))


def distribute(dense, rows, columns):
    i, j = (index[COMM.rank :: COMM.size] for index in np.nonzero(dense))
    return RowMatrix.from_entries(rows, columns, i, j, dense[i, j])


def gather(matrix):
    dense = np.zeros((matrix.rows.size, matrix.columns.size))
    dense[matrix.entry_rows + matrix.rows.start, matrix.indices] = matrix.values
    return COMM.allreduce(dense)


def sparse(random, shape, density=0.3):
    return (
        random.uniform(0.5, 2, shape)
        * random.choice([-1, 1], shape)
        * (random.random(shape) < density)
    )


@given(seeds)
def test_matrix_algebra(seed):
    random = np.random.default_rng(seed)
    l, m, n = (random_layout(random, size) for size in random.integers(1, 12, 3))  # noqa: E741
    A, B, x = (
        sparse(random, (l.size, m.size)),
        sparse(random, (m.size, n.size)),
        random.random(l.size),
    )
    left, right = distribute(A, l, m), distribute(B, m, n)
    np.testing.assert_allclose(gather(left @ right), A @ B, atol=1e-13)
    np.testing.assert_array_equal(gather((left + left).transpose()), 2 * A.T)
    np.testing.assert_allclose(
        left.apply_transpose(x[l.indices()]), (x @ A)[m.indices()], atol=1e-13
    )


@given(seeds)
def test_elimination_spans_the_solutions(seed):
    random = np.random.default_rng(seed)
    rows, dofs = random_layout(random, 8), random_layout(random, 14)
    B = sparse(random, (8, 14), 0.25)
    B[-1] = B[0] - 2 * B[1]
    none = np.zeros(dofs.owned, dtype=bool)
    result = eliminate(
        distribute(B, rows, dofs), rows.indices(), none, np.zeros(rows.owned, dtype=int)
    )
    K = gather(result.expansion + RowMatrix.diagonal(dofs, 1.0 * ~result.eliminated))
    np.testing.assert_allclose(B @ K, 0, atol=1e-10)
    assert np.linalg.matrix_rank(K) == 14 - np.linalg.matrix_rank(B)
    forces = B.T @ random.random(8)
    multipliers = np.concatenate(COMM.allgather(result.multipliers(forces[dofs.indices()])))
    np.testing.assert_allclose(B.T @ multipliers, forces, atol=1e-10)


@given(seeds)
def test_components(seed):
    random = np.random.default_rng(seed)
    layout, edges = random_layout(random, 30), random.integers(0, 30, (22, 2))
    graph = np.zeros((30, 30))
    graph[*edges.T] = 1
    labels = connected_components(graph, directed=False)[1]
    mine = edges[COMM.rank :: COMM.size]
    ghosts = np.setdiff1d(mine, layout.indices())
    items = np.concatenate([layout.indices(), ghosts])
    local = np.zeros(30, dtype=int)
    local[items] = np.arange(len(items))
    least = component_minima(Scatter(layout, ghosts), local[mine], items)
    assert least.tolist() == [np.flatnonzero(labels == labels[k])[0] for k in items]


@given(st.lists(st.tuples(st.integers(-3, 3), st.sampled_from([0, 5, 2**40]))))
def test_distinct_rows(rows):
    table = np.array(rows, dtype=np.int64).reshape(-1, 2)
    found, place = distinct_rows(*table.T)
    assert list(map(tuple, found)) == sorted(set(rows))
    np.testing.assert_array_equal(found[place], table)


def test_an_error_on_one_rank_is_raised_on_all():
    with pytest.raises(KeyError, match="last rank"), shared_errors(COMM):
        if COMM.rank == COMM.size - 1:
            raise KeyError("last rank")
