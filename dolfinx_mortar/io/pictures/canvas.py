"""What all pictures share: the figure on rank 0, and a bounded amount of data to draw on it."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_mortar.arrays import Array, Floats
from dolfinx_mortar.errors import shared_errors
from dolfinx_mortar.parallel.routing import IndexMap

type File = str | os.PathLike[str] | None

#: No more items than this reach rank 0. Beyond it a picture shows an even sample.
MOST_DRAWN = 100_000


def sampled(comm: MPI.Comm, *columns: Array, most: int = MOST_DRAWN) -> list[Array]:
    """On rank 0 the rows of all ranks, or an even sample of them; elsewhere none. Collective."""
    layout = IndexMap.from_count(comm, len(columns[0]))
    kept = layout.indices() % max(-(-layout.size // most), 1) == 0
    gathered = comm.gather([column[kept] for column in columns])
    if gathered is None:
        return [column[:0] for column in columns]
    return [np.concatenate(pieces) for pieces in zip(*gathered, strict=True)]


def literal(text: str) -> str:
    """A label that Matplotlib shows as typed, and not as a formula."""
    return text.replace("$", r"\$")


def draw(
    comm: MPI.Comm, file: File, size: tuple[float, float], paint: Callable[[Any], None]
) -> Any:
    """Paint a figure on rank 0 and save it there, if a file is named. Collective."""
    figure = None
    with shared_errors(comm):
        if comm.rank == 0:
            try:
                from matplotlib.figure import Figure
            except ImportError as error:
                raise ImportError("Pictures need Matplotlib: pip install matplotlib") from error
            figure = Figure(size, layout="constrained")
            paint(figure)
            if file is not None:
                Path(file).parent.mkdir(parents=True, exist_ok=True)
                figure.savefig(file, dpi=130)
    return figure


def spatial_axes(figure: Any, points: Floats, *place: int) -> Any:
    """Axes in 2D or 3D, to scale, that hold some points."""
    dim = points.shape[1]
    axes = figure.add_subplot(*place, **({"projection": "3d"} if dim == 3 else {}))
    points = points if len(points) else np.eye(dim)
    low, high = points.min(axis=0), points.max(axis=0)
    half = 0.52 * np.maximum(np.abs(high - low), 0.05 * np.abs(high - low).max())
    for name, centre, reach in zip("xyz", (low + high) / 2, half, strict=False):
        axes.set(**{f"{name}lim": (centre - reach, centre + reach), f"{name}label": name})
    axes.locator_params(nbins=4)
    if dim == 3:
        axes.set_box_aspect(half, zoom=0.9)
        axes.grid(False)
    else:
        axes.set_aspect("equal")
    return axes


def add_lines(axes: Any, lines: Floats, **style: Any) -> None:
    """Draw paths, given by path, point and coordinate."""
    from matplotlib.collections import LineCollection
    from mpl_toolkits.mplot3d.art3d import Line3DCollection

    if len(lines):
        kind = Line3DCollection if lines.shape[2] == 3 else LineCollection
        axes.add_collection(kind(lines, **style), autolim=False)
