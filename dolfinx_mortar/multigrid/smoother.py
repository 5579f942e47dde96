"""Symmetric block Gauss-Seidel as a KSP, with the residual as a by-product.

Each half sweep reads only the lower triangle: it gathers along a row and scatters the same blocks,
transposed, to the rows before. What the forward half scatters completes `A x`, so PCMG's residual
costs no further pass over the matrix.

Across ranks the method is block Jacobi. A node that is coupled strongly to other ranks is damped
just enough to keep the smoother convergent, and so the cycle positive definite.

In a cycle that starts from zero, large blocks are read in single precision. That changes the cycle
by `ε √κ`, for the condition number `κ`. From any other start the change would be `ε κ`, so there
they are read in full.

With bounds on the dofs, each node minimises the energy within them: projected block Gauss-Seidel.
The same damping keeps the energy from rising.
"""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar._jit import (
    Static,
    algebra_kernel,
    at,
    inline_algebra_kernel,
    lean_algebra_kernel,
    prefetch,
    registers,
    static,
)
from dolfinx_mortar._jit.blocks import gather, row_sums, scatter, sum_of_row
from dolfinx_mortar.arrays import (
    Array,
    Bools,
    Floats,
    Ints,
    sum_by,
    unroll,
)
from dolfinx_mortar.la.block_matrix import AHEAD, BlockMatrix

# The sweep converges if twice the damped diagonal exceeds the diagonal plus the couplings to other
# ranks. Damping starts where those reach this share of the diagonal.
_UNDAMPED_COUPLING = 0.8
# A node with several bounds takes them in turn, at most this often.
_PASSES = 100
_NO_BOUNDS = np.zeros(0)
# Blocks of fewer bytes stay in the processor's cache from one sweep to the next.
_CACHED = 2**22
# With a diagonal in this range, neither large entries nor rounding noise leave single precision's.
_SINGLE_RANGE = 1e-15, 1e30
# Beyond this contrast, rounding a stiff part can show against the bending of a soft, slender one.
_SINGLE_CONTRAST = 1e3

# The pattern of L; then L, Uᵀ, D, the damped inverse of D and the pairs of bounds, each flat.
type _Arrays = tuple[Ints, Ints, Array, Array, Array, Array, Floats]


@inline_algebra_kernel
def _project(
    node: np.uint32, bounds: Floats, inverse: Array, new: Array, force: Array, block: Static
) -> None:
    """Move `new` to the nearest point within the node's bounds, in the norm of its block."""
    bs, outside = len(block), False
    for c in range(bs):
        dof, force[c] = node * bs + c, 0.0
        outside |= (new[c].real < bounds[at(2 * dof)]) | (new[c].real > bounds[at(2 * dof + 1)])
    if not outside:
        return
    for _ in range(_PASSES):
        moved = 0
        for c in range(bs):
            dof = node * bs + c
            compliance = inverse[at(dof * bs + c)].real
            free = new[c].real - compliance * force[c].real
            short = min(max(free, bounds[at(2 * dof)]), bounds[at(2 * dof + 1)]) - free
            needed = short / compliance if short != 0 else 0.0
            change, force[c] = needed - force[c].real, needed
            moved += abs(change) * compliance > 1e-14 * (abs(free) + abs(short))
            for r in range(bs):
                new[r] += inverse[at((node * bs + r) * bs + c)] * change
        if bs == 1 or moved == 0:
            break
    for c in range(bs):
        low, high = bounds[at(2 * (node * bs + c))], bounds[at(2 * (node * bs + c) + 1)]
        within = min(max(new[c].real, low), high)
        new[c] = low if force[c].real > 0 else high if force[c].real < 0 else within


