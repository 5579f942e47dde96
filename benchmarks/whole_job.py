"""The job of `pin_joint.py` as a whole process, beside CalculiX on the same deck.

The three parts are meshed separately in quadratic tetrahedra, and tied at the two bores.
"""

import argparse
import shutil
import sys
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import gmsh
import numpy as np
from decks import DeckMesh, deck_path, run
from dolfinx.common import timing
from pin_joint import PRESSURE, problem_of
from tables import cells, header

AXIS, RADIUS = (90, 30), 12
# Each part's block, if it has one; the heights of its bore or pin; and its relative cell size.
PARTS = {
    "PLATE": ((0, 0, 0, 120, 60, 16), (0, 16), 1.1),
    "PIN": (None, (0, 70), 0.7),
    "ARM": ((65, 10, 50, 110, 40, 20), (50, 70), 0.9),
}


def solid(part: str) -> None:
    """Make a part in gmsh's model."""
    (block, (bottom, top), _), occ = PARTS[part], gmsh.model.occ
    box = [(3, occ.addBox(*block))] if block else []
    cylinder = occ.addCylinder(*AXIS, bottom, 0, 0, top - bottom, RADIUS)
    if box:
        occ.cut(box, [(3, cylinder)])


def deck(size: float) -> Path:
    """The deck for a cell size, written on first use."""
    if (path := deck_path("pin_joint", size)).exists():
        return path
    mesh = DeckMesh(solid, {name: share * size for name, (*_, share) in PARTS.items()})
    x, lines = mesh.x, mesh.lines
    on_bore = np.isclose(np.linalg.norm(x[:, :2] - AXIS, axis=1), RADIUS)
    mesh.surface("PLATE_BORE", "PLATE", on_bore, upright=True)
    mesh.surface("ARM_BORE", "ARM", on_bore, upright=True)
    mesh.surface("PIN_FOOT", "PIN", on_bore & (x[:, 2] < 16 + size), upright=True)
    mesh.surface("PIN_HEAD", "PIN", on_bore & (x[:, 2] > 50 - size), upright=True)
    mesh.surface("TOP", "ARM", np.isclose(x[:, 2], 70))
    for name, end in [("WALL", 0), ("TIP", 175)]:
        mesh.node_set(name, np.isclose(x[:, 0], end))
    for name, sides in [("FOOT", "PIN_FOOT,PLATE_BORE"), ("HEAD", "PIN_HEAD,ARM_BORE")]:
        lines += [f"*TIE, NAME={name}, POSITION TOLERANCE=0.05, ADJUST=NO", sides]
    lines += ["*STEP", "*STATIC", "*BOUNDARY", "WALL,1,3", "*DLOAD", f"TOP,P,{PRESSURE}"]
    path.write_text("\n".join([*lines, "*NODE PRINT, NSET=TIP", "U", "*END STEP", ""]))
    return path


def ours(path: Path, ranks: int, repeats: int) -> list[float]:
    """The seconds of the fastest process, and what it prints."""
    launcher = ["mpiexec", "-n", ranks] * (ranks > 1)
    command = [*launcher, sys.executable, Path(__file__).with_name("pin_joint.py"), path]
    seconds, _, text = min(run(*command) for _ in range(repeats))
    return [seconds, *map(float, text.split())]


def against_calculix(given: argparse.Namespace) -> None:
    """The whole job on one and two ranks, at ten times the size, and by `ccx`."""
    path = deck(given.size)
    for ranks in (1, 2):  # Fills the caches.
        ours(path, ranks, 1)
    columns = ("dofs", "its", "lowest u_z, mm", "process, s", "after imports, s", "MB")
    header("From the deck to the displacement", "program", *columns)
    jobs = [("1 rank", path, 1, 3), ("2 ranks", path, 2, 3)]
    jobs += [("1 rank, finer", deck(given.finer), 1, 1)] if given.finer else []
    for label, *job in jobs:
        whole, lowest, its, dofs, seconds, peak = ours(*job)
        times = (f"{each:.2f}" for each in (whole, seconds))
        cells(label, f"{dofs:,.0f}", int(its), f"{lowest:.6f}", *times, f"{peak:,.0f}")
    if given.ccx:
        seconds, peak, _ = run(given.ccx, path.stem, folder=path.parent)
        rows = map(str.split, path.with_suffix(".dat").read_text().splitlines())
        lowest = min(float(row[3]) for row in rows if len(row) == 4)
        cells("CalculiX", "", "", f"{lowest:.6f}", f"{seconds:.2f}", "", f"{peak:,.0f}")


def later_step(given: argparse.Namespace) -> None:
    """Where the time of a solve goes after the matrix has changed, by the package's timers."""

    def spent() -> np.ndarray:
        names = ["assemble", "condense", "multigrid set-up", "iterations", "solve"]
        return np.array([timing(f"dolfinx_mortar: {name}")[1].total_seconds() for name in names])

    problem, young = problem_of(str(deck(given.size)))
    columns = ("assembly", "condensation", "coarse levels", "iterations", "all else")
    header("Seconds of each solve", "solve", *columns)
    before = 0
    for k in range(3):
        problem.solve()
        (*phases, whole), before = spent() - before, spent()
        cells(k + 1, *(f"{value:.2f}" for value in [*phases, whole - sum(phases)]))
        young.value *= 1.1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=float, default=3.4, help="cell size in mm")
    parser.add_argument("--finer", type=float, default=1.5, help="a second one, or 0")
    parser.add_argument("--ccx", default=shutil.which("ccx"), help="CalculiX's solver")
    arguments = parser.parse_args()
    against_calculix(arguments)
    later_step(arguments)
