"""The methods that solve the condensed system through the saddle-point system."""

from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

from dolfinx_mortar.la.convergence import solve_or_raise
from dolfinx_mortar.la.petsc_matrix import is_symmetric
from dolfinx_mortar.la.petsc_options import options_set, options_under
from dolfinx_mortar.la.stopping import MAX_ITERATIONS, RELATIVE_TOLERANCE
from dolfinx_mortar.multigrid.coarsening import Coarsening
from dolfinx_mortar.multigrid.fine_space import FineSpace
from dolfinx_mortar.solvers.base import Solver
from dolfinx_mortar.solvers.saddle import constraint_preconditioner
from dolfinx_mortar.solvers.saddle.block_minres import BlockMinres
from dolfinx_mortar.solvers.saddle.block_preconditioner import BlockPreconditioner
from dolfinx_mortar.solvers.saddle.part_modes import PartModes
from dolfinx_mortar.solvers.saddle.subspace_cg import SubspaceCG
from dolfinx_mortar.spaces.bodies import Bodies
from dolfinx_mortar.spaces.nodes import StackNodes
from dolfinx_mortar.spaces.stack import SpaceStack
from dolfinx_mortar.system.assembled import AssembledSystem
from dolfinx_mortar.system.saddle import SaddleSystem
from dolfinx_mortar.timing import timed

# With a diagonal preconditioner the steps grow with the number of nodes across the domain.
_MOST_SUBSPACE_STEPS = 20_000


def _make_python(ksp: PETSc.KSP, context: object, steps: int) -> None:
    ksp.setType(PETSc.KSP.Type.PYTHON)
    ksp.setPythonContext(context)
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=RELATIVE_TOLERANCE, atol=0, divtol=PETSc.INFINITY, max_it=steps)
    ksp.getPC().setType(PETSc.PC.Type.NONE)


def require_hermitian(system: SaddleSystem, name: str, advice: str = "") -> None:
    """Raise a `ValueError` unless `A` is Hermitian. Collective."""
    if not is_symmetric(system.A, hermitian=True):
        raise ValueError(
            f'The method "{name}" needs a symmetric or Hermitian form, and this one is not. Use'
            f' method="multigrid" or "direct"{advice}.'
        )


def _modes(saddle: SaddleSystem, system: AssembledSystem) -> PartModes:
    if (nodes := system.nodes) is None:
        raise ValueError('This method serves problems with one field. Use method="direct".')
    return PartModes(saddle, Bodies(nodes, system.search.bodies), nodes.nodes)


class SubspaceSolver(Solver):
    """The method `"subspace_cg"`.

    Attributes:
        context: After set-up, it holds the system and its constraint preconditioner.
    """

    shows_entries = needs_springs = False

    def _configure(self, petsc: PETSc.KSP | PETSc.SNES) -> None:
        self.context = SubspaceCG()
        if "ksp_type" in options_under(self.prefix):
            raise ValueError(
                'The method "subspace_cg" is a KSP of its own, and takes no `ksp_type`.'
            )
        _make_python(self.ksp, self.context, _MOST_SUBSPACE_STEPS)
        petsc.setFromOptions()

    @timed("constraint preconditioner")
    def _build(self, system: AssembledSystem) -> None:
        saddle, pc, inner = SaddleSystem(system), self.ksp.getPC(), f"{self.prefix}interface_"
        require_hermitian(saddle, "subspace_cg")
        given = None if system.approximation is None else SaddleSystem(system.preconditioning())
        self.context.system = saddle
        if pc.getType() != PETSc.PC.Type.NONE:
            self.ksp.setOperators(self._exact(), (given or saddle).A)
            pc.setUp()
            self.context.preconditioner = constraint_preconditioner.with_pc(saddle, pc, inner)
        elif given is not None:
            self.context.preconditioner = constraint_preconditioner.Factorised(saddle, given, inner)
        elif PETSc.Options(self.prefix).getBool("subspace_low_rank", False):
            modes = _modes(saddle, system)
            self.context.preconditioner = constraint_preconditioner.with_low_rank(
                saddle, modes, inner
            )
        else:
            self.context.preconditioner = constraint_preconditioner.with_diagonal(saddle, inner)

    def _iterate(self) -> None:
        solve_or_raise(self.ksp, self.b, self.x, name="subspace CG")


class BlockSolver(Solver):
    """The method `"block"`. A linear problem shows the solver of the saddle-point system.

    The arguments are those of `CondensedSolver`.
    """

    shows_entries = False

    def __init__(
        self,
        petsc: PETSc.KSP | PETSc.SNES,
        stack: SpaceStack,
        options: Mapping[str, Any] | None,
        nodes: StackNodes,
        coarsening: Coarsening | None,
    ) -> None:
        self._nodes, self._coarsening = nodes, coarsening
        super().__init__(petsc, stack, options)

    def _configure(self, petsc: PETSc.KSP | PETSc.SNES) -> None:
        prefix, inner = self.prefix, PETSc.KSP().create(petsc.comm)
        if "pc_type" in options_under(prefix):
            raise ValueError('The method "block" is a PC of its own, and takes no `pc_type`.')
        fine = FineSpace.from_nodes(self._nodes)
        self._blocks = BlockPreconditioner(prefix, fine, self._coarsening)
        self._context, self.multigrid = BlockMinres(inner, self._blocks), self._blocks.multigrid
        inner.setOptionsPrefix(prefix)
        inner.setType(PETSc.KSP.Type.MINRES)
        inner.setTolerances(rtol=RELATIVE_TOLERANCE, atol=0, max_it=MAX_ITERATIONS)
        inner.getPC().setType(PETSc.PC.Type.PYTHON)
        inner.getPC().setPythonContext(self._blocks)
        inner.setFromOptions()
        inner.setErrorIfNotConverged(False)
        _make_python(self.ksp, self._context, MAX_ITERATIONS)
        if petsc is self.ksp:
            self.shown = inner
        else:
            with options_set(prefix, {"ksp_type": "python"}):
                petsc.setFromOptions()

    def _build(self, system: AssembledSystem) -> None:
        saddle, inner, nodes = SaddleSystem(system), self._context.inner, system.nodes
        if nodes is not None and nodes is not self._nodes:
            self._nodes, self._blocks.multigrid.context.fine = nodes, FineSpace.from_nodes(nodes)
        if minres := inner.getType() == PETSc.KSP.Type.MINRES:
            require_hermitian(saddle, "block", ", or give a symmetric `P` and `ksp_type` gmres")
        given = saddle
        if system.approximation is not None:
            given = saddle.with_parts(SaddleSystem(system.preconditioning()))
        if given is not saddle or not minres:
            require_hermitian(given, "block", ", or give a symmetric `P`")
        matrix = saddle.matrix(assembled=False)
        if inner.getOperators()[0].getType() is not None:
            inner.reset()  # The number of multipliers may have changed.
        inner.setOperators(matrix)
        self._blocks.build(given, _modes(given, system))
        self._context.free = system.constraints.free

    def _iterate(self) -> None:
        self.ksp.setTolerances(*self.shown.getTolerances())
        self.ksp.setInitialGuessNonzero(self.shown.getInitialGuessNonzero())
        solve_or_raise(self.ksp, self.b, self.x, name=f"block {self.shown.getType()}")
