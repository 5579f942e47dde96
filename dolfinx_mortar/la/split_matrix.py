"""A level's matrix as node blocks, split the way the smoother and the Galerkin product read it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_mortar._jit import Static, kernel, static
from dolfinx_mortar.arrays import Array, Bools, Floats, Ints, distinct, distinct_rows, segment_ids
from dolfinx_mortar.la.petsc_matrix import CSR, LocalRows, local_rows
from dolfinx_mortar.parallel.routing import IndexMap, Scatter


class BlockRows(NamedTuple):
    """Compressed rows of square blocks, each stored flat, row by row.

    The indices are unsigned, which spares the kernels a test for negative ones.
    """

    indptr: Ints
    columns: Ints
    blocks: Array


@dataclass(frozen=True, eq=False)
class SplitMatrix:
    """The owned rows of `A = L + D + U + H`, in blocks of one node by one node.

    Attributes:
        block_size: Dofs at a node.
        lower: `L`, the strict lower triangle among the owned nodes.
        upper: `Uᵀ`, in the pattern of `L`. For a symmetric matrix it is `lower` itself.
        diagonal: `D`.
        halo: `H`, the couplings to other ranks. Column `layout.owned + k` is the `k`-th ghost.
        ghosts: The nodes of other ranks that the rows couple to.
        coupled: Whether the row of each dof has a nonzero entry off the diagonal.
    """

    block_size: int
    lower: BlockRows
    upper: BlockRows
    diagonal: Array
    halo: BlockRows
    ghosts: Scatter
    coupled: Bools

    @property
    def layout(self) -> IndexMap:
        """Distribution of the nodes."""
        return self.ghosts.layout

    @property
    def symmetric(self) -> bool:
        """Whether only one triangle is stored."""
        return self.upper is self.lower

    @cached_property
    def node_norms(self) -> Floats:
        """Size of the coupled part of each diagonal block, ghosts last. Collective on first use."""
        entries = np.abs(self.diagonal[:, :: self.block_size + 1]) * self.coupled
        return self.ghosts.extend(np.sqrt(np.einsum("ij,ij->i", entries, entries)))

    def same_structure(self, other: "SplitMatrix") -> bool:
        """Whether this rank's rows have the same pattern, symmetry and decoupled dofs."""

        def arrays(A: SplitMatrix) -> tuple[Array, ...]:
            return (*A.lower[:2], *A.halo[:2], A.ghosts.indices, A.coupled, np.array(A.symmetric))

        return all(map(np.array_equal, arrays(self), arrays(other)))


