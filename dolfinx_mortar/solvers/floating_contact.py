"""Parts that no Dirichlet condition holds, and that rest on their bounds or contacts alone."""

import numpy as np
from scipy.sparse import csr_array, diags_array

from dolfinx_mortar.arrays import Floats
from dolfinx_mortar.contact.frames import Frames
from dolfinx_mortar.errors import FloatingPartError
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.multigrid.monotone.bounds import Bounds
from dolfinx_mortar.multigrid.monotone.free_motions import FreeMotions
from dolfinx_mortar.parallel.routing import IndexMap, global_sum
from dolfinx_mortar.solvers.operator import TiedOperator
from dolfinx_mortar.system.floating import IMBALANCE, FloatingParts
from dolfinx_mortar.system.null_space import NO_FORCE
from dolfinx_mortar.timing import timed

# A motion slides if the mean square of what it changes the bounded dofs by is below this.
_SLIDING = 1e-7


class _Motions:
    """The motions that the condensed matrix does not resist. Collective."""

    def __init__(
        self, operator: TiedOperator, frames: Frames | None, *, whole_groups: bool = False
    ) -> None:
        system, stack = operator.system, operator.stack
        assert system is not None
        self.search, self._comm = operator.motion_search(whole_groups=whole_groups), stack.comm
        self.found = self.search(system)
        self.count = len(self.found)
        if not self.count:
            return
        self.framed = csr_array(diags_array(1.0 * system.constraints.free) @ self.found.values)
        if frames is not None:
            columns, M = (
                IndexMap.from_count(stack.comm, self.count * (stack.comm.rank == 0)),
                self.framed,
            )
            F = frames.forward @ RowMatrix(stack.layout, columns, M.indptr, M.indices, M.data)
            self.framed = csr_array((F.values, F.indices, F.indptr), shape=M.shape)

    def sliding(self, bounds: Bounds) -> Floats:
        """Rows with the combinations that change no bounded dof."""
        rows, comm, moved = self.framed[bounds.finite], self._comm, self.found.moved
        touching = np.bincount(self.found.modes.dof_home[bounds.finite], minlength=moved.shape[0])
        most = moved.T @ global_sum(comm, touching)
        scale = 1 / np.sqrt(np.maximum(most, 1))
        values, vectors = np.linalg.eigh(
            global_sum(comm, (rows.T @ rows).toarray()) * scale * scale[:, None]
        )
        found = vectors[:, values < _SLIDING].T * scale
        return found / np.abs(found).max(axis=1, keepdims=True)

    def name(self, combination: Floats) -> str:
        """The parts that move most."""
        return self.found.name(int(np.abs(combination).argmax()))


def _hold_sliding(operator: TiedOperator, motions: _Motions, sliding: Floats, load: Floats) -> None:
    system, found = operator.system, motions.found.combined(sliding)
    assert system is not None
    comm, home = operator.stack.comm, found.modes.dof_home
    net = np.abs(global_sum(comm, found.values.T @ load))
    gross = global_sum(comm, np.bincount(home, np.abs(load), found.moved.shape[0]).astype(float))
    for k in np.flatnonzero(net > IMBALANCE * (found.moved.T @ gross) + NO_FORCE * gross.sum()):
        raise FloatingPartError(
            f"Nothing keeps {motions.name(sliding[k])} from sliding, and the load along that"
            " motion is not in balance. There is no friction."
        )
    operator.floating = FloatingParts(motions.search, found, system)
    operator.floating.hold(system)


@timed("check supports")
def free_motions(
    operator: TiedOperator,
    load: Floats,
    bounds: Bounds,
    frames: Frames | None,
    allow_floating: bool,
) -> FreeMotions | None:
    """The motions that only the bounds hold, if there are any. Collective.

    Motions that not even they hold are held by springs. Those of whole groups of tied parts are
    refused unless `allow_floating`.

    Raises:
        FloatingPartError: For such motions, or if the load pulls a part away from its bounds.
    """
    motions = _Motions(operator, frames)
    if motions.count and len(sliding := motions.sliding(bounds)):
        groups = _Motions(operator, frames, whole_groups=True)
        if not allow_floating and groups.count and len(loose := groups.sliding(bounds)):
            what = "a constant can be added there" if frames is None else "there is no friction"
            raise FloatingPartError(
                f"Nothing holds {groups.name(loose[0])} in a direction that no bound or contact"
                f" opposes: {what}. Add Dirichlet conditions that prevent it; or, if the load is in"
                " balance, give `allow_floating=True`."
            )
        _hold_sliding(operator, motions, sliding, load)
        motions = _Motions(operator, frames)
    if not motions.count:
        return None
    load = load if frames is None else frames.backward.apply_transpose(load)
    free = FreeMotions(operator.stack.comm, motions.framed, bounds, load)
    if (escape := free.escape()) is not None:
        raise FloatingPartError(
            f"The load pulls {motions.name(escape)} away from every bound or contact, or tips it"
            " over, and nothing else holds it, so there is no solution. Check the direction of the"
            " load, or add Dirichlet conditions."
        )
    return free
