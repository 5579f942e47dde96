"""How a KSP is set up to solve the condensed system through the saddle-point system."""

from petsc4py import PETSc

from dolfinx_mortar.la.convergence import solve_or_raise
from dolfinx_mortar.la.petsc_matrix import is_symmetric
from dolfinx_mortar.la.petsc_options import options_set, options_under
from dolfinx_mortar.la.stopping import MAX_ITERATIONS, RELATIVE_TOLERANCE
from dolfinx_mortar.multigrid.coarsening.protocol import Coarsening
from dolfinx_mortar.multigrid.fine_space import FineSpace
from dolfinx_mortar.solvers.methods import Method, Operands
from dolfinx_mortar.solvers.saddle import constraint_preconditioner
from dolfinx_mortar.solvers.saddle.block_minres import BlockMinres
from dolfinx_mortar.solvers.saddle.block_preconditioner import BlockPreconditioner
from dolfinx_mortar.solvers.saddle.part_modes import PartModes
from dolfinx_mortar.solvers.saddle.subspace_cg import SubspaceCG
from dolfinx_mortar.spaces.stack_nodes import StackNodes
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


def _modes(system: SaddleSystem, operands: Operands) -> PartModes:
    assert operands.nodes is not None
    return PartModes(system, operands.bodies(False), operands.nodes.nodes)


class Subspace(Method):
    """The method `"subspace_cg"`.

    Attributes:
        context: After set-up, it holds the system and its constraint preconditioner.
    """

    needs_sparse = needs_springs = False

    def __init__(self, solver: PETSc.KSP | PETSc.SNES) -> None:
        super().__init__(solver)
        self.context, prefix = SubspaceCG(), solver.getOptionsPrefix()
        if "ksp_type" in options_under(prefix):
            raise ValueError(
                'The method "subspace_cg" is a KSP of its own, and takes no `ksp_type`.'
            )
        _make_python(self.ksp, self.context, _MOST_SUBSPACE_STEPS)
        solver.setFromOptions()

    @timed("constraint preconditioner")
    def set_up(self, operands: Operands) -> None:
        """As in `Method`."""
        system, pc, prefix = operands.system.saddle(), self.ksp.getPC(), self.ksp.getOptionsPrefix()
        require_hermitian(system, "subspace_cg")
        given = None if operands.preconditioning is operands.system else operands.preconditioning
        inner, context = f"{prefix}interface_", self.context
        context.system = system
        if pc.getType() != PETSc.PC.Type.NONE:
            self.ksp.setOperators(operands.system.matrix, (given.saddle() if given else system).A)
            pc.setUp()
            context.preconditioner = constraint_preconditioner.with_pc(system, pc, inner)
        elif given is not None:
            context.preconditioner = constraint_preconditioner.Factorised(
                system, given.saddle(), inner
            )
        elif PETSc.Options(prefix).getBool("subspace_low_rank", False):
            modes = _modes(system, operands)
            context.preconditioner = constraint_preconditioner.with_low_rank(system, modes, inner)
        else:
            context.preconditioner = constraint_preconditioner.with_diagonal(system, inner)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """As in `Method`."""
        solve_or_raise(self.ksp, b, x, name="subspace CG")


class Block(Method):
    """The method `"block"`. A linear problem shows the solver of the saddle-point system."""

    needs_sparse = False

    def __init__(
        self, solver: PETSc.KSP | PETSc.SNES, nodes: StackNodes, coarsening: Coarsening | None
    ) -> None:
        super().__init__(solver)
        prefix, inner = solver.getOptionsPrefix(), PETSc.KSP().create(solver.comm)
        if "pc_type" in options_under(prefix):
            raise ValueError('The method "block" is a PC of its own, and takes no `pc_type`.')
        self._blocks = BlockPreconditioner(prefix, FineSpace.from_nodes(nodes), coarsening)
        self._context, self.multigrid = BlockMinres(inner, self._blocks), self._blocks.multigrid
        inner.setOptionsPrefix(prefix)
        inner.setType(PETSc.KSP.Type.MINRES)
        inner.setTolerances(rtol=RELATIVE_TOLERANCE, atol=0, max_it=MAX_ITERATIONS)
        inner.getPC().setType(PETSc.PC.Type.PYTHON)
        inner.getPC().setPythonContext(self._blocks)
        inner.setFromOptions()
        inner.setErrorIfNotConverged(False)
        _make_python(self.ksp, self._context, MAX_ITERATIONS)
        if solver is self.ksp:
            self.shown = inner
        else:
            with options_set(prefix, {"ksp_type": "python"}):
                solver.setFromOptions()

    def set_up(self, operands: Operands) -> None:
        """As in `Method`."""
        system, inner = operands.system.saddle(), self._context.inner
        if minres := inner.getType() == PETSc.KSP.Type.MINRES:
            require_hermitian(system, "block", ", or give a symmetric `P` and `ksp_type` gmres")
        given = system
        if operands.preconditioning is not operands.system:
            given = system.with_parts(operands.preconditioning.saddle())
        if given is not system or not minres:
            require_hermitian(given, "block", ", or give a symmetric `P`")
        matrix = system.matrix(assembled=False)
        if inner.getOperators()[0].getType() is not None:
            inner.reset()  # The number of multipliers may have changed.
        inner.setOperators(matrix)
        self._blocks.build(given, _modes(given, operands))
        self._context.free = system.constraints.free

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """As in `Method`."""
        self.ksp.setTolerances(*self.shown.getTolerances())
        self.ksp.setInitialGuessNonzero(self.shown.getInitialGuessNonzero())
        solve_or_raise(self.ksp, b, x, name=f"block {self.shown.getType()}")
