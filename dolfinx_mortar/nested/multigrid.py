"""Multigrid with the tied problem itself on each of some nested meshes."""

from collections.abc import Sequence
from itertools import pairwise

from petsc4py import PETSc

from dolfinx_mortar.errors import warn
from dolfinx_mortar.la.convergence import ADVICE, solve_or_raise
from dolfinx_mortar.la.krylov import Supervisor
from dolfinx_mortar.la.petsc_options import options_under
from dolfinx_mortar.la.stopping import SINGLE_STEP
from dolfinx_mortar.multigrid.hierarchy import Level
from dolfinx_mortar.multigrid.preconditioner import Multigrid, install
from dolfinx_mortar.multigrid.rediscretised import Rediscretised
from dolfinx_mortar.nested.levels import check_levels, intergrid_operator
from dolfinx_mortar.problems.linear import LinearProblem
from dolfinx_mortar.solvers.methods import Method, Operands
from dolfinx_mortar.timing import timed


class _Nested(Method):
    def __init__(
        self, finest: LinearProblem, coarser: Sequence[LinearProblem], context: Rediscretised
    ) -> None:
        super().__init__(finest.solver)
        self._coarser, self._context = list(coarser), context
        self._stacks = [problem._stack for problem in (*coarser, finest)]
        self.multigrid = install(self.ksp.getPC(), context)
        if options_under(self.ksp.getOptionsPrefix()).get("ksp_type") in (None, *SINGLE_STEP):
            self.ksp.setType(PETSc.KSP.Type.GMRES)
            self.ksp.setPCSide(PETSc.PC.Side.RIGHT)
        self.supervisor = context.supervisor = Supervisor(self.ksp, None)

    @timed("nested multigrid set-up")
    def set_up(self, operands: Operands) -> None:
        systems = [*(problem._assemble() for problem in self._coarser), operands.preconditioning]
        ties, bs = [system.constraints for system in systems], self._stacks[0].block_size
        prolongations = [
            intergrid_operator(*pairs).to_petsc(bs)
            for pairs in zip(pairwise(self._stacks), pairwise(ties), strict=True)
        ]
        levels = [Level.of(system.sparse, bs) for system in systems]
        self._context.build(levels, prolongations, self.ksp.getOptionsPrefix())
        self._rate = self._context.coarsest_rate(self.ksp.getOptionsPrefix())

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        fault = (
            f"The coarsest mesh, with {self._stacks[0].layout.size} unknowns, is too coarse for"
            " this problem: a cycle on the two coarsest levels multiplies the error by"
            f" {self._rate:.3g}. Negative reaction and convection must be resolved there, so leave"
            " out the first level. If the problem has neither, raise mg_levels_ksp_max_it."
        )
        advice = ADVICE if self._rate < 1 else fault
        solve_or_raise(self.ksp, b, x, supervisor=self.supervisor, advice=advice)
        if self._rate >= 1:
            warn(f"The solver converged, but slowly. {fault}", RuntimeWarning)


def setup_nested_multigrid(
    problems: Sequence[LinearProblem], *, cycle: str = "w", smoother: str = "gauss_seidel"
) -> Multigrid:
    """Precondition the last of some problems by multigrid, with the others as levels. Collective.

    It serves Crouzeix-Raviart and Lagrange elements, convection and negative reaction. Each solve
    of the last problem assembles the others anew. Its KSP becomes GMRES, unless the options name
    another; with `ksp_type` set to `richardson`, the cycle itself is the solver. PCMG's options
    apply under its prefix.

    Args:
        problems: One problem on each of some meshes, coarsest first, that `refine` has made from
            each other.
        cycle: `"w"` or `"v"`.
        smoother: Symmetric `"gauss_seidel"`, or `"richardson"` steps of the length `1 / λ_max`,
            which are taken only before the coarse correction.
    """
    check_levels(problems, 2)
    operator = problems[-1]._operator
    if operator.method.multigrid is None or not all(
        p._operator.method.needs_sparse for p in problems
    ):
        raise ValueError(
            'The problems must have the default method, "multigrid", and no `pc_type`.'
        )
    context = Rediscretised(operator.method.multigrid._context.fine, cycle, smoother)
    with operator.options():
        operator.method = _Nested(problems[-1], problems[:-1], context)
    assert operator.method.multigrid is not None
    return operator.method.multigrid
