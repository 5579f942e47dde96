"""Dealing the cells of a new mesh to the ranks."""

from collections.abc import Callable
from typing import Any

from dolfinx.mesh import GhostMode

from dolfinx_mortar.arrays import Floats, Ints, distinct
from dolfinx_mortar.compat import graph_partitioner, partitioner_to
from dolfinx_mortar.parallel.bisection import bisected
from dolfinx_mortar.parallel.components import local_components
from dolfinx_mortar.parallel.routing import IndexMap, Scatter


def partitioner_for(vertices: Ints, layout: IndexMap, points: Floats) -> Callable[..., Any] | None:
    """Cuts through space for an assembly, and cuts through the graph for one part. Collective.

    Args:
        vertices: Those of each of this rank's cells. If several ranks have cells, the mesh counts
            as an assembly, since its parts would take longer to find than the cuts.
        layout: Distribution of the points.
        points: The owned ones.
    """
    if (comm := layout.comm).size == 1:
        return None
    used, local = distinct(vertices.ravel())
    local = local.reshape(vertices.shape)
    if comm.allreduce(local_components(len(used), local)[0]) <= 1:
        return graph_partitioner(GhostMode.none)
    return partitioner_to(bisected(comm, Scatter(layout, used).read(points)[local].mean(axis=1)))
