"""Files as people save them give the clean file's result; faulty ones, a message on every rank."""

import codecs
import re

import numpy as np
import pytest
from blocks import COMM, block, to_mesh
from dolfinx import io
from mesh_files import DECK, measure, named_measure, write_boxes, write_text

import dolfinx_mortar as dm

pytestmark = pytest.mark.filterwarnings("ignore:In .* these are skipped")

BOXES = [(0, 1, "shaft", "end"), (1, 2, "hub", "seat")]


def summary(path):
    data = dm.read_assembly(path)
    sizes = {name.lower(): named_measure(data, name) for name in data.physical_groups}
    sizes |= {part: measure(data, data.parts, part) for part in range(2)}
    nodes = data.mesh.geometry.index_map().size_global
    return pytest.approx(sizes | {"dim": data.mesh.geometry.dim, "nodes": nodes})


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_gmsh_versions_and_encodings(folder, version, binary, named):
    boxes = [box if named else (*box[:2], None, None) for box in BOXES]
    clean = summary(write_boxes(folder / "clean.msh", boxes))
    assert summary(write_boxes(folder / "a.msh", boxes, 3, 1, version, binary)).expected == clean
    assert len(clean.expected) == 4 + 4 * named


def with_spare_nodes(text):
    """Every node's number is tripled, and two nodes that no cell has lie off the plane."""
    head, nodes, elements = re.split(rb"\$Nodes\n\d+\n|\$EndNodes\n\$Elements\n", text)
    nodes = [
        b"%d %s" % (3 * int(row.split()[0]), row.split(None, 1)[1]) for row in nodes.splitlines()
    ]
    count, *rows, end = (row.split() for row in elements.splitlines())
    rows = [[*row[:5], *(b"%d" % (3 * int(node)) for node in row[5:])] for row in rows]
    nodes = [b"$Nodes", b"%d" % (len(nodes) + 2), b"1 7 7 7", *nodes, b"10000 0 0 5", b"$EndNodes"]
    return head + b"\n".join([*nodes, b"$Elements", *map(b" ".join, [count, *rows, end])])


MSH_FORMS = {
    "crlf": lambda text: text.replace(b"\n", b"\r\n"),
    "bom": lambda text: codecs.BOM_UTF8 + text,
    "no last newline": bytes.rstrip,
    "spare nodes": with_spare_nodes,
}


@pytest.mark.parametrize("form", MSH_FORMS)
def test_forms_of_a_flat_gmsh_file(folder, form):
    clean = write_boxes(folder / "clean.msh", BOXES, dim=2, version=2.2)
    changed = write_text(folder / "a.msh", MSH_FORMS[form](clean.read_bytes()))
    assert summary(changed).expected == summary(clean)
    assert summary(changed).expected["dim"] == 2


INP_FORMS = {
    "crlf": DECK.replace("\n", "\r\n"),
    "bom": codecs.BOM_UTF8 + DECK.encode(),
    "utf-16": DECK.encode("utf-16"),
    "lower case": DECK.lower(),
    "latin-1 comments": DECK.replace("*Node\n", "** Maß ±1 µm\n*Node\n** é\n").encode("latin-1"),
    "zero third coordinate": re.sub(r"(?m)^(\d+, [013], [01])$", r"\1, 0.", DECK),
    "unused node": DECK.replace("*Node\n", "*Node\n900, 5, 5, 5\n"),
    "fortran and blanks": DECK.replace("12, 3, 0", "12, 0.3D+01, ,").replace(", ", " ,\t"),
    "continued lines": DECK.replace("cpe3, ", "cpe3,\n").replace("3, 11, ", "3, 11,\n"),
    "node surface": DECK.replace(
        "*NSET, NSET=top\n13, 14", "*SURFACE, NAME=top, TYPE=NODE\n13,\n14, 1."
    ),
    "clockwise part": DECK.replace(
        "11, 12, 13\n4, 11, 13, 14", "13, 12, 11\n4, 11, 14, 13"
    ).replace("S2", "S1"),
    "one part": f"*Part, name=p\n{DECK}*End Part\n*Instance, name=i, part=p\n*End Instance",
}


@pytest.mark.parametrize("form", INP_FORMS)
def test_forms_of_an_abaqus_deck(folder, form):
    clean = summary(write_text(folder / "clean.inp", DECK))
    assert INP_FORMS[form] != DECK
    assert summary(write_text(folder / "a.inp", INP_FORMS[form])).expected == clean


def write_xdmf(path, part):
    with io.XDMFFile(COMM, path, "w") as file:
        file.write_mesh(to_mesh([part]))
    return path


@pytest.mark.parametrize("suffix", [".msh", ".med", ".inp", ".xdmf"])
def test_upper_case_extensions_in_a_path_with_spaces_and_accents(folder, suffix):
    place = folder / "Zoë's pièces #2"
    place.mkdir(exist_ok=True)
    path, write = (
        place / f"arbre à cames{suffix}",
        {
            ".inp": lambda path: write_text(path, DECK),
            ".xdmf": lambda path: write_xdmf(path, block([0, 0], [1, 2], 3)),
        }.get(suffix, lambda path: write_boxes(path, BOXES)),
    )
    clean = summary(write(path))
    assert (
        summary(write_text(path.with_suffix(suffix.upper()), path.read_bytes())).expected == clean
    )


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
@pytest.mark.parametrize("name", ['pipe 6"', "<a> & 'b', c", "Gehäuse $1$"])
def test_names_come_out_as_typed(folder, name, encoding):
    text = write_boxes(folder / "clean.msh", BOXES, dim=2).read_text().replace("hub", name)
    quoted = name if '"' in name else f'"{name}"'
    for file, contents in [("a.msh", text), ("a.inp", DECK.replace("strip", quoted))]:
        data = dm.read_assembly(write_text(folder / file, contents.encode(encoding)))
        assert named_measure(data, name) == pytest.approx(2)


