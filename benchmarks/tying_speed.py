"""Tying, beside dolfinx_mpc in the same run, and its growth with the facets and the parts."""

import argparse
import subprocess
import tempfile
from itertools import permutations, product
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_mesh
from solvers import best_time, report

import dolfinx_mortar as dm

comm = MPI.COMM_WORLD

type Part = tuple[np.ndarray, np.ndarray]


def box(low: np.ndarray, high: np.ndarray, counts: list[int], boxes: bool = False) -> Part:
    """Points and tetrahedra, or hexahedra, of a box whose nodes are shaken within its faces."""
    grid = np.indices(np.add(counts, 1)).reshape(3, -1).T
    shake = np.random.default_rng(0).uniform(-0.2, 0.2, grid.shape) * (grid > 0) * (grid < counts)
    strides = np.array([(counts[1] + 1) * (counts[2] + 1), counts[2] + 1, 1])
    paths = [np.cumsum([0, *strides[list(axes)]]) for axes in permutations(range(3))]
    paths = [np.array(list(product((0, 1), repeat=3))) @ strides[::-1]] if boxes else paths
    cells = np.flatnonzero((grid < counts).all(axis=1))[:, None, None] + np.array(paths)
    return low + (grid + shake) / counts * (high - low), cells.reshape(-1, len(paths[0]))


def joined(parts: list[Part]) -> Part:
    """The parts in one numbering."""
    first = np.cumsum([0, *(len(points) for points, _ in parts)])
    cells = [cells + start for (_, cells), start in zip(parts, first, strict=False)]
    return np.concatenate([points for points, _ in parts]), np.concatenate(cells)


def plates(facets: int, boxes: bool = False) -> Part:
    """Two plates, one cell thick, with about so many facets on their interface, in the ratio 2:3."""
    n = np.sqrt(facets / (1 if boxes else 2) * np.array([0.4, 0.6])).round().astype(int).tolist()
    return joined(
        [
            box(np.array([0, 0, -1 / n[0]]), np.array([1, 1, 0]), [n[0], n[0], 1], boxes),
            box(np.array([0, 0, 0]), np.array([1, 1, 1 / n[1]]), [n[1], n[1], 1], boxes),
        ]
    )


def wall(count: int) -> Part:
    """So many cubes, ten in each layer, of two resolutions."""
    corners = np.array(list(product(range(2), range(5), range(count // 10))))
    return joined([box(corner, corner + 1, [4 + corner.sum() % 2] * 3) for corner in corners])


def as_mesh(part: Part) -> Mesh:
    """The mesh, with its facets' connectivity built."""
    points, cells = (array if comm.rank == 0 else array[:0] for array in part)
    name = "tetrahedron" if cells.shape[1] == 4 else "hexahedron"
    domain = ufl.Mesh(basix.ufl.element("Lagrange", name, 1, shape=(3,)))
    mesh = create_mesh(comm, cells=cells, e=domain, x=points)
    mesh.topology.create_connectivity(2, 3)
    mesh.topology.create_connectivity(3, 2)
    return mesh


def tying_time(part: Part, repeats: int, degree: int = 1, multiplier: str = "dual") -> float:
    """From a vector space to the matrix that expresses the tied dofs through the others."""
    V = fem.functionspace(as_mesh(part), ("Lagrange", degree, (3,)))
    return best_time(lambda: dm.Coupling(V, multiplier=multiplier).matrices().prolongation, repeats)


def peer_time(part: Part, python: str, repeats: int) -> float:
    """The time of `create_contact_inelastic_condition` on the same mesh."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "plates.npz")
        np.savez(file, points=part[0], cells=part[1])
        command = [python, Path(__file__).with_name("dolfinx_mpc_peer.py"), file, str(repeats)]
        clean = {"PATH": "/usr/bin:/bin", "HOME": folder, "OMP_NUM_THREADS": "1"}
        return float(subprocess.check_output(command, env=clean, text=True).split()[-1])


def main() -> None:
    """Print the times."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", help="a Python that has dolfinx_mpc 0.5, such as Debian's")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if arguments.peer and comm.size > 1:
        parser.error("the peer is timed on one rank only")
    repeats = arguments.repeats
    tying_time(plates(200), 1)  # Loads the kernels.

    small, large = (tying_time(plates(count), repeats) for count in (50_000, 500_000))
    report(f"50,000 and 500,000 triangles: {small:.2f} s, {large:.2f} s, ratio {large / small:.1f}")
    if arguments.peer:
        peer = peer_time(plates(500_000), arguments.peer, repeats)
        report(f"dolfinx_mpc on 500,000 triangles: {peer:.2f} s, speed-up {peer / large:.1f}")
    few, many = (tying_time(wall(count), repeats) for count in (100, 1000))
    report(f"100 and 1,000 parts: {few:.2f} s, {many:.2f} s, ratio {many / few:.1f}")
    for name, boxes, degree, kind in [
        ("P1, standard", False, 1, "standard"),
        ("P1, constant", False, 1, "constant"),
        ("P2, dual", False, 2, "dual"),
        ("Q1 on distorted facets, dual", True, 1, "dual"),
    ]:
        tying_time(plates(200, boxes), 1, degree, kind)
        few, many = (tying_time(plates(n, boxes), repeats, degree, kind) for n in (5000, 50_000))
        report(
            f"{name}, 5,000 and 50,000 facets: {few:.2f} s, {many:.2f} s, ratio {many / few:.1f}"
        )


if __name__ == "__main__":
    main()
