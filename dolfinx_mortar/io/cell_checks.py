"""Refusing cells that are flat, or inside out."""

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_mortar.arrays import Bools, Ints, sum_by
from dolfinx_mortar.compat import geometry_dofmap, owned_cell_count
from dolfinx_mortar.errors import MeshFileError, place_of, worst_of
from dolfinx_mortar.geometry.reference.jacobians import cell_jacobians
from dolfinx_mortar.io.mesh_file import Origins
from dolfinx_mortar.meshes.parent_cells import cell_entities
from dolfinx_mortar.meshes.parts import find_parts, ghost_scatter
from dolfinx_mortar.parallel.routing import global_any, global_sum
from dolfinx_mortar.timing import timed

# A cell is flat if its Jacobian is below this share of the product of its edges.
_FLAT = 1e-11
# In a part where no more than this share of the cells is numbered the other way round, those are
# faults. Where there are more, the file follows no convention, and DOLFINx needs none.
_EXCEPTIONS = 0.25


def _senses(mesh: Mesh) -> Bools:
    """Whether each owned cell's Jacobian is positive anywhere, and whether negative."""
    shares = (
        np.stack([lot.determinants, -lot.determinants]) > _FLAT * lot.scales
        for lot in cell_jacobians(mesh, 2)
    )
    return np.hstack([each.any(axis=1) for each in shares])


def _overlapping(mesh: Mesh, cells: Ints) -> Bools:
    """Whether each cell lies on the same side of a facet as its neighbour. Collective."""
    dim, x = mesh.topology.dim, mesh.geometry.x[:, : mesh.topology.dim]
    facets, outward = cell_entities(mesh, dim - 1)[: len(cells)], []
    for corners in basix.topology(mesh.basix_cell())[dim - 1]:
        origin, *others = (x[cells[:, corner]] for corner in corners[:dim])
        edges = [other - origin for other in others]
        normal = np.cross(*edges) if dim == 3 else edges[0][:, ::-1] * [1, -1] if edges else 1.0
        normal *= np.sign(((origin - x[cells].mean(axis=1)) * normal).sum(axis=1, keepdims=True))
        outward.append(normal / np.maximum(np.linalg.norm(normal, axis=1, keepdims=True), 1e-300))
    ghosts = ghost_scatter(mesh.comm, mesh.topology.index_map(dim - 1))
    sums = ghosts.agree(sum_by(facets.T.ravel(), np.concatenate(outward), ghosts.size))
    return (np.linalg.norm(sums, axis=1) > 1.5)[facets].any(axis=1)


@timed("check cells")
def check_cells(mesh: Mesh, origins: Origins) -> None:
    """Raise a `MeshFileError` for cells that are flat or inverted. Collective."""
    comm, dim = mesh.comm, mesh.topology.dim
    if dim != mesh.geometry.dim:
        return
    cells = geometry_dofmap(mesh)[: owned_cell_count(mesh)]
    first = np.asarray(mesh.geometry.input_global_indices)[cells[:, 0]]

    def refuse(bad: Bools, fault: str) -> None:
        def describe(cell: int) -> str:
            place = place_of(mesh.geometry.x[cells[cell], :dim].mean(axis=0))
            return f"Cannot read '{origins.file_of(first[cell])}': the cell near {place} {fault}"

        if found := worst_of(comm, bad / (1.0 + first), describe):
            count = comm.allreduce(int(bad.sum()))
            raise MeshFileError(
                f"{found} ({count} in all). Repair the mesh in the program that made it."
            )

    positive, negative = _senses(mesh)
    refuse(~positive & ~negative, "is flat")
    refuse(positive & negative, "is inverted in part")
    parts = find_parts(mesh)
    part = parts.of_cell[: len(cells)]
    counts = global_sum(comm, np.bincount(2 * part + positive, minlength=2 * parts.count))
    share = counts[2 * part + positive] / counts.reshape(-1, 2).sum(axis=1)[part]
    refuse((share <= _EXCEPTIONS) & origins.ordered(first), "is inverted")
    if global_any(comm, share < 1):
        refuse(_overlapping(mesh, cells), "overlaps its neighbour, since one of them is inverted")
