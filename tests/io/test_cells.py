"""Serendipity cells, splitting into simplices, and cells that are folded or clockwise."""

from itertools import product

import basix
import gmsh
import numpy as np
import pytest
from basix import CellType
from blocks import COMM
from dolfinx import fem, io
from dolfinx import mesh as dmesh
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_files import CUBE, CUBES, part_count, places, volume, write_boxes, write_text

import dolfinx_mortar as dm
from dolfinx_mortar.io.cell_kinds import converted, kind_of_file
from dolfinx_mortar.io.mesh_file import Block, Group, MeshFile

pytestmark = pytest.mark.filterwarnings("ignore:In .* (are split|are raised)")

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
BOX = [(*x, z) for z in (0, 1) for x in SQUARE]
# The vertices of each reference cell, the edges in the order of their nodes, and the measure.
ELEMENTS = {
    "CPS8": (SQUARE, "01 12 23 30", 1),
    "C3D20R": (BOX, "01 12 23 30 45 56 67 74 04 15 26 37", 1),
    "C3D6": ([BOX[k] for k in (0, 1, 3, 4, 5, 7)], "", 1 / 2),
    "C3D15": ([BOX[k] for k in (0, 1, 3, 4, 5, 7)], "01 12 20 34 45 53 03 14 25", 1 / 2),
    "C3D5": (BOX[:5], "", 1 / 3),
    "C3D13": (BOX[:5], "01 12 23 30 04 14 24 34", 1 / 3),
    "C3D8": ([BOX[k] for k in (0, 1, 3, 3, 4, 5, 7, 7)], "", 1 / 2),
    "C3D20": (
        [BOX[k] for k in (0, 1, 3, 3, 4, 5, 7, 7)],
        "01 12 23 30 45 56 67 74 04 15 26 37",
        1 / 2,
    ),
    "CPS4": ([SQUARE[k] for k in (0, 1, 2, 2)], "", 1 / 2),
}


def one_element(name, move=lambda x: x):
    """A deck in which coinciding nodes are one, with the base as a surface; and its nodes."""
    vertices, edges, _ = ELEMENTS[name]
    x = np.array(vertices, dtype=float)
    x = np.vstack([x, *(x[list(map(int, edge))].mean(axis=0) for edge in edges.split())])
    x, nodes = np.unique(x, axis=0, return_inverse=True)
    x = move(x)
    lines = ["*NODE, NSET=ALL", *(", ".join(map(str, [k + 1, *p])) for k, p in enumerate(x))]
    lines += [f"*ELEMENT, TYPE={name}", ", ".join(map(str, [1, *nodes + 1]))]
    return "\n".join([*lines, "*SURFACE, NAME=BASE", "1, S1", "*SURFACE, NAME=SKIN", "1"]), x


@pytest.mark.parametrize("name", ELEMENTS)
def test_each_element_keeps_its_volume_nodes_and_faces(folder, name):
    text, x = one_element(name)
    data = dm.read_assembly(write_text(folder / "a.inp", text))
    assert volume(data) == pytest.approx(ELEMENTS[name][2])
    V = fem.functionspace(data.mesh, ("P", 2 if ELEMENTS[name][1] else 1))
    for number, point in enumerate(x, start=1):
        np.testing.assert_allclose(places(V, data.dofs(V, [number]))[:, : len(point)], [point])
    everywhere = places(V, slice(None))
    np.testing.assert_array_equal(places(V, data.dofs(V, "ALL")), everywhere)
    base = everywhere[everywhere[:, x.shape[1] - 1] == 0]
    np.testing.assert_array_equal(places(V, data.dofs(V, "BASE")), base)
    np.testing.assert_array_equal(
        data.find("SKIN"), dmesh.exterior_facet_indices(data.mesh.topology)
    )


