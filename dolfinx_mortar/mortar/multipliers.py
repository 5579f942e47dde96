"""Recovered multipliers as DOLFINx functions on the interfaces."""

from collections.abc import Sequence
from typing import overload

import numpy as np
from dolfinx import fem
from dolfinx.mesh import create_submesh

from dolfinx_mortar.arrays import Array, sum_by
from dolfinx_mortar.compat import geometry_dofmap
from dolfinx_mortar.mortar.constraints import Constraints
from dolfinx_mortar.mortar.detection import Overlap
from dolfinx_mortar.mortar.spaces import SpaceStack
from dolfinx_mortar.parallel.routing import Access, global_sum


class Multipliers(Sequence[fem.Function]):
    """The flux or traction on each interface, as it acts on the interface's first part.

    Item `k` is `κ ∂u/∂n` or `σ n` on interface `k`, with `n` pointing out of
    `coupling.interfaces[k].parts[0]`. It is a function on a mesh of the non-mortar facets,
    piecewise linear, and continuous except across sharp edges. Taking an item is collective and
    creates that mesh; making them all at once would use up MPI's communicators on a large assembly.

    Attributes:
        resultants: The integral over each interface, with one row each; the same on every rank.
    """

    def __init__(
        self, stack: SpaceStack, overlap: Overlap, constraints: Constraints, forces: Array
    ) -> None:
        self._stack, self._overlap, self._constraints = stack, overlap, constraints
        basis = constraints.basis
        self._values = constraints.tractions(forces)
        totals = sum_by(basis.interface, self._values * basis.weight[:, None], len(self))
        self.resultants: Array = global_sum(stack.comm, totals)

    def __len__(self) -> int:
        return len(self._overlap.interfaces)

    @overload
    def __getitem__(self, index: int) -> fem.Function: ...
    @overload
    def __getitem__(self, index: slice) -> list[fem.Function]: ...
    def __getitem__(self, index: int | slice) -> fem.Function | list[fem.Function]:
        numbers = range(len(self))
        if isinstance(index, slice):
            return [self._function(k) for k in numbers[index]]
        return self._function(numbers[index])

    def _function(self, k: int) -> fem.Function:
        basis, surface = self._constraints.basis, self._overlap.surface
        part = self._overlap.interfaces[k].parts[self._constraints.non_mortar[k]]
        V = self._stack.spaces[self._stack.space_of(part)]
        dim = V.mesh.topology.dim
        mine = basis.facet_interface == k
        rows, functions = basis.facets[mine], basis.facet_functions[mine]
        values = Access(basis.matrix.rows, functions.ravel()).read(self._values)
        values = values.reshape(*functions.shape, self._stack.block_size)

        # Facets come in ascending order, which the submesh keeps; vertices are matched by position.
        submesh = create_submesh(V.mesh, dim - 1, surface.facet[rows])[0]
        points = submesh.geometry.x[geometry_dofmap(submesh), :dim]
        distance = np.abs(points[:, :, None] - surface.vertices[rows, None]).sum(axis=3)
        element = V.ufl_element()
        symmetry = True if element.is_symmetric else None
        W = fem.functionspace(
            submesh, fem.ElementMetaData("DG", 1, V.value_shape or None, symmetry)
        )
        multiplier = fem.Function(W, name=f"multiplier_{k}", dtype=values.dtype)
        nodal = multiplier.x.array.reshape(-1, self._stack.block_size)
        nodal[W.dofmap.list] = values[np.arange(len(rows))[:, None], distance.argmin(axis=2)]
        return multiplier
