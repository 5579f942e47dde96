"""Values of basis functions in tables of points, and the integrals of their products."""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dolfinx_mortar._jit import lean_kernel
from dolfinx_mortar._jit.lanes import WIDTH, lanes, leading, load, store, total
from dolfinx_mortar.arrays import Floats, Ints, offsets_of
from dolfinx_mortar.geometry.reference.cell_maps import new_table
from dolfinx_mortar.geometry.reference.cell_shapes import tabulate
from dolfinx_mortar.geometry.reference.cells import SIMPLEX_AXES, monomial_expansion
from dolfinx_mortar.geometry.reference.polynomials import recurrence


@dataclass(frozen=True)
class Points:
    """Quadrature points in runs that each lie in one target cell and one source cell.

    The arrays over the points are tables, as `cell_maps` describes them.

    Attributes:
        cells: The target cell of each run.
        rows: Its source cell, as a row of a table of cells.
        starts: The offsets of the runs.
        weights: The physical weights.
        target: The reference coordinates in the target cell.
        source: Those in the source cell.
    """

    cells: Ints
    rows: Ints
    starts: Ints
    weights: Floats
    target: Floats
    source: Floats

    @property
    def measures(self) -> Floats:
        """The sum of the weights of each run."""
        return np.add.reduceat(self.weights[:-WIDTH], self.starts[:-1])


def runs_of(*keys: Ints) -> Ints:
    """The offsets of the runs in which all keys stay the same."""
    changed = np.ones(len(keys[0]) + 1, dtype=bool)
    changed[1:-1] = np.logical_or.reduce([key[1:] != key[:-1] for key in keys])
    return np.flatnonzero(changed)


class _Expansion(NamedTuple):
    """Functions as sparse sums of monomials in the coordinates `scales * ξ + 1 - scales`."""

    scales: Floats
    steps: Ints
    offsets: Ints
    monomials: Ints
    coefficients: Floats


@cache
def _expansion(element: Any) -> _Expansion:
    powers, dim = monomial_expansion(element)[0], element.points.shape[1]
    # The axes of a box run from -1 to 1, which makes the sums shorter and their rounding smaller.
    scales = np.where(np.arange(3) < SIMPLEX_AXES[element.cell_type], 1.0, 2.0)
    points = powers / max(element.embedded_superdegree, 1)
    vandermonde = np.prod((scales * points + 1 - scales)[:, None] ** powers, axis=2)
    dense = np.linalg.solve(vandermonde, tabulate(element, points[:, :dim])[0, :, :, 0]).T
    kept = np.abs(dense) > 1e-15 * np.abs(dense).max()
    offsets, monomials = offsets_of(kept.sum(axis=1)), np.nonzero(kept)[1].copy()
    return _Expansion(scales, recurrence(powers), offsets, monomials, dense[kept])


@lean_kernel
def _evaluate(e: _Expansion, reference: Floats, x: Floats, terms: Floats, values: Floats) -> None:
    row = reference.shape[1]
    store(terms, 0, lanes(1.0))
    for q in range(0, row - WIDTH, WIDTH):
        for k in range(len(reference)):
            store(x, k * WIDTH, load(reference, k * row + q) * e.scales[k] + (1.0 - e.scales[k]))
        for m in range(1, len(e.steps)):
            term = load(terms, e.steps[m, 0] * WIDTH) * load(x, e.steps[m, 1] * WIDTH)
            store(terms, m * WIDTH, term)
        for a in range(len(values)):
            value = lanes(0.0)
            for k in range(np.uint64(e.offsets[a]), np.uint64(e.offsets[a + 1])):
                value += load(terms, e.monomials[k] * WIDTH) * e.coefficients[k]
            store(values, a * row + q, value)


