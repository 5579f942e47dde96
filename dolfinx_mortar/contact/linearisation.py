"""How the forces, gaps and slips of contact change as the surfaces move.

Between two bodies the virtual work is `∫ λ · [δu]`, with `λ = p n + t` and `[·]` the own side's value
less that at the point opposite. The terms follow from the changes of the normal and the measure,

    Δn = -(∇Δu)ᵀ n,    ΔdA = div Δu dA,

and from that of the opposite point `η` and its distance `g`, for the tangents `τ` there:

    τ Δη - n Δg = [Δu] + g Δn.

These are the derivatives of the integrals, as by Popp, Gee and Wall, but not of their integration
cells, whose terms cancel inside the overlap. Left out are the motion of the overlap's rim and the
change of the dual functions on facets that are not affine.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_mortar.arrays import Floats, Ints, segment_ids, stack_padded, unroll
from dolfinx_mortar.contact.configuration import Derivatives
from dolfinx_mortar.contact.definitions import Given
from dolfinx_mortar.contact.gaps import Gaps
from dolfinx_mortar.contact.normals import unit
from dolfinx_mortar.contact.obstacles import direction_gradients
from dolfinx_mortar.contact.reactions import Tractions
from dolfinx_mortar.errors import shared_errors
from dolfinx_mortar.la.sparse import RowMatrix, one_below_another
from dolfinx_mortar.meshes.stack import MeshStack, Views
from dolfinx_mortar.mortar.interfaces.intersections import quadrature_points
from dolfinx_mortar.mortar.interfaces.weights import Weight
from dolfinx_mortar.parallel.routing import IndexMap, Scatter


def _shapes(views: Views, mesh: Ints, points: Floats) -> tuple[Floats, Floats]:
    """By simplex and point, a facet's shape functions, and by tangent their derivatives."""
    traces = stack_padded([view.traces[None] for view in views.distinct])[views.of_mesh[mesh]]
    powers = np.arange(traces.shape[2])
    s, t = np.moveaxis(points[..., None] ** powers, 2, 0)
    ds, dt = np.moveaxis(powers * points[..., None] ** np.maximum(powers - 1, 0), 2, 0)
    values, *slopes = (
        (a[..., None] * b[:, :, None]).reshape(*a.shape[:2], -1)
        @ traces.reshape(*traces.shape[:2], -1).mT
        for a, b in ((s, t), (ds, t), (s, dt))
    )
    return values, np.stack(slopes, axis=2)


def _assembled(rows: IndexMap, columns: IndexMap, i: Ints, j: Ints, blocks: Floats) -> RowMatrix:
    """The sum of dense blocks, with a row of `i` and of `j` for each. Collective."""
    i, j = np.broadcast_arrays(i[:, :, None], j[:, None])
    kept = (blocks != 0) & (i >= 0) & (j >= 0)
    return RowMatrix.from_entries(rows, columns, i[kept], j[kept], blocks[kept])


def _dofs(nodes: Ints, dim: int) -> Ints:
    return unroll(nodes.ravel(), dim).reshape(len(nodes), nodes.shape[1] * dim)


def _integral(weights: Floats, tests: Floats, values: Floats) -> Floats:
    """By simplex, the integrals of all products of some test functions and some values."""
    flat = (each.reshape(*weights.shape, -1) for each in (tests, values))
    return (next(flat) * weights[:, :, None]).mT @ next(flat)


