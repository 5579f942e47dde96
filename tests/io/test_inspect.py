"""The command line, the pictures, timers and progress."""

import json
import re
import sys
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import dolfinx.common
import numpy as np
import pytest
import ufl
from blocks import COMM, polar, ring, to_mesh, two_blocks
from dolfinx import geometry, io
from dolfinx import mesh as dmesh
from mesh_files import CUBES, DECK, write_boxes, write_text
from petsc4py import PETSc
from physics import body_load, clamp, constant, integral, space, stiffness
from programs import run

import dolfinx_mortar as dm
from dolfinx_mortar.__main__ import main
from dolfinx_mortar.io.pictures.canvas import sampled
from dolfinx_mortar.mortar.interfaces.intersections import intersection_pieces

pytestmark = pytest.mark.filterwarnings("ignore:In .* these are skipped")


def inspect(capsys, *arguments, status=0):
    """What rank 0 prints. The others must be silent."""
    assert main(["inspect", *map(str, arguments)]) == status
    printed = capsys.readouterr()
    assert COMM.rank == 0 or printed.out == printed.err == ""
    return COMM.bcast(printed.err if status else printed.out)


def test_parts_interfaces_loose_parts_and_near_misses(folder, capsys):
    odd = '<6" pipe> & $x$'
    boxes = [(0, 1, "shaft", "a"), (1, 2, "hub", "b"), (3.03, 1, "cap", "c"), (9, 1, "lost", "d")]
    text = write_boxes(folder / "a.msh", boxes).read_text().replace("hub", odd)
    path, picture, output = (
        write_text(folder / "b.msh", text),
        folder / "a.svg",
        folder / "new/i.xdmf",
    )
    report = json.loads(inspect(capsys, path, "--json", "--plot", picture, "--output", output))
    assert [part["name"] for part in report["parts"]] == ["shaft", odd, "cap", "lost"]
    assert [part["volume"] for part in report["parts"]] == pytest.approx([1, 2, 1, 1])
    assert report["parts"][1]["box"] == [[1, 0, 0], [3, 1, 1]]
    (interface,), (miss,) = report["interfaces"], report["near_misses"]
    assert (interface["names"], miss["parts"], report["loose_parts"]) == (
        ["shaft", odd],
        [1, 2],
        [2, 3],
    )
    figures = [interface["area"], *interface["covered"], interface["gap"], miss["gap"]]
    assert figures == pytest.approx([1, 1, 1, 0, 0.03])
    assert interface["mesh_ratio"] == pytest.approx(1, abs=0.1)

    table = inspect(capsys, path)
    assert table.count(odd) == 4
    assert "Loose parts, which touch no other: 2 cap, 3 lost" in table
    with pytest.warns(dm.GapWarning, match="parts 1 and 2"):
        report = json.loads(inspect(capsys, path, "--json", "--tolerance", 0.1))
    assert len(report["interfaces"]) == 2
    assert ElementTree.parse(picture).getroot().tag.endswith("svg")
    assert odd in [each.get("Value") for each in ElementTree.parse(output).iter("Information")]
    with io.XDMFFile(COMM, output, "r") as file:
        written = file.read_mesh(name="interfaces")
    assert integral(constant(written, 1) * ufl.dx) == pytest.approx(2)


def test_files_with_unlike_cells_are_separate_meshes(folder, capsys):
    files = [write_boxes(folder / f"{k}.msh", [(k, 1, None, None)], 2, order=k + 1) for k in (0, 1)]
    report = json.loads(inspect(capsys, *files, "--json", "--output", folder / "i"))
    assert [(part["name"], part["degree"]) for part in report["parts"]] == [("0", 1), ("1", 2)]
    assert report["interfaces"][0]["area"] == pytest.approx(1)
    assert "interfaces_1" in (folder / "i.xdmf").read_text()


