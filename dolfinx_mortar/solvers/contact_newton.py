"""The semismooth Newton method for contact with friction or finite deformation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Floats
from dolfinx_mortar.contact.configuration import Configuration
from dolfinx_mortar.contact.coulomb import ActiveSet
from dolfinx_mortar.contact.reactions import Tractions
from dolfinx_mortar.errors import ConvergenceError
from dolfinx_mortar.la.petsc_options import options_under
from dolfinx_mortar.la.stopping import ROUNDING
from dolfinx_mortar.multigrid.coarsening import Coarsening
from dolfinx_mortar.parallel.routing import global_any
from dolfinx_mortar.solvers.contact_step import ContactStepSolver, Geometric
from dolfinx_mortar.solvers.floating_contact import needed_springs, unheld_motions
from dolfinx_mortar.solvers.free_assemblies import HeldBody, common_motions
from dolfinx_mortar.solvers.step_length import SOFT, StepLength
from dolfinx_mortar.spaces.nodes import StackNodes
from dolfinx_mortar.spaces.stack import SpaceStack
from dolfinx_mortar.system.assembled import AssembledSystem, Solution
from dolfinx_mortar.system.bodies import Body, LinearBody
from dolfinx_mortar.system.null_space import IMBALANCE, NullSpace
from dolfinx_mortar.timing import iteration_progress

_TOLERANCE, _MOST_STEPS = 1e-10, 100
# The reduction that a linear solve aims at while the sets change, and once they stay.
_LOOSE, _TIGHT = 1e-2, 1e-4
# The tolerance for the first guess of a floating part.
_LANDED = 1e-3
# The laws weigh a displacement by this share of the diagonal, which is about what a node resists
# with when its neighbours are free. A much larger weight makes the sets cycle.
_OF_DIAGONAL = 0.4
# The quadrature on warped facets jumps as they move. A residual that has stayed for three steps
# below this share of the contact forces is put down to that. The surfaces are then held, unless
# they move by more than this share of a facet.
_HARDLY = 1e-5
# A step that leaves the residual undefined is halved so often.
_HALVINGS = 6
# The tolerance refers to the contact forces, or to this share of the first residual if it is more.
_LEAST_SCALE = 1e-3
# A linear solve has failed if it leaves this share of its residual.
_USELESS = 0.9
# From this step on, nodes may be going back and forth between stick and no contact.
_WARY = 8
_VERY_ROUGH = 100
_REASONS = PETSc.SNES.ConvergedReason

type Configure = Callable[[Floats, Floats], Configuration]
type Multipliers = tuple[Tractions, Configuration]
type _Point = tuple[Floats, Floats, Multipliers | None]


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


class _Surfaces:
    """The configurations of one solve, which can be held if only rounding moves them."""

    def __init__(self, configure: Configure, first: Configuration | None, start: Floats) -> None:
        self._configure, self._first, self._start = configure, first, start
        self._held: _Iterate | None = None

    def hold(self, now: _Iterate) -> None:
        """Keep the surfaces of an iterate, for as long as they move very little."""
        if now.active.configuration.derivatives is not None:
            self._held = now

    def __call__(self, u: Floats, lift: Floats) -> Configuration:
        if u is self._start and self._first is not None:
            return self._first
        if self._held is not None:
            change, active = u - self._held.u, self._held.active
            if active.until_moved(change, _HARDLY) > 1:
                return active.configuration.frozen(change)
            self._held = None
        return self._configure(u, lift)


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
        self._unstressed: tuple[AssembledSystem, Floats] | None = None
        with self.linear.options():
            self._reduction = float(options_under(prefix).get("ksp_rtol", 0))

    def _norm(self, *parts: Floats) -> float:
        return float(np.sqrt(self._comm.allreduce(sum(part @ part for part in parts))))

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

    def rejection(self, cause: str, advice: str) -> ConvergenceError:
        """The error for an equilibrium that the load step cannot have led to."""
        self.snes.setConvergedReason(_REASONS.DIVERGED_FUNCTION_DOMAIN)
        return ConvergenceError(
            f"The solver '{self.linear.prefix}' has found an equilibrium in which {cause}. Apply"
            f" the load in smaller steps, as `load_steps` does{advice}."
        )

    def _iterate(
        self,
        system: AssembledSystem,
        configure: Configure,
        point: _Point,
        step: int,
    ) -> _Iterate:
        """That of a displacement, the body's forces there, and the last multipliers."""
        (u, forces, earlier), first = point, step == 0
        lift = system.function(u) - u
        lifted = global_any(self._comm, np.abs(lift) > ROUNDING * np.abs(u))
        configuration = configure(u, lift * lifted)
        old = _carried_over(earlier, configuration)
        stiffness = np.abs(system.diagonal).reshape(-1, self._stack.block_size).mean(axis=1)
        stiffness = _OF_DIAGONAL * configuration.conditions.in_series(stiffness)
        active = ActiveSet(
            configuration, old, stiffness, lift * lifted, first=first, wary=step >= _WARY
        )
        new = active.tractions(active.forces)
        changed = (old.touching != new.touching) | (old.slipping != new.slipping)
        unbalanced = forces + active.rows.apply_transpose(active.forces)
        changed = global_any(self._comm, changed)
        return _Iterate(u, lift if lifted else None, active, unbalanced, changed or first)

    def _tolerances(
        self, body: Body, system: AssembledSystem, now: _Iterate, norms: Floats, rtol: float
    ) -> tuple[float, float]:
        """The residual to reach, and what rounding and quadrature leave on moving surfaces."""
        active, stiffness = now.active, np.abs(system.diagonal)
        positions = (stiffness * active.configuration.slip.now).reshape(-1, self._stack.block_size)
        pushing = self._norm(active.forces)
        scale = max(pushing, _LEAST_SCALE * norms[0]) if pushing else norms[0]
        stalled = len(norms) > 3 and norms[-3:].min() > norms[-4] / 2
        noise = ROUNDING * self._norm(positions[np.unique(active.node)].ravel())
        return (
            max(
                rtol * scale,
                self.snes.atol,
                ROUNDING * self._norm(stiffness * body.magnitudes(now.u)),
            ),
            max(noise, stalled * _HARDLY * scale),
        )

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
        if global_any(self._comm, ~np.isfinite(forces := body.forces(start))):
            raise ValueError("The residual is not finite at the first guess.")
        point: _Point = start, forces, earlier
        resting = earlier is not None and global_any(self._comm, earlier[0].pressure > 0)
        held, first = None, configure(start, system.function(start) - start)
        free = self._common_motions(body, system, first, start) if floats else None
        if free is not None:
            body = held = HeldBody(body, free, system, start)
            system = held.first_system()
        if system.null_space is not None and first.derivatives is not None and not resting:
            point, system = self._landed(body, system, first, point)
            system, now = self._steps(body, system, configure, point, self.snes.rtol)
        else:
            system, now = self._steps(body, system, configure, point, self.snes.rtol, first)

        active, configuration, u = now.active, now.active.configuration, now.u
        configuration.conditions.refuse_infeasible()
        configuration.conditions.check(configuration.offset, u)
        if held is not None:
            held.check_slack(u, active.forces)
        for loose in (unheld_motions(system, active.rows, floats=floats), free):
            if loose is not None and first.derivatives is None:
                u = loose.without_motions(u)
        self.snes.setConvergedReason(_REASONS.CONVERGED_FNORM_RELATIVE)
        solution = Solution(system, u, now.unbalanced)
        return Equilibrium(solution, active.tractions(active.forces), configuration)

    def _common_motions(
        self, body: Body, system: AssembledSystem, first: Configuration, start: Floats
    ) -> NullSpace | None:
        """Those that no contact opposes. Raises unless the load is in balance along them."""
        # Stress resists the rotation of each part, so a problem's first system shows them best.
        if self._unstressed is None or self._unstressed[0].search is not system.search:
            self._unstressed = system, start
        system, u = self._unstressed
        if (free := common_motions(system, first)) is not None:
            forces = body.forces(u)
            free.check_balance(system.constraints.restrict(forces), np.abs(forces), u, IMBALANCE)
            body.forces(start)
        return free

    def _landed(
        self, body: Body, system: AssembledSystem, first: Configuration, point: _Point
    ) -> tuple[_Point, AssembledSystem]:
        """A first guess at which floating parts rest on moving surfaces, and the system there.

        It solves the problem at small strain, in which a part can tumble without being strained.
        """
        start, forces, _ = point
        linear = replace(system, load=system.matrix.multiply(start) - forces)
        now = self._steps(
            LinearBody(linear), linear, lambda u, _: first.frozen(u - start), point, _LANDED
        )[1]
        u, forces, _ = self._advance(body, system, replace(now, u=start), now.u - start, 1)
        return (u, forces, (now.active.tractions(now.active.forces), first)), body.system()

    def _steps(
        self,
        body: Body,
        system: AssembledSystem,
        configure: Configure,
        point: _Point,
        rtol: float,
        first: Configuration | None = None,
    ) -> tuple[AssembledSystem, _Iterate]:
        """The last system, and the iterate that meets a tolerance.

        `first` is the configuration at the `point`, if that is known.
        """
        surfaces = _Surfaces(configure, first, point[0])
        held, length, norms = system.held(SOFT), StepLength(), np.zeros(0)
        done = max(len(self.snes.getConvergenceHistory()[0]) - 1, 0)
        limit, most_slipping = self.snes.max_it - done, 0
        for step in count():
            now = self._iterate(system, surfaces, point, step)
            norms = np.append(norms, norm := self._norm(self._right_hand_side(system, now)))
            if step > 0 or not len(self.snes.getConvergenceHistory()[0]):
                self._report(done + step, norm)
            tolerance, resolved = self._tolerances(body, system, now, norms, rtol)
            if norm <= tolerance and now.lift is None:
                return system, now
            if norm <= resolved and now.lift is None:
                surfaces.hold(now)
            # Along a thin part, slip spreads by a node or two in each step.
            if (slipping := self._comm.allreduce(now.active.slipping_nodes)) > most_slipping:
                limit, most_slipping = limit + (self.snes.max_it == _MOST_STEPS), slipping
            if step >= limit:
                break
            if step > 0 and (latest := body.system()) is not system:
                system, held = latest, latest.held(SOFT)
            active, ties = now.active, system.constraints
            # A part that has just come loose would be held by the geometric terms, far away.
            springs = needed_springs(held, active)
            loose = now.changed and step > 0 and springs is not None
            geometric = None if loose else active.geometric_terms()
            load = self._right_hand_side(system, now, geometric)
            reduction = self._reduction or (_LOOSE if now.changed else _TIGHT)
            given = (active, geometric, springs, load)
            v, dm, left = self.linear.step(held, *given, reduction, tolerance / 2)
            if not left < _USELESS and norm > tolerance:
                advice = '; if the stiffness is indefinite, use method="direct"'
                raise self._failure(_REASONS.DIVERGED_LINEAR_SOLVE, "a linear solve failed", advice)
            du = ties.prolong(v * ties.free) + (0 if now.lift is None else now.lift)
            driving = -now.unbalanced - active.rows.apply_transpose(dm)
            share, flying = length(
                replace(held, springs=springs),
                active,
                (v, du, driving),
                norms,
                lifted=now.lift is not None,
            )
            u, forces, share = self._advance(body, system, now, du, share)
            # In flight, the forces are those of a body that is held, wherever it is.
            multipliers = active.forces + dm * (1 if flying else share)
            point = u, forces, (active.tractions(multipliers), active.configuration)
        cause = f"the residual is {norm / norms[0]:.1e} of the first"
        resting = "; a part rests on its contacts alone, so check that friction can hold its load"
        advice = ", or raise snes_max_it" + resting * (system.null_space is not None)
        if now.active.configuration.friction.max() > _VERY_ROUGH:
            advice += (
                f"; where nodes lift off, a `friction` above {_VERY_ROUGH:g} is hard to solve for,"
                " so give less, or tie surfaces that are never to part"
            )
        raise self._failure(_REASONS.DIVERGED_MAX_IT, cause, advice)