@inline_algebra_kernel
def _relax(
    node: np.uint32,
    forward: bool,
    gathers: bool,
    scatters: bool,
    indptr: Ints,
    columns: Ints,
    lower: Array,
    upper: Array,
    diagonal: Array,
    inverse: Array,
    bounds: Floats,
    b: Array,
    x: Array,
    product: Array,
    block: Static,
) -> None:
    """Solve one node's equations; `product` holds its row of `U x`. All arrays are flat."""
    bs = len(block)
    total, work, new = registers(x, block), registers(x, block), registers(x, block)
    first, last = indptr[node], indptr[node + 1]
    count = np.int64(last) - np.int64(first)
    if not forward:  # Processors foresee reads poorly when these run backward.
        prefetch(columns, first - AHEAD)
        prefetch(lower, first * bs * bs - AHEAD - 8)
        prefetch(lower, first * bs * bs - AHEAD)
    sums = row_sums(x, block)
    for step in range(count if gathers else 0):
        k = np.uint32(first + step if forward else last - 1 - step)
        if bs > 1:
            prefetch(lower, k * bs * bs + (AHEAD if forward else -AHEAD))
        gather(sums, lower, k, x, columns[k], block)
    for r in range(bs):
        total[r] = sum_of_row(sums, r, block)
    for r in range(bs):
        work[r] = b[at(node * bs + r)] - product[at(node * bs + r)]
        for c in range(bs):
            work[r] -= diagonal[at((node * bs + r) * bs + c)] * x[at(node * bs + c)]
        work[r] -= total[r]
    for r in range(bs):
        new[r] = x[at(node * bs + r)]
        for c in range(bs):
            new[r] += inverse[at((node * bs + r) * bs + c)] * work[c]
    if len(bounds) > 0:
        _project(node, bounds, inverse, new, work, block)
    for r in range(bs):
        x[at(node * bs + r)] = new[r]
        if forward:
            for c in range(bs):
                total[r] += diagonal[at((node * bs + r) * bs + c)] * new[c]
            product[at(node * bs + r)] = total[r]
    for step in range(count if scatters else 0):
        k = np.uint32(first + step if gathers else last - 1 - step)
        if bs > 1 and not gathers:
            prefetch(upper, k * bs * bs - AHEAD)
        scatter(product, columns[k], upper, k, new, block)


@lean_algebra_kernel
def _backward(A: _Arrays, b: Array, x: Array, product: Array, block: Static) -> None:
    """Relax the nodes from last to first; leave `U x` in `product`."""
    indptr, columns, L, U, D, inverse, bounds = A
    started = False
    for i in range(len(x)):
        product[i] = 0.0
        started |= x[i] != 0
    for i in range(len(indptr) - 2, -1, -1):
        _relax(
            np.uint32(i),
            False,
            started,
            True,
            indptr,
            columns,
            L,
            U,
            D,
            inverse,
            bounds,
            b,
            x,
            product,
            block,
        )


@lean_algebra_kernel
def _forward(A: _Arrays, b: Array, x: Array, product: Array, block: Static, keep: bool) -> None:
    """Relax the nodes from first to last; if `keep`, turn `product` into `(L + D + U) x`."""
    indptr, columns, L, U, D, inverse, bounds = A
    for i in range(len(indptr) - 1):
        _relax(
            np.uint32(i),
            True,
            True,
            keep,
            indptr,
            columns,
            L,
            U,
            D,
            inverse,
            bounds,
            b,
            x,
            product,
            block,
        )


@algebra_kernel
def _invert_blocks(blocks: Array, bs: int) -> None:
    """Gauss-Jordan elimination in place. An unknown with a zero pivot is left out."""
    for node in range(len(blocks)):
        for p in range(bs):
            pivot = blocks[node, p * bs + p]
            scale = 1.0 / pivot if pivot != 0 else pivot
            blocks[node, p * bs + p] = 1.0
            for c in range(bs):
                blocks[node, p * bs + c] *= scale
            for r in range(bs):
                if r != p:
                    factor = blocks[node, r * bs + p]
                    blocks[node, r * bs + p] = 0.0
                    for c in range(bs):
                        blocks[node, r * bs + c] -= factor * blocks[node, p * bs + c]


def _gains_from_rounding(A: BlockMatrix) -> bool:
    """Whether a matrix is bound by memory traffic, and loses nothing in single precision."""
    if A.lower.blocks.dtype != np.float64 or A.lower.blocks.nbytes < _CACHED:
        return False
    sizes = np.abs(A.diagonal_entries())[A.coupled.ravel()]
    low, high = sizes.min(initial=np.inf), sizes.max(initial=0)
    return bool(_SINGLE_RANGE[0] < low and high < min(_SINGLE_RANGE[1], _SINGLE_CONTRAST * low))


