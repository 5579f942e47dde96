"""What the user is told about the interfaces that were found, and those that were not."""

from collections.abc import Sequence

import numpy as np

from dolfinx_mortar.errors import CouplingError
from dolfinx_mortar.mortar.interfaces.detection import Interface
from dolfinx_mortar.mortar.interfaces.ties import Tie, is_automatic
from dolfinx_mortar.mortar.joints import Joints

_MOST_LISTED = 5


def table_of(parts: int, interfaces: Sequence[Interface], tied: Sequence[bool]) -> str:
    """A line for each interface."""
    count = len(interfaces)
    lines = [
        f"Coupling of {parts} part{'s' * (parts != 1)} at {count} interface{'s' * (count != 1)}",
        f"{'interface':>11}{'parts':>12}{'area':>13}{'covered':>18}{'largest gap':>13}",
    ]
    for k, interface in enumerate(interfaces):
        sides = "{} | {}".format(*interface.parts)
        covered = "{:.1%} | {:.1%}".format(*interface.covered)
        lines.append(
            f"{k:>11}{sides:>12}{interface.area:>13.6g}{covered:>18}{interface.gap:>13.2g}"
            + "  not tied" * (not tied[k])
        )
    return "\n".join(lines)


def describe_misses(misses: Sequence[Interface]) -> str:
    """The places that narrowly miss the tolerance."""
    places = [
        f"parts {miss.parts[0]} and {miss.parts[1]} over an area of {miss.area:.3g}, with gaps"
        f" up to {miss.gap:.3g}, about {miss.gap / max(miss.facet_size):.2g} of a facet's diameter"
        for miss in misses[:_MOST_LISTED]
    ]
    more = [f"and {len(misses) - _MOST_LISTED} more"] * (len(misses) > _MOST_LISTED)
    return (
        f"Some surfaces narrowly miss the tolerance and are not tied: {'; '.join(places + more)}."
        " Raise `tolerance` to tie them."
    )


def check_contact(joints: Joints, ties: Sequence[Tie], tolerance: float) -> None:
    """Raise a `CouplingError` if a part or a tie that must touch something does not."""
    interfaces, count = joints.overlap.interfaces, int(joints.meshes.part_offsets[-1])
    advice = f"Facets touch if they face each other within {tolerance:g} of their diameter. " + (
        describe_misses(joints.near_misses)
        if joints.near_misses
        else "Check positions and units, or raise `tolerance`."
    )
    found = {interface.tie for interface in interfaces}
    for k, tie in enumerate(ties):
        if tie.required and not is_automatic(tie) and k not in found:
            direction = " The mapping must take the first onto the second." * (
                tie.mapping is not None
            )
            raise CouplingError(
                f"The sides of interface {k} ({tie}) do not touch.{direction} {advice}"
            )
    if not any(tie.required and is_automatic(tie) for tie in ties):
        return
    if count < 2 and not interfaces:
        raise CouplingError(
            "The mesh is one connected part, so there is nothing to tie. Parts must not share"
            " nodes; to tie a part to itself, give `interfaces`."
        )
    tied = [part for interface in interfaces for part in interface.parts]
    if loose := np.setdiff1d(np.arange(count), tied).tolist():
        subject = f"Parts {loose} do" if len(loose) > 1 else f"Part {loose[0]} does"
        raise CouplingError(
            f"{subject} not touch any other part. {advice} To leave a part untied, give"
            " `interfaces=[Tie(required=False)]`."
        )
