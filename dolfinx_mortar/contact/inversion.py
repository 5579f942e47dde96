"""Finding a cell that a displacement turns inside out."""

import basix
import numpy as np
from dolfinx import fem

from dolfinx_mortar.compat import coordinate_basis, geometry_dofmap, owned_cell_count
from dolfinx_mortar.errors import place_of, worst_of
from dolfinx_mortar.geometry.reference.cell_shapes import tabulate

_CELLS_AT_ONCE = 1 << 12


def inverted_cell(u: fem.Function) -> str | None:
    """In words, a cell with `det(I + ∇u) < 0` at a Gauss point, if there is one. Collective.

    The ghosts of `u` must be up to date.
    """
    V, mesh = u.function_space, u.function_space.mesh
    dim, count = mesh.geometry.dim, owned_cell_count(mesh)
    elements = coordinate_basis(mesh), V.ufl_element().basix_element
    affine = all(each.dim == dim + 1 for each in elements)
    points = basix.make_quadrature(elements[0].cell_type, 1 if affine else 2)[0]
    of_x, of_u = (tabulate(each, points, 1)[1:, :, :, 0] for each in elements)
    x, nodes = mesh.geometry.x[:, :dim], geometry_dofmap(mesh)[:count]
    values, dofs, excess = u.x.array.real.reshape(-1, dim), V.dofmap.list[:count], np.zeros(count)
    for start in range(0, count, _CELLS_AT_ONCE):
        lot = slice(start, start + _CELLS_AT_ONCE)
        axes = np.tensordot(x[nodes[lot]] - x[nodes[lot, :1]], of_x, (1, 2)).transpose(0, 3, 1, 2)
        moved = axes + np.tensordot(values[dofs[lot]], of_u, (1, 2)).transpose(0, 3, 1, 2)
        excess[lot] = -(np.linalg.det(moved) / np.linalg.det(axes)).min(axis=1)
    return worst_of(mesh.comm, excess, lambda c: f"the cell at {place_of(x[nodes[c]].mean(0))}")
