"""Solid cells of any shape as sums of straight simplices, which can be clipped exactly.

A cell's lattice is mapped into space. Each of its boxes and prisms becomes a cone from its lowest
vertex, and each quadrilateral face is split through its lowest vertex. Height is measured along a
direction that no mesh follows, so neighbours agree on their common face without any exchange. The
tiles of a mesh then fill space without gaps or overlaps, if an inverted one counts negatively.
"""

from dataclasses import dataclass
from functools import cache

import basix
import numpy as np

from dolfinx_mortar.arrays import Floats, Ints
from dolfinx_mortar.geometry.reference.cell_shapes import CellShapes, Simplices, make_simplices
from dolfinx_mortar.geometry.reference.lattices import lattice

_UPWARD = np.array([1.0, 0.7548776662466927, 0.5698402909980532])


@cache
def _outlines(cell_type: basix.CellType) -> list[list[int]]:
    """The vertices of each facet, in order around it."""
    return [f if len(f) < 4 else [f[0], f[1], f[3], f[2]] for f in basix.topology(cell_type)[-2]]


def _split(facets: Ints, heights: Floats) -> Ints:
    """Facets as simplices: quadrilaterals as two triangles. The first axis is the cell."""
    if facets.shape[-1] < 4:
        return facets
    lowest = heights[np.arange(len(facets))[:, None, None], facets].argmin(axis=2)
    turned = np.take_along_axis(facets, np.add.outer(lowest, [0, 1, 2, 0, 2, 3]) % 4, axis=2)
    return turned.reshape(len(facets), 2 * facets.shape[1], 3)


def _cones(cell_type: basix.CellType, cells: Ints, heights: Floats) -> Ints:
    """By cell, tile and vertex, the lattice points of the tiles of boxes or prisms."""
    apex, outlines = heights[:, cells].argmin(axis=2), _outlines(cell_type)
    numbers, cones = np.arange(len(cells))[:, None], []
    for size in {len(outline) for outline in outlines}:
        opposite = np.array(
            [[f for f in outlines if len(f) == size and v not in f] for v in range(cells.shape[1])]
        )
        bases = cells[numbers[..., None], opposite[apex]]
        bases = _split(bases.reshape(len(apex), len(cells) * opposite.shape[1], size), heights)
        tips = np.repeat(cells[numbers.T, apex], bases.shape[1] // len(cells), axis=1)
        cones.append(np.concatenate([tips[..., None], bases], axis=2))
    return np.concatenate(cones, axis=1)


def _orientations(vertices: Floats) -> Floats:
    """The sign of the determinant of each simplex, given by as many coordinates as it has axes."""
    edges = vertices[..., 1:, :] - vertices[..., :1, :]
    if edges.shape[-1] < 3:
        return np.linalg.det(edges)
    return (np.cross(edges[..., 0, :], edges[..., 1, :]) * edges[..., 2, :]).sum(axis=-1)


@dataclass(frozen=True)
class Tiles:
    """The tiles of some cells, the same number for each.

    Attributes:
        simplices: The tiles, cell after cell.
        signs: -1 for those that are inverted, else 1.
        per_cell: How many each cell has.
    """

    simplices: Simplices
    signs: Floats
    per_cell: int

    @property
    def volumes(self) -> Floats:
        """The volume of each cell's tiles."""
        return (self.signs * self.simplices.volumes).reshape(-1, self.per_cell).sum(axis=1)


@dataclass(frozen=True)
class Tiling:
    """How the cells of a mesh are tiled: through a lattice with `n` cells to an edge."""

    shapes: CellShapes
    n: int = 1

    def _corners(self, nodes: Floats) -> Floats:
        points = lattice(self.shapes.element.cell_type, self.n)[0]
        if self.n > 1:
            return nodes[:, :1] + self.shapes.offsets(nodes, points)
        vertices = np.asarray(basix.geometry(self.shapes.element.cell_type))
        return nodes[:, (points[:, None] == vertices).all(axis=2).argmax(axis=1)]

    def tiles(self, nodes: Floats) -> Tiles:
        """The tiles of the cells with the given nodes."""
        shapes, dim = self.shapes, self.shapes.tdim
        if shapes.simplex and self.n == 1:
            return Tiles(make_simplices(nodes[:, : dim + 1]), np.ones(len(nodes)), 1)
        (points, cells), corners = lattice(shapes.element.cell_type, self.n), self._corners(nodes)
        if shapes.simplex:
            tiles = np.broadcast_to(cells, (len(nodes), *cells.shape))
        else:
            tiles = _cones(shapes.element.cell_type, cells, corners @ _UPWARD)
        vertices = corners[np.arange(len(nodes))[:, None, None], tiles]
        signs = np.ones(tiles.shape[:2])
        if not shapes.affine:
            volumes = _orientations(vertices[..., :dim]) * np.sign(_orientations(points[tiles]))
            signs[volumes * volumes.sum(axis=1, keepdims=True) < 0] = -1
        return Tiles(
            make_simplices(vertices.reshape(-1, dim + 1, 3)), signs.ravel(), tiles.shape[1]
        )

    def facet_tiles(self, nodes: Floats, facet: int) -> Floats:
        """By cell, simplex and vertex, the reference points of the tiles' faces on one facet.

        Each simplex is ordered so that its normal points out of the reference cell.
        """
        cell_type = self.shapes.element.cell_type
        points, facets = lattice(cell_type, self.n)[0], _lattice_facets(cell_type, self.n, facet)
        facets = np.broadcast_to(facets, (len(nodes), *facets.shape))
        if facets.shape[2] == 4:
            facets = _split(facets, self._corners(nodes) @ _UPWARD)
        return points[facets]


@cache
def _lattice_facets(cell_type: basix.CellType, n: int, facet: int) -> Ints:
    """The facets of a lattice's cells that lie on one facet of the reference cell."""
    (points, cells), outlines = lattice(cell_type, n), _outlines(cell_type)
    normal = np.asarray(basix.cell.facet_outward_normals(cell_type))[facet]
    on_facet = np.abs((points - basix.geometry(cell_type)[outlines[facet][0]]) @ normal) < 1e-9
    found = np.concatenate([cells[:, f] for f in outlines if len(f) == len(outlines[facet])])
    found = found[on_facet[found].all(axis=1)]
    corners = points[found[:, : len(normal)]]
    outward = _orientations(np.concatenate([corners[:, :1] - normal, corners], axis=1)) > 0
    return np.where(outward[:, None], found, found[:, ::-1])
