"""The gaps and directions that a user's numbers and functions give."""

from mpi4py import MPI

import numpy as np

from dolfinx_mortar.arrays import Floats
from dolfinx_mortar.contact.definitions import Given
from dolfinx_mortar.errors import CouplingError, shared_errors
from dolfinx_mortar.geometry.search.boxtree import padded
from dolfinx_mortar.mortar.multipliers.patches import NonMortarPatches
from dolfinx_mortar.parallel.routing import global_any

# The step of central differences, as a share of the facet size.
_STEP = 1e-2
# Beside a node, the gradient is taken this share of the way to a facet's centre, over this share
# of that distance.
_BESIDE = 1e-2


def evaluated(comm: MPI.Comm, given: Given, x: Floats, name: str, vector: bool = False) -> Floats:
    """A number or a vector at each point. Collective."""
    with shared_errors(comm):
        values = np.asarray(given(padded(x).T) if callable(given) else given, dtype=float)
        shapes = [(n, *last) for n in (x.shape[1], 3) for last in ([], [len(x)])]
        if values.shape not in (shapes if vector else [(), (len(x),)]):
            raise CouplingError(
                f"The {name} has the shape {values.shape}, for {len(x)} points in {x.shape[1]}D."
            )
        if np.isnan(values).any() or (values == -np.inf).any():
            raise CouplingError(f"The {name} is not finite.")
    if vector:
        return np.broadcast_to(values.T[..., : x.shape[1]], x.shape)
    return np.broadcast_to(values, len(x))


def given_directions(comm: MPI.Comm, direction: Given, x: Floats, name: str) -> Floats:
    """The unit vector at each point. Collective."""
    vectors = evaluated(comm, direction, x, name, vector=True)
    length = np.linalg.norm(vectors, axis=1, keepdims=True)
    if global_any(comm, (length == 0) | np.isinf(length)):
        raise CouplingError(f"The {name} is zero or not finite.")
    return vectors / length


def _descent(
    comm: MPI.Comm, distance: Given, x: Floats, step: Floats, name: str
) -> tuple[Floats, Floats]:
    """The direction and the slope of steepest descent; zeros where there is none."""
    steps = step[:, None] * np.eye(x.shape[1])[:, None]
    ahead, behind = ([evaluated(comm, distance, p, name) for p in x + s] for s in (steps, -steps))
    with np.errstate(invalid="ignore"):
        slopes = np.subtract(behind, ahead).T / (2 * step[:, None])
    slopes[~np.isfinite(slopes).all(axis=1)] = 0
    norm = np.linalg.norm(slopes, axis=1)
    return slopes / np.where(norm > 0, norm, 1)[:, None], norm


def from_distance(
    patches: NonMortarPatches, distance: Given, size: Floats, own: Floats, name: str
) -> tuple[Floats, Floats]:
    """Each function's gap, and by facet and node the direction. Collective.

    Where the distance is flat they are infinity and zero. If the obstacle has a kink at a node and
    the facets follow it, each takes the direction on its own side of the kink.

    Args:
        patches: The functions.
        distance: The user's function.
        size: That of each function's largest facet.
        own: By facet and node, the surface's normal.
        name: What to call the distance in an error.
    """
    comm, x = patches.layout.comm, patches.points
    values = evaluated(comm, distance, x, name)
    central, slope = _descent(comm, distance, x, _STEP * size, name)
    if global_any(comm, (slope == 0) & (values <= 0)):
        raise CouplingError(
            f"The {name} has no gradient at a node that is not outside the obstacle."
        )
    gap = np.divide(values, slope, np.full(len(x), np.inf), where=slope > 0)

    directions, facets = patches.spread(central), patches.covering.facets
    miss = np.linalg.norm(directions - own, axis=2)
    doubtful = (patches.functions >= 0) & patches.spread(slope > 0) & (miss > 1e-9)
    points, centres = patches.facet_points, patches.surface.centres[facets, None]
    arms = _BESIDE * (centres - points)
    doubtful &= (lengths := np.linalg.norm(arms, axis=2)) > 1e-6 * patches.spread(size)
    beside = _descent(comm, distance, (points + arms)[doubtful], _BESIDE * lengths[doubtful], name)
    nearer = np.linalg.norm(beside[0] - own[doubtful], axis=1) < miss[doubtful] / 2
    directions[doubtful] = np.where(nearer[:, None], beside[0], directions[doubtful])
    return gap, directions
