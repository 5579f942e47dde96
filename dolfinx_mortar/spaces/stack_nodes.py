"""The nodes of a problem that has one field, of equal components, on every mesh."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_mortar.arrays import Floats, Ints
from dolfinx_mortar.meshes.stack import MeshStack
from dolfinx_mortar.parallel.routing import IndexMap
from dolfinx_mortar.spaces.nodes import Nodes, survey_nodes
from dolfinx_mortar.spaces.stack import SpaceStack


def has_one_field(stack: SpaceStack, meshes: MeshStack) -> bool:
    """Whether the spaces of a problem, which hold the tied ones, are such."""
    return len(stack.spaces) == len(meshes) and all(
        not V.ufl_element().is_mixed and V.dofmap.bs == stack.block_size for V in stack.spaces
    )


class StackNodes:
    """The owned nodes, where they are at present. Collective throughout.

    Attributes:
        block_size: Dofs at each.
        layout: Their distribution.
        nodes: Their positions and spacing.
        parts: The part of each.
    """

    def __init__(self, stack: SpaceStack, meshes: MeshStack) -> None:
        self._stack, self.block_size = stack, stack.block_size
        self.layout = IndexMap(stack.comm, stack.layout.offsets // stack.block_size)
        self.nodes = Nodes.stack([survey_nodes(V) for V in stack.spaces])
        parts = []
        for V in stack.spaces:
            index_map, k = V.dofmap.index_map, meshes.number(V.mesh.ufl_domain())
            assert k is not None
            of_node = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int64)
            of_node[V.dofmap.list] = meshes.cell_parts(k)[:, None]
            parts.append(of_node[: index_map.size_local])
        self.parts: Ints = np.concatenate(parts)

    @cached_property
    def volumes(self) -> Floats:
        """The integral of each node's shape function."""
        arrays = []
        for V in self._stack.spaces:
            first = ufl.TestFunction(V)[(0,) * len(V.value_shape)]
            vector = fem.assemble_vector(fem.form(first * ufl.dx, dtype=V.mesh.geometry.x.dtype))
            vector.scatter_reverse(la.InsertMode.add)
            arrays.append(vector.array)
        return self._stack.join(arrays)[:: self.block_size]
