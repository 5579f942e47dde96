"""Warnings for a source surface whose two faces lie so close that a point could belong to either."""

import numpy as np

from dolfinx_mortar.arrays import Bools, Floats
from dolfinx_mortar.errors import TransferWarning, place_of, warn, worst_of
from dolfinx_mortar.geometry.search.location import Location
from dolfinx_mortar.transfer.seams import apart
from dolfinx_mortar.transfer.side import Side

# Gaps below this share of a cell are not looked into.
_CLOSE = 1e-6
# Probes, in units of a point's gap from its face: where they lie, and how near another face must be.
_PROBES = ((1.5, 0.5), (-1.5, 0.25))


def warn_of_thin_wall(side: Side, doubt: Floats, points: Floats, consequence: str) -> None:
    """Warn of the point with the largest doubt, if any is positive. Collective."""
    gdim = side.space.mesh.geometry.dim
    if place := worst_of(side.comm, doubt, lambda k: place_of(points[k, :gdim])):
        warn(
            f"Near {place}, two faces of a thin wall lie about as close to each other as the two"
            f" meshes do. {consequence} Transfer each face by itself, between submeshes, or refine"
            " the coarser mesh.",
            TransferWarning,
        )


def check_faces(source: Side, found: Location, points: Floats, used: Bools) -> None:
    """Warn if a second face is less than twice as far from a used point. Collective."""
    locator, off = (
        source.locator,
        np.flatnonzero(used & (found.distance > _CLOSE * found.cell_size)),
    )
    found, points = found.take(off), points[off]
    gaps, doubt = locator.measure(found, points)[1], np.zeros(len(off))
    for factor, nearness in _PROBES:
        other = locator.locate(points + factor * gaps)
        near = np.flatnonzero(other.distance <= nearness * found.distance)
        near = near[apart(*(locator.vertices(each.take(near)) for each in (found, other)))]
        doubt[near] = found.distance[near]
    warn_of_thin_wall(source, doubt, points, "Values may come from the wrong face.")