def assert_refused(path, cause):
    with pytest.raises(dm.MeshFileError, match=f"{re.escape(path.name)}.*({cause})"):
        dm.read_assembly(write_text(path.with_name("sound.inp"), DECK), path)


@pytest.mark.parametrize("suffix", [".msh", ".med", ".inp", ".xdmf"])
def test_missing_and_empty_files(folder, suffix):
    assert_refused(folder / f"a{suffix}", "no such file")
    assert_refused(write_text(folder / f"a{suffix}", ""), "empty")


@pytest.mark.parametrize("share", [0.05, 0.5, 0.99])
@pytest.mark.parametrize("form", ["2.2", "2.2 binary", "4.1", "4.1 binary", "med", "xdmf", "h5"])
def test_truncated_files(folder, form, share):
    if form in ("xdmf", "h5"):
        path = write_xdmf(folder / "a.xdmf", block([0, 0], [1, 1], 9))
    elif form == "med":
        path = write_boxes(folder / "a.med", BOXES)
    else:
        path = write_boxes(folder / "a.msh", BOXES, 3, 1, float(form[:3]), "binary" in form)
    cut = path.with_suffix(".h5") if form == "h5" else path
    whole = cut.read_bytes()
    write_text(cut, whole[: int(share * len(whole))])
    assert_refused(path, "truncated")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (DECK[: DECK.index(", 14\n*ELSET")], "truncated"),
        (f"*Part, name=p\n{DECK}", "truncated"),
        (DECK.replace("13, 3, 1", "13, 2, 0"), r"near \(2, 0\) is flat"),
        (DECK.replace("4, 11, 13, 14", "4, 11, 13, 13"), "same node"),
        (DECK.replace("14, 1, 1", "14, 3, 0.5"), "one of them is inverted"),
        (DECK.replace("12, 3, 0", "12, NaN, 0"), "not finite"),
        (DECK.replace("11, 1, 0", "4, 1, 0"), "node 4 2 times"),
        (DECK + "*Instance, name=a, part=b\n1, 0, 0\n*End Instance", r"'b', which is no \*PART"),
        (DECK + "*Ngen\n1, 9", r"\*NGEN"),
        (DECK + "*Node, system=S\n20, 1, 90", "SYSTEM"),
        (DECK + "*Include, input=gone.inp", "gone.inp', which is missing"),
        (DECK + "*Include, input=a.inp", "in a circle"),
    ],
    ids=lambda value: value[-12:],
)
def test_faulty_decks(folder, text, cause):
    assert_refused(write_text(folder / "a.inp", text), cause)


def deck_of(points, cells, kind):
    nodes = (", ".join(map(str, [k + 1, *x])) for k, x in enumerate(points))
    elements = (", ".join(map(str, [k + 1, *cell + 1])) for k, cell in enumerate(cells))
    return "\n".join(["*Node", *nodes, f"*Element, type={kind}", *elements])


def test_inverted_cells(folder):
    points, cells = block([0] * 3, [1] * 3, 3, jitter=0)
    path = folder / "a.inp"
    either_way = dm.read_assembly(write_text(path, deck_of(points, cells, "C3D4")))
    assert measure(either_way, either_way.parts, 0) == pytest.approx(1)

    pushed = points + 0.6 * (np.abs(points - 1 / 3) < 1e-9).all(axis=1, keepdims=True)
    with pytest.raises(dm.MeshFileError, match=r"a\.xdmf.*inverted"):
        dm.read_assembly(write_xdmf(folder / "a.xdmf", (pushed, cells)))

    backward = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
    backward[40] ^= True
    cells[backward] = cells[backward][:, [1, 0, 2, 3]]
    with pytest.raises(dm.MeshFileError, match=r"a\.inp.*is inverted \(1 in all\)"):
        dm.read_assembly(write_text(path, deck_of(points, cells, "C3D4")))

    points, cells = block([0, 0], [1, 1], 1, boxes=True)
    with pytest.raises(dm.MeshFileError, match=r"a\.inp.*inverted in part"):
        dm.read_assembly(write_text(path, deck_of(points, cells, "CPS4")))


@pytest.mark.parametrize("binary", [False, True])
def test_a_gmsh_file_with_a_coordinate_that_is_nan(folder, binary):
    text = write_boxes(folder / "clean.msh", BOXES, 2, 1, 2.2, binary).read_bytes()
    three, nan = (np.float64(x).tobytes() if binary else b" %g " % x for x in (3, np.nan))
    start = text.index(b"$Nodes")
    changed = text[:start] + text[start:].replace(three, nan, 1)
    assert_refused(write_text(folder / "a.msh", changed), "not finite")
