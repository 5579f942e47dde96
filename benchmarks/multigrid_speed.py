"""Semi-geometric multigrid beside algebraic multigrid, on the same matrices in the same run."""

import argparse
import os
from collections.abc import Callable

import meshes
from solvers import TOLERANCE, attainable_tolerance, compare, report
from systems import System, build, cellwise, everywhere, lowest
from tables import header


def _held_below(make: Callable[[], object]) -> Callable[[str], System]:
    return lambda physics: build(mesh := make(), physics, lowest(mesh))


def _inclusions(physics: str) -> System:
    data = meshes.cube_with_inclusions()
    stiff = cellwise(data.mesh, data.find("inclusions"), 1e6)
    return build(data.mesh, physics, lowest(data.mesh), coefficient=stiff)


def _piston(physics: str) -> System:
    mesh = meshes.refined_piston()
    return build(mesh, physics, lowest(mesh, share=0.02))


def _tied(physics: str, contrast: float = 1.0) -> System:
    data = meshes.tied_bracket(0.023)
    stiff = cellwise(data.mesh, data.parts.find(2), contrast)
    return build(data.mesh, physics, lowest(data.mesh), coefficient=stiff, tied=True)


CASES: dict[str, Callable[[str], System]] = {
    "ball": lambda physics: build(meshes.ball(240_000), physics, everywhere),
    "ball-p2": lambda physics: build(meshes.ball(33_067), physics, everywhere, degree=2),
    "ball-rubber": lambda physics: build(meshes.ball(70_000), physics, everywhere, poisson=0.499),
    "slotted": _held_below(meshes.slotted_block),
    "graded": _held_below(meshes.graded_cube),
    "thin": _held_below(meshes.thin_housing),
    "piston": _piston,
    "tied": _tied,
    "inclusions-contrast": _inclusions,
    "tied-contrast": lambda physics: _tied(physics, 1e6),
}


def main() -> None:
    """Print one row for each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", choices=[*CASES], help="by default, all")
    parser.add_argument("--physics", choices=["poisson", "elasticity"], help="by default, both")
    parser.add_argument("--repeats", type=int, default=3, help="runs to take the best of")
    arguments = parser.parse_args()
    columns = "case|physics|dofs|residual|its|complexity|s|peers: its, s|speed-up"
    header("After assembly", *columns.split("|"))
    for case in arguments.cases or CASES:
        if case == "piston" and "DOLFINX_MORTAR_MESHES" not in os.environ:
            report("| piston | skipped: DOLFINX_MORTAR_MESHES is not set |")
            continue
        for physics in [arguments.physics] if arguments.physics else ["poisson", "elasticity"]:
            if (case, physics) == ("ball-rubber", "poisson"):
                continue
            system, contrast = CASES[case](physics), "contrast" in case
            tolerance = attainable_tolerance(system) if contrast else TOLERANCE
            ours, peers = compare(system, arguments.repeats, tolerance, contrast=contrast)
            listed = "; ".join(map(str, peers))
            report(
                f"| {case} | {physics} | {system.b.size:,} | {tolerance:g} | {ours.iterations}"
                f" | {ours.complexity:.2f} | {ours.seconds:.2f} | {listed}"
                f" | {min(run.seconds for run in peers) / ours.seconds:.1f} |"
            )


if __name__ == "__main__":
    main()