@pytest.mark.parametrize("name", ["CPS8", "C3D20R"])
@pytest.mark.filterwarnings("error")
def test_a_curved_serendipity_cell_is_held_exactly(folder, name):
    def move(x):
        return (
            x
            + 0.1 * x**2 * np.roll(x, 1, axis=1)
            + 0.05 * x * x.prod(axis=1, keepdims=True) * (len(x.T) > 2)
        )

    data = dm.read_assembly(write_text(folder / "a.inp", one_element(name, move)[0]))
    dim = data.mesh.geometry.dim
    expected = move(np.array(list(product([0, 0.5, 1], repeat=dim))))
    found = np.concatenate(COMM.allgather(data.mesh.geometry.x[:, :dim]))
    assert np.abs(found[:, None] - expected).max(axis=2).min(axis=0).max() < 1e-14


PRISMS = [[0, 1, 2, 4, 5, 6], [1, 3, 2, 5, 7, 6]]
PYRAMIDS = [[0, 1, 2, 3], [4, 6, 5, 7], [0, 4, 1, 5], [2, 3, 6, 7], [0, 2, 4, 6], [1, 5, 3, 7]]


def mixed_grid(random, warp, degree):
    """Eight distorted boxes, whole or as prisms or pyramids, with nodes in random order."""
    grid = np.array(list(product(range(3), repeat=3)), dtype=float)
    x = grid + random.uniform(-0.25, 0.25, grid.shape) * (warp | (grid == 1))
    number, cells = random.permutation(35), {CellType.hexahedron: [], CellType.prism: []}
    cells[CellType.pyramid], points, boxes = [], np.zeros((35, 3)), []
    points[number[:27]] = x
    for k, corner in enumerate(product(range(2), repeat=3)):
        at = np.asarray(basix.geometry(CellType.hexahedron)).astype(int) + corner
        boxes.append(box := number[at @ [9, 3, 1]])
        points[number[27 + k]] = points[box].mean(axis=0)
        # A column of prisms has triangles at both ends, which a warped face cannot have.
        if corner[:2] == (0, 0) and not warp:
            cells[CellType.prism] += list(box[PRISMS])
        elif random.integers(2) and k:
            cells[CellType.pyramid] += [[*base, number[27 + k]] for base in box[PYRAMIDS]]
        else:
            cells[CellType.hexahedron].append(box)
    cells[CellType.pyramid] = cells[CellType.pyramid] or [
        [*base, number[34]] for base in cells[CellType.hexahedron].pop()[PYRAMIDS]
    ]
    blocks = [Block(kind, 1, np.array(rows)) for kind, rows in cells.items() if len(rows)]
    wall = Group(2, None, "wall", np.array([box[[1, 3, 5, 7]] for box in boxes[4:]]))
    count = sum(len(block.nodes) for block in blocks)
    file = MeshFile(points, blocks, [wall, Group(3, None, "all", np.arange(count))])
    return (
        file.without_unused(),
        points[np.array(boxes)],
        kind_of_file(file)._replace(degree=degree),
    )


def signed_volumes(cell_type, degree, x):
    element = basix.create_element(
        basix.ElementFamily.P, cell_type, degree, basix.LagrangeVariant.equispaced
    )
    points, weights = basix.make_quadrature(cell_type, 4)
    jacobians = np.einsum("iqn,cnj->cqij", element.tabulate(1, points)[1:, :, :, 0], x)
    return np.linalg.det(jacobians) @ weights


@pytest.mark.serial
@settings(max_examples=100)
@given(st.integers(0, 2**32), st.booleans(), st.sampled_from([1, 2]))
def test_splitting_keeps_volume_conformity_and_area(seed, warp, degree):
    file, boxes, kind = mixed_grid(np.random.default_rng(seed), warp, degree)
    result = converted(file, kind)
    cells, (wall, everything) = result.blocks[0].nodes, result.groups
    volumes = signed_volumes(CellType.tetrahedron, degree, result.points[cells])
    assert volumes.min() > 0
    assert volumes.sum() == pytest.approx(signed_volumes(CellType.hexahedron, 1, boxes).sum())
    np.testing.assert_array_equal(result.points[: len(file.points)], file.points)
    np.testing.assert_array_equal(np.sort(everything.members), np.arange(len(cells)))

    faces = np.sort(cells[:, basix.topology(CellType.tetrahedron)[2]].reshape(-1, 3))
    faces, counts = np.unique(faces, axis=0, return_counts=True)
    outer = faces[counts == 1]
    assert counts.max() == 2
    assert np.abs(result.points[outer] - 1).min(axis=1).max(axis=1).min() > 0.7
    assert {*map(tuple, np.sort(wall.members))} <= {*map(tuple, outer)}
    if not warp:
        for triangles, area in ((outer, 24), (wall.members, 4)):
            a, b, c = result.points[triangles.T]
            assert np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2 == pytest.approx(area)


