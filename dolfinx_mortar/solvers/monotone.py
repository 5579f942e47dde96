"""How a KSP is set up to minimise the condensed energy within bounds."""

from collections.abc import Mapping

from petsc4py import PETSc

from dolfinx_mortar.contact.frames import Frames
from dolfinx_mortar.errors import ConvergenceError
from dolfinx_mortar.la.convergence import reason_name
from dolfinx_mortar.la.factorisations import FACTORISATIONS
from dolfinx_mortar.la.petsc_options import options_set, options_under
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.la.stopping import MAX_ITERATIONS
from dolfinx_mortar.la.triple_product import Congruence
from dolfinx_mortar.multigrid.builder import HierarchyBuilder
from dolfinx_mortar.multigrid.coarsening.protocol import Coarsening
from dolfinx_mortar.multigrid.cycles import CycleSettings
from dolfinx_mortar.multigrid.fine_space import FineSpace
from dolfinx_mortar.multigrid.hierarchy import Level
from dolfinx_mortar.multigrid.monotone.bounds import Bounds
from dolfinx_mortar.multigrid.monotone.cycle import BoundedSystem, Iterate, MonotoneCycle
from dolfinx_mortar.multigrid.monotone.free_motions import FreeMotions
from dolfinx_mortar.multigrid.monotone.nested_start import nested_start
from dolfinx_mortar.multigrid.monotone.solver import MonotoneSolver
from dolfinx_mortar.multigrid.monotone.truncation import TruncatedLevels
from dolfinx_mortar.multigrid.preconditioner import Cycling, Multigrid
from dolfinx_mortar.solvers.methods import Method
from dolfinx_mortar.system.condensation import CondensedSystem
from dolfinx_mortar.timing import timed

#: The methods of the problems with bounds.
METHODS = ("multigrid", "monotone", "direct")

_TOLERANCE, _SWEEPS = 1e-10, 2
_KSP_TYPES, _PC_TYPES = ("cg", "richardson", "preonly"), ("mg", *FACTORISATIONS)


def _check_options(options: Mapping[str, object], prefix: str) -> None:
    for name, known in (("ksp_type", _KSP_TYPES), ("pc_type", _PC_TYPES)):
        if options.get(name, known[0]) not in known:
            raise ValueError(
                f"The option {prefix}{name} is {options[name]!r}, which would ignore the bounds."
                f" Choose from {', '.join(known)}; the coarse levels take PCMG's options."
            )


class Monotone(Method):
    """Monotone multigrid, or the same iteration with a factorisation as its coarse correction.

    Attributes:
        context: That of the Python KSP.
    """

    def __init__(
        self, ksp: PETSc.KSP, method: str, fine: FineSpace, coarsening: Coarsening | None
    ) -> None:
        super().__init__(ksp)
        self._prefix, self._bs = ksp.getOptionsPrefix(), fine.dirichlet.shape[1]
        options = options_under(self._prefix)
        _check_options(options, self._prefix)
        self._levels, self._builder = Cycling(fine), HierarchyBuilder(coarsening, CycleSettings())
        if method != "direct" and options.get("pc_type") not in FACTORISATIONS:
            self.multigrid = Multigrid(self._levels)
        kind = options.get("ksp_type", "richardson" if method == "monotone" else "cg")
        self.context = MonotoneSolver(accelerated=kind != "richardson")
        ksp.setType(PETSc.KSP.Type.PYTHON)
        ksp.setPythonContext(self.context)
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setTolerances(rtol=_TOLERANCE, atol=0, max_it=MAX_ITERATIONS)
        with options_set(self._prefix, {"ksp_type": "python", "pc_type": "none"}):
            ksp.setFromOptions()

    def _coarse_levels(
        self, system: CondensedSystem, frames: Frames | None
    ) -> tuple[Level, list[Level], list[PETSc.Mat]]:
        """The fine level in the frames' basis, the coarse ones, and their prolongations."""
        A, bs, self._levels.built = system.matrix, self._bs, None
        self._hierarchy = self.multigrid and self._builder(A, self._levels.fine)
        levels = self._hierarchy._levels if self._hierarchy else []
        if frames is not None:
            fine = Level.of(Congruence(frames.backward, bs)(A), bs)
        else:
            fine = levels[-1] if levels else Level.of(A, bs)
        if not self._hierarchy or len(levels) < 2:
            free = RowMatrix.diagonal(fine.split.layout.blocked(bs), 1.0 * system.constraints.free)
            return fine, [fine], [free.to_petsc(bs)]
        *below, P = self._hierarchy.prolongations
        P = P if frames is None else frames.forward.to_petsc(bs).matMult(P)
        return fine, levels[:-1], [*below, P]

    def minimise(
        self,
        system: CondensedSystem,
        b: PETSc.Vec,
        x: PETSc.Vec,
        bounds: Bounds,
        frames: Frames | None,
        motions: FreeMotions | None,
    ) -> Iterate:
        """Set `x` to the minimum, or raise a `ConvergenceError`.

        The bounds, the motions and the result are in the basis of the frames, if there are any.
        """
        ksp, options = self.ksp, options_under(self._prefix)
        sweeps = int(options.get("mg_levels_ksp_max_it", _SWEEPS))
        PETSc.garbage_cleanup(b.comm)
        with timed("multigrid set-up"):
            fine, levels, prolongations = self._coarse_levels(system, frames)
        coarse = (levels, prolongations, self._prefix)
        load = b.array_r.copy() if frames is None else frames.backward.apply_transpose(b.array_r)
        bounded, guess = BoundedSystem(fine, load, bounds, motions), ksp.getInitialGuessNonzero()
        with options_set(self._prefix, {"mg_levels_ksp_max_it": sweeps}), timed("iterations"):
            truncated = TruncatedLevels(fine.operator, *coarse)
            sweeps = int(options.get("mg_fine_ksp_max_it", sweeps))
            self.context.prepare(bounded, MonotoneCycle(bounded, truncated, max(sweeps, 1)))
            if guess and frames is not None:
                x.array[:] = frames.forward.apply(x.array_r)
            elif not guess:
                nested = frames is None and motions is None
                x.array[:] = nested_start(bounded, *coarse) if nested else 0
            try:
                ksp.setInitialGuessNonzero(True)
                ksp.solve(b, x)
            finally:
                ksp.setInitialGuessNonzero(guess)
            if self._hierarchy:
                self._levels.built = self._hierarchy, truncated.cycle
        if frames is not None:
            x.array[:] = frames.backward.apply(x.array_r)
        if ksp.getConvergedReason() < 0:
            raise ConvergenceError(
                f"The solver '{self._prefix}' (monotone multigrid) did not converge"
                f" ({reason_name(ksp)}): the relative residual is {self.context.relative:.2e} after"
                f" {ksp.its} iterations, and the tolerance is {ksp.rtol:g}. Check that the form is"
                ' positive definite; raise ksp_max_it, or use method="direct".'
            )
        return self.context.last
