"""The size of each row of a matrix, for measures that do not depend on the fields' units."""

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_mortar.arrays import Array, Floats
from dolfinx_mortar.la.petsc_matrix import diagonal_of, local_rows
from dolfinx_mortar.parallel.routing import IndexMap, Scatter, global_any, global_sum


def absolute_product(A: PETSc.Mat, owned: Array, power: int = 1) -> Floats:
    """`Σⱼ |aᵢⱼ|ᵖ |xⱼ|` for each owned row of a square sparse matrix. Collective."""
    layout = IndexMap(A.comm.tompi4py(), A.getOwnershipRanges().astype(np.int64))
    own, total = np.abs(owned), np.zeros(layout.owned)
    with local_rows(A) as rows:
        for part, x in ((rows.inner, own), (rows.outer, Scatter(layout, rows.ghosts).read(own))):
            arrays = (np.abs(part.values) ** power, part.indices, part.indptr)
            total += csr_array(arrays, shape=(layout.owned, len(x))) @ x
    return total


def natural_diagonal(A: PETSc.Mat) -> Array:
    """The owned diagonal `d`, with its zeros filled so that `aᵢⱼ / √|dᵢ dⱼ|` has no unit.

    Collective. The row of a constraint, such as a pressure's, gets `Σⱼ |aᵢⱼ|² / |dⱼ|`, which is the
    size of its Schur complement. An empty row gets the geometric mean of the others.
    """
    diagonal, comm = diagonal_of(A), A.comm.tompi4py()
    while global_any(comm, missing := diagonal == 0):
        filled = absolute_product(A, 1 / np.where(missing, np.inf, np.abs(diagonal)), 2)
        if not global_any(comm, missing & (filled > 0)):
            logarithms = np.log(np.abs(diagonal[~missing]))
            total, count = global_sum(comm, np.array([logarithms.sum(), len(logarithms)]))
            return np.where(missing, np.exp(total / max(count, 1)), diagonal)
        diagonal = np.where(missing, filled, diagonal)
    return diagonal