@kernel
def _count_lower(indptr: Ints, indices: Ints, block: Static, offsets: Ints) -> bool:
    """Count the blocks before each diagonal block; return whether the rows look like blocks."""
    bs = len(block)
    for node in range(len(offsets) - 1):
        start = indptr[node * bs]
        length = indptr[node * bs + 1] - start
        if length % bs != 0 or indptr[node * bs + bs] - start != bs * length:
            return False
        count = 0
        for k in range(length // bs):
            count += indices[start + k * bs] < node * bs
        if count * bs == length or indices[start + count * bs] != node * bs:
            return False
        offsets[node + 1] = offsets[node] + count
    return True


@kernel
def _copy_lower(
    indptr: Ints,
    indices: Ints,
    values: Array,
    block: Static,
    lower: BlockRows,
    diagonal: Array,
    coupled: Bools,
    symmetric: bool,
) -> bool:
    """Copy `L` and `D`; return whether their blocks were whole."""
    bs = len(block)
    offsets, columns, blocks = lower
    whole = True
    for node in range(len(diagonal)):
        first, count = offsets[node], offsets[node + 1] - offsets[node]
        for k in range(count):
            other = np.uint32(indices[indptr[node * bs] + k * bs]) // bs
            for r in range(bs):
                for c in range(bs):
                    entry = np.uint64(indptr[node * bs + r] + k * bs + c)
                    value = values[entry]
                    whole &= indices[entry] == other * bs + c
                    blocks[first + k, r * bs + c] = value
                    coupled[node, r] |= value != 0
                    coupled[other, c] |= symmetric & (value != 0)
            columns[first + k] = other
        for r in range(bs):
            for c in range(bs):
                entry = np.uint64(indptr[node * bs + r] + count * bs + c)
                whole &= indices[entry] == node * bs + c
                diagonal[node, r * bs + c] = values[entry]
                coupled[node, r] |= (r != c) & (values[entry] != 0)
    return whole


@kernel
def _copy_upper(
    indptr: Ints, indices: Ints, values: Array, bs: int, upper: BlockRows, coupled: Bools
) -> bool:
    """Copy `Uᵀ`; return whether it has the pattern of `L`."""
    offsets, columns, blocks = upper
    taken = np.empty(len(coupled), dtype=np.int64)
    for node in range(len(coupled)):
        taken[node] = (offsets[node + 1] - offsets[node] + 1) * bs
        for k in range(offsets[node], offsets[node + 1]):
            other = columns[k]
            for r in range(bs):
                for c in range(bs):
                    entry = indptr[other * bs + r] + taken[other] + c
                    if entry >= indptr[other * bs + r + 1] or indices[entry] != node * bs + c:
                        return False
                    blocks[k, c * bs + r] = values[entry]
                    coupled[other, r] |= values[entry] != 0
            taken[other] += bs
    missed = 0
    for node in range(len(coupled)):
        missed += indptr[node * bs + 1] - indptr[node * bs] - taken[node]
    return missed == 0


def _with_whole_blocks(inner: CSR, bs: int) -> CSR:
    """The same matrix with zeros stored to give it whole blocks in a symmetric pattern."""
    size = len(inner.indptr) - 1
    i, j = segment_ids(inner.indptr), inner.indices
    own = np.arange(size // bs)
    pairs, _ = distinct_rows(np.r_[i // bs, j // bs, own], np.r_[j // bs, i // bs, own])
    r, c = np.divmod(np.arange(bs * bs), bs)
    i, j = np.r_[i, (pairs[:, :1] * bs + r).ravel()], np.r_[j, (pairs[:, 1:] * bs + c).ravel()]
    values = np.pad(inner.values, (0, len(i) - len(inner.values)))
    matrix = csr_array((values, (i, j)), shape=(size, size))
    index = inner.indices.dtype
    return CSR(matrix.indptr.astype(index), matrix.indices.astype(index), matrix.data)


def _halo(rows: LocalRows, layout: IndexMap, bs: int) -> tuple[BlockRows, Scatter]:
    outer, count = rows.outer, layout.owned
    nodes, ghost = distinct(rows.ghosts // bs)
    row = segment_ids(outer.indptr)
    pairs, place = distinct_rows(row // bs, ghost[outer.indices])
    blocks = np.zeros((len(pairs), bs * bs), dtype=outer.values.dtype)
    blocks[place, row % bs * bs + rows.ghosts[outer.indices] % bs] = outer.values
    indptr = np.zeros(count + 1, dtype=np.uint32)
    indptr[1:] = np.cumsum(np.bincount(pairs[:, 0], minlength=count))
    return BlockRows(indptr, (pairs[:, 1] + count).astype(np.uint32), blocks), Scatter(
        layout, nodes
    )


def _split(
    inner: CSR, halo: BlockRows, ghosts: Scatter, bs: int, symmetric: bool
) -> SplitMatrix | None:
    count, dtype = ghosts.layout.owned, inner.values.dtype
    offsets = np.zeros(count + 1, dtype=np.uint32)
    if not _count_lower(inner.indptr, inner.indices, static(bs), offsets):
        return None
    size = int(offsets[-1])
    lower = BlockRows(offsets, np.empty(size, np.uint32), np.empty((size, bs * bs), dtype))
    upper = lower if symmetric else lower._replace(blocks=np.empty_like(lower.blocks))
    diagonal = np.empty((count, bs * bs), dtype)
    coupled = np.zeros((count, bs), dtype=bool)
    arrays = (inner.indptr, inner.indices, inner.values)
    if not _copy_lower(*arrays, static(bs), lower, diagonal, coupled, symmetric):
        return None
    if not symmetric and not _copy_upper(*arrays, bs, upper, coupled):
        return None
    entry, component = np.nonzero(halo.blocks.reshape(-1, bs, bs).any(axis=2))
    coupled[segment_ids(halo.indptr.astype(np.int64))[entry], component] = True
    return SplitMatrix(bs, lower, upper, diagonal, halo, ghosts, coupled)


def split_matrix(A: PETSc.Mat, layout: IndexMap, block_size: int, symmetric: bool) -> SplitMatrix:
    """Split an assembled matrix whose rows and columns are the nodes of `layout`. Collective."""
    with local_rows(A) as rows:
        rest = (*_halo(rows, layout, block_size), block_size, symmetric)
        split = _split(rows.inner, *rest) or _split(
            _with_whole_blocks(rows.inner, block_size), *rest
        )
    assert split is not None
    return split