@pytest.mark.parametrize("diagonal", [(5, 6, 7, 8), (6, 7, 8, 5)])
def test_a_box_follows_two_triangles_on_its_face(folder, diagonal):
    a, b, c, d = diagonal
    roof = f"*NODE\n9, 0.5, 0.5, 2\n*ELEMENT, TYPE=C3D4\n2, {a}, {b}, {c}, 9\n3, {a}, {c}, {d}, 9"
    with pytest.warns(UserWarning, match="1 hexahedron cells are split into .* tetrahedron"):
        data = dm.read_assembly(write_text(folder / "a.inp", CUBE + roof))
    data.mesh.topology.create_connectivity(2, 3)
    assert COMM.allreduce(len(dmesh.exterior_facet_indices(data.mesh.topology))) == 14
    assert (volume(data), volume(data, "LOW")) == pytest.approx((4 / 3, 1))


def test_a_quadrilateral_is_cut_through_its_reflex_corner(folder):
    nodes = "*NODE\n1,0,0\n2,2,0\n3,2,2\n4,1.5,0.5\n5,3,0\n"
    text = nodes + "*ELEMENT,TYPE=CPS4\n1,1,2,3,4\n*ELEMENT,TYPE=CPS3\n2,2,5,3"
    assert volume(dm.read_assembly(write_text(folder / "a.inp", text))) == pytest.approx(2)


@pytest.mark.parametrize(("order", "incomplete"), [(1, 0), (2, 0), (2, 1)])
@pytest.mark.parametrize("dim", [2, 3])
def test_gmsh_files_with_mixed_cells(folder, dim, order, incomplete):
    """Quadrilaterals beside triangles, or hexahedra beside prisms under pyramids and tetrahedra."""
    if COMM.rank == 0:
        gmsh.initialize(interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        occ = gmsh.model.occ
        occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addRectangle(1, 0, 0, 1, 1))])
        if dim == 3:
            made = occ.extrude([(2, 1), (2, 2)], 0, 0, 1, [2], recombine=True)
            occ.extrude(made[:1], 0, 0, 1)
        occ.synchronize()
        gmsh.model.mesh.setRecombine(2, 1)
        gmsh.model.addPhysicalGroup(dim, [1], name="first")
        gmsh.model.addPhysicalGroup(
            dim, [tag for _, tag in gmsh.model.getEntities(dim)], name="all"
        )
        gmsh.model.addPhysicalGroup(dim - 1, [1], name="floor")
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.6)
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
        gmsh.model.mesh.generate(dim)
        gmsh.model.mesh.setOrder(order)
        gmsh.write(str(folder / "a.msh"))
        gmsh.finalize()
    data = dm.read_assembly(folder / "a.msh")
    assert (part_count(data), volume(data), volume(data, "first")) == pytest.approx((1, dim, 1))
    V = fem.functionspace(data.mesh, ("P", order))
    everywhere = places(V, slice(None))
    floor = everywhere[(everywhere[:, dim - 1] == 0) & (everywhere[:, 0] <= 1)]
    np.testing.assert_array_equal(places(V, data.dofs(V, "floor")), floor)


def test_unlike_files_make_one_mesh_or_several(folder):
    with io.XDMFFile(COMM, folder / "c.xdmf", "w") as file:
        file.write_mesh(
            dmesh.create_box(COMM, [[2, 0, 0], [4, 1, 1]], [2, 2, 2], dmesh.CellType.hexahedron)
        )
    files = [
        write_text(folder / "a.inp", CUBE),
        write_boxes(folder / "b.msh", [(1, 1, "bar", "end")], order=2),
        folder / "c.xdmf",
    ]
    data = dm.read_assembly(*files)
    assert (part_count(data), volume(data), volume(data, "LOW")) == pytest.approx((3, 4, 1))
    meshes = dm.read_assemblies(*files)
    assert [each.mesh.topology.cell_name() for each in meshes] == ["hexahedron", "tetrahedron"]
    assert list(map(volume, meshes)) == pytest.approx([3, 1])


