"""What obstacle and contact problems share."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_mortar.arrays import Floats
from dolfinx_mortar.contact.results import NodalResults
from dolfinx_mortar.meshes.assembly import Domain
from dolfinx_mortar.mortar.coupling import Coupling
from dolfinx_mortar.multigrid.coarsening.nested_meshes import NestedMeshes
from dolfinx_mortar.problems.base import Problem, assembler_of, check_arguments
from dolfinx_mortar.solvers.monotone import METHODS, Minimum, MonotoneSolver
from dolfinx_mortar.system.forms import Forms


def _is_lagrange(V: fem.FunctionSpace) -> bool:
    element = V.ufl_element()
    return bool(
        element.element_family == basix.ElementFamily.P
        and not element.discontinuous
        and V.element.interpolation_ident
    )


class InequalityProblem(Problem):
    """Base of the problems that minimise `½ a(u, u) - L(u)` under inequalities."""

    method: MonotoneSolver

    def __init__(
        self,
        a: Forms,
        L: Forms,
        coupling: Coupling | None,
        *,
        prefix: str,
        method: str,
        coarse_meshes: Sequence[Domain] | None,
        bcs: Sequence[fem.DirichletBC] | None,
        u: fem.Function | Sequence[fem.Function] | None,
        allow_floating: bool,
        options: Mapping[str, Any] | None,
        **compiler: Any,
    ) -> None:
        check_arguments(coupling, prefix, method, METHODS)
        name = type(self).__name__
        if np.issubdtype(PETSc.ScalarType, np.complexfloating):
            raise ValueError(
                f"{name} needs a real build of DOLFINx: complex numbers have no order."
            )
        if coupling is not None and coupling.multiplier != "dual":
            raise ValueError(f'{name} needs a coupling with multiplier="dual", the default.')
        super().__init__(
            assembler_of(a, L, None, coupling, **compiler), u, bcs, listed=isinstance(a, Sequence)
        )
        spaces, nodes = self.stack.spaces, self.assembler.nodes
        if nodes is None or not all(map(_is_lagrange, spaces)):
            raise ValueError(
                f"{name} needs one field, of continuous Lagrange elements, on each mesh."
            )
        levels = None if coarse_meshes is None else NestedMeshes.below(spaces, coarse_meshes)
        self.floats, ksp = bool(allow_floating), PETSc.KSP().create(self.stack.comm)
        ksp.setOptionsPrefix(prefix)
        self.method = MonotoneSolver(ksp, self.stack, options, nodes, levels, method)
        self._energies: list[float] | None = None

    @cached_property
    def _results(self) -> NodalResults:
        return NodalResults(self.stack)

    def _finish(
        self,
        minimum: Minimum,
        reactions: Floats,
        active: Floats,
        pressure: Sequence[tuple[Floats, Floats]],
    ) -> None:
        """Make a minimum the solution, given the bounds' forces and what `NodalResults` takes."""
        self.accept(self.method.solution(minimum.system, reactions))
        self._results.assign(active, pressure)
        self._energies = minimum.energies

    def _solved[T](self, result: T | None) -> T:
        if result is None or self._energies is None:
            raise RuntimeError("There is no solution yet. Call solve() first.")
        return result

    def _shown(self, name: str) -> fem.Function | list[fem.Function]:
        self._solved(self._energies)
        return self.shaped(getattr(self._results, name))

    @property
    def energies(self) -> list[float]:
        """`½ a(u, u) - L(u)` at the start of the last solve and after each step. It never rises."""
        return list(self._solved(self._energies))
