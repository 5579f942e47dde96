"""What the problem classes show to the user in the same way."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_mortar.arrays import Array, Bools
from dolfinx_mortar.mortar.constraints.tractions import Multipliers
from dolfinx_mortar.multigrid.preconditioner import Multigrid
from dolfinx_mortar.parallel.routing import global_any
from dolfinx_mortar.solvers.operator import TiedOperator


class TiedProblem:
    """Base of the problems on tied parts.

    Attributes:
        bcs: The conditions, which are read anew at each solve.
    """

    def __init__(
        self,
        operator: TiedOperator,
        u: Sequence[fem.Function],
        bcs: Sequence[fem.DirichletBC] | None,
        *,
        listed: bool,
    ) -> None:
        self._operator, self._stack = operator, operator.stack
        if [function.function_space for function in u] != self._stack.spaces:
            raise ValueError("`u` must have one function in each space of the forms.")
        self._u, self._listed, self.bcs = list(u), listed, list(bcs or [])
        self._x, self._b = self._stack.create_vector(), self._stack.create_vector()
        self._multipliers: Multipliers | None = None

    def _conditions(self) -> tuple[Bools, Array]:
        fixed, values = self._stack.conditions(self.bcs)
        if global_any(self._stack.comm, ~np.isfinite(values)):
            raise ValueError("A Dirichlet value is not finite.")
        return fixed, values

    def _present_values(self) -> Array:
        return self._stack.join([u.x.array for u in self._u])

    @property
    def u(self) -> fem.Function | list[fem.Function]:
        """The solution."""
        return list(self._u) if self._listed else self._u[0]

    @property
    def solver(self) -> PETSc.KSP | PETSc.SNES:
        """The solver of the condensed system, or for `"block"` that of the saddle-point system."""
        return self._operator.method.shown

    @property
    def iterations(self) -> int:
        """The steps that `solver` took in the last solve."""
        return int(self.solver.getIterationNumber())

    @property
    def multigrid(self) -> Multigrid | None:
        """The multigrid preconditioner, of the whole or of the parts, if it is ours."""
        return self._operator.method.multigrid

    @property
    def multipliers(self) -> Multipliers:
        """After a solve, the flux or traction on each interface, as a sequence of functions."""
        if self._operator.coupling is None:
            raise RuntimeError("There are no multipliers, since the problem has no coupling.")
        if self._multipliers is None:
            raise RuntimeError("There are no multipliers yet. Call solve() first.")
        return self._multipliers

    @property
    def A(self) -> PETSc.Mat:
        """The condensed matrix, in which fixed and eliminated dofs have only a diagonal entry.

        It is matrix-free unless the multipliers are dual and the method needs its entries.
        """
        if self._operator.system is None:
            raise RuntimeError("There is no matrix yet. Call solve() or assemble() first.")
        return self._operator.system.matrix

    @property
    def b(self) -> PETSc.Vec:
        """The condensed right-hand side or residual."""
        return self._b

    @property
    def x(self) -> PETSc.Vec:
        """The solution of the condensed system, zero at fixed and eliminated dofs."""
        return self._x
