"""The papers' tables on adaptivity, with the published values in brackets."""

import time
from contextlib import suppress
from functools import partial
from typing import Any

from mpi4py import MPI  # noqa: F401

import adaptive_problems as adaptive
import dolfinx.common
import paper_meshes as meshes
import paper_problems as problems
from solvers import report
from tables import cells, header, print_chosen

import dolfinx_mortar as dm

# Braess, Deuflhard and Lipnikov: iterations, unknowns, estimated error and inner iterations.
TABLE_6_1 = [
    (5, 87, 0.195, 6), (7, 173, 0.126, 8), (10, 333, 0.1, 13), (10, 537, 0.077, 14),
    (7, 771, 0.06, 15), (9, 939, 0.053, 12), (5, 1559, 0.04, 12), (4, 2435, 0.03, 11),
    (2, 3455, 0.025, 14), (2, 5683, 0.019, 14),
]  # fmt: skip
TABLE_6_2 = [
    (32, 1543, 0.755, 41), (6, 2553, 0.524, 15), (8, 8005, 0.354, 14), (13, 35506, 0.254, 14),
    (14, 137036, 0.184, 9), (8, 545531, 0.137, 12),
]  # fmt: skip
# Hoppe et al.: nodes, error and effectivity, with the multiplier on the stiff and the soft side.
TABLE_1 = {
    "stiff": (
        [60, 108, 162, 252, 366, 444, 522, 600, 696, 780, 872, 944],
        [8.43, 7.28, 6.41, 5.73, 5.14, 4.65, 4.23, 3.86, 3.54, 3.25, 3.0, 2.78],
        [1.95, 1.41, 1.55, 1.4, 0.794, 0.737, 0.708, 0.695, 0.687, 0.686, 0.686, 0.69],
    ),
    "soft": (
        [60, 132, 168, 220, 274, 344, 416, 488, 560, 632, 710, 814],
        [8.43, 6.39, 5.69, 5.09, 4.6, 4.17, 3.8, 3.48, 3.2, 2.95, 2.73, 2.52],
        [0.708, 0.712, 0.715, 0.715, 0.716, 0.718, 0.721, 0.726, 0.731, 0.737, 0.742, 0.747],
    ),
}


def adaptive_cascade(dim: int, tolerance: float, **keywords: Any) -> dm.AdaptiveSolution:
    """The jump problem with the estimator, the marking and the inner iteration of its paper."""
    build = partial(
        problems.jump_problem, method="subspace_cg", petsc_options={"interface_ksp_type": "cg"}
    )
    mesh = meshes.joined(meshes.nested_cubes(dim))
    options = {"estimator": "bubble", "marking": "two_step"}
    return dm.solve_adaptively(build, mesh, tolerance, progress=False, **options | keywords)


def _beside(title: str, history: dm.History, published: list[tuple]) -> None:
    header(title, "level", "its", "unknowns", "estimate", "inner its a step", "s")
    rows = [("",) * 4] * len(history) + published
    for k, (step, row) in enumerate(zip(history, rows[-len(history) :], strict=True)):
        inner = round(step.inner_iterations / (step.iterations + 2))
        ours = step.iterations, step.unknowns + step.multipliers, f"{step.estimate:.3f}", inner
        cells(
            k,
            *(f"{a} ({b})" if b else a for a, b in zip(ours, row, strict=True)),
            f"{step.seconds:.2f}",
        )


def table_6_1() -> None:
    """The adaptive cascade in 2D. The last levels stand side by side."""
    result = adaptive_cascade(2, 0.02)
    _beside("Table 6.1", result.history, TABLE_6_1)
    report(f"\nTrue error: {adaptive.jump_error(result.u, adaptive.jump_reference(1e-3)):.4f}")


def table_6_2() -> None:
    """The same in 3D."""
    _beside("Table 6.2", adaptive_cascade(3, 0.026).history, TABLE_6_2)


def singular_levels(*, on_stiff: bool, count: int = 12) -> list[tuple[int, float, float]]:
    """The nodes, the error and the effectivity on each level."""
    rows = []

    def note(result: dm.AdaptiveSolution) -> None:
        error = adaptive.singular_error(result.u)
        rows.append((result.history[-1].unknowns, error, result.estimate.total / error))

    build = partial(adaptive.singular_problem, on_stiff=on_stiff, method="direct")
    with suppress(dm.RefinementLimitError):
        dm.solve_adaptively(
            build,
            adaptive.quarters(),
            1e-9,
            fraction=0.9,
            max_levels=count,
            monitor=note,
            progress=False,
        )
    return rows


def table_1() -> None:
    """The hierarchical estimator on the singular problem. Errors are relative to the first."""
    names = [f"{side}: {name}" for side in TABLE_1 for name in ("nodes", "error", "effectivity")]
    header("Table 1", "level", *names)
    found = {side: singular_levels(on_stiff=side == "stiff") for side in TABLE_1}
    for k in range(12):
        row = []
        for side, (nodes, errors, effectivities) in TABLE_1.items():
            size, error, effectivity = found[side][k]
            row += [
                f"{size} ({nodes[k]})",
                f"{error / found[side][0][1]:.2f} ({errors[k] / errors[0]:.2f})",
                f"{effectivity:.2f} ({effectivities[k]:.2f})",
            ]
        cells(k, *row)


def beside_conforming() -> None:
    """The whole adaptive solve, with the same estimator and marking on a conforming mesh."""
    header(
        "Adaptive solves",
        "case",
        "method",
        "levels",
        "dofs",
        "estimate",
        "s",
        "of which solving",
    )
    for dim, tolerances in [(2, [0.1, 0.02, 0.003]), (3, [0.3, 0.09])]:
        for tolerance in tolerances:
            for name in ("cascade", "conforming, BPX", "conforming, V-cycle"):
                solving, start = _solving_seconds(), time.perf_counter()
                result = (
                    adaptive_cascade(dim, tolerance)
                    if name == "cascade"
                    else _conforming(dim, tolerance, name)
                )
                seconds, last = time.perf_counter() - start, result.history[-1]
                if tolerance != tolerances[0]:  # The first loads the kernels and the forms.
                    found = len(result.history), f"{last.unknowns:,}", f"{last.estimate:.4f}"
                    cells(
                        f"{dim}D, {tolerance}",
                        name,
                        *found,
                        f"{seconds:.2f}",
                        f"{_solving_seconds() - solving:.2f}",
                    )


def _solving_seconds() -> float:
    total = 0.0
    for phase in ("iterations", "multigrid set-up", "constraint preconditioner"):
        with suppress(RuntimeError):
            total += dolfinx.common.timing(f"dolfinx_mortar: {phase}")[1].total_seconds()
    return total


def _conforming(dim: int, tolerance: float, name: str) -> dm.AdaptiveSolution:
    """CG from the last solution, to a residual that leaves the estimate as it is."""

    def build(mesh: Any) -> dm.LinearProblem:
        problem = problems.jump_problem(mesh, petsc_options={"ksp_rtol": 1e-2})
        if "BPX" in name:
            dm.setup_multigrid(problem.solver, problem.u.function_space, cycle="diagonal")
        return problem

    mesh = meshes.joined(meshes.nested_cubes(dim, matching=True))
    return dm.solve_adaptively(
        build, mesh, tolerance, estimator="bubble", marking="maximum", progress=False
    )


if __name__ == "__main__":
    print_chosen(__doc__, table_6_1, table_6_2, table_1, beside_conforming)
