"""The conditions of all contacts, as bounds on the dofs that ties and Dirichlet values leave free.

A node cannot carry its condition if a tie eliminates it or, between two bodies, if it is barely
covered or held in the normal direction. Its function is then shared out among its neighbours, which
keeps a uniform pressure exact. Conditions that are nearly the same at one node are added up. What
still finds no dof to bound is checked after the solve.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_mortar.arrays import Array, Bools, Floats, Ints, offsets_of, segment_ids
from dolfinx_mortar.contact.frames import build_frames
from dolfinx_mortar.contact.gaps import Gaps
from dolfinx_mortar.contact.kinks import NodalConditions, leading_conditions
from dolfinx_mortar.contact.pressure import vertex_loads
from dolfinx_mortar.errors import CouplingError, InfeasibleError, place_of, worst_of
from dolfinx_mortar.la.sparse import RowMatrix, block_diagonal, one_below_another
from dolfinx_mortar.mortar.multipliers.cross_points import BasisModification, multiplier_nodes
from dolfinx_mortar.parallel.routing import global_any, global_max, global_sum
from dolfinx_mortar.spaces.constraint import Constraint
from dolfinx_mortar.spaces.stack import SpaceStack

#: A function is shared out up to this many facets away. Under the corner of a punch, the nearest
#: node that is well covered may be two cells off along each axis.
LAYERS = 4
# Between bodies, a node carries its condition only if this much of its normal is free.
_LEAST_FREE = 0.3
# A condition that bounds no dof may be violated by this share of the largest displacement.
_VIOLATION = 1e-6


@dataclass(frozen=True)
class Reactions:
    """What the contacts exert.

    Attributes:
        forces: At each owned node of the stack that is a vertex, the force on its hat function.
        areas: What that would be under a unit pressure.
        active: Which owned nodes touch.
        resultants: For each contact, the total force on its non-mortar side.
        taken: The loads `Cᵀ λ` that they take off the owned dofs.
    """

    forces: Floats
    areas: Floats
    active: Bools
    resultants: Floats
    taken: Floats


def _nodes(gaps: Gaps, stack: SpaceStack) -> Ints:
    """For each owned node of the field, that of the stack."""
    return gaps.patches.field.dofs_in(stack)[:, 0] // stack.block_size


def fit_functions(gaps: Gaps, stack: SpaceStack, constraints: Constraint) -> Bools:
    """Which owned functions have a node that can carry their condition."""
    dofs = gaps.patches.field.dofs_in(stack)[gaps.patches.node]
    free, fixed = constraints.free[dofs], constraints.fixed[dofs]
    fit = gaps.sound & (free | fixed).all(axis=1) & np.isfinite(gaps.clearance)
    return fit & ((np.linalg.norm(gaps.normals * free, axis=1) > _LEAST_FREE) | (gaps.M is None))


def _over_stack(gaps: Gaps, stack: SpaceStack) -> RowMatrix:
    dofs = gaps.patches.field.dofs_in(stack).ravel() + stack.layout.start
    return replace(gaps.rows, columns=stack.layout, indices=gaps.rows.at_columns(dofs))


def _shares(gaps: Gaps, fit: Bools, adopted: Bools) -> RowMatrix:
    """Column `k` combines one contact's functions into multiplier `k`. Collective.

    Functions go to `fit` ones nearby, or else to those that another at their node has `adopted`.
    The idle ones keep to themselves, since the others' share of a uniform pressure is not theirs.
    """
    patches = gaps.patches
    shares = RowMatrix.empty(patches.layout, patches.layout)
    for kind in (~gaps.idle, gaps.idle):
        if global_any(patches.layout.comm, kind):
            chosen = multiplier_nodes(patches, [fit & kind, adopted & kind, kind], layers=LAYERS)[0]
            matrix = BasisModification(patches, gaps.covered, chosen, LAYERS).matrix(None, fit)
            shares += matrix.keep_rows(kind & np.isfinite(gaps.clearance))
    return shares


class ContactConditions:
    """`S v ≤ upper`, where `u = K v + lifting` is the tied function. Collective throughout.

    Attributes:
        frames: `S` and its inverse.
        upper: The bounds.

    Raises:
        InfeasibleError: If Dirichlet values alone make a node penetrate.
    """

    def __init__(
        self, gaps: Sequence[Gaps], stack: SpaceStack, constraints: Constraint, lifting: Floats
    ) -> None:
        self._gaps, self._comm, K = gaps, stack.comm, constraints.dof_prolongation()
        self._offsets = offsets_of([len(each.weights) for each in gaps])
        self._points = np.concatenate([each.patches.points for each in gaps])
        self._of_field = _nodes(gaps[0], stack)
        self._node = self._of_field[np.concatenate([each.patches.node for each in gaps])]
        plain = one_below_another([_over_stack(each, stack) for each in gaps])
        clearance, weights, self._slack = map(self._joined, ("clearance", "weights", "slack"))
        weights = np.maximum(np.abs(weights), np.finfo(float).tiny)
        movable = (
            replace(moved := plain @ K, values=np.abs(moved.values)).row_sums() > 1e-6 * weights
        )
        depth = np.where(movable, 0, plain.apply(lifting) - clearance) / weights
        if found := self._deepest(depth - self._slack):
            raise InfeasibleError(
                f"The Dirichlet conditions hold {found}, where nothing can push it out. Check"
                " their values, and the sign of the distance or gap."
            )

        fit = np.concatenate([fit_functions(each, stack, constraints) for each in gaps])
        free = constraints.free.reshape(-1, stack.block_size)[self._node]
        leaders, layout = self._leaders(fit, free, clearance / weights), plain.rows
        each = zip(gaps, self._split(fit), self._split(fit[leaders]), strict=True)
        rows = np.arange(len(fit) + 1)
        sums = RowMatrix(layout, layout, rows, leaders + layout.start, np.ones(len(fit)))
        self._shares = block_diagonal([_shares(*given) for given in each]) @ sums
        self._rows = self._shares.transpose() @ plain
        self._clearance, self._weights = map(
            self._shares.apply_transpose, (np.nan_to_num(clearance, posinf=0), weights)
        )
        room, sizes = (
            self._clearance - self._rows.apply(lifting),
            np.maximum(self._weights, weights),
        )
        bounding = (self._rows @ K).keep_rows(fit)
        self.frames = build_frames(bounding, self._node, sizes, room / sizes, stack.block_size)
        self._carried = self.frames.pivots >= 0
        self.upper = np.full(stack.layout.owned, np.inf)
        self.upper[self.frames.pivots[self._carried]] = (room / self.frames.scales)[self._carried]

    def _joined(self, name: str) -> Array:
        return np.concatenate([getattr(each, name) for each in self._gaps])

    def _leaders(self, fit: Bools, free: Bools, gap: Floats) -> Ints:
        contact, normals = segment_ids(self._offsets), self._joined("normals")
        rigid = np.array([each.M is None for each in self._gaps])[contact]
        given = NodalConditions(self._node, contact, rigid, normals, free, gap, self._slack)
        return leading_conditions(given, fit, np.linalg.norm(normals * free, axis=1) > _LEAST_FREE)

    def _split(self, values: Array) -> list[Array]:
        return np.split(values, self._offsets[1:-1])

    def _deepest(self, depth: Floats) -> str | None:
        """The worst of the penetrations, in words, if any is positive."""

        def describe(j: int) -> str:
            place, contact = place_of(self._points[j]), segment_ids(self._offsets)[j]
            return (
                f"the node at {place} inside contact {contact}, by {depth[j] + self._slack[j]:.3g}"
            )

        return worst_of(self._comm, depth, describe)

    def check(self, u: Floats) -> None:
        """Raise a `CouplingError` if a solution violates a condition that bounds no dof."""
        watched = ~self._carried & (self._weights > 0)
        depth = np.divide(
            self._rows.apply(u) - self._clearance, self._weights, 0 * self._weights, where=watched
        )
        allowed = _VIOLATION * global_max(self._comm, np.abs(u).max(initial=0))
        if found := self._deepest(depth - self._slack - allowed):
            raise CouplingError(
                f"The solution would have {found}, because that node cannot carry the condition:"
                " it is held or tied, barely covered, or bounded in the same direction by another"
                " contact. Give the other side as `non_mortar`, refine the mesh there, or join the"
                " contacts into one."
            )

    def reactions(self, y: Floats, pushed: Floats) -> Reactions:
        """What the contacts exert.

        Args:
            y: The solution in the new basis.
            pushed: The force with which each of its dofs presses on its bound.
        """
        pivots = self.frames.pivots[self._carried]
        multipliers, touching = np.zeros((2, len(self._carried)))
        multipliers[self._carried] = pushed[pivots] / self.frames.scales[self._carried]
        touching[self._carried] = y[pivots] == self.upper[pivots]
        pressures = self._split(self._shares.apply(multipliers))
        forces, areas = np.zeros((2, len(self._of_field)))
        forces[self._of_field], areas[self._of_field] = vertex_loads(self._gaps, pressures)
        active = np.zeros(len(forces), dtype=bool)
        active[self._node[self._shares.apply(touching) > 0.5]] = True
        pushes = [-p @ each.pushes for p, each in zip(pressures, self._gaps, strict=True)]
        resultants = global_sum(self._comm, np.array(pushes))
        return Reactions(forces, areas, active, resultants, self._rows.apply_transpose(multipliers))
