"""The constraints of a coupling, for one choice of sides and of Dirichlet dofs."""

from dataclasses import dataclass

import numpy as np

from dolfinx_mortar.arrays import Array, Bools, Ints, distinct_rows
from dolfinx_mortar.mortar.detection import Overlap
from dolfinx_mortar.mortar.dual_basis import build_dual_basis
from dolfinx_mortar.mortar.elimination import Elimination, eliminate
from dolfinx_mortar.parallel.routing import Layout, global_any
from dolfinx_mortar.parallel.sparse import RowMatrix
from dolfinx_mortar.timing import timed


@dataclass(frozen=True)
class _Component:
    widening: RowMatrix
    elimination: Elimination


class Constraints:
    """The tied functions, as `u = K v` with one scalar matrix `K` for each component.

    Arrays of dofs have one row for each owned node and one column for each component. Creating
    the object and all its methods are collective.

    Args:
        overlap: The touching facets.
        nodes: Distribution of the nodes.
        non_mortar: The side, 0 or 1, that carries the multiplier on each interface.
        fixed: Which dofs have Dirichlet conditions.

    Attributes:
        basis: The dual functions.
        free: Which dofs are neither fixed nor eliminated.
    """

    @timed("build constraints")
    def __init__(self, overlap: Overlap, nodes: Layout, non_mortar: Ints, fixed: Bools) -> None:
        self.non_mortar, self.fixed = non_mortar, fixed
        self.basis = build_dual_basis(overlap, non_mortar, nodes)
        self._nodes = nodes
        self._components: list[_Component] = []
        for c, mask in enumerate(fixed.T):
            alike = [k for k in range(c) if not global_any(nodes.comm, fixed[:, k] != mask)]
            self._components.append(self._components[alike[0]] if alike else self._solve(mask))
        eliminated = np.column_stack([c.elimination.eliminated for c in self._components])
        self.free = ~(fixed | eliminated)

    def _solve(self, fixed: Bools) -> _Component:
        basis = self.basis
        widening = basis.widening(fixed)
        matrix = widening.transpose() @ basis.matrix
        preferred = basis.node + self._nodes.start
        return _Component(widening, eliminate(matrix, preferred, fixed, basis.regular))

    def prolong(self, values: Array) -> Array:
        """The tied function with the given values at the free and the fixed dofs."""
        pairs = zip(self._components, values.T, strict=True)
        return np.column_stack([c.elimination.prolongation.apply(v) for c, v in pairs])

    def free_prolongation(self) -> RowMatrix:
        """The matrix `K` over all dofs, with zeros in the columns of dofs that are not free.

        It stores its diagonal, and the same entries for every component, so that `Kᵀ A K` has a
        diagonal and whole blocks wherever `A` has.
        """
        nodes, size = self._nodes, len(self._components)
        matrices = [c.elimination.prolongation for c in self._components]
        entries, place = distinct_rows(
            np.concatenate([np.arange(nodes.owned), *(K.entry_rows for K in matrices)]),
            np.concatenate([nodes.indices(), *(K.indices for K in matrices)]),
        )
        values, start = np.zeros((len(entries), size)), nodes.owned
        for c, K in enumerate(matrices):
            stop = start + len(K.values)
            values[place[start:stop], c] = K.values * K.at_columns(self.free[:, c])
            start = stop
        indptr = np.searchsorted(entries[:, 0], np.arange(nodes.owned + 1))
        return RowMatrix(nodes, nodes, indptr, entries[:, 1], values).by_component()

    def tractions(self, forces: Array) -> Array:
        """Coefficients, in the dual basis, of the flux into side 0 of each interface.

        Args:
            forces: The untied residual `A u - b` at the solution.
        """
        pairs = zip(self._components, forces.T, strict=True)
        columns = [c.widening.apply(c.elimination.multipliers(f)) for c, f in pairs]
        return np.column_stack(columns) * (1 - 2 * self.non_mortar[self.basis.interface, None])
