"""Linear problems on tied parts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_mortar.arrays import Array
from dolfinx_mortar.errors import check_choice
from dolfinx_mortar.mortar.coupling import Coupling
from dolfinx_mortar.mortar.multipliers import Multipliers
from dolfinx_mortar.multigrid.fine_space import FineSpace
from dolfinx_mortar.multigrid.krylov import RELATIVE_TOLERANCE
from dolfinx_mortar.multigrid.preconditioner import Multigrid, attach_multigrid
from dolfinx_mortar.parallel.petsc_garbage import clean_up_after
from dolfinx_mortar.parallel.petsc_matrix import is_symmetric, multiply
from dolfinx_mortar.parallel.petsc_options import options_set, options_under
from dolfinx_mortar.parallel.routing import global_any
from dolfinx_mortar.problems.assembly import Forms, PartAssembler
from dolfinx_mortar.problems.condensation import CondensedSystem, Condenser
from dolfinx_mortar.problems.convergence import solve_or_raise
from dolfinx_mortar.problems.rigid_motions import RigidMotions
from dolfinx_mortar.timing import timed


class LinearProblem:
    """Finds the tied `u` with `a(u, v) = L(v)` for all tied `v`. Collective.

    The multipliers are eliminated, which leaves a system as symmetric and as definite as `a`.

    Args:
        a: The bilinear form, or a list with one for each space of the coupling.
        L: The linear form, or such a list, in which `None` stands for no load.
        coupling: The ties.
        petsc_options_prefix: Prefix of the solver's options.
        bcs: Dirichlet conditions on any of the spaces or their components.
        u: The function, or list of functions, to hold the solution; created if not given.
        method: `"multigrid"` for CG with semi-geometric multigrid, or GMRES if `a` is not
            symmetric; `"direct"` for a sparse factorisation.
        petsc_options: Options of the solver, without the prefix. Those on the command line win.
        form_compiler_options: As in DOLFINx.
        jit_options: As in DOLFINx.
        entity_maps: As in DOLFINx.

    Attributes:
        bcs: The conditions, which are read anew at each solve.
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
        method: str = "multigrid",
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        check_choice("method", method, ["multigrid", "direct"])
        if not isinstance(coupling, Coupling):
            raise TypeError(f"`coupling` must be a Coupling, not {type(coupling).__name__}.")
        if not petsc_options_prefix:
            raise ValueError("The PETSc options prefix cannot be empty.")
        self._coupling, self._stack = coupling, coupling._stack
        clean_up_after(self, self._stack.comm)
        self._listed = isinstance(a, Sequence)
        self._u = self._solution_functions(u)
        self.bcs = list(bcs or [])
        self._assembler = PartAssembler(
            a,
            L,
            self._stack,
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
            entity_maps=entity_maps,
        )
        self._condense = Condenser(coupling)
        self._motions = RigidMotions(self._stack, coupling.interfaces)
        self._system: CondensedSystem | None = None
        self._multipliers: Multipliers | None = None
        dofs = self._stack.layout.blocked(self._stack.block_size)
        self._x = PETSc.Vec().createMPI((dofs.owned, dofs.size), self._stack.block_size, dofs.comm)
        self._b = self._x.duplicate()
        self._prefix, self._options = petsc_options_prefix, dict(petsc_options or {})
        self._multigrid: Multigrid | None = None
        self._chooses_factor = False
        self._solver = PETSc.KSP().create(self._stack.comm)
        with options_set(self._prefix, self._options, overwrite=False):
            self._configure(method)

    def _solution_functions(
        self, u: fem.Function | Sequence[fem.Function] | None
    ) -> list[fem.Function]:
        spaces = self._stack.spaces
        if u is None:
            return [fem.Function(V, name="u", dtype=PETSc.ScalarType) for V in spaces]
        functions = list(u) if isinstance(u, Sequence) else [u]
        if [function.function_space for function in functions] != spaces:
            raise ValueError("`u` must have one function in each space of the coupling.")
        return functions

    def _configure(self, method: str) -> None:
        ksp, stack = self._solver, self._stack
        ksp.setOptionsPrefix(self._prefix)
        chosen = options_under(self._prefix).get("pc_type")
        if method == "direct":
            ksp.setType(PETSc.KSP.Type.PREONLY)
            ksp.setTolerances(rtol=RELATIVE_TOLERANCE)
            self._chooses_factor = chosen is None
            self._set_factor("lu")
        else:
            # Multigrid finds the fixed and the eliminated dofs from their rows.
            none = np.zeros((stack.layout.owned, stack.block_size), dtype=bool)
            multigrid = attach_multigrid(ksp, FineSpace(stack.layout, stack.nodes, none))
            self._multigrid = multigrid if chosen in (None, "mg") else None
        with options_set(self._prefix, {"pc_type": "python"} if self._multigrid else {}):
            ksp.setFromOptions()
        ksp.setErrorIfNotConverged(False)  # A ConvergenceError says more.

    def _set_factor(self, kind: str) -> None:
        pc = self._solver.getPC()
        if pc.getType() != kind:
            pc.setType(kind)
            if PETSc.Sys.hasExternalPackage("mumps"):
                pc.setFactorSolverType("mumps")
            pc.setFromOptions()

    def _assemble(self) -> tuple[CondensedSystem, PETSc.Mat, Array, Array]:
        with timed("assemble"):
            A, load = self._assembler.matrix(), self._assembler.load()
            fixed, values = self._assembler.conditions(self.bcs)
        if global_any(self._stack.comm, ~np.isfinite(load) | ~np.isfinite(values)):
            raise ValueError("The load or a Dirichlet value is not finite.")
        system = self._system = self._condense(A, fixed)
        with timed("check supports"):
            self._motions.check_held(system.matrix, system.diagonal, system.constraints.free)
        lifting = system.constraints.prolong(values)
        self._b.array[:] = system.restrict(load - multiply(A, lifting)).ravel()
        self._solver.setOperators(system.matrix)
        return system, A, load, lifting

    def assemble(self) -> None:
        """Fill `A` and `b` without solving, for use with another solver."""
        self._assemble()

    def solve(self) -> fem.Function | list[fem.Function]:
        """Assemble with the present coefficients and conditions, and solve.

        The geometry is reused, and so are the constraints and the coarse spaces unless the
        Dirichlet dofs or the softer side of an interface have changed.

        Returns:
            The solution `u`: a function, or a list of them if `a` is a list.

        Raises:
            FloatingPartError: If nothing holds some parts in place.
            ConvergenceError: If the tolerance is not reached. Then `u` is left as it was.
        """
        system, A, load, lifting = self._assemble()
        if self._solver.getInitialGuessNonzero():
            guess = self._stack.join([u.x.array for u in self._u])
            self._x.array[:] = (guess * system.constraints.free).ravel()
        with options_set(self._prefix, self._options, overwrite=False):
            if self._chooses_factor and self._solver.getPC().getType() in ("lu", "cholesky"):
                self._set_factor("cholesky" if is_symmetric(system.matrix) else "lu")
            if self._solver.getPC().getType() == PETSc.PC.Type.GAMG:
                self._motions.attach(system.matrix)
            self._solver.getPC().setUp()
            with timed("iterations"):
                solve_or_raise(self._solver, self._b, self._x)
        values = multiply(system.prolongation, self._x.array_r.reshape(load.shape)) + lifting
        forces = multiply(A, values) - load
        self._multipliers = Multipliers(
            self._stack, self._coupling._overlap, system.constraints, forces
        )
        self._stack.assign(values, self._u)
        return self.u

    @property
    def u(self) -> fem.Function | list[fem.Function]:
        """The solution."""
        return list(self._u) if self._listed else self._u[0]

    @property
    def solver(self) -> PETSc.KSP:
        """The solver of the condensed system."""
        return self._solver

    @property
    def multigrid(self) -> Multigrid | None:
        """The preconditioner, if it is semi-geometric multigrid."""
        return self._multigrid

    @property
    def multipliers(self) -> Multipliers:
        """After a solve, the flux or traction on each interface, as a sequence of functions."""
        if self._multipliers is None:
            raise RuntimeError("There are no multipliers yet. Call solve() first.")
        return self._multipliers

    @property
    def A(self) -> PETSc.Mat:
        """The condensed matrix, in which fixed and eliminated dofs have only a diagonal entry."""
        if self._system is None:
            raise RuntimeError("There is no matrix yet. Call solve() or assemble() first.")
        return self._system.matrix

    @property
    def b(self) -> PETSc.Vec:
        """The condensed right-hand side."""
        return self._b

    @property
    def x(self) -> PETSc.Vec:
        """The solution of the condensed system, zero at fixed and eliminated dofs."""
        return self._x
