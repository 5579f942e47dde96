"""Pictures of a multigrid hierarchy and of how solvers converged."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Floats
from dolfinx_mortar.io.pictures.canvas import File, draw, literal, sampled, spatial_axes
from dolfinx_mortar.multigrid.preconditioner import Multigrid
from dolfinx_mortar.nested.history import History

_MOST_NODES, _PANELS_IN_ROW = 20_000, 3


def _restricted(P: PETSc.Mat, columns: Floats) -> Floats:
    """`Pᵀ` times some owned columns."""
    coarse, fine = P.createVecs()
    results = []
    for column in columns.T:
        fine.array[:] = column
        P.multTranspose(fine, coarse)
        results.append(coarse.array_r.real.copy())
    return np.column_stack(results)


def _centres(multigrid: Multigrid) -> list[Floats]:
    """For each level, finest first, the centre of mass of each owned node's function."""
    hierarchy, points = multigrid.hierarchy, multigrid.context.fine.nodes.points
    bs, size = hierarchy.levels[-1].matrix.block_size, hierarchy.levels[-1].unknowns
    moments = [np.column_stack([points, np.ones(len(points))]).repeat(bs, axis=0)]
    for P in reversed(hierarchy.prolongations):
        moments.append(_restricted(P, moments[0 if P.getSize()[0] == size else -1]))
    sums = [each.reshape(-1, bs, each.shape[1]).sum(axis=1) for each in moments]
    return [each[each[:, -1] > 0, :-1] / each[each[:, -1] > 0, -1:] for each in sums]


def plot_levels(multigrid: Multigrid, file: File = None) -> Any:
    """Draw the nodes of each level, each at the centre of mass of its function. Collective.

    Args:
        multigrid: What `setup_multigrid` returned, or a problem's `multigrid`, after a solve.
        file: Where to save the picture, in the format of its extension.

    Returns:
        The Matplotlib figure on rank 0, and `None` on the other ranks.
    """
    if not isinstance(multigrid, Multigrid):
        raise TypeError(f"Expected a Multigrid, such as `problem.multigrid`, not {multigrid!r}.")
    hierarchy = multigrid.hierarchy
    comm = hierarchy.levels[-1].matrix.layout.comm
    levels = [sampled(comm, x, most=_MOST_NODES)[0] for x in _centres(multigrid)]
    levels = [np.pad(x, ((0, 0), (0, x.shape[1] == 1))) for x in levels]
    rows, columns = -(-len(levels) // _PANELS_IN_ROW), min(len(levels), _PANELS_IN_ROW)

    def paint(figure: Any) -> None:
        for k, x in enumerate(levels):
            axes, level = spatial_axes(figure, levels[0], rows, columns, k + 1), len(levels) - 1 - k
            size = np.clip(3000 / max(len(x), 1), 0.3, 25)
            axes.scatter(*x.T, s=size, color=f"C{k}", linewidths=0)
            axes.set_title(f"level {level}: {hierarchy.levels[level].unknowns:,} unknowns")

    return draw(comm, file, (4 * columns, 4.5 * rows), paint)


def _curve(source: Any) -> tuple[Floats, Floats, tuple[str, str]]:
    """The points of a history, and the names of their axes."""
    if isinstance(history := getattr(source, "history", source), History):
        if not history or history[0].estimate is None:
            raise ValueError(
                "This history has no error estimates: it is not from an adaptive solve."
            )
        points = np.array([(step.unknowns, step.estimate) for step in history])
        return points[:, 0], points[:, 1], ("unknowns", "estimated relative error")
    solver = getattr(source, "solver", source)
    if isinstance(solver, PETSc.KSP | PETSc.SNES):
        norms = solver.getConvergenceHistory()
        solver = norms[0] if isinstance(solver, PETSc.SNES) else norms
    norms = np.asarray(solver, dtype=float)
    norms = norms[np.isfinite(norms)]
    if not len(norms):
        raise ValueError(
            "There is no history to draw. Solve first; for a solver of your own, call its"
            " setConvergenceHistory() before that."
        )
    return (
        np.arange(len(norms), dtype=float),
        norms / (norms[0] or 1),
        ("iteration", "relative residual"),
    )


def plot_convergence(histories: Any, file: File = None, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
    """Draw residuals against iterations, or estimated errors against unknowns. Collective.

    Args:
        histories: A solved problem, a KSP or SNES that keeps its history, a list of norms, or the
            result of `solve_adaptively`; or a dictionary of such, by their labels.
        file: Where to save the picture, in the format of its extension.
        comm: The ranks that make the call.

    Returns:
        The Matplotlib figure on rank 0, and `None` on the other ranks.
    """
    given = histories if isinstance(histories, Mapping) else {"": histories}
    curves = [_curve(source) for source in given.values()]
    if len({names for *_, names in curves}) != 1:
        raise ValueError("Give one or more histories, either of solvers or of adaptive solves.")

    def paint(figure: Any) -> None:
        axes, (across, up) = figure.add_subplot(), curves[0][2]
        lines = [axes.semilogy(x, y, "o-", markersize=3)[0] for x, y, _ in curves]
        axes.set(xlabel=across, ylabel=up, xscale="log" if across == "unknowns" else "linear")
        if across == "iteration":
            axes.locator_params(axis="x", integer=True)
        axes.grid(alpha=0.3)
        if isinstance(histories, Mapping):
            axes.legend(lines, [literal(str(label)) for label in given])

    return draw(comm, file, (6, 4), paint)
