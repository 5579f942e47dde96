"""Rigid motions of tied parts, and the search for ones that nothing resists."""

from itertools import combinations

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Array, Bools, Floats, max_by, sum_by
from dolfinx_mortar.errors import FloatingPartError
from dolfinx_mortar.mortar.detection import Interface
from dolfinx_mortar.mortar.spaces import SpaceStack
from dolfinx_mortar.parallel.components import local_components
from dolfinx_mortar.parallel.petsc_matrix import multiply, set_near_null_space
from dolfinx_mortar.parallel.routing import global_max, global_sum

# A motion is free if no dof feels a force above this share of its diagonal times the motion.
_NO_FORCE = 1e-12


class RigidMotions:
    """Constants and, for displacements, rotations, on each group of tied parts. Collective."""

    def __init__(self, stack: SpaceStack, interfaces: list[Interface]) -> None:
        self._comm, self._bs = stack.comm, stack.block_size
        links = np.array([interface.parts for interface in interfaces])
        self._count, self._of_part = local_components(int(stack.part_offsets[-1]), links)
        self._group = self._of_part[stack.node_parts]
        points = stack.nodes.points
        sums = self._sum(np.column_stack([points, np.ones(len(points))]))
        arms = points - (sums[:, :-1] / sums[:, -1:])[self._group]
        self._arms = arms / self._largest(arms)[self._group, None]

    def _sum(self, values: Array) -> Array:
        return global_sum(self._comm, sum_by(self._group, values, self._count))

    def _largest(self, values: Array) -> Floats:
        return global_max(self._comm, max_by(self._group, np.abs(values).max(axis=1), self._count))

    def modes(self, free: Bools) -> Floats:
        """The motions of all groups at once on the free dofs, by mode, node and component."""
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
            gram[:, a, b] = gram[:, b, a] = np.bincount(self._group, products, self._count)
        return global_sum(self._comm, gram)

    def check_held(self, A: PETSc.Mat, diagonal: Array, free: Bools) -> None:
        """Raise a `FloatingPartError` unless the condensed matrix resists every motion."""
        modes = self.modes(free)
        forces = np.array([multiply(A, mode) / diagonal for mode in modes])
        weakest = np.zeros((self._count, len(modes)))
        grams = zip(self._gram(modes), self._gram(forces), strict=True)
        for group, (size, resistance) in enumerate(grams):
            lengths, axes = np.linalg.eigh(size)
            present = lengths > 1e-10 * lengths[-1]  # Conditions may wipe out whole modes.
            if present.any():
                basis = axes[:, present] / np.sqrt(lengths[present])
                weakest[group] = basis @ np.linalg.eigh(basis.T @ resistance @ basis)[1][:, 0]
        motion, force = (
            self._largest(np.einsum("nm,mnc->nc", weakest[self._group], fields))
            for fields in (modes, forces)
        )
        for group in np.flatnonzero(force < _NO_FORCE * motion).tolist():
            parts = np.flatnonzero(self._of_part == group).tolist()
            subject = (
                f"parts {parts}, which are tied together" if len(parts) > 1 else f"part {parts[0]}"
            )
            kind = "a rigid motion" if len(modes) > self._bs else "a constant"
            raise FloatingPartError(
                f"Nothing holds {subject}: {kind} can be added to the solution there. Add Dirichlet"
                " conditions that prevent it, or a tie to a part that is held."
            )

    def attach(self, A: PETSc.Mat) -> None:
        """Give `A` the motions as its near null space, which algebraic multigrid needs."""
        set_near_null_space(A, self.modes(np.ones((len(self._arms), self._bs), dtype=bool)))
