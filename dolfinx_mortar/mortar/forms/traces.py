"""Values of functions and geometry at points on one side of some facet pairs."""

from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_mortar.arrays import Array, Floats, Ints, distinct
from dolfinx_mortar.geometry.reference.cell_shapes import tabulate
from dolfinx_mortar.geometry.reference.facets import facet_symmetries
from dolfinx_mortar.meshes.stack import MeshStack
from dolfinx_mortar.mortar.interfaces.pairs import Pairs
from dolfinx_mortar.mortar.interfaces.surface import cell_coordinates
from dolfinx_mortar.parallel.routing import Scatter
from dolfinx_mortar.spaces.stack import Block, SpaceStack, blocks_of

_OF_CELLS = (
    ufl.classes.CellVolume,
    ufl.classes.Circumradius,
    ufl.classes.MinCellEdgeLength,
    ufl.classes.MaxCellEdgeLength,
)


def _copy_of_component(block: Block) -> Ints:
    """For each component of a block's values, the copy of the scalar element that gives it."""
    if not block.space.ufl_element().is_symmetric:
        return np.arange(block.copies)
    low, high = np.sort(np.indices(block.space.value_shape).reshape(2, -1), axis=0)
    return high * (high + 1) // 2 + low


class SideFacets:
    """Some facets, with what their owners know of their cells. Collective throughout.

    Attributes:
        surface: The distinct facets.
        place: The position among them of each that was asked for.
        x: Their cells' coordinates, where the mesh has them and not where a mapping takes them.
    """

    def __init__(self, meshes: MeshStack, pairs: Pairs, rows: Ints) -> None:
        self.meshes, layout = meshes, pairs.ghosts.layout
        rows, self.place = distinct(rows)
        self.surface = pairs.surface.take(rows)
        numbers = np.concatenate([layout.indices(), pairs.ghosts.indices])[rows]
        scatter = Scatter(layout, numbers)
        self._answer, self._asked = scatter.route.reverse, pairs.surface.take(scatter.requested)
        self.x: Floats = self._answer(cell_coordinates(meshes, self._asked))

    def mesh_number(self, V: fem.FunctionSpace) -> int:
        """Position of a space's mesh, if its functions can be evaluated here."""
        k = self.meshes.number(V.mesh.ufl_domain())
        if k is None:
            raise ValueError("An interface form has a function on none of the coupling's meshes.")
        for block in blocks_of(V):
            element = block.space.ufl_element()
            if (
                element.is_quadrature
                or block.element.map_type != basix.MapType.identity
                or not block.element.dof_transformations_are_permutations
                or block.element.value_size != 1
            ):
                raise ValueError(
                    f"An interface form has a function with the element {element}. Interpolate it"
                    " into a Lagrange or discontinuous Lagrange space first."
                )
        return k

    def _of_cells(self, V: fem.FunctionSpace, look_up: Any, fill: int) -> Array:
        on_mesh = self._asked.mesh == self.mesh_number(V)
        dofs = [block.dofs(self._asked.cell[on_mesh]) for block in blocks_of(V)]
        found = look_up(np.hstack([d.reshape(len(d), d.shape[1] * d.shape[2]) for d in dofs]))
        table = np.full((len(on_mesh), found.shape[1]), fill, dtype=found.dtype)
        table[on_mesh] = found
        return self._answer(table)

    def dofs(self, V: fem.FunctionSpace, stack: SpaceStack) -> Ints:
        """The global dofs of each facet's cell; -1 if it is on another mesh."""
        k = stack.find(V)
        if k is None:
            raise ValueError("An interface form has a test or trial function of another space.")
        return self._of_cells(V, lambda dofs: stack.global_dofs(k, dofs), -1)

    def cell_values(self, terminal: Expr) -> Array | None:
        """For each facet, the present dof values of a function, or a quantity that is constant."""
        if isinstance(terminal, fem.Function):
            return self._of_cells(terminal.function_space, terminal.x.array.take, 0)
        if isinstance(terminal, ufl.classes.FacetArea):
            return self.surface.area
        if isinstance(terminal, ufl.classes.CellDiameter):
            sizes = np.empty(len(self.x))
            for view, rows in self.meshes.geometry.groups(self.surface.mesh):
                x = self.x[rows, : view.element.dim]
                sizes[rows] = np.linalg.norm(x[:, None] - x[:, :, None], axis=3).max(axis=(1, 2))
            return sizes
        if isinstance(terminal, _OF_CELLS):
            sizes = np.zeros(len(self._asked))
            for k, mesh in enumerate(self.meshes):
                point, real = self.meshes.geometry[k].centre[None], mesh.geometry.x.dtype
                formula = fem.Expression(type(terminal)(mesh), point, comm=mesh.comm, dtype=real)
                on_mesh = self._asked.mesh == k
                sizes[on_mesh] = formula.eval(mesh, self._asked.cell[on_mesh]).ravel()
            return self._answer(sizes)
        if isinstance(
            terminal, ufl.classes.SpatialCoordinate | ufl.classes.FacetNormal | fem.Constant
        ):
            return None
        raise ValueError(f"An interface form cannot hold a {type(terminal).__name__}.")


