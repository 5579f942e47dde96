"""Rigid motions of tied parts, and the search for ones that nothing resists."""

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Array, Bools, Floats, Ints
from dolfinx_mortar.errors import FloatingPartError
from dolfinx_mortar.geometry.bodies import Bodies, weakest_first
from dolfinx_mortar.parallel.components import local_components
from dolfinx_mortar.parallel.petsc_matrix import multiply, set_near_null_space
from dolfinx_mortar.problems.nodes import StackNodes

# A motion is free if no dof feels a force above this share of its diagonal times the motion.
_NO_FORCE = 1e-12


class RigidMotions(Bodies):
    """The groups of linked parts, as bodies. Collective.

    Args:
        nodes: The nodes.
        count: The number of parts.
        links: Pairs of parts that act on each other.
    """

    def __init__(self, nodes: StackNodes, count: int, links: Ints) -> None:
        self._bs = nodes.block_size
        groups, self._of_part = local_components(count, links)
        super().__init__(nodes.layout.comm, nodes.nodes.points, self._of_part[nodes.parts], groups)

    def name(self, group: int) -> str:
        """The parts of a group, for messages."""
        parts = np.flatnonzero(self._of_part == group).tolist()
        return f"parts {parts}, which are tied together" if len(parts) > 1 else f"part {parts[0]}"

    def unresisted(self, A: PETSc.Mat, diagonal: Array, free: Bools) -> list[Floats]:
        """Independent motions of the free dofs that the condensed matrix does not resist."""
        shape = (-1, self._bs)
        modes = self.motions(free.reshape(shape))
        forces = np.array([multiply(A, mode) / diagonal.reshape(shape) for mode in modes])
        weakest = np.zeros((len(modes), self.count, len(modes)))
        grams = zip(self.gram(modes, modes), self.gram(forces, forces), strict=True)
        for group, (size, resistance) in enumerate(grams):
            order = weakest_first(size, resistance)[1].T
            weakest[: len(order), group] = order
        found = []
        for weights in weakest:
            motion, force = (
                np.einsum("nm,mnc->nc", weights[self.group], fields) for fields in (modes, forces)
            )
            floats = self.largest(force) < _NO_FORCE * self.largest(motion)
            if not floats.any():
                break
            found.append(motion * floats[self.group, None])
        return found

    def refuse(self, motion: Floats, advice: str) -> None:
        """Raise the `FloatingPartError` for a motion that nothing resists."""
        kind = "a rigid motion" if self._bs == self._arms.shape[1] else "a constant"
        parts = self.name(int(np.flatnonzero(self.largest(motion))[0]))
        raise FloatingPartError(
            f"Nothing holds {parts}: {kind} can be"
            " added to the solution there. Add Dirichlet conditions that prevent it, or a tie to a"
            f" part that is held{advice}."
        )

    def attach(self, A: PETSc.Mat) -> None:
        """Give `A` the motions as its near null space, which algebraic multigrid needs."""
        set_near_null_space(A, self.motions(np.ones((len(self._arms), self._bs), dtype=bool)))
