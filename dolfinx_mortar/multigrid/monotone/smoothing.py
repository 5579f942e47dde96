"""The smoother of the monotone cycle: projected block Gauss-Seidel, block Jacobi between ranks."""

import numpy as np

from dolfinx_mortar.arrays import Floats, sum_by
from dolfinx_mortar.la.block_matrix import BlockMatrix
from dolfinx_mortar.multigrid.monotone.bounds import Bounds
from dolfinx_mortar.multigrid.monotone.coupled_bounds import CoupledBounds, coupled_nodes
from dolfinx_mortar.multigrid.smoother import GaussSeidel
from dolfinx_mortar.parallel.routing import global_any


class ProjectedSmoother:
    """Lowers `½ xᵀ A x - bᵀ x` within bounds, by some symmetric sweeps. Collective throughout."""

    def __init__(self, A: BlockMatrix, load: Floats, bounds: Bounds, sweeps: int) -> None:
        self._A, self._load, self._sweeps = A, load, sweeps
        coupled = coupled_nodes(A, bounds)
        self._given = ~coupled, np.column_stack([bounds.lower, bounds.upper])
        self._sweeper, self._springs = GaussSeidel(A, *self._given), np.zeros(len(load))
        self._coupled = (
            CoupledBounds(A, bounds, coupled) if global_any(A.layout.comm, coupled) else None
        )
        self._restrained = False

    def restrain(self) -> None:
        """Make sure that the sweeps of different ranks cannot raise the energy together.

        The usual damping rests on an estimate, which fails on flat cells. From now on a spring as
        stiff as its couplings to other ranks holds each dof where it is at the start of a sweep.
        """
        A, bs = self._A, self._A.block_size
        if A.layout.comm.size > 1 and not self._restrained:
            sizes = np.abs(A.halo.blocks).reshape(-1, bs, bs).sum(axis=2)
            self._springs = sum_by(A.halo.rows(), sizes, A.layout.owned).ravel()
            self._sweeper = GaussSeidel(A.plus_diagonal(self._springs), *self._given)
            self._restrained = True

    def _residual(self, x: Floats) -> Floats:
        residual = self._load - self._sweeper.multiply(x, np.empty_like(x))
        return residual + self._springs * x if self._restrained else residual

    def _relax_coupled(self, x: Floats) -> None:
        if self._coupled is not None:
            self._coupled.relax(x, self._residual(x))

    def __call__(self, x: Floats) -> Floats:
        """Smooth `x` in place, and return its residual `b - A x`."""
        if self._coupled is None and not self._restrained:
            self._sweeper.sweep(self._load, x, self._sweeps)
            return self._residual(x)
        for _ in range(self._sweeps):
            self._relax_coupled(x)
            self._sweeper.sweep(self._load + self._springs * x, x, 1)
            self._relax_coupled(x)
        return self._residual(x)
