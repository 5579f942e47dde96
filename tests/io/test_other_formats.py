"""Exodus II, Nastran and VTU files."""

import sys
import warnings
from importlib.util import find_spec

import numpy as np
import pytest
from blocks import COMM, block, to_mesh
from dolfinx import fem, io
from dolfinx import mesh as dmesh
from mesh_files import damaged, part_count, places, public_decks, volume, write_text
from programs import run
from scipy.io import netcdf_file

import dolfinx_mortar as dm

pytestmark = pytest.mark.filterwarnings("ignore:In .* (are split|are raised|are skipped)")

BOX = np.array([(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]], float)
WEDGE, TETRA = BOX[[0, 1, 3, 4, 5, 7]], BOX[[0, 1, 3, 4]]


def with_centres(vertices, centres):
    return np.vstack(
        [vertices, *(vertices[list(map(int, c))].mean(axis=0) for c in centres.split())]
    )


def held(data, where, degree=1):
    V = fem.functionspace(data.mesh, ("P", degree))
    return places(V, data.dofs(V, where))


def write_exodus(path, name, x, sides):
    """One element, whose nodes have the numbers from 101, with a side set for each side."""
    arrays = {f"coord{axis}": column for axis, column in zip("xyz", x.T, strict=False)}
    arrays |= {"connect1": [np.arange(len(x)) + 1], "node_num_map": np.arange(len(x)) + 101}
    arrays |= {"eb_prop1": [7], "ns_prop1": [3, 4], "node_ns1": [1, 2], "ss_prop1": sides}
    arrays["eb_names"] = np.frombuffer(b"steel\0old", dtype="S1")[None]
    for k, side in enumerate(sides, start=1):
        arrays |= {f"elem_ss{k}": [1], f"side_ss{k}": [side]}
    if COMM.rank == 0:
        with netcdf_file(path, "w") as file:
            for key, given in arrays.items():
                values = np.asarray(given)
                dims = [f"{key}_{k}" for k in range(values.ndim)]
                for dim, size in zip(dims, values.shape, strict=True):
                    file.createDimension(dim, size)
                dtype = np.dtype("i4") if values.dtype.kind == "i" else values.dtype
                file.createVariable(key, dtype, dims)[:] = values
            file.variables["connect1"].elem_type = name
    return path


HEX20 = "01 12 23 30 04 15 26 37 45 56 67 74"
HEX_SIDES = [(1, 0), (0, 1), (1, 1), (0, 0), (2, 0), (2, 1)]
# The nodes, the measure, and for each side the axis and the value that is constant on it.
EXODUS = {
    "HEX8": (BOX, 1, HEX_SIDES),
    "HEX20": (with_centres(BOX, HEX20), 1, HEX_SIDES),
    "hex27": (with_centres(BOX, f"{HEX20} 06 02 46 07 16 05 27"), 1, HEX_SIDES),
    "TETRA10": (with_centres(TETRA, "01 12 20 03 13 23"), 1 / 6, [(1, 0), None, (0, 0), (2, 0)]),
    "WEDGE15": (
        with_centres(WEDGE, "01 12 20 03 14 25 34 45 53"),
        1 / 2,
        [(1, 0), None, (0, 0), (2, 0), (2, 1)],
    ),
    "PYRAMID5": (BOX[:5], 1 / 3, [(1, 0), None, None, (0, 0), (2, 0)]),
    "QUAD8": (with_centres(BOX[:4, :2], "01 12 23 30"), 1, HEX_SIDES[:4]),
}


@pytest.mark.filterwarnings("error:Curved cells")
@pytest.mark.parametrize("name", EXODUS)
def test_exodus_elements_and_their_sides(folder, name):
    x, measure, sides = EXODUS[name]
    data = dm.read_assembly(write_exodus(folder / "a.exo", name, x, range(1, len(sides) + 1)))
    assert volume(data, "steel") == pytest.approx(measure)
    assert [data.physical_groups[key].tag for key in ("steel", "surface_2")] == [7, 2]
    for k, side in enumerate(sides, start=1):
        assert side is None or (held(data, f"surface_{k}")[:, side[0]] == side[1]).all()
    np.testing.assert_array_equal(held(data, "nodelist_3"), held(data, [101, 102]))


@pytest.mark.serial
@pytest.mark.skipif(not find_spec("netCDF4"), reason="needs netCDF4")
def test_exodus_in_netcdf_4(folder):
    classic = write_exodus(folder / "a.e", "HEX8", BOX, [6])
    run(sys.executable, "-c", "from netCDF4.utils import *; nc3tonc4()", classic, folder / "b.e")
    data = dm.read_assembly(folder / "b.e")
    assert (volume(data, "steel"), held(data, "surface_6")[:, 2].min()) == pytest.approx((1, 1))


