"""The job of `pin_joint.py` as a whole process, beside CalculiX on the same deck.

The three parts are meshed separately in quadratic tetrahedra, and tied at the two bores.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401

import gmsh
import numpy as np
from dolfinx.common import timing
from meshes import CACHE
from pin_joint import POISSON, PRESSURE, YOUNG, problem_of
from tables import cells, header

AXIS, RADIUS = (90, 30), 12
# Each part's block, if it has one; the heights of its bore or pin; and its relative cell size.
PARTS = {
    "PLATE": ((0, 0, 0, 120, 60, 16), (0, 16), 1.1),
    "PIN": (None, (0, 70), 0.7),
    "ARM": ((65, 10, 50, 110, 40, 20), (50, 70), 0.9),
}
# The corners of the faces S1 to S4 of a C3D10.
CORNERS = np.array([[0, 1, 2], [0, 1, 3], [1, 2, 3], [0, 2, 3]])


def meshed(part: str, size: float) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of a part, and its cells in Abaqus's order."""
    block, (bottom, top), share = PARTS[part]
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", share * size)
    occ = gmsh.model.occ
    solid = [(3, occ.addBox(*block))] if block else []
    cylinder = occ.addCylinder(*AXIS, bottom, 0, 0, top - bottom, RADIUS)
    if solid:
        occ.cut(solid, [(3, cylinder)])
    occ.synchronize()
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(2)
    numbers, points, _ = gmsh.model.mesh.getNodes()
    nodes = gmsh.model.mesh.getElementsByType(11)[1].astype(np.int64).reshape(-1, 10) - 1
    gmsh.finalize()
    nodes[:, [8, 9]] = nodes[:, [9, 8]]
    return points.reshape(-1, 3)[numbers.argsort()], nodes


def deck(size: float) -> Path:
    """The deck for a cell size, written on first use."""
    path = CACHE / f"pin_joint_{size:g}".replace(".", "_")
    if (path := path.with_suffix(".inp")).exists():
        return path
    meshes = [meshed(part, size) for part in PARTS]
    first = np.cumsum([0, *(len(points) for points, _ in meshes)])
    x = np.concatenate([points for points, _ in meshes])
    nodes = np.concatenate([each + start for (_, each), start in zip(meshes, first, strict=False)])
    part = np.repeat(list(PARTS), [len(each) for _, each in meshes])
    lines = ["*NODE", *(f"{k},{a:.10g},{b:.10g},{c:.10g}" for k, (a, b, c) in enumerate(x, 1))]
    for name in PARTS:
        lines.append(f"*ELEMENT, TYPE=C3D10, ELSET={name}")
        lines += [",".join(map(str, [k + 1, *nodes[k] + 1])) for k in np.flatnonzero(part == name)]
    on_bore = np.isclose(np.linalg.norm(x[:, :2] - AXIS, axis=1), RADIUS)
    for surface, name, marked in [
        ("PLATE_BORE", "PLATE", on_bore),
        ("ARM_BORE", "ARM", on_bore),
        ("PIN_FOOT", "PIN", on_bore & (x[:, 2] < 16 + size)),
        ("PIN_HEAD", "PIN", on_bore & (x[:, 2] > 50 - size)),
        ("TOP", "ARM", np.isclose(x[:, 2], 70)),
    ]:
        faces = marked[nodes[:, CORNERS]].all(axis=2) & (part == name)[:, None]
        if surface != "TOP":  # A flat face can have all its corners on the circle.
            faces &= np.ptp(x[nodes[:, CORNERS], 2], axis=2) > 1e-6
        lines += [f"*SURFACE, NAME={surface}", *(f"{k},S{n}" for k, n in np.argwhere(faces) + 1)]
    for name, end in [("WALL", 0), ("TIP", 175)]:
        lines += [f"*NSET, NSET={name}", *map(str, np.flatnonzero(np.isclose(x[:, 0], end)) + 1)]
    for name, sides in [("FOOT", "PIN_FOOT,PLATE_BORE"), ("HEAD", "PIN_HEAD,ARM_BORE")]:
        lines += [f"*TIE, NAME={name}, POSITION TOLERANCE=0.05, ADJUST=NO", sides]
    lines += ["*MATERIAL, NAME=STEEL", "*ELASTIC", f"{YOUNG},{POISSON}"]
    lines += [f"*SOLID SECTION, ELSET={name}, MATERIAL=STEEL" for name in PARTS]
    lines += ["*STEP", "*STATIC", "*BOUNDARY", "WALL,1,3", "*DLOAD", f"TOP,P,{PRESSURE}"]
    CACHE.mkdir(exist_ok=True)
    path.write_text("\n".join([*lines, "*NODE PRINT, NSET=TIP", "U", "*END STEP", ""]))
    return path


def run(*command: Any, folder: Path | None = None) -> tuple[float, float, str]:
    """The seconds of a process on one thread, its peak memory in MB, and what it prints."""
    launcher = re.compile("PMI|HYDI|HYDRA|MPI_LOCAL|OMPI_(COMM|APP|MCA_(ess|orte|pmix))")
    environment = {name: value for name, value in os.environ.items() if not launcher.match(name)}
    environment |= {"OMP_NUM_THREADS": "1", "PYTHONDONTWRITEBYTECODE": ""}
    started, words = time.perf_counter(), list(map(str, command))
    with subprocess.Popen(words, cwd=folder, env=environment, stdout=subprocess.PIPE) as process:
        text = process.stdout.read().decode()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{' '.join(words)} failed:\n{text}")
    return time.perf_counter() - started, usage.ru_maxrss / 1024, text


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
