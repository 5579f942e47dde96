"""One numbering for the dofs of several spaces, and the scalar elements within a space."""

from collections.abc import Sequence
from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from dolfinx_mortar.arrays import Array, Bools, Ints
from dolfinx_mortar.compat import constrains, contains
from dolfinx_mortar.parallel.stacking import Stacking


@dataclass(frozen=True)
class Block:
    """A space or subspace whose element is one element, repeated for each component."""

    space: fem.FunctionSpace

    @property
    def element(self) -> basix.finite_element.FiniteElement:
        """The element that is repeated."""
        return self.space.ufl_element().basix_element

    @property
    def copies(self) -> int:
        """Number of components that have dofs."""
        return int(self.space.ufl_element().block_size)

    def dofs(self, cells: Ints | slice) -> Ints:
        """Local dofs of the whole space, by cell, node and component."""
        dofmap = self.space.dofmap
        lists = dofmap.list[cells][:, :, None] * dofmap.bs + np.arange(dofmap.bs, dtype=np.int32)
        return lists.reshape(len(lists), self.element.dim, self.copies)


def blocks_of(V: fem.FunctionSpace) -> list[Block]:
    """The blocks of a space, in the order of its components."""
    if not V.ufl_element().is_mixed:
        return [Block(V)]
    return [block for k in range(V.num_sub_spaces) for block in blocks_of(V.sub(k))]


class SpaceStack:
    """The dofs of several spaces, numbered as in a DOLFINx block vector. Collective to create.

    A subspace stands for the whole space that it is part of. Vectors are arrays of the owned dofs.

    Attributes:
        spaces: The spaces.
        block_size: Dofs at each node if that is the same for all spaces, else 1.
        numbering: The numbering.
        layout: Distribution of the dofs.
    """

    def __init__(self, spaces: Sequence[fem.FunctionSpace]) -> None:
        self.spaces = list(spaces)
        self.comm = spaces[0].mesh.comm
        sizes = [V.dofmap.index_map_bs for V in spaces]
        self.block_size: int = sizes[0] if len(set(sizes)) == 1 else 1
        owned = [V.dofmap.index_map.size_local * bs for V, bs in zip(spaces, sizes, strict=True)]
        self.numbering = Stacking(self.comm, owned)
        self.layout = self.numbering.layout
        self._on_mesh: dict[int, list[int]] = {}
        for k, V in enumerate(spaces):
            self._on_mesh.setdefault(id(V.mesh), []).append(k)

    def find(self, V: fem.FunctionSpace) -> int | None:
        """Position of the space that `V` is, or is part of."""
        candidates = self._on_mesh.get(id(V.mesh), [])
        inside = (k for k in candidates if contains(self.spaces[k], V))
        beside = (k for k in candidates if self.spaces[k].dofmap.index_map is V.dofmap.index_map)
        return next(inside, next(beside, None))

    def global_dofs(self, k: int, local: Ints) -> Ints:
        """Numbers in the stack of local dofs of space `k`, which may be ghosts."""
        dofmap = self.spaces[k].dofmap
        nodes, component = np.divmod(local.ravel(), dofmap.index_map_bs)
        numbers = dofmap.index_map.local_to_global(nodes.astype(np.int32))
        return self.numbering.renumber(k, numbers * dofmap.index_map_bs + component).reshape(
            local.shape
        )

    def zeros(self) -> list[la.Vector]:
        """A ghosted vector for each space."""
        return [
            la.vector(V.dofmap.index_map, V.dofmap.index_map_bs, dtype=PETSc.ScalarType)
            for V in self.spaces
        ]

    def create_vector(self) -> PETSc.Vec:
        """A PETSc vector of the dofs. Collective."""
        return PETSc.Vec().createMPI(
            (self.layout.owned, self.layout.size), self.block_size, self.comm
        )

    def join(self, arrays: Sequence[Array]) -> Array:
        """The owned values, from the local dof array of each space."""
        sizes = np.diff(self.numbering.offsets)
        return np.concatenate([array[:n] for array, n in zip(arrays, sizes, strict=True)])

    def split(self, values: Array) -> list[Array]:
        """The owned values of each space."""
        return np.split(values, self.numbering.offsets[1:-1])

    def assign(self, values: Array, functions: Sequence[fem.Function]) -> None:
        """Copy owned values into a function for each space. Collective."""
        for owned, u in zip(self.split(values), functions, strict=True):
            u.x.array[: len(owned)] = owned
            u.x.scatter_forward()

    def conditions(self, bcs: Sequence[fem.DirichletBC]) -> tuple[Bools, Array]:
        """Which dofs are fixed, and their values; zero at the others."""
        values = [vector.array for vector in self.zeros()]
        fixed = [np.zeros(len(array), dtype=bool) for array in values]
        index_maps = [V.dofmap.index_map for V in self.spaces]
        holders: dict[int, list[int]] = {}
        for k, index_map in enumerate(index_maps):
            holders.setdefault(id(index_map), []).append(k)
        for number, bc in enumerate(bcs):
            candidates = holders.get(id(bc.function_space.dofmap.index_map))
            if candidates is None:
                raise ValueError(f"`bcs[{number}]` is set on none of the spaces.")
            k = next((k for k in candidates if constrains(bc, self.spaces[k])), candidates[0])
            bc.set(values[k])
            fixed[k][bc.dof_indices()[0]] = True
        return self.join(fixed), self.join(values)
