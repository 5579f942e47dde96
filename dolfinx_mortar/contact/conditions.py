"""The conditions of all contacts, as bounds on the dofs that ties and Dirichlet values leave free.

A node cannot carry its condition if a tie eliminates it or, between two bodies, if it is barely
covered or held in the normal direction. Its function is then shared out among its neighbours, which
keeps a uniform pressure exact. What still finds no dof to bound is checked after the solve.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_mortar.arrays import Array, Bools, Floats, offsets_of, segment_ids, unroll
from dolfinx_mortar.contact.frames import build_frames
from dolfinx_mortar.contact.gaps import Gaps
from dolfinx_mortar.errors import CouplingError, InfeasibleError, place_of, worst_of
from dolfinx_mortar.la.sparse import RowMatrix, one_below_another
from dolfinx_mortar.mortar.multipliers.cross_points import BasisModification, multiplier_nodes
from dolfinx_mortar.parallel.routing import global_max, global_sum
from dolfinx_mortar.spaces.constraint import Constraint
from dolfinx_mortar.spaces.stack import SpaceStack

# Between bodies, a node carries its condition only if this much of its normal is free.
_LEAST_FREE = 0.3
# A condition that bounds no dof may be violated by this share of the largest displacement.
_VIOLATION = 1e-6


@dataclass(frozen=True)
class Reaction:
    """What one contact exerts. Arrays have a row for each owned node of the stack.

    Attributes:
        forces: The normal force on each non-mortar node.
        areas: What that would be under a unit pressure.
        active: Which nodes touch.
        resultant: The total force on the non-mortar side.
    """

    forces: Floats
    areas: Floats
    active: Bools
    resultant: Floats


class _Condition:
    """One contact's rows `C u ≤ g` over the dofs of a stack. Collective throughout."""

    def __init__(self, gaps: Gaps, stack: SpaceStack, constraints: Constraint) -> None:
        self.gaps, patches, bs = gaps, gaps.patches, stack.block_size
        self._of_field = patches.field.dofs_in(stack)[:, 0] // bs
        self.node = self._of_field[patches.node]
        scalar = gaps.D if gaps.M is None else gaps.D + -gaps.M
        columns = unroll(scalar.at_columns(self._of_field + stack.layout.start // bs), bs)
        values = scalar.values[:, None] * gaps.normals[scalar.entry_rows]
        self.rows = RowMatrix(
            scalar.rows, stack.layout, scalar.indptr * bs, columns, values.ravel()
        )

        free, fixed = (
            mask.reshape(-1, bs)[self.node] for mask in (constraints.free, constraints.fixed)
        )
        self.fit = gaps.sound & (free | fixed).all(axis=1) & np.isfinite(gaps.clearance)
        if gaps.M is not None:
            self.fit &= np.linalg.norm(gaps.normals * free, axis=1) > _LEAST_FREE
        chosen = multiplier_nodes(patches, [self.fit, np.ones_like(self.fit)])[0]
        modification = BasisModification(patches, gaps.covered, chosen)
        self.shares = modification.matrix(None, self.fit).keep_rows(np.isfinite(gaps.clearance))

    def reaction(self, multipliers: Floats, touching: Bools) -> Reaction:
        """The reaction, given the modified rows' multipliers and which rows are at their bound."""
        gaps, pressure = self.gaps, self.shares.apply(multipliers)
        forces, areas = np.zeros((2, len(self._of_field)))
        forces[self._of_field], areas[self._of_field] = (
            gaps.D.apply_transpose(pressure),
            gaps.areas,
        )
        active = np.zeros(len(forces), dtype=bool)
        active[self.node[self.shares.apply(touching.astype(float)) > 0.5]] = True
        resultant = global_sum(self.rows.rows.comm, -(pressure * gaps.weights) @ gaps.normals)
        return Reaction(forces, areas, active, resultant)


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
        self._parts = parts = [_Condition(each, stack, constraints) for each in gaps]
        self._offsets = offsets_of([len(part.node) for part in parts])
        self._points = np.concatenate([each.patches.points for each in gaps])
        self._comm, K = stack.comm, constraints.dof_prolongation()
        plain = one_below_another([part.rows for part in parts])
        clearance, weights, self._slack = (
            np.concatenate([getattr(each, name) for each in gaps])
            for name in ("clearance", "weights", "slack")
        )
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

        self._rows = one_below_another([part.shares.transpose() @ part.rows for part in parts])
        self._clearance, self._weights = (
            np.concatenate(
                [
                    p.shares.apply_transpose(v)
                    for p, v in zip(parts, self._split(values), strict=True)
                ]
            )
            for values in (np.nan_to_num(clearance, posinf=0), weights)
        )
        room = self._clearance - self._rows.apply(lifting)
        fit, node = (np.concatenate([getattr(p, name) for p in parts]) for name in ("fit", "node"))
        rows, sizes = (self._rows @ K).keep_rows(fit), np.maximum(self._weights, weights)
        self.frames = build_frames(rows, node, sizes, room / sizes, stack.block_size)
        self._carried = self.frames.pivots >= 0
        self.upper = np.full(stack.layout.owned, np.inf)
        self.upper[self.frames.pivots[self._carried]] = (room / self.frames.scales)[self._carried]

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

    def reactions(self, y: Floats, pushed: Floats) -> tuple[list[Reaction], Floats]:
        """What each contact exerts, and the sum `Cᵀ λ` of the loads that they take off the dofs.

        Args:
            y: The solution in the new basis.
            pushed: The force with which each of its dofs presses on its bound.
        """
        pivots = self.frames.pivots[self._carried]
        multipliers, touching = np.zeros(len(self._carried)), self._carried.copy()
        multipliers[self._carried] = pushed[pivots] / self.frames.scales[self._carried]
        touching[self._carried] = y[pivots] == self.upper[pivots]
        each = zip(self._parts, self._split(multipliers), self._split(touching), strict=True)
        reactions = [part.reaction(values, marks) for part, values, marks in each]
        return reactions, self._rows.apply_transpose(multipliers)
