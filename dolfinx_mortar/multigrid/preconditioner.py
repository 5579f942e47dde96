"""Semi-geometric multigrid as the preconditioner of any KSP."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.la.krylov import Supervisor, complete_settings, is_inner
from dolfinx_mortar.la.petsc_blocks import blocks_in, from_petsc, known_symmetric
from dolfinx_mortar.la.petsc_garbage import clean_up_after, hold_while_cleaning
from dolfinx_mortar.la.petsc_matrix import is_symmetric
from dolfinx_mortar.la.petsc_options import left_over, problem_options, stock_options
from dolfinx_mortar.multigrid.coarsening import Coarsening
from dolfinx_mortar.multigrid.coarsening.generated import Generated
from dolfinx_mortar.multigrid.cycles import Cycle, CycleSettings
from dolfinx_mortar.multigrid.fine_space import FineSpace
from dolfinx_mortar.multigrid.hierarchy import GalerkinHierarchy, Hierarchy, Level
from dolfinx_mortar.parallel.routing import global_any
from dolfinx_mortar.timing import timed

_DEFAULT_CYCLE = CycleSettings()


class Multigrid:
    """The multigrid preconditioner of a KSP, as `setup_multigrid` returns it."""

    def __init__(self, context: "Cycling") -> None:
        self.context = context

    @property
    def pc(self) -> PETSc.PC:
        """After set-up, the PC of type `mg` that does the cycling."""
        return self.context.built()[1].pc

    @property
    def hierarchy(self) -> Hierarchy:
        """After set-up, the levels."""
        return self.context.built()[0]


class Cycling:
    """Context of a Python PC that runs a PCMG.

    Attributes:
        fine: The nodes of the finest level. If they are replaced, generated levels are built anew.
        current: After set-up, the levels and the cycle.
        supervisor: That of the KSP's solves, if it has one.
    """

    def __init__(self, fine: FineSpace) -> None:
        self.fine = fine
        self.current: tuple[Hierarchy, Cycle] | None = None
        self.supervisor: Supervisor | None = None

    def built(self) -> tuple[Hierarchy, Cycle]:
        """The levels and the cycle, which must have been set up."""
        if self.current is None:
            raise RuntimeError(
                "The hierarchy is built from the assembled matrix. Solve, or call the KSP's"
                " setUp(), first."
            )
        return self.current

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Run one cycle."""
        self.built()[1].pc.apply(x, y)

    def applyTranspose(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Run one cycle for the transposed matrix."""
        self.built()[1].transposed().pc.apply(x, y)

    def preSolve(self, _: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Prepare a solve. The KSP's own hooks stay free for the user and for SNES."""
        if self.supervisor is not None and self.current is not None:
            fine = self.current[0].levels[-1].matrix
            self.supervisor.before(ksp, b, x, fine.coupled.ravel(), fine.symmetric)

    def postSolve(self, _: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Conclude a solve."""
        if self.supervisor is not None:
            self.supervisor.after(ksp, b, x)

    def destroy(self, _: PETSc.PC) -> None:
        """Let go of the levels at a safe moment."""
        hold_while_cleaning(self)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe the levels and the cycle."""
        if self.current is not None and viewer.getType() == PETSc.Viewer.Type.ASCII:
            for line in str(self.current[0]).splitlines():
                viewer.printfASCII(f"  {line}\n")
            self.current[1].pc.view(viewer)


class GalerkinCycling(Cycling):
    """The Python PC that builds the hierarchy on its first set-up and refreshes it later.

    Args:
        fine: The nodes of the finest level.
        coarsening: The source of the coarse levels; by default they are generated.
        settings: How they are visited.

    Attributes:
        options: The `petsc_options` of the stock problem that it serves.
    """

    def __init__(
        self,
        fine: FineSpace,
        coarsening: Coarsening | None = None,
        settings: CycleSettings = _DEFAULT_CYCLE,
    ) -> None:
        super().__init__(fine)
        self._coarsening, self._settings = coarsening, settings
        self.options: Mapping[str, Any] = {}
        self._last: tuple[FineSpace, GalerkinHierarchy] | None = None
        clean_up_after(self, fine.layout.comm)

    def _finest(self, A: PETSc.Mat) -> Level:
        layout, bs = self.fine.layout, self.fine.dirichlet.shape[1]
        if global_any(layout.comm, A.getLocalSize() != (layout.owned * bs,) * 2):
            raise ValueError(
                f"The matrix, of size {A.getSize()}, does not belong to the space given to"
                f" setup_multigrid, which has {layout.size * bs} dofs, or is distributed otherwise."
            )
        with timed("split matrix"):
            matrix = blocks_in(A) or from_petsc(A, layout, bs, symmetric=known_symmetric(A))
        diagonal = matrix.diagonal_entries()
        if bad := layout.comm.allreduce(np.count_nonzero(~np.isfinite(diagonal) | (diagonal == 0))):
            raise ValueError(
                f"{bad} diagonal entries of the matrix are zero or not finite. Multigrid needs an"
                " elliptic operator; check the coefficients, and that the form covers every cell."
            )
        return Level(A, matrix)

    def hierarchy_of(self, A: PETSc.Mat) -> GalerkinHierarchy:
        """The last hierarchy, with new operators, if only values have changed; else a new one."""
        fine, space, settings = self._finest(A), self.fine, self._settings
        if self._last is not None and self._last[0] is space and self._last[1].refresh(fine):
            return self._last[1]
        self._last = None
        PETSc.garbage_cleanup(space.layout.comm)
        hierarchy = GalerkinHierarchy(
            fine,
            fine.matrix.coupled & ~space.dirichlet,
            self._coarsening or Generated.around(space, 0.0, factorised=settings.factorised),
            immediate=settings.immediate,
            two_level=settings.cycle == "schwarz",
        )
        self._last = space, hierarchy
        return hierarchy

    @timed("multigrid set-up")
    def setUp(self, pc: PETSc.PC) -> None:
        """Build or refresh the levels for the PC's matrix."""
        hierarchy, prefix = self.hierarchy_of(pc.getOperators()[1]), pc.getOptionsPrefix() or ""
        with problem_options(prefix, self.options):
            if self.current is not None and self.current[0] is hierarchy:
                self.current[1].update(hierarchy.levels)
            else:
                cycle = Cycle(hierarchy.levels, hierarchy.prolongations, prefix, self._settings)
                self.current = hierarchy, cycle


def _suits_cg(settings: CycleSettings, A: PETSc.Mat) -> bool:
    """Whether the preconditioned operator is self-adjoint."""
    if settings.cycle == "full":
        return False
    if np.issubdtype(PETSc.ScalarType, np.complexfloating):
        return is_symmetric(A, hermitian=True)
    return known_symmetric(A)


def install(pc: PETSc.PC, context: Cycling) -> Multigrid:
    """Make a PC the Python PC of a context."""
    pc.setType(PETSc.PC.Type.PYTHON)
    pc.setPythonContext(context)
    return Multigrid(context)


def attach_multigrid(
    ksp: PETSc.KSP,
    fine: FineSpace,
    settings: CycleSettings = _DEFAULT_CYCLE,
    coarsening: Coarsening | None = None,
) -> Multigrid:
    """As `setup_multigrid`, for nodes that may come from several spaces."""
    context, prefix = GalerkinCycling(fine, coarsening, settings), ksp.getOptionsPrefix()
    left, inner = left_over(prefix), is_inner(ksp)
    context.options = left if inner else stock_options(ksp)  # A block does not know its problem.
    stale = {name: value for name, value in left.items() if name not in context.options}
    with problem_options(prefix, context.options):
        automatic = not inner and complete_settings(ksp, stale)
        context.supervisor = Supervisor(ksp, partial(_suits_cg, settings) if automatic else None)
    return install(ksp.getPC(), context)
