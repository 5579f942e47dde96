"""Convergence of the block preconditioner, the cascade and the nonconforming W-cycle."""

from collections.abc import Callable

import paper_meshes as meshes
import paper_problems as problems
from tables import cells, header, print_chosen

import dolfinx_mortar as dm

VARIANTS = {
    "V-cycle, multilevel": {"block_interfaces": "multilevel"},
    "V-cycle, factored": {"block_interfaces": "factored"},
    "BPX, multilevel": {"block_parts": "bpx"},
}
PUBLISHED = {2: {4: 77, 5: 71, 6: 70, 7: 66}, 3: {3: 39, 4: 43}}


def _minres(make: Callable[..., dm.LinearProblem], *given: object, **options: object) -> int:
    problem = make(*given, method="block", petsc_options={"ksp_rtol": 1e-6} | options)
    problem.solve()
    return problem.solver.getIterationNumber()


def decompositions() -> None:
    """Tables 6 and 7 of Hoppe et al. The largest meshes get only the default variant."""
    header("MINRES to 1e-6", "parts", "dofs", *VARIANTS, "published")
    for corners in (meshes.around_profile(), meshes.around_octahedron()):
        for refinements, published in PUBLISHED[corners.shape[2]].items():
            mesh = meshes.simplex_parts(corners, refinements)[-1]
            largest = refinements == max(PUBLISHED[corners.shape[2]])
            variants = [*VARIANTS.values()][: 1 if largest else None]
            counts = [_minres(problems.flow_problem, mesh, **each) for each in variants]
            counts += [""] * (len(VARIANTS) - len(counts))
            cells(len(corners), f"{mesh.geometry.index_map().size_global:,}", *counts, published)


def robustness() -> None:
    """The count as one thing changes."""

    def board(per_side: int, refinements: int, contrast: float = 1, reaction: float = 1e-3) -> int:
        mesh = meshes.levels(meshes.joined(meshes.checkerboard(per_side)), refinements)[-1]
        return _minres(problems.checkerboard_problem, mesh, per_side, contrast, reaction)

    flow = meshes.simplex_parts(meshes.around_profile(), 4)[-1]
    reactions, sides = [1, 1e-2, 1e-4, 1e-6], [2, 4, 8, 16]
    header("MINRES to 1e-6", "series", "its")
    cells("16 parts, 2 to 6 refinements", [board(4, k) for k in range(2, 7)])
    cells("4 to 256 parts, one cell size", [board(n, 6 - k) for k, n in enumerate(sides)])
    cells("4 to 256 parts, one size of part", [board(n, 3) for n in sides])
    cells("64 parts, contrast 1 to 1e6", [board(8, 3, 100**k) for k in range(4)])
    cells("64 parts, reaction 1 to 1e-6", [board(8, 3, 1, c) for c in reactions])
    cells("flow, reaction 1 to 1e-6", [_minres(problems.flow_problem, flow, c) for c in reactions])


def cascade() -> None:
    """The jump problem, with the default schedule."""
    columns = "contrast", "levels", "dofs", "algebraic / discretisation error", "work"
    for dim, most in [(2, 7), (3, 4)]:
        header(f"The cascade in {dim}D", *columns)
        levels = meshes.levels(meshes.joined(meshes.nested_cubes(dim)), most)
        for contrast in (1, 1e3, 1e6):
            errors = problems.CascadeErrors(levels, contrast)
            for count in range(2, most + 1):
                history, ratio = errors.after(count)
                size = history[-1].unknowns
                work = sum(step.iterations * step.unknowns for step in history) / size
                cells(f"{contrast:g}", count, f"{size:,}", f"{ratio:.2f}", f"{work:.1f}")


def w_cycle() -> None:
    """The rate of the cycle as a solver, and GMRES's count to 1e-8."""
    levels = meshes.levels(meshes.joined(meshes.checkerboard(2)), 6)[1:]
    header("W-cycle: rate, GMRES its", "problem", "smoother", *(f"{k} levels" for k in range(2, 7)))
    for name, character in problems.CHARACTERS.items():
        nested = [problems.convection_problem(mesh, *character) for mesh in levels]
        for smoother in ("richardson", "gauss_seidel"):
            runs = []
            for count in range(2, 7):
                problem = nested[count - 1]
                pc = dm.setup_nested_multigrid(nested[:count], smoother=smoother)
                problem.solve()
                runs.append(f"{problems.cycle_rate(problem, pc):.2f}, {problem.solver.its}")
            cells(name, smoother, *runs)


if __name__ == "__main__":
    print_chosen(__doc__, decompositions, robustness, cascade, w_cycle)
