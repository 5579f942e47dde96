"""The sets and joints that files declare, and how those joints compare with what touches."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from dolfinx import fem

from dolfinx_mortar.errors import CouplingError, GapWarning, HingeWarning, NearMissWarning
from dolfinx_mortar.io.joints import Assemblies
from dolfinx_mortar.io.tags import group_sizes
from dolfinx_mortar.meshes.names import GROUP
from dolfinx_mortar.mortar.coupling import Coupling
from dolfinx_mortar.mortar.interfaces.detection import Interface
from dolfinx_mortar.mortar.interfaces.ties import Tie

# Two measures of one curved interface differ by less than this share.
_SAME_AREA = 0.01


@dataclass(frozen=True)
class NamedSet:
    """A set in the files, with the number of `cells`, `facets`, `nodes` or such that it holds."""

    name: str
    holds: str
    size: int


@dataclass(frozen=True)
class DeclaredJoint:
    """A joint in a deck.

    Attributes:
        kind: `tie`, `cyclic tie` or `contact`.
        name: The tie's name, or that of the pair's interaction.
        place: Its file and line.
        sides: The names of its dependent and its independent surface.
        tolerance: Its position tolerance, if it has one.
        friction: Its coefficient of friction, or None if it cannot slip at all.
        fault: Why it cannot be used, if it cannot.
        parts: The pairs of parts between which its sides touch.
        area: That in which they touch.
    """

    kind: str
    name: str
    place: str
    sides: list[str]
    tolerance: float | None
    friction: float | None
    fault: str
    parts: list[tuple[int, int]] = field(default_factory=list)
    area: float = 0.0


def named_sets(meshes: Assemblies) -> list[NamedSet]:
    """The groups and the sets of nodes. Collective."""
    sizes = Counter[tuple[str, str]]()
    for data in meshes:
        mesh, tdim = data.mesh, data.mesh.topology.dim
        holds = {0: "vertices", 1: "edges", tdim - 1: "facets", tdim: "cells"}
        for key, entities in data.groups.items():
            if key.origin == GROUP:
                sizes[key.name, holds[key.dim]] += int(group_sizes(mesh, key.dim, [entities])[0])
        for each in data.nodes.sets if data.nodes else []:
            size = mesh.comm.allreduce(len(each.points))
            sizes[each.name, "surface nodes" if each.surface else "nodes"] += size
    return [NamedSet(*key, size) for key, size in sizes.items()]


def _touching(
    spaces: Sequence[fem.FunctionSpace], ties: list[Tie], tolerance: float | None
) -> list[Interface]:
    with warnings.catch_warnings():
        for category in (NearMissWarning, GapWarning, HingeWarning):
            warnings.simplefilter("ignore", category)
        return list(Coupling(spaces, interfaces=ties, tolerance=tolerance).interfaces)


class DeclaredJoints:
    """The joints of some decks, and where their sides touch. Collective to create.

    Attributes:
        joints: In the order of the decks.
    """

    def __init__(
        self, meshes: Assemblies, spaces: Sequence[fem.FunctionSpace], tolerance: float | None
    ) -> None:
        self.joints: list[DeclaredJoint] = []
        self._areas: defaultdict[tuple[int, int, str], float] = defaultdict(float)
        for joint in meshes.joints:
            found, fault = [], ""
            try:
                ties = [replace(tie, required=False) for tie in meshes.ties_of(joint)]
                found = _touching(spaces, ties, tolerance)
            except CouplingError as error:
                fault = meshes.fault_of(joint) or str(error).rstrip(".")
            kind = "cyclic tie" if joint.sectors else joint.kind
            for each in found:
                self._areas[min(each.parts), max(each.parts), kind] += each.area
            self.joints.append(
                DeclaredJoint(
                    kind,
                    joint.name,
                    joint.place,
                    [side.name for side in joint.sides or ()],
                    joint.tolerance,
                    joint.friction if np.isfinite(joint.friction) else None,
                    fault,
                    [each.parts for each in found],
                    sum(each.area for each in found),
                )
            )

    def differences(self, found: Sequence[Interface], label: Callable[[int], str]) -> list[str]:
        """How the joints differ from the interfaces that a coupling finds by itself."""
        lines, touching = [], {frozenset(each.parts) for each in found}
        for joint in self.joints:
            subject = f"The {joint.kind} at {joint.place}"
            if joint.fault:
                lines.append(f"{subject} cannot be used: {joint.fault}.")
            elif not joint.parts:
                lines.append(f"{subject} has sides that do not touch.")
            elif all(first == second for first, second in joint.parts):
                lines.append(f"{subject} joins a part to itself, which is not found by default.")
            elif not touching.issuperset(map(frozenset, joint.parts)):
                lines.append(f"{subject} joins parts that are not found to touch by default.")
        for each in found if self.joints else []:
            areas = {
                k: self._areas[min(each.parts), max(each.parts), k] for k in ("tie", "contact")
            }
            subject = "Parts {} and {}".format(*map(label, each.parts))
            if abs(areas["tie"] - each.area) > _SAME_AREA * each.area:
                contact = f" and has {areas['contact']:.6g} in contact" * (areas["contact"] > 0)
                lines.append(
                    f"{subject} would be tied over an area of {each.area:.6g} by default, but the"
                    f" deck ties {areas['tie']:.6g}{contact}."
                )
        return lines
