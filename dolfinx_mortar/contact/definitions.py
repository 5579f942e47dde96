"""What the user says may come into contact."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real

import numpy.typing as npt

from dolfinx_mortar.arrays import Floats
from dolfinx_mortar.errors import CouplingError
from dolfinx_mortar.mortar.interfaces.ties import Side, is_side

#: A value, or a function of coordinates of shape `(3, n)`.
type Given = Callable[[Floats], npt.ArrayLike] | npt.ArrayLike


@dataclass(eq=False)
class RigidObstacle:
    """A rigid body that the nodes of a surface stay out of. It is read again at each solve.

    Give either `distance` or `gap`.

    Args:
        side: Facet tags and one or several values in them. By default, the boundary that no tie
            covers.
        distance: The signed distance to the obstacle, positive outside it, as a function of
            coordinates of shape `(3, n)`. Any smooth function with the same sign will do, since it
            is divided by its gradient, which also gives the direction of contact.
        gap: How far the surface may move along `direction`: a number, or such a function.
        direction: With `gap`, a vector or a function that points at the obstacle. By default, the
            surface's outward normal.
        friction: Coulomb's coefficient; infinite if what touches never slips.
        displacement: A vector `t` by which the obstacle has moved from where `distance` or `gap`
            puts it, or a `Constant`. Change it between solves, and friction drags the body along.
        rotation: With `distance`, a matrix `R` that takes the obstacle's point `x` to `R x + t`.
    """

    side: Side | None = None
    _: KW_ONLY
    distance: Callable[[Floats], npt.ArrayLike] | None = None
    gap: Given | None = None
    direction: Given | None = None
    friction: float = 0.0
    displacement: npt.ArrayLike | None = None
    rotation: npt.ArrayLike | None = None


@dataclass(eq=False)
class ContactPair:
    """Two surfaces that may press on each other and slide. Their meshes need not match.

    Without `first` and `second`, it stands for any untied surfaces that come to touch, of two parts
    or of one. With `first` alone, it stands for any of those facets. The softer part carries the
    pressure, and between equals the finer.

    Args:
        first: Facet tags and one or several values in them.
        second: Likewise, for the surface opposite.
        gap: The initial gap, negative for an interference: a number, or a function of coordinates
            of shape `(3, n)`. By default it is measured between the meshes.
        non_mortar: The side that carries the pressure: 0 for the first, 1 for the second. By
            default the softer does, and between equals the finer.
        friction: Coulomb's coefficient; infinite if what touches never slips.
        adjust: A node whose initial gap is less than this, or negative, just touches, without any
            strain. This is a deck's `ADJUST`, but the mesh is left as it is.
    """

    first: Side | None = None
    second: Side | None = None
    _: KW_ONLY
    gap: Given | None = None
    non_mortar: int | None = None
    friction: float = 0.0
    adjust: float | None = None


type Contact = RigidObstacle | ContactPair


def sides_of(contact: Contact) -> list[Side | None]:
    """The one or two surfaces of a contact. None stands for all that is not tied."""
    if isinstance(contact, RigidObstacle):
        return [contact.side]
    return [contact.first] if contact.second is None else [contact.first, contact.second]


def _is_size(value: object) -> bool:
    return isinstance(value, Real) and float(value) >= 0


def is_measured(pair: ContactPair) -> bool:
    """Whether the gap of a pair is just what lies between its meshes."""
    return pair.gap is None and pair.adjust is None


def _fault(contact: Contact) -> str | None:
    sides = sides_of(contact)
    if not all(is_side(side) or (len(sides) == 1 and side is None) for side in sides):
        return "needs each side as facet tags and a value, such as `(facet_tags, 1)`"
    if not _is_size(contact.friction):
        return f"needs `friction` to be a number that is not negative, unlike {contact.friction!r}"
    if isinstance(contact, ContactPair):
        if not (contact.adjust is None or _is_size(contact.adjust)):
            return f"needs `adjust` to be a number that is not negative, unlike {contact.adjust!r}"
        if len(sides) == 1 and contact.non_mortar is not None:
            return "takes `non_mortar` only with its two sides"
        return None if contact.non_mortar in (None, 0, 1) else "needs `non_mortar` to be 0 or 1"
    if (contact.distance is None) == (contact.gap is None):
        return "needs either `distance` or `gap`"
    if contact.distance is not None and not callable(contact.distance):
        return "needs `distance` to be a function of the coordinates"
    if contact.distance is not None and contact.direction is not None:
        return "takes its direction from `distance`; `direction` goes with `gap`"
    if contact.distance is None and contact.rotation is not None:
        return "takes a `rotation` only with `distance`"
    return None


def checked_contacts(contacts: Contact | Sequence[Contact]) -> list[Contact]:
    """The `contacts` of a problem, as a list."""
    listed = list(contacts) if isinstance(contacts, Sequence) else [contacts]
    if not listed or not all(isinstance(each, RigidObstacle | ContactPair) for each in listed):
        raise TypeError("`contacts` must list one or more RigidObstacle or ContactPair objects.")
    for k, contact in enumerate(listed):
        if fault := _fault(contact):
            raise CouplingError(f"Contact {k} {fault}.")
    return listed