def test_faulty_exodus_files(folder):
    path = write_exodus(folder / "a.g", "TETRA", TETRA, [5])
    for cause in ("side 5 of a TETRA", "truncated"):
        with pytest.raises(dm.MeshFileError, match=cause):
            dm.read_assembly(path)
        write_text(path, path.read_bytes()[:-40])
    with pytest.raises(dm.MeshFileError, match="netCDF"):
        dm.read_assembly(write_text(path, "text"))


@pytest.mark.parametrize("name", ["cube", "bracket"])
def test_public_exodus_files(name):
    paths = [public_decks() / "exodus" / f"{name}-{k}.g" for k in (1, 2)]
    assert part_count(dm.read_assembly(*paths)) == 2
    for path in paths:
        data = dm.read_assembly(path)
        with netcdf_file(path, mmap=False) as file:
            raw = {key: variable[:] for key, variable in file.variables.items()}
        x = np.column_stack([raw[f"coord{axis}"] for axis in "xyz"]).round(9) + 0.0
        node_sets = [
            np.unique(x[raw[f"node_ns{k + 1}"] - 1], axis=0) for k in range(len(raw["ns_prop1"]))
        ]
        for each, expected in zip(data.nodes.sets, node_sets, strict=True):
            np.testing.assert_allclose(held(data, each.name), expected, atol=1e-8)
        # In these files each side set has a node set on the same face.
        surfaces = [key.name for key in data.groups if (key.dim, key.origin) == (2, "group")]
        assert len(surfaces) == len(raw["ss_prop1"])
        for surface in surfaces:
            found = held(data, surface)
            assert any(x.shape == found.shape and np.allclose(x, found) for x in node_sets)


# A unit cube in three field formats, under a quadratic tetrahedron that has one node on an edge.
BULK = """\
SOL 101
CEND
TITLE = no bulk data, yet
BEGIN BULK
$ a comment
GRID           1              0.      0.      0.
GRID    2               1.      0.      0.
GRID*                  3                              1.              1.*A
*A                    0.
grid,4,,0.,.1+1,0.
GRID\t5\t\t0.\t0.\t1.
GRID,6,1,1.,0.,0.
GRID,7,1,1.4142135623730951,45.,0.
GRID,8,2,1.,90.,90.
GRID,9,,0.,0.,2.
GRID,10,,0.,0.,1.5
CORD2C,1,,0.,0.,1.,0.,0.,2.,+C
+C,1.,0.,1.
CORD2S,2,1,0.,0.,0.,0.,0.,1.
,1.,0.,0.
CHEXA          1       3       1       2       3       4       5       6+
+              7       8
CTETRA,2,4,5,6,8,9,,,,10
CQUAD4,3,9,1,2,3,4,0.
CONM2,4,9,,1.
BSURF,5,3
SPC1,1,321,1,THRU,4
SPC,1,9,3,0.
SET3,8,ELEM,1,THRU,99999999
ENDDATA
GRID,1,,9.,9.,9.
"""


def test_nastran_fields_frames_and_sets(folder):
    mesh = "\n".join(BULK.splitlines()[5:11])
    write_text(folder / "grids.bdf", mesh)
    path = write_text(folder / "a.bdf", BULK.replace(mesh, "INCLUDE 'gri\n  ds.bdf'"))
    with pytest.warns(UserWarning, match="1 CQUAD4, 1 CONM2"):
        data = dm.read_assembly(path)
    sizes = [volume(data, name) for name in ("property_3", "property_4", "SET3_8")]
    assert [part_count(data), *sizes] == pytest.approx([1, 1, 1 / 6, 7 / 6])
    for name in ("SPC_1_123", "BSURF_5", "property_9"):
        np.testing.assert_array_equal(held(data, name), np.unique(BOX[:4], axis=0))
    assert held(data, ["SPC_1_3", 10], 2).tolist() == [[0, 0, 1.5], [0, 0, 2]]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("ENDDATA\nGRID,1,,9.,9.,9.", "", "line 29 .* truncated"),
        ("ENDDATA\n", "GRID,1,,9.,9.,9.\nENDDATA\n", "line 30 .* node 1 twice"),
        ("GRID,9,,0.,0.,2.", "GRID 9 0. 0. 2.", "line 15 .* eight columns"),
        ("GRID,9,,0.,0.,2.", "=,*(1),=,=,=,2.", "line 15 .* replicated"),
        ("GRID,9,,", "GRID,9,7,", "line 15 .* coordinate system 7"),
        ("GRID,9,,0.", "GRID,9,,O.", "line 15 .* not a number"),
        ("CORD2C,1,,", "CORD2C,1,2,", "through itself"),
        ("6,8,9,", "6,8,99,", "line 23 .* node 99"),
        ("CQUAD4,3", "CQUAD4,2", "element 2 twice"),
        ("BSURF", "BEGIN SUPER=1\nBSURF", "superelements"),
    ],
)
def test_faulty_bulk_data(folder, old, new, cause):
    with pytest.raises(dm.MeshFileError, match=cause):
        dm.read_assembly(write_text(folder / "a.nas", BULK.replace(old, new)))


