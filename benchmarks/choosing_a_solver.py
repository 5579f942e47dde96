"""Every method on the same tied problems, beside MUMPS and algebraic multigrid."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from mpi4py import MPI

import paper_meshes as meshes
import paper_problems as problems
from dolfinx.mesh import Mesh
from solvers import PEERS, report
from tables import cells, header

import dolfinx_mortar as dm

type Maker = Callable[..., dm.LinearProblem]

#: The problem, its coarsest parts, and the number of refinements.
CASES: dict[str, tuple[Maker, list[meshes.Part], int]] = {
    "jump-2d": (
        partial(problems.jump_problem, contrast=1e3, multiplier="dual"),
        meshes.nested_cubes(2),
        6,
    ),
    "jump-3d": (
        partial(problems.jump_problem, contrast=1e3, multiplier="dual"),
        meshes.nested_cubes(3),
        3,
    ),
    "256-parts": (
        partial(problems.checkerboard_problem, per_side=16, multiplier="dual"),
        meshes.checkerboard(16),
        3,
    ),
    "elastic-3d": (problems.elastic_problem, meshes.checkerboard(3, 3), 2),
    "cr-indefinite": (
        partial(problems.convection_problem, convection=3, reaction=-30),
        meshes.checkerboard(2),
        6,
    ),
}


def _alone(make: Maker, levels: list[Mesh], **keywords: Any) -> int:
    problem = make(levels[-1], **keywords)
    problem.solve()
    return problem.solver.getIterationNumber()


def _nested(make: Maker, levels: list[Mesh]) -> int:
    nested = [make(mesh) for mesh in levels]
    dm.setup_nested_multigrid(nested)
    nested[-1].solve()
    return nested[-1].solver.getIterationNumber()


def _cascade(make: Maker, levels: list[Mesh]) -> int:
    return dm.solve_cascade([make(mesh, method="subspace_cg") for mesh in levels])[-1].iterations


METHODS: dict[str, Callable[[Maker, list[Mesh]], int]] = {
    "multigrid": _alone,
    "multigrid, nested meshes": lambda make, levels: _alone(
        make, levels, coarse_meshes=levels[:-1]
    ),
    "W-cycle": _nested,
    "cascade": _cascade,
    "subspace CG": partial(_alone, method="subspace_cg"),
    "block, factored": partial(
        _alone, method="block", petsc_options={"block_interfaces": "factored"}
    ),
    "block, multilevel": partial(
        _alone, method="block", petsc_options={"block_interfaces": "multilevel"}
    ),
    "MUMPS": partial(_alone, method="direct"),
} | {
    name: partial(_alone, petsc_options=options | {"ksp_max_it": 300})
    for name, options in PEERS.items()
}


def _timed(method: Callable[[Maker, list[Mesh]], int], make: Maker, levels: list[Mesh]) -> str:
    MPI.COMM_WORLD.barrier()
    start = time.perf_counter()
    try:
        count = method(make, levels)
    except ValueError:
        return "refused"
    except dm.ConvergenceError:
        return "fails"
    return f"{MPI.COMM_WORLD.allreduce(time.perf_counter() - start, MPI.MAX):.2f} ({count})"


def main() -> None:
    """Print a column for each case. The time runs from the meshes to the solution."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", choices=[*CASES], help="by default, all")
    names, columns = parser.parse_args().cases or [*CASES], []
    for name in names:
        make, parts, refinements = CASES[name]
        levels = meshes.levels(meshes.joined(parts), refinements)
        for method in METHODS.values():  # Loads the kernels and the forms.
            _timed(method, make, levels[:2])
        size = make(levels[-1]).b.size
        columns.append(
            [f"{size:,}", *(_timed(method, make, levels) for method in METHODS.values())]
        )
        report(f"{name}: {columns[-1]}")
    header("Seconds (iterations)", "method", *names)
    for row in zip(["dofs", *METHODS], *columns, strict=True):
        cells(*row)


if __name__ == "__main__":
    main()
