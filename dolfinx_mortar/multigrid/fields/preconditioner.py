"""The solver of a mixed problem in any KSP: the block preconditioner, or else a factorisation."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Array
from dolfinx_mortar.errors import FactorisationWarning, warn
from dolfinx_mortar.la.factorisations import ScaledFactors
from dolfinx_mortar.la.krylov import complete_settings, is_inner
from dolfinx_mortar.la.petsc_garbage import clean_up_after, hold_while_cleaning
from dolfinx_mortar.la.petsc_matrix import diagonal_of
from dolfinx_mortar.la.petsc_options import left_over, options_set, problem_options, stock_options
from dolfinx_mortar.la.scaled_krylov import ScaledSolve, Scaling
from dolfinx_mortar.la.stopping import unbind_minres
from dolfinx_mortar.multigrid.fields import UnrecognisedError
from dolfinx_mortar.multigrid.fields.blocks import FieldBlocks, node_blocks
from dolfinx_mortar.multigrid.fields.field import Field, field_blocks
from dolfinx_mortar.multigrid.fields.triangle import BlockTriangle
from dolfinx_mortar.multigrid.fine_space import FineSpace
from dolfinx_mortar.multigrid.preconditioner import Cycling, GalerkinCycling, Multigrid
from dolfinx_mortar.parallel.routing import global_any
from dolfinx_mortar.spaces.stack import SpaceStack
from dolfinx_mortar.timing import timed

#: The KSP types for which `ScaledGMRES` stands in.
GMRES_TYPES = ("gmres", "fgmres")
# The methods that need a definite preconditioner.
_SYMMETRIC_METHODS = ("minres", "symmlq", "cg", "cr")
#: From so many unknowns on, a factorisation takes seconds, on surfaces and in volumes.
LARGE = {2: 200_000, 3: 50_000}
# The block iteration may take this many steps, or in 3D, where the alternative costs the square of
# the size, one for so many unknowns.
_LEAST_BUDGET, _UNKNOWNS_PER_STEP = 400, 100


def dimension_of(stack: SpaceStack) -> int:
    """The highest dimension of the cells."""
    return int(max(V.mesh.topology.dim for V in stack.spaces))


def warn_if_large(stack: SpaceStack, reason: object, advice: str = "") -> None:
    """Say why a mixed problem is factorised, if that takes long."""
    if stack.layout.size >= LARGE.get(dimension_of(stack), np.inf):
        warn(
            f"This problem of {stack.layout.size:,} unknowns is factorised, which may take much"
            f" time and memory. Multigrid does not apply, since {reason}.{advice}",
            FactorisationWarning,
        )


def _is_sparse(A: PETSc.Mat) -> bool:
    return "aij" in A.getType() or A.getType() == PETSc.Mat.Type.NEST


class _Lifetime:
    """Lasts from one set-up to the next, which then frees the PETSc objects that were dropped."""


class MixedInverse:
    """Context of the Python PC of a mixed problem. Collective throughout.

    Args:
        stack: The spaces.
        cycling: Makes the multigrid for the nodes of a field.

    Attributes:
        options: The `petsc_options` of the stock problem that it serves.
        exact: Makes the context of a PC that inverts the matrix, if that cannot be factorised.
        same_matrices: Whether the KSP's two matrices are forms of the same.
        reason: Why the matrix is factorised, if it is. Later matrices then are too.
        triangle: The block preconditioner, if it is not.
        operator: The KSP's matrix, for plain vectors.
        scaling: What takes the units out of it.
    """

    def __init__(
        self, stack: SpaceStack, cycling: Callable[[FineSpace], Cycling] = GalerkinCycling
    ) -> None:
        self.stack, self._cycling, self._definite = stack, cycling, False
        self.options: Mapping[str, Any] = {}
        self.exact: Callable[[], Any] | None = None
        self.same_matrices = False
        self._factors: Any = None
        self._fields: list[Field] = []
        self.reason: str | None = None
        self.triangle: BlockTriangle | None = None
        clean_up_after(self, stack.comm)

    @property
    def budget(self) -> int:
        """The Krylov steps that are worth taking; none if the PC is the inverse itself."""
        if self.triangle is None and self._inverts:
            return 0
        steps = self.stack.layout.size // _UNKNOWNS_PER_STEP
        return max(_LEAST_BUDGET, steps * (dimension_of(self.stack) > 2))

    def forget_nodes(self) -> None:
        """Have the next set-up look at the meshes again."""
        self._fields, self.triangle = [], None

    def suit(self, ksp: PETSc.KSP) -> bool:
        """Note whether a KSP's method needs a definite preconditioner; return if that is news."""
        before, self._definite = self._definite, ksp.getType() in _SYMMETRIC_METHODS
        return before != self._definite

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, *_: PETSc.Vec) -> None:
        """Follow a change of the method."""
        if self.suit(ksp) and self.triangle is not None:
            self.setUp(pc)

    @timed("multigrid set-up")
    def setUp(self, pc: PETSc.PC) -> None:
        """Build the block preconditioner for the PC's matrix, or factorise that."""
        (A, P), layout = pc.getOperators(), self.stack.layout
        if global_any(layout.comm, P.getLocalSize() != (layout.owned,) * 2):
            raise ValueError(
                f"The matrix, of size {P.getSize()}, does not belong to the spaces given to"
                f" setup_multigrid, which have {layout.size} dofs, or is distributed otherwise."
            )
        self._prefix, self._nulls = pc.getOptionsPrefix() or "", bool(A.getNullSpace().handle)
        self._P = P.convert("aij", PETSc.Mat()) if P.getType() == PETSc.Mat.Type.NEST else P
        self.operator = self._P if A == P else A
        self._inverts = A == P or self.same_matrices
        if A != P and A.getType() == PETSc.Mat.Type.NEST:
            self.operator = A.convert("aij", PETSc.Mat())
        self._lifetime = _Lifetime()
        clean_up_after(self._lifetime, layout.comm, P.comm.tompi4py())
        if self.reason is None:
            try:
                with problem_options(self._prefix, self.options):
                    return self._split()
            except UnrecognisedError as error:
                self.reason = str(error)
            warn_if_large(self.stack, self.reason)
        return self._factorise()

    def _blocks(self) -> tuple[FieldBlocks, PETSc.Mat]:
        """Those of the PC's matrix, or of the KSP's if the former leaves out the couplings."""
        self._fields = self._fields or list(map(Field, field_blocks(self.stack)))
        try:
            return FieldBlocks(self._P, self._fields), self._P
        except UnrecognisedError:
            if self.operator is self._P or not _is_sparse(self.operator):
                raise
        return FieldBlocks(self.operator, self._fields), self.operator

    def _split(self) -> None:
        with timed("split fields"):
            blocks, source = self._blocks()
        self.triangle = self.triangle or BlockTriangle(self._prefix, self._cycling)
        self.triangle.update(blocks, definite=self._definite)
        rows, columns = np.zeros((2, self.stack.layout.owned))
        for k, field in enumerate(blocks.fields):
            columns[field.rows] = blocks.coupled[k] / np.sqrt(blocks.sizes[k])
            rows[field.rows] = columns[field.rows] * np.abs(blocks.factors[k])
        diagonal = diagonal_of(self.operator if _is_sparse(self.operator) else source)
        self.scaling = Scaling(rows, columns, 1 / np.where(rows > 0, np.inf, diagonal))

    @timed("factorise")
    def _factorise(self) -> None:
        self.triangle, self._fields = None, []
        source = self.operator if _is_sparse(self.operator) else self._P
        self.scaling = Scaling.by_diagonal(node_blocks(source, self.stack.layout, 1))
        singular = {"mat_mumps_icntl_24": 1} if self._nulls else {}
        with (
            problem_options(self._prefix, self.options),
            options_set(self._prefix, singular, overwrite=False),
        ):
            if self.exact is not None:
                self._factors = self.exact()
                return
            if self._factors is None:
                pc = PETSc.PC().create(self._P.comm)
                pc.setOptionsPrefix(self._prefix or None)
                self._factors = ScaledFactors(pc, None)
            self._factors.factorise(self._P)

    def give_up(self, steps: int) -> None:
        """Turn to the factorisation, since the block iteration has failed."""
        self.reason = "the block iteration has stalled"
        warn(
            f"The block iteration of the solver '{self._prefix}' is given up after {steps} steps,"
            " short of its tolerance. The problem is factorised instead, from now on.",
            FactorisationWarning,
        )
        self._factorise()

    def _apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        if self.triangle is not None:
            with x as values:
                self.triangle.apply(b.array_r, values, transposed=transposed)
            return
        solution, load = self._P.createVecs()  # The given vectors may be nested.
        load.array[:] = b.array_r
        (self._factors.applyTranspose if transposed else self._factors.apply)(pc, load, solution)
        x.array[:] = solution.array_r
        solution.destroy()
        load.destroy()

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Apply the preconditioner."""
        self._apply(pc, b, x, False)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Apply its transpose."""
        self._apply(pc, b, x, True)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe the splits, or the factorisation."""
        if self.triangle is not None:
            self.triangle.pc.view(viewer)
        elif self._factors is not None and viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(f"  factorised, since {self.reason}\n")
            self._factors.view(pc, viewer)

    def destroy(self, _: PETSc.PC) -> None:
        """Let go of the blocks at a safe moment."""
        hold_while_cleaning(self)


def mixed_inverse_in(ksp: PETSc.KSP) -> MixedInverse | None:
    """The context of a KSP's PC, if that is one."""
    pc = ksp.getPC()
    context = pc.getPythonContext() if pc.getType() == PETSc.PC.Type.PYTHON else None
    return context if isinstance(context, MixedInverse) else None


