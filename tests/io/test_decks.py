"""The syntax of Abaqus and CalculiX decks: scopes, sets, surfaces, includes, and faults."""

import re
import tracemalloc
import warnings

import numpy as np
import pytest
from blocks import COMM
from mesh_files import CUBE, CUBES, INSTANCES, damaged, write_text

import dolfinx_mortar as dm
from dolfinx_mortar.io.abaqus.reader import read_abaqus


def parsed(folder, text):
    return read_abaqus(write_text(folder / "a.inp", text))


def numbers(file, name):
    """Those of the nodes in a node set, or on a surface."""
    sets = [each.points for each in file.node_sets if each.name == name]
    rows = sets or [g.members.ravel() for g in file.groups if (g.name, g.dim) == (name, 2)]
    return sorted(set(file.labels[np.concatenate(rows), 1].tolist()))


TOP, BOTTOM = [15, 16, 17, 18], [1, 2, 3, 4]
ENDS = "*SURFACE, NAME=T\n2, S2\n*SURFACE, NAME=B\n1, S1\n*SURFACE, NAME=TB\n1, S1\nUP, s2\n"


@pytest.mark.serial
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("*NSET, NSET=X, GENERATE\n5, 14", [5, 6, 7, 8, 11, 12, 13, 14]),
        ("*NSET, NSET=X, GEN\n2, 2000000000, 5\n3, 3", [2, 3, 7, 12, 17]),
        ("*NSET, NSET=X,\nGENERATE\n1, 4", BOTTOM),
        ("*NSET, NSET=X, ELSET=LOW", list(range(1, 9))),
        ("*NSET, NSET=X\nlate, 3\n*NSET, NSET=LATE\n1, 2\n*NSET, NSET=x\nX, 4, 0, 0", BOTTOM),
        ("*NSET, NSET=A\n1\n*NSET, NSET=X\nA\n*NSET, NSET=A\n2", [1]),
        ("*NSET, NSET=X\n1\n*NSET, NSET=Q\nX, 2\n*NSET, NSET=X\nQ", [1, 2]),
        ("*ELSET, ELSET=A\nLOW\n*ELSET, ELSET=LOW\n2\n*NSET, NSET=X, ELSET=A", list(range(1, 9))),
        ("*SURFACE, NAME=X\nLOW, S2\n*ELSET, ELSET=LOW\n2", [5, 6, 7, 8, *TOP]),
        ("*NSET, NS=X\n1, 2\n** a comment\n\n  3,\t4,", BOTTOM),
        ("*SURFACE, NAME=X\nMYSET, S2\n*ELSET, ELSET=My Set\n2", TOP),
        ("*SURFACE, NAME=X\nUP,", list(range(11, 19))),
        (
            "*SURFACE, NAME=X, TYPE=NODE\nX, 1.\n17\n18\n*NSET, NSET=Y\n1\n*NSET, NSET=x\n15, 16",
            TOP,
        ),
        (ENDS + "*SURFACE, NAME=X, COMBINE=UNION\nT, B", BOTTOM + TOP),
        (ENDS + "*SURFACE, NAME=X, COMBINE=INTERSECTION\nTB, B", BOTTOM),
        (ENDS + "*SURFACE, NAME=X, COMBINE=DIFFERENCE\nTB, B", TOP),
    ],
)
def test_sets_and_surfaces(folder, text, expected):
    file = parsed(folder, CUBES + text)
    assert (numbers(file, "X"), file.notes) == (expected, [])


@pytest.mark.serial
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("2.\n", "0.2+1\n"),
        ("2.\n", "20.d-1\n"),
        ("2.\n", "2.,\n"),
        ("18, 0., 1., 2.\n", "18, , 1, +.2E1, 0., 0., 1.\n"),
        ("2, 1., 0., 0.\n", "2, 1.\n2, 1., 0., 0.\n"),
        ("2, 11, 12, ", "2, 11,\n** a comment\n12, "),
        ("17, 18\n", "17, 18, 0, 0,\n2, 11, 12, 13, 14, 15, 16, 17, 18\n"),
        ("*ELEMENT, TYPE=C3D8", "  * Element , ty = c3d8rh"),
    ],
)
def test_spellings_of_nodes_and_elements(folder, old, new):
    files = [parsed(folder, text) for text in (CUBES, CUBES.replace(old, new))]
    assert old in CUBES
    np.testing.assert_array_equal(*([f.points[b.nodes] for b in f.blocks] for f in files))


def test_cylindrical_coordinates(folder):
    file = parsed(folder, CUBE + "*NODE, SYSTEM=C\n9, 2., 150., 3.")
    assert file.points[-1] == pytest.approx([-(3**0.5), 1, 3])


