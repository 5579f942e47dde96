"""How much of a Newton step in contact to take."""

import numpy as np

from dolfinx_mortar.arrays import Floats
from dolfinx_mortar.contact.coulomb import ActiveSet
from dolfinx_mortar.errors import FloatingPartError
from dolfinx_mortar.parallel.routing import global_max, global_sum
from dolfinx_mortar.system.assembled import AssembledSystem
from dolfinx_mortar.system.null_space import NullSpace

#: Springs of this share of the diagonal hold each step of a floating part.
SOFT = 1e-7
# A part is lost if it has been in flight for so many steps without meeting anything.
_LONGEST_FLIGHT = 3
# On moving surfaces, a step may push a node this share of a cell into the other body, and slide
# it this many facets along that.
_DEEPEST, _FARTHEST = 0.4, 1.0
# From these steps on, one that follows no progress is damped: on fixed and on moving surfaces.
_PATIENCE, _MOVING_PATIENCE = 20, 4


def _damping(norms: Floats, patience: int) -> float:
    """The share of the next step to take, after some residual norms.

    It is halved when the norm rises, down to a quarter, and doubled at a new lowest. Every tenth
    step is whole, since short ones alone can stay at a kink.
    """
    share = 1.0
    for k in range(max(patience, (len(norms) - 1) // 10 * 10 + 1), len(norms)):
        if norms[k] <= norms[1:k].min():
            share = min(2 * share, 1)
        elif norms[k] > norms[k - 1]:
            share = max(share / 2, 0.25)
    return share


def _lost(free: NullSpace, amounts: Floats) -> FloatingPartError:
    return FloatingPartError(
        f"Nothing holds {free.motions.name(int(np.abs(amounts).argmax()))} against the load: it"
        " slides off, is pulled away from its contacts, or tips over. Check the direction and the"
        " size of the load and the friction, or prescribe the displacement instead."
    )


class StepLength:
    """Shortens the steps of one solve. Collective.

    A step is a flight if the soft springs alone hold it. It then goes only as far as the first node
    that would touch or stick.
    """

    def __init__(self) -> None:
        self._flights = 0

    def __call__(
        self,
        system: AssembledSystem,
        active: ActiveSet,
        step: tuple[Floats, Floats, Floats],
        norms: Floats,
        *,
        lifted: bool,
    ) -> tuple[float, bool]:
        """The share of a step to take, and whether it is a flight.

        Args:
            system: The stiffness, with the springs.
            active: The rows that the step was found with.
            step: That of the free dofs, that of all dofs, and the forces that drive the latter.
            norms: The residual norms so far.
            lifted: Whether the step also brings in new Dirichlet values.

        Raises:
            FloatingPartError: If a part keeps flying without meeting anything.
        """
        comm, moving = system.matrix.layout.comm, active.configuration.derivatives is not None
        v, du, driving = step
        pull = 0 * v if system.springs is None else system.springs * v
        sums = [du @ system.matrix.multiply(du), du @ driving, pull @ v, pull @ pull]
        energy, work, in_springs, squared_pull = global_sum(comm, np.array(sums)).tolist()
        if system.null_space is not None and in_springs > abs(energy):
            give = squared_pull**0.5 / float(
                global_max(comm, np.abs(system.diagonal).max(initial=0))
            )
            share = min(active.until_contact(du, give), active.until_reversal(du, give))
            self._flights = 0 if share < 1 else self._flights + 1
            if self._flights == _LONGEST_FLIGHT:
                raise _lost(
                    system.null_space, global_sum(comm, system.null_space.motions.values.T @ pull)
                )
            return share if share < 1 else SOFT, True
        self._flights, share = 0, 1.0
        if not lifted:
            damped = _damping(norms, _MOVING_PATIENCE if moving else _PATIENCE)
            share = min(damped, active.until_braked(du, min(abs(energy), abs(work))))
        if moving:
            free = system.constraints.prolong(v * system.constraints.free)
            share = min(share, active.until_contact(free, _DEEPEST * active.reach))
        if moving and not lifted:
            share = min(share, active.until_moved(du, _FARTHEST, pairs_only=True))
        return share, False
