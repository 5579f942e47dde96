"""The last part of the integral between two meshes of one body with a bent boundary.

In the slivers at that boundary the source is stood in for by polynomials, which leaves a defect
`d · u`. It vanishes for polynomials, but only as a sum over the whole boundary, so no local term
can take it up. It is spread over the target as a constant.
"""

from dataclasses import dataclass
from itertools import product

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Bools, Floats
from dolfinx_mortar.la.petsc_garbage import hold_while_cleaning
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.parallel.routing import global_any, global_bounds, global_sum
from dolfinx_mortar.transfer.cell_rules import unknown_integrals
from dolfinx_mortar.transfer.reach import Reach
from dolfinx_mortar.transfer.side import Side

# Defects below this share of the integrals around an unknown, or of the volume, are rounding.
_LOCAL, _GLOBAL, _COORDINATES = 2e-11, 1e-11, 64 * np.finfo(np.float64).eps


@dataclass(frozen=True)
class Remainder:
    """The operator `one defectᵀ` between the owned unknowns.

    Attributes:
        one: The target's constant 1.
        defect: What each source unknown adds to the mean value.
    """

    one: Floats
    defect: Floats


def _one(side: Side) -> Floats:
    ones = np.zeros(len(side.global_unknowns))
    ones[side.space.dofmap.list] = side.basis.one
    return ones[: side.layout.owned]


def _moments(source: Side, defect: Floats, degree: int) -> Floats:
    """The defect of each monomial up to a degree, in coordinates from 0 to 1."""
    shapes, element = source.basis.shapes, source.basis.element
    low, high = global_bounds(source.comm, shapes.nodes.reshape(-1, 3))
    x = shapes.offsets(shapes.nodes, np.asarray(element.points)) + (shapes.nodes[:, :1] - low)
    x /= (high - low).max()
    cells = source.sum_over_cells(np.ones(source.cell_unknowns.shape))
    weights = (
        source.ghosts.extend(defect)[source.cell_unknowns] / cells
    ) @ element.interpolation_matrix
    powers = (p for p in product(range(degree + 1), repeat=3) if sum(p) <= degree)
    local = [
        np.sum(weights * x[..., 0] ** a * x[..., 1] ** b * x[..., 2] ** c) for a, b, c in powers
    ]
    return global_sum(source.comm, np.array(local))


def find_remainder(reach: Reach, matrix: RowMatrix, far: Bools, *, mixed: bool) -> Remainder | None:
    """What an operator, or a `mixed` mass matrix, misses, if the domains agree. Collective."""
    source, target, comm = reach.source, reach.target, reach.source.comm
    bases = source.basis, target.basis
    if all(basis.shapes.affine for basis in bases) or global_any(comm, far):
        return None
    one, integrals = _one(target), unknown_integrals(source)[:, 0]
    defect = integrals - matrix.apply_transpose(one if mixed else unknown_integrals(target)[:, 0])
    boxes, volume = source.cells.boxes, comm.allreduce(integrals @ _one(source))
    sizes = np.linalg.norm(boxes[:, 1] - boxes[:, 0], axis=1)
    noise = _COORDINATES * np.max(np.abs(boxes).max(axis=(1, 2)) / sizes, initial=0)
    noise = comm.allreduce(noise, op=MPI.MAX)
    around = np.abs(source.ghosts.extend(integrals))[source.cell_unknowns].max(axis=1)
    scales = np.zeros(len(source.global_unknowns))
    np.maximum.at(scales, source.cell_unknowns, around[:, None])
    scales = source.ghosts.reduce(scales, np.maximum)
    if not global_any(comm, np.abs(defect) > (_LOCAL + noise) * scales):
        return None
    degree = min(
        basis.element.embedded_subdegree
        // (1 if basis.shapes.straight else basis.shapes.element.degree)
        for basis in bases
    )
    if np.abs(_moments(source, defect, degree)).max() > (_GLOBAL + noise) * volume:
        return None
    return Remainder(one, defect / volume)


class _Sum:
    """Context of the Python matrix `A + U Vᵀ`."""

    def __init__(self, matrix: PETSc.Mat, left: Floats, right: Floats, comm: MPI.Comm) -> None:
        self._matrix, self._left, self._right, self._comm = matrix, left, right, comm

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the matrix."""
        self._matrix.mult(x, y)
        y.array[:] += self._left @ self._comm.allreduce(x.array_r @ self._right)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply its transpose."""
        self._matrix.multTranspose(x, y)
        y.array[:] += self._right @ self._comm.allreduce(x.array_r @ self._left)

    def destroy(self, _: PETSc.Mat) -> None:
        """Let go of `A` at a safe moment."""
        hold_while_cleaning(self)


def with_remainder(
    matrix: PETSc.Mat, remainder: Remainder, source: Side, target: Side
) -> PETSc.Mat:
    """The sum, as a matrix over the user's dofs that is applied, never formed. Collective."""
    factors, count = [], source.components
    for side, values, size in zip(
        (target, source), (remainder.one, remainder.defect), matrix.getLocalSize(), strict=True
    ):
        factors.append(np.zeros((size, count)))
        factors[-1][side.given_dofs(np.arange(len(values)))] = np.kron(
            values[:, None], np.eye(count)
        )
    context = _Sum(matrix, factors[0], factors[1], source.comm)
    return PETSc.Mat().createPython(matrix.getSizes(), context, comm=source.comm)