class ScaledGMRES:
    """Context of the Python KSP around a `MixedInverse`, which meets the stopping rule or fails."""

    _running: ScaledSolve | None = None

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        if (inverse := mixed_inverse_in(ksp)) is None:
            raise RuntimeError(
                "The preconditioner of this mixed problem has been replaced. Choose a Krylov method"
                " for it too, with the KSP's setType."
            )
        load = b.copy()
        guess = x.array_r.copy() if ksp.getInitialGuessNonzero() else None
        if (nulls := ksp.getOperators()[0].getNullSpace()).handle:
            nulls.remove(load)
        forces = load.array_r.copy()
        load.destroy()
        values, met = self._attempt(ksp, inverse, forces, guess, transposed)
        finite = not global_any(ksp.comm.tompi4py(), ~np.isfinite(forces))
        if not met and finite and inverse.triangle is not None:
            inverse.give_up(ksp.its)
            values, met = self._attempt(ksp, inverse, forces, None, transposed)
        with x as solution:
            solution[:] = values
        if nulls.handle:
            nulls.remove(x)
        reasons = PETSc.KSP.ConvergedReason
        ksp.setConvergedReason(reasons.CONVERGED_RTOL if met else reasons.DIVERGED_BREAKDOWN)

    def _attempt(
        self, ksp: PETSc.KSP, inverse: MixedInverse, b: Array, guess: Array | None, transposed: bool
    ) -> tuple[Array, bool]:
        self._running = ScaledSolve(
            ksp, inverse.operator, inverse.scaling, transposed=transposed, budget=inverse.budget
        )
        try:
            return self._running(b, guess)
        finally:
            self._running = None

    def buildSolution(self, ksp: PETSc.KSP, x: PETSc.Vec) -> None:
        """Give a monitor the present iterate."""
        values = ksp.getSolution().array_r if self._running is None else self._running.iterate()
        with x as solution:
            solution[:] = values

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve."""
        self._solve(ksp, b, x, False)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve with the transposed matrix."""
        self._solve(ksp, b, x, True)

    def view(self, _: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        """Describe the method."""
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII("  FGMRES on the system scaled by its diagonal\n")


class MixedMultigrid(Multigrid):
    """The preconditioner of a mixed problem, as `setup_multigrid` returns it."""

    def __init__(self, inverse: MixedInverse) -> None:
        self._inverse = inverse

    def _triangle(self) -> BlockTriangle:
        if (triangle := self._inverse.triangle) is None:
            reason = self._inverse.reason
            raise RuntimeError(
                f"There is no multigrid: the problem is factorised, since {reason}."
                if reason
                else "The blocks are built from the assembled matrix. Solve, or call the KSP's"
                " setUp(), first."
            )
        return triangle

    @property
    def pc(self) -> PETSc.PC:
        """After set-up, the PC of type `fieldsplit`."""
        return self._triangle().pc

    @property
    def context(self) -> Cycling:  # type: ignore[override]
        """After set-up, the multigrid of the first vector field, whose `hierarchy` this has."""
        if (pc := self._triangle().leading).getType() != PETSc.PC.Type.PYTHON:
            raise RuntimeError(f"There are no levels: the options choose {pc.getType()} instead.")
        return pc.getPythonContext()


def install_mixed(ksp: PETSc.KSP, inverse: MixedInverse, *, own_method: bool) -> None:
    """Make a context the PC of a KSP, and with `own_method` make that the scaled GMRES."""
    if own_method:
        ksp.setType(PETSc.KSP.Type.PYTHON)
        ksp.setPythonContext(ScaledGMRES())
        ksp.setPCSide(PETSc.PC.Side.LEFT)
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    inverse.suit(ksp)
    ksp.getPC().setType(PETSc.PC.Type.PYTHON)
    ksp.getPC().setPythonContext(inverse)


def attach_mixed(ksp: PETSc.KSP, inverse: MixedInverse) -> Multigrid:
    """As `setup_multigrid`, for several fields."""
    prefix, inner = ksp.getOptionsPrefix(), is_inner(ksp)
    left = left_over(prefix)
    inverse.options = left if inner else stock_options(ksp)
    stale = {name: value for name, value in left.items() if name not in inverse.options}
    ours = ksp.getType() == PETSc.KSP.Type.PYTHON and mixed_inverse_in(ksp) is not None
    with problem_options(prefix, inverse.options):
        ours = not inner and (complete_settings(ksp, stale) or ours or ksp.getType() in GMRES_TYPES)
        unbind_minres(ksp)
    install_mixed(ksp, inverse, own_method=ours)
    return MixedMultigrid(inverse)
