"""Integrals of both sides' shape functions against test functions on the non-mortar facets."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dolfinx_mortar._jit import inline_kernel, kernel
from dolfinx_mortar.arrays import Floats, Ints, grouped, offsets_of, segment_ids, stack_padded
from dolfinx_mortar.geometry.intersection.facet_overlay import FacingPoints
from dolfinx_mortar.meshes.stack import MeshStack, Views
from dolfinx_mortar.mortar.interfaces.detection import GroupedPairs
from dolfinx_mortar.mortar.interfaces.intersections import quadrature_points
from dolfinx_mortar.mortar.interfaces.surface import PlacedSurface


@kernel
def _group(
    pairs: Ints, interface: Ints, non_mortar: Ints, order: Ints, owned: int
) -> tuple[Ints, Ints, Ints, Ints]:
    """The distinct facets and their interfaces; for each pair kept, its place and its partner."""
    last, (facets, numbers) = np.full(owned, -1, np.int32), np.empty((2, len(order)), np.int64)
    (group, partners), distinct, count = np.empty((2, len(order)), np.int32), 0, 0
    for pair in order:
        side = non_mortar[interface[pair]]
        facet = pairs[side, pair]
        if side < 0 or facet >= owned:
            continue
        if last[facet] < 0 or numbers[last[facet]] != interface[pair]:
            last[facet], facets[distinct], numbers[distinct] = distinct, facet, interface[pair]
            distinct += 1
        group[count], partners[count] = last[facet], pairs[1 - side, pair]
        count += 1
    return facets[:distinct].copy(), numbers[:distinct].copy(), group[:count], partners[:count]


@dataclass(frozen=True)
class Covering:
    """The owned non-mortar facets, once for each interface that they are on, and their partners.

    Attributes:
        facets: Rows of the overlap's surface.
        interface: The interface of each.
        offsets: Facet `f` has the partners from `offsets[f]` up to `offsets[f + 1]`.
        partners: Rows of the surface.
    """

    facets: Ints
    interface: Ints
    offsets: Ints
    partners: Ints

    @classmethod
    def of(cls, overlap: GroupedPairs, non_mortar: Ints) -> Self:
        """The facets on side `non_mortar[k]` of each interface `k`; none where that is -1."""
        pairs = overlap.pairs
        order = np.argsort(overlap.interface, kind="stable")
        facets, interface, group, partners = _group(
            pairs.rows, overlap.interface, non_mortar, order, pairs.owned
        )
        offsets, by_facet = grouped(group, len(facets))
        return cls(facets, interface, offsets, partners[by_facet])


@dataclass(frozen=True)
class FacetIntegrals:
    """Integrals against the test functions `χ` of each facet, over the part that is covered.

    A facet has a test function for each node on it. Unlike facets are filled up with zeros.

    Attributes:
        own: `∫ χᵢ φⱼ` for each facet, with the shape functions of its cell that have a trace.
        indptr: Facet `f` has the entries from `indptr[f]` up to `indptr[f + 1]`.
        nodes: The mortar node of each entry.
        mixed: For each entry, the integral of its node's shape function against each `χᵢ`.
        gaps: `∫ χᵢ g` for each facet, `g` being the vector to a point from the one that it faces.
    """

    own: Floats
    indptr: Ints
    nodes: Ints
    mixed: Floats
    gaps: Floats


@inline_kernel
def _shape_values(traces: Floats, view: int, s: float, t: float, values: Floats, row: int) -> None:
    for k in range(traces.shape[1]):
        value = 0.0
        for a in range(traces.shape[2] - 1, -1, -1):
            inner = 0.0
            for b in range(traces.shape[3] - 1, -1, -1):
                inner = inner * t + traces[view, k, a, b]
            value = value * s + inner
        values[row, k] = value


@kernel
def _accumulate(
    points: FacingPoints,
    traces: Floats,
    views: Ints,
    tests: Ints,
    staggered: bool,
    facet: Ints,
    own: Floats,
    mixed: Floats,
    gaps: Floats,
) -> None:
    values = np.empty((2, traces.shape[1]))
    for piece in range(len(points.pair)):
        pair, node = points.pair[piece], points.node[piece]
        f = facet[pair]
        for q in range(points.weights.shape[1]):
            for side in range(2):
                s, t = points.reference[piece, q, side, 0], points.reference[piece, q, side, 1]
                _shape_values(traces, views[side, pair], s, t, values, side)
            for a in range(node, node + 1) if staggered else range(tests[views[0, pair]]):
                weight = points.weights[piece, q] * (1.0 if staggered else values[0, a])
                for b in range(traces.shape[1]):
                    own[f, a, b] += weight * values[0, b]
                    mixed[pair, b, a] += weight * values[1, b]
                for k in range(gaps.shape[2]):
                    gaps[f, a, k] += weight * points.gaps[piece, q, k]


def integrate(
    meshes: MeshStack,
    views: Views,
    surface: PlacedSurface,
    cell_nodes: Ints,
    covering: Covering,
    *,
    staggered: bool = False,
) -> FacetIntegrals:
    """Integrate against the shape functions or, if `staggered`, the dual cells' indicators."""
    facet = segment_ids(covering.offsets)
    pairs = np.array([covering.facets[facet], covering.partners])
    traces = stack_padded([view.traces[None] for view in views.distinct])
    tests = np.array([view.on_facet for view in views.distinct])
    kinds, count = views.of_mesh[surface.mesh[pairs]], len(covering.facets)
    n, m = tests.max(), traces.shape[1]
    own, gaps = np.zeros((count, n, m)), np.zeros((count, n, meshes.dim))
    mixed = np.zeros((len(facet), m, n))
    degree = max(view.total_degree for view in views.distinct) * (1 if staggered else 2)
    for points in quadrature_points(meshes, surface, pairs, degree, views if staggered else None):
        _accumulate(points, traces, kinds, tests, staggered, facet, own, mixed, gaps)
    traced = np.array([len(view.traces) for view in views.distinct])[kinds[1]]
    real = np.arange(m) < traced[:, None]
    nodes = cell_nodes[covering.partners, :m]
    return FacetIntegrals(own, offsets_of(traced)[covering.offsets], nodes[real], mixed[real], gaps)
