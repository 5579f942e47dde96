"""The singular functions `r^α ψ(φ)` at cross points, and how much of each a jump holds.

Around a point, or an edge in 3D, they solve `-(ρ ψ')' = α² ρ ψ` with `∫ ρ ψ² dφ = 1`. Joining the
values `u(φ)` that the parts have there takes the energy `Σ α |∫ ρ ψ u dφ|²`, within a disc of any
radius, so no bubble and no residual of a cell measures it. Between stiff parts that only soft ones
separate, `α` falls like `√(ρ_soft / ρ_stiff)`, and a jump costs `√(ρ_soft ρ_stiff) [u]²`.

The problem in `φ` is solved by finite volumes, with the cells around the point as volumes.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_mortar.adapt.solved_mesh import ALIKE
from dolfinx_mortar.adapt.wedges import Probes, Wedges, opening
from dolfinx_mortar.arrays import Bools, Floats, Ints, offsets_of

# Ordinary corners have exponents from ½ up, and the cells' own terms see those. Slower functions
# enter with the weight `1 - 2α`, so that the estimate is continuous in the coefficients.
_ORDINARY = 0.5
# A smaller exponent is that of a constant, with the rounding of a singular value.
_CONSTANT = 1e-12
# Tied facets that leave this angle open have their partners elsewhere, as on a periodic tie.
_APART = np.radians(45)


@dataclass(frozen=True)
class Modes:
    """The entries of a matrix `G` such that `‖G u‖²` is the energy of joining `u` at the probes.

    Attributes:
        probe: For each row, its probe.
        row: For each entry, its row.
        wedge: The wedge whose value it multiplies.
        component: The component of that value.
        factor: The entry.
    """

    probe: Ints
    row: Ints
    wedge: Ints
    component: Ints
    factor: Floats


def _in_order(probes: Probes, wedges: Wedges) -> tuple[Ints, Floats, Ints]:
    """The wedges sorted by probe and angle; the angle of each one's middle; its facets in turn."""
    axis, middle = probes.axis[wedges.probe], wedges.normals.sum(axis=1)
    first = np.cross(axis, np.eye(3)[np.abs(axis).argmin(axis=1)])
    angles = np.arctan2((middle * np.cross(axis, first)).sum(axis=1), (middle * first).sum(axis=1))
    forward = (np.cross(middle, wedges.normals[:, 0]) * axis).sum(axis=1) > 0
    return np.lexsort((angles, wedges.probe)), angles, np.column_stack([~forward, forward]) * 1


def _has_two_peaks(rho: Floats, linked: Bools, held: Bools) -> Bools:
    """Whether `ρ` falls and rises twice around each ring. A fixed side is stiff, a free one soft.

    Otherwise it is quasi-monotone, and the softer side's `ρ` is the right weight for every jump.
    """
    own = np.log(rho)[:, :, None]
    low, high = own.min(axis=1, keepdims=True), own.max(axis=1, keepdims=True)
    inside = np.stack([np.roll(linked, 1, axis=1), linked], axis=2)
    sides = np.where(inside, own, np.where(held, high, low))
    path = np.insert(sides, [1], own, axis=2).reshape(len(rho), -1)
    rises = np.maximum(path - np.roll(path, 1, axis=1), 0).sum(axis=1)
    return np.asarray(rises - (high - low).ravel() > np.log(ALIKE))


def _ring_modes(rho: Floats, width: Floats, linked: Bools, held: Bools) -> tuple[Ints, Floats]:
    """For each slow function of some rings, its ring and its factors for the wedges' values.

    Args:
        rho: By ring and wedge in turn, the coefficient.
        width: The angle.
        linked: Whether the wedge is joined to the next.
        held: Whether its first and its second side are fixed.
    """
    unit, half, roots = np.eye(rho.shape[1]), width / (2 * rho), np.sqrt(rho * width)
    across = np.sqrt(linked / (half + np.roll(half, -1, axis=1)))[:, :, None]
    to_fixed = np.sqrt(held.sum(axis=2) / half)[:, :, None]
    # The singular values of the difference quotients keep the digits that their squares lose.
    slopes = np.concatenate([across * (np.roll(unit, 1, axis=1) - unit), to_fixed * unit], axis=1)
    _, exponents, functions = np.linalg.svd(slopes / roots[:, None], full_matrices=False)
    ring, mode = np.nonzero((exponents > _CONSTANT) & (exponents < _ORDINARY))
    alpha = exponents[ring, mode][:, None]
    factors = np.sqrt(alpha * (1 - alpha / _ORDINARY)) * functions[ring, mode] * roots[ring]
    # Values are taken relative to the fixed one. Without one, the factors add up to zero anyway.
    fixed = held.any(axis=2)[ring]
    base = np.where(fixed.any(axis=1, keepdims=True), fixed, (rho * width)[ring])
    return ring, factors - (factors.sum(axis=1) / base.sum(axis=1))[:, None] * base


def singular_modes(probes: Probes, wedges: Wedges) -> Modes:
    """The slow functions at this rank's probes. Not collective."""
    order, angles, turn = _in_order(probes, wedges)
    joined = np.take_along_axis(wedges.joined, turn, axis=1)
    held = np.take_along_axis(wedges.held, turn[:, :, None], axis=1)
    widths, counts = opening(wedges.normals), np.bincount(wedges.probe, minlength=len(probes))
    # Each of the cells that probe a ridge stands for an equal share of it.
    weights = probes.weight / np.maximum(np.bincount(wedges.probe, wedges.probing, len(probes)), 1)
    none, rows = np.zeros(0, dtype=np.int64), 0
    found: list[tuple[Ints, Ints, Ints, Ints, Floats]] = [(none, none, none, none, np.zeros(0))]
    for size in np.unique(counts[counts > 1]).tolist():
        probe = np.flatnonzero(counts == size)
        rings = order[offsets_of(counts)[probe, None] + np.arange(size)]
        after = np.roll(rings, -1, axis=1)
        gaps = (angles[after] - angles[rings]) % (2 * np.pi) - (widths[rings] + widths[after]) / 2
        linked = joined[rings, 1] & joined[after, 0] & (gaps < _APART)
        rho = wedges.diffusivity[rings]
        rho = np.maximum(rho, _CONSTANT**2 * rho.max(axis=1, keepdims=True) + np.finfo(float).tiny)
        for component in range(held.shape[2]):
            fixed = held[rings, :, component]
            k = np.flatnonzero(_has_two_peaks(rho, linked, fixed))
            ring, factors = _ring_modes(rho[k], widths[rings[k]], linked[k], fixed[k])
            at, row = probe[k[ring]], np.repeat(rows + np.arange(len(ring)), size)
            factors = (factors * np.sqrt(weights[at])[:, None]).ravel()
            found.append((at, row, rings[k[ring]].ravel(), np.full(len(row), component), factors))
            rows += len(ring)
    return Modes(*map(np.concatenate, zip(*found, strict=True)))
