"""Dofs, measures, sides and joints by the names and numbers in a file."""

import basix.ufl
import numpy as np
import pytest
import ufl
from blocks import COMM
from dolfinx import fem, la
from mesh_files import CUBE, CUBES, INSTANCES, part_count, places, volume, write_boxes, write_text
from physics import constant, integral

import dolfinx_mortar as dm
from dolfinx_mortar.compat import collapse
from dolfinx_mortar.meshes.redistribution import redistribute


def read(folder, text):
    return dm.read_assembly(write_text(folder / "a.inp", text))


def held(data, where, degree=1, **options):
    V = fem.functionspace(data.mesh, ("P", degree))
    return places(V, data.dofs(V, where, **options))


def test_a_name_in_three_name_spaces(folder):
    data = read(folder, CUBES + "*NSET,NSET=X\n1,2,3,4\n*ELSET,ELSET=X\n1\n*SURFACE,NAME=X\n2,S2")
    assert held(data, "X")[:, 2].tolist() == [0] * 4
    assert held(data, "x", dim=2)[:, 2].tolist() == [2] * 4
    assert len(held(data, "X", dim=3)) == 8
    data = read(folder, CUBES + "*ELSET,ELSET=X\n1\n*SURFACE,NAME=X\n2,S2")
    with pytest.raises(ValueError, match="dim=3 or dim=2"):
        held(data, "X")


@pytest.mark.parametrize(
    ("nodes", "counts"),
    [("1,2,3,4,17,18", (6, 12)), ("1,7", (2, 2)), ("LOW", (8, 27))],
)
def test_a_node_set_holds_what_it_does_in_the_decks_elements(folder, nodes, counts):
    data = read(folder, f"{CUBES}*NSET,NSET=LOW,ELSET=LOW\n*NSET,NSET=FIX\n{nodes}")
    assert (len(held(data, "FIX")), len(held(data, "FIX", 2))) == counts


def test_inner_nodes_are_held(folder):
    grid = np.arange(1, 28).reshape(3, 3, 3)
    nodes = [f"{n}, {x}, {y}, {z}" for (z, y, x), n in np.ndenumerate(grid)]
    corners = np.array([0, 1, 4, 3, 9, 10, 13, 12])
    cells = [", ".join(map(str, [n, *(n + corners)])) for n in grid[:2, :2, :2].ravel()]
    sets = ["*NSET, NSET=HELD, GENERATE", "1, 18", "*NSET, NSET=MID", "14"]
    sets += ["*SURFACE, NAME=INNER", "1, S2", "*SURFACE, NAME=BOTH", "1, S1", "1, S2"]
    data = read(folder, "\n".join(["*NODE", *nodes, "*ELEMENT, TYPE=C3D8", *cells, *sets]))
    assert (len(held(data, "HELD")), held(data, "MID").tolist()) == (18, [[1, 1, 1]])
    with pytest.raises(ValueError, match="inside the mesh"):
        data.ds("INNER")
    with pytest.warns(UserWarning, match="leaves them out"):
        data.ds("BOTH")


def test_dofs_are_those_that_dolfinx_locates(folder):
    data = dm.read_assembly(write_boxes(folder / "a.msh", [(0, 1, "bar", "end")]))
    vector, scalar = (
        basix.ufl.element("P", "tetrahedron", k, shape=s) for k, s in ((2, (3,)), (3, ()))
    )
    V, W = (
        fem.functionspace(data.mesh, e) for e in (vector, basix.ufl.mixed_element([vector, scalar]))
    )
    for name, dim in (("end", 2), ("bar", 3)):
        data.mesh.topology.create_connectivity(dim, 3)
        for space in (V, V.sub(2), W, W.sub(0), W.sub(0).sub(1)):
            expected = np.sort(fem.locate_dofs_topological(space, dim, data.find(name)))
            np.testing.assert_array_equal(data.dofs(space, name), expected, strict=True)
        for space in (V.sub(1), W.sub(0)):
            copy, in_parent = collapse(space)
            own, copied = data.dofs((space, copy), name)
            np.testing.assert_array_equal([own, in_parent[copied]], [data.dofs(space, name)] * 2)


