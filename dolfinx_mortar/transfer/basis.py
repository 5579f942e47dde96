"""Values of an element's basis functions on physical cells."""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem

from dolfinx_mortar.arrays import Bools, Floats, Ints
from dolfinx_mortar.geometry.reference.cell_shapes import CellShapes, measures, tabulate
from dolfinx_mortar.parallel.table import Table


@dataclass(frozen=True, eq=False)
class CellTable(Table):
    """Cells with all that is needed to evaluate a space on them, on any rank.

    Attributes:
        nodes: Coordinates of each cell's nodes.
        unknowns: Global numbers of its basis functions.
        orientation: DOLFINx's code for the orientation of its edges and faces.
        straight: Whether it can be clipped exactly.
        boxes: Its bounding box.
    """

    nodes: Floats
    unknowns: Ints
    orientation: Ints
    straight: Bools
    boxes: Floats


def _inverses(jacobians: Floats) -> Floats:
    square = jacobians.shape[1] == jacobians.shape[2]
    return np.linalg.inv(jacobians) if square else np.linalg.pinv(jacobians)


@dataclass(frozen=True, eq=False)
class Basis:
    """The basis functions on a cell.

    Attributes:
        element: The element, without any blocking.
        shapes: The geometry of the mesh.
        copies: Number of components that a scalar element is repeated for.
        oriented: DOLFINx's element, if the functions depend on a cell's orientation.
    """

    element: basix.finite_element.FiniteElement
    shapes: CellShapes
    copies: int = 1
    oriented: fem.FiniteElement | None = None

    @property
    def size(self) -> int:
        """Number of functions."""
        return int(self.element.dim * self.copies)

    @property
    def mapped(self) -> bool:
        """Whether values are transformed by a Piola map."""
        return bool(self.element.map_type != basix.MapType.identity)

    @property
    def total_degree(self) -> int:
        """Largest total degree of the functions on an affine cell."""
        return int(
            self.element.embedded_superdegree * (1 if self.shapes.simplex else self.shapes.tdim)
        )

    def _maps(
        self, cells: CellTable, cell: Ints, reference: Floats
    ) -> tuple[Floats, Floats, Floats]:
        J = self.shapes.jacobians(cells.nodes, cell, reference)
        first, second, third = (
            np.ascontiguousarray(a, dtype=self.element.dtype)
            for a in (J, measures(J), _inverses(J))
        )
        return first, second, third

    def _by_component(self, values: Floats) -> Floats:
        """Repeat scalar functions, along the second axis, with the components along the last."""
        if self.copies == 1:
            return values
        repeated = np.einsum("pn...,ck->pnc...k", values[..., 0], np.eye(self.copies))
        return repeated.reshape(len(values), self.size, *values.shape[2:-1], self.copies)

    def values(self, cells: CellTable, cell: Ints, reference: Floats) -> Floats:
        """Values at one reference point in each given cell, by point, function and component."""
        values = tabulate(self.element, reference)[0].astype(self.element.dtype, copy=False)
        if self.oriented is not None and len(cell):
            self.oriented.T_apply(values.reshape(-1), cells.orientation[cell], values.shape[2])
        if self.mapped:
            values = self.element.push_forward(values, *self._maps(cells, cell, reference))
        return self._by_component(np.asarray(values, dtype=np.float64))

    def functionals(self, cells: CellTable) -> Floats:
        """How each cell's dofs weigh the values at the element's points.

        The axes are cell, dof, point and component.
        """
        element, count = self.element, len(cells.nodes)
        points = np.asarray(element.points, dtype=np.float64)
        matrix = element.interpolation_matrix.reshape(element.dim, element.value_size, len(points))
        weights = np.tile(matrix.swapaxes(1, 2), (count, 1, 1, 1))
        if self.oriented is not None and count:
            self.oriented.Tt_inv_apply(weights.reshape(-1), cells.orientation, matrix[0].size)
        if self.mapped:
            cell = np.repeat(np.arange(count), len(points))
            size = self.shapes.gdim ** len(element.value_shape)
            units = np.tile(np.eye(size, dtype=element.dtype), (len(cell), 1, 1))
            pulled = element.pull_back(units, *self._maps(cells, cell, np.tile(points, (count, 1))))
            shape = (count, len(points), size, element.value_size)
            weights = np.einsum("cnpr,cpvr->cnpv", weights, np.reshape(pulled, shape))
        return self._by_component(weights.astype(np.float64))
