"""One numbering for the nodes of all the spaces that are tied."""

from collections.abc import Sequence
from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from dolfinx_mortar.arrays import Array, Ints, offsets_of
from dolfinx_mortar.compat import coordinate_basis
from dolfinx_mortar.errors import CouplingError
from dolfinx_mortar.geometry.nodes import Nodes, survey_nodes
from dolfinx_mortar.geometry.parts import Parts, find_parts, global_indices
from dolfinx_mortar.parallel.routing import Layout


def _check_space(V: fem.FunctionSpace, name: str) -> None:
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"{name} must be a dolfinx.fem.FunctionSpace, not {type(V).__name__}.")
    element, mesh = V.ufl_element(), V.mesh
    if (
        element.is_mixed
        or V.component()
        or element.element_family != basix.ElementFamily.P
        or element.discontinuous
        or element.degree != 1
    ):
        raise CouplingError(
            f"{name} has the element {element}. Only whole spaces of continuous Lagrange elements"
            " of degree 1 can be tied."
        )
    tdim, gdim = mesh.topology.dim, mesh.geometry.dim
    if tdim < 2 or tdim != gdim or coordinate_basis(mesh).dim != tdim + 1:
        raise CouplingError(
            f"{name} is on {mesh.topology.cell_name()} cells of geometric degree"
            f" {coordinate_basis(mesh).degree} in {gdim}D. Only straight triangles in 2D and"
            " straight tetrahedra in 3D can be tied."
        )


def _check_alike(spaces: Sequence[fem.FunctionSpace]) -> None:
    first = spaces[0]
    for k, V in enumerate(spaces[1:], start=1):
        if V.value_shape != first.value_shape or V.dofmap.bs != first.dofmap.bs:
            raise CouplingError(
                f"Space {k} has value shape {V.value_shape} but space 0 has {first.value_shape}."
                " Tied spaces need the same value shape."
            )
        if V.mesh.geometry.dim != first.mesh.geometry.dim:
            raise CouplingError(
                f"Space {k} is in {V.mesh.geometry.dim}D but space 0 is in"
                f" {first.mesh.geometry.dim}D."
            )
        if MPI.Comm.Compare(V.mesh.comm, first.mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise CouplingError(f"The meshes of spaces 0 and {k} are on different communicators.")
    if len({id(V.mesh) for V in spaces}) < len(spaces):
        raise CouplingError("Two spaces share a mesh. Give one space for each mesh.")


class SpaceStack:
    """Spaces on separate meshes, numbered as one. Collective to create.

    Each rank lists its owned nodes of the first space, then those of the second, and so on, as
    DOLFINx does for a block vector.

    Attributes:
        spaces: The spaces.
        block_size: Dofs at each node.
        layout: Distribution of all their nodes.
        part_offsets: Space `k` has the parts from `part_offsets[k]` up to `part_offsets[k + 1]`.
    """

    def __init__(self, spaces: Sequence[fem.FunctionSpace]) -> None:
        if len(spaces) == 0:
            raise CouplingError("The list of spaces is empty.")
        for k, V in enumerate(spaces):
            _check_space(V, f"Space {k}" if len(spaces) > 1 else "The space")
        _check_alike(spaces)
        self.spaces = list(spaces)
        self.comm = spaces[0].mesh.comm
        self.block_size: int = spaces[0].dofmap.index_map_bs
        owned = np.array(self.comm.allgather([V.dofmap.index_map.size_local for V in spaces]))
        self.layout = Layout(self.comm, offsets_of(owned.sum(axis=1)))
        self._offsets = offsets_of(owned[self.comm.rank])
        self._first_in_space = np.cumsum(owned, axis=0) - owned
        self._first_in_stack = self.layout.offsets[:-1, None] + np.cumsum(owned, axis=1) - owned
        self._parts: list[Parts] = [find_parts(V.mesh) for V in spaces]
        self.part_offsets = offsets_of([parts.count for parts in self._parts])

    def renumber(self, k: int, nodes: Ints) -> Ints:
        """Numbers in the stack of nodes given by their global numbers in space `k`."""
        owners = np.searchsorted(self._first_in_space[:, k], nodes, side="right") - 1
        return nodes + (self._first_in_stack[:, k] - self._first_in_space[:, k])[owners]

    def global_nodes(self, k: int) -> Ints:
        """Number in the stack of each local node of space `k`, ghosts included."""
        return self.renumber(k, global_indices(self.spaces[k].dofmap.index_map))

    def cell_parts(self, k: int) -> Ints:
        """Part of each local cell of space `k`."""
        return self._parts[k].of_cell + self.part_offsets[k]

    def space_of(self, part: int) -> int:
        """Number of the space that a part belongs to."""
        return int(np.searchsorted(self.part_offsets, part, side="right")) - 1

    def join(self, arrays: Sequence[Array]) -> Array:
        """Owned values, one row a node, from the local dof array of each space."""
        rows = (array.reshape(-1, self.block_size) for array in arrays)
        return np.concatenate([r[:n] for r, n in zip(rows, np.diff(self._offsets), strict=True)])

    def assign(self, values: Array, functions: Sequence[fem.Function]) -> None:
        """Copy owned values, one row a node, into a function for each space. Collective."""
        for rows, u in zip(np.split(values, self._offsets[1:-1]), functions, strict=True):
            u.x.array[: rows.size] = rows.ravel()
            u.x.scatter_forward()

    @cached_property
    def nodes(self) -> Nodes:
        """Positions and spacing of the owned nodes. Collective on first use."""
        return Nodes.stack([survey_nodes(V) for V in self.spaces])

    @cached_property
    def node_parts(self) -> Ints:
        """Part of each owned node."""
        parts = []
        for k, V in enumerate(self.spaces):
            index_map = V.dofmap.index_map
            of_node = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int64)
            of_node[V.dofmap.list] = self.cell_parts(k)[:, None]
            parts.append(of_node[: index_map.size_local])
        return np.concatenate(parts)