class GaussSeidel:
    """Context of a Python KSP that sweeps `max_it` times, and of the Python Mat `A`. Collective.

    Args:
        A: The matrix.
        smoothed: Which owned nodes to relax, if not all.
        bounds: A row with the lower and the upper bound of each owned dof, if there are any.
    """

    def __init__(
        self, A: BlockMatrix, smoothed: Bools | None = None, bounds: Floats = _NO_BOUNDS
    ) -> None:
        self._A, self._bounds, bs = A, bounds.ravel(), A.block_size
        self._before_correction, self._current = True, False
        rows, border = A.halo.rows(), A.border
        self._border = unroll(border, bs)
        scale = A.node_norms[rows] * A.node_norms[A.halo.columns]
        coupling: Floats = np.linalg.norm(A.halo.blocks, axis=1) / np.sqrt(
            np.where(scale > 0, scale, np.inf)
        )
        excess = np.maximum(sum_by(rows, coupling, A.layout.owned)[border] - _UNDAMPED_COUPLING, 0)
        self._exact = self._triangles = A.lower.blocks.ravel(), A.upper.blocks.ravel()
        self._inverse = A.diagonal.copy()
        _invert_blocks(self._inverse, bs)
        self._inverse[border] /= 1 + excess[:, None] / 2
        if smoothed is not None:
            self._inverse[~smoothed] = 0
        # `_product` is this rank's diagonal block times `_factor`, if `_current`.
        self._product, self._factor, self._load = np.zeros(
            (3, A.layout.owned * bs), dtype=A.diagonal.dtype
        )

    @cached_property
    def _rounded(self) -> tuple[Array, Array]:
        if not _gains_from_rounding(self._A):
            return self._exact
        lower = self._exact[0].astype(np.float32)
        return lower, lower if self._A.symmetric else self._exact[1].astype(np.float32)

    def _from_other_ranks(self, x: Array) -> Array:
        return self._A.from_other_ranks(x).ravel()

    def _local_load(self, b: Array, x: Array) -> Array:
        """The right-hand side of this rank's equations, given the other ranks' values."""
        if self._A.layout.comm.size == 1:
            return b
        self._load[self._border] = b[self._border] - self._from_other_ranks(x)
        return self._load

    def _arrays(self, inverse: Array, bounds: Floats) -> _Arrays:
        A = self._A
        values = (*self._triangles, A.diagonal.ravel())
        return (A.lower.indptr, A.lower.columns, *values, inverse.ravel(), bounds)

    def sweep(self, b: Array, x: Array, sweeps: int, *, keep: bool = True) -> None:
        """Smooth the owned values `x` in place; if `keep`, have `A x` ready for `multiply`."""
        matrix, block = self._arrays(self._inverse, self._bounds), static(self._A.block_size)
        if self._A.layout.comm.size > 1:
            self._load[:] = b
        for left in reversed(range(sweeps)):
            _backward(matrix, self._local_load(b, x), x, self._product, block)
            _forward(matrix, self._local_load(b, x), x, self._product, block, keep and not left)
        self._current = keep and sweeps > 0
        if self._current:
            self._factor[:] = x

    def multiply(self, x: Array, product: Array) -> Array:
        """Set `product` to `A x`, which is at hand if `x` is what was smoothed last; return it."""
        if not (self._current and np.array_equal(x, self._factor)):
            self._factor[:], self._product[:], self._current = x, 0, True
            still = self._arrays(np.zeros_like(self._inverse), _NO_BOUNDS)
            _forward(
                still, self._load, self._factor, self._product, static(self._A.block_size), True
            )
        product[:] = self._product
        if self._A.layout.comm.size > 1:
            product[self._border] += self._from_other_ranks(x)
        return product

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Smooth `x`."""
        sweeps = ksp.getTolerances()[3]
        # No residual follows the smoothing that comes after a residual.
        keep, self._before_correction = self._before_correction, True
        with x as values:
            if keep:
                self._triangles = self._exact if values.any() else self._rounded
            self.sweep(b.array_r, values, sweeps, keep=keep)
        self._triangles = self._triangles if keep else self._exact
        ksp.setIterationNumber(sweeps)
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set `y = A x`."""
        self._before_correction = False
        with y as product:
            self.multiply(x.array_r, product)

    def view(self, _: PETSc.Object, viewer: PETSc.Viewer) -> None:
        """Describe the method."""
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(f"  symmetric Gauss-Seidel, block size {self._A.block_size}\n")
