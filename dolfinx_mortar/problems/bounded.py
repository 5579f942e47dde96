"""What obstacle and contact problems share."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_mortar.arrays import Floats
from dolfinx_mortar.contact.frames import Frames
from dolfinx_mortar.contact.results import NodalResults
from dolfinx_mortar.la.petsc_matrix import is_symmetric, multiply
from dolfinx_mortar.meshes.assembly import Domain
from dolfinx_mortar.mortar.coupling import Coupling
from dolfinx_mortar.multigrid.coarsening.nested_meshes import NestedMeshes
from dolfinx_mortar.multigrid.fine_space import FineSpace
from dolfinx_mortar.multigrid.monotone.bounds import Bounds
from dolfinx_mortar.multigrid.monotone.cycle import Iterate
from dolfinx_mortar.problems.loaded import LoadedProblem
from dolfinx_mortar.solvers.floating_contact import free_motions
from dolfinx_mortar.solvers.monotone import METHODS, Monotone
from dolfinx_mortar.solvers.operator import check_arguments
from dolfinx_mortar.spaces.stack_nodes import StackNodes
from dolfinx_mortar.system.condensation import CondensedSystem
from dolfinx_mortar.system.forms import Forms


def _is_lagrange(V: fem.FunctionSpace) -> bool:
    element = V.ufl_element()
    return bool(
        element.element_family == basix.ElementFamily.P
        and not element.discontinuous
        and V.element.interpolation_ident
    )


class BoundedProblem(LoadedProblem):
    """Base of the problems that minimise `½ a(u, u) - L(u)` under inequalities."""

    def __init__(
        self,
        a: Forms,
        L: Forms,
        coupling: Coupling | None,
        *,
        prefix: str,
        method: str,
        coarse_meshes: Sequence[Domain] | None,
        **others: Any,
    ) -> None:
        check_arguments(coupling, prefix, method, METHODS)
        name = type(self).__name__
        if np.issubdtype(PETSc.ScalarType, np.complexfloating):
            raise ValueError(
                f"{name} needs a real build of DOLFINx: complex numbers have no order."
            )
        if coupling is not None and coupling._kind != "dual":
            raise ValueError(f'{name} needs a coupling with multiplier="dual", the default.')
        super().__init__(a, L, coupling, prefix=prefix, P=None, **others)
        spaces, operator = self._stack.spaces, self._operator
        if operator.nodes is None or not all(map(_is_lagrange, spaces)):
            raise ValueError(
                f"{name} needs one field, of continuous Lagrange elements, on each mesh."
            )
        levels = None if coarse_meshes is None else NestedMeshes.below(spaces, coarse_meshes)
        ksp = PETSc.KSP().create(self._stack.comm)
        ksp.setOptionsPrefix(prefix)
        with operator.options():
            self._method = Monotone(ksp, method, FineSpace.from_nodes(self._nodes), levels)
        operator.use(self._method)
        self._energies: list[float] | None = None

    @property
    def _nodes(self) -> StackNodes:
        assert self._operator.nodes is not None
        return self._operator.nodes

    @cached_property
    def _results(self) -> NodalResults:
        return NodalResults(self._stack)

    def _minimise(self, system: CondensedSystem, bounds: Bounds, frames: Frames | None) -> Iterate:
        """Set `x` to the minimum; return it and its residual in the basis of the frames."""
        if not is_symmetric(system.untied):
            raise ValueError("`a` is not symmetric, so there is no energy to minimise.")
        motions = free_motions(
            self._operator, self._b.array_r, bounds, frames, self._allow_floating
        )
        self._guess(system)
        with self._operator.options():
            return self._method.minimise(system, self._b, self._x, bounds, frames, motions)

    def _finish(
        self, reactions: Floats, active: Floats, pressure: Sequence[tuple[Floats, Floats]]
    ) -> None:
        """Make `x` the solution, with the arguments of `_accept` and `NodalResults.assign`."""
        assert self._operator.system is not None
        self._accept(reactions)
        self._results.assign(active, pressure)
        lifted = self._lifting @ (
            multiply(self._operator.system.untied, self._lifting) / 2 - self._forces
        )
        lifted = self._stack.comm.allreduce(lifted)
        self._energies = [float(energy + lifted) for energy in self._method.context.energies]

    def _solved[T](self, result: T | None) -> T:
        if result is None or self._energies is None:
            raise RuntimeError("There is no solution yet. Call solve() first.")
        return result

    def _shown(self, name: str) -> fem.Function | list[fem.Function]:
        self._solved(self._energies)
        functions = getattr(self._results, name)
        return list(functions) if self._listed else functions[0]

    @property
    def energies(self) -> list[float]:
        """`½ a(u, u) - L(u)` at the start of the last solve and after each step. It never rises."""
        return list(self._solved(self._energies))
