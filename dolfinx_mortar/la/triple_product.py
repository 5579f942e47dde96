"""`Kᴴ A K` for a square `K` that is real and diagonal except in a few rows.

Only the entries of `A` in those rows and columns go through matrix products. The rest are
scaled and copied, which takes a fraction of the time.
"""

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar._jit import at, kernel, lean_kernel
from dolfinx_mortar.arrays import Array, Bools, Floats, Ints, distinct
from dolfinx_mortar.la.petsc_matrix import CSR, congruent, from_split_rows, local_rows
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.parallel.routing import Scatter, global_any


@kernel
def _touching(A: CSR, rows: Bools, columns: Bools) -> tuple[Ints, Ints]:
    """The offsets of the rows among the entries in marked rows or columns, and those entries."""
    offsets, entries = np.zeros_like(A.indptr), np.empty(len(A.indices) + 1, dtype=A.indptr.dtype)
    count = 0
    for row in range(len(rows)):
        for k in range(at(A.indptr[row]), at(A.indptr[row + 1])):
            entries[at(count)] = k
            count += rows[row] | columns[at(A.indices[k])]
        offsets[row + 1] = count
    return offsets, entries[:count]


@lean_kernel
def _merge(A: CSR, rows: Floats, columns: Floats, B: CSR, total: CSR) -> None:
    """Set `total` to `A`, with its rows and columns scaled, plus `B`. Columns must be sorted."""
    count = 0
    for row in range(len(rows)):
        b, end = B.indptr[row], B.indptr[row + 1]
        for k in range(at(A.indptr[row]), at(A.indptr[row + 1])):
            column = A.indices[k]
            value = A.values[k] * (rows[row] * columns[at(column)])
            while b < end and B.indices[b] <= column:
                if B.indices[b] == column:
                    value += B.values[b]
                else:
                    total.indices[count], total.values[count] = B.indices[b], B.values[b]
                    count += 1
                b += 1
            total.indices[at(count)], total.values[at(count)] = column, value
            count += 1
        for k in range(b, end):
            total.indices[count], total.values[count] = B.indices[k], B.values[k]
            count += 1
        total.indptr[row + 1] = count


def _sum(A: CSR, rows: Floats, columns: Floats, B: CSR) -> CSR:
    room = len(A.indices) + len(B.indices)
    total = CSR(
        np.zeros_like(A.indptr), np.empty(room, A.indices.dtype), np.empty(room, A.values.dtype)
    )
    _merge(A, rows, columns, B, total)
    return CSR(total.indptr, total.indices[: total.indptr[-1]], total.values[: total.indptr[-1]])


def _renumbered(A: CSR, numbers: Array) -> CSR:
    return A._replace(indices=numbers[A.indices].astype(PETSc.IntType))


class Congruence:
    """The product for one `K`. It stores every entry of `A`, zero or not. Collective throughout."""

    def __init__(self, K: RowMatrix, block_size: int) -> None:
        self._layout, self._block_size = K.rows, block_size
        on_diagonal = K.indices == K.entry_rows + K.rows.start
        self._special = np.zeros(K.rows.owned, dtype=bool)
        self._special[K.entry_rows[~on_diagonal]] = True
        self._scale = np.where(self._special, 0, K.row_sums().real)
        self._K = K.to_petsc(block_size) if global_any(K.rows.comm, self._special) else None

    def _matrix(self, inner: CSR, outer: CSR) -> PETSc.Mat:
        return from_split_rows((self._layout, self._layout), inner, outer, self._block_size)

    def _special_part(self, inner: CSR, outer: CSR, ghosts: Scatter) -> PETSc.Mat:
        """The product for the entries in special rows and columns."""
        parts = []
        for part, columns in ((inner, self._special), (outer, ghosts.read(self._special))):
            offsets, entries = _touching(part, self._special, columns)
            parts.append(CSR(offsets, part.indices[entries], part.values[entries]))
        near = self._matrix(parts[0], _renumbered(parts[1], ghosts.indices))
        if self._K is None:
            return near
        product = congruent(near, self._K)
        near.destroy()
        return product

    def __call__(self, A: PETSc.Mat, result: PETSc.Mat | None = None) -> PETSc.Mat:
        """`Kᴴ A K`, in an earlier result if the pattern of `A` has not changed."""
        with local_rows(A) as given:
            special = self._special_part(
                given.inner, given.outer, Scatter(self._layout, given.ghosts)
            )
            with local_rows(special) as extra:
                ghosts, place = distinct(np.concatenate([given.ghosts, extra.ghosts]))
                first, second = np.split(place, [len(given.ghosts)])
                scales = self._scale, Scatter(self._layout, ghosts).read(self._scale)
                inner = _sum(given.inner, self._scale, self._scale, extra.inner)
                outer = _sum(
                    _renumbered(given.outer, first), *scales, _renumbered(extra.outer, second)
                )
        special.destroy()
        product = self._matrix(inner, _renumbered(outer, ghosts))
        if result is None:
            return product
        product.copy(result, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        product.destroy()
        return result
