"""Newton's stopping rule and line search for several fields, whose units differ.

SNES measures all equations in one Euclidean norm, in which a field with small numbers is lost.
"""

from collections.abc import Callable
from math import isfinite

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Array, Floats, Ints
from dolfinx_mortar.la.stopping import ROUNDING
from dolfinx_mortar.parallel.routing import global_sum
from dolfinx_mortar.spaces.fields import field_units
from dolfinx_mortar.system.assembled import AssembledSystem

_REASONS = PETSc.SNES.ConvergedReason
_NOT_FINITE = -4  # The reason, whose name differs between PETSc's versions.
# Armijo's share of the predicted decrease, and the shortest step: both as in PETSc's backtracking.
_SUFFICIENT, _SHORTEST = 1e-4, 1e-12


class FieldwiseNewton:
    """Judges the steps of one solve. Collective throughout.

    Each field's rows are weighted by its unit in the first Jacobian.

    Args:
        system: That Jacobian.
        fields: The field of each owned dof.
        count: The number of fields.
    """

    def __init__(self, system: AssembledSystem, fields: Ints, count: int) -> None:
        self._comm, self._fields, self._count = system.matrix.layout.comm, fields, count
        self._weights = field_units(self._comm, fields, count, system.diagonal)
        self._constraints = self._norms(system.matrix.diagonal_entries()) == 0
        # In the line search a constraint counts only as one row among all. With its full weight,
        # its error of second order would cut short the steps of a rotation.
        self._merit = np.where(self._constraints, 1 / system.search.basis.stack.layout.size, 1.0)
        self._first, self._last, self._noise = np.zeros((3, count))
        self._start, self._shortened = 0.0, False

    def _norms(self, values: Array) -> Floats:
        squares = np.bincount(self._fields, np.abs(values) ** 2, self._count).astype(float)
        return np.sqrt(global_sum(self._comm, squares))

    def _settled(self, x: Array, step: Array, stol: float) -> Array:
        return self._norms(step / self._weights) < stol * self._norms(x / self._weights)

    def reason(self, snes: PETSc.SNES, its: int, terms: Floats) -> int:
        """Whether to stop, given the sum of the magnitudes in each row of `J u`.

        Each field must meet `snes_rtol` or `snes_stol` by itself, or be at the level of rounding.
        """
        b, (rtol, atol, stol, _) = snes.getFunction()[0], snes.getTolerances()
        norms, last = self._norms(self._weights * b.array_r), self._last
        total, self._last = float(np.linalg.norm(norms)), norms
        if not isfinite(total):
            return _NOT_FINITE
        self._start = self._start if its else total
        self._noise = ROUNDING * self._norms(self._weights * terms)
        if its < 2:  # A field that only the others drive has no residual before the first step.
            self._first = np.where(self._constraints, self._start, np.maximum(self._first, norms))
        met = (norms <= rtol * self._first * (its > 0)) | (norms <= self._noise)
        if its:  # The other fields' rounding errors may keep one from getting any further.
            met |= (norms > last / 2) & (norms <= np.linalg.norm(self._noise))
        if b.norm() < atol or met.all():
            return _REASONS.CONVERGED_FNORM_RELATIVE if its else _REASONS.CONVERGED_FNORM_ABS
        if its and not self._shortened:
            x, step = snes.getSolution().array_r, snes.getSolutionUpdate().array_r
            if (met | self._settled(x, step, stol)).all():
                return _REASONS.CONVERGED_SNORM_RELATIVE
        diverges = 0 < snes.getDivergenceTolerance() * self._start < total
        return _REASONS.DIVERGED_DTOL if diverges else _REASONS.ITERATING

    def shortened(self, x: Array, step: Array, residual: Callable[[Array], Array]) -> Array:
        """The share of a step, from `x` to `x - step`, that lowers the weighted residual.

        If none does, rounding is in the way, and the step stays whole.
        """
        before, noise = (float(np.sum((self._merit * n) ** 2)) for n in (self._last, self._noise))
        length = 1.0
        while length > _SHORTEST:
            with np.errstate(invalid="ignore", over="ignore"):
                norms = self._merit * self._norms(self._weights * residual(x - length * step))
            after = float(norms @ norms)
            if after <= max((1 - 2 * _SUFFICIENT * length) * before, noise):
                self._shortened = length < 1
                return length * step
            lowest = before * length / (after - before + 2 * before * length)  # Of a parabola.
            length *= np.clip(lowest, 0.1, 0.5) if isfinite(after) else 0.5
        self._shortened = False
        return step
