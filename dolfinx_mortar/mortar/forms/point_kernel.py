"""An integrand compiled to be evaluated at points, from the values of its quantities there.

DOLFINx does the work, on a private mesh of unit intervals with one cell for each point. Each
quantity is a slice of a piecewise constant function on it.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_interval
from petsc4py import PETSc
from ufl.core.expr import Expr

from dolfinx_mortar.arrays import Array
from dolfinx_mortar.mortar.forms.rewriting import Integrand, Quantity

#: The points that a kernel takes at once. Fewer cost as much, and a call costs about 200 more.
POINTS_AT_ONCE = 1024


@cache
def _point_mesh() -> Mesh:
    return create_interval(MPI.COMM_SELF, POINTS_AT_ONCE, [0, POINTS_AT_ONCE], dtype=PETSc.RealType)


def _size(quantities: Sequence[Quantity]) -> int:
    return max(sum(quantity.size for quantity in quantities), 1)


def _slices(quantities: Sequence[Quantity], vector: Expr) -> dict[Expr, Expr]:
    slices, start = {}, 0
    for quantity in quantities:
        entries = np.arange(start, start + quantity.size).reshape(quantity.expression.ufl_shape)
        # In a complex build, only what UFL knows to be real may be compared.
        source = ufl.real(vector) if quantity.is_geometric else vector
        slices[quantity.expression], start = _nested(source, entries), start + quantity.size
    return slices


def _nested(vector: Expr, entries: Any) -> Expr:
    if entries.ndim == 0:
        return vector[int(entries)]
    return ufl.as_tensor([_nested(vector, row) for row in entries])


class PointKernel:
    """An integrand as a function of its quantities' values. Collective to create, on `comm`.

    Attributes:
        known: The quantities that are not test or trial functions, in the order of their values.
        arguments: Those of the test function, and those of the trial function, likewise.
    """

    def __init__(self, integrand: Integrand, comm: MPI.Comm, **compiler: Any) -> None:
        mesh, dtype = _point_mesh(), PETSc.ScalarType
        self.known, *self.arguments = (
            [q for q in integrand.quantities if q.number == number] for number in (None, 0, 1)
        )
        given, tested = (
            fem.functionspace(mesh, ("DG", 0, (_size(quantities),)))
            for quantities in (self.known, self.arguments[0])
        )
        self._cells = given.dofmap.list[:, 0], tested.dofmap.list[:, 0]
        self._values, v = fem.Function(given, dtype=dtype), ufl.TestFunction(tested)
        self._unit = fem.Constant(mesh, np.zeros(_size(self.arguments[1]), dtype=dtype))
        slices = _slices(self.arguments[0], v) | _slices(self.arguments[1], self._unit)
        slices |= _slices(self.known, self._values)
        expression = ufl.replace(integrand.expression, slices)
        expression = expression if self.arguments[0] else expression * ufl.conj(v[0])
        measure = ufl.dx(domain=mesh, degree=0)
        self._form = fem.form(expression * measure, dtype=dtype, jit_comm=comm, **compiler)

    def __call__(self, values: Sequence[Array], count: int) -> Array:
        """The integrand's factors, by trial component, point and test component.

        Args:
            values: For each known quantity, its components at each point.
            count: The number of points.
        """
        if values:
            table = self._values.x.array.reshape(POINTS_AT_ONCE, -1)
            table[self._cells[0][:count]] = np.hstack(values)
        coefficients, unit = fem.pack_coefficients(self._form), self._unit.value
        columns = np.zeros((len(unit), POINTS_AT_ONCE, _size(self.arguments[0])), dtype=unit.dtype)
        for k, column in enumerate(columns):
            unit[:] = np.arange(len(unit)) == k
            fem.assemble_vector(column.ravel(), self._form, coeffs=coefficients)
        return columns.take(self._cells[1][:count], axis=1)
