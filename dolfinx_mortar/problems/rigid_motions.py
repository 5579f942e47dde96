"""Rigid motions of tied parts, and the search for ones that nothing resists."""

from itertools import combinations

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Array, Bools, Floats, Ints, max_by, sum_by
from dolfinx_mortar.errors import FloatingPartError
from dolfinx_mortar.parallel.components import local_components
from dolfinx_mortar.parallel.petsc_matrix import multiply, set_near_null_space
from dolfinx_mortar.parallel.routing import global_max, global_sum
from dolfinx_mortar.problems.nodes import StackNodes

# A motion is free if no dof feels a force above this share of its diagonal times the motion.
_NO_FORCE = 1e-12


class RigidMotions:
    """Constants and, for displacements, rotations, on each group of linked parts. Collective.

    Fields are arrays by owned node and component. They hold a motion for each group at once.

    Args:
        nodes: The nodes.
        count: The number of parts.
        links: Pairs of parts that act on each other.

    Attributes:
        group: The group of each owned node.
    """

    def __init__(self, nodes: StackNodes, count: int, links: Ints) -> None:
        self._comm, self._bs = nodes.layout.comm, nodes.block_size
        self._count, self._of_part = local_components(count, links)
        self.group: Ints = self._of_part[nodes.parts]
        points = nodes.nodes.points
        sums = self.sum(np.column_stack([points, np.ones(len(points))]))
        arms = points - (sums[:, :-1] / sums[:, -1:])[self.group]
        self._arms = arms / self.largest(arms)[self.group, None]

    def sum(self, values: Array) -> Array:
        """For each group, the sum of its nodes' rows."""
        return global_sum(self._comm, sum_by(self.group, values, self._count))

    def largest(self, field: Array) -> Floats:
        """For each group, the largest magnitude in a field."""
        return global_max(self._comm, max_by(self.group, np.abs(field).max(axis=1), self._count))

    def name(self, group: int) -> str:
        """The parts of a group, for messages."""
        parts = np.flatnonzero(self._of_part == group).tolist()
        return f"parts {parts}, which are tied together" if len(parts) > 1 else f"part {parts[0]}"

    def _modes(self, free: Bools) -> Floats:
        bs, arms = self._bs, self._arms
        planes = list(combinations(range(bs), 2)) if bs == arms.shape[1] else []
        modes = np.zeros((bs + len(planes), *free.shape))
        for c in range(bs):
            modes[c, :, c] = 1
        for k, (a, b) in enumerate(planes, start=bs):
            modes[k, :, a], modes[k, :, b] = -arms[:, b], arms[:, a]
        return modes * free

    def _gram(self, fields: Array) -> Array:
        gram = np.zeros((self._count, len(fields), len(fields)))
        for a, b in zip(*np.triu_indices(len(fields)), strict=True):
            products = np.einsum("nc,nc->n", fields[a].conj(), fields[b]).real
            gram[:, a, b] = gram[:, b, a] = np.bincount(self.group, products, self._count)
        return global_sum(self._comm, gram)

    def unresisted(self, A: PETSc.Mat, diagonal: Array, free: Bools) -> list[Floats]:
        """Independent motions of the free dofs that the condensed matrix does not resist."""
        shape = (-1, self._bs)
        modes = self._modes(free.reshape(shape))
        forces = np.array([multiply(A, mode) / diagonal.reshape(shape) for mode in modes])
        weakest = np.zeros((len(modes), self._count, len(modes)))
        grams = zip(self._gram(modes), self._gram(forces), strict=True)
        for group, (size, resistance) in enumerate(grams):
            lengths, axes = np.linalg.eigh(size)
            present = lengths > 1e-10 * lengths[-1]  # Conditions may wipe out whole modes.
            basis = axes[:, present] / np.sqrt(lengths[present])
            order = basis @ np.linalg.eigh(basis.T @ resistance @ basis)[1]
            weakest[: present.sum(), group] = order.T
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
        set_near_null_space(A, self._modes(np.ones((len(self._arms), self._bs), dtype=bool)))
