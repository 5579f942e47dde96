"""Small mesh files, and the sizes of what is read from them."""

import os
from pathlib import Path

import gmsh
import numpy as np
import pytest
import ufl
from blocks import COMM
from physics import constant, integral

from dolfinx_mortar.geometry.reference.jacobians import cell_volumes


def public_decks():
    """The folder with the public CalculiX, Exodus and Nastran files."""
    meshes = os.environ.get("DOLFINX_MORTAR_MESHES")
    folder = os.environ.get("DOLFINX_MORTAR_DECKS", meshes and Path(meshes).parent / "decks")
    if not folder or not Path(folder).is_dir():
        pytest.skip("DOLFINX_MORTAR_DECKS does not name the folder of the public decks")
    return Path(folder)


def volume(data, name=None):
    """That of a mesh or of a group of cells, without a form to compile."""
    volumes = cell_volumes(data.mesh)
    return COMM.allreduce((volumes if name is None else volumes[data.find(name)]).sum())


def part_count(data):
    return COMM.allreduce(data.parts.values.max(initial=0), max) + 1


def places(V, dofs):
    """The distinct coordinates of some dofs of a scalar space, from all ranks."""
    x = np.concatenate(COMM.allgather(V.tabulate_dof_coordinates()[dofs]))
    return np.unique(x.round(9) + 0.0, axis=0)


def measure(data, tags, value):
    kind = "dx" if tags.dim == data.mesh.topology.dim else "ds"
    return integral(
        constant(data.mesh, 1) * ufl.Measure(kind, data.mesh, subdomain_data=tags)(value)
    )


def named_measure(data, name):
    dim, tag = data.physical_groups[name]
    return measure(data, data.cell_tags if dim == data.mesh.topology.dim else data.facet_tags, tag)


def gmsh_has_med():
    gmsh.initialize(interruptible=False)
    options = gmsh.option.getString("General.BuildOptions").lower().split()
    gmsh.finalize()
    return "med" in options


def write_boxes(path, boxes, dim=3, order=1, version=4.1, binary=False):
    """Boxes, given as start, length, volume name and name of the left face, with tags from 1."""
    if path.suffix == ".med" and not gmsh_has_med():
        pytest.skip("this Gmsh was built without MED")
    if COMM.rank == 0:
        gmsh.initialize(interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        for start, length, *_ in boxes:
            if dim == 3:
                gmsh.model.occ.addBox(start, 0, 0, length, 1, 1)
            else:
                gmsh.model.occ.addRectangle(start, 0, 0, length, 1)
        gmsh.model.occ.synchronize()
        for k, (_, _, volume, face) in enumerate(boxes, start=1):
            sides = gmsh.model.getBoundary([(dim, k)], oriented=False)
            left = min(sides, key=lambda side: gmsh.model.occ.getCenterOfMass(*side)[0])
            if volume:
                gmsh.model.addPhysicalGroup(dim, [k], k, volume)
                gmsh.model.addPhysicalGroup(dim - 1, [left[1]], 10 + k, face)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.5)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.model.mesh.generate(dim)
        gmsh.model.mesh.setOrder(order)
        gmsh.write(str(path))
        gmsh.finalize()
    COMM.barrier()
    return path


DECK = """\
*Heading
two squares
*Node
1, 0, 0
2, 1, 0
3, 1, 1
4, 0, 1
*Element, type=T2D2
9, 1, 4
*Element, type=cpe3, elset=Plate
1, 1, 2, 3
*Element, type=CPE3, elset=PLATE
2, 1, 3, 4
*NODE, NSET=second
11, 1, 0
12, 3, 0
13, 3, 1
14, 1, 1
*ELEMENT, TYPE=CPS3
3, 11, 12, 13
4, 11, 13, 14
*ELSET, ELSET=strip, GENERATE
3, 4
*ELSET, ELSET=left
9
*ELSET, ELSET=everything
Plate, strip
*NSET, NSET=top
13, 14
*SURFACE, NAME=right
3, S2
"""


# A unit cube, and a second on top of it with nodes of its own.
CUBE = """\
*NODE
1, 0., 0., 0.
2, 1., 0., 0.
3, 1., 1., 0.
4, 0., 1., 0.
5, 0., 0., 1.
6, 1., 0., 1.
7, 1., 1., 1.
8, 0., 1., 1.
*ELEMENT, TYPE=C3D8, ELSET=LOW
1, 1, 2, 3, 4, 5, 6, 7, 8
"""
CUBES = f"""{CUBE}\
*NODE
11, 0., 0., 1.
12, 1., 0., 1.
13, 1., 1., 1.
14, 0., 1., 1.
15, 0., 0., 2.
16, 1., 0., 2.
17, 1., 1., 2.
18, 0., 1., 2.
*ELEMENT, TYPE=C3D8, ELSET=UP
2, 11, 12, 13, 14, 15, 16, 17, 18
"""
# Two instances of one cube. The second is moved and turned so that it lies on the first.
INSTANCES = f"""\
*Part, name=P
{CUBE}\
*Nset, nset=Set-1, generate
1, 4
*Surface, name=Lid
LOW, S2
*End Part
*Assembly, name=A
*Instance, name=P-1, part=P
*End Instance
*Instance, name="P 2", part=P
1., 0., 1.
1., 0., 0., 1., 0., 5., 90.
*End Instance
*Node
1, 0.5, 0.5, 3.
*Nset, nset=RP
1,
*Nset, nset=Set-1, instance=P-1
1, 2, 5, 6
*Elset, elset=_Seat_S1, internal, instance="P 2"
1,
*Surface, type=ELEMENT, name=Seat
_Seat_S1, S1
*Elset, elset=Both
P-1.1, A."P 2".LOW
*Tie, name=Glue, adjust=yes
Seat, P-1.Lid
*End Assembly
"""


def write_text(path, text):
    COMM.barrier()
    if COMM.rank == 0:
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
    COMM.barrier()
    return path


GARBLE = [*'*,.="-+ \t\r\n09eDS\0é', "", "**", "9" * 30, "1e999", "2147483647", "*INCLUDE,INPUT="]


def damaged(text, random):
    """A text with some lines cut, dropped, swapped, doubled or garbled."""
    lines = text.splitlines(keepends=True)
    for _ in range(random.integers(1, 4)):
        i, j = random.integers(len(lines), size=2)
        at = random.integers(len(lines[i]) + 1)
        match random.integers(8):
            case 0:
                lines[i:] = [lines[i][:at]]
            case 1:
                lines[i] = ""
            case 2:
                lines[i], lines[j] = lines[j], lines[i]
            case 3:
                lines.insert(j, lines[i])
            case _:
                garble = GARBLE[random.integers(len(GARBLE))]
                lines[i] = lines[i][:at] + garble + lines[i][at + random.integers(3) :]
    return "".join(lines)