def test_unlike_parts_of_one_deck_as_separate_meshes(folder):
    text = CUBES.replace(
        "C3D8, ELSET=UP\n2, 11, 12, 13, 14, 15, 16, 17, 18", "C3D4\n2, 11, 12, 13, 15"
    )
    text += "*SURFACE, NAME=A\n1, S2\n*SURFACE, NAME=B\n2, S1\n*TIE, NAME=T\nB, A"
    meshes = dm.read_assemblies(write_text(folder / "a.inp", text))
    assert list(map(volume, meshes)) == pytest.approx([1, 1 / 6])
    spaces = [fem.functionspace(data.mesh, ("P", 1)) for data in meshes]
    assert dm.Coupling(spaces, interfaces=meshes.ties).interfaces[0].area == pytest.approx(0.5)
    assert len(dm.refine(meshes).ties) == 1
    with pytest.raises(dm.CouplingError, match="'B' covers no facet of this mesh"):
        _ = meshes[0].ties


def test_a_clockwise_surface_beside_an_anticlockwise_one(folder):
    nodes = [f"{2 * k + y + 1}, {k}, {y}" for k in range(6) for y in (0, 1)]
    cells = [f"{k + 1}, {2 * k + 1}, {2 * k + 3}, {2 * k + 4}, {2 * k + 2}" for k in range(4)]
    text = "\n".join(["*NODE", *nodes, "*ELEMENT, TYPE=CPS4", *cells, "5, 9, 10, 12, 11"])
    data = dm.read_assembly(write_text(folder / "a.inp", text))
    assert (part_count(data), volume(data)) == pytest.approx((1, 5))


FOLDED = """*NODE
1, 0, 0
2, 1, 0
3, 0, 1
4, 1, 1
5, 0.5, 0
6, -0.2, -0.2
7, 0, 0.5
8, 1.15, 0.5
9, 0.5, 1
*ELEMENT, TYPE=CPS6
1, 1, 2, 3, 5, 6, 7
2, 2, 4, 3, 8, 9, 6
"""


def test_a_folded_cell_is_straightened_and_its_neighbour_stays_curved(folder):
    with pytest.warns(UserWarning, match=r"\(1 in all\), near \(0.333333, 0.333333\) in '.*a.inp'"):
        data = dm.read_assembly(write_text(folder / "a.inp", FOLDED))
    assert volume(data) == pytest.approx(1.1)
    with pytest.raises(dm.MeshFileError, match="inverted"):
        dm.read_assembly(write_text(folder / "a.inp", FOLDED.replace("1, 0, 0", "1, 0.9, 0.9")))


@pytest.mark.parametrize("cell", ["2, 2, 4, 3, 8, 9, 10", "2, 6, 2, 4, 10, 8, 9"])
def test_quadratic_cells_that_disagree_on_a_node_are_refused(folder, cell):
    """The second has a node of its own on the shared edge, or a vertex at the first's."""
    text = FOLDED.replace("-0.2, -0.2", "0.5, 0.5\n10, 0.5, 0.5").replace(
        "2, 2, 4, 3, 8, 9, 6", cell
    )
    with pytest.raises(dm.MeshFileError, match=r"\(0.5, 0.5, 0\) do not agree"):
        dm.read_assembly(write_text(folder / "a.inp", text))


def test_a_cell_that_is_given_twice_counts_once_in_both_sets(folder):
    text = CUBES + "*ELEMENT, TYPE=C3D8, ELSET=COPY\n3, 2, 3, 4, 1, 6, 7, 8, 5"
    with pytest.warns(UserWarning, match="1 cells repeat others"):
        data = dm.read_assembly(write_text(folder / "a.inp", text))
    assert [volume(data, name) for name in (None, "LOW", "COPY")] == pytest.approx([2, 1, 1])
