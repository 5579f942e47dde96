"""Coarse levels from meshes that the user gives.

They need not be nested, cover the domain exactly, or be partitioned like it. A node outside the
next mesh takes the polynomial of the nearest cell, which keeps linear fields in the coarse space.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_mortar.arrays import Bools, Floats, Ints, max_by
from dolfinx_mortar.geometry.location import PointLocator
from dolfinx_mortar.geometry.nodes import survey_nodes
from dolfinx_mortar.multigrid.coarsening import CoarseLevel
from dolfinx_mortar.multigrid.prolongation import (
    Prolongation,
    on_fewer_ranks,
    reached,
    truncate,
)
from dolfinx_mortar.multigrid.split_matrix import SplitMatrix
from dolfinx_mortar.parallel.routing import Access, Layout
from dolfinx_mortar.parallel.sparse import RowMatrix
from dolfinx_mortar.transfer.point_values import point_values

# A node may lie this many cell diameters outside the next coarser mesh.
_FARTHEST = 1.5
# Above this many dofs, a coarsest level is not worth gathering on one rank.
_MOST_GATHERED = 20_000


def checked_meshes(meshes: Sequence[Mesh], fine: Mesh) -> list[Mesh]:
    """The coarse meshes, coarsest first."""
    if (
        not isinstance(meshes, Sequence)
        or not meshes
        or not all(isinstance(m, Mesh) for m in meshes)
    ):
        raise TypeError("`coarse_meshes` must be a list of one or more dolfinx.mesh.Mesh.")
    for k, mesh in enumerate(meshes):
        if mesh.geometry.dim != fine.geometry.dim:
            raise ValueError(
                f"Coarse mesh {k} is in {mesh.geometry.dim}D, the space in {fine.geometry.dim}D."
            )
        if MPI.Comm.Compare(mesh.comm, fine.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ValueError(f"Coarse mesh {k} is not on the communicator of the space.")
    return sorted(meshes, key=lambda mesh: mesh.topology.index_map(0).size_global)


def _renumber_used(weights: RowMatrix) -> tuple[RowMatrix, Ints]:
    """Drop the empty columns and give each other to the first rank that uses it.

    Also returns the former number of each owned column.
    """
    comm, (access, local) = weights.rows.comm, weights.compressed

    def agreed(values: Ints, operation: np.ufunc, start: int) -> Ints:
        return access.read(access.update(np.full(weights.columns.owned, start), values, operation))

    mine = agreed(np.full(len(access.indices), comm.rank), np.minimum, comm.size) == comm.rank
    layout = Layout.from_count(comm, int(mine.sum()))
    numbers = agreed(np.where(mine, np.cumsum(mine) - 1 + layout.start, -1), np.maximum, -1)
    return replace(weights, columns=layout, indices=numbers[local]), access.indices[mine]


@dataclass(frozen=True)
class GivenMeshes:
    """The nodes of a level, and the meshes that are still to come.

    Attributes:
        meshes: Those meshes, coarsest first.
        points: Positions of the owned nodes.
        walls: Positions of the nodes with Dirichlet conditions, which need not be among those.
        dirichlet: Which dofs of each wall node have one.
        truncation: Weights below this share of their row's largest are dropped.
    """

    meshes: list[Mesh]
    points: Floats
    walls: Floats
    dirichlet: Bools
    truncation: float

    def skipping(self) -> Self:
        """The same nodes, with the finest of the meshes left out."""
        return replace(self, meshes=self.meshes[:-1])

    def _interpolation(self, V: fem.FunctionSpace, locator: PointLocator) -> RowMatrix:
        found = locator.locate(self.points)
        far = self.points[found.distance > _FARTHEST * found.cell_size]
        if count := V.mesh.comm.allreduce(len(far)):
            example = min(row for rows in V.mesh.comm.allgather(far[:1].tolist()) for row in rows)
            raise ValueError(
                f"The coarse mesh with {V.dofmap.index_map.size_global} vertices misses {count}"
                f" nodes of the next finer level by more than a cell, such as the one at {example}."
                " Coarse meshes must cover the domain, or nearly."
            )
        return point_values(V, found)

    def coarsen(self, A: SplitMatrix, free: Bools) -> CoarseLevel | None:
        """The level of the finest remaining mesh, unless no dof is free. Collective."""
        V = fem.functionspace(self.meshes[-1], ("Lagrange", 1))
        locator = PointLocator(V.mesh)
        weights = truncate(self._interpolation(V, locator), self.truncation)
        # A coarse node on top of a Dirichlet dof inherits the condition, as in geometric multigrid.
        at_walls = point_values(V, locator.locate(self.walls))
        defect = np.abs(at_walls.values - (at_walls.values > 0.5))
        on_node = max_by(at_walls.entry_rows, defect, len(self.walls)) < 1e-9
        dirichlet = reached(truncate(at_walls.keep_rows(on_node), 0.5), self.dirichlet)
        coarse_free = reached(weights, free) & ~dirichlet
        weights = weights.keep_rows(free.any(axis=1))
        used, former = _renumber_used(
            weights.keep_entries(weights.at_columns(coarse_free.any(axis=1)))
        )
        if used.columns.size == 0:
            return None

        last, bs = len(self.meshes) == 1, A.block_size
        layout = on_fewer_ranks(
            used.columns, bs, coarsest=last and used.columns.size * bs <= _MOST_GATHERED
        )
        move = Access(weights.columns, Access(used.columns, layout.indices()).read(former))
        points, fixed = survey_nodes(V).points, dirichlet.any(axis=1)
        below = replace(
            self.skipping(),
            points=move.read(points),
            walls=points[fixed],
            dirichlet=dirichlet[fixed],
        )
        prolongation = Prolongation(replace(used, columns=layout), free, move.read(coarse_free))
        return CoarseLevel(prolongation, None if last else below)
