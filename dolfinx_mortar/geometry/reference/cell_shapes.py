"""Cells given by their own node coordinates, which is how they travel between ranks."""

from itertools import permutations
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_mortar._jit import kernel
from dolfinx_mortar.arrays import Bools, Floats, Ints
from dolfinx_mortar.compat import coordinate_basis
from dolfinx_mortar.geometry.reference.cells import cell_boxes, owned_cells
from dolfinx_mortar.geometry.reference.pullback import pull_back

# A cell is straight or affine if it departs from that by no more than the rounding of sums over
# its nodes, as a share of its size, plus that of the coordinates themselves, as a share of theirs.
_STRAIGHT = 1e-13
_ROUNDING = 8 * np.finfo(np.float64).eps


class Simplices(NamedTuple):
    """Simplices in a space of their own dimension, padded with zeros to three.

    Attributes:
        vertices: Shape `(count, 4, 3)`.
        gradients: Of the barycentric coordinates 1, 2 and 3.
        volumes: Their measures.
    """

    vertices: Floats
    gradients: Floats
    volumes: Floats


@kernel
def _invert_edges(vertices: Floats, dim: int, gradients: Floats, volumes: Floats) -> None:
    edges = np.empty((3, 3))
    for s in range(len(vertices)):
        for a in range(3):
            for k in range(3):
                edges[a, k] = vertices[s, a + 1, k] - vertices[s, 0, k] if a < dim else a == k
        determinant = 0.0
        for a in range(3):
            b, c = (a + 1) % 3, (a + 2) % 3
            for k in range(3):
                m, n = (k + 1) % 3, (k + 2) % 3
                gradients[s, a, k] = edges[b, m] * edges[c, n] - edges[b, n] * edges[c, m]
            determinant += edges[a, 0] * gradients[s, a, 0]
        for a in range(3):
            for k in range(3):
                gradients[s, a, k] /= determinant
        volumes[s] = abs(determinant) / (1, 1, 2, 6)[dim]


def make_simplices(vertices: Floats) -> Simplices:
    """Simplices from an array of shape `(count, dim + 1, 3)`."""
    count, corners = vertices.shape[:2]
    result = Simplices(np.zeros((count, 4, 3)), np.empty((count, 3, 3)), np.empty(count))
    result.vertices[:, :corners] = vertices
    _invert_edges(result.vertices, corners - 1, result.gradients, result.volumes)
    return result


def tabulate(element: basix.finite_element.FiniteElement, points: Floats, order: int = 0) -> Floats:
    """Basix's table of values and derivatives, by derivative, point, function and component."""
    table = element.tabulate(order, np.ascontiguousarray(points, dtype=element.dtype))
    return np.asarray(table, dtype=np.float64)


def measures(jacobians: Floats) -> Floats:
    """Signed determinants of square Jacobians, and the ratios of measure of the others."""
    if jacobians.shape[-1] == jacobians.shape[-2]:
        return np.linalg.det(jacobians)
    return np.sqrt(np.linalg.det(jacobians.swapaxes(-1, -2) @ jacobians))


class CellShapes:
    """The geometry of a mesh's cells. Collective to create.

    Methods take `nodes`, the coordinates of some cells' nodes, of shape `(cells, nodes, 3)`.

    Attributes:
        nodes: Those of the owned cells.
        boxes: The owned cells' bounding boxes.
        straight: Whether each is a polytope with flat faces, which can be clipped exactly.
        affine: Whether all cells on all ranks are affine images of the reference cell.
        distortion: The largest departure from that among the straight ones, relative to their size.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.element = coordinate_basis(mesh)
        self.tdim, self.gdim = mesh.topology.dim, mesh.geometry.dim
        self._cells = owned_cells(mesh)
        self.simplex = self._cells.simplex
        self.nodes: Floats = self._cells.x.take(self._cells.nodes, axis=0)
        self.boxes = cell_boxes(mesh, self._cells)
        corners = np.asarray(basix.geometry(self.element.cell_type))
        self._axes = np.flatnonzero(corners.sum(axis=1) == 1)
        self.straight: Bools = np.ones(len(self.nodes), dtype=bool)
        self.affine, self.distortion = True, 0.0
        if not self._cells.affine:
            self._classify(mesh.comm)

    def _classify(self, comm: MPI.Comm) -> None:
        size = np.linalg.norm(self.boxes[:, 1] - self.boxes[:, 0], axis=1)
        noise = _STRAIGHT * size + _ROUNDING * np.abs(self.nodes).max(axis=(1, 2))
        relative, points = self.nodes - self.nodes[:, :1], np.asarray(self.element.points)
        linear = vertex_shapes(self.element.cell_type, points)
        bulge = relative - linear @ relative[:, : linear.shape[1]]
        self.straight = np.abs(bulge).max(axis=(1, 2)) <= noise
        if self.element.cell_type == basix.CellType.hexahedron:
            for a, b, c, d in basix.topology(self.element.cell_type)[2]:
                edges = relative[:, [b, c, d]] - relative[:, [a]]
                area = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)
                self.straight &= np.abs(np.linalg.det(edges)) <= noise * area
        warp = np.abs(relative - points @ relative[:, self._axes]).max(axis=(1, 2))
        self.affine = comm.allreduce(bool((warp <= noise).all()), op=MPI.LAND)
        shortest = np.linalg.norm(relative[:, self._axes], axis=2).min(axis=1)
        largest = np.max(warp / shortest, where=self.straight & (warp > noise), initial=0)
        self.distortion = comm.allreduce(largest, op=MPI.MAX)

    def simplices(self, nodes: Floats) -> Simplices:
        """Straight cells cut into equal numbers of simplices, each with the cell's first vertex."""
        if self.simplex:
            return make_simplices(nodes[:, : self.tdim + 1])
        paths = [np.cumsum([0, *steps]) for steps in permutations(self._axes)]
        return make_simplices(nodes[:, np.array(paths)].reshape(-1, self.tdim + 1, 3))

    def offsets(self, nodes: Floats, reference: Floats) -> Floats:
        """Images of the same reference points in each cell, relative to its first node."""
        return tabulate(self.element, reference)[0, :, :, 0] @ (nodes - nodes[:, :1])

    def jacobians(self, nodes: Floats, cell: Ints, reference: Floats) -> Floats:
        """Jacobians, `gdim` by `tdim`, at one reference point in each of the given cells."""
        relative = (nodes - nodes[:, :1])[:, :, : self.gdim]
        if self.affine:
            return relative[:, self._axes].swapaxes(1, 2)[cell]
        gradients = tabulate(self.element, reference, 1)[1:, :, :, 0]
        return relative[cell].swapaxes(1, 2) @ gradients.transpose(1, 2, 0)

    def pull_back(self, nodes: Floats, cell: Ints, offsets: Floats) -> Floats:
        """Reference coordinates of points, each given relative to the first node of its cell."""
        relative = nodes - nodes[:, :1]
        relative = relative[:, [0, *self._axes]] if self.affine else relative
        numbers = np.arange(relative.size // 3, dtype=np.int32).reshape(relative.shape[:2])
        x = np.ascontiguousarray(relative).reshape(-1, 3)
        return pull_back(
            self._cells._replace(x=x, nodes=numbers, affine=self.affine), cell, offsets
        )


def vertex_shapes(cell: basix.CellType, points: Floats) -> Floats:
    """By reference point and vertex, the shape functions of degree 1."""
    return tabulate(basix.create_element(basix.ElementFamily.P, cell, 1), points)[0, :, :, 0]