def test_numbers_and_names_of_instances(folder):
    data = read(folder, INSTANCES)
    assert (part_count(data), volume(data)) == pytest.approx((2, 2))
    assert held(data, ["P-1.2", "p 2.2"]).tolist() == [[1, 0, 0], [1, 1, 1]]
    assert not held(data, "P-1.Set-1")[:, 2].any()
    assert not held(data, "Set-1")[:, 1].any()
    assert len(held(data, "_Seat_S1")) == 8
    V = fem.functionspace(data.mesh, ("P", 1))
    (interface,) = dm.Coupling(V, interfaces=data.ties).interfaces
    assert (interface.parts, interface.area) == ((1, 0), pytest.approx(1))
    for where, error, message in [
        ([2], KeyError, r"\['P-1.2', 'P 2.2'\]"),
        ([99], KeyError, "No cell has a node 99"),
        ("Set-2", KeyError, "Unknown set 'Set-2'.*Set-1"),
        ("RP", ValueError, "no dofs at 'RP'"),
        ([1.0], TypeError, "not 1.0"),
        ([], ValueError, "empty"),
    ]:
        with pytest.raises(error, match=message):
            data.dofs(V, where)
    with pytest.raises(ValueError, match="belong to no cell"):
        data.dP("RP")
    with pytest.raises(ValueError, match="not on this assembly's mesh"):
        read(folder, CUBE).dofs(V, "LOW")


def test_the_sets_of_a_single_instance_have_both_names(folder):
    text = f"*Part, name=P\n{CUBE}*End Part\n*Instance, name=P-1, part=P\n*End Instance"
    data = read(folder, text)
    assert list(data.physical_groups) == ["LOW"]
    assert [len(held(data, where)) for where in ("LOW", "P-1.LOW", 3, "P-1.3")] == [8, 8, 1, 1]


OVERLAPS = """*SURFACE, NAME=SIDE
1, S3
2, S3
*SURFACE, NAME=CORNER
2, S3
2, S2
2, S4
*NSET, NSET=PROBE
1, 2, 5, 6
*ELSET, ELSET=ALL
LOW, UP
"""


@pytest.mark.filterwarnings("error")
def test_overlapping_groups_are_whole_in_one_form(folder):
    data = read(folder, CUBES + OVERLAPS)
    measures = [data.ds("SIDE"), data.ds("CORNER"), data.ds("PROBE"), data.ds("SIDE", "CORNER")]
    measures += [data.dx("ALL"), data.dx("UP", degree=1), ufl.dx]
    form = sum(constant(data.mesh, 10**k) * measure for k, measure in enumerate(measures))
    assert integral(form) == pytest.approx(2124132, abs=1e-6)
    assert data.dx("ALL").subdomain_data() is data.cell_tags
    assert COMM.allreduce(len(data.side("SIDE")[0].indices)) == 2
    with pytest.raises(KeyError, match="Unknown surface 'UP'"):
        data.side("UP")


def test_names_and_numbers_survive_refinement_and_a_move(folder):
    data = read(folder, CUBES + OVERLAPS + "*NSET, NSET=FIX\n1, 2, 3, 4, 17, 18")
    fine = redistribute(dm.refine(dm.refine(data)), None)
    del data
    assert [len(held(fine, where)) for where in ("FIX", "SIDE", [7], [1, 2])] == [30, 45, 1, 5]
    owned = fine.mesh.topology.index_map(2).size_local
    assert COMM.allreduce(np.count_nonzero(fine.side("PROBE")[0].indices < owned)) == 16
    x = ufl.SpatialCoordinate(fine.mesh)
    assert integral((1 + x[0]) * fine.dP("FIX")) == pytest.approx(9)


def test_point_loads_reach_vertices_and_the_middles_of_edges(folder):
    path = write_boxes(folder / "a.msh", [(0, 1, "bar", "end")], order=2, version=2.2)
    rows = path.read_text().split("$Nodes\n")[1].split("$EndNodes")[0].splitlines()[1:]
    nodes = np.loadtxt(rows)[[0, 20, -1]]
    data = dm.read_assembly(path)
    V = fem.functionspace(data.mesh, ("P", 2))
    load = ufl.inner(3.0, ufl.TestFunction(V)) * data.dP(nodes[:, 0].astype(int))
    b = fem.assemble_vector(fem.form(load))
    b.scatter_reverse(la.InsertMode.add)
    values = b.array[: V.dofmap.index_map.size_local]
    loaded = np.flatnonzero(np.abs(values) > 1e-12)
    np.testing.assert_allclose(values[loaded], 3)
    np.testing.assert_allclose(places(V, loaded), np.unique(nodes[:, 1:], axis=0), atol=1e-9)


SIDES = """*NSET, NSET=N
11, 12, 13, 14
*SURFACE, NAME=NODES, TYPE=NODE
N
*SURFACE, NAME=SEAT
2, S1
*SURFACE, NAME=LID
1, S2
*SURFACE INTERACTION, NAME=I
"""


