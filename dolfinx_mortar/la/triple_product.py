"""The triple product `Pᴴ A P` on node blocks, for condensation and for coarse levels alike.

With `A = L + D + U + H` it is `T(L + D + H) + T(Uᵀ)ᵀ`, where `T(X) = Pᴴ X P`, with `P` conjugated
in the second term. For a symmetric matrix and a real `P`, the one product `T(L + D/2 + H/2)` and
its transpose give both. Each row is formed in two steps, `pᴴ X` and then `(pᴴ X) P`, so no
intermediate matrix is stored.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from dolfinx_mortar._jit import Static, algebra_kernel, at, lean_kernel, prefetch, registers, static
from dolfinx_mortar.arrays import Array, Bools, Ints, grouped
from dolfinx_mortar.la.block_matrix import BlockMatrix, BlockRows, transposed_blocks
from dolfinx_mortar.la.block_sum import BlockSum, Positions
from dolfinx_mortar.la.prolongation import Prolongation
from dolfinx_mortar.parallel.routing import Scatter

# The rows of `X` and `P` are met in no order, so each is fetched this many rows ahead.
_AHEAD = 4
# A first guess at the blocks in a row. Room that stays untouched costs nothing.
_ROOM = 64
_ONE = at(1)


@algebra_kernel
def _multiply(
    R: BlockRows,
    parts: tuple[BlockRows, BlockRows, BlockRows],
    factors: tuple[float, float, float],
    P: BlockRows,
    fine_free: Bools,
    coarse_free: Bools,
    sizes: tuple[Static, Static, Static],
    wanted: Bools,
    start: int,
    result: BlockRows,
) -> int:
    """Form the wanted rows of `R (Σ factor · part) P`; return the first that found no room.

    The sizes are those of a node, of a block, and of a weight: a number or a block.
    """
    (block, square, single), (indptr, columns, blocks) = sizes, result
    bs, area, scalar = len(block), len(square), len(single) == 1
    fine, coarse = len(fine_free), len(coarse_free)
    row, sums = np.zeros(fine * area, blocks.dtype), np.zeros(coarse * area, blocks.dtype)
    fine_seen, coarse_seen = np.zeros(fine, np.uint32), np.zeros(coarse, np.uint32)
    fine_list, coarse_list = np.empty(fine + 1, np.uint32), np.empty(coarse + 1, np.uint32)
    weight = registers(R.blocks, square)
    held, summed = registers(blocks, square), registers(blocks, square)
    for J in range(start, coarse):
        if not wanted[J]:
            continue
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
                for e in range(bs if scalar else area):
                    r, s = (e, e) if scalar else (e // bs, e % bs)
                    scale = factors[part] * R.blocks[at(entry), 0 if scalar else e]
                    weight[e] = scale if fine_free[i, s] & coarse_free[at(J), r] else 0.0
                for k in range(offsets[i], offsets[i + 1]):
                    j = others[at(k)]
                    fine_list[fine_count] = j
                    fine_count = np.uint32(fine_count + (fine_seen[j] != stamp))
                    fine_seen[j] = stamp
                    for e in range(area):
                        summed[e] = row[at(j * area + e)]
                        if scalar:
                            summed[e] += weight[e // bs] * values[at(k * area + e)]
                        for s in range(0 if scalar else bs):
                            value = values[at(k * area + s * bs + e % bs)]
                            summed[e] += weight[e // bs * bs + s] * value
                    for e in range(area):
                        row[at(j * area + e)] = summed[e]
        for n in range(fine_count):
            j = fine_list[at(n)]
            if n + _AHEAD < fine_count:
                later = P.indptr[fine_list[at(n + _AHEAD)]]
                prefetch(P.columns, later)
                prefetch(P.blocks, later * len(single))
            for e in range(area):
                held[e] = row[at(j * area + e)] if fine_free[j, e % bs] else 0.0
            for e in range(area):
                row[at(j * area + e)] = 0.0
            for k in range(P.indptr[j], P.indptr[j + 1]):
                K = P.columns[at(k)]
                if coarse_seen[K] != stamp:
                    coarse_seen[K], coarse_list[coarse_count] = stamp, K
                    coarse_count = np.uint32(coarse_count + 1)
                for e in range(area):
                    summed[e] = sums[at(K * area + e)]
                    if scalar:
                        summed[e] += held[e] * P.blocks[at(k), 0]
                    for s in range(0 if scalar else bs):
                        summed[e] += held[e // bs * bs + s] * P.blocks[at(k), s * bs + e % bs]
                for e in range(area):
                    sums[at(K * area + e)] = summed[e]
        first = indptr[J]
        if first + coarse_count > len(columns):
            return J
        for n in range(coarse_count):
            K = columns[first + n] = coarse_list[n]
            for e in range(area):
                blocks[at(first + n), e] = sums[at(K * area + e)] * coarse_free[K, e % bs]
                sums[at(K * area + e)] = 0.0
        indptr[J + 1] = first + coarse_count
    return coarse


@algebra_kernel
def _multiply_scalars(
    R: BlockRows,
    parts: tuple[BlockRows, BlockRows, BlockRows],
    factors: tuple[float, float, float],
    P: BlockRows,
    wanted: Bools,
    start: int,
    result: BlockRows,
) -> int:
    """As `_multiply`, for one unknown at a node and no mask.

    A sum that is zero marks a node as not met. One that is listed twice adds nothing more.
    The columns come in the same order as there, so that either kernel can renew the other's terms.
    """
    (L, D, H), (indptr, columns, blocks), coarse = parts, result, len(R.indptr) - 1
    lower, diagonal, halo = L.blocks.reshape(-1), D.blocks.reshape(-1), H.blocks.reshape(-1)
    left, right, values = R.blocks.reshape(-1), P.blocks.reshape(-1), blocks.reshape(-1)
    row, sums = np.zeros(len(P.indptr), blocks.dtype), np.zeros(coarse, blocks.dtype)
    fine_list = np.empty(len(lower) + len(diagonal) + len(halo) + 1, np.uint32)
    seen, coarse_list = np.zeros(coarse, np.uint32), np.empty(coarse + 1, np.uint32)
    for J in range(start, coarse):
        if not wanted[J]:
            continue
        stamp, fine_count, coarse_count = np.uint32(J + 1), at(0), at(0)
        for entry in range(at(R.indptr[J]), at(R.indptr[J + 1])):
            i, weight = at(R.columns[entry]), left[entry]
            later = L.indptr[R.columns[min(entry + at(_AHEAD), at(len(left) - 1))]]
            prefetch(L.columns, later)
            prefetch(lower, later)
            prefetch(lower, later + 7)
            for k in range(at(L.indptr[i]), at(L.indptr[i + _ONE])):
                j = fine_list[fine_count] = L.columns[k]
                fine_count += at(row[j] == 0)
                row[j] += weight * lower[k]
        for entry in range(at(R.indptr[J]), at(R.indptr[J + 1] if len(D.columns) else 0)):
            j = fine_list[fine_count] = R.columns[entry]
            fine_count += at(row[j] == 0)
            row[j] += factors[1] * left[entry] * diagonal[j]
        for entry in range(at(R.indptr[J]), at(R.indptr[J + 1] if len(H.columns) else 0)):
            i = at(R.columns[entry])
            for k in range(at(H.indptr[i]), at(H.indptr[i + _ONE])):
                j = fine_list[fine_count] = H.columns[k]
                fine_count += at(row[j] == 0)
                row[j] += factors[2] * left[entry] * halo[k]
        for n in range(fine_count):
            j = at(fine_list[n])
            later = P.indptr[fine_list[min(n + at(2 * _AHEAD), fine_count - _ONE)]]
            prefetch(P.columns, later)
            prefetch(right, later)
            prefetch(right, later + 3)
            held, row[j] = row[j], 0.0
            for k in range(at(P.indptr[j]), at(P.indptr[j + _ONE])):
                K = P.columns[k]
                if seen[K] != stamp:
                    seen[K], coarse_list[coarse_count] = stamp, K
                    coarse_count += _ONE
                sums[K] += held * right[k]
        first = at(indptr[J])
        if first + coarse_count > len(columns):
            return J
        for n in range(coarse_count):
            K = columns[first + n] = coarse_list[n]
            values[first + n], sums[K] = sums[K], 0.0
        indptr[J + 1] = first + coarse_count
    return coarse


@lean_kernel
def _mark_rows(indptr: Ints, columns: Ints, marked: Bools, rows: Bools) -> None:
    """Mark the rows that have an entry in a marked column."""
    for i in range(len(indptr) - 1):
        found = rows[i]
        for k in range(indptr[i], indptr[i + 1]):
            found |= marked[columns[at(k)]]
        rows[i] = found


class TripleProduct:
    """Forms `Pᴴ A P` for one `P` and any matrix with the pattern of `A`. Collective throughout.

    The first product finds the pattern of the result, and later ones only compute its values.
    """

    def __init__(self, A: BlockMatrix, P: Prolongation) -> None:
        W = P.weights
        indptr, indices, values = W.fetch_rows(A.ghosts)
        scatter, local = W.compressed
        self._coarse = Scatter(W.columns, np.union1d(scatter.indices, indices))
        nodes = self._coarse.indices
        columns = np.searchsorted(nodes, scatter.indices).astype(np.uint32).take(local)
        columns = np.concatenate([columns, np.searchsorted(nodes, indices).astype(np.uint32)])
        offsets = np.concatenate([W.indptr, W.indptr[-1] + indptr[1:]]).astype(np.uint32)
        weights = np.concatenate([W.values, values]) if len(values) else W.values
        self._P = BlockRows(offsets, columns, weights if weights.ndim == 2 else weights[:, None])
        self._fine_free = A.ghosts.extend(P.fine_free)
        self._coarse_free = self._coarse.read(P.coarse_free)
        self._plain = A.block_size == 1 and bool(
            self._coarse_free.all() and (self._fine_free.ravel() | (np.diff(offsets) == 0)).all()
        )
        self._sum: tuple[list[int], BlockSum] | None = None

    def __call__(self, A: BlockMatrix) -> BlockMatrix:
        """The product. The rows of coarse dofs that are not free are zero."""
        return self.summed(self.terms(A))

    def _adjoint(self, rows: int, bs: int) -> BlockRows:
        """The adjoint of the owned rows of `P`. Keeping it would cost more than making it."""
        offsets, columns, blocks = self._P
        end, shape = offsets[rows], (rows, len(self._coarse.indices))
        if blocks.shape[1] > 1:
            indptr, order = grouped(columns[:end].astype(np.int64), shape[1])
            fine, blocks = self._P.rows()[order], transposed_blocks(blocks[order], bs)
        else:
            pattern = columns[:end].view(np.int32), offsets[: rows + 1].view(np.int32)
            R = csr_array((blocks[:end, 0], *pattern), shape=shape).tocsc()
            indptr, fine, blocks = R.indptr, R.indices, R.data[:, None]
        indptr, fine = (a.astype(np.int32, copy=False).view(np.uint32) for a in (indptr, fine))
        return BlockRows(indptr, fine, blocks.conj())

    def terms(
        self,
        A: BlockMatrix,
        kept: Bools | None = None,
        earlier: tuple[list[BlockRows], Bools] | None = None,
    ) -> list[BlockRows]:
        """This rank's share of the one or two products `T`.

        Args:
            A: The matrix.
            kept: By owned fine node and component, the rows of `P` that count, if not all.
            earlier: Terms to bring up to date in place, and the owned fine nodes in whose rows and
                columns `A` or `kept` has changed since.
        """
        bs, count, P = A.block_size, len(self._coarse.indices), self._P
        R, own = self._adjoint(len(A.diagonal), bs), np.arange(len(A.diagonal) + 1, dtype=np.uint32)
        free = self._fine_free if kept is None else self._fine_free & A.ghosts.extend(kept)
        wanted = np.ones(count, dtype=bool) if earlier is None else self._rows(A, R, earlier[1])
        others = BlockRows(own, own[:-1], A.diagonal), A.halo
        operands = [(R, (A.lower, *others), (1.0, 0.5, 0.5), P)]
        if not A.symmetric or np.iscomplexobj(P.blocks):
            left, right = (each._replace(blocks=each.blocks.conj()) for each in (R, P))
            none = A.halo._replace(columns=own[:0])
            operands = [
                (R, (A.lower, *others), (1.0, 1.0, 1.0), P),
                (left, (A.upper, none, none), (1.0, 0.0, 0.0), right),
            ]
        if self._plain and kept is None:
            products = [partial(_multiply_scalars, *given, wanted) for given in operands]
        else:
            sizes = static(bs), static(bs * bs), static(P.blocks.shape[1])
            masks = free, self._coarse_free
            products = [partial(_multiply, *given, *masks, sizes, wanted) for given in operands]
        if earlier is None:
            return [_growing(product, count, A.diagonal) for product in products]
        for product, term in zip(products, earlier[0], strict=True):
            product(0, term)
        return earlier[0]

    def _rows(self, A: BlockMatrix, R: BlockRows, changed: Bools) -> Bools:
        """The rows of the terms that depend on some fine nodes."""
        marked, near = A.ghosts.extend(changed), changed.copy()
        for part in (A.lower, A.halo):
            _mark_rows(part.indptr, part.columns, marked, near)
        rows = np.zeros(len(self._coarse.indices), dtype=bool)
        _mark_rows(R.indptr, R.columns, near, rows)
        return rows

    def reached(self, fine: Bools) -> Bools:
        """The owned coarse nodes whose functions reach some owned fine nodes."""
        offsets, columns, _ = self._P
        used = np.zeros(len(self._coarse.indices), dtype=bool)
        used[columns[: offsets[len(fine)]][np.repeat(fine, np.diff(offsets[: len(fine) + 1]))]] = (
            True
        )
        owned = np.zeros(self._coarse.layout.owned, dtype=bool)
        return self._coarse.update(owned, used, np.logical_or)

    def summed(self, terms: list[BlockRows]) -> BlockMatrix:
        """The product, from the terms of all ranks."""
        sizes = [len(term.columns) for term in terms]
        if self._sum is None or len(self._sum[0]) != len(terms):
            nodes = self._coarse.indices
            places = [Positions(*term[:2], nodes, nodes, k > 0) for k, term in enumerate(terms)]
            self._sum = (
                sizes,
                BlockSum(self._coarse.layout, places, symmetrise=len(terms) == 1),
            )
        if sizes != self._sum[0]:
            raise ValueError("The matrix has another pattern than the product was made for.")
        return self._sum[1]([term.blocks for term in terms])


def _growing(rows_from: Callable[[int, BlockRows], int], count: int, like: Array) -> BlockRows:
    """Run the kernel over all rows, with more room each time that it needs it."""
    indptr, done, room = np.zeros(count + 1, dtype=np.int64), 0, _ROOM * count
    columns, blocks = np.empty(0, np.int32), like[:0]
    while done < count:
        grown = np.empty(room, np.int32), np.empty((room, like.shape[1]), like.dtype)
        used = indptr[done]
        grown[0][:used], grown[1][:used] = columns[:used], blocks[:used]
        (columns, blocks), room = grown, 2 * room
        done = rows_from(done, BlockRows(indptr, columns, blocks))
    return BlockRows(indptr, columns[: indptr[-1]], blocks[: indptr[-1]])
