"""What every solver of an assembled system does."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Array
from dolfinx_mortar.errors import ConvergenceError
from dolfinx_mortar.la.convergence import solve_or_raise
from dolfinx_mortar.la.petsc_options import problem_options
from dolfinx_mortar.multigrid.preconditioner import Multigrid
from dolfinx_mortar.spaces.stack import SpaceStack
from dolfinx_mortar.system.assembled import AssembledSystem, Solution
from dolfinx_mortar.system.condensation import CondensedMatrix
from dolfinx_mortar.system.null_space import IMBALANCE
from dolfinx_mortar.timing import iteration_progress, timed

# Springs also carry the solver's error, which may be this multiple of its tolerance.
_CARRIED = 100


class Solver:
    """Takes an assembled system, and returns its solution or raises. Collective throughout.

    A method overrides `_configure` and `_build`. Systems under the same constraint share the PETSc
    matrices, so that a preconditioner need only refresh its values.

    Args:
        petsc: The KSP, or the SNES whose KSP it is, with its options prefix.
        stack: The spaces of the unknowns.
        options: The problem's options, without the prefix.

    Attributes:
        needs_springs: Whether springs must hold the free motions.
        takes_springs: Whether it may be given them unasked, unlike a PC of the user's choice.
        stiffness: That of the springs, as a share of the diagonal.
        shows_entries: Whether `matrix` is sparse where it can be.
        matrix_is_shown: Whether the user has taken `matrix`.
        ksp: The solver of the condensed system.
        shown: The one that the user sees.
        multigrid: The semi-geometric multigrid in it, if there is any.
        b: The condensed right-hand side.
        x: The condensed solution.
    """

    needs_springs = takes_springs = shows_entries = True
    stiffness = 1.0

    def __init__(
        self, petsc: PETSc.KSP | PETSc.SNES, stack: SpaceStack, options: Mapping[str, Any] | None
    ) -> None:
        self.ksp = self.shown = petsc if isinstance(petsc, PETSc.KSP) else petsc.getKSP()
        self.stack, self.prefix, self.given = stack, petsc.getOptionsPrefix(), dict(options or {})
        self.b, self.x = stack.create_vector(), stack.create_vector()
        self.multigrid: Multigrid | None = None
        self._condensed: tuple[CondensedMatrix, CondensedMatrix] | None = None
        self.matrix_is_shown = False
        with self.options():
            self._configure(petsc)
        self.ksp.setErrorIfNotConverged(False)  # A ConvergenceError says more.
        self._watch()

    def _watch(self) -> None:
        self.shown.setConvergenceHistory(reset=True)
        self.shown.setMonitor(iteration_progress)

    def _configure(self, petsc: PETSc.KSP | PETSc.SNES) -> None:
        """Set the method's defaults, and then read the options."""
        raise NotImplementedError

    def _build(self, system: AssembledSystem) -> None:
        """Build the preconditioner, with the options in the database."""
        raise NotImplementedError

    @contextmanager
    def options(self) -> Iterator[None]:
        """Have the user's options in PETSc's database, behind those of the command line."""
        with problem_options(self.prefix, self.given):
            yield

    def load(self, system: AssembledSystem) -> None:
        """Make a system the present one. Nothing is condensed until it is needed."""
        A, P = self._condensed or (CondensedMatrix(system), None)
        A, other = A.following(system), system.preconditioning()
        self._condensed = (
            A,
            A if other is system else P.following(other) if P else CondensedMatrix(other),
        )

    @property
    def condensed(self) -> tuple[CondensedMatrix, CondensedMatrix]:
        """The present system's matrix, and the one to build the preconditioner from."""
        if self._condensed is None:
            raise RuntimeError("There is no matrix yet. Call solve() or assemble() first.")
        return self._condensed

    def _exact(self, *, sparse: bool = False) -> PETSc.Mat:
        A = self.condensed[0]
        wanted = sparse or (self.matrix_is_shown and self.shows_entries)
        return A.sparse() if wanted and A.system.constraints.explicit else A.factors()

    def _operators(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The KSP's two matrices."""
        return self._exact(), self._exact()

    def attach(self) -> None:
        """Give the KSP the matrices of the present system."""
        self.ksp.setOperators(*self._operators())

    def matrix(self) -> PETSc.Mat:
        """The exact matrix for the user, which from now on is also the KSP's."""
        A, first = self.condensed[0], not self.matrix_is_shown
        self.matrix_is_shown = True
        if first and A.is_in_use():
            self.attach()
        return self._exact()

    def layout_matrix(self) -> PETSc.Mat:
        """A matrix with the sizes of `matrix`. It takes no communication after a solve."""
        return self.ksp.getOperators()[0] if self.condensed[0].is_in_use() else self.matrix()

    def expose(self) -> None:
        """Give the KSP matrices that serve any preconditioner, for solves of the user's own."""
        A = self.matrix()
        self.ksp.setOperators(A, self.condensed[1].sparse() if self.shows_entries else A)

    def set_up(self, system: AssembledSystem) -> None:
        """Make the KSP ready to solve a system."""
        self.load(system)
        with self.options():
            self.attach()
            self._build(system)

    def has_null_space(self) -> bool:
        """Whether the user has attached one to the matrix."""
        return self.condensed[0].has_null_space()

    def may_hold(self, system: AssembledSystem) -> bool:
        """Whether there are free motions without springs, and the user does not rely on that."""
        loose = system.null_space is not None and system.springs is None
        return loose and self.takes_springs and not self.has_null_space()

    def held(self, system: AssembledSystem, *, always: bool = False) -> AssembledSystem:
        """Load a system with springs; by default only if it needs them, as they slow iterations."""
        self.load(system)
        if (free := system.null_space) is not None and (
            always or (self.may_hold(system) and (self.needs_springs or not free.two_sided))
        ):
            self.load(system := system.held(self.stiffness))
        return system

    def _iterate(self) -> None:
        """Solve for `x`, or raise a `ConvergenceError`."""
        solve_or_raise(self.ksp, self.b, self.x)

    def start(self, system: AssembledSystem, guess: Array | None, *, floats: bool = False) -> None:
        """Fill `b`, and `x` if the KSP wants a guess. Raise if the load drives a free motion."""
        self.b.array[:] = system.right_hand_side()
        if guess is not None and self.shown.getInitialGuessNonzero():
            self.x.array[:] = guess * system.constraints.free
        if (free := system.null_space) is not None and free.two_sided:
            b = self.b.array_r
            share = max(IMBALANCE, _CARRIED * self.shown.rtol * floats)
            free.check_balance(b, np.abs(system.load) + np.abs(b), system.lifting, share)
            if system.springs is None:
                self.b.array[:] = free.balanced(b)

    def _attempt(self, system: AssembledSystem, guess: Array | None, floats: bool) -> Solution:
        self.start(system, guess, floats=floats)
        self.set_up(system)
        with self.options(), timed("iterations"):
            self._iterate()
        free, x = system.null_space, self.x.array_r
        if free is not None and not free.two_sided and system.springs is not None:
            loads = np.abs(system.load) + np.abs(self.b.array_r)
            share = max(IMBALANCE, _CARRIED * self.shown.rtol)
            free.check_balance(system.springs * x, loads, system.function(x), share)
        return self.solution(system)

    def solve(
        self, system: AssembledSystem, guess: Array | None = None, *, floats: bool = False
    ) -> Solution:
        """Solve a system, in which whole assemblies may move freely if it `floats`.

        Raises:
            FloatingPartError: If the load drives a free motion.
            ConvergenceError: If the tolerance is not reached.
        """
        system = self.held(system, always=floats and system.floating_groups() is not None)
        try:
            return self._attempt(system, guess, floats)
        except ConvergenceError:
            if not self.may_hold(system):
                raise
        return self._attempt(self.held(system, always=True), guess, floats)

    def solution(self, system: AssembledSystem, reactions: Array | float = 0.0) -> Solution:
        """What `x` stands for, where any bounds exert the given forces."""
        values = system.function(self.x.array_r)
        if system.null_space is not None and not self.has_null_space():
            values = system.null_space.without_motions(values)
        return Solution(system, values, system.matrix.multiply(values) - system.load - reactions)
