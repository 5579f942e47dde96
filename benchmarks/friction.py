"""The job of `bolted_joint.py` as a whole process, beside CalculiX on the same deck."""

import argparse
import shutil
import sys
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import gmsh
import numpy as np
from bolted_joint import PULL
from decks import DeckMesh, deck_path, run
from tables import cells, header

AXIS, THICKNESS, SHORT = (60, 20), 8, 0.03
# CalculiX's penalties, in N/mm³: about ten times Young's modulus, and a tenth of that for stick.
PENALTY, STICK = 2e6, 2e5


def solid(part: str) -> None:
    """Make a part in gmsh's model."""
    occ, ends = gmsh.model.occ, (SHORT / 2, 2 * THICKNESS - SHORT / 2)

    def cylinder(bottom: float, top: float, radius: float) -> tuple[int, int]:
        return 3, occ.addCylinder(*AXIS, bottom, 0, 0, top - bottom, radius)

    if part == "BOLT":
        heads = [cylinder(ends[0] - 6, ends[0], 10), cylinder(ends[1], ends[1] + 6, 10)]
        occ.fuse([cylinder(*ends, 6)], heads)
    else:
        upper = part == "UPPER"
        plate = occ.addBox(40 * upper, 0, THICKNESS * upper, 80, 40, THICKNESS)
        occ.cut([(3, plate)], [cylinder(0, 2 * THICKNESS, 6.5)])


def deck(size: float) -> Path:
    """The deck for a cell size, written on first use."""
    if (path := deck_path("bolted_joint", size)).exists():
        return path
    mesh = DeckMesh(solid, {"LOWER": 1.1 * size, "UPPER": size, "BOLT": 0.8 * size})
    x, z, lines = mesh.x[:, 0], mesh.x[:, 2], mesh.lines
    radius = np.linalg.norm(mesh.x[:, :2] - AXIS, axis=1)
    near = radius < 10 + 2 * size
    for name, part, height, marked in [
        ("UPPER_FACE", "UPPER", THICKNESS, x < 80 + 2 * size),
        ("LOWER_FACE", "LOWER", THICKNESS, x > 40 - 2 * size),
        ("HEAD", "BOLT", 2 * THICKNESS - SHORT / 2, near),
        ("HEAD_SEAT", "UPPER", 2 * THICKNESS, near),
        ("NUT", "BOLT", SHORT / 2, near),
        ("NUT_SEAT", "LOWER", 0, near),
    ]:
        mesh.surface(name, part, marked & np.isclose(z, height))
    for name, end in [("WALL", 0), ("GRIP", 120)]:
        mesh.node_set(name, np.isclose(x, end))
    lines += ["*SURFACE INTERACTION, NAME=DRY", "*SURFACE BEHAVIOR, PRESSURE-OVERCLOSURE=LINEAR"]
    lines += [f"{PENALTY}", "*FRICTION", f"0.2,{STICK}"]
    for sides in ("UPPER_FACE,LOWER_FACE", "HEAD,HEAD_SEAT", "NUT,NUT_SEAT"):
        lines += ["*CONTACT PAIR, INTERACTION=DRY, TYPE=SURFACE TO SURFACE", sides]
    lines += ["*STEP", "*STATIC", "*BOUNDARY", "WALL,1,3", "GRIP,2,3", f"GRIP,1,1,{PULL}"]
    lines += ["*NODE PRINT, NSET=GRIP, TOTALS=ONLY", "RF"]
    lines += ["*CONTACT PRINT, SLAVE=HEAD, MASTER=HEAD_SEAT", "CF", "*END STEP", ""]
    path.write_text("\n".join(lines))
    return path


def last_total(text: str, heading: str) -> list[float]:
    """The first numbers after the last heading of a kind in CalculiX's printout."""
    return [float(word) for word in text.rsplit(heading, 1)[1].split("\n")[2].split()]


def main(given: argparse.Namespace) -> None:
    """Print the table."""
    script = Path(__file__).with_name("bolted_joint.py")
    run(sys.executable, script, deck(given.sizes[0]))  # Fills the caches.
    columns = ("dofs", "clamping, N", "pull, N", "Newton", "linear", "process, s", "MB")
    header("A bolted joint with friction", "program", *columns)

    def row(name: str, forces: list[float], counts: list[object], *cost: float) -> None:
        dofs, *steps = counts
        shown = (f"{abs(force):,.0f}" for force in forces)
        cells(name, dofs, *shown, *steps, f"{cost[0]:.1f}", f"{cost[1]:,.0f}")

    for size in given.sizes:
        seconds, peak, text = run(sys.executable, script, deck(size))
        *forces, newton, linear, dofs = map(float, text.split())
        row("ours", forces, [f"{dofs:,.0f}", int(newton), int(linear)], seconds, peak)
    if given.ccx:
        path = deck(given.compared)
        seconds, peak, text = run(given.ccx, path.stem, folder=path.parent)
        printed = path.with_suffix(".dat").read_text()
        forces = [
            last_total(printed, "total surface force")[2],
            last_total(printed, "total force")[0],
        ]
        row("CalculiX", forces, ["", text.count("Factoring the system"), ""], seconds, peak)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=float, nargs="+", default=[5, 1.9], help="in mm")
    parser.add_argument("--compared", type=float, default=1.9, help="the size for CalculiX")
    parser.add_argument("--ccx", default=shutil.which("ccx"), help="CalculiX's solver")
    main(parser.parse_args())
