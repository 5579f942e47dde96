"""Products of polynomials of degree 2 or 3 on affine simplices, from moments of the intersections.

The larger cell's functions are interpolated on the smaller cell, which is exact. What remains are
products of two sets of functions on that one cell, which are fixed sums of its monomials.
"""

from functools import cache
from typing import Any

import numpy as np

from dolfinx_mortar._jit.lanes import WIDTH
from dolfinx_mortar.arrays import Floats
from dolfinx_mortar.geometry.intersection.moments import Moments, monomials
from dolfinx_mortar.geometry.reference.cell_maps import new_table
from dolfinx_mortar.geometry.reference.cell_shapes import tabulate
from dolfinx_mortar.geometry.reference.lattices import lattice
from dolfinx_mortar.transfer.basis import Basis
from dolfinx_mortar.transfer.products import polynomial_values

# Beyond this degree, sums of monomials lose digits.
_HIGHEST = 3
# So many pairs are worked on at a time, to stay in the processor's cache.
_LOT = 512


def has_moment_form(basis: Basis) -> bool:
    """Whether the functions are all the polynomials of a low degree on a simplex."""
    complete = basis.element.embedded_subdegree == basis.degree <= _HIGHEST
    return bool(basis.plain and basis.shapes.simplex and complete)


@cache
def _expansion(inner: Any, outer: Any) -> Floats:
    """By monomial, function of `inner` and point of `outer`, the coefficients of the products."""
    degree = inner.embedded_superdegree + outer.embedded_superdegree
    points = lattice(inner.cell_type, degree)[0]
    left, right = (tabulate(element, points)[0, :, :, 0] for element in (inner, outer))
    values = left[:, :, None] * (right @ outer.interpolation_matrix)[:, None]
    return np.linalg.solve(monomials(points, degree), values.reshape(len(points), -1))


def _products(inner: Any, outer: Any, integrals: Floats, vertices: Floats) -> Floats:
    """By pair, function on the smaller cell and function on the larger, their integrals."""
    points = np.asarray(outer.points, dtype=np.float64)
    barycentric, dim = np.vstack([1 - points.sum(axis=1), points.T]), points.shape[1]
    table = new_table(dim, len(vertices) * len(points))
    for k in range(dim):
        table[k, :-WIDTH] = (np.ascontiguousarray(vertices[:, :, k + 1]) @ barycentric).ravel()
    values = polynomial_values(outer, table)[:, :-WIDTH].reshape(outer.dim, len(vertices), -1)
    masses = (integrals @ _expansion(inner, outer)).reshape(len(vertices), inner.dim, -1)
    return masses @ values.transpose(1, 2, 0)


def mixed_masses(test: Basis, source: Basis, found: Moments) -> Floats:
    """For each pair, the integrals of the test functions times the source's functions."""
    mixed = np.empty((len(found.target), test.size, source.size))
    for swapped in (False, True):
        inner, outer = (source, test) if swapped else (test, source)
        pairs = np.flatnonzero(found.swapped == swapped)
        for start in range(0, len(pairs), _LOT):
            some = pairs[start : start + _LOT]
            given = found.integrals.take(some, axis=0), found.vertices.take(some, axis=0)
            blocks = _products(inner.element, outer.element, *given)
            mixed[some] = blocks.mT if swapped else blocks
    return mixed