def test_instances_are_placed_and_keep_their_own_names(folder):
    data = dm.read_assembly(write_text(folder / "a.inp", INSTANCES))
    names = {"P-1.LOW", "P 2.LOW", "Both", "P-1.Lid", "P 2.Lid", "Seat", "Set-1"}
    assert set(data.physical_groups) == names | {"P-1.Set-1", "P 2.Set-1"}
    assert COMM.allreduce(len(data.find("Both"))) == 2
    file = read_abaqus(folder / "a.inp")
    np.testing.assert_allclose(file.points[8:10], [[1, 0, 1], [1, 1, 1]], atol=1e-15)
    assert [numbers(file, name) for name in ("P-1.Set-1", "Set-1")] == [BOTTOM, [1, 2, 5, 6]]
    assert [side.name for side in file.joints[0].sides] == ["Seat", "P-1.Lid"]


@pytest.mark.serial
def test_an_instance_may_hold_its_own_mesh(folder):
    text = f"*Part, name=P\n*End Part\n*Instance, name=I, part=P\n0, 0, 4\n{CUBE}*End Instance"
    file = parsed(folder, text + "\n*Nset, nset=X\nI.1, I.2")
    assert (file.points[:, 2].min(), numbers(file, "X")) == (4, [1, 2])


def test_what_is_skipped_is_counted_in_one_warning(folder):
    extras = (
        "*NODE\n21, 0, 0, 5\n*ELEMENT, TYPE=B31, ELSET=ROD\n3, 15, 21\n4, 16, 21, 1\n"
        "*ELEMENT, TYPE=S4R, ELSET=LID\n5, 15, 16, 17, 18\n*ELEMENT, TYPE=S3\n6, 15, 16, 21\n"
        "*ELEMENT, TYPE=SPRINGA\n7, 1, 15\n*ELEMENT, TYPE=MASS, ELSET=M\n8, 15\n"
        "*ELEMENT, TYPE=DCOUP3D\n9, 21\n*RIGID BODY, NSET=N, REF NODE=21\n"
    )
    counts = r"2 B31, 1 S4R, 1 S3, 1 SPRINGA, 1 MASS, 1 DCOUP3D, 1 \*RIGID BODY\."
    with pytest.warns(UserWarning, match=counts) as caught:
        data = dm.read_assembly(write_text(folder / "a.inp", CUBES + extras))
    assert len(caught) == 1
    assert {name: group.dim for name, group in data.physical_groups.items()} == {
        "LOW": 3,
        "UP": 3,
        "LID": 2,
    }


@pytest.mark.serial
@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("*NSET, NSET=X\n1\n99", "line 25 .* node 99"),
        ("*NSET, NSET=X, GENERTE\n1, 4", "line 23 .* no parameter GENERTE"),
        ("*ELEMENT, TYPE=C3D4\n3, 1, 2, 3, 5, 6", "line 24 .* beyond those of a C3D4"),
        ("*ELEMNT, TYPE=C3D4\n3, 1, 2, 3, 5", r"line 23 .* is it \*ELEMENT"),
        ("*SURFACE, NAME=X\nLOW, INTERIOR", ".*skipped.* interior faces"),
        ("*STEP\n*CONTACT PRINT\n*CONTACT INTERFERENCE", r".*skipped.* 1 \*CONTACT INTERFERENCE"),
        ("*STEP\n*MODEL CHANGE, REMOVE\nLOW", r".*skipped.* 1 \*MODEL CHANGE"),
    ],
)
def test_oddities_are_noted(folder, text, note):
    (found,) = parsed(folder, CUBES + text).notes
    assert re.match(note, found)


@pytest.mark.serial
def test_includes(folder):
    (folder / "mesh").mkdir()
    nodes, elements = CUBE.removeprefix("*NODE\n").split("*ELEMENT, TYPE=C3D8, ELSET=LOW\n")
    for name, text in [
        ("all.inp", "*Node\n*Include, input=mesh\\nodes.inp\n*Element, type=C3D8, input=cells.inp"),
        ("nodes.inp", nodes),
        ("cells.inp", elements),
    ]:
        write_text(folder / "mesh" / name, text)
    assert len(parsed(folder, '*INCLUDE, INP="mesh/all.inp"').blocks[0].nodes) == 1
    write_text(folder / "mesh/nodes.inp", nodes.replace("3, 1.", "3, l."))
    with pytest.raises(ValueError, match=r"line 3 of 'nodes.inp': 'l.' is not a number"):
        read_abaqus(folder / "a.inp")


@pytest.mark.serial
@pytest.mark.parametrize(("files", "each", "cause"), [(40, 1, "32 deep"), (9, 9, "10,000")])
def test_limits_on_includes(folder, files, each, cause):
    for k in range(files):
        write_text(folder / f"{k}.inp", f"*INCLUDE, INPUT={k + 1}.inp\n" * each * (k < files - 1))
    with pytest.raises(ValueError, match=cause):
        read_abaqus(folder / "0.inp")


