"""The functions that values at quadrature points stand for."""

from functools import cache
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from dolfinx_mortar.arrays import Floats
from dolfinx_mortar.geometry.reference.cell_shapes import tabulate

# Points determine the polynomials of a degree if their rule's mass matrix of an orthonormal basis
# has a condition below this. That admits the rules of Lobatto.
_CONDITION = 30.0


def cellwise_element(cell_type: basix.CellType, degree: int) -> basix.finite_element.FiniteElement:
    """The discontinuous Lagrange element."""
    variant = basix.LagrangeVariant
    chosen = variant.gll_warped if cell_type != basix.CellType.prism else variant.equispaced
    return basix.create_element(
        basix.ElementFamily.P, cell_type, degree, chosen, discontinuous=True
    )


class FittedElement:
    """A quadrature element with basis functions, and the part of basix's interface that is used.

    On each cell, values stand for their least-squares polynomial of the highest degree that the
    points determine. The fit has the rule's weights, so it keeps the rule's integral.

    Attributes:
        weights: Those of the rule.
        polynomials: An element that spans the polynomials.
    """

    dtype, value_size, value_shape = np.float64, 1, ()
    discontinuous = interpolation_is_identity = True
    map_type, sobolev_space = basix.MapType.identity, basix.SobolevSpace.L2
    polyset_type = basix.PolysetType.standard

    def __init__(self, cell_type: basix.CellType, points: Floats, weights: Floats) -> None:
        self.cell_type, self.points, self.weights, self.dim = (
            cell_type,
            points,
            weights,
            len(points),
        )
        self.interpolation_matrix, self.degree = np.eye(self.dim), 0
        while self._determines(self.degree + 1):
            self.degree += 1
        self.embedded_subdegree = self.embedded_superdegree = self.degree
        self.polynomials = cellwise_element(cell_type, self.degree)
        values = tabulate(self.polynomials, points)[0, :, :, 0]
        self._fit = np.linalg.solve(values.T * weights @ values, values.T * weights)

    def _determines(self, degree: int) -> bool:
        legendre = basix.PolynomialType.legendre
        values = basix.tabulate_polynomials(legendre, self.cell_type, degree, self.points)
        spectrum = np.linalg.eigvalsh(values * self.weights @ values.T)
        return bool(spectrum[-1] < _CONDITION * spectrum[0])

    def tabulate(self, order: int, points: Floats) -> Floats:
        """As basix's."""
        return (tabulate(self.polynomials, points, order)[..., 0] @ self._fit)[..., None]


@cache
def _fitted(cell_type: basix.CellType, element: Any) -> FittedElement:
    points, weights = (np.array(a, dtype=np.float64) for a in element.custom_quadrature())
    return FittedElement(cell_type, points, weights)


def element_of(V: fem.FunctionSpace) -> Any:
    """The space's element without any blocking: basix's, or a `FittedElement`."""
    element = V.ufl_element()
    if element.is_quadrature:
        return _fitted(V.mesh.basix_cell(), element)
    return V.element.basix_element
