"""A first guess from the coarse levels, for bounds that act throughout the domain.

Only the smoother can release a dof from its bound, so a free boundary retreats by a few cells in a
cycle. Finding it on the coarse levels first leaves it only that far to go.
"""

from itertools import islice

import numpy as np

from dolfinx_mortar.arrays import Floats
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.multigrid.monotone.cycle import BoundedSystem, MonotoneCycle
from dolfinx_mortar.multigrid.monotone.truncation import CoarseLevels, TruncatedLevels
from dolfinx_mortar.parallel.routing import global_any

# A guess is not worth more steps than this, even if its active set still changes.
_MOST_STEPS = 20


def nested_start(system: BoundedSystem, below: CoarseLevels) -> Floats:
    """Values near the minimum of a system, and perhaps beyond its bounds. Collective."""
    if len(below.levels) < 2:
        return np.zeros(len(system.load))
    comm, further = system.matrix.layout.comm, below.below_finest()
    P = RowMatrix.from_petsc(comm, below.prolongations[-1])
    load, bounds = P.apply_transpose(system.load), system.bounds.averaged(P)
    coarse = BoundedSystem(below.levels[-1].matrix, load, bounds)
    cycle = MonotoneCycle(coarse, TruncatedLevels(coarse.matrix, further), 2)
    last = cycle.at(nested_start(coarse, further))
    for iterate in islice(cycle.iterates(last, accelerated=True), _MOST_STEPS):
        moved, last = global_any(comm, bounds.reached(iterate.x) != bounds.reached(last.x)), iterate
        if not moved:
            break
    return P.apply(last.x)
