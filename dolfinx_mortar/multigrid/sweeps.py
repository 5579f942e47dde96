"""The half sweeps of Gauss-Seidel, on node blocks and on single unknowns.

Each reads only the lower triangle: it gathers along a row and scatters the same entries,
transposed, to the rows before. What the forward half scatters completes `A x`.
"""

import numpy as np

from dolfinx_mortar._jit import (
    Static,
    at,
    inline_algebra_kernel,
    lean_algebra_kernel,
    prefetch,
    registers,
)
from dolfinx_mortar._jit.blocks import gather, row_sums, scatter, sum_of_row
from dolfinx_mortar.arrays import Array, Floats, Ints
from dolfinx_mortar.la.block_matrix import AHEAD

# A node with several bounds takes them in turn, at most this often.
_PASSES = 100
_ONE = at(1)

# The pattern of L; then L, Uᵀ, D, the damped inverse of D and the pairs of bounds, each flat.
type Arrays = tuple[Ints, Ints, Array, Array, Array, Array, Floats]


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
def backward_on_blocks(A: Arrays, b: Array, x: Array, product: Array, block: Static) -> None:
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
def forward_on_blocks(
    A: Arrays, b: Array, x: Array, product: Array, block: Static, keep: bool
) -> None:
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


@lean_algebra_kernel
def backward_on_scalars(A: Arrays, b: Array, x: Array, product: Array) -> None:
    """As `backward_on_blocks`, without bounds.

    A row waits for the one before it, so as little as possible depends on that.
    """
    indptr, columns, L, U, D, inverse, _ = A
    started = False
    for n in range(len(x)):
        product[n] = 0.0
        started |= x[n] != 0
    i, last = at(len(x)), at(indptr[len(x)])
    while i > 0:
        i -= _ONE
        first, rest, k = at(indptr[i]), b[i] - D[i] * x[i], last
        prefetch(columns, first - AHEAD // 2)
        prefetch(U, first - AHEAD // 2)
        while started & (k > first):
            k -= _ONE
            rest -= L[k] * x[columns[k]]
        new = x[i] = x[i] + inverse[i] * (rest - product[i])
        while last > first:
            last -= _ONE
            product[columns[last]] += U[last] * new


@lean_algebra_kernel
def forward_on_scalars(A: Arrays, b: Array, x: Array, product: Array, keep: bool) -> None:
    """As `forward_on_blocks`, without bounds."""
    indptr, columns, L, U, D, inverse, _ = A
    first = at(0)
    for i in range(at(len(x))):
        last, load, k = at(indptr[i + _ONE]), b[i] - product[i], first
        rest = load - D[i] * x[i]
        while k < last:
            rest -= L[k] * x[columns[k]]
            k += _ONE
        step = inverse[i] * rest
        new = x[i] = x[i] + step
        if keep:
            product[i] = load - rest + D[i] * step
            while first < last:
                product[columns[first]] += U[first] * new
                first += _ONE
        first = last


@lean_algebra_kernel
def there_and_back_on_scalars(A: Arrays, nodes: Ints, b: Array, x: Array, product: Array) -> None:
    """Relax some nodes from last to first and back again; keep `product` at `U x`."""
    indptr, columns, L, U, D, inverse, _ = A
    for n in range(-len(nodes), len(nodes)):
        i = nodes[max(n, -n - 1)]
        rest = b[i] - product[i] - D[i] * x[i]
        for k in range(indptr[i], indptr[i + 1]):
            rest -= L[k] * x[columns[k]]
        x[i] += inverse[i] * rest
        for k in range(indptr[i], indptr[i + 1]):
            product[columns[k]] += U[k] * inverse[i] * rest
