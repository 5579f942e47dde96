"""What a sparse factorisation would cost, estimated without gathering the matrix."""

from dataclasses import dataclass

import numpy as np

from dolfinx_mortar.arrays import Bools, Floats, Ints
from dolfinx_mortar.la.block_matrix import BlockMatrix
from dolfinx_mortar.parallel.routing import global_sum

# A set of so few nodes is eliminated as one dense block.
_LEAF = 12


@dataclass(frozen=True)
class Fill:
    """The size of Cholesky's method on a pattern; LU takes twice as much of each.

    Attributes:
        entries: Those of the factor.
        operations: Additions and multiplications.
    """

    entries: float
    operations: float


def _reached(A: BlockMatrix, edges: Ints, sources: Bools, targets: Bools) -> Bools:
    """The owned targets that an edge joins to a source. The masks include the ghosts."""
    found, (i, j) = np.zeros(A.ghosts.size, dtype=bool), edges
    found[i[sources[j]]] = found[j[sources[i]]] = True
    return (found & targets)[: A.layout.owned]


def estimate_fill(A: BlockMatrix, points: Floats) -> Fill:
    """Follow one branch of a nested dissection by planes, and let it stand for all. Collective.

    Args:
        A: The matrix.
        points: The position of each owned node.
    """
    comm, owned = A.layout.comm, A.layout.owned
    edges = np.hstack([[part.rows(), part.columns] for part in (A.lower, A.halo)], dtype=np.int32)
    active, points = A.ghosts.extend(A.coupled.any(axis=1)), A.ghosts.extend(points)
    inside, copies, entries, operations = active, 1.0, 0.0, 0.0

    def count(*masks: Bools) -> Floats:
        return global_sum(comm, np.array([np.count_nonzero(m[:owned]) for m in masks], dtype=float))

    while True:
        edges = edges[:, inside[edges[0]] | inside[edges[1]]]
        size, rim = count(inside, _reached(A, edges, inside, active & ~inside))
        centre = global_sum(comm, points[:owned][inside[:owned]].sum(axis=0)) / max(size, 1)
        halves = [inside & (x > middle) for x, middle in zip(points.T, centre, strict=True)]
        cuts = [_reached(A, edges, inside & ~half, half) for half in halves]
        sizes, widths = count(*halves), count(*cuts)
        widths[(sizes == 0) | (sizes == size)] = size
        axis = int(np.argmin(widths))
        width = size if size <= _LEAF else widths[axis]
        s, b = width * A.block_size, rim * A.block_size
        entries += copies * (s * s / 2 + s * b)
        operations += copies * (s**3 / 3 + s * s * b + s * b * b)
        if width == size:
            return Fill(entries, operations)
        # The half with the larger share is followed, so that graded meshes show their finest part.
        upper = sizes[axis] - width
        if upper > size - sizes[axis]:
            inside, kept = halves[axis] & ~A.ghosts.extend(cuts[axis]), upper
        else:
            inside, kept = inside & ~halves[axis], size - sizes[axis]
        copies *= (size - width) / kept
