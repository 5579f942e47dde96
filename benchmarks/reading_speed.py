"""Parsing decks of growing size, beside meshio (pip install meshio). Each run is a new process."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from tables import cells, header

READERS = {
    "ours": "from dolfinx_mortar.io.abaqus.reader import read_abaqus as read",
    "meshio": "from meshio.abaqus import read",
}
MEASURE = """
import re, sys, time
from pathlib import Path
{reader}
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1]) / 1024
before, start = peak(), time.perf_counter()
read(Path(sys.argv[1]))
print(time.perf_counter() - start, peak() - before)
"""


def write_deck(path: Path, n: int) -> None:
    """A distorted cube of n³ hexahedra, with a set of all cells and one of the nodes on a face."""
    number = np.arange(1, (n + 1) ** 3 + 1).reshape((n + 1,) * 3)
    x = np.indices(number.shape).reshape(3, -1).T[:, ::-1] / n
    x += np.random.default_rng(0).uniform(-0.1, 0.1, x.shape) / n
    square = np.array([0, 1, n + 2, n + 1])
    nodes = number[:n, :n, :n].reshape(-1, 1) + np.append(square, square + (n + 1) ** 2)
    with path.open("w") as file:
        file.write("*NODE\n")
        np.savetxt(file, np.column_stack([number.ravel(), x]), "%d, %.9g, %.9g, %.9g")
        file.write("*ELEMENT, TYPE=C3D8, ELSET=ALL\n")
        np.savetxt(file, np.column_stack([np.arange(n**3) + 1, nodes]), "%d", ", ")
        file.write("*NSET, NSET=BASE\n")
        np.savetxt(file, number[0].ravel(), "%d")


def measured(reader: str, path: Path) -> list[float]:
    """Seconds, and the megabytes by which the process grows."""
    command = [sys.executable, "-c", MEASURE.format(reader=reader), path]
    return list(map(float, subprocess.check_output(command).split()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[50, 100], help="cells along an edge")
    header("Parsing", "cells", "file, MB", "ours: s, MB", "meshio: s, MB", "speed-up")
    for n in parser.parse_args().sizes:
        with tempfile.TemporaryDirectory() as folder:
            write_deck(path := Path(folder, "cube.inp"), n)
            ours, peer = (measured(reader, path) for reader in READERS.values())
            figures = [f"{seconds:.2f}, {size:.0f}" for seconds, size in (ours, peer)]
            size = f"{path.stat().st_size / 2**20:.0f}"
            cells(f"{n**3:,}", size, *figures, f"{peer[0] / ours[0]:.1f}")
