"""The block matrix, its sums and its triple product, against dense algebra."""

import numpy as np
from blocks import COMM
from hypothesis import given, settings
from hypothesis import strategies as st
from matrices import dealt, dense
from petsc4py import PETSc

from dolfinx_mortar.la.block_sum import BlockSum, Positions, sum_of_rows
from dolfinx_mortar.la.petsc_blocks import assembled, from_petsc, refill, shell
from dolfinx_mortar.la.prolongation import Prolongation
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.la.triple_product import TripleProduct
from dolfinx_mortar.parallel.routing import IndexMap

SEEDS, SIZES, NODES = st.integers(0, 2**32), st.integers(1, 3), st.integers(1, 9)


def sparse(random, shape, density=0.2):
    values = random.normal(size=shape).astype(PETSc.ScalarType)
    if np.iscomplexobj(values):
        values += 1j * random.normal(size=shape)
    return values * (random.random(shape) < density)


def square(random, size, symmetric):
    A = sparse(random, (size, size))
    return A + A.T if symmetric else A


def blocks(A, bs):
    return sum_of_rows(dealt(A, bs), bs).halved_if_symmetric()


@settings(max_examples=25)
@given(SEEDS, SIZES, NODES, st.booleans())
def test_a_block_matrix_acts_as_the_dense_one(seed, bs, nodes, symmetric):
    random = np.random.default_rng(seed)
    A, x = square(random, nodes * bs, symmetric), sparse(random, nodes * bs, 1)
    matrix, kept = blocks(A, bs), random.random(len(A)) < 0.7
    own = matrix.layout.blocked(bs).indices()
    assert matrix.symmetric == np.array_equal(A, A.T)
    assert np.array_equal(dense(matrix), A)
    assert np.allclose(matrix.multiply(x[own]), (A @ x)[own])
    assert np.allclose(matrix.multiply(x[own], transposed=True), (A.T @ x)[own])
    assert np.allclose(matrix.absolute_product(x[own]), (abs(A) @ abs(x))[own])
    assert np.array_equal(matrix.coupled.ravel(), (A - np.diag(A.diagonal())).any(axis=1)[own])
    changed = matrix.masked(kept[own]).plus_diagonal(x[own])
    assert np.allclose(dense(changed), A * kept * kept[:, None] + np.diag(x))
    assert np.array_equal(dense(matrix), A)


@settings(max_examples=25)
@given(SEEDS, SIZES, NODES, st.booleans())
def test_matrices_pass_to_petsc_and_back(seed, bs, nodes, whole_blocks):
    random = np.random.default_rng(seed)
    A, B = (square(random, nodes * bs, False) for _ in range(2))
    matrix = blocks(A, bs)
    operator = shell(matrix)
    given = assembled(operator) if whole_blocks else dealt(A, bs).to_petsc(bs)
    assert np.array_equal(dense(from_petsc(given, matrix.layout, bs)), A)
    copy = assembled(operator)
    for other in (2 * A, B):
        refill(operator, blocks(other, bs))
        assert np.array_equal(dense(RowMatrix.from_petsc(COMM, copy)), other)


@settings(max_examples=25)
@given(SEEDS, SIZES, NODES, st.booleans())
def test_terms_in_the_rows_of_any_rank_add_up(seed, bs, nodes, symmetrise):
    random = np.random.default_rng([seed, COMM.rank])
    terms, values, total = [], [], np.zeros((nodes, bs, nodes, bs), PETSc.ScalarType)
    for transposed in (False, True):
        rows, columns = random.permutation(nodes), random.permutation(nodes)
        i, j = np.nonzero(random.random((nodes, nodes)) < 0.3)
        indptr = np.searchsorted(i, np.arange(nodes + 1))
        terms.append(Positions(indptr, j.astype(np.int32), rows, columns, transposed))
        values.append(sparse(random, (len(i), bs * bs), 1))
        term = np.zeros_like(total)
        term[rows[i], :, columns[j]] = values[-1].reshape(-1, bs, bs)
        total += term.transpose(2, 3, 0, 1) if transposed else term
    total = COMM.allreduce(total).reshape(nodes * bs, -1)
    layout = IndexMap(COMM, np.arange(COMM.size + 1) * nodes // COMM.size)
    summed = BlockSum(layout, terms, symmetrise=symmetrise)
    assert np.allclose(dense(summed(values)), total + total.T * symmetrise)


@settings(max_examples=40)
@given(SEEDS, SIZES, NODES, NODES, st.booleans(), st.booleans())
def test_the_triple_product_equals_the_dense_one(seed, bs, fine, coarse, symmetric, by_node):
    random = np.random.default_rng(seed)
    A, W = square(random, fine * bs, symmetric), sparse(random, (fine, coarse), 0.3).real
    P = np.kron(W, np.eye(bs)) if by_node else sparse(random, (fine * bs, coarse * bs))
    weights = dealt(W) if by_node else Prolongation.of_dofs(dealt(P, bs), bs).weights
    F, C = (random.random((nodes, bs)) < 0.8 for nodes in (fine, coarse))
    masks = F[weights.rows.indices()], C[weights.columns.indices()]
    P, matrix = F.reshape(-1, 1) * P * C.ravel(), blocks(A, bs)
    product = TripleProduct(matrix, Prolongation(weights, *masks))
    assert np.allclose(dense(product(matrix)), P.conj().T @ A @ P)
    assert np.allclose(dense(product(matrix.entrywise(np.square))), P.conj().T @ A**2 @ P)
