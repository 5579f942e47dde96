"""Iterations, time and memory as the problem grows."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial

from mpi4py import MPI

import meshes
from dolfinx.mesh import create_unit_cube
from hard_operators import OPERATORS
from solvers import PEERS, peak_memory, report, run_ours, run_peer
from systems import System, build, everywhere, lowest


def _tied() -> Iterator[System]:
    for size in (0.085, 0.036, 0.023, 0.0155):
        mesh = meshes.tied_bracket(size).mesh
        yield build(mesh, "elasticity", lowest(mesh), tied=True)


def _balls(physics: str, *nodes: int) -> Iterator[System]:
    # Refined once, since Gmsh takes many minutes over a million nodes.
    return (build(meshes.refined(meshes.ball(n)), physics, everywhere) for n in nodes)


def _layers() -> Iterator[System]:
    return (OPERATORS["layer"](create_unit_cube(MPI.COMM_WORLD, n, n, n), 1) for n in (40, 87))


SERIES: dict[str, Callable[[], Iterator[System]]] = {
    "tied": _tied,
    "ball-poisson": partial(_balls, "poisson", 13_383, 127_787),
    "ball-elasticity": partial(_balls, "elasticity", 4_600, 44_000),
    "boundary-layer": _layers,
}


def main() -> None:
    """Print one row for each size."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("series", nargs="*", choices=[*SERIES], help="by default, all")
    parser.add_argument("--alone", action="store_true", help="leave out the peers")
    arguments = parser.parse_args()
    report("| series | dofs | its | µs per dof | MB | fastest peer: its, µs per dof | its MB |")
    report("| --- " * 7 + "|")
    for name in arguments.series or SERIES:
        names = [*PEERS]
        for system in SERIES[name]():
            dofs, runs = system.b.size, [run_ours(system) for _ in range(3)]
            ours = min(runs, key=lambda run: run.seconds)
            memory = peak_memory(partial(run_ours, system))[1]
            row = f"| {name} | {dofs:,} | {ours.iterations} | {1e6 * ours.seconds / dofs:.1f}"
            row += f" | {memory:.0f} |"
            if not arguments.alone:
                peers = [peak_memory(partial(run_peer, system, peer)) for peer in names]
                peer, memory = min(peers, key=lambda pair: pair[0].seconds)
                # One that is twice as slow is not tried on the larger sizes.
                names = [run.name for run, _ in peers if run.seconds <= 2 * peer.seconds]
                row += f" {peer.iterations}, {1e6 * peer.seconds / dofs:.1f} | {memory:.0f} |"
            report(row)


if __name__ == "__main__":
    main()
