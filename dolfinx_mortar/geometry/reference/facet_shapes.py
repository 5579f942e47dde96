"""Normals, sizes and polynomial patches of facets, from the nodes of their cells."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dolfinx_mortar._jit import Static, at, lean_kernel, registers, static
from dolfinx_mortar.arrays import Floats, Ints
from dolfinx_mortar.geometry.reference.cell_shapes import measures
from dolfinx_mortar.geometry.reference.facet_maps import FacetMaps
from dolfinx_mortar.geometry.reference.facets import FacetView
from dolfinx_mortar.geometry.reference.integration_cells import BULGES
from dolfinx_mortar.parallel.table import Table

# A facet whose nodes leave its plane by no more than this share of its diameter is flat.
_FLAT = 1e-9

#: Views of the geometry, each with the rows that have it.
type Groups = Iterable[tuple[FacetView, Ints | slice]]


@dataclass(frozen=True, eq=False)
class FacetShapes(Table):
    """The geometry of facets.

    Attributes:
        x: The nodes of each facet's cell, ordered as in its view.
        normal: Its mean outward normal, of unit length.
        area: Its measure.
        diameter: The longest edge of the polygon of its corners.
        depth: How far the cell's nodes reach behind it.
        boxes: Lowest and highest coordinates of the facet.
        warp: How far its nodes lie apart along the normal, as a share of the diameter.
        bulge: How far they are from their places on a facet with straight edges, likewise.
    """

    x: Floats
    normal: Floats
    area: Floats
    diameter: Floats
    depth: Floats
    boxes: Floats
    warp: Floats
    bulge: Floats


@lean_kernel
def _measure_polygons(
    x: Floats, outline: Static, nodes: int, dims: Static, normal: Floats, sizes: Floats
) -> None:
    """Normals, and in the rows of `sizes` areas, diameters and depths."""
    dim, n = len(dims), registers(x, dims)
    b, c, last = at(outline[1]), at(outline[len(outline) // 2 + len(outline) % 2]), at(outline[-1])
    for f in range(len(x)):
        if dim == 2:
            n[0], n[1] = x[f, 1, 1] - x[f, 0, 1], x[f, 0, 0] - x[f, 1, 0]
        for k in range(3 if dim == 3 else 0):  # Half the product of the diagonals.
            p, q = (k + 1) % 3, (k + 2) % 3
            n[k] = (
                (x[f, c, p] - x[f, 0, p]) * (x[f, last, q] - x[f, b, q])
                - (x[f, c, q] - x[f, 0, q]) * (x[f, last, p] - x[f, b, p])
            ) / 2
        area = longest = deepest = behind = 0.0
        for k in range(dim):
            area += n[k] * n[k]
        before = last
        for corner in outline:
            square = 0.0
            for k in range(dim):
                square += (x[f, at(corner), k] - x[f, before, k]) ** 2
            longest, before = max(longest, square), at(corner)
        for node in range(at(1), at(nodes)):
            height = 0.0
            for k in range(dim):
                height += (x[f, node, k] - x[f, 0, k]) * n[k]
            behind, deepest = behind + height, max(deepest, abs(height))
        area = np.sqrt(area)
        scale = (1.0 if behind < 0 else -1.0) / area
        for k in range(dim):
            normal[f, k] = scale * n[k]
        sizes[0, f], sizes[1, f], sizes[2, f] = area, np.sqrt(longest), deepest * abs(scale)


@lean_kernel
def _bound(x: Floats, count: int, boxes: Floats) -> None:
    for f in range(len(x)):
        for k in range(x.shape[2]):
            low = high = x[f, 0, k]
            for node in range(at(1), at(count)):
                low, high = min(low, x[f, node, k]), max(high, x[f, node, k])
            boxes[f, 0, k], boxes[f, 1, k] = low, high


def _shapes(x: Floats, view: FacetView) -> FacetShapes:
    count, dim, n = len(x), x.shape[2], view.on_facet
    normal, sizes, boxes = np.empty((count, dim)), np.zeros((5, count)), np.zeros((count, 2, 3))
    _measure_polygons(x, tuple(view.outline.tolist()), view.element.dim, static(dim), normal, sizes)
    _bound(x, n, boxes)
    area, diameter, depth, warp, bulge = sizes
    if n > dim:
        relative = x[:, :n] - x[:, :1]
        points, weights = view.quadrature(4 * view.degree)
        tangents = view.tabulate(points, 1)[1:dim, :, :n].transpose(1, 0, 2) @ relative[:, None]
        area = np.abs(measures(tangents.swapaxes(2, 3))) @ weights
        if dim == 3 and view.degree > 1:  # The polygon of a slim, curved facet may lie across it.
            normal = np.einsum("q,fqk->fk", weights, np.cross(tangents[:, :, 0], tangents[:, :, 1]))
            inside = np.linalg.det(x[:, [1, 2, n]] - x[:, :1])
            normal /= -np.copysign(np.linalg.norm(normal, axis=1), inside)[:, None]
        warp = np.ptp(np.einsum("fnk,fk->fn", relative, normal), axis=1) / diameter
        offsets = np.abs(relative - view.straight_shapes() @ relative[:, : view.corners]).max(
            axis=1
        )
        bulge = offsets.max(axis=1) / diameter
        # Between the nodes a facet departs from the straight one by less than twice as much.
        boxes[:, :, :dim] += 2 * np.stack([-offsets, offsets], axis=1)
    return FacetShapes(x, normal, area, diameter, depth, boxes, warp, bulge)


def facet_shapes(x: Floats, groups: Groups) -> FacetShapes:
    """Measure the facets of cells with the nodes `x`."""
    parts = [(_shapes(x[rows], view), rows) for view, rows in groups]
    if len(parts) == 1:
        return parts[0][0]
    order = np.argsort(np.concatenate([rows for _, rows in parts]))
    return FacetShapes.stack([shapes for shapes, _ in parts]).take(order)


def area_vectors(x: Floats, normal: Floats, view: FacetView, points: Floats) -> Floats:
    """By facet and reference point, the outward normal times the ratio of measures.

    `normal` is each facet's mean normal.
    """
    dim, n = x.shape[2], view.on_facet
    tangents = view.tabulate(points, 1)[1:dim, None, :, :n] @ (x[:, :n] - x[:, :1])
    vectors = np.cross(*tangents) if dim == 3 else tangents[0, :, :, ::-1] * [1, -1]
    return vectors * np.sign(np.einsum("fqk,fk->f", vectors, normal))[:, None, None]


def facet_maps(shapes: FacetShapes, groups: Groups) -> FacetMaps:
    """The facets as polynomials."""
    listed, (count, _, dim) = list(groups), shapes.x.shape
    size = max(view.traces.shape[1] for view, _ in listed)
    coefficients, corners = np.zeros((count, size, size, 3)), np.empty(count, dtype=np.int64)
    for view, rows in listed:
        x, n = shapes.x[rows, : view.on_facet], view.traces.shape[1]
        coefficients[rows, :n, :n, :dim] = np.einsum("nab,fnk->fabk", view.traces, x - x[:, :1])
        corners[rows] = view.corners
    coefficients[:, 0, 0, :dim] = shapes.x[:, 0]
    nonlinear = np.add.outer(range(size), range(size)) > 1
    width = shapes.area / shapes.diameter ** (dim - 2)
    distortion = np.linalg.norm(coefficients[:, nonlinear], axis=2).sum(axis=1) / width
    coefficients[:, 0, 1, 2] += dim == 2
    warped = shapes.warp > _FLAT
    levels = np.where(warped, 1, len(BULGES)) * (shapes.bulge > BULGES[0] / 4)
    normal = np.pad(shapes.normal, ((0, 0), (0, 3 - dim)))
    return FacetMaps(coefficients, normal, corners, distortion, levels, warped.astype(np.int64))