def pair_terms(
    meshes: MeshStack,
    gaps: Gaps,
    tractions: Tractions,
    turns: Floats,
    step: Floats,
    weight: Weight | None,
) -> Derivatives:
    """The terms between two bodies, over the dofs of the field. Collective.

    Args:
        meshes: With the geometry that the facets have.
        gaps: The conditions.
        tractions: Those of their functions.
        turns: The rotation of each function's surface in this load step.
        step: The displacement of the field's owned nodes in this load step.
        weight: That of the measure.
    """
    patches, dim = gaps.patches, meshes.dim
    surface, views, size = patches.surface, patches.field.views, patches.functions.shape[1]
    facet = segment_ids(patches.covering.offsets)
    kept = patches.spread(tractions.touching).any(axis=1)[facet]
    facet, pairs = (
        facet[kept],
        np.array([patches.covering.facets[facet], patches.covering.partners]),
    )
    pairs = np.ascontiguousarray(pairs[:, kept])
    nodes = patches.cell_nodes[pairs, :size]
    moved = Scatter(patches.field.layout, np.maximum(nodes[1], 0).ravel()).read(step)
    moved = moved.reshape(len(facet), size, dim)
    pressure, shear, turned = map(patches.spread, (tractions.pressure, tractions.shear, turns))
    width = 2 * size * dim
    forces, gap_rows, slip_rows = (
        np.zeros((len(facet), n, width)) for n in (width, size, size * dim)
    )
    degree = max(view.total_degree for view in views.distinct) * 2

    with shared_errors(meshes.comm):
        for points in quadrature_points(meshes, surface, pairs, degree, None, weight):
            pair, w = points.pair, points.weights
            f, rows, shapes, slopes, tangents = facet[pair], pairs[:, pair], [], [], []
            for side in range(2):
                mesh, reference = surface.mesh[rows[side]], points.reference[:, :, side]
                values, derivatives = _shapes(views, mesh, reference)
                shapes.append(values)
                slopes.append(derivatives[:, :, : dim - 1])
                derivatives = _shapes(meshes.geometry, mesh, reference)[1][:, :, : dim - 1]
                tangents.append(derivatives @ surface.x[rows[side], None, : derivatives.shape[3]])
            mean = np.broadcast_to(surface.normal[rows[0], None, None], (*w.shape, 1, dim))
            dual = np.linalg.inv(np.concatenate([tangents[0], mean], axis=2)).mT
            normal = unit(dual[:, :, -1])
            along = dual[:, :, :-1] - (dual[:, :, :-1] @ normal[..., None]) * normal[:, :, None]
            gradient = np.concatenate(
                [slopes[0].mT @ along, np.zeros((*w.shape, size, dim))], axis=2
            )
            jump = np.concatenate([shapes[0], -shapes[1]], axis=2)
            gap = -(points.gaps[:, :, :dim] * mean[:, :, 0]).sum(axis=2)[:, :, None]

            # The last axis of these is the dof whose change they belong to.
            div = gradient.reshape(*w.shape, width)
            d_normal = -np.einsum("pqka,pqb->pqakb", gradient, normal).reshape(*w.shape, dim, width)
            d_jump = np.einsum("pqk,ab->pqakb", jump, np.eye(dim)).reshape(d_normal.shape)
            basis = np.concatenate([tangents[1], -mean], axis=2).mT
            solved = np.linalg.inv(basis) @ (d_jump + gap[..., None] * d_normal)
            d_point, d_gap = solved[:, :, :-1], solved[:, :, -1]

            psi, directions = shapes[0] @ gaps.dual[f].mT, gaps.directions[f]
            p, t = psi @ pressure[f, :, None], psi @ shear[f]
            traction = t + psi @ (pressure[f, :, None] * directions)
            d_traction = p[..., None] * d_normal + traction[..., None] * div[:, :, None]
            d_traction -= normal[..., None] * (t[:, :, None] @ d_normal)
            block = _integral(w, jump, d_traction).reshape(-1, width, width)
            tests = slopes[1][..., None] * traction[:, :, None, None]
            for k in range(dim - 1):
                block[:, size * dim :] -= _integral(w, tests[:, :, k], d_point[:, :, k])
            np.add.at(forces, pair, block)

            cosines = (directions * mean[:, :1, 0]).sum(axis=2)[:, :, None]
            own = (_integral(w, psi, jump)[..., None] * directions[:, :, None]).reshape(
                -1, size, width
            )
            np.add.at(gap_rows, pair, -cosines * _integral(w, psi, d_gap + gap * div) - own)

            earlier = tangents[1] - slopes[1] @ moved[pair, None]
            now, old = (
                _integral(w, psi, each.mT @ d_point).reshape(-1, size, dim, width)
                for each in (tangents[1], earlier)
            )
            np.add.at(slip_rows, pair, (turned[f] @ old - now).reshape(-1, size * dim, width))

    layout, columns = patches.field.layout.blocked(dim), _dofs(np.hstack(list(nodes)), dim)
    functions = patches.functions[facet]
    return Derivatives(
        _assembled(layout, layout, columns, columns, forces),
        _assembled(patches.layout, layout, functions, columns, gap_rows),
        _assembled(patches.layout.blocked(dim), layout, _dofs(functions, dim), columns, slip_rows),
    )


def obstacle_terms(gaps: Gaps, tractions: Tractions, distance: Given | None) -> Derivatives:
    """The same for an obstacle, whose normal turns as a node moves along it. Collective."""
    patches, dim = gaps.patches, tractions.shear.shape[1]
    layout, touching = patches.field.layout.blocked(dim), tractions.touching
    blocks = np.zeros((touching.sum(), dim, dim))
    if distance is not None:
        turning = direction_gradients(
            layout.comm, distance, patches.points[touching], gaps.reach[touching]
        )
        blocks = tractions.pressure[touching, None, None] * turning
        blocks -= gaps.normals[touching, :, None] * (tractions.shear[touching, None] @ turning)
    dofs = _dofs(patches.node[touching, None], dim) + layout.start
    return Derivatives(
        _assembled(layout, layout, dofs, dofs, blocks * gaps.weights[touching, None, None]),
        RowMatrix.empty(patches.layout, layout),
        RowMatrix.empty(patches.layout.blocked(dim), layout),
    )


def summed_terms(terms: Sequence[Derivatives], dofs: Ints, layout: IndexMap) -> Derivatives:
    """Those of all contacts over a stack, in which the field's owned dofs have the given places."""

    def over_stack(matrix: RowMatrix) -> RowMatrix:
        return replace(matrix, columns=layout, indices=matrix.at_columns(dofs + layout.start))

    forces = over_stack(sum((each.forces for each in terms[1:]), terms[0].forces))
    entries = dofs[forces.entry_rows] + layout.start, forces.indices, forces.values
    return Derivatives(
        RowMatrix.from_entries(layout, layout, *entries),
        over_stack(one_below_another([each.penetrations for each in terms])),
        over_stack(one_below_another([each.slips for each in terms])),
    )
