"""Solving for parts that nothing holds, under a load that is in balance.

A spring at one dof for each free motion makes the matrix definite. A balanced load leaves the
springs slack, so they change nothing but the motion, which is then taken out of the solution.
"""

import numpy as np

from dolfinx_mortar.arrays import Array, Bools, Floats
from dolfinx_mortar.errors import FloatingPartError
from dolfinx_mortar.problems.condensation import CondensedSystem
from dolfinx_mortar.problems.nodes import StackNodes
from dolfinx_mortar.problems.rigid_motions import RigidMotions

#: The springs may carry this share of the sum of all loads, to leave room for the solver's error.
IMBALANCE = 1e-6


class FloatingParts:
    """The free motions of a system. Collective throughout.

    Attributes:
        springs: What to add to its diagonal to hold them.
    """

    def __init__(
        self, nodes: StackNodes, motions: RigidMotions, system: CondensedSystem, free: list[Floats]
    ) -> None:
        self._nodes, self._motions, self._shape = nodes, motions, free[0].shape
        tied = (system.constraints.prolong(mode.ravel()) for mode in free)
        self._modes = np.array([mode.reshape(self._shape) for mode in tied])
        self.springs = system.diagonal * self._pins(free).ravel()

    def _pins(self, modes: list[Floats]) -> Bools:
        """In each group, dofs at which the motions are as independent as can be."""
        motions, group = self._motions, self._motions.group
        dofs = self._nodes.layout.blocked(self._shape[1])
        numbers, pins = 1.0 + dofs.indices().reshape(self._shape), np.zeros(self._shape, dtype=bool)
        while modes:
            mode, *modes = modes
            peaks = numbers * (np.abs(mode) == motions.largest(mode)[group, None]) * (mode != 0)
            pin = (peaks == motions.largest(peaks)[group, None]) & (peaks > 0)
            at_pin = [motions.sum((field * pin).sum(axis=1)) for field in (mode, *modes)]
            ratios = np.array(at_pin[1:]).reshape(-1, len(at_pin[0])) / np.where(
                at_pin[0], at_pin[0], 1
            )
            modes = [other - r[group, None] * mode for other, r in zip(modes, ratios, strict=True)]
            pins |= pin
        return pins

    def check_balance(self, solution: Array, load: Array, tolerance: float) -> None:
        """Raise a `FloatingPartError` if the springs carry a share of the load."""
        carried, total = (
            self._motions.sum(np.abs(forces).reshape(self._shape).sum(axis=1))
            for forces in (self.springs * solution, load)
        )
        for group in np.flatnonzero(carried > max(IMBALANCE, 100 * tolerance) * total).tolist():
            raise FloatingPartError(
                f"Nothing holds {self._motions.name(group)}, and the load there is not in balance:"
                f" it would take a force of {carried[group]:.3g} to hold it."
            )

    def with_slack_springs(self, values: Array) -> Array:
        """A function less the free motion that makes it vanish at the springs."""
        return self._without(values, (self.springs != 0).reshape(self._shape))

    def without_motions(self, values: Array) -> Array:
        """A tied function less its mean free motion."""
        return self._without(values, self._nodes.volumes[:, None])

    def _without(self, values: Array, weights: Array) -> Array:
        group, modes, values = self._motions.group, self._modes, values.reshape(self._shape)
        weighted = modes.conj() * weights
        gram = self._motions.sum(np.einsum("anc,bnc->nab", weighted, modes))
        means = self._motions.sum(np.einsum("anc,nc->na", weighted, values))
        amounts = (np.linalg.pinv(gram) @ means[:, :, None])[:, :, 0]
        return (values - np.einsum("na,anc->nc", amounts[group], modes)).ravel()