@cache
def _factors(element: Any) -> tuple[Floats, Ints] | None:
    """For a nodal basis on a box, the polynomials along an edge, and each function's three."""
    size, dim = element.embedded_superdegree + 1, element.points.shape[1]
    nodal = element.interpolation_is_identity and element.dim == size**dim
    places, numbers = np.unique(np.round(element.points, 12), return_inverse=True)
    if SIMPLEX_AXES[element.cell_type] or not nodal or len(places) != size:
        return None
    places[numbers.ravel()] = np.ravel(element.points)
    factors = np.full((element.dim, 3), 3 * size)
    factors[:, :dim] = numbers.reshape(-1, dim) + size * np.arange(dim)
    return np.linalg.inv(np.vander(places - 0.5)).T.copy(), factors * WIDTH


@lean_kernel
def _multiply(edge: Floats, factors: Ints, reference: Floats, room: Floats, values: Floats) -> None:
    row, size = reference.shape[1], len(edge)
    store(room, 3 * size * WIDTH, lanes(1.0))
    for q in range(0, row - WIDTH, WIDTH):
        for k in range(len(reference)):
            x = load(reference, k * row + q) - 0.5
            for i in range(size):
                value = lanes(edge[i, 0])
                for power in range(1, size):
                    value = value * x + edge[i, power]
                store(room, (k * size + i) * WIDTH, value)
        for a in range(len(values)):
            value = load(room, factors[a, 0]) * load(room, factors[a, 1])
            store(values, a * row + q, value * load(room, factors[a, 2]))


def polynomial_values(element: Any, reference: Floats) -> Floats:
    """The table of a scalar element's functions, which must be polynomials of a low degree."""
    values = new_table(element.dim, reference.shape[1] - WIDTH)
    if (factors := _factors(element)) is not None:
        _multiply(*factors, reference, np.zeros((3 * len(factors[0]) + 1) * WIDTH), values)
    else:
        expansion = _expansion(element)
        room = np.zeros((2, max(len(expansion.steps), 3) * WIDTH))
        _evaluate(expansion, reference, room[0], room[1], values)
    return values


@lean_kernel
def _add_products(
    left: Floats, right: Floats, weights: Floats, starts: Ints, symmetric: bool, blocks: Floats
) -> None:
    """Work on three functions of each side at once, so that a load serves three products."""
    (n, components, row), m = left.shape, len(right)
    step = components * row
    for run in range(len(starts) - 1):
        for a in range(0, n, 3):
            a0, a1, a2 = a * step, min(a + 1, n - 1) * step, min(a + 2, n - 1) * step
            for b in range(a if symmetric else 0, m, 3):
                b0, b1, b2 = b * step, min(b + 1, m - 1) * step, min(b + 2, m - 1) * step
                s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = lanes(0.0)
                for q in range(starts[run], starts[run + 1], WIDTH):
                    w = leading(load(weights, q), starts[run + 1] - q)
                    for v in range(components):
                        p = v * row + q
                        x, y, z = load(right, b0 + p), load(right, b1 + p), load(right, b2 + p)
                        factor = w * load(left, a0 + p)
                        s0, s1, s2 = s0 + factor * x, s1 + factor * y, s2 + factor * z
                        factor = w * load(left, a1 + p)
                        s3, s4, s5 = s3 + factor * x, s4 + factor * y, s5 + factor * z
                        factor = w * load(left, a2 + p)
                        s6, s7, s8 = s6 + factor * x, s7 + factor * y, s8 + factor * z
                for k, value in enumerate((s0, s1, s2, s3, s4, s5, s6, s7, s8)):
                    i, j = a + k // 3, b + k % 3
                    if i < n and j < m:
                        blocks[run, i, j] = total(value)
                        if symmetric:
                            blocks[run, j, i] = blocks[run, i, j]


def products(left: Floats, right: Floats, weights: Floats, starts: Ints) -> Floats:
    """For each run, the weighted sums of the products of two tables' functions.

    The tables are by function, component and point.
    """
    blocks = np.empty((len(starts) - 1, len(left), len(right)))
    _add_products(left, right, weights, starts, left is right, blocks)
    return blocks
