"""The contact pressure as a function of degree 1 whose integral is the force.

At a vertex it is the force on the vertex's hat function, over that function's integral. The
integral includes what the opposite body leaves bare, since the function extends there too.
"""

from collections.abc import Sequence

import numpy as np

from dolfinx_mortar.arrays import Floats, Ints, distinct_rows, max_by
from dolfinx_mortar.contact.gaps import Gaps
from dolfinx_mortar.contact.surfaces import Footprint, on_hats
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.parallel.routing import IndexMap, Scatter

# A vertex lies beside the opposite body if less than half of its hat function is covered.
_BESIDE = 0.5 - 1e-6


def _summed(layout: IndexMap, vertices: Ints, values: Floats) -> Floats:
    real = vertices >= 0
    return Scatter(layout, vertices[real]).update(np.zeros(layout.owned), values[real])


def _vertex_forces(gaps: Gaps, multipliers: Floats) -> Floats:
    """The force on the hat function of each owned node of the field that is a vertex.

    A vertex beside the opposite body gets its neighbours' pressure on the part that is covered, and
    they get the rest of its force. So the pressure has no peak there, and a uniform one is kept.
    """
    patches, footprint = gaps.patches, gaps.footprint
    layout, vertices = patches.field.layout, footprint.vertices[patches.covering.facets]
    on_nodes = np.einsum("fi,fij->fj", patches.spread(multipliers), gaps.products)
    forces, shares = (
        on_hats(patches.field, patches.facet_meshes, values)
        for values in (on_nodes, gaps.products.sum(axis=1))
    )
    forces = _summed(layout, vertices, forces)
    if gaps.M is None:
        return forces
    covered = _summed(layout, vertices, shares)
    beside = covered < _BESIDE * _summed(layout, footprint.vertices, footprint.areas)
    i, j, weights = np.broadcast_arrays(vertices[:, :, None], vertices[:, None], shares[:, None])
    real = (i >= 0) & (j >= 0) & (weights > 0)
    pool = RowMatrix.from_entries(layout, layout, i[real], j[real], weights[real]).keep_rows(beside)
    pool = pool.keep_entries(~pool.at_columns(beside))
    total = pool.row_sums()
    pool = pool.scale_rows(1 / np.where(total > 0, total, 1))
    pool += RowMatrix.diagonal(layout, 1.0 * (total == 0))
    forces, areas = pool.apply_transpose(np.column_stack([forces, covered])).T
    return covered * pool.apply(np.divide(forces, areas, 0 * areas, where=areas > 0))


def _loaded(layout: IndexMap, footprint: Footprint, forces: Floats) -> list[Ints | Floats]:
    """The facet, the vertex and the area, for each corner at which a contact has a force."""
    facet, corner = np.nonzero(footprint.vertices >= 0)
    vertices = footprint.vertices[facet, corner]
    kept = Scatter(layout, vertices).read(forces != 0)
    return [footprint.facets[facet[kept]], vertices[kept], footprint.areas[facet, corner][kept]]


def vertex_forces(gaps: Sequence[Gaps], multipliers: Sequence[Floats]) -> Floats:
    """The forces of `vertex_loads` alone, which are linear in the multipliers. Collective."""
    return np.sum(list(map(_vertex_forces, gaps, multipliers)), axis=0)


def vertex_loads(gaps: Sequence[Gaps], multipliers: Sequence[Floats]) -> tuple[Floats, Floats]:
    """At the field's owned nodes, the forces of all contacts and their areas. Collective.

    Both are zero except at vertices. A facet that several contacts press on counts once.
    """
    layout = gaps[0].patches.field.layout
    forces = list(map(_vertex_forces, gaps, multipliers))
    tables = [_loaded(layout, each.footprint, f) for each, f in zip(gaps, forces, strict=True)]
    facets, vertices, areas = map(np.concatenate, zip(*tables, strict=True))
    corners, place = distinct_rows(facets, vertices)
    largest = max_by(place, areas, len(corners))
    return np.sum(forces, axis=0), _summed(layout, corners[:, 1], largest)
