"""The parts' inverse as the interfaces see it, on grids that coarsen away from them.

On each level of the parts' hierarchy only a strip along the interfaces is kept, and on the coarsest
everything. The functions of the strips span a space of about the size of the interfaces.
"""

from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Bools, offsets_of
from dolfinx_mortar.la.petsc_matrix import congruent
from dolfinx_mortar.la.prolongation import reached
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.multigrid.cycles import Cycle, CycleSettings
from dolfinx_mortar.multigrid.hierarchy import Hierarchy, Level
from dolfinx_mortar.parallel.routing import IndexMap
from dolfinx_mortar.parallel.stacking import Stacking


@dataclass(frozen=True)
class SparseGrid:
    """An approximation `B̃ H B̃ᴴ` of `B A⁻¹ Bᴴ`.

    Attributes:
        constraints: `B̃`, on the unknowns of the grid.
        inverse: Its PC is `H`.
    """

    constraints: RowMatrix
    inverse: Cycle


def _whole_nodes(marked: Bools, bs: int) -> Bools:
    return np.repeat(marked.reshape(-1, bs).any(axis=1), bs)


def _touched(matrix: PETSc.Mat, rows: Bools, bs: int) -> Bools:
    """The nodes in whose columns the marked rows have a nonzero entry."""
    y, x = matrix.createVecs()
    x.array[:] = rows * (1 + np.random.default_rng(matrix.comm.rank).random(len(rows)))
    matrix.multTranspose(x, y)
    found = _whole_nodes(y.array_r != 0, bs)
    x.destroy()
    y.destroy()
    return found


def _strips(hierarchy: Hierarchy, B: RowMatrix) -> tuple[list[Bools], list[Bools]]:
    """For each level, coarsest first, the dofs of its strip, and those with their neighbours."""
    operators = hierarchy.operators
    bs = operators[-1].getBlockSize()
    strip = _whole_nodes(reached(B, np.ones(B.rows.owned, dtype=bool)), bs)
    strip |= _touched(operators[-1], strip, bs)
    strips, widened = [], []
    for A, P in zip(operators[:0:-1], hierarchy.prolongations[::-1], strict=True):
        strips.append(strip)
        widened.append(strip | _touched(A, strip, bs))
        strip = _touched(P, widened[-1], bs)
    whole = np.ones_like(strip)
    return [whole, *strips[::-1]], [whole, *widened[::-1]]


def _submatrix(matrix: PETSc.Mat, rows: Bools, columns: Bools, bs: int) -> PETSc.Mat:
    starts = matrix.getOwnershipRange()[0], matrix.getOwnershipRangeColumn()[0]
    sets = [
        PETSc.IS().createGeneral((np.flatnonzero(kept) + start).astype(PETSc.IntType), matrix.comm)
        for kept, start in zip((rows, columns), starts, strict=True)
    ]
    for each in sets:
        each.setBlockSize(bs)
    return matrix.createSubMatrix(*sets)


def multilevel_grid(hierarchy: Hierarchy, B: RowMatrix, prefix: str) -> SparseGrid:
    """`H` is a V-cycle that smooths on the strips only. Collective."""
    (strips, kept), bs = _strips(hierarchy, B), hierarchy.operators[-1].getBlockSize()
    levels = [
        replace(Level.of(_submatrix(A, rows, rows, bs), bs), smoothed=strip[rows][::bs])
        for A, strip, rows in zip(hierarchy.operators, strips, kept, strict=True)
    ]
    prolongations = [
        _submatrix(P, kept[k + 1], kept[k], bs) for k, P in enumerate(hierarchy.prolongations)
    ]
    return SparseGrid(
        B.only_columns(kept[-1]), Cycle(levels, prolongations, prefix, CycleSettings())
    )


def factored_grid(hierarchy: Hierarchy, B: RowMatrix, prefix: str) -> SparseGrid:
    """`H` is the exact inverse of the Galerkin matrix of the strips' functions. Collective.

    Each function is cut off on the finer strips, which keeps the span and makes the matrix sparse.
    """
    strips, comm = _strips(hierarchy, B)[0], B.rows.comm
    unknowns = Stacking(comm, [int(strip.sum()) for strip in strips])

    def own_functions(k: int) -> RowMatrix:
        numbers = unknowns.layout.indices()[unknowns.offsets[k] : unknowns.offsets[k + 1]]
        rows = IndexMap.from_count(comm, len(strips[k]))
        return RowMatrix(
            rows, unknowns.layout, offsets_of(strips[k]), numbers, np.ones(len(numbers))
        )

    basis = own_functions(0)
    for k, P in enumerate(hierarchy.prolongations, start=1):
        basis = own_functions(k) + RowMatrix.from_petsc(comm, P).keep_rows(~strips[k]) @ basis
    basis = basis.only_columns(reached(basis, np.ones(basis.rows.owned, dtype=bool)))
    level = Level.of(congruent(hierarchy.operators[-1], basis.to_petsc()), 1)
    return SparseGrid(B @ basis, Cycle([level], [], prefix, CycleSettings()))
