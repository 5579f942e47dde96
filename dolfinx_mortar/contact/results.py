"""The active set and the pressure, as functions."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from dolfinx_mortar.arrays import Floats
from dolfinx_mortar.spaces.stack import SpaceStack
from dolfinx_mortar.transfer.nested import embedding


def _scalar(V: fem.FunctionSpace) -> fem.FunctionSpace:
    return fem.functionspace(V.mesh, V.ufl_element().sub_elements[0]) if V.value_shape else V


class NodalResults:
    """Collective throughout.

    Attributes:
        active: For each space, a scalar function with the same nodes.
        pressure: For each space, a scalar function of degree 1.
    """

    def __init__(self, stack: SpaceStack) -> None:
        self._offsets = stack.numbering.offsets[1:-1] // stack.block_size
        self.active, self.pressure, self._embeddings = [], [], []
        for V in stack.spaces:
            nodal, is_linear = _scalar(V), V.ufl_element().degree == 1
            linear = nodal if is_linear else fem.functionspace(V.mesh, ("Lagrange", 1))
            self.active.append(fem.Function(nodal, name="active"))
            self.pressure.append(fem.Function(linear, name="pressure"))
            same = embedding(nodal, V)
            self._embeddings.append((same, same if is_linear else embedding(linear, V)))

    def assign(self, active: Floats, loads: Sequence[tuple[Floats, Floats]]) -> None:
        """Fill the functions from values at the owned nodes of the stack.

        Each load is the nodal forces and what they would be under a unit pressure. At a vertex the
        pressure is the ratio of their sums, weighted by its hat function: the shape functions of
        higher degree change sign, and can have no area.
        """
        tables = [np.split(np.column_stack(load), self._offsets) for load in loads]
        for k, marks in enumerate(np.split(active, self._offsets)):
            same, hats = self._embeddings[k]
            sums = [hats.apply_transpose(table[k]).T for table in tables]
            pressure = np.sum([np.divide(f, a, 0 * a, where=a > 0) for f, a in sums], axis=0)
            results = (
                (self.active[k], np.rint(same.apply_transpose(marks))),
                (self.pressure[k], pressure),
            )
            for function, values in results:
                function.x.array[: len(values)] = values
                function.x.scatter_forward()
