"""Parts that no Dirichlet condition holds, and that rest on their bounds or contacts alone."""

import numpy as np
from scipy.sparse import csr_array

from dolfinx_mortar.arrays import Floats, offsets_of
from dolfinx_mortar.errors import FloatingPartError
from dolfinx_mortar.mortar.contact.frames import Frames
from dolfinx_mortar.multigrid.monotone.bounds import Bounds
from dolfinx_mortar.multigrid.monotone.free_motions import FreeMotions
from dolfinx_mortar.parallel.routing import Layout, global_sum
from dolfinx_mortar.parallel.sparse import RowMatrix
from dolfinx_mortar.problems.floating import IMBALANCE, FloatingParts
from dolfinx_mortar.problems.operator import TiedOperator
from dolfinx_mortar.problems.rigid_motions import RigidMotions
from dolfinx_mortar.timing import timed

# A motion slides if the mean square of what it changes the bounded dofs by is below this.
_SLIDING = 1e-7


class _Motions:
    """The motions that the condensed matrix does not resist, each of one group. Collective."""

    def __init__(self, operator: TiedOperator, frames: Frames | None) -> None:
        system, stack = operator.system, operator.stack
        assert system is not None
        self.bodies = bodies = operator.bodies(True)
        fields = bodies.unresisted(system.stand_in, system.diagonal, system.constraints.free)
        sizes = np.reshape([bodies.largest(field) for field in fields], (-1, bodies.count))
        self.group = np.nonzero(sizes)[1]
        self.count, self._bs = len(self.group), stack.block_size
        if not self.count:
            return
        group, number = bodies.group.repeat(self._bs), np.cumsum(sizes > 0).reshape(sizes.shape) - 1
        present = (sizes > 0).T[group]
        values = (
            np.column_stack([field.ravel() for field in fields])[present] / sizes.T[group][present]
        )
        columns = Layout.from_count(stack.comm, self.count * (stack.comm.rank == 0))
        indptr = offsets_of(present.sum(axis=1))
        plain = RowMatrix(stack.layout, columns, indptr, number.T[group][present], values)
        self.plain, self.framed = (
            csr_array((M.values, M.indices, M.indptr), shape=(stack.layout.owned, self.count))
            for M in (plain, plain if frames is None else frames.forward @ plain)
        )

    def sliding(self, bounds: Bounds) -> Floats:
        """Rows with the combinations that change no bounded dof."""
        rows, comm = self.framed[bounds.finite], self.bodies.comm
        touching = global_sum(comm, np.bincount(rows.indices, minlength=self.count))
        most = np.array([touching[self.group == group].max() for group in self.group])
        scale = 1 / np.sqrt(np.maximum(most, 1))
        values, vectors = np.linalg.eigh(
            global_sum(comm, (rows.T @ rows).toarray()) * scale * scale[:, None]
        )
        found = vectors[:, values < _SLIDING].T * scale
        return found / np.abs(found).max(axis=1, keepdims=True)

    def name(self, combination: Floats) -> str:
        """The parts that move most."""
        return self.bodies.name(int(self.group[np.abs(combination).argmax()]))

    def field(self, combination: Floats) -> Floats:
        """A motion, by owned node and component."""
        return (self.plain @ combination).reshape(-1, self._bs)


def _hold_sliding(operator: TiedOperator, motions: _Motions, sliding: Floats, load: Floats) -> None:
    system, nodes, comm = operator.system, operator.nodes, operator.stack.comm
    assert system is not None and nodes is not None
    fields = [motions.field(combination) for combination in sliding]
    for combination, field in zip(sliding, fields, strict=True):
        work = field.ravel() * load
        net, gross = global_sum(
            comm,
            np.array([work.sum(), np.abs(field).max(axis=1).repeat(field.shape[1]) @ np.abs(load)]),
        )
        if abs(net) > IMBALANCE * gross:
            raise FloatingPartError(
                f"Nothing keeps {motions.name(combination)} from sliding, and the load along that"
                " motion is not in balance. There is no friction."
            )
    parts = np.arange(operator.meshes.part_offsets[-1])
    whole = RigidMotions(nodes, len(parts), np.column_stack([parts[:-1], parts[1:]]))
    operator.floating = FloatingParts(nodes, whole, system, fields)
    system.add_springs(operator.floating.springs)


@timed("check supports")
def free_motions(
    operator: TiedOperator,
    load: Floats,
    bounds: Bounds,
    frames: Frames | None,
    allow_floating: bool,
) -> FreeMotions | None:
    """The motions that only the bounds hold, if there are any. Collective.

    Motions that not even they hold are refused, or held by springs if `allow_floating`.

    Raises:
        FloatingPartError: For such motions, or if the load pulls a part away from its bounds.
    """
    motions = _Motions(operator, frames)
    if motions.count and len(sliding := motions.sliding(bounds)):
        if not allow_floating:
            what = "a constant can be added there" if frames is None else "there is no friction"
            raise FloatingPartError(
                f"Nothing holds {motions.name(sliding[0])} in a direction that no bound or contact"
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
