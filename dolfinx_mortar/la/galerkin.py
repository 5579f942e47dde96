"""The Galerkin product `Pᵀ A P` on node blocks.

With `A = L + D + U + H` it is `T(L, H) + T(Uᵀ, 0)ᵀ`, where `T(L, H) = Pᵀ (L + D/2 + H) P`. For a
symmetric matrix one product, `T(L, H/2)`, gives both terms. Each coarse row is formed in two steps,
`pᵀ A` and then `(pᵀ A) P`, so no intermediate matrix is stored.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_mortar._jit import Static, algebra_kernel, at, kernel, prefetch, registers, static
from dolfinx_mortar.arrays import Array, Bools, Ints, distinct, offsets_of
from dolfinx_mortar.la.petsc_matrix import CSR
from dolfinx_mortar.la.prolongation import Prolongation
from dolfinx_mortar.la.split_matrix import BlockRows, SplitMatrix
from dolfinx_mortar.parallel.routing import IndexMap, Scatter

_AHEAD = 4


@algebra_kernel
def _multiply(
    R: BlockRows,
    parts: tuple[BlockRows, BlockRows, BlockRows],
    factors: tuple[float, float, float],
    P: BlockRows,
    fine_free: Bools,
    coarse_free: Bools,
    block: Static,
    square: Static,
    start: int,
    indptr: Ints,
    columns: Ints,
    blocks: Array,
) -> int:
    """Form rows of `R (Σ factor · part) P` from `start`; return the first that found no room."""
    bs, area = len(block), len(square)
    fine, coarse = len(fine_free), len(coarse_free)
    row, result = np.zeros(fine * area, blocks.dtype), np.zeros(coarse * area, blocks.dtype)
    fine_seen, coarse_seen = np.zeros(fine, np.uint32), np.zeros(coarse, np.uint32)
    fine_list, coarse_list = np.empty(fine + 1, np.uint32), np.empty(coarse + 1, np.uint32)
    weight = registers(R.blocks, block)
    held, summed = registers(blocks, square), registers(blocks, square)
    for J in range(start, coarse):
        stamp, fine_count, coarse_count = np.uint32(J + 1), np.uint32(0), np.uint32(0)
        for part in range(3):
            offsets, others, values = parts[part][0], parts[part][1], parts[part][2].reshape(-1)
            if len(others) == 0:
                continue
            for entry in range(R.indptr[J], R.indptr[J + 1]):
                i = R.columns[at(entry)]
                if entry + _AHEAD < len(R.columns):
                    later = offsets[R.columns[at(entry + _AHEAD)]]
                    prefetch(others, later)
                    for line in range(area):
                        prefetch(values, later * area + 8 * line)
                scale = factors[part] * R.blocks[at(entry), 0]
                for r in range(bs):
                    weight[r] = scale if fine_free[i, r] & coarse_free[at(J), r] else 0.0
                for k in range(offsets[i], offsets[i + 1]):
                    j = others[at(k)]
                    fine_list[fine_count] = j
                    fine_count = np.uint32(fine_count + (fine_seen[j] != stamp))
                    fine_seen[j] = stamp
                    for e in range(area):
                        summed[e] = (
                            row[at(j * area + e)] + weight[e // bs] * values[at(k * area + e)]
                        )
                    for e in range(area):
                        row[at(j * area + e)] = summed[e]
        for n in range(fine_count):
            j = fine_list[at(n)]
            if n + _AHEAD < fine_count:
                later = P.indptr[fine_list[at(n + _AHEAD)]]
                prefetch(P.columns, later)
                prefetch(P.blocks, later)
            for e in range(area):
                held[e] = row[at(j * area + e)] if fine_free[j, e % bs] else 0.0
            for e in range(area):
                row[at(j * area + e)] = 0.0
            for k in range(P.indptr[j], P.indptr[j + 1]):
                K, scale = P.columns[at(k)], P.blocks[at(k), 0]
                if coarse_seen[K] != stamp:
                    coarse_seen[K], coarse_list[coarse_count] = stamp, K
                    coarse_count = np.uint32(coarse_count + 1)
                for e in range(area):
                    summed[e] = result[at(K * area + e)] + scale * held[e]
                for e in range(area):
                    result[at(K * area + e)] = summed[e]
        first = indptr[J]
        if first + coarse_count > len(columns):
            return J
        for n in range(coarse_count):
            K = columns[first + n] = coarse_list[n]
            for e in range(area):
                blocks[at(first + n), e] = result[at(K * area + e)] * coarse_free[K, e % bs]
                result[at(K * area + e)] = 0.0
        indptr[J + 1] = first + coarse_count
    return coarse


@kernel
def _look_up(table: Ints, keys: Ints, result: Ints) -> None:
    for k in range(len(keys)):
        result[k] = table[at(keys[k])]


@kernel
def _compress(
    rows: Ints, columns: Ints, width: int, indptr: Ints, indices: Ints, place: Ints
) -> None:
    """Sorted CSR pattern of the entries whose rows exist, and each entry's place in its row."""
    height = len(indptr) - 1
    starts = np.zeros(width + 2, dtype=np.int64)
    for e in range(len(rows)):
        starts[columns[e] + 2] += 1
    for column in range(width):
        starts[column + 2] += starts[column + 1]
    order = np.empty(len(rows), dtype=np.uint32)
    for e in range(len(rows)):
        order[starts[columns[e] + 1]] = e
        starts[columns[e] + 1] += 1
    latest = np.zeros(height, dtype=np.int64)
    for column in range(width):
        for k in range(starts[column], starts[column + 1]):
            row = rows[order[k]]
            if 0 <= row < height:
                indptr[row + 1] += latest[row] != column + 1
                latest[row] = column + 1
                place[order[k]] = indptr[row + 1] - 1
    for row in range(height):
        indptr[row + 1] += indptr[row]
    for e in range(len(rows)):
        if 0 <= rows[e] < height:
            indices[indptr[rows[e]] + place[e]] = columns[e]


