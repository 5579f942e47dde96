"""Summing a form's factors at quadrature points, times shape functions, into a sparse matrix.

The entry of test dof `i` and trial dof `j` is `Σ w F[c, d] φᵢ[c] φⱼ[d]`, over the points and the
components `c` and `d` of the functions and gradients in the form. Each component is nonzero for
just one copy of one scalar element. A form of lower rank has one dof, whose shape function is 1, in
place of each function that it lacks.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dolfinx_mortar._jit import at, inline_kernel, lean_kernel
from dolfinx_mortar.arrays import Array, Floats, Ints, distinct, offsets_of, segment_ids


class Points(NamedTuple):
    """Quadrature points. Those of one pair of facets come together.

    Attributes:
        pair: The number of each one's pair.
        weights: Its weight.
        shapes: A row of values and derivatives of scalar shape functions at each.
        place: Its place in the table of factors, which is by trial component, place and test
            component.
    """

    pair: Ints
    weights: Floats
    shapes: Floats
    place: Ints


@inline_kernel
def _add_point(
    points: Points, p: int, factors: Array, test: Ints, trial: Ints, row: Array, tensor: Array
) -> None:
    """Add a point's term to `tensor`. `row` is work space, and is zero before and after."""
    shapes, place = points.shapes, at(points.place[p])
    for c in range(len(test)):
        low, high = len(row), 0
        for d in range(len(trial)):
            factor = factors[d, place, c] * points.weights[p]
            if factor != 0:
                start, column, count = at(trial[d, 0]), at(trial[d, 1]), at(trial[d, 2])
                low, high = min(low, trial[d, 1]), max(high, trial[d, 1] + trial[d, 2])
                for j in range(count):
                    row[column + j] += factor * shapes[p, start + j]
        start, first, count = at(test[c, 0]), at(test[c, 1]), at(test[c, 2] if high else 0)
        for i in range(count):
            shape = shapes[p, start + i]
            for j in range(at(low), at(high)):
                tensor[first + i, j] += shape * row[j]
        for j in range(at(low), at(high)):
            row[j] = 0


@lean_kernel
def _add(
    points: Points,
    factors: Array,
    components: tuple[Ints, Ints],
    dofs: tuple[Ints, Ints],
    matrix: tuple[Ints, Ints, Array],
    work: tuple[Array, Array, Ints],
) -> None:
    (rows, columns), (indptr, indices, values), (row, tensor, entry) = dofs, matrix, work
    for p in range(len(points.pair)):
        _add_point(points, at(p), factors, components[0], components[1], row, tensor)
        if p + 1 < len(points.pair) and points.pair[p + 1] == points.pair[p]:
            continue
        pair = at(points.pair[p])
        for i in range(rows.shape[1]):
            if rows[pair, i] >= 0:
                for k in range(at(indptr[at(rows[pair, i])]), at(indptr[at(rows[pair, i] + 1)])):
                    entry[at(indices[k])] = k
                for j in range(columns.shape[1]):
                    if columns[pair, j] >= 0:
                        values[at(entry[at(columns[pair, j])])] += tensor[i, j]
            for j in range(columns.shape[1]):
                tensor[i, j] = 0


def _renumbered(dofs: Ints) -> tuple[Ints, Ints, csr_array]:
    """The distinct dofs, the table in their places, and the matrix with a one for each entry."""
    real = dofs >= 0
    local = np.full(dofs.shape, -1, dtype=np.int32)
    used, local[real] = distinct(dofs[real])
    indptr = offsets_of(np.count_nonzero(real, axis=1))
    table = (np.ones(indptr[-1], dtype=bool), local[real], indptr)
    return used, local, csr_array(table, shape=(len(dofs), len(used)))


class PairPattern:
    """The entries that couple the dofs of each of some pairs of facets.

    Args:
        rows: For each pair, the global test dofs of its local tensor; -1 for any to leave out.
        columns: Likewise, the trial dofs.

    Attributes:
        size: The number of entries.
    """

    def __init__(self, rows: Ints, columns: Ints) -> None:
        test = _renumbered(rows)
        trial = test if np.array_equal(rows, columns) else _renumbered(columns)
        self._numbers, self._dofs = (test[0], trial[0]), (test[1], trial[1])
        pattern = test[2].T.tocsr() @ trial[2]
        pattern.sort_indices()
        self._indptr = pattern.indptr.astype(np.int64)
        self._indices = pattern.indices.astype(np.int32, copy=False)
        self.size = len(self._indices)
        self._entry = np.empty(len(trial[0]), dtype=np.int64)

    def places(self) -> tuple[Ints, Ints]:
        """The global row and column of each entry."""
        rows, columns = self._numbers
        return rows[segment_ids(self._indptr)], columns.take(self._indices)

    def add(
        self, values: Array, points: Points, factors: Array, components: tuple[Ints, Ints]
    ) -> None:
        """Add the terms of some points to the entries' `values`.

        `components` has a row for each test and each trial component: its first column in the
        points' `shapes`, its first dof in the local tensor, and its number of shape functions.
        """
        shape = [dofs.shape[1] for dofs in self._dofs]
        work = (np.zeros(shape[1], values.dtype), np.zeros(shape, values.dtype), self._entry)
        _add(points, factors, components, self._dofs, (self._indptr, self._indices, values), work)
