"""Recovered multipliers as DOLFINx functions on the interfaces."""

from collections.abc import Sequence
from typing import Any, overload

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, create_submesh

from dolfinx_mortar.arrays import Array, Ints
from dolfinx_mortar.compat import coordinate_basis, geometry_dofmap
from dolfinx_mortar.geometry.cell_shapes import tabulate
from dolfinx_mortar.geometry.facets import nearest
from dolfinx_mortar.mortar.constraints import Constraints
from dolfinx_mortar.mortar.detection import Overlap
from dolfinx_mortar.mortar.fields import Field
from dolfinx_mortar.mortar.meshes import MeshStack
from dolfinx_mortar.mortar.sheets import node_positions
from dolfinx_mortar.mortar.spaces import blocks_of
from dolfinx_mortar.mortar.surface import cell_coordinates
from dolfinx_mortar.parallel.routing import global_sum


def _element(field: Field, mesh: int, facets: Mesh) -> Any:
    V = field.blocks[mesh].space
    return basix.ufl.element(
        "DG",
        facets.basix_cell(),
        field.views[mesh].degree,
        shape=V.value_shape or None,
        symmetry=True if V.ufl_element().is_symmetric else None,
        dtype=facets.geometry.x.dtype,
    )


class Multipliers(Sequence[fem.Function]):
    """The flux or traction on each interface, as it acts on the interface's first part.

    Item `k` is `κ ∂u/∂n` or `σ n` on interface `k`, with `n` pointing out of
    `coupling.interfaces[k].parts[0]`. It is a function on a mesh of the non-mortar facets, of the
    tied element's degree, whose nodal values are the multiplier's coefficients. It is continuous
    except across sharp edges, and mixed if several fields are tied. Taking an item is collective
    and creates that mesh; making them all at once would use up MPI's communicators on a large
    assembly.

    Attributes:
        resultants: The integral over each interface, with one row each; the same on every rank.
            An interface that is not tied has no multiplier, and NaN here.
    """

    def __init__(
        self, meshes: MeshStack, overlap: Overlap, constraints: Constraints, forces: Array
    ) -> None:
        self._meshes, self._overlap, self._constraints = meshes, overlap, constraints
        self._values, totals = zip(*constraints.tractions(forces), strict=True)
        self.resultants: Array = global_sum(meshes.comm, np.hstack(totals))
        self.resultants[constraints.non_mortar < 0] = np.nan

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
        side, meshes = self._constraints.non_mortar[k], self._meshes
        if side < 0:
            raise ValueError(f"Interface {k} is not tied, so it has no multiplier.")
        number = meshes.mesh_of(self._overlap.interfaces[k].parts[side])
        all_sheets = [field.space.sheets for field in self._constraints.fields]
        covering = all_sheets[0].covering
        mine: Ints = np.flatnonzero(covering.interface == k)
        mine = mine[np.argsort(self._overlap.surface.facet[covering.facets[mine]])]
        facets = self._overlap.surface.take(covering.facets[mine])

        # The submesh keeps the ascending order of the facets; nodes are matched by position.
        submesh = create_submesh(meshes[number], meshes.dim - 1, facets.facet)[0]
        elements = [_element(sheets.field, number, submesh) for sheets in all_sheets]
        element = elements[0] if len(elements) == 1 else basix.ufl.mixed_element(elements)
        W = fem.functionspace(submesh, element)
        multiplier = fem.Function(W, name=f"multiplier_{k}", dtype=self.resultants.dtype)
        corners = submesh.geometry.x[geometry_dofmap(submesh), : meshes.dim]
        x = cell_coordinates(meshes, facets)
        for block, sheets, values in zip(blocks_of(W), all_sheets, self._values, strict=True):
            points = tabulate(coordinate_basis(submesh), block.element.points)[0, :, :, 0] @ corners
            nodes = node_positions(meshes, sheets.field, facets.mesh, x)[:, : block.element.dim]
            nodal = sheets.spread(values)[mine[:, None], nearest(points, nodes)]
            multiplier.x.array[block.dofs(slice(None))] = nodal
        return multiplier
