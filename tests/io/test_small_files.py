"""Files in the manner of Abaqus/CAE, PrePoMax and Gmsh, each with one trait that readers miss."""

from pathlib import Path

import pytest
from blocks import COMM
from dolfinx import fem
from mesh_files import CUBE, part_count, places, volume, write_text
from physics import constant, integral

import dolfinx_mortar as dm


def read(name):
    (path,) = (Path(__file__).parent / "small_files").glob(f"{name}.*")
    return dm.read_assembly(path)


def held(data, where):
    V = fem.functionspace(data.mesh, ("P", 1))
    return places(V, data.dofs(V, where))


def area(data, name):
    return integral(constant(data.mesh, 1) * data.ds(name))


@pytest.mark.parametrize(
    ("name", "nodes", "count", "heights"),
    [
        ("cae_nset_and_elset", "FIX", 4, {0}),
        ("nset_vs_surface", "TOP", 4, {0}),
        ("nset_face_and_edge", "FIX", 6, {0, 2}),
        ("nset_with_inner_nodes", "HELD", 18, {0, 1}),
        ("nset_from_elset", "FIX", 8, {0, 1}),
        ("cae_same_name_part_and_assembly", "P-1.Set-1", 4, {0}),
    ],
)
def test_node_sets(name, nodes, count, heights):
    x = held(read(name), nodes)
    assert (len(x), set(x[:, 2])) == (count, heights)


def test_the_assemblys_set_is_not_the_parts():
    assert held(read("cae_same_name_part_and_assembly"), "Set-1")[:, 1].tolist() == [0] * 4


def test_a_range_with_gaps():
    data = read("generate_gaps")
    V = fem.functionspace(data.mesh, ("P", 1))
    dofs = data.dofs(V, "MID")
    assert dofs.tolist() == data.dofs(V, [5, 6, 7, 8, 11, 12, 13, 14]).tolist()
    assert COMM.allreduce((dofs < V.dofmap.index_map.size_local).sum()) == 8


@pytest.mark.parametrize(
    ("name", "surface", "expected"),
    [
        ("nset_vs_surface", "TOP", 1),
        ("surface_loses_to_nset", "SIDE", 2),
        ("surface_before_set", "TOP", 1),
        ("name_with_blank", "TOP", 1),
        ("surface_combine", "BOTH", 2),
    ],
)
def test_surfaces(name, surface, expected):
    data = read(name)
    assert area(data, surface) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "sides"), [("surface_tag_empty", ("slave", "master")), ("cae_two_parts", None)]
)
def test_interfaces(name, sides):
    data = read(name)
    ties = sides and [dm.Tie(*map(data.side, sides))]
    (found,) = dm.Coupling(fem.functionspace(data.mesh, ("P", 1)), interfaces=ties).interfaces
    assert (part_count(data), volume(data), found.area) == pytest.approx((2, 2, 1))


@pytest.mark.parametrize(
    ("name", "parts", "expected"),
    [
        ("clockwise_surface", 1, 5),
        ("node_twice", 2, 2),
        ("fortran_no_letter", 2, 2),
        ("cae_ref_point", 1, 1),
        ("wedge15", 1, 0.5),
    ],
)
@pytest.mark.filterwarnings("ignore:In '")
def test_parts_and_volume(name, parts, expected):
    data = read(name)
    assert (part_count(data), volume(data)) == pytest.approx((parts, expected))


@pytest.mark.parametrize(
    ("name", "skipped"),
    [
        ("shell_dropped", "S4"),
        ("beam_dropped", "B31"),
        ("shell_s3_s4", "S3"),
        ("spring", "SPRINGA"),
        ("mass", "MASS"),
        ("dcoup", "DCOUP3D"),
    ],
)
def test_skipped_elements_are_named(name, skipped):
    with pytest.warns(UserWarning, match=skipped):
        data = read(name)
    assert (part_count(data), volume(data)) == pytest.approx((2, 2))


def test_an_element_named_through_its_instance(folder):
    text = f"*Part, name=P\n{CUBE}*End Part\n*Assembly, name=A\n*Instance, name=P-1, part=P\n"
    text += "*End Instance\n*Elset, elset=E\nP-1.1\n*End Assembly\n"
    assert volume(dm.read_assembly(write_text(folder / "a.inp", text)), "E") == pytest.approx(1)