@pytest.mark.parametrize(
    ("joint", "difference"),
    [
        ("*TIE, NAME=J\nSEAT, LID", None),
        ("*CONTACT PAIR\nSEAT, LID", "0 LOW and 1 UP would be tied .* ties 0 and has 1 in contact"),
        ("*TIE, NAME=J\nTOP, LID", "tie at line 32 of 'a.inp' has sides that do not touch"),
        (
            "*SURFACE INTERACTION, NAME=I\n*FRICTION, ANISOTROPIC\n.2, .1\n"
            "*CONTACT PAIR, INTERACTION=I\nSEAT, LID",
            "cannot be used: its friction is anisotropic",
        ),
        ("*TIE, NAME=J\nSEAT, GONE", "cannot be used: the surface 'GONE' is not defined"),
    ],
)
def test_sets_and_joints_are_listed_and_compared(folder, capsys, joint, difference):
    sets = "*SURFACE,NAME=LID\n1,S2\n*SURFACE,NAME=SEAT\n2,S1\n*SURFACE,NAME=TOP\n2,S2\n"
    path = write_text(folder / "a.inp", f"{CUBES}{sets}*NSET,NSET=TOP\n1,2\n{joint}")
    report, table = json.loads(inspect(capsys, path, "--json")), inspect(capsys, path)
    found = {(each["name"], each["holds"]): each["size"] for each in report["sets"]}
    assert [found["UP", "cells"], found["TOP", "facets"], found["TOP", "nodes"]] == [1, 1, 2]
    assert re.search(difference or "joints agree with the interfaces", table)
    assert bool(report["differences"]) == bool(difference)
    if not difference:
        (declared,) = report["joints"]
        assert (declared["sides"], declared["parts"]) == (["SEAT", "LID"], [[1, 0]])


def test_a_tie_across_a_gap_is_not_found_by_default(folder, capsys):
    lifted = CUBES.replace("., 1.\n", "., 1.3\n").replace("., 1.3\n", "., 1.\n", 4)
    tie = "*SURFACE,NAME=A\n1,S2\n*SURFACE,NAME=B\n2,S1\n*TIE,NAME=T,POSITION TOLERANCE=0.4\nB,A"
    report = json.loads(inspect(capsys, write_text(folder / "a.inp", lifted + tie), "--json"))
    assert report["joints"][0]["area"] == pytest.approx(1)
    assert "not found to touch by default" in report["differences"][0]


def coinciding_area(path):
    """That of the first part's facets whose middles lie on the second, by DOLFINx's own search."""
    data = dm.read_assembly(path, comm=MPI.COMM_SELF)
    mesh, owner = data.mesh, data.mesh.topology.connectivity(2, 3)
    facets = dmesh.exterior_facet_indices(mesh.topology)
    first = data.parts.values[owner.array[owner.offsets[facets]]] == 0
    tree = geometry.bb_tree(mesh, 2, entities=facets[~first])
    middles = dmesh.compute_midpoints(mesh, 2, facets[first])
    nearest = geometry.compute_closest_entity(
        tree, geometry.create_midpoint_tree(mesh, 2, facets[~first]), mesh, middles
    )
    touching = facets[first][geometry.squared_distance(mesh, 2, nearest, middles) < 1e-6]
    tags = dmesh.meshtags(mesh, 2, touching, np.ones(len(touching), dtype=np.int32))
    return integral(constant(mesh, 1) * ufl.ds(1, domain=mesh, subdomain_data=tags))


@pytest.mark.parametrize(
    ("name", "parts", "volume", "area"),
    [
        ("two_blocks_tet4", {"LOWER", "UPPER"}, 1, 1),
        ("two_blocks_tet10", {"LOWER", "UPPER"}, 1, 1),
        ("flange_tet10", {"FEMALE", "MALE"}, None, None),
        ("piston_tet4", None, None, 0),
    ],
)
def test_the_public_meshes(public_meshes, folder, capsys, name, parts, volume, area):
    path = public_meshes / f"{name}.inp"
    outputs = ["--plot", folder / "a.png", "--output", folder / "a.xdmf"]
    report = json.loads(inspect(capsys, path, "--json", *outputs))
    data = dm.read_assembly(path)
    volume = volume or integral(constant(data.mesh, 1) * ufl.dx)
    assert sum(part["volume"] for part in report["parts"]) == pytest.approx(volume, rel=1e-4)
    assert {part["name"] for part in report["parts"]} == (parts or {"PISTON"})
    assert len(report["interfaces"]) == (parts is not None)
    area = coinciding_area(path) if area is None else area
    assert sum(each["area"] for each in report["interfaces"]) == pytest.approx(area, rel=5e-3)
    assert report["loose_parts"] == report["near_misses"] == []


def test_faults_end_in_one_line(folder, capsys):
    deck, solid = (
        write_text(folder / "a.inp", DECK),
        write_boxes(folder / "a.msh", [(0, 1, "a", "b")]),
    )
    for arguments, message in [
        ([folder / "b.msh"], "b.msh': there is no such file"),
        ([folder / "b.msh", "--tolerance", 1e6], "at most 2"),
        ([deck, solid], "differ in dimension"),
        ([deck, "--output", deck], "would be overwritten"),
        ([deck, "--output", folder / "a.vtu"], "must end in .xdmf"),
        ([deck, "--output", deck / "a.xdmf"], "a.inp"),
        ([deck, "--plot", solid], "must end in .png"),
    ]:
        printed = inspect(capsys, *arguments, status=1)
        assert message in printed
        assert printed.count("\n") == 1
    assert deck.read_text() == DECK


