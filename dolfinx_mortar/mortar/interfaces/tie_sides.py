"""The facets on the sides of all ties: grouped into faces once, and placed whenever they move."""

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dolfinx_mortar.arrays import distinct
from dolfinx_mortar.meshes.stack import MeshStack
from dolfinx_mortar.mortar.interfaces.faces import find_faces
from dolfinx_mortar.mortar.interfaces.motions import Motion, fit_motion
from dolfinx_mortar.mortar.interfaces.surface import (
    PlacedSurface,
    boundary_surface,
    cell_coordinates,
    place,
)
from dolfinx_mortar.mortar.interfaces.ties import Tie, side_rows


class TieSides:
    """Collective throughout.

    Attributes:
        ties: The ties.
        overlapping: Whether any facet is on several sides.
    """

    def __init__(self, meshes: MeshStack, ties: Sequence[Tie]) -> None:
        self._meshes, self.ties = meshes, ties
        boundary = boundary_surface(meshes)
        rows, side = side_rows(meshes, boundary, ties)
        used, copies = distinct(rows)
        # Unless a facet is on several sides, its geometry need not be worked out twice.
        once = meshes.comm.allreduce(len(used) == len(rows), op=MPI.LAND)
        facets = boundary.take(rows if once else used)
        placed = find_faces(meshes, place(meshes, facets, cell_coordinates(meshes, facets)))
        facets = placed.unplaced()
        self._sides = replace(facets if once else facets.take(copies), side=side)
        ready = once and all(tie.mapping is None for tie in ties)
        self._first = replace(placed, side=side) if ready else None
        self.overlapping = not once

    def placed(self) -> tuple[PlacedSurface, dict[int, Motion]]:
        """The facets where they now are, with second sides mapped back; and those ties' motions."""
        if self._first is not None:
            first, self._first = self._first, None
            return first, {}
        meshes, sides, motions = self._meshes, self._sides, {}
        x = cell_coordinates(meshes, sides)
        for k, tie in enumerate(self.ties):
            if tie.mapping is not None:
                start, second, end = np.searchsorted(sides.side, 2 * k + np.arange(3))
                points = x[start:second, : meshes.dim].reshape(-1, meshes.dim)
                motions[k] = fit_motion(meshes.comm, tie, points, f"interface {k}")
                x[second:end] = motions[k].undo(x[second:end])
        return place(meshes, sides, x), motions
