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
from dolfinx_mortar.la.block_sum import sum_of_rows
from dolfinx_mortar.la.petsc_blocks import to_aij
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.mortar.constraints.tied_dofs import TiedDofs
from dolfinx_mortar.parallel.routing import IndexMap, Route, global_bounds
from dolfinx_mortar.problems.linear import LinearProblem
from dolfinx_mortar.solvers.condensed import CondensedSolver
from dolfinx_mortar.system.assembled import AssembledSystem

# Below this share of the squared estimate, the bound `‖G u‖²` is not worth a solve.
_NEGLIGIBLE = 0.01


def _softer_ties(problem: LinearProblem, system: AssembledSystem, given: TiedDofs) -> TiedDofs:
    """The problem's ties, with the multipliers on the softer sides."""
    if (geometry := problem.assembler.geometry) is None:
        return given
    softer = geometry.softer_sides(problem.stack, system.diagonal, given.non_mortar)
    sides = np.where(given.non_mortar < 0, -1, softer)
    if np.array_equal(sides, given.non_mortar):
        return given
    return geometry.constraints(problem.stack, sides, np.zeros(len(sides), dtype=bool), given.fixed)


def _with_springs(
    problem: LinearProblem, solved: AssembledSystem, ties: TiedDofs, G: RowMatrix
) -> Array:
    """The solution `u'`, by a KSP of its own, which leaves the problem's counts alone."""
    stack, ksp, untied = (
        problem.stack,
        PETSc.KSP().create(problem.stack.comm),
        to_aij(solved.matrix),
    )
    rows = RowMatrix.from_petsc(stack.comm, untied) + G.adjoint() @ G
    A = sum_of_rows(rows, stack.block_size).halved_if_symmetric()
    start = ties.prolong(problem.values() * (ties.free | ties.fixed))
    system = AssembledSystem.of(A, solved.load, problem.assembler.search_under(ties), start).held()
    ksp.setOptionsPrefix(f"{problem.method.prefix}cross_points_")
    nodes = None if problem.solver.getType() == "preonly" else solved.nodes
    options = {
        n.removeprefix("cross_points_"): v
        for n, v in problem.method.given.items()
        if n.startswith("cross_points_")
    }
    try:
        return CondensedSolver(ksp, stack, options, nodes).solve(system, floats=True).values
    finally:
        ksp.destroy()
        untied.destroy()


def _energies(problem: LinearProblem, system: AssembledSystem, G: RowMatrix, rest: float) -> Floats:
    """The estimate, shared out among the owned rows of `G`."""
    comm, given = problem.stack.comm, problem.multipliers.ties
    jumps, ties = G.apply(problem.values()), _softer_ties(problem, system, given)
    bound = comm.allreduce(np.vdot(jumps, jumps).real)
    if ties is given and bound <= _NEGLIGIBLE * rest:
        return np.abs(jumps) ** 2
    better = G.apply(_with_springs(problem, system, ties, G))
    total = max(abs(comm.allreduce(np.vdot(each, better))) for each in (jumps, better))
    shares = np.abs(better) * np.maximum(np.abs(jumps), np.abs(better))
    return shares * (total / (comm.allreduce(shares.sum()) or 1))


def cross_point_indicators(
    problem: LinearProblem,
    system: AssembledSystem,
    solved: Sequence[SolvedMesh],
    tied: TiedFacets,
    rest: float,
) -> list[Floats]:
    """For each mesh, the squared indicators by cell. Collective.

    Args:
        problem: The solved problem.
        system: The system that it has solved.
        solved: Its meshes.
        tied: Their facets on the ties.
        rest: The squared estimate without these.
    """
    stack, mesh = problem.stack, solved[0].mesh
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
    energies = np.bincount(modes.probe, _energies(problem, system, G, rest), len(probes))

    # The jump closes only if the cells shrink on all sides of the point.
    shares = energies[wedges.probe] / np.bincount(wedges.probe)[wedges.probe]
    route = Route(comm, wedges.rank)
    meshes, cells, shares = map(route.forward, (wedges.mesh, wedges.cell, shares))
    for k, own in enumerate(indicators):
        np.add.at(own, cells[meshes == k], shares[meshes == k])
    return indicators
