"""Dense matrices that every rank knows, and their distributed forms."""

import numpy as np
from blocks import COMM

from dolfinx_mortar.la.block_matrix import BlockMatrix
from dolfinx_mortar.la.petsc_blocks import to_aij
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.parallel.routing import IndexMap


def dealt(matrix, bs=1, row_size=None):
    """A dense matrix that all ranks know, distributed in whole blocks."""
    rows, columns = (
        IndexMap(COMM, np.arange(COMM.size + 1) * (n // size) // COMM.size * size)
        for n, size in zip(matrix.shape, (row_size or bs, bs), strict=True)
    )
    i, j = np.nonzero(matrix * (COMM.rank == 0))
    return RowMatrix.from_entries(rows, columns, i, j, matrix[i, j])


def dense(matrix):
    if isinstance(matrix, BlockMatrix):
        matrix = RowMatrix.from_petsc(COMM, to_aij(matrix))
    rows = np.zeros((matrix.rows.owned, matrix.columns.size), dtype=matrix.values.dtype)
    rows[matrix.entry_rows, matrix.indices] = matrix.values
    return np.vstack(COMM.allgather(rows))
