"""Rigid motions of groups of parts."""

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Ints
from dolfinx_mortar.la.petsc_matrix import set_near_null_space
from dolfinx_mortar.spaces.bodies import Bodies
from dolfinx_mortar.spaces.stack_nodes import StackNodes


class RigidMotions(Bodies):
    """Groups of parts, as bodies. Collective.

    Args:
        nodes: The nodes.
        groups: The group of each part.
    """

    def __init__(self, nodes: StackNodes, groups: Ints) -> None:
        self._bs, count = nodes.block_size, int(groups.max()) + 1
        super().__init__(nodes.layout.comm, nodes.nodes.points, groups[nodes.parts], count)

    def attach(self, A: PETSc.Mat) -> None:
        """Give `A` the motions as its near null space, which algebraic multigrid needs."""
        set_near_null_space(A, self.motions(np.ones((len(self._arms), self._bs), dtype=bool)))