@pytest.mark.parametrize(
    "joint",
    [
        "*TIE, NAME=T, POS=0.01\nNODES, LID",
        "*CONTACT PAIR, INTERACTION=I, TIED\nSEAT, LID",
        "*SURFACE BEHAVIOR, PRESSURE-OVERCLOSURE=TIED\n*FRICTION\n1\n"
        "*CONTACT PAIR, INT=i\nSEAT, LID",
    ],
)
def test_ties(folder, joint):
    data = read(folder, CUBES + SIDES + joint)
    (interface,) = dm.Coupling(
        fem.functionspace(data.mesh, ("P", 1)), interfaces=data.ties
    ).interfaces
    assert (interface.parts, interface.area, data.contacts) == ((1, 0), pytest.approx(1), [])


def test_the_position_tolerance_bridges_a_gap(folder):
    lifted = CUBES.replace("., 1.\n", "., 1.3\n").replace("., 1.3\n", "., 1.\n", 4)
    wide, narrow = (
        read(folder, f"{lifted}{SIDES}*TIE, NAME=T, POSITION TOLERANCE={length}\nSEAT, LID")
        for length in (0.31, 0.29)
    )
    with pytest.warns(dm.GapWarning):
        coupling = dm.Coupling(fem.functionspace(wide.mesh, ("P", 1)), interfaces=wide.ties)
    assert coupling.interfaces[0].gap == pytest.approx(0.3)
    with pytest.raises(dm.CouplingError, match=r"'SEAT' and 'LID'\) do not touch"):
        dm.Coupling(fem.functionspace(narrow.mesh, ("P", 1)), interfaces=narrow.ties)


def test_a_position_tolerance_below_the_default_counts_too(folder):
    lifted = CUBES.replace("., 1.\n", "., 1.01\n").replace("., 1.01\n", "., 1.\n", 4)
    data = read(folder, f"{lifted}{SIDES}*TIE, NAME=T, POSITION TOLERANCE=0.009\nSEAT, LID")
    with pytest.raises(dm.CouplingError, match=r"position tolerance is 0\.009.* up to 0\.01,"):
        dm.Coupling(fem.functionspace(data.mesh, ("P", 1)), interfaces=data.ties)


@pytest.mark.parametrize("sides", ["A, B", "B, A"])
def test_cyclic_symmetry_in_either_sense(folder, sides):
    text = (
        f"{CUBE}*SURFACE, NAME=A\n1, S4\n*SURFACE, NAME=B\n1, S5\n*TIE, NAME=T, CYCLIC SYMMETRY\n"
    )
    data = read(folder, f"{text}{sides}\n*CYCLIC SYMMETRY MODEL, N=4\n1, 1, 0, 1, 1, 2")
    coupling = dm.Coupling(fem.functionspace(data.mesh, ("P", 1)), interfaces=data.ties)
    assert coupling.interfaces[0].area == pytest.approx(1)


def test_contacts(folder):
    pair = (
        "*CONTACT PAIR, INTERACTION=I\nSEAT, LID\n*CLEARANCE, SLAVE=SEAT, MASTER=LID, VALUE=-.1\n"
    )
    data = read(
        folder,
        f"{CUBES}{SIDES}{pair}*STEP\n*CHANGE FRICTION, INTERACTION=J\n*FRICTION\n0.5\n*END STEP",
    )
    (contact,) = data.contacts
    assert (contact.first[0].name, contact.gap, contact.non_mortar, data.ties) == (
        "SEAT",
        -0.1,
        0,
        [],
    )


def test_a_pair_given_both_ways_with_the_clearance_of_its_set(folder):
    text = "*CONNECTOR BEHAVIOR\n*FRICTION\n0.3\n*CONTACT PAIR, INTERACTION=I, CPSET=C\n"
    text += "SEAT, LID\nLID, SEAT\n*CLEARANCE, CPSET=C, VALUE=0.01"
    (contact,) = read(folder, CUBES + SIDES + text).contacts
    assert (contact.first[0].name, contact.gap) == ("SEAT", 0.01)


@pytest.mark.parametrize("face", ["E1", "S3"])
def test_the_edge_of_a_shell(folder, face):
    shell = f"*ELEMENT, TYPE=S4\n9, 1, 2, 3, 4\n*SURFACE, NAME=X\n9, {face}"
    data = read(folder, CUBE.partition("*ELEMENT")[0] + shell)
    assert held(data, "X").tolist() == [[0, 0, 0], [1, 0, 0]]
    with pytest.warns(UserWarning, match="skipped"), pytest.raises(KeyError, match="'X'"):
        read(folder, CUBE + shell).ds("X")


