"""The results that every problem with contacts shows."""

from functools import cached_property

import numpy as np
from dolfinx import fem

from dolfinx_mortar.arrays import Floats
from dolfinx_mortar.contact.configuration import Configuration
from dolfinx_mortar.contact.model import ContactModel, LoadStep
from dolfinx_mortar.contact.reactions import Reactions, Tractions
from dolfinx_mortar.contact.results import NodalResults
from dolfinx_mortar.problems.base import Problem

type Functions = fem.Function | list[fem.Function]


class ProblemWithContacts(Problem):
    """Base of the problems that take `contacts`. Each solve is a load step."""

    _model: ContactModel | None = None
    _resultants: Floats | None = None

    @cached_property
    def _nodal(self) -> NodalResults:
        return NodalResults(self.stack)

    def _conclude(
        self,
        model: ContactModel,
        step: LoadStep,
        tractions: Tractions,
        configuration: Configuration,
    ) -> None:
        """Show the results of a load step, and measure the slip from there."""
        nodal, model.last = self._nodal, step
        parts = model.nodes().parts
        untagged = [parts if model.is_automatic(k) else None for k in range(len(step.sides))]
        found = Reactions.of(configuration.conditions, tractions, untagged)
        nodal.mark(nodal.active, found.active.astype(float))
        nodal.mark(nodal.slipping, found.slipping.astype(float))
        nodal.load(nodal.pressure, [(found.forces, found.areas)])
        nodal.load(nodal.traction, [(found.vectors, found.areas)])
        self._resultants = found.resultants * np.where(np.array(step.sides) == 1, -1, 1)[:, None]

    def _concluded(self) -> tuple[ContactModel, Floats]:
        if self._model is None:
            raise RuntimeError("There are no results of contact, since there are no `contacts`.")
        if self._resultants is None:
            raise RuntimeError("There is no solution yet. Call solve() first.")
        return self._model, self._resultants

    def _contact_result(self, name: str) -> Functions:
        self._concluded()
        return self.shaped(getattr(self._nodal, name))

    @property
    def active(self) -> Functions:
        """After a solve, 1 at the nodes that touch and 0 elsewhere; of a pair, on one side only."""
        return self._contact_result("active")

    @property
    def slipping(self) -> Functions:
        """After a solve, 1 at the `active` nodes that friction does not hold, and 0 elsewhere."""
        return self._contact_result("slipping")

    @property
    def pressure(self) -> Functions:
        """After a solve, the contact pressure, as a scalar function of degree 1.

        It is zero except on the surfaces of contact, and of a pair on the `non_mortar` side. Its
        integral there, with the `weight`, is the normal force. Under finite deformation it is per
        unit of the deformed area.
        """
        return self._contact_result("pressure")

    @property
    def traction(self) -> Functions:
        """After a solve, pressure and friction as one vector function, where `pressure` is.

        It is the force per unit of area on the side that holds it.
        """
        return self._contact_result("traction")

    @property
    def forces(self) -> Floats:
        """After a solve, a row for each contact with the total force on its first side.

        Of a pair without two sides, that is the part with the lower number wherever two touch.
        """
        return self._concluded()[1].copy()

    @property
    def non_mortar(self) -> list[int]:
        """After a solve, the side of each contact that has the pressure; 0 for an obstacle's."""
        return [max(side, 0) for side in self._concluded()[0].last.sides]
