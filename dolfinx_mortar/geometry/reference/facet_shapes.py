"""Normals, sizes and polynomial maps of facets, from the nodes of their cells."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dolfinx_mortar._jit import Static, at, inline_kernel, lean_kernel, registers, static
from dolfinx_mortar.arrays import Bools, Floats, Ints
from dolfinx_mortar.geometry.reference.facets import FacetView
from dolfinx_mortar.geometry.reference.integration_cells import BULGES
from dolfinx_mortar.parallel.table import Table

# A facet whose nodes leave its plane by no more than this share of its diameter is flat: the
# patch test is held to no less.
_FLAT = 1e-9
# Below this warp a facet may be a flat one that Newton's method has not quite put in place.
_NEARLY_FLAT = 1e-5
# Cross products take three components, in 2D too.
_SPACE = static(3)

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


class FacetMaps(NamedTuple):
    """The maps from the reference facet to some facets, as kernels take them.

    A segment in 2D is drawn out along the third axis, so that the same kernels serve it.

    Attributes:
        coefficients: Entry `(f, a, b)` is the coefficient of `ξᵃ ηᵇ` in the position on facet `f`.
        normal: A unit normal of each, with three components.
        distortion: How far its map is from affine, relative to its size.
        levels: The most levels of integration cells that its edges are worth.
        warped: Whether it is not flat.
        curved: Whether it is clearly so.
    """

    coefficients: Floats
    normal: Floats
    distortion: Floats
    levels: Ints
    warped: Bools
    curved: Bools


@inline_kernel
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


@inline_kernel
def _bound(x: Floats, count: int, dims: Static, boxes: Floats) -> None:
    for f in range(len(x)):
        for k in range(len(dims)):
            low = high = x[f, 0, k]
            for node in range(at(1), at(count)):
                low, high = min(low, x[f, node, k]), max(high, x[f, node, k])
            boxes[f, 0, k], boxes[f, 1, k] = low, high


@inline_kernel
def _integrate_areas(
    x: Floats, slopes: Floats, curved: bool, dims: Static, normal: Floats, area: Floats
) -> None:
    """Areas by quadrature and, for `curved` facets in 3D, the mean of the normal.

    `slopes` has the shape functions' derivatives along the facet, by direction, point and node.
    The first direction's are multiplied by the points' weights.
    """
    dim, nodes = len(dims), slopes.shape[2]
    a, b, mean = registers(x, _SPACE), registers(x, _SPACE), registers(x, _SPACE)
    for f in range(len(x)):
        area[f] = mean[0] = mean[1] = mean[2] = 0.0
        for q in range(slopes.shape[1]):
            a[0] = a[1] = a[2] = b[0] = b[1] = 0.0
            b[2] = 3.0 - dim
            for node in range(at(1), at(nodes)):
                for k in range(dim):
                    a[k] += slopes[0, q, node] * (x[f, node, k] - x[f, 0, k])
                    if dim == 3:
                        b[k] += slopes[1, q, node] * (x[f, node, k] - x[f, 0, k])
            square = 0.0
            for k in range(3):
                component = a[(k + 1) % 3] * b[(k + 2) % 3] - a[(k + 2) % 3] * b[(k + 1) % 3]
                square, mean[k] = square + component * component, mean[k] + component
            area[f] += np.sqrt(square)
        if dim == 3 and curved:  # The polygon of a slim, curved facet may lie across it.
            inside = square = 0.0
            for k in range(3):
                a[k], b[k] = x[f, 1, k] - x[f, 0, k], x[f, 2, k] - x[f, 0, k]
            for k in range(3):
                component = a[(k + 1) % 3] * b[(k + 2) % 3] - a[(k + 2) % 3] * b[(k + 1) % 3]
                inside += component * (x[f, nodes, k] - x[f, 0, k])
                square += mean[k] * mean[k]
            for k in range(3):
                normal[f, k] = -mean[k] / np.copysign(np.sqrt(square), inside)


@inline_kernel
def _measure_departures(
    x: Floats, straight: Floats, dims: Static, normal: Floats, sizes: Floats, boxes: Floats
) -> None:
    """Warps and bulges, given the corners' shape functions of degree 1 at the facet's nodes."""
    for f in range(len(x)):
        low = high = bulge = 0.0
        for node in range(len(straight)):
            height = 0.0
            for k in range(len(dims)):
                height += (x[f, node, k] - x[f, 0, k]) * normal[f, k]
            low, high = min(low, height), max(high, height)
        for k in range(len(dims)):
            largest = 0.0
            for node in range(straight.shape[1], len(straight)):
                offset = x[f, node, k] - x[f, 0, k]
                for corner in range(1, straight.shape[1]):
                    offset -= straight[node, corner] * (x[f, corner, k] - x[f, 0, k])
                largest = max(largest, abs(offset))
            # Between the nodes a facet departs from the straight one by less than twice as much.
            boxes[f, 0, k] -= 2 * largest
            boxes[f, 1, k] += 2 * largest
            bulge = max(bulge, largest)
        sizes[3, f], sizes[4, f] = (high - low) / sizes[1, f], bulge / sizes[1, f]


@lean_kernel
def _measure(
    x: Floats,
    outline: Static,
    nodes: int,
    slopes: Floats,
    straight: Floats,
    dims: Static,
    normal: Floats,
    sizes: Floats,
    boxes: Floats,
) -> None:
    _measure_polygons(x, outline, nodes, dims, normal, sizes)
    _bound(x, len(straight), dims, boxes)
    if len(straight) > len(dims):
        _integrate_areas(x, slopes, len(straight) > len(outline), dims, normal, sizes[0])
        _measure_departures(x, straight, dims, normal, sizes, boxes)


def _shapes(x: Floats, view: FacetView) -> FacetShapes:
    count, dim = len(x), x.shape[2]
    normal, sizes, boxes = np.empty((count, dim)), np.zeros((5, count)), np.zeros((count, 2, 3))
    points, weights = view.quadrature(4 * view.degree)
    slopes = view.tabulate(points, 1)[1:dim, :, : view.on_facet].copy()
    slopes[0] *= weights[:, None]
    reference = (tuple(view.outline.tolist()), view.element.dim, slopes, view.straight_shapes())
    _measure(x, *reference, static(dim), normal, sizes, boxes)
    area, diameter, depth, warp, bulge = sizes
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
    coefficients = np.zeros((count, size, size, 3))
    for view, rows in listed:
        x, n = shapes.x[rows, : view.on_facet], view.traces.shape[1]
        coefficients[rows, :n, :n, :dim] = np.tensordot(
            x - x[:, :1], view.traces, (1, 0)
        ).transpose(0, 2, 3, 1)
    coefficients[:, 0, 0, :dim] = shapes.x[:, 0]
    coefficients[:, 0, 1, 2] += dim == 2
    normal = np.pad(shapes.normal, ((0, 0), (0, 3 - dim)))
    width = shapes.area / shapes.diameter ** (dim - 2)
    return maps_from(coefficients, normal, width, shapes.warp, shapes.bulge)


def maps_from(
    coefficients: Floats, normal: Floats, width: Floats, warp: Floats, bulge: Floats
) -> FacetMaps:
    """The maps with these coefficients; `warp` and `bulge` are as in `FacetShapes`."""
    size = coefficients.shape[1]
    nonlinear = coefficients[:, np.add.outer(range(size), range(size)) > 1]
    distortion = np.sqrt(np.einsum("fmk,fmk->mf", nonlinear, nonlinear)).sum(axis=0) / width
    warped = warp > _FLAT
    levels = np.where(warped, 1, len(BULGES)) * (bulge > BULGES[0] / 4)
    return FacetMaps(coefficients, normal, distortion, levels, warped, warp > _NEARLY_FLAT)
