"""The semismooth Newton method for contact with friction or finite deformation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Floats
from dolfinx_mortar.contact.configuration import Configuration
from dolfinx_mortar.contact.coulomb import ActiveSet
from dolfinx_mortar.contact.reactions import Tractions
from dolfinx_mortar.errors import ConvergenceError, FloatingPartError
from dolfinx_mortar.la.petsc_options import options_under
from dolfinx_mortar.la.stopping import ROUNDING
from dolfinx_mortar.multigrid.coarsening import Coarsening
from dolfinx_mortar.parallel.routing import global_any, global_max, global_sum
from dolfinx_mortar.solvers.contact_step import ContactStepSolver, Geometric
from dolfinx_mortar.solvers.floating_contact import unheld_motions
from dolfinx_mortar.spaces.nodes import StackNodes
from dolfinx_mortar.spaces.stack import SpaceStack
from dolfinx_mortar.system.assembled import AssembledSystem, Solution
from dolfinx_mortar.system.bodies import Body
from dolfinx_mortar.system.null_space import NullSpace
from dolfinx_mortar.timing import iteration_progress

_TOLERANCE, _MOST_STEPS = 1e-10, 100
# The reduction that a linear solve aims at while the sets change, and once they stay.
_LOOSE, _TIGHT = 1e-2, 1e-4
# Springs of this share of the diagonal hold each step of a floating part.
_SOFT = 1e-7
# A part is lost if it has been in flight for so many steps without meeting anything.
_LONGEST_FLIGHT = 3
# On moving surfaces, a step may push a node this share of a cell into the other body.
_DEEPEST = 0.4
# The laws weigh a displacement by this share of the diagonal, which is about what a node resists
# with when its neighbours are free. A much larger weight makes the sets cycle.
_OF_DIAGONAL = 0.4
# From these steps on, one that follows no progress is damped: on fixed and on moving surfaces.
_PATIENCE, _MOVING_PATIENCE = 20, 4
# The quadrature on warped facets jumps as they move. A residual that has stayed for three steps
# below this share of the contact forces is put down to that.
_QUADRATURE = 1e-6
# A step that leaves the residual undefined is halved so often.
_HALVINGS = 6
# The tolerance refers to the contact forces, or to this share of the first residual if it is more.
_LEAST_SCALE = 1e-3
# A linear solve has failed if it leaves this share of its residual.
_USELESS = 0.9
_REASONS = PETSc.SNES.ConvergedReason

type Configure = Callable[[Floats, Floats], Configuration]
type Multipliers = tuple[Tractions, Configuration]


@dataclass(frozen=True)
class Equilibrium:
    """The result of one load step.

    Attributes:
        solution: The displacement, and what ties and conditions exert.
        tractions: What the contacts exert.
        configuration: The contacts there.
    """

    solution: Solution
    tractions: Tractions
    configuration: Configuration


@dataclass(frozen=True)
class _Iterate:
    """A displacement with its multipliers.

    Attributes:
        u: At the owned dofs.
        lift: What it lacks to meet the ties and Dirichlet conditions; none once it meets them.
        active: The rows in contact.
        unbalanced: The forces that body and contacts leave on the dofs.
        changed: Whether the sets differ from those of the iterate before.
    """

    u: Floats
    lift: Floats | None
    active: ActiveSet
    unbalanced: Floats
    changed: bool


def _carried_over(earlier: Multipliers | None, configuration: Configuration) -> Tractions:
    if earlier is not None:
        return configuration.taken_over(*earlier)
    shear = np.zeros(configuration.conditions.points.shape)
    return Tractions(shear[:, 0], shear, shear[:, 0] > 0, shear[:, 0] > 0)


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


class ContactNewton:
    """Solves load steps. Collective throughout.

    The arguments are those of `MonotoneSolver`, with the options prefix in place of the KSP.

    Attributes:
        snes: Holds the tolerances and monitors, and the record of the last solve.
        linear: The solver of each Newton step.
    """

    def __init__(
        self,
        prefix: str,
        stack: SpaceStack,
        options: Mapping[str, Any] | None,
        nodes: StackNodes,
        coarsening: Coarsening | None,
        method: str,
    ) -> None:
        self.snes, self._stack, self._comm = PETSc.SNES().create(stack.comm), stack, stack.comm
        self.snes.setOptionsPrefix(prefix)
        self.snes.setTolerances(rtol=_TOLERANCE, atol=0, max_it=_MOST_STEPS)
        self.linear = ContactStepSolver(self.snes, stack, options, nodes, coarsening, method)
        self.snes.setSolution(self.linear.x)
        with self.linear.options():
            self._reduction = float(options_under(prefix).get("ksp_rtol", 0))

    def _norm(self, *parts: Floats) -> float:
        return float(np.sqrt(self._comm.allreduce(sum(part @ part for part in parts))))

    def _largest(self, values: Floats) -> float:
        return float(global_max(self._comm, np.abs(values).max(initial=0)))

    def _report(self, step: int, norm: float) -> None:
        self.snes.setIterationNumber(step)
        self.snes.setFunctionNorm(norm)
        self.snes.logConvergenceHistory(norm, self.linear.ksp.its * (step > 0))
        iteration_progress(self.snes, step, norm)
        self.snes.monitor(step, norm)

    def _failure(self, reason: int, cause: str, advice: str = "") -> ConvergenceError:
        self.snes.setConvergedReason(reason)
        return ConvergenceError(
            f"The solver '{self.linear.prefix}' (semismooth Newton) did not converge: {cause} after"
            f" {self.snes.getIterationNumber()} steps. Apply the load in smaller steps, as"
            f" `load_steps` does{advice}."
        )

    def _iterate(
        self,
        system: AssembledSystem,
        configure: Configure,
        point: tuple[Floats, Floats, Multipliers | None],
        *,
        first: bool,
    ) -> _Iterate:
        """That of a displacement, the body's forces there, and the last multipliers."""
        u, forces, earlier = point
        lift = system.function(u) - u
        lifted = global_any(self._comm, np.abs(lift) > ROUNDING * np.abs(u))
        configuration = configure(u, lift * lifted)
        old = _carried_over(earlier, configuration)
        stiffness = np.abs(system.diagonal).reshape(-1, self._stack.block_size).mean(axis=1)
        stiffness = _OF_DIAGONAL * configuration.conditions.in_series(stiffness)
        active = ActiveSet(configuration, old, stiffness, lift * lifted, first=first)
        new = active.tractions(active.forces)
        changed = (old.touching != new.touching) | (old.slipping != new.slipping)
        unbalanced = forces + active.rows.apply_transpose(active.forces)
        changed = global_any(self._comm, changed)
        return _Iterate(u, lift if lifted else None, active, unbalanced, changed or first)

    def _tolerance(self, system: AssembledSystem, now: _Iterate, norms: Floats) -> float:
        """Relative to the contact forces, and no less than what rounding and quadrature leave."""
        active, stiffness = now.active, np.abs(system.diagonal)
        positions = (stiffness * active.configuration.slip.now).reshape(-1, self._stack.block_size)
        noise = ROUNDING * self._norm(stiffness * now.u, positions[np.unique(active.node)].ravel())
        pushing = self._norm(active.forces)
        scale = max(pushing, _LEAST_SCALE * norms[0]) if pushing else norms[0]
        moving = active.configuration.derivatives is not None
        if moving and len(norms) > 3 and norms[-3:].min() > norms[-4] / 2:
            noise = max(noise, _QUADRATURE * scale * (norms[-4:].max() < _QUADRATURE * scale))
        return float(max(self.snes.rtol * scale, self.snes.atol, noise))

    def _right_hand_side(
        self, system: AssembledSystem, now: _Iterate, geometric: Geometric | None = None
    ) -> Floats:
        """The negative residual, as it would be after the lift if all were linear."""
        forces, laws = now.unbalanced, now.active.laws.residual
        if now.lift is not None:
            forces = forces + system.matrix.multiply(now.lift)
        if now.lift is not None and geometric is not None:
            forces = forces + geometric[0].apply(now.lift)
            laws = laws + now.active.laws.on_motions @ geometric[1].apply(now.lift)
        self.linear.b.array[:] = system.constraints.restrict(forces)
        self.linear.x.array[:] = now.u * system.constraints.free
        return -np.append(self.linear.b.array_r, laws)

    def _flight(
        self, system: AssembledSystem, now: _Iterate, v: Floats, du: Floats
    ) -> float | None:
        """If the springs alone hold a step, the share of it after which something else may."""
        if system.springs is None:
            return None
        pull = system.springs * v
        energies = global_sum(self._comm, np.array([pull @ v, du @ system.matrix.multiply(du)]))
        if not energies[0] > abs(energies[1]):
            return None
        give = self._norm(pull) / self._largest(system.diagonal)
        return min(now.active.until_contact(du, give), now.active.until_reversal(du, give))

    def _lost(self, free: NullSpace, pull: Floats) -> FloatingPartError:
        amounts = global_sum(self._comm, free.motions.values.T @ pull)
        return FloatingPartError(
            f"Nothing holds {free.motions.name(int(np.abs(amounts).argmax()))} against the load: it"
            " slides off, is pulled away from its contacts, or tips over. Check the direction and"
            " the size of the load and the friction, or prescribe the displacement instead."
        )

    def _advance(
        self, body: Body, system: AssembledSystem, now: _Iterate, du: Floats, share: float
    ) -> tuple[Floats, Floats, float]:
        """The displacement after a share of a step or less, the forces there, and that share."""
        for part in share / 2.0 ** np.arange(_HALVINGS + 1):
            u = system.function(now.u + du) if part == 1 else now.u + part * du
            if not global_any(self._comm, ~np.isfinite(forces := body.forces(u))):
                return u, forces, float(part)
        raise self._failure(_REASONS.DIVERGED_FUNCTION_DOMAIN, "the residual is not finite")

    def solve(
        self,
        body: Body,
        system: AssembledSystem,
        configure: Configure,
        start: Floats,
        earlier: Multipliers | None,
        *,
        floats: bool,
    ) -> Equilibrium:
        """Find the equilibrium.

        Args:
            body: The equations without contact.
            system: Their derivative at the start.
            configure: The contacts at a displacement that the second argument is about to change.
            start: The first guess, which need not meet the ties or Dirichlet conditions.
            earlier: The multipliers to start from.
            floats: Whether a body may be left free to slide.

        Raises:
            FloatingPartError: If nothing holds a part.
            ConvergenceError: If the tolerance is not reached.
        """
        self.snes.setConvergenceHistory(reset=True)
        point, held, flights = (start, body.forces(start), earlier), system.held(_SOFT), 0
        if global_any(self._comm, ~np.isfinite(point[1])):
            raise ValueError("The residual is not finite at the first guess.")
        for step in range(self.snes.max_it + 1):
            now = self._iterate(system, configure, point, first=step == 0)
            self._report(step, norm := self._norm(self._right_hand_side(system, now)))
            norms = self.snes.getConvergenceHistory()[0]
            if norm <= (tolerance := self._tolerance(system, now, norms)) and now.lift is None:
                return self._equilibrium(system, now, floats)
            if step == self.snes.max_it:
                break
            if step > 0 and (latest := body.system()) is not system:
                system, held = latest, latest.held(_SOFT)
            active, ties = now.active, system.constraints
            load = self._right_hand_side(system, now, geometric := active.geometric_terms())
            reduction = self._reduction or (_LOOSE if now.changed else _TIGHT)
            v, dm, left = self.linear.step(held, active, geometric, load, reduction, tolerance / 2)
            if not left < _USELESS and norm > tolerance:
                advice = '; if the stiffness is indefinite, use method="direct"'
                raise self._failure(_REASONS.DIVERGED_LINEAR_SOLVE, "a linear solve failed", advice)
            free = ties.prolong(v * ties.free)
            du, share = free if now.lift is None else free + now.lift, 1.0
            if now.lift is None:
                share = _damping(norms, _PATIENCE if geometric is None else _MOVING_PATIENCE)
            if geometric is not None:
                share = min(active.until_contact(free, _DEEPEST * active.reach), share)
            flight = self._flight(held, now, v, du)
            flights = flights + 1 if flight is not None and flight >= 1 else 0
            if flights == _LONGEST_FLIGHT and held.null_space and held.springs is not None:
                raise self._lost(held.null_space, held.springs * v)
            if flight is not None:  # The forces are those of a body that is held, wherever it is.
                share = flight if flight < 1 else _SOFT
            u, forces, share = self._advance(body, system, now, du, share)
            multipliers = active.forces + dm * (share if flight is None else 1)
            point = u, forces, (active.tractions(multipliers), active.configuration)
        cause = f"the residual is {norm / norms[0]:.1e} of the first"
        loose = "; a part rests on its contacts alone, so check that friction can hold its load"
        advice = ", or raise snes_max_it" + loose * (system.null_space is not None)
        raise self._failure(_REASONS.DIVERGED_MAX_IT, cause, advice)

    def _equilibrium(self, system: AssembledSystem, now: _Iterate, floats: bool) -> Equilibrium:
        active, configuration, u = now.active, now.active.configuration, now.u
        configuration.conditions.refuse_infeasible()
        configuration.conditions.check(configuration.offset, u)
        free = unheld_motions(system, active.rows, floats=floats)
        if free is not None and configuration.derivatives is None:
            u = free.without_motions(u)
        self.snes.setConvergedReason(_REASONS.CONVERGED_FNORM_RELATIVE)
        solution = Solution(system, u, now.unbalanced)
        return Equilibrium(solution, active.tractions(active.forces), configuration)
