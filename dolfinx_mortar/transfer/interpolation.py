"""Interpolation: the target's dofs applied to the source's basis functions."""

import basix
import numpy as np

from dolfinx_mortar.arrays import Bools
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.spaces.nodes import survey_nodes
from dolfinx_mortar.transfer.collector import Collector
from dolfinx_mortar.transfer.point_values import point_values
from dolfinx_mortar.transfer.side import Side, in_chunks, is_far

# A point on the boundary of a target cell takes the source's value from the side of that cell. It
# is looked for this share of the way towards the cell's centre.
_INWARD = 1e-6
_CHUNK_ENTRIES = 2**21


def _at_nodes(source: Side, target: Side) -> tuple[RowMatrix, Bools]:
    nodes, mesh = survey_nodes(target.space), target.space.mesh
    found = source.locator.locate(nodes.points)
    diagonal = nodes.spacing * max(target.space.ufl_element().degree, 1) * mesh.topology.dim**0.5
    return point_values(source.space, found), is_far(found, diagonal)


def _by_cells(source: Side, target: Side) -> tuple[RowMatrix, Bools]:
    """Each dof is evaluated in the first of its cells, in the order of the mesh's input."""
    names, least = target.labels()
    home = names == least[target.cell_unknowns]
    basis, shapes = target.basis, target.basis.shapes
    points = np.asarray(basis.element.points, dtype=np.float64)
    centre = np.mean(basix.geometry(basis.element.cell_type), axis=0)
    collector, far = Collector(target, source.layout), np.zeros(len(least), dtype=bool)
    size = _CHUNK_ENTRIES // (len(points) * max(basis.size, source.basis.size))
    for cells in in_chunks(np.flatnonzero(home.any(axis=1)), size, target.comm):
        table = target.cells.take(cells)
        weights = basis.functionals(table) * home[cells][:, :, None, None]
        needed = weights.any(axis=(1, 3))
        cell = np.nonzero(needed)[0]
        origin = table.nodes[cell, 0]
        probes = shapes.offsets(table.nodes, points + _INWARD * (centre - points))[needed]
        found = source.locator.locate(origin + probes)
        copies, row = source.fetch(found)
        offsets = (origin - copies.nodes[row, 0]) + shapes.offsets(table.nodes, points)[needed]
        reference = source.basis.shapes.pull_back(copies.nodes, row, offsets)
        values = source.basis.values(copies, row, reference)

        c, dof, point, component = np.nonzero(weights)
        sample = (np.cumsum(needed) - 1).reshape(needed.shape)[c, point]
        rows = target.cell_unknowns[cells][c, dof]
        far[rows[is_far(found, target.cell_sizes(cells)[cell])[sample]]] = True
        terms = weights[c, dof, point, component, None] * values[sample, :, component]
        collector.add_entries(
            np.repeat(rows, terms.shape[1]), copies.unknowns[row[sample]].ravel(), terms.ravel()
        )
    return collector.matrix(), target.ghosts.agree(far, np.logical_or)[: target.layout.owned]


def interpolation_matrix(source: Side, target: Side) -> tuple[RowMatrix, Bools]:
    """The matrix, and which owned unknowns of the target need far points. Collective."""
    theirs, ours = source.space.element, target.space.element
    nodal = (
        ours.interpolation_ident
        and theirs.basix_element.sobolev_space == basix.SobolevSpace.H1
        and not theirs.needs_dof_transformations
        and source.components == source.space.dofmap.bs
        and target.components == target.space.dofmap.bs
        and ours.basix_element.map_type == basix.MapType.identity
    )
    return (_at_nodes if nodal else _by_cells)(source, target)
