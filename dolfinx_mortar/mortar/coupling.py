"""The tie between independently meshed parts."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from dolfinx_mortar.errors import CouplingError, check_choice
from dolfinx_mortar.mortar.detection import (
    DEFAULT_TOLERANCE,
    MAX_TOLERANCE,
    Interface,
    find_overlap,
)
from dolfinx_mortar.mortar.spaces import SpaceStack
from dolfinx_mortar.mortar.surface import boundary_surface
from dolfinx_mortar.mortar.tagged_sides import Side, describe_sides, tagged_surface
from dolfinx_mortar.timing import timed


class Coupling:
    """Ties parts where they touch, by the mortar method. Collective.

    Across each interface Γ the solution satisfies `∫_Γ μ · (u₀ - u₁) ds = 0` for every multiplier
    `μ`. A coupling holds the geometry only, and serves any number of problems: the side that
    carries the multiplier depends on a problem's operator, and the multipliers on its conditions.

    A part is a connected piece of a mesh. Parts are numbered from zero, space by space, and within
    a mesh as in `read_assembly(...).parts`.

    Args:
        spaces: One space on a mesh of separate parts, or a list with one space for each mesh.
        interfaces: Pairs of sides to tie, each side being facet tags and one or several values in
            them: `[((tags, 1), (tags, 2))]`. By default all parts are tied wherever they touch.
        multiplier: The multiplier space.
        tolerance: Largest gap or penetration that counts as touching, as a share of the local
            facet diameter; 0.02 by default. Curved surfaces are allowed their faceting on top.

    Raises:
        CouplingError: If a part or a given interface touches nothing, a tag is unknown, or the
            spaces cannot be tied to each other.
    """

    @timed("find interfaces")
    def __init__(
        self,
        spaces: fem.FunctionSpace | Sequence[fem.FunctionSpace],
        *,
        interfaces: Sequence[tuple[Side, Side]] | None = None,
        multiplier: str = "dual",
        tolerance: float | None = None,
    ) -> None:
        check_choice("multiplier", multiplier, ["dual"])
        self._tolerance = DEFAULT_TOLERANCE if tolerance is None else float(tolerance)
        if not 0 < self._tolerance <= MAX_TOLERANCE:
            raise CouplingError(
                f"The tolerance is {tolerance}. It is a share of the local facet diameter, not a"
                f" length, and must be positive and at most {MAX_TOLERANCE:g}."
            )
        self._stack = SpaceStack(spaces if isinstance(spaces, Sequence) else [spaces])
        surface = boundary_surface(self._stack)
        if interfaces is not None:
            surface = tagged_surface(self._stack, surface, interfaces)
        self._overlap = find_overlap(
            self._stack.comm, surface, self._tolerance, tagged=interfaces is not None
        )
        if interfaces is None:
            self._check_all_parts_touch()
        else:
            self._check_all_sides_touch(interfaces)

    @property
    def spaces(self) -> list[fem.FunctionSpace]:
        """The spaces that are tied."""
        return list(self._stack.spaces)

    @property
    def interfaces(self) -> list[Interface]:
        """The interfaces, in the order given or else by their parts; the same on every rank."""
        return list(self._overlap.interfaces)

    def __str__(self) -> str:
        count = len(self._overlap.interfaces)
        lines = [
            f"Coupling of {self._stack.part_offsets[-1]} parts at {count}"
            f" interface{'s' * (count != 1)}",
            f"{'interface':>11}{'parts':>12}{'area':>13}{'covered':>18}{'largest gap':>13}",
        ]
        for k, interface in enumerate(self._overlap.interfaces):
            parts = "{} | {}".format(*interface.parts)
            covered = "{:.1%} | {:.1%}".format(*interface.covered)
            lines.append(
                f"{k:>11}{parts:>12}{interface.area:>13.6g}{covered:>18}{interface.gap:>13.2g}"
            )
        return "\n".join(lines)

    def _advice(self) -> str:
        return (
            f"Facets touch if they face each other within {self._tolerance:g} of their diameter."
            " Check positions and units, or raise `tolerance`."
        )

    def _check_all_parts_touch(self) -> None:
        count = int(self._stack.part_offsets[-1])
        if count < 2:
            raise CouplingError(
                "The mesh is one connected part, so there is nothing to tie. Parts must not share"
                " nodes; to tie a part to itself, give `interfaces`."
            )
        tied = [part for interface in self._overlap.interfaces for part in interface.parts]
        loose = np.setdiff1d(np.arange(count), tied).tolist()
        if loose:
            subject = f"Parts {loose} do" if len(loose) > 1 else f"Part {loose[0]} does"
            raise CouplingError(
                f"{subject} not touch any other part. {self._advice()} To leave a part untied,"
                " list the ties in `interfaces`."
            )

    def _check_all_sides_touch(self, interfaces: Sequence[tuple[Side, Side]]) -> None:
        for k in np.setdiff1d(np.arange(len(interfaces)), self._overlap.given):
            raise CouplingError(
                f"The sides of interface {k} ({describe_sides(interfaces[k])}) do not touch."
                f" {self._advice()}"
            )
