"""The methods that minimise the condensed energy within bounds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from dolfinx_mortar.arrays import Array
from dolfinx_mortar.contact.frames import Frames
from dolfinx_mortar.errors import ConvergenceError
from dolfinx_mortar.la.convergence import reason_name
from dolfinx_mortar.la.factorisations import FACTORISATIONS
from dolfinx_mortar.la.petsc_options import options_set, options_under
from dolfinx_mortar.la.stopping import MAX_ITERATIONS
from dolfinx_mortar.multigrid.coarsening import Coarsening
from dolfinx_mortar.multigrid.monotone.bounds import Bounds
from dolfinx_mortar.multigrid.monotone.cycle import BoundedSystem, Iterate, MonotoneCycle
from dolfinx_mortar.multigrid.monotone.free_motions import FreeMotions
from dolfinx_mortar.multigrid.monotone.nested_start import nested_start
from dolfinx_mortar.multigrid.monotone.solver import MonotoneIteration
from dolfinx_mortar.multigrid.monotone.truncation import TruncatedLevels
from dolfinx_mortar.multigrid.preconditioner import Multigrid
from dolfinx_mortar.solvers.base import Solver
from dolfinx_mortar.solvers.floating_contact import free_motions
from dolfinx_mortar.solvers.framed_levels import FramedLevels
from dolfinx_mortar.spaces.nodes import StackNodes
from dolfinx_mortar.spaces.stack import SpaceStack
from dolfinx_mortar.system.assembled import AssembledSystem
from dolfinx_mortar.timing import timed

#: The methods of the problems with bounds.
METHODS = ("multigrid", "monotone", "direct")

# Reactions are small differences of forces, so the tolerance is tighter than for a linear problem.
_TOLERANCE = 1e-10
# Only the smoother changes the active set, so it sweeps twice as often as in linear multigrid.
_SWEEPS = 2
_KSP_TYPES, _PC_TYPES = ("cg", "richardson", "preonly"), ("mg", *FACTORISATIONS)


def _check_options(options: Mapping[str, object], prefix: str) -> None:
    for name, known in (("ksp_type", _KSP_TYPES), ("pc_type", _PC_TYPES)):
        if options.get(name, known[0]) not in known:
            raise ValueError(
                f"The option {prefix}{name} is {options[name]!r}, which would ignore the bounds."
                f" Choose from {', '.join(known)}; the coarse levels take PCMG's options."
            )


@dataclass(frozen=True)
class Minimum:
    """Where an energy is least within bounds.

    Attributes:
        system: The system, with springs for the motions that not even the bounds hold.
        iterate: The minimum and its residual, in the basis of the bounds.
        energies: `½ uᵀ A u - bᵀ u` at the start and after each step.
    """

    system: AssembledSystem
    iterate: Iterate
    energies: list[float]


class MonotoneSolver(Solver):
    """Monotone multigrid, or the same iteration with a factorisation as its coarse correction.

    The other arguments than `method`, one of `METHODS`, are those of `CondensedSolver`.
    """

    def __init__(
        self,
        ksp: PETSc.KSP,
        stack: SpaceStack,
        options: Mapping[str, Any] | None,
        nodes: StackNodes,
        coarsening: Coarsening | None,
        method: str,
    ) -> None:
        self._levels, self._method = FramedLevels(nodes, coarsening, ksp.getOptionsPrefix()), method
        super().__init__(ksp, stack, options)

    def _configure(self, ksp: PETSc.KSP) -> None:
        options = options_under(self.prefix)
        _check_options(options, self.prefix)
        if self._method != "direct" and options.get("pc_type") not in FACTORISATIONS:
            self.multigrid = Multigrid(self._levels.cycling)
        kind = options.get("ksp_type", "richardson" if self._method == "monotone" else "cg")
        self._context = MonotoneIteration(accelerated=kind != "richardson")
        ksp.setType(PETSc.KSP.Type.PYTHON)
        ksp.setPythonContext(self._context)
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setTolerances(rtol=_TOLERANCE, atol=0, max_it=MAX_ITERATIONS)
        with options_set(self.prefix, {"ksp_type": "python", "pc_type": "none"}):
            ksp.setFromOptions()

    def _operators(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        A = self.condensed[0].blocks()
        return self._exact() if self.matrix_is_shown else A, A

    def _descend(
        self,
        system: AssembledSystem,
        bounds: Bounds,
        frames: Frames | None,
        motions: FreeMotions | None,
    ) -> None:
        ksp, b, x, options = self.ksp, self.b, self.x, options_under(self.prefix)
        sweeps = int(options.get("mg_levels_ksp_max_it", _SWEEPS))
        PETSc.garbage_cleanup(b.comm)
        self.attach()
        self._levels.update(system, self.condensed[0].blocks(), multigrid=bool(self.multigrid))
        (A, coarse), hierarchy = self._levels(frames), self._levels.hierarchy
        load = b.array_r.copy() if frames is None else frames.backward.apply_transpose(b.array_r)
        bounded, guess = BoundedSystem(A, load, bounds, motions), ksp.getInitialGuessNonzero()
        with options_set(self.prefix, {"mg_levels_ksp_max_it": sweeps}), timed("iterations"):
            truncated = TruncatedLevels(A, coarse)
            sweeps = int(options.get("mg_fine_ksp_max_it", sweeps))
            self._context.prepare(bounded, MonotoneCycle(bounded, truncated, max(sweeps, 1)))
            if guess and frames is not None:
                x.array[:] = frames.forward.apply(x.array_r)
            elif not guess:
                nested = frames is None and motions is None
                x.array[:] = nested_start(bounded, coarse) if nested else 0
            try:
                ksp.setInitialGuessNonzero(True)
                ksp.solve(b, x)
            finally:
                ksp.setInitialGuessNonzero(guess)
            if hierarchy is not None:
                self._levels.cycling.current = hierarchy, truncated.cycle
        if frames is not None:
            x.array[:] = frames.backward.apply(x.array_r)

    def minimise(
        self,
        system: AssembledSystem,
        guess: Array,
        bounds: Bounds,
        frames: Frames | None,
        *,
        floats: bool,
    ) -> Minimum:
        """Set `x` to the minimum, within bounds in the basis of the frames, if there are any.

        Raises:
            FloatingPartError: As `free_motions` does.
            ConvergenceError: If the tolerance is not reached.
        """
        self.load(system)
        if not system.matrix.symmetric:
            raise ValueError("`a` is not symmetric, so there is no energy to minimise.")
        ksp, self.b.array[:] = self.ksp, system.right_hand_side()
        system, motions = free_motions(system, self.b.array_r, bounds, frames, floats)
        self.load(system)
        if ksp.getInitialGuessNonzero():
            self.x.array[:] = guess * system.constraints.free
        with self.options():
            self._descend(system, bounds, frames, motions)
        if ksp.getConvergedReason() < 0:
            raise ConvergenceError(
                f"The solver '{self.prefix}' (monotone multigrid) did not converge"
                f" ({reason_name(ksp)}): the relative residual is {self._context.relative:.2e}"
                f" after {ksp.its} iterations, and the tolerance is {ksp.rtol:g}. Check that the"
                ' form is positive definite; raise ksp_max_it, or use method="direct".'
            )
        g = system.lifting
        lifted = self.stack.comm.allreduce(g @ (system.matrix.multiply(g) / 2 - system.load))
        energies = [float(energy + lifted) for energy in self._context.energies]
        return Minimum(system, self._context.last, energies)
