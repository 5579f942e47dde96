"""A first guess from the coarse levels, for bounds that act throughout the domain.

Only the smoother can release a dof from its bound, so a free boundary retreats by a few cells in a
cycle. Finding it on the coarse levels first leaves it only that far to go.
"""

from itertools import islice

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Floats
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.multigrid.hierarchy import Level
from dolfinx_mortar.multigrid.monotone.cycle import BoundedSystem, MonotoneCycle
from dolfinx_mortar.multigrid.monotone.truncation import TruncatedLevels
from dolfinx_mortar.parallel.routing import global_any

_MOST_STEPS = 20


def nested_start(
    system: BoundedSystem, levels: list[Level], prolongations: list[PETSc.Mat], prefix: str
) -> Floats:
    """Values near the minimum, and perhaps beyond the bounds. Collective.

    Args:
        system: What is minimised.
        levels: Its coarse levels, coarsest first.
        prolongations: From each of them to the next finer.
        prefix: That of the options of the cycles.
    """
    if len(levels) < 2:
        return np.zeros(len(system.load))
    comm, below = system.fine.split.layout.comm, (levels[:-1], prolongations[:-1], prefix)
    P = RowMatrix.from_petsc(comm, prolongations[-1])
    coarse = BoundedSystem(levels[-1], P.apply_transpose(system.load), system.bounds.averaged(P))
    cycle = MonotoneCycle(coarse, TruncatedLevels(coarse.fine.operator, *below), 2)
    last, reached = cycle.at(nested_start(coarse, *below)), coarse.bounds.reached
    for iterate in islice(cycle.iterates(last, accelerated=True), _MOST_STEPS):
        moved, last = global_any(comm, reached(iterate.x) != reached(last.x)), iterate
        if not moved:
            break
    return P.apply(last.x)
