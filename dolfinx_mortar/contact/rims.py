"""Quadrature on the rim of an overlap, where the mortar side ends inside a non-mortar facet."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_mortar.arrays import Bools, Floats, Ints, distinct_rows
from dolfinx_mortar.geometry.intersection.facet_overlay import gauss_rule
from dolfinx_mortar.meshes.stack import MeshStack
from dolfinx_mortar.mortar.interfaces.intersections import rule_points
from dolfinx_mortar.mortar.interfaces.surface import PlacedSurface

# The lines `ν · η = c` that bound a reference facet; and for the segment, the triangle and the
# square, the two corners on each that it has.
_OUTWARD, _LEVEL = np.array([[-1, 0], [0, -1], [1, 0], [0, 1], [1, 1]]), np.array([0, 0, 1, 1, 1])
_NONE = (-1, -1)
_ENDS = np.array(
    [
        [(0, 0), _NONE, (1, 1), _NONE, _NONE],
        [(0, 2), (0, 1), _NONE, _NONE, (1, 2)],
        [(0, 2), (0, 1), (1, 3), (2, 3), _NONE],
    ]
)
_ON_EDGE, _DEGREE = 1e-9, 5


@dataclass(frozen=True)
class Rim:
    """Pieces of mortar edges; in 2D, ends of segments.

    Attributes:
        pair: The pair of facets of each.
        reference: By piece, point and side, the reference coordinates.
        weights: By piece and point. With `outward`, they give `ν dl` on the mortar reference facet.
        outward: The normal `ν` of each one's edge there.
    """

    pair: Ints
    reference: Floats
    weights: Floats
    outward: Floats


def _straightened(meshes: MeshStack, surface: PlacedSurface) -> PlacedSurface:
    x = surface.x.copy()
    for view, rows in meshes.geometry.groups(surface.mesh):
        x[rows, : view.on_facet] = view.straight_shapes() @ x[rows, : view.corners]
    return replace(surface, x=x, bulge=0 * surface.bulge)


def _on_edges(reference: Floats, ends: Ints) -> Bools:
    """By piece, the edges of its facet that all its points lie on."""
    return (np.abs(reference @ _OUTWARD.T - _LEVEL) < _ON_EDGE).all(axis=1) & (ends[:, :, 0] >= 0)


def rim_of(meshes: MeshStack, surface: PlacedSurface, pairs: Ints, mortar_nodes: Ints) -> Rim:
    """The rim in some pairs, which include all those of their non-mortar facets.

    Curved edges are taken as straight, which is near enough for a derivative.
    """
    dim, (along, weights) = meshes.dim, gauss_rule(1, _DEGREE)
    s = along[:, 0]
    rule = np.concatenate([[s, 0 * s], [0 * s, s], [s, 1 - s]], axis=1).T
    if dim == 2:
        rule, weights = np.array([[0.0, 0], [1, 0]]), np.ones(1)
    found = [(pairs[0, :0], np.zeros((0, len(weights), 2, 2)))]
    for points in rule_points(meshes, _straightened(meshes, surface), pairs, (rule, rule[:, 0])):
        found.append((points.pair.repeat(dim), points.reference.reshape(-1, len(weights), 2, 2)))
    pair, reference = map(np.concatenate, zip(*found, strict=True))

    ends = _ENDS[(surface.outline >= 0).sum(axis=1)[pairs[:, pair]] - 2]
    own, opposite = (_on_edges(reference[:, :, side], ends[side]) for side in range(2))
    piece, edge = np.nonzero(opposite & ~own.any(axis=1, keepdims=True))
    pair, corners = pair[piece], mortar_nodes[pair[piece, None], ends[1, piece, edge]]
    # An edge between two mortar facets is found in two pairs.
    edges, which = distinct_rows(pairs[0, pair], *np.sort(corners, axis=1).T)
    alone = np.bincount(distinct_rows(which, pair)[0][:, 0], minlength=len(edges))[which] == 1
    reference, lengths = reference[piece[alone]], np.ones(alone.sum())
    if dim == 3:
        lengths = np.ptp(reference[:, :, 1], axis=1).max(axis=1) / np.ptp(s)
    return Rim(pair[alone], reference, lengths[:, None] * weights, _OUTWARD[edge[alone], : dim - 1])