@kernel
def _add_blocks(
    rows: Ints,
    place: Ints,
    blocks: Array,
    transposed: bool,
    block: Static,
    indptr: Ints,
    values: Array,
) -> None:
    """Add blocks to the values of a scalar CSR matrix whose block rows are `indptr`."""
    bs = len(block)
    for e in range(len(rows)):
        if 0 <= rows[e] < len(indptr) - 1:
            first, length = indptr[rows[e]], indptr[rows[e] + 1] - indptr[rows[e]]
            for r in range(bs):
                for c in range(bs):
                    entry = np.uint64((first * bs + r * length + place[e]) * bs + c)
                    values[entry] += blocks[e, c * bs + r if transposed else r * bs + c]


@kernel
def _scalar_pattern(
    indptr: Ints, columns: Ints, nodes: Ints, block: Static, offsets: Ints, indices: Ints
) -> None:
    bs, count = len(block), 0
    for row in range(len(offsets) - 1):
        for k in range(indptr[row // bs], indptr[row // bs + 1]):
            for c in range(bs):
                indices[count + c] = nodes[columns[k]] * bs + c
            count += bs
        offsets[row + 1] = count


@dataclass(frozen=True)
class _Entries:
    """Blocks at the given rows and columns; they are stored transposed if `transposed`."""

    rows: Ints
    columns: Ints
    blocks: Array
    transposed: bool = False


class GalerkinProduct:
    """Forms `Pᵀ A P` for matrices with the pattern of `A`. Creating and using it are collective.

    A coarse dof that is not free gets a one on the diagonal.
    """

    def __init__(self, A: SplitMatrix, P: Prolongation) -> None:
        W = P.weights
        self._layout: IndexMap = W.columns
        self._owned_free = P.coarse_free
        indptr, indices, values = W.fetch_rows(A.ghosts)
        scatter, local = W.compressed
        self._nodes = np.union1d(scatter.indices, indices)
        columns = np.empty(len(local) + len(indices), dtype=np.uint32)
        _look_up(np.searchsorted(self._nodes, scatter.indices), local, columns)
        columns[len(local) :] = np.searchsorted(self._nodes, indices)
        offsets = np.concatenate([W.indptr, W.indptr[-1] + indptr[1:]]).astype(np.uint32)
        weights = np.concatenate([W.values, values]) if len(values) else W.values
        self._P = BlockRows(offsets, columns, weights.reshape(-1, 1))
        self._fine_free = A.ghosts.extend(P.fine_free)
        self._coarse_free = Scatter(W.columns, self._nodes).read(P.coarse_free)

    def __call__(self, A: SplitMatrix) -> CSR:
        """Owned rows of the coarse matrix, with global columns."""
        bs = A.block_size
        if A.symmetric:
            first = second = self._product(A, A.lower, A.diagonal, 0.5)
        else:
            first = self._product(A, A.lower, 2 * A.diagonal, 1.0)
            second = self._product(A, A.upper, 0 * A.diagonal, 0.0)
        terms = [first, _Entries(second.columns, second.rows, second.blocks, transposed=True)]
        unit = np.zeros((self._layout.owned, bs * bs), dtype=A.diagonal.dtype)
        unit[:, :: bs + 1] = ~self._owned_free
        extra = [_Entries(self._layout.indices(), self._layout.indices(), unit)]
        if self._layout.comm.size > 1:
            extra += [self._from_other_ranks(term) for term in terms]
        return self._assemble(terms, extra, bs)

    def _restriction(self, rows: int) -> BlockRows:
        """The transpose of the owned rows of `P`. Keeping it would cost more than making it."""
        offsets = self._P.indptr[: rows + 1].view(np.int32)
        owned = (
            self._P.blocks[: offsets[-1], 0],
            self._P.columns[: offsets[-1]].view(np.int32),
            offsets,
        )
        R = csr_array(owned, shape=(rows, len(self._nodes))).tocsc()
        indptr, columns = (
            a.astype(np.int32, copy=False).view(np.uint32) for a in (R.indptr, R.indices)
        )
        return BlockRows(indptr, columns, R.data.reshape(-1, 1))

    def _product(
        self, A: SplitMatrix, triangle: BlockRows, diagonal: Array, halo: float
    ) -> _Entries:
        bs, count, dtype = A.block_size, len(self._nodes), diagonal.dtype
        identity = np.arange(len(diagonal) + 1, dtype=np.uint32)
        parts = (triangle, BlockRows(identity, identity[:-1], diagonal), A.halo)
        R = self._restriction(len(diagonal))
        operands = (R, parts, (1.0, 0.5, halo), self._P, self._fine_free, self._coarse_free)
        indptr = np.zeros(count + 1, dtype=np.int64)
        columns, blocks = np.empty(0, np.int32), np.empty((0, bs * bs), dtype)
        done, room = 0, 64 * count
        while done < count:
            grown = np.empty(room, np.int32), np.empty((room, bs * bs), dtype)
            used = indptr[done]
            grown[0][:used], grown[1][:used] = columns[:used], blocks[:used]
            (columns, blocks), room = grown, 2 * room
            done = _multiply(*operands, static(bs), static(bs * bs), done, indptr, columns, blocks)
        rows = np.repeat(np.arange(count, dtype=np.int32), np.diff(indptr))
        return _Entries(rows, columns[: len(rows)], blocks[: len(rows)])

    def _from_other_ranks(self, term: _Entries) -> _Entries:
        """Send the entries in other ranks' rows to them; return what arrives, numbered globally."""
        layout = self._layout
        away = np.flatnonzero((layout.owner(self._nodes) != layout.comm.rank)[term.rows])
        rows, columns = self._nodes[term.rows[away]], self._nodes[term.columns[away]]
        arrived = map(layout.route(rows).forward, (rows, columns, term.blocks[away]))
        return _Entries(next(arrived), next(arrived), next(arrived), term.transposed)

    def _assemble(self, local: list[_Entries], extra: list[_Entries], bs: int) -> CSR:
        """Sum entries numbered as `self._nodes` and entries numbered globally."""
        start, count = self._layout.start, self._layout.owned
        nodes, _ = distinct(np.concatenate([self._nodes, *(term.columns for term in extra)]))
        as_row = np.clip(self._nodes - start, -1, count).astype(np.int32)
        as_column = np.searchsorted(nodes, self._nodes).astype(np.int32)
        rows, columns = np.empty((2, sum(len(term.rows) for term in local + extra)), dtype=np.int32)
        spans = [
            slice(*ends) for ends in pairwise(offsets_of([len(t.rows) for t in local + extra]))
        ]
        for term, span in zip(local, spans, strict=False):
            _look_up(as_row, term.rows, rows[span])
            _look_up(as_column, term.columns, columns[span])
        for term, span in zip(extra, spans[len(local) :], strict=True):
            rows[span], columns[span] = term.rows - start, np.searchsorted(nodes, term.columns)
        indptr = np.zeros(count + 1, dtype=np.int64)
        pattern, place = np.empty_like(rows), np.empty_like(rows)
        _compress(rows, columns, len(nodes), indptr, pattern, place)
        values = np.zeros(indptr[-1] * bs * bs, dtype=local[0].blocks.dtype)
        for term, span in zip(local + extra, spans, strict=True):
            _add_blocks(
                rows[span], place[span], term.blocks, term.transposed, static(bs), indptr, values
            )
        offsets = np.zeros(count * bs + 1, dtype=PETSc.IntType)
        indices = np.empty(len(values), dtype=PETSc.IntType)
        _scalar_pattern(indptr, pattern, nodes, static(bs), offsets, indices)
        return CSR(offsets, indices, values)
