"""What Newton's method needs to know of the contacts at one displacement."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dolfinx_mortar.arrays import Floats, Ints, distinct_rows
from dolfinx_mortar.contact.conditions import ContactConditions
from dolfinx_mortar.contact.reactions import Tractions
from dolfinx_mortar.la.sparse import RowMatrix


@dataclass(frozen=True)
class Derivatives:
    """What the motion of the surfaces adds to a linearisation. The columns are the dofs.

    Attributes:
        forces: To the forces on the dofs, under fixed tractions.
        penetrations: To each function's weighted penetration.
        slips: To each component of its weighted slip.
    """

    forces: RowMatrix
    penetrations: RowMatrix
    slips: RowMatrix


@dataclass(frozen=True)
class Slip:
    """The slip in a load step, `B now - Q (B before) - drift`, with `B` the mean jump at a node.

    Attributes:
        now: The present displacement or position, at the owned dofs.
        before: That of the last load step.
        turns: For each function, the rotation `Q` of its surface since then.
        drift: For each, the motion of an obstacle that `Q` leaves.
        further: A displacement beyond `now`, which might be lost in its rounding.
    """

    now: Floats
    before: Floats
    turns: Floats
    drift: Floats
    further: Floats | float = 0.0


@dataclass(frozen=True)
class Configuration:
    """The contacts at one displacement. Methods are collective.

    Attributes:
        conditions: Those of no penetration.
        offset: The displacement from where their surfaces are.
        friction: The coefficient of each contact.
        slip: How to measure the slip.
        derivatives: The geometric terms under given tractions, if the surfaces move.
    """

    conditions: ContactConditions
    offset: Floats
    friction: Floats
    slip: Slip
    derivatives: Callable[[Tractions], Derivatives] | None = None

    @cached_property
    def keys(self) -> Ints:
        """The node, contact and face of each row, which name it in any configuration."""
        conditions = self.conditions
        return np.array([conditions.node, conditions.contact, conditions.joined("faces")])

    def frozen(self, change: Floats) -> "Configuration":
        """The same surfaces under a further displacement, which is taken to be small."""
        slip = replace(self.slip, further=change)
        return replace(self, offset=self.offset + change, slip=slip, derivatives=None)

    def taken_over(self, tractions: Tractions, earlier: "Configuration") -> Tractions:
        """The tractions of another configuration, on the rows of this one.

        Against an obstacle a node keeps its force, so that its area needs no linearisation. A
        spare function takes the tractions of those that it was shared out to.
        """
        old, new = earlier.conditions, self.conditions
        if old is new:
            return tractions
        table, place = distinct_rows(*np.hstack([earlier.keys, self.keys]))
        source = np.full(len(table), len(old.node))
        source[place[: len(old.node)]] = np.arange(len(old.node))
        source = source[place[len(old.node) :]]
        given = [tractions.pressure, tractions.touching, tractions.slipping, tractions.shear]
        values = np.column_stack(given)
        own, shared, sizes = (
            np.pad(each, ((0, 1), (0, 0)))[source]
            for each in (values, old.shares.apply(values), old.sizes[:, None])
        )
        values = np.where(new.joined("spare")[:, None], shared, own)
        ratio, marks = np.where(new.rigid, sizes[:, 0] / new.sizes, 1), values[:, 1:3].T > 0.5
        return Tractions(values[:, 0] * ratio, values[:, 3:] * ratio[:, None], marks[0], marks[1])