@pytest.mark.serial
@pytest.mark.timeout(60)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_damaged_bulk_data_give_a_result_or_a_message(folder):
    random = np.random.default_rng(0)
    for _ in range(200):
        try:
            dm.read_assembly(write_text(folder / "a.bdf", damaged(BULK, random)))
        except dm.MeshFileError as error:
            assert error.__cause__ is None or type(error.__cause__) is ValueError


def test_public_nastran_file():
    data = dm.read_assembly(public_decks() / "nastran" / "ssnv104i.bdf")
    # Gmsh finds this volume for the cells before they are split.
    assert (part_count(data), volume(data, "property_1")) == pytest.approx(
        (2, 129628.569), rel=1e-8
    )
    assert np.abs(held(data, "SPC_1_1")[:, 0]).max() < 1e-9
    assert len(held(data, "SPCD_2_2")) == 146
    for surface in ("BSURF_4", "BSURF_5"):
        cells = dmesh.compute_incident_entities(data.mesh.topology, data.find(surface), 2, 3)
        assert len(set().union(*COMM.allgather(set(data.parts.values[cells])))) == 1


def write_vtu(path, x, kind, facet):
    """One cell, and one face of it."""

    def array(name, kind, values, more=""):
        text = " ".join(map(str, np.ravel(values)))
        return f'<DataArray Name="{name}" type="{kind}" format="ascii" {more}>{text}</DataArray>'

    text = f"""<VTKFile type="UnstructuredGrid" version="2.2"><UnstructuredGrid>
    <Piece NumberOfPoints="{len(x)}" NumberOfCells="2">
    <Points>{array("x", "Float64", x, 'NumberOfComponents="3"')}</Points><Cells>
    {array("connectivity", "Int64", [*facet, *range(len(x))])}
    {array("offsets", "Int64", [len(facet), len(facet) + len(x)])}
    {array("types", "UInt8", [5 if len(facet) == 3 else 9, kind])}</Cells><CellData>
    {array("heat", "Float64", [1, 2])}{array("tag", "Int32", [4, 6])}{array("lot", "Int32", [1, 1])}
    </CellData></Piece></UnstructuredGrid></VTKFile>"""
    return write_text(path, text)


@pytest.mark.filterwarnings("error:Curved cells")
@pytest.mark.parametrize(
    ("kind", "x", "facet", "measure"),
    [
        (11, BOX[[0, 1, 3, 2, 4, 5, 7, 6]], [0, 1, 3, 2], 1),
        (25, with_centres(BOX, "01 12 23 30 45 56 67 74 04 15 26 37"), [0, 1, 2, 3], 1),
        (26, with_centres(WEDGE, "01 12 20 34 45 53 03 14 25"), [0, 1, 2], 1 / 2),
        (27, with_centres(BOX[:5], "01 12 23 30 04 14 24 34"), [0, 1, 2, 3], 1 / 3),
        (14, BOX[:5], [0, 1, 2, 3], 1 / 3),
    ],
)
def test_vtu_cells_and_groups(folder, kind, x, facet, measure):
    pytest.importorskip("vtkmodules")
    data = dm.read_assembly(path := write_vtu(folder / "a.vtu", x, kind, facet))
    assert data.physical_groups == {"tag_6": (3, 6), "tag_4": (2, 4)}
    assert volume(data, "tag_6") == pytest.approx(measure)
    np.testing.assert_array_equal(held(data, "tag_4"), held(data, facet))
    data.dx("lot_1")
    with pytest.raises(dm.MeshFileError, match="truncated"):
        dm.read_assembly(write_text(path, path.read_bytes()[:-200]))


@pytest.mark.serial
@pytest.mark.parametrize("boxes", [False, True])
def test_vtu_as_dolfinx_writes_it(folder, boxes):
    pytest.importorskip("vtkmodules")
    u = fem.Function(
        fem.functionspace(to_mesh([block([0] * 3, [1, 1, 2], 2, boxes=boxes)]), ("P", 2))
    )
    with io.VTKFile(COMM, folder / "a.pvd", "w") as file:
        file.write_function(u)
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert volume(dm.read_assembly(next(folder.glob("*.vtu")))) == pytest.approx(2)