@pytest.mark.filterwarnings("ignore:In '")
@pytest.mark.parametrize("seed", range(12))
def test_a_node_set_holds_no_more_where_its_cells_are_split(folder, seed):
    """The unsplit cube tells what is right. Both have a dof at each point of the same grid."""
    random = np.random.default_rng(seed)
    chosen = random.permutation(8)[: random.integers(2, 8)] + 1
    nodes = f"*NSET, NSET=X\n{', '.join(map(str, chosen))}\n"
    mixed = CUBES.replace("C3D8, ELSET=UP\n2, 11, 12, 13, 14,", "C3D4\n2, 11, 12, 13,")
    whole, split = (
        read(folder, CUBE + nodes),
        read(folder, mixed.replace(", 16, 17, 18", "") + nodes),
    )
    assert held(split, "X", 2).tolist() == held(whole, "X", 2).tolist()
    areas = []
    for data in (whole, split):
        try:
            areas.append(integral(constant(data.mesh, 1) * data.ds(["X"])))
        except ValueError:
            areas.append(0)
    assert areas[1] == pytest.approx(areas[0])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("*FRICTION\nO.3\n*CONTACT PAIR, INTERACTION=I\nSEAT, LID", "not a number"),
        ("*SURFACE BEHAVIOR, NO SEPARATION\n*CONTACT PAIR, INTERACTION=I\nSEAT, LID", "NO SEP"),
        ("*CONTACT PAIR, INTERACTION=J\nSEAT, LID", "'J' is not defined"),
        ("*CONTACT PAIR, INTERACTION=I, TIED\nSEAT", "with itself"),
        ("*FRICTION, ANISOTROPIC\n0, .3\n*CONTACT PAIR, INTERACTION=I\nSEAT, LID", "friction"),
        ("*CONTACT PAIR\nSEAT, LID\n*CLEARANCE, SLAVE=SEAT, MASTER=LD, VALUE=1", "no pair fits"),
        ("*FRICTION, TAUMAX=5\n.3\n*CONTACT PAIR, INTERACTION=I\nSEAT, LID", "TAUMAX"),
        ("*CONTACT", "general contact"),
        ("*TIE, NAME=T, FLUID PERIODIC\nSEAT, LID", "fluid"),
        ("*TIE, NAME=T\nSEAT, GONE", "'GONE' is not defined"),
        ("*TIE, NAME=T, CYCLIC SYMMETRY\nSEAT, LID", "no .CYCLIC SYMMETRY MODEL"),
        ("*SURFACE, NAME=P, TYPE=NODE\n11\n*TIE, NAME=T\nP, LID", "covers no facet"),
    ],
)
def test_a_joint_that_cannot_be_honoured_is_refused(folder, text, cause):
    data = read(folder, CUBES + SIDES + text)
    with pytest.raises(dm.CouplingError, match=cause):
        _ = data.ties, data.contacts


@pytest.mark.parametrize(("law", "value"), [("\n0.3, 80", 0.3), (", ROUGH", np.inf), ("\n0", 0)])
def test_a_pair_has_the_friction_of_its_interaction(folder, law, value):
    text = f"*FRICTION{law}\n*CONTACT PAIR, INTERACTION=I\nSEAT, LID"
    assert [pair.friction for pair in read(folder, CUBES + SIDES + text).contacts] == [value]


@pytest.mark.parametrize(
    ("before", "after", "first"),
    [
        ("", "*STEP\n*CHANGE FRICTION, INTERACTION=I\n*FRICTION\n0.3", 0),
        ("*FRICTION\n0.2\n", "*STEP\n*CHANGE FRICTION, INTERACTION=I\n*FRICTION\n0.1", 0.2),
        ("*FRICTION\n0.1, 0, 1\n0.4, 0, 50\n", "", 0.1),
    ],
)
def test_friction_that_varies_has_its_first_value_and_a_warning(folder, before, after, first):
    data = read(folder, f"{CUBES}{SIDES}{before}*CONTACT PAIR, INTERACTION=I\nSEAT, LID\n{after}")
    with pytest.warns(UserWarning, match="changes between steps"):
        assert data.contacts[0].friction == first


def test_each_decks_joints_keep_to_its_own_surfaces(folder):
    text = CUBES + SIDES + "*TIE, NAME=T\nSEAT, LID\n"
    moved = f"*PART, NAME=P\n{text}*END PART\n*INSTANCE, NAME=I, PART=P\n5, 0, 0\n*END INSTANCE"
    data = dm.read_assembly(write_text(folder / "a.inp", text), write_text(folder / "b.inp", moved))
    found = dm.Coupling(fem.functionspace(data.mesh, ("P", 1)), interfaces=data.ties).interfaces
    assert [(each.tie, each.parts) for each in found] == [(0, (1, 0)), (1, (3, 2))]
    assert held(data, ["a.1", "b.1", "b.I.2"])[:, 0].tolist() == [0, 5, 6]
