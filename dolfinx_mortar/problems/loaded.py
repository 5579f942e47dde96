"""What the problems with a bilinear form and a load share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_mortar.arrays import Array
from dolfinx_mortar.la.petsc_matrix import multiply
from dolfinx_mortar.mortar.coupling import Coupling
from dolfinx_mortar.parallel.routing import global_any
from dolfinx_mortar.problems.base import TiedProblem
from dolfinx_mortar.solvers.operator import TiedOperator
from dolfinx_mortar.spaces.stack import SpaceStack
from dolfinx_mortar.system.assembly import VectorAssembler
from dolfinx_mortar.system.condensation import CondensedSystem
from dolfinx_mortar.system.forms import Forms, SortedForms


class LoadedProblem(TiedProblem):
    """Base of the problems given by `a` and `L`. The arguments are those of `LinearProblem`."""

    def __init__(
        self,
        a: Forms,
        L: Forms,
        coupling: Coupling | None,
        *,
        prefix: str,
        bcs: Sequence[fem.DirichletBC] | None,
        u: fem.Function | Sequence[fem.Function] | None,
        P: Forms | None,
        allow_floating: bool,
        options: Mapping[str, Any] | None,
        **compiler: Any,
    ) -> None:
        forms = SortedForms.of(a, "a", 2)
        stack = SpaceStack(forms.spaces())
        operator = TiedOperator(forms, P, coupling, stack, prefix, options, **compiler)
        if u is None:
            u = [fem.Function(V, name="u", dtype=PETSc.ScalarType) for V in stack.spaces]
        functions = u if isinstance(u, Sequence) else [u]
        super().__init__(operator, functions, bcs, listed=isinstance(a, Sequence))
        self._forms, self._compiler = (forms, SortedForms.of(L, "L", 1)), compiler
        self._load = VectorAssembler(self._forms[1], stack, coupling, **compiler)
        self._allow_floating = bool(allow_floating)

    def _assemble(self) -> CondensedSystem:
        (fixed, values), load = self._conditions(), self._load()
        if global_any(self._stack.comm, ~np.isfinite(load)):
            raise ValueError("The load is not finite.")
        system = self._operator.assemble(fixed)
        lifting = system.constraints.prolong(values)
        self._b.array[:] = system.constraints.restrict(load - multiply(system.untied, lifting))
        self._forces, self._lifting = load, lifting
        return system

    def _guess(self, system: CondensedSystem) -> None:
        if self.solver.getInitialGuessNonzero():
            self._x.array[:] = self._present_values() * system.constraints.free

    def _tied_values(self) -> Array:
        """The function that `x` stands for."""
        assert self._operator.system is not None
        ties = self._operator.system.constraints
        return ties.prolong(self._x.array_r * ties.free) + self._lifting

    def _accept(self, reactions: Array | float = 0.0) -> None:
        """Make `x` the solution, at which any obstacles exert the given forces."""
        system, values = self._operator.system, self._tied_values()
        assert system is not None
        floating = self._operator.floating
        if floating is not None and not system.matrix.getNullSpace().handle:
            values = floating.without_motions(values)
        self._multipliers = self._operator.multipliers(
            multiply(system.untied, values) - self._forces - reactions
        )
        self._stack.assign(values, self._u)
