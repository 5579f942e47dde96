"""Nonlinear problems on tied parts."""

import re
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_mortar.arrays import Array, Bools, Floats
from dolfinx_mortar.errors import ConvergenceError
from dolfinx_mortar.la.convergence import reason_name
from dolfinx_mortar.la.petsc_matrix import multiply
from dolfinx_mortar.la.petsc_options import options_set, options_under
from dolfinx_mortar.la.scaling import absolute_product
from dolfinx_mortar.la.stopping import ROUNDING
from dolfinx_mortar.meshes.assembly import Domain
from dolfinx_mortar.mortar.coupling import Coupling
from dolfinx_mortar.parallel.routing import global_any
from dolfinx_mortar.problems.base import TiedProblem
from dolfinx_mortar.solvers.fieldwise_newton import FieldwiseNewton
from dolfinx_mortar.solvers.operator import TiedOperator, check_arguments
from dolfinx_mortar.spaces.fields import field_numbers
from dolfinx_mortar.spaces.stack import SpaceStack
from dolfinx_mortar.system.assembly import VectorAssembler
from dolfinx_mortar.system.floating import IMBALANCE
from dolfinx_mortar.system.forms import Forms, SortedForms
from dolfinx_mortar.timing import iteration_progress, timed


class _Equations:
    """The residual and Jacobian of one solve, in the unknowns `x` that SNES sees. Collective.

    At a free dof `x` is the value, and at any other the amount `e` by which it violates its tie or
    condition. The equations are `Kᴴ (F - J e) = 0` and `e = 0`. So the first Newton step spreads a
    change in the conditions over the whole body, and does not crush the cells next to them.

    Attributes:
        fieldwise: The judge of the steps, if there are several fields.
        backtracks: Whether that also does the line search.
    """

    def __init__(
        self,
        operator: TiedOperator,
        forces: VectorAssembler,
        u: Sequence[fem.Function],
        conditions: tuple[Bools, Array],
        springs: bool,
    ) -> None:
        self._operator, self._forces, self._u = operator, forces, u
        self._fixed, self._values = conditions
        self.system = operator.assemble(self._fixed, keep_sides=True)
        operator.find_floating()
        operator.refuse_floating_groups()
        self._springs = springs
        operator.hold_floating(always=springs)
        ties, start = self.system.constraints, operator.stack.join([f.x.array for f in u])
        self.start: Array = np.where(ties.free, start, start - self._tied(start))
        self._fresh, self._floats = True, operator.floating is not None
        self._loads: Floats | None = None
        self._tried: tuple[Array, Array] | None = None
        fields, count = field_numbers(operator.stack)
        self.fieldwise = FieldwiseNewton(self.system, fields, count) if count > 1 else None
        self.backtracks = False

    def _tied(self, x: Array) -> Array:
        return self.system.constraints.prolong(np.where(self._fixed, self._values, x))

    def move_to(self, x: Array, *, exactly: bool = False) -> Array:
        """Set `u` from `x`, if `exactly` without any violation; return the violation."""
        violation = x * ~self.system.constraints.free * (not exactly)
        self._operator.stack.assign(self._tied(x) + violation, self._u)
        return violation

    def _residual(self, x: Array) -> Array:
        violation = self.move_to(x)
        forces = self._forces() - multiply(self.system.untied, violation)
        with np.errstate(invalid="ignore"):  # SNES deals with a residual that is not finite.
            return self.system.constraints.restrict(forces) + self.system.added * violation

    def _try(self, x: Array) -> Array:
        """The residual, which is kept for SNES to ask for next."""
        self._tried = x, self._residual(x)
        return self._tried[1]

    def residual(self, _: PETSc.SNES, x: PETSc.Vec, b: PETSc.Vec) -> None:
        """Set `b` to the residual at `x`."""
        tried, self._tried = self._tried, None
        if tried is None or global_any(self._operator.stack.comm, tried[0] != x.array_r):
            tried = x.array_r, self._residual(x.array_r)
        b.array[:] = tried[1]

    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        """Refill the matrices for `x`."""
        operator = self._operator
        if not self._fresh or global_any(operator.stack.comm, x.array_r != self.start):
            self.move_to(x.array_r)
            self.system, self._fresh = operator.refresh(), False
            if self._floats:  # Stress may have come to resist a motion.
                operator.find_floating()
                operator.hold_floating(always=self._springs)
        if (floating := operator.floating) is not None and floating.two_sided:
            b = snes.getFunction()[0]
            forces = b.array_r * self.system.constraints.free
            self._loads = np.maximum(np.abs(forces), 0 if self._loads is None else self._loads)
            floating.check_balance(forces, self._loads, self._tied(x.array_r), IMBALANCE)
            b.array[:] = floating.balanced(b.array_r)
        operator.set_up()

    def adjust(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Take any free motion out of a step, and perhaps shorten it; return whether it changed."""
        floating, ties = self._operator.floating, self.system.constraints
        if floating is not None:
            values = ties.prolong(step.array_r * ties.free)
            step.array[:] += (floating.without_motions(values) - values) * ties.free
        if self.backtracks and self.fieldwise is not None:
            step.array[:] = self.fieldwise.shortened(x.array_r, step.array_r, self._try)
        return floating is not None or self.backtracks

    def converged(self, snes: PETSc.SNES, its: int, _: object) -> int:
        """The convergence test for several fields."""
        assert self.fieldwise is not None
        terms = absolute_product(self.system.untied, self._tied(snes.getSolution().array_r))
        return self.fieldwise.reason(snes, its, terms)


class NonlinearProblem(TiedProblem):
    """Finds the tied `u` with `F(u; v) = 0` for all tied `v`, by PETSc's SNES. Collective.

    The sides that carry the multipliers are chosen at the first solve, from the Jacobian there.
    The constraints and the coarse spaces then serve all Newton steps and all later solves, for as
    long as the Dirichlet dofs and the coupling stay the same.

    Args:
        F: The residual, or a list with one for each space. Integrals over `coupling.dS` may be
            added to any entry.
        u: The unknown function, or a list of them. It holds the first guess, which need not meet
            the ties or conditions, and then the solution.
        coupling: The ties, of these spaces or of subspaces, if there are any.
        petsc_options_prefix: Prefix of the options of the SNES and its KSP.
        bcs: Dirichlet conditions on any of the spaces or their components.
        J: The Jacobian, like `a` of `LinearProblem`; derived from `F` if not given.
        P: A form like `J` to build the preconditioner from, in place of `J`.
        method: How the Newton steps are solved, as in `LinearProblem`.
        coarse_meshes: As in `LinearProblem`.
        petsc_options: Options of the solver, without the prefix. Those on the command line win.
        form_compiler_options: As in DOLFINx.
        jit_options: As in DOLFINx.
        entity_maps: As in DOLFINx.
    """

    def __init__(
        self,
        F: Forms,
        u: fem.Function | Sequence[fem.Function],
        coupling: Coupling | None = None,
        *,
        petsc_options_prefix: str,
        bcs: Sequence[fem.DirichletBC] | None = None,
        J: Forms | None = None,
        P: Forms | None = None,
        method: str = "multigrid",
        coarse_meshes: Sequence[Domain] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        check_arguments(coupling, petsc_options_prefix, method)
        functions = list(u) if isinstance(u, Sequence) else [u]
        if not all(isinstance(function, fem.Function) for function in functions):
            raise TypeError("`u` must be a dolfinx.fem.Function, or a list of them.")
        compiler = {
            "form_compiler_options": form_compiler_options,
            "jit_options": jit_options,
            "entity_maps": entity_maps,
        }
        forms, stack = SortedForms.of(F, "F", 1), SpaceStack([f.function_space for f in functions])
        self._forces = VectorAssembler(forms, stack, coupling, **compiler)
        jacobian = forms.derivative(functions) if J is None else SortedForms.of(J, "J", 2)
        if not jacobian.blocks:
            raise ValueError("`F` does not depend on `u`.")
        operator = TiedOperator(
            jacobian, P, coupling, stack, petsc_options_prefix, petsc_options, **compiler
        )
        super().__init__(operator, functions, bcs, listed=isinstance(u, Sequence))
        self._solver = PETSc.SNES().create(stack.comm)
        self._solver.setTolerances(atol=0)  # It has a unit, so there is none by default.
        operator.configure(self._solver, method, coarse_meshes)
        with operator.options():
            chosen = options_under(petsc_options_prefix)
        self._own_search = any(re.match("snes_linesearch_(?!monitor)", name) for name in chosen)
        self._own_test = "snes_convergence_test" in chosen
        # A dropped SNES lives on until the clean-up that waits for the problem's end, so it must
        # not keep the problem alive.
        weak = weakref.proxy(self)
        if self._solver.getType() == PETSc.SNES.Type.NEWTONLS:
            self._solver.setLineSearchPreCheck(lambda *given: weak._equations.adjust(*given))
            if PETSc.Sys.getVersion() < (3, 24) and not self._own_search:  # It limits the length.
                with options_set(petsc_options_prefix, {"snes_linesearch_maxstep": "inf"}):
                    self._solver.getLineSearch().setFromOptions()
        self._solver.setErrorIfNotConverged(False)
        self._solver.setConvergenceHistory(reset=True)
        self._solver.setMonitor(iteration_progress)

    @contextmanager
    def _stopping_rule(self, equations: _Equations) -> Iterator[None]:
        """Have SNES stop at the level of rounding, and judge several fields each by itself."""
        snes, weak = self._solver, weakref.proxy(equations)
        atol, search = snes.atol, snes.getLineSearch()
        newton = equations.fieldwise is not None and snes.getType() == PETSc.SNES.Type.NEWTONLS
        fieldwise = newton and not self._own_test and snes.getConvergenceTest() is None
        equations.backtracks = fieldwise and not self._own_search and search.getType() == "bt"
        if fieldwise:
            snes.setConvergenceTest(lambda *given: weak.converged(*given))
        else:
            # A residual at the rounding error of J u, as at an earlier solution, cannot be reduced.
            forces = np.linalg.norm(equations.system.diagonal * self._present_values()) ** 2
            noise = ROUNDING * np.sqrt(self._stack.comm.allreduce(forces))
            snes.atol = max(atol, noise, np.finfo(PETSc.RealType).tiny)
        if equations.backtracks:
            search.setType("basic")
        try:
            yield
        finally:
            snes.atol = atol
            if fieldwise:
                snes.setConvergenceTest(None)
            if equations.backtracks:
                search.setType("bt")

    def _iterate(self, equations: _Equations) -> None:
        snes, ksp = self._solver, self._solver.getKSP()
        self._x.array[:] = equations.start
        self._equations, weak = equations, weakref.proxy(equations)
        snes.setFunction(lambda *given: weak.residual(*given), self._b)
        snes.setJacobian(lambda *given: weak.jacobian(*given), *ksp.getOperators())
        try:
            with (
                self._operator.options(),
                self._stopping_rule(equations),
                timed("Newton iterations"),
            ):
                snes.solve(None, self._x)
        except PETSc.Error as error:
            if isinstance(error.__cause__, ValueError):
                raise error.__cause__ from None
            raise
        if (reason := snes.getConvergedReason()) < 0:
            inner = reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE
            raise ConvergenceError(
                f"The solver '{snes.getOptionsPrefix()}' ({snes.getType()}) did not converge"
                f" ({reason_name(snes)}{f', {reason_name(ksp)}' * inner}): the residual is"
                f" {self._b.norm():.2e} after {snes.getIterationNumber()} steps. Apply the load in"
                " smaller steps, or start from a better guess"
                + ('; if the Jacobian is indefinite, use method="direct".' if inner else ".")
            )

    @timed("solve")
    def solve(self) -> fem.Function | list[fem.Function]:
        """Solve, starting from the present `u`, with the present coefficients and conditions.

        Returns:
            The solution `u`.

        Raises:
            FloatingPartError: If nothing holds some parts in place.
            ConvergenceError: If SNES does not converge. Then `u` is left as it was.
        """
        try:
            self._solve(springs=False)
        except ConvergenceError:
            if not self._operator.may_hold():
                raise
            self._solve(springs=True)
        return self.u

    def _solve(self, *, springs: bool) -> None:
        """Without `springs`, they hold the free motions only if the method needs them."""
        saved = [function.x.array.copy() for function in self._u]
        self._stack.assign(self._present_values(), self._u)
        try:
            equations = _Equations(
                self._operator, self._forces, self._u, self._conditions(), springs
            )
            self._iterate(equations)
        except BaseException:
            for function, values in zip(self._u, saved, strict=True):
                function.x.array[:] = values
            raise
        equations.move_to(self._x.array_r, exactly=True)
        self._multipliers = self._operator.multipliers(self._forces())

    @property
    def solver(self) -> PETSc.SNES:
        """The solver of the condensed system."""
        return self._solver