@pytest.mark.serial
def test_the_limit_on_repeated_includes(folder):
    write_text(folder / "long.inp", "** " + "x" * 2**20)
    with pytest.raises(ValueError, match=r"line 65 .* 64 MiB"):
        parsed(folder, "*INCLUDE, INPUT=long.inp\n" * 100)


CHAIN = "".join(f"*NSET, NSET=S{k}\nS{k + 1}\n" for k in range(200))


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("*NODE\n30, 1., 2.x", 2, "'2.x' is not a number"),
        ("*NODE\n30, 0\n1.5, 0", 3, "not the number of a node"),
        ("*NODE\n30, 0\n3, 7", 3, "node 3 2 times"),
        ("*ELEMENT\n3, 1, 2", 1, "lacks the parameter TYPE"),
        ("*ELEMENT, TYPE=C3D4\n3, 1, 2, 3\n4, 1, 2, 3, 5, 6", 2, "element 3 lacks nodes"),
        ("*ELEMENT, TYPE=C3D4\n3, 1, 2, 3, 5\n4, 1, 2, 3, 99", 3, "node 99"),
        ("*ELEMENT, TYPE=C3D4\n2, 1, 2, 3, 5", 2, "element 2 2 times"),
        ("*NSET, NSET=X, GENERATE\n1, 99999999999999999999", 2, "above the limit"),
        ("*NSET, NSET=X, GENERATE\n1, 9, 0", 2, "steps of 0"),
        ("*NSET, NSET=X\n1\nLOW", 3, "node set 'LOW'"),
        ("*NSET, NSET=X, INSTANCE=I\n1", 1, "no instance 'I'"),
        ("*NSET, NSET=X, IN=I\n1", 1, "INSTANCE or INTERNAL"),
        ("*NSET, NSET=X\nY\n*NSET, NSET=Y\nX", 4, "through itself"),
        (CHAIN, 200, "nested more than 100"),
        ("*SURFACE, NAME=X\n1, S1\n2, S7", 3, "no face S7"),
        ("*SURFACE, NAME=X\n1, S1\n3, S1", 3, "element 3"),
        ("*SURFACE, NAME=X\n1, top", 2, "not the label of a face"),
        ("*SURFACE, NAME=X, COMBINE=UNION\nY", 2, "surface 'Y'"),
        ("*PART, NAME=P\n*PART, NAME=Q", 2, "before the"),
        ("*END PART", 1, "ends no"),
        ("*INSTANCE, NAME=I, PART=P\n0, 0, 0\n1, 1, 1, 1, 1, 1, 90", 3, "two points of an axis"),
    ],
    ids=lambda value: str(value)[-12:],
)
def test_a_fault_has_its_file_line_and_cause(folder, text, line, cause):
    line += CUBES.count("\n")
    with pytest.raises(dm.MeshFileError, match=rf"line {line} of 'a\.inp': .*{cause}"):
        dm.read_assembly(write_text(folder / "a.inp", CUBES + text))


JOINTS = """\
*SURFACE, NAME=N, TYPE=NODE
Set-1, 1.
*SURFACE, NAME=C, COMBINE=UNION
Seat, P-1.Lid
*SURFACE, NAME=F
Both
*NSET, NSET=E, ELSET=Both
*ELEMENT, TYPE=SPRINGA
7, P-1.1, 1
*TIE, NAME=T, CYCLIC SYMMETRY, POSITION TOLERANCE=1.D-3
N, C
*CYCLIC SYMMETRY MODEL, N=4, TIE=T
0, 0, 0, 0, 0, 1
*CONTACT PAIR, INTERACTION=I
F, C
*SURFACE INTERACTION, NAME=I
*FRICTION
0.2
"""


@pytest.mark.serial
@pytest.mark.timeout(60)
@pytest.mark.parametrize("text", [CUBES + ENDS, INSTANCES + JOINTS], ids=["flat", "instances"])
def test_damaged_decks_give_a_result_or_a_message(folder, text):
    random, results = np.random.default_rng(0), 0
    tracemalloc.start()
    for _ in range(300):
        try:
            parsed(folder, damaged(text, random))
            results += 1
        except ValueError as error:
            assert re.match(r"line \d+ of 'a.inp': |it has no cells", str(error))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert results > 20
    assert peak < 50e6
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for _ in range(150):
            try:
                dm.read_assembly(write_text(folder / "a.inp", damaged(text, random)))
            except dm.MeshFileError as error:
                assert error.__cause__ is None or type(error.__cause__) is ValueError
