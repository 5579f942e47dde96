"""The benchmarks' meshes, made by Gmsh on first use and kept in `benchmarks/cache`."""

import os
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
from dolfinx.mesh import Mesh, refine

import dolfinx_mortar as dm

CACHE = Path(__file__).parent / "cache"


def _meshed(name: str, size: float, draw: Callable[[], object]) -> Path:
    path = CACHE / f"{name}_{size:.5g}.msh"
    if MPI.COMM_WORLD.rank == 0 and not path.exists():
        CACHE.mkdir(exist_ok=True)
        gmsh.initialize()
        for option, value in [
            ("General.Terminal", 0),
            ("Mesh.MeshSizeMax", size),
            ("Mesh.MeshSizeFromPoints", 0),
            ("Mesh.Binary", 1),
        ]:
            gmsh.option.setNumber(option, value)
        draw()
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
        gmsh.finalize()
    MPI.COMM_WORLD.barrier()
    return path


def ball_size(nodes: int) -> float:
    """The cell size that gives the unit ball about that many nodes."""
    # Fitted to Gmsh's default algorithm, for the nodes inside and on the surface.
    return round(1 / max(np.roots([2.96, 8.6, 0, -nodes]).real), 4)


def ball(nodes: int) -> Mesh:
    """The unit ball with about that many nodes."""
    return ball_of_size(ball_size(nodes))


def ball_of_size(size: float) -> Mesh:
    """The unit ball with the given cell size."""
    return dm.read_assembly(
        _meshed("ball", size, lambda: gmsh.model.occ.addSphere(0, 0, 0, 1))
    ).mesh


def slotted_block(size: float = 0.02) -> Mesh:
    """The unit cube with nine slots, a quarter of a cell wide, through 80 % of its height."""

    def draw() -> None:
        occ = gmsh.model.occ
        cube = occ.addBox(0, 0, 0, 1, 1, 1)
        slots = [(3, occ.addBox(k / 10 - size / 8, -1, 0.2, size / 4, 3, 1)) for k in range(1, 10)]
        occ.cut([(3, cube)], slots)

    return dm.read_assembly(_meshed("slotted", size, draw)).mesh


def graded_cube(size: float = 0.06) -> Mesh:
    """The unit cube with cells that shrink by a factor of 1000 towards its centre."""

    def draw() -> None:
        gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
        centre = gmsh.model.occ.addPoint(0.5, 0.5, 0.5)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.embed(0, [centre], 3, 1)
        field = gmsh.model.mesh.field
        distance = "Sqrt((x-0.5)^2 + (y-0.5)^2 + (z-0.5)^2)"
        field.setString(
            field.add("MathEval", 1), "F", f"Max({size / 1000}, {1.3 * size} * {distance})"
        )
        field.setAsBackgroundMesh(1)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)

    return dm.read_assembly(_meshed("graded", size, draw)).mesh


def cube_with_inclusions(size: float = 0.02) -> dm.Assembly:
    """The unit cube with 27 balls in it, which make the group `inclusions`."""

    def draw() -> None:
        occ = gmsh.model.occ
        cube = occ.addBox(0, 0, 0, 1, 1, 1)
        centres = (np.indices((3, 3, 3)).reshape(3, -1).T + 0.5) / 3
        centres += np.random.default_rng(0).uniform(-0.03, 0.03, centres.shape)
        _, pieces = occ.fragment([(3, cube)], [(3, occ.addSphere(*c, 0.11)) for c in centres])
        occ.synchronize()
        gmsh.model.addPhysicalGroup(3, [piece[0][1] for piece in pieces[1:]], name="inclusions")
        matrix = {tag for _, tag in pieces[0]} - {piece[0][1] for piece in pieces[1:]}
        gmsh.model.addPhysicalGroup(3, list(matrix), name="matrix")

    return dm.read_assembly(_meshed("inclusions", size, draw))


def thin_housing(size: float = 0.0125) -> Mesh:
    """A cup of diameter and height 1 with a flange at z = 0; its walls are 1/50 thick."""

    def draw() -> None:
        occ = gmsh.model.occ
        outer = [(3, occ.addCylinder(0, 0, 0, 0, 0, h, r)) for h, r in ((1, 0.5), (0.02, 0.65))]
        occ.cut(
            occ.fuse(outer[:1], outer[1:])[0], [(3, occ.addCylinder(0, 0, 0, 0, 0, 0.98, 0.48))]
        )

    return dm.read_assembly(_meshed("housing", size, draw)).mesh


def refined(mesh: Mesh) -> Mesh:
    """The mesh with every edge halved."""
    mesh.topology.create_entities(1)
    return refine(mesh)[0]


def refined_piston() -> Mesh:
    """JuliaFEM's piston, refined once."""
    folder = Path(os.environ["DOLFINX_MORTAR_MESHES"])
    return refined(dm.read_assembly(folder / "piston_tet4.inp").mesh)


def bracket_files(size: float) -> list[Path]:
    """A plate, a block on it and a pin through the block, with cell sizes as 1.3 : 1 : 0.75."""
    occ = gmsh.model.occ

    def pin() -> int:
        return occ.addCylinder(0, -0.5, 0.9, 0, 1, 0, 0.25)

    parts = {
        "plate": (1.3, lambda: occ.addBox(-0.8, -0.7, 0, 1.6, 1.4, 0.4)),
        "block": (
            1.0,
            lambda: occ.cut([(3, occ.addBox(-0.5, -0.4, 0.4, 1, 0.8, 1))], [(3, pin())]),
        ),
        "pin": (0.75, pin),
    }
    return [_meshed(name, f * size, draw) for name, (f, draw) in parts.items()]


def tied_bracket(size: float) -> dm.Assembly:
    """Those three parts."""
    return dm.read_assembly(*bracket_files(size))


def warped_cube(nodes: int, warp: float) -> Mesh:
    """The cube `[-1, 1]³` with about so many nodes, its base raised by `warp (x² + y²)`."""
    size = round(1 / max(np.roots([5.85, 19.5, 0, -nodes]).real), 4)
    path = _meshed("cube", size, lambda: gmsh.model.occ.addBox(-1, -1, -1, 2, 2, 2))
    mesh = dm.read_assembly(path).mesh
    x = mesh.geometry.x
    x[:, 2] += warp * (x[:, 0] ** 2 + x[:, 1] ** 2) * (1 - x[:, 2]) / 2
    return mesh


def unit_cube(nodes: int) -> Mesh:
    """The unit cube, unstructured, with about that many nodes."""
    mesh = warped_cube(nodes, 0)
    mesh.geometry.x[:] = (mesh.geometry.x + 1) / 2
    return mesh


def unit_square(nodes: int) -> Mesh:
    """The unit square, unstructured, with about that many nodes."""
    size = round((1.155 / nodes) ** 0.5, 6)
    path = _meshed("square", size, lambda: gmsh.model.occ.addRectangle(0, 0, 0, 1, 1))
    return dm.read_assembly(path).mesh
