"""Refinement that keeps tags and parts, and the prolongations that follow it."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from blocks import COMM, facet_tags, grid_of_blocks, partition_by, polar, ring, to_mesh, two_blocks
from dolfinx import fem
from dolfinx import mesh as dmesh
from physics import integral, interpolated, largest, space

import dolfinx_mortar as dm
from dolfinx_mortar.meshes.refinement import has_ghosts
from dolfinx_mortar.transfer.nested import nested_interpolation, vertex_averages


def midpoints(mesh, dim, entities=None):
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    if entities is None:
        entities = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    return dmesh.compute_midpoints(mesh, dim, entities).T


def near_origin(mesh):
    return np.flatnonzero(np.linalg.norm(midpoints(mesh, 1), axis=0) < 0.7)


def tagged(dim, boxes=False, **options):
    mesh = to_mesh(grid_of_blocks(dim, 2, [2, 1, 3], boxes=boxes), **options)
    facets = facet_tags(mesh, {3: lambda x, _: x[0] < 1e-9, 5: lambda x, _: x[1] > 1 - 1e-9})
    cells = np.flatnonzero(midpoints(mesh, dim)[0] > 0.5).astype(np.int32)
    corner = dmesh.locate_entities(mesh, 0, lambda x: abs(x).sum(axis=0) < 1e-9)
    tags = [dmesh.meshtags(mesh, dim, cells, 7), facets, dmesh.meshtags(mesh, 0, corner, 9)]
    return dm.Assembly.from_mesh(mesh, *tags)


@pytest.mark.parametrize("ghosts", ["none", "shared_facet"])
@pytest.mark.parametrize("how", ["uniform", "local", "boxes"])
@pytest.mark.parametrize("dim", [2, 3])
def test_tags_and_part_numbers_are_carried_along(dim, how, ghosts):
    partitioner = dmesh.create_cell_partitioner(getattr(dmesh.GhostMode, ghosts), 2)
    data = coarse = tagged(dim, how == "boxes", partitioner=partitioner)
    before = coarse.mesh.geometry.x.copy()
    for _ in range(2):
        data = dm.refine(data, near_origin(data.mesh) if how == "local" else None)
    assert np.array_equal(coarse.mesh.geometry.x, before)
    mesh = data.mesh
    x = midpoints(mesh, dim, data.parts.indices)
    assert np.array_equal(data.parts.values, 2 ** np.arange(dim)[::-1] @ (x[:dim] > 0.5))
    assert np.array_equal(data.cell_tags.find(7), np.flatnonzero(x[0] > 0.5))
    for value, axis, place in [(3, 0, 0), (5, 1, 1)]:
        wanted = dmesh.locate_entities(mesh, dim - 1, lambda x, k=axis, p=place: x[k] == p)
        assert np.array_equal(data.facet_tags.find(value), np.sort(wanted))
    corner = (data.ridge_tags if dim == 2 else data.peak_tags).find(9)
    assert np.array_equal(corner, dmesh.locate_entities(mesh, 0, lambda x: ~x.any(axis=0)))
    assert has_ghosts(mesh) <= has_ghosts(coarse.mesh) <= (ghosts != "none")
    assert has_ghosts(mesh) or how != "local" or not has_ghosts(coarse.mesh)


def test_named_groups_of_a_file_are_carried_along(public_meshes):
    data = dm.read_assembly(public_meshes / "two_blocks_tet4.inp")
    fine = dm.refine(data)
    for name, group in data.physical_groups.items():
        counts = [
            COMM.allreduce(np.sum(d.find(name) < d.mesh.topology.index_map(group.dim).size_local))
            for d in (data, fine)
        ]
        assert counts[1] == 2**group.dim * counts[0] > 0


def test_equal_edges_are_split_alike_on_any_ranks():
    points = np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1], [0, 0, 0]])
    part = points, np.array([[0, 1, 2, 4], [0, 1, 3, 4], [0, 2, 3, 4], [1, 2, 3, 4]])
    found = []
    for comm, rule in [(MPI.COMM_SELF, None), (COMM, partition_by(lambda k, _: 3 - k))]:
        mesh = dm.refine(dm.refine(to_mesh([part], comm=comm, partitioner=rule)))
        keys = np.concatenate(comm.allgather(np.array([1, 97, 9973]) @ midpoints(mesh, 3)))
        found.append(np.sort(keys))
    assert np.array_equal(*found)


def test_cells_far_smaller_than_their_coordinates_keep_their_descent():
    coarse = to_mesh(two_blocks(2), lambda x: 1 + 1e-12 * x)
    fine = dm.refine(coarse, np.flatnonzero(midpoints(coarse, 1)[0] > 0))
    V, W = (space(mesh, "poisson") for mesh in (coarse, fine))
    start, end = (
        (U.tabulate_dof_coordinates()[: U.dofmap.index_map.size_local] - 1) for U in (V, W)
    )
    assert largest(nested_interpolation(V, W).apply(start) - end) < 1e-14


def onto_circle(radius):
    return lambda x: radius * x[:2] / np.linalg.norm(x[:2], axis=0)


def coarse_ring():
    mesh = to_mesh([ring([1, 2], [2, 12])], weld=polar)
    tags = facet_tags(mesh, {1: lambda x, _: np.linalg.norm(x, axis=0) < 1.2})
    return dm.Assembly.from_mesh(mesh, tags)


def test_new_nodes_move_onto_the_boundary():
    def onto_both(x):
        return onto_circle(np.round(np.linalg.norm(x, axis=0)))(x)

    def polygon(sides):
        return sides / 2 * np.sin(2 * np.pi / sides)

    for onto, outer in [({1: onto_circle(1)}, 12), (onto_both, 48)]:
        mesh = dm.refine(dm.refine(coarse_ring(), onto=onto), onto=onto).mesh
        assert integral(1 * ufl.dx(mesh)) == pytest.approx(4 * polygon(outer) - polygon(48))


def test_bad_arguments_are_named():
    data = coarse_ring()
    with pytest.raises(ValueError, match="key 2, which is no group"):
        dm.refine(data, onto={2: onto_circle(1)})
    with pytest.raises(ValueError, match="inside out"):
        dm.refine(data, onto={1: onto_circle(1.9)})
    with pytest.raises(ValueError, match="finite coordinates"):
        dm.refine(data, onto=lambda x: x.T[:1])
    with pytest.raises(ValueError, match="local edge numbers"):
        dm.refine(data, [10**6] * (COMM.rank == 0))
    with pytest.raises(ValueError, match="one array for each of the 2"):
        dm.refine([data, data], [[0]])
    with pytest.raises(ValueError, match="curved cells"):
        dm.refine(to_mesh(two_blocks(2), degree=2))
    with pytest.raises(ValueError, match="not quadrilateral"):
        dm.refine(to_mesh(two_blocks(2, boxes=(True, True))), [])
    with pytest.raises(TypeError, match="Expected a dolfinx"):
        dm.refine("ring.msh")
    with pytest.raises(ValueError, match="another mesh"):
        dm.Assembly.from_mesh(to_mesh(two_blocks(2)), data.facet_tags)


@pytest.mark.parametrize(
    ("dim", "degree", "how"),
    [(2, 1, "local"), (2, 2, "boxes"), (2, "CR", "all"), (3, 2, "local"), (3, "CR", "local")],
)
def test_prolongations_keep_the_polynomials_of_each_part(dim, degree, how):
    coarse = tagged(dim, how == "boxes", partitioner=partition_by(lambda k, n: k % 2))
    fine = dm.refine(coarse, near_origin(coarse.mesh) if how == "local" else None)
    values = []
    for data in (coarse, fine):
        V = space(data.mesh, "poisson", degree)
        u = interpolated(V, lambda x: (1 + x[0] - 2 * x[1] + x[2]) ** (2 if degree == 2 else 1))
        u.x.array[V.dofmap.list] += data.parts.values[:, None]
        values.append((V, u.x.array[: V.dofmap.index_map.size_local]))
    (V, start), (W, end) = values
    for factor in vertex_averages(V, W)[::-1] if degree == "CR" else [nested_interpolation(V, W)]:
        start = factor.apply(start)
    assert largest(start - end) < 1e-13
    with pytest.raises(ValueError, match="was not made from"):
        nested_interpolation(W, fem.functionspace(coarse.mesh, ("P", 1)))
