"""Linear problems on tied parts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_mortar.meshes.assembly import Domain
from dolfinx_mortar.mortar.coupling import Coupling
from dolfinx_mortar.mortar.spaces import SpaceStack
from dolfinx_mortar.parallel.petsc_matrix import multiply
from dolfinx_mortar.parallel.routing import global_any
from dolfinx_mortar.problems.assembly import VectorAssembler
from dolfinx_mortar.problems.base import TiedProblem
from dolfinx_mortar.problems.condensation import CondensedSystem
from dolfinx_mortar.problems.forms import Forms, SortedForms
from dolfinx_mortar.problems.operator import TiedOperator, check_arguments
from dolfinx_mortar.timing import timed


class LinearProblem(TiedProblem):
    """Finds the tied `u` with `a(u, v) = L(v)` for all tied `v`. Collective.

    The multipliers are eliminated, which leaves a system as symmetric and as definite as `a`.

    Args:
        a: The bilinear form, a list with one for each space, or a list of block rows. Integrals
            over `coupling.dS` may be added to any entry.
        L: The linear form, or a list with one for each space, in which `None` stands for no load.
        coupling: The ties, of these spaces or of subspaces.
        petsc_options_prefix: Prefix of the solver's options.
        bcs: Dirichlet conditions on any of the spaces or their components.
        u: The function, or list of functions, to hold the solution; created if not given.
        P: A form like `a` to build the preconditioner from, in place of `a`.
        method: `"multigrid"` for CG with semi-geometric multigrid, or GMRES if `a` is not
            symmetric; `"direct"` for a sparse factorisation. A problem with several fields, to
            which multigrid does not apply as a whole, is factorised in either case. `"block"` is
            MINRES with a block preconditioner, and `"subspace_cg"` CG with a constraint
            preconditioner; both keep the multipliers, and need a symmetric, definite problem.
        coarse_meshes: The meshes that `refine` made these from, coarsest first, to be the levels of
            `"multigrid"` or `"block"`. By default levels are generated.
        allow_floating: Whether constants or rigid motions may be left free, as in a periodic cell.
            The load must then be in balance, and the solution has no mean free motion.
        petsc_options: Options of the solver, without the prefix. Those on the command line win.
        form_compiler_options: As in DOLFINx.
        jit_options: As in DOLFINx.
        entity_maps: As in DOLFINx.
    """

    def __init__(
        self,
        a: Forms,
        L: Forms,
        coupling: Coupling,
        *,
        petsc_options_prefix: str,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | Sequence[fem.Function] | None = None,
        P: Forms | None = None,
        method: str = "multigrid",
        coarse_meshes: Sequence[Domain] | None = None,
        allow_floating: bool = False,
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        check_arguments(coupling, petsc_options_prefix, method)
        compiler = {
            "form_compiler_options": form_compiler_options,
            "jit_options": jit_options,
            "entity_maps": entity_maps,
        }
        forms = SortedForms.of(a, "a", 2)
        stack = SpaceStack(forms.spaces())
        operator = TiedOperator(
            forms, P, coupling, stack, petsc_options_prefix, petsc_options, **compiler
        )
        if u is None:
            u = [fem.Function(V, name="u", dtype=PETSc.ScalarType) for V in stack.spaces]
        functions = u if isinstance(u, Sequence) else [u]
        super().__init__(operator, functions, bcs, listed=isinstance(a, Sequence))
        self._forms, self._compiler = (forms, SortedForms.of(L, "L", 1)), compiler
        self._load = VectorAssembler(self._forms[1], stack, coupling, **compiler)
        self._allow_floating = bool(allow_floating)
        operator.configure(PETSc.KSP().create(stack.comm), method, coarse_meshes)

    def _assemble(self) -> CondensedSystem:
        (fixed, values), load = self._conditions(), self._load()
        if global_any(self._stack.comm, ~np.isfinite(load)):
            raise ValueError("The load is not finite.")
        system = self._operator.assemble(fixed)
        self._operator.check_supports(allow_floating=self._allow_floating)
        lifting = system.constraints.prolong(values)
        self._b.array[:] = system.constraints.restrict(load - multiply(system.untied, lifting))
        self._forces, self._lifting = load, lifting
        return system

    def assemble(self) -> None:
        """Fill `A` and `b` without solving, for use with another solver."""
        self._assemble()

    def solve(self) -> fem.Function | list[fem.Function]:
        """Assemble with the present coefficients and conditions, and solve.

        The geometry is reused, and so are the constraints and the coarse spaces unless the
        Dirichlet dofs, the coupling or the softer side of an interface have changed.

        Returns:
            The solution `u`: a function, or a list of them if `a` is a list.

        Raises:
            FloatingPartError: If nothing holds some parts in place.
            ConvergenceError: If the tolerance is not reached. Then `u` is left as it was.
        """
        system = self._assemble()
        if self.solver.getInitialGuessNonzero():
            self._x.array[:] = self._present_values() * system.constraints.free
        self._operator.set_up()
        with self._operator.options(), timed("iterations"):
            self._operator.method.solve(self._b, self._x)
        self._check_balance(self.solver.getTolerances()[0])
        self._accept()
        return self.u

    def _check_balance(self, tolerance: float) -> None:
        if (floating := self._operator.floating) is not None:
            loads = np.abs(self._forces) + np.abs(self._b.array_r)
            floating.check_balance(self._x.array_r, loads, tolerance)

    def _accept(self) -> None:
        """Make `x` the solution."""
        system, floating = self._operator.system, self._operator.floating
        assert system is not None
        values = (
            system.constraints.prolong(self._x.array_r * system.constraints.free) + self._lifting
        )
        if floating is not None:
            values = floating.without_motions(values)
        self._multipliers = self._operator.multipliers(
            multiply(system.untied, values) - self._forces
        )
        self._stack.assign(values, self._u)

    @property
    def solver(self) -> PETSc.KSP:
        """The solver of the condensed system, or for `"block"` that of the saddle-point system."""
        return self._operator.method.shown
