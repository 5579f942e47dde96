"""Elastic bodies in frictionless contact with rigid obstacles and with each other."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_mortar.arrays import Floats
from dolfinx_mortar.contact.conditions import ContactConditions
from dolfinx_mortar.contact.definitions import (
    Contact,
    RigidObstacle,
    checked_contacts,
)
from dolfinx_mortar.contact.gaps import Gaps, mortar_gaps, rigid_gaps
from dolfinx_mortar.contact.sides import default_side, softer_side
from dolfinx_mortar.contact.surfaces import ContactSurfaces
from dolfinx_mortar.errors import CouplingError, warn
from dolfinx_mortar.meshes.assembly import Domain
from dolfinx_mortar.mortar.coupling import Coupling
from dolfinx_mortar.mortar.fields import Field
from dolfinx_mortar.mortar.interfaces.weights import GivenWeight, Weight
from dolfinx_mortar.multigrid.monotone.bounds import Bounds
from dolfinx_mortar.problems.inequality import InequalityProblem
from dolfinx_mortar.spaces.stack import Block
from dolfinx_mortar.system.assembled import AssembledSystem
from dolfinx_mortar.system.forms import Forms
from dolfinx_mortar.timing import timed


class ContactProblem(InequalityProblem):
    """Minimises `½ a(u, u) - L(u)` over the displacements that penetrate nothing. Collective.

    There is no friction, and strains and sliding are small: normals and opposite points are those
    of the undeformed meshes. A body may rest on its contacts alone.

    Args:
        a: The symmetric bilinear form, on vector Lagrange elements of degree 1 or 2; or a list with
            one for each space.
        L: The linear form, or a list of them.
        coupling: Any ties elsewhere, with dual multipliers.
        petsc_options_prefix: Prefix of the solver's options.
        contacts: The rigid obstacles and the pairs of surfaces.
        bcs: Dirichlet conditions on any of the spaces or their components.
        u: The function, or list of functions, to hold the solution; created if not given.
        method: As in `ObstacleProblem`.
        coarse_meshes: As in `LinearProblem`.
        allow_floating: Whether bodies may be left free to slide. The load along such a motion must
            then be in balance, and the solution has no mean sliding.
        weight: The factor `w` if the forms are integrals over `w dx`, as in `Coupling`; by default
            the coupling's. `pressure` is then the pressure itself, not `w` times it.
        petsc_options: Options of the solver, without the prefix. Those on the command line win.
        form_compiler_options: As in DOLFINx.
        jit_options: As in DOLFINx.
        entity_maps: As in DOLFINx.
    """

    def __init__(
        self,
        a: Forms,
        L: Forms,
        coupling: Coupling | None = None,
        *,
        petsc_options_prefix: str,
        contacts: Contact | Sequence[Contact],
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | Sequence[fem.Function] | None = None,
        method: str = "multigrid",
        coarse_meshes: Sequence[Domain] | None = None,
        allow_floating: bool = False,
        weight: GivenWeight | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        self._contacts = checked_contacts(contacts)
        super().__init__(
            a,
            L,
            coupling,
            prefix=petsc_options_prefix,
            bcs=bcs,
            u=u,
            method=method,
            coarse_meshes=coarse_meshes,
            allow_floating=allow_floating,
            options=petsc_options,
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
            entity_maps=entity_maps,
        )
        of_ties = None if coupling is None else coupling.weight
        if coupling is not None and of_ties is None and weight is not None and any(coupling.tied()):
            warn(
                "The problem has a `weight`, but its coupling has none, so the ties' multipliers"
                " come out times the weight. Give it to the `Coupling` too."
            )
        weight = of_ties if weight is None else weight
        self._weight = None if weight is None else Weight(weight)
        meshes, spaces = self.assembler.meshes, {id(V.mesh): V for V in self.stack.spaces}
        if any(
            V.value_shape != (meshes.dim,) or V.ufl_element().degree > 2 for V in spaces.values()
        ):
            raise ValueError(
                f"ContactProblem needs displacements of shape ({meshes.dim},) and degree 1 or 2."
                " For a scalar, use ObstacleProblem."
            )
        with timed("survey boundary"):
            self._surfaces = ContactSurfaces(meshes, self._contacts)
            self._field = Field([Block(spaces[id(mesh)]) for mesh in meshes])
        self._non_mortar: list[int] | None = None
        self._resultants: Floats | None = None

    def _gaps(self, k: int, system: AssembledSystem) -> tuple[Gaps, int]:
        """The conditions of contact `k`, and the side that carries them."""
        contact, meshes, field = self._contacts[k], self.assembler.meshes, self._field
        surface, name = self._surfaces.placed(k, self.assembler.coupling), f"contact {k}"
        if isinstance(contact, RigidObstacle):
            return rigid_gaps(meshes, field, surface, contact, self._weight, name), 0

        def gaps_on(side: int) -> Gaps | None:
            turned = replace(surface, side=surface.side ^ side)
            return mortar_gaps(meshes, field, turned, contact, self._weight, name)

        if contact.non_mortar is None:
            softer = softer_side(surface, field, system.diagonal[field.dofs_in(self.stack)])
            gaps, side = default_side(gaps_on, softer, self.stack, system.constraints)
        else:
            gaps = gaps_on(side := int(contact.non_mortar))
        if gaps is None:
            raise CouplingError(
                f"The sides of {name} do not face each other: the normals of one miss the other."
                " Check the tags and the positions."
            )
        if gaps.doubt:
            warn(gaps.doubt)
        return gaps, side

    @timed("solve")
    def solve(self) -> fem.Function | list[fem.Function]:
        """Assemble with the present coefficients, conditions, obstacles and meshes, and solve.

        Returns:
            The displacement `u`, as a function, or a list of them if `a` is a list.

        Raises:
            InfeasibleError: If a Dirichlet value lies inside an obstacle or another body.
            FloatingPartError: If nothing keeps a body from sliding, or the load pulls it away.
            CouplingError: If the sides of a pair do not face each other, or are tied.
            ConvergenceError: If the tolerance is not reached. Then `u` is left as it was.
        """
        count, system = len(checked_contacts(self._contacts)), self.assembler(self.bcs)
        with timed("contact conditions"):
            gaps, sides = zip(*(self._gaps(k, system) for k in range(count)), strict=True)
            conditions = ContactConditions(gaps, self.stack, system.constraints, system.lifting)
        bounds = Bounds(np.full(len(conditions.upper), -np.inf), conditions.upper)
        minimum = self.method.minimise(
            system, self.values(), bounds, conditions.frames, floats=self.floats
        )
        y, residual = minimum.iterate
        conditions.check(system.function(self.x.array_r))
        found = conditions.reactions(y, bounds.reactions(y, residual))
        active = found.active.astype(float)
        self._finish(minimum, -found.taken, active, [(found.forces, found.areas)])
        self._non_mortar = list(sides)
        self._resultants = found.resultants * (1 - 2 * np.array(sides))[:, None]
        return self.u

    @property
    def active(self) -> fem.Function | list[fem.Function]:
        """After a solve, 1 at the nodes that touch and 0 elsewhere; of a pair, on one side only."""
        return self._shown("active")

    @property
    def pressure(self) -> fem.Function | list[fem.Function]:
        """After a solve, the contact pressure, as a scalar function of degree 1.

        It is zero except on the surfaces of contact, and of a pair on the `non_mortar` side. Its
        integral there, with the `weight`, is the normal force.
        """
        return self._shown("pressure")

    @property
    def forces(self) -> Floats:
        """After a solve, a row for each contact with the total force on its first side."""
        return self._solved(self._resultants).copy()

    @property
    def non_mortar(self) -> list[int]:
        """After a solve, the side of each contact that has the pressure; 0 for an obstacle's."""
        return list(self._solved(self._non_mortar))