@pytest.mark.serial
def test_the_command_is_installed(folder):
    command = Path(sys.executable).with_name("dolfinx-mortar")
    assert "Interfaces: 1" in run(command, "inspect", write_text(folder / "a.inp", DECK))


def solved(dim=2, counts=(40, 50)):
    V = space(to_mesh(two_blocks(dim, counts)), "poisson")
    coupling, bcs = dm.Coupling(V), [clamp(V, lambda x: x[0] < 1e-9)]
    problem = dm.LinearProblem(
        stiffness(V), body_load(V), coupling, bcs=bcs, petsc_options_prefix="p_"
    )
    problem.solve()
    return coupling, problem


@pytest.mark.parametrize(("dim", "counts"), [(2, (40, 50)), (3, (3, 4))])
def test_pictures(folder, dim, counts):
    coupling, problem = solved(dim, counts)
    figures = [
        dm.plot_interfaces(coupling, folder / "a.png", names=["$a", "<b>"]),
        dm.plot_intersections(coupling, 0, folder / "b.png"),
        dm.plot_levels(problem.multigrid, folder / "c.png"),
        dm.plot_convergence({"ours": problem, "halving": 0.5 ** np.arange(9)}, folder / "d.png"),
    ]
    assert len(list(folder.glob("*.png"))) == 4
    if COMM.rank > 0:
        assert figures == [None] * 4
        return
    assert "<b>" in figures[0].legends[0].get_texts()[0].get_text()
    levels = [axes.collections[0].get_offsets() for axes in figures[2].axes]
    assert len(levels) == len(problem.multigrid.hierarchy.operators)
    assert len(levels[0]) == problem.x.size > len(levels[1])
    residuals = figures[3].axes[0].lines[0].get_ydata()
    assert len(residuals) == problem.iterations + 1
    assert residuals[-1] < 1e-8 < residuals[-2]


@pytest.mark.parametrize("boxes", [False, True])
def test_the_drawn_intersections_fill_a_curved_interface(boxes):
    parts = [ring((1, 2), (1, 30, 2), 0.1, boxes), ring((2, 3), (1, 41, 3), 0, boxes)]
    coupling = dm.Coupling(space(to_mesh(parts, weld=polar), "poisson"))
    pairs = coupling.geometry.overlap.pairs
    own = pairs.rows[:, pairs.rows[0] < pairs.owned]
    pieces, _ = intersection_pieces(coupling.geometry.meshes, pairs.surface, own)
    areas = np.linalg.norm(np.cross(*(pieces[:, 1:] - pieces[:, :1]).swapaxes(0, 1)), axis=1) / 2
    assert COMM.allreduce(areas.sum()) == pytest.approx(coupling.interfaces[0].area, rel=1e-6)


def test_rank_0_gets_only_a_sample_of_a_large_picture():
    (rows,) = sampled(COMM, np.arange(1000), most=100)
    assert len(rows) == 100 * (COMM.rank == 0)


@pytest.mark.parametrize("show", [dm.plot_interfaces, dm.plot_intersections, dm.write_interfaces])
def test_names_must_fit_the_parts(folder, show):
    V = space(to_mesh(two_blocks(2, (2, 3))), "poisson")
    with pytest.raises(ValueError, match="each of the 2 parts"):
        show(dm.Coupling(V), file=folder / "joints.xdmf", names=["lone"])
    with pytest.raises(TypeError, match="must be a Coupling"):
        show(V, file=folder / "joints.xdmf")
    assert not list(folder.iterdir())


def test_pictures_of_nothing_are_refused():
    with pytest.raises(ValueError, match="setConvergenceHistory"):
        dm.plot_convergence([])
    with pytest.raises(TypeError, match="Multigrid"):
        dm.plot_levels(None)


def test_phases_are_timed_and_only_long_work_speaks(capfd, monkeypatch):
    PETSc.Log.begin()
    solved()
    assert capfd.readouterr() == ("", "")
    for phase in ("find interfaces", "assemble", "multigrid set-up", "iterations"):
        assert dolfinx.common.timing(f"dolfinx_mortar: {phase}")[0] > 0
        assert PETSc.Log.Event(f"dolfinx_mortar: {phase}").getPerfInfo()["count"] > 0
    monkeypatch.setenv("DOLFINX_MORTAR_PROGRESS", "0")
    solved()
    out, err = capfd.readouterr()
    assert out == ""
    assert ("solve: iterations: step 3, residual" in err) == bool(err) == (COMM.rank == 0)
