"""The error at cross points where stiff parts touch between soft ones.

The true solution passes a flux through such a point, on scales far below any mesh's. The point acts
like a spring with the energy `‖G u‖²`; see `singular_modes`. A multiplier on the soft side leaves
that spring out, and one on the stiff side can make it rigid. What either costs depends on what
else holds the parts. So the problem is solved once more, with the springs and with the multipliers
on the softer sides. With that solution `u'`, the squared estimate is the larger of

    |(G u, G u')|    and    ‖G u'‖².

If the sides were the same, the first is `a(u' - u, u' - u) + ‖G u'‖²`, and at most `‖G u‖²`.
"""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.adapt.interface_samples import TiedFacets
from dolfinx_mortar.adapt.singular_modes import singular_modes
from dolfinx_mortar.adapt.solved_mesh import ALIKE, SolvedMesh
from dolfinx_mortar.adapt.wedges import find_wedges
from dolfinx_mortar.arrays import Array, Floats
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.mortar.constraints.tied_dofs import Constraints
from dolfinx_mortar.parallel.routing import IndexMap, Route, global_bounds
from dolfinx_mortar.problems.linear import LinearProblem
from dolfinx_mortar.solvers.methods import OnCondensed, Operands
from dolfinx_mortar.solvers.operator import TiedOperator
from dolfinx_mortar.system.condensation import CondensedSystem, Condenser
from dolfinx_mortar.system.floating import FloatingParts

# Below this share of the squared estimate, the bound `‖G u‖²` is not worth a solve.
_NEGLIGIBLE = 0.01


def _softer_ties(operator: TiedOperator) -> Constraints:
    """The problem's ties, with the multipliers on the softer sides."""
    assert operator.system is not None and operator.geometry is not None
    given, stack, geometry = operator.system.constraints, operator.stack, operator.geometry
    softer = geometry.softer_sides(stack, operator.system.diagonal, given.non_mortar)
    sides = np.where(given.non_mortar < 0, -1, softer)
    if np.array_equal(sides, given.non_mortar):
        return given
    return geometry.constraints(stack, sides, np.zeros(len(sides), dtype=bool), given.fixed)


def _solve(operator: TiedOperator, system: CondensedSystem, load: Array, *, direct: bool) -> Array:
    """Solve with a KSP of its own, which leaves the problem's counts and monitors alone."""
    stack, ksp = operator.stack, PETSc.KSP().create(operator.stack.comm)
    ksp.setOptionsPrefix(f"{operator.prefix}cross_points_")
    x, b = stack.create_vector(), stack.create_vector()
    x.array[:], b.array[:] = 0, system.constraints.restrict(load)
    try:
        with operator.options():
            method = OnCondensed(ksp, stack, None if direct else operator.nodes, None)
            ksp.setOperators(system.matrix, system.stand_in)
            ksp.setErrorIfNotConverged(False)
            method.set_up(Operands(system, system, operator.nodes, operator.bodies))
            method.solve(b, x)
        return system.constraints.prolong(x.array_r * system.constraints.free)
    finally:
        for each in (ksp, x, b):
            each.destroy()


def _with_springs(problem: LinearProblem, ties: Constraints, G: RowMatrix) -> Array:
    """The solution `u'`."""
    operator, stack = problem._operator, problem._stack
    assert operator.system is not None and operator.nodes is not None
    springs = (G.adjoint() @ G).with_whole_blocks(stack.block_size)
    A = RowMatrix.from_petsc(stack.comm, operator.system.untied) + springs
    system = Condenser(stack.block_size, sparse=True)(A.to_petsc(stack.block_size), ties)
    if operator.floating is not None:
        search = operator.motion_search(ties)
        if free := search(system):
            FloatingParts(search, free, system).hold(system)
    start = ties.prolong(problem._present_values() * (ties.free | ties.fixed))
    load = problem._forces - A.apply(start)
    return start + _solve(operator, system, load, direct=problem.solver.getType() == "preonly")


def _energies(problem: LinearProblem, G: RowMatrix, rest: float) -> Floats:
    """The estimate, shared out among the owned rows of `G`."""
    comm, operator = problem._stack.comm, problem._operator
    assert operator.system is not None
    jumps, ties = G.apply(problem._present_values()), _softer_ties(operator)
    bound = comm.allreduce(np.vdot(jumps, jumps).real)
    if ties is operator.system.constraints and bound <= _NEGLIGIBLE * rest:
        return np.abs(jumps) ** 2
    better = G.apply(_with_springs(problem, ties, G))
    total = max(abs(comm.allreduce(np.vdot(each, better))) for each in (jumps, better))
    shares = np.abs(better) * np.maximum(np.abs(jumps), np.abs(better))
    return shares * (total / (comm.allreduce(shares.sum()) or 1))


def cross_point_indicators(
    problem: LinearProblem,
    solved: Sequence[SolvedMesh],
    tied: TiedFacets,
    rest: float,
) -> list[Floats]:
    """For each mesh, the squared indicators by cell. Collective.

    Args:
        problem: The solved problem.
        solved: Its meshes.
        tied: Their facets on the ties.
        rest: The squared estimate without these.
    """
    stack, mesh = problem._stack, solved[0].mesh
    comm, indicators = stack.comm, [np.zeros(part.cells) for part in solved]
    low, high = global_bounds(comm, np.concatenate([p.diffusivity for p in solved])[:, None])
    if high[0] <= ALIKE * low[0] or not 1 < mesh.topology.dim == mesh.geometry.dim:
        return indicators
    probes, wedges = find_wedges(solved, tied, stack)
    modes = singular_modes(probes, wedges)
    rows = IndexMap.from_count(comm, len(modes.probe))
    if rows.size == 0:
        return indicators
    columns = wedges.dofs[modes.wedge] + modes.component[:, None]
    entries = (wedges.shapes[modes.wedge] * modes.factor[:, None]).astype(PETSc.ScalarType)
    row = np.repeat(modes.row + rows.start, columns.shape[1])
    G = RowMatrix.from_entries(rows, stack.layout, row, columns.ravel(), entries.ravel())
    energies = np.bincount(modes.probe, _energies(problem, G, rest), len(probes))

    # The jump closes only if the cells shrink on all sides of the point.
    shares = energies[wedges.probe] / np.bincount(wedges.probe)[wedges.probe]
    route = Route(comm, wedges.rank)
    meshes, cells, shares = map(route.forward, (wedges.mesh, wedges.cell, shares))
    for k, own in enumerate(indicators):
        np.add.at(own, cells[meshes == k], shares[meshes == k])
    return indicators