class Traces:
    """Points on facets, given by each one's facet and its reference coordinates there."""

    def __init__(self, facets: SideFacets, facet: Ints, reference: Floats) -> None:
        self._facets, self._facet, self._dim = facets, facet, facets.meshes.dim
        self._mesh = facets.surface.mesh[facet]
        self._reference = np.pad(reference[:, : self._dim - 1], ((0, 0), (0, 1)))

    @cached_property
    def _geometry(self) -> tuple[Floats, Floats]:
        """Positions, and the gradient of each reference coordinate as a column."""
        table = np.empty((len(self._facet), self._dim + 1, self._dim))
        for view, rows in self._facets.meshes.geometry.groups(self._mesh):
            x = self._facets.x[self._facet[rows], : view.element.dim]
            table[rows] = view.tabulate(self._reference[rows], 1).swapaxes(0, 1) @ (x - x[:, :1])
            table[rows, 0] += x[:, 0]
        return table[:, 0], np.linalg.inv(table[:, 1:])

    def basis(self, V: fem.FunctionSpace, *, gradient: bool) -> Floats:
        """By point and component, the basis functions of the cell; zero on other meshes."""
        blocks, on_mesh = blocks_of(V), self._mesh == self._facets.mesh_number(V)
        local = self._facets.surface.local[self._facet[on_mesh]]
        origins, axes = (table[local] for table in facet_symmetries(blocks[0].element.cell_type))
        points = origins + np.einsum("pa,pab->pb", self._reference[on_mesh], axes)
        copies = [_copy_of_component(block) for block in blocks]
        columns = sum(block.element.dim * block.copies for block in blocks)
        shape = (len(on_mesh), sum(map(len, copies)), self._dim if gradient else 1, columns)
        result, row, first = np.zeros(shape), 0, 0
        for block, copy in zip(blocks, copies, strict=True):
            table = tabulate(block.element, points, int(gradient))[:, :, :, 0].swapaxes(0, 1)
            table = self._geometry[1][on_mesh] @ axes @ table[:, 1:] if gradient else table
            last = first + block.element.dim * block.copies
            for c in copy:
                result[on_mesh, row, :, first + c : last : block.copies], row = table, row + 1
            first = last
        return result.reshape(len(on_mesh), -1, columns)

    def values(self, terminal: Expr, cell_values: Array | None, *, gradient: bool) -> Array:
        """By point, the components of something known, given what `cell_values` says of it."""
        if isinstance(terminal, fem.Constant):
            return np.tile(terminal.value.ravel(), (len(self._facet), 1))
        if isinstance(terminal, ufl.classes.SpatialCoordinate):
            return self._geometry[0]
        if cell_values is None:
            inward = self._geometry[1][:, :, -1]
            return -inward / np.linalg.norm(inward, axis=1, keepdims=True)
        if isinstance(terminal, fem.Function):
            basis = self.basis(terminal.function_space, gradient=gradient)
            return np.einsum("pcn,pn->pc", basis, cell_values[self._facet])
        return cell_values[self._facet, None]
