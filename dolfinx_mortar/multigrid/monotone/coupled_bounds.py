"""Relaxing the nodes whose bounds are nearly the same condition, as in a shallow groove.

The sweep takes a node's bounds in turn, which converges slowly there. These nodes take a damped
Jacobi step instead, in which each finds its minimum exactly by trying all its active sets.
"""

from itertools import product

import numpy as np

from dolfinx_mortar.arrays import Bools, Floats
from dolfinx_mortar.la.block_matrix import BlockMatrix
from dolfinx_mortar.multigrid.monotone.bounds import Bounds

# Two bounded dofs are coupled if they correlate by more than this in the inverse of their block.
_COUPLED = 0.8
# The factor on the diagonal blocks, since neighbours step at once.
_DAMPING = 1.5


def coupled_nodes(A: BlockMatrix, bounds: Bounds) -> Bools:
    """Mark the owned nodes with two bounded dofs that are coupled."""
    bs = A.block_size
    finite = bounds.finite.reshape(-1, bs)
    marked = finite.sum(axis=1) > 1
    inverse = np.linalg.inv(A.diagonal[marked].reshape(-1, bs, bs))
    scale = finite[marked] / np.sqrt(np.abs(np.einsum("naa->na", inverse)))
    correlations = np.triu(np.abs(inverse) * scale[:, None] * scale[:, :, None], 1)
    marked[marked] = (correlations > _COUPLED).any(axis=(1, 2))
    return marked


class CoupledBounds:
    """The step for some owned nodes of a symmetric matrix."""

    def __init__(self, A: BlockMatrix, bounds: Bounds, nodes: Bools) -> None:
        bs = A.block_size
        self._dofs = np.flatnonzero(nodes)[:, None] * bs + np.arange(bs)
        self._bounds = Bounds(bounds.lower[self._dofs], bounds.upper[self._dofs])
        self._blocks = _DAMPING * A.diagonal[nodes].reshape(-1, bs, bs)
        ends = np.array([np.full(self._dofs.shape, np.inf), self._bounds.lower, self._bounds.upper])
        # For each active set, the values of its dofs and the inverse for the others.
        self._sets: list[tuple[Floats, Floats]] = []
        for state in product(range(3), repeat=bs):
            values = ends[state, :, range(bs)].T
            if (np.isfinite(values).sum(axis=1) == np.count_nonzero(state)).any():
                free = np.isinf(values)[:, None] & np.isinf(values)[:, :, None]
                inverse = np.linalg.inv(np.where(free, self._blocks, np.eye(bs))) * free
                self._sets.append((values, inverse))

    def relax(self, x: Floats, residual: Floats) -> None:
        """Change `x` in place, given its residual."""
        old, force, least = x[self._dofs], residual[self._dofs], np.zeros(len(self._dofs))
        for values, inverse in self._sets:
            held = np.where(np.isfinite(values), values, old)
            new = held + np.einsum("nab,nb->na", inverse, force - self._times(held - old))
            step = (new := self._bounds.clip(new)) - old
            energy = np.einsum("na,na->n", step, self._times(step) / 2 - force)
            better = energy < least
            x[self._dofs[better]], least[better] = new[better], energy[better]

    def _times(self, steps: Floats) -> Floats:
        return np.einsum("nab,nb->na", self._blocks, steps)
