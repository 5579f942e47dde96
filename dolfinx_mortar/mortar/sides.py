"""Choosing the side of each interface that carries the multiplier."""

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_mortar.arrays import Array, Floats, Ints, distinct, sum_by
from dolfinx_mortar.mortar.detection import Overlap
from dolfinx_mortar.mortar.spaces import SpaceStack
from dolfinx_mortar.parallel.routing import Access, global_sum

# Sides whose stiffness differs by less than this factor count as equally stiff.
_EQUAL_STIFFNESS = 2.0
_EQUAL_SIZE = 1 + 1e-6


def _laplace_diagonal(V: fem.FunctionSpace) -> Array:
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    form = fem.form(
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        dtype=V.mesh.geometry.x.dtype,
        form_compiler_options={"part": "diagonal"},
    )
    diagonal = fem.assemble_vector(form)
    diagonal.scatter_reverse(la.InsertMode.add)
    return diagonal.array


class SideChooser:
    """Puts each multiplier on the softer side and, between equals, on the finer. Collective.

    The stiffness at a node is the ratio of the operator's diagonal to that of the Laplacian on the
    same mesh. A side's stiffness is the geometric mean over its area.
    """

    def __init__(self, stack: SpaceStack, overlap: Overlap) -> None:
        self._comm = stack.comm
        self._laplace: Floats = stack.join([_laplace_diagonal(V) for V in stack.spaces]).sum(axis=1)
        interfaces, rows = zip(*(overlap.owned_facets(side) for side in (0, 1)), strict=True)
        self._side = np.concatenate([2 * interfaces[0], 2 * interfaces[1] + 1])
        self._area = overlap.surface.area[np.concatenate(rows)]
        vertices = overlap.surface.nodes[np.concatenate(rows), :-1]
        nodes, place = distinct(vertices.ravel())
        self._access, self._place = Access(stack.layout, nodes), place.reshape(vertices.shape)
        sizes = np.array([interface.facet_size for interface in overlap.interfaces])
        self._finer = (sizes[:, 1] * _EQUAL_SIZE < sizes[:, 0]).astype(np.int64)

    def choose(self, diagonal: Array) -> Ints:
        """The non-mortar side, 0 or 1, of each interface, given the untied operator's diagonal."""
        stiffness = np.maximum(np.abs(diagonal).sum(axis=1) / self._laplace, np.finfo(float).tiny)
        on_facet = np.log(self._access.read(stiffness))[self._place].mean(axis=1)
        table = np.column_stack([on_facet * self._area, self._area])
        total, area = global_sum(self._comm, sum_by(self._side, table, 2 * len(self._finer))).T
        excess = (total / area)[0::2] - (total / area)[1::2]
        return np.where(np.abs(excess) > np.log(_EQUAL_STIFFNESS), excess > 0, self._finer)
