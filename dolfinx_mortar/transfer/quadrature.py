"""Quadrature rules on target cells, and the products of basis functions at their points."""

import basix
import numpy as np

from dolfinx_mortar._jit import algebra_kernel
from dolfinx_mortar.arrays import Floats, Ints
from dolfinx_mortar.geometry.reference.cell_shapes import CellShapes, measures
from dolfinx_mortar.transfer.basis import Basis

# For straight cells that are not affine: the accuracy aimed at, and the most degrees spent on it.
_ACCURACY = 1e-13
_MOST_EXTRA = {1: 0, 2: 20, 3: 6}


@algebra_kernel
def _add_products(
    left: Floats, right: Floats, weights: Floats, group: Ints, blocks: Floats
) -> None:
    for point in range(len(weights)):
        block = blocks[group[point]]
        for a in range(left.shape[1]):
            for v in range(left.shape[2]):
                factor = weights[point] * left[point, a, v]
                for b in range(right.shape[1]):
                    block[a, b] += factor * right[point, b, v]


def products(left: Floats, right: Floats, weights: Floats, group: Ints, groups: int) -> Floats:
    """For each group of points, the weighted sums of the products of two sets of functions."""
    blocks = np.zeros((groups, left.shape[1], right.shape[1]))
    _add_products(np.ascontiguousarray(left), np.ascontiguousarray(right), weights, group, blocks)
    return blocks


def piece_degree(test: Basis, source: Basis) -> int:
    """Degree of the rule on the pieces of straight cells.

    It is exact for affine cells. On others the functions are analytic but no polynomials, and each
    further degree gains about a factor of the distortion.
    """
    degree = test.total_degree + source.total_degree
    distortion = max(test.shapes.distortion, source.shapes.distortion)
    if distortion == 0:
        return degree
    extra = np.log(_ACCURACY) / np.log(min(distortion / 2, 0.5))
    return max(degree, 2 * test.total_degree) + min(int(extra), _MOST_EXTRA[test.shapes.tdim])


def cell_degree(test: Basis, other: Basis) -> int:
    """Degree of a rule on the target's reference cell that integrates the products of two bases.

    That holds exactly if `other` is the target's own, or is a polynomial in space.
    """
    shapes = test.shapes
    degree = other.element.embedded_superdegree
    if other.shapes is not shapes:
        degree = other.total_degree * (1 if shapes.affine else shapes.element.degree)
    jacobian = 0 if shapes.affine else shapes.tdim * (shapes.element.degree - shapes.simplex)
    return int(test.element.embedded_superdegree + degree + jacobian)


class CellRule:
    """One reference rule on each of some cells, given by their nodes.

    Attributes:
        cell: Position among those cells of each point's cell.
        reference: Its reference coordinates.
        offsets: Its position relative to the cell's first node.
        weights: Its physical weight.
    """

    def __init__(self, shapes: CellShapes, nodes: Floats, degree: int) -> None:
        points, weights = basix.make_quadrature(shapes.element.cell_type, degree)
        self.cell = np.repeat(np.arange(len(nodes)), len(weights))
        self.reference = np.tile(points, (len(nodes), 1))
        self.offsets = shapes.offsets(nodes, points).reshape(-1, 3)
        jacobians = shapes.jacobians(nodes, self.cell, self.reference)
        self.weights = np.tile(weights, len(nodes)) * np.abs(measures(jacobians))


def rule_size(shapes: CellShapes, degree: int) -> int:
    """Number of points of the reference rule."""
    return len(basix.make_quadrature(shapes.element.cell_type, degree)[1])
