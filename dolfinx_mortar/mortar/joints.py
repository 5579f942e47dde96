"""The present state of a coupling's geometry, and the constraints that follow from it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Array, Bools, Floats, Ints
from dolfinx_mortar.errors import CouplingError
from dolfinx_mortar.mortar.constraints.tied_dofs import Constraints
from dolfinx_mortar.mortar.fields import Field
from dolfinx_mortar.mortar.interfaces.detection import find_overlap
from dolfinx_mortar.mortar.interfaces.meshes import MeshStack
from dolfinx_mortar.mortar.interfaces.tie_sides import TieSides
from dolfinx_mortar.mortar.interfaces.ties import Tie, is_automatic
from dolfinx_mortar.mortar.multipliers.sides import finer_sides, softer_sides
from dolfinx_mortar.mortar.multipliers.space import MultiplierSpace
from dolfinx_mortar.mortar.spaces import SpaceStack


def _factor(tie: Tie, k: int) -> complex:
    factor = complex(tie.factor)
    if factor == 0 or not np.isfinite(factor):
        raise CouplingError(
            f"The factor of interface {k} is {tie.factor}. It must be finite and not 0."
        )
    if abs(factor.imag) <= 4 * np.finfo(float).eps * abs(factor):
        return factor.real
    if not np.issubdtype(PETSc.ScalarType, np.complexfloating):
        raise CouplingError(
            f"The factor of interface {k} is {factor:.6g}, which needs a complex build of DOLFINx."
        )
    return factor


class Joints:
    """Where the sides of the ties touch as the meshes now lie. Collective throughout.

    Args:
        meshes: The meshes.
        fields: The fields that are tied.
        sides: The ties and their facets.
        kind: The kind of multiplier.
        tolerance: As in `Coupling`.

    Attributes:
        overlap: The facets that touch.
        near_misses: The interfaces that a somewhat larger tolerance would add.
    """

    def __init__(
        self,
        meshes: MeshStack,
        fields: Sequence[Field],
        sides: TieSides,
        kind: str,
        tolerance: float,
    ) -> None:
        self.meshes, self.fields, self._ties, self._kind = meshes, fields, sides.ties, kind
        surface, self._motions = sides.placed()
        automatic = next((k for k, tie in enumerate(self._ties) if is_automatic(tie)), -1)
        self.overlap, self.near_misses = find_overlap(meshes, surface, tolerance, automatic)
        self._rotations = [self._turns(field) for field in fields]
        self._last: tuple[Ints, list[MultiplierSpace]] | None = None

    def _turns(self, field: Field) -> Floats:
        turns = np.tile(np.eye(field.size), (len(self._ties), 1, 1))
        for k, motion in self._motions.items():
            if self._ties[k].rotate:
                turns[k] = field.turned(motion.rotation)
        return turns

    @cached_property
    def _finer(self) -> Ints:
        interfaces = self.overlap.interfaces
        sizes = np.reshape([each.facet_size for each in interfaces], (-1, 2))
        meshes = [self.meshes.mesh_of(part) for each in interfaces for part in each.parts]
        return finer_sides(sizes, np.array(meshes, dtype=int).reshape(-1, 2), self.fields[0])

    def default_sides(self, stack: SpaceStack, diagonal: Array | None) -> Ints:
        """The softer side of each interface, by an operator's diagonal, or else the finer."""
        if diagonal is None or not self.overlap.interfaces:
            return self._finer
        field, facets = self.fields[0], (self.overlap.surface, self.overlap.owned_facets)
        return softer_sides(*facets, field, diagonal[field.dofs_in(stack)], self._finer)

    def constraints(
        self, stack: SpaceStack, non_mortar: Ints, fixed: Bools, last: Constraints | None = None
    ) -> Constraints:
        """The constraints with the ties' present factors, or an earlier result that still holds."""
        factors = np.array([_factor(tie, k) for k, tie in enumerate(self._ties)])
        of_interface = np.array([interface.tie for interface in self.overlap.interfaces], dtype=int)
        transforms = [(factors[:, None, None] * turns)[of_interface] for turns in self._rotations]
        if last is not None and last.matches(non_mortar, transforms, fixed):
            return last
        if self._last is None or not np.array_equal(self._last[0], non_mortar):
            given = (non_mortar, self._kind)
            spaces = [MultiplierSpace(self.meshes, self.overlap, f, *given) for f in self.fields]
            self._last = non_mortar, spaces
        return Constraints(stack, self._last[1], non_mortar, transforms, fixed)
