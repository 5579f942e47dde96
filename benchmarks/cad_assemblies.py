"""Random bolts, nuts and pins in plates, meshed part by part: are the right surfaces tied?

The truth is the faces that OpenCASCADE's `fragment` makes the solids share. An interface is right
if its area is within 2 % of theirs, plus in degree 1 what the chords cut off their outlines.
"""

import argparse
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.io.gmsh import cell_perm_array
from solvers import report
from tables import cells, header

import dolfinx_mortar as dm

COMM = MPI.COMM_WORLD
ACCURACY = 0.02
#: Gmsh gives a circle at least this many nodes.
LEAST_NODES = 7

#: Draws one solid with Gmsh's OpenCASCADE kernel, and returns its tag.
type Solid = Callable[[Any], int]
#: The radius and height of a corner of a profile, and the size of its chamfer or fillet.
type Corner = tuple[float, float] | tuple[float, float, float]


@dataclass(frozen=True)
class Design:
    """An assembly.

    Attributes:
        name: Its kind.
        solids: Its parts.
        sizes: Their mesh sizes.
        degree: That of the cells.
    """

    name: str
    solids: list[Solid]
    sizes: np.ndarray
    degree: int


def turned(profile: list[Corner], slope: float, spin: float) -> Solid:
    """A solid of revolution around the z axis, whose seam is turned by `spin`.

    A corner with a positive size gets a chamfer, whose leg along the axis is `slope` times the
    other. One with a negative size gets a fillet; it must be a right angle.
    """

    def draw(occ: Any) -> int:
        def point(x: np.ndarray) -> int:
            return occ.addPoint(x[0] * np.cos(spin), x[0] * np.sin(spin), x[1])

        corners, ends, curves = np.array([corner[:2] for corner in profile]), [], []
        for k, (here, corner) in enumerate(zip(corners, profile, strict=True)):
            size = corner[2] if len(corner) > 2 else 0
            legs = [corners[(k + step) % len(corners)] - here for step in (-1, 1)]
            scale = (
                abs(size)
                * np.array([1, slope] if size > 0 else [1, 1])
                / max(slope * (size > 0), 1)
            )
            legs = [scale * leg / np.linalg.norm(leg) for leg in legs]
            first, last = (point(here + leg) for leg in legs) if size else [point(here)] * 2
            ends.append((first, last))
            if size > 0:
                curves.append(occ.addLine(first, last))
            elif size < 0:
                centre = point(here + sum(legs))
                curves.append(occ.addCircleArc(first, centre, last))
                occ.remove([(0, centre)])
        curves += [occ.addLine(ends[k - 1][1], ends[k][0]) for k in range(len(ends))]
        face = occ.addPlaneSurface([occ.addCurveLoop(sorted_loop(curves, ends, profile))])
        made = occ.revolve([(2, face)], 0, 0, 0, 0, 0, 1, 2 * np.pi)
        occ.remove([(2, face)], recursive=True)
        return next(tag for dim, tag in made if dim == 3)

    return draw


def sorted_loop(curves: list[int], ends: list[tuple[int, int]], profile: list[Corner]) -> list[int]:
    """The sides, which come last in `curves`, each followed by its corner's curve if it has one."""
    cuts, loop = iter(curves[: -len(profile)]), []
    for side, (first, last) in zip(curves[-len(profile) :], ends, strict=True):
        loop += [side] if first == last else [side, next(cuts)]
    return loop


def plate(half: np.ndarray, low: float, high: float, hole: Solid) -> Solid:
    """A box around the z axis, less a hole."""

    def draw(occ: Any) -> int:
        box = occ.addBox(*-half, low, *2 * half, high - low)
        return occ.cut([(3, box)], [(3, hole(occ))])[0][0][1]

    return draw


def hexagonal(solid: Solid, radius: float, spin: float) -> Solid:
    """What a hexagonal prism around the z axis leaves of a solid."""

    def draw(occ: Any) -> int:
        angles = spin + np.pi / 3 * np.arange(6)
        points = [occ.addPoint(radius * np.cos(a), radius * np.sin(a), -200) for a in angles]
        lines = [occ.addLine(points[k - 1], points[k]) for k in range(6)]
        made = occ.extrude([(2, occ.addPlaneSurface([occ.addCurveLoop(lines)]))], 0, 0, 400)
        return occ.intersect([(3, solid(occ))], [each for each in made if each[0] == 3])[0][0][1]

    return draw


def random_design(seed: int) -> Design:
    """The assembly of a seed. Consecutive seeds run through the degrees and kinds."""
    random = np.random.default_rng(seed)
    uniform, r = random.uniform, random.uniform(4, 8)
    name = ("bolt and nut", "pin in a blind hole", "shouldered pin", "countersunk screw")[
        seed // 2 % 4
    ]
    slope = np.tan(np.radians(random.choice([15, 30, 45, 45, 60, 75])))
    first, second = np.cumsum(r * uniform(0.8, 2, 2))

    def edge(least: float = 0.0) -> float:
        """No break, a chamfer or a fillet."""
        size = r * uniform(0.08, 0.25)
        return max(size, least) if least else size * random.choice([0, 1, 1, -1])

    def solid(*profile: Corner) -> Solid:
        return turned(list(profile), slope, uniform(0, 2 * np.pi))

    def drilled(low: float, high: float, radius: float, below: float, above: float) -> Solid:
        rim = [(3 * r, high), (radius, high, above), (radius, low, below), (3 * r, low)]
        hole = solid((0, low - 1), (0, high + 1), (3 * r, high + 1), *rim, (3 * r, low - 1))
        return plate(r * uniform(2.2, 2.9, 2), low, high, hole)

    bore, head = r * random.choice([1, 1, uniform(1.1, 1.2)]), r * uniform(1.7, 2)
    relief = -r * uniform(0.04, 0.08) * (random.random() < 0.5)  # The fillet under a head.
    mouth = -abs(edge(-2 * relief)) if relief else edge()
    if name == "bolt and nut":
        washer = r * uniform(0.2, 0.4) * (random.random() < 0.5)
        top, end = -second - washer, -second - washer - 1.4 * r
        bolt = solid(
            (0, end), (r, end, edge()), (r, 0, relief), (head, 0, edge()), (head, r, edge()), (0, r)
        )
        nut = solid(
            (r, top, edge()), (r, top - r, edge()), (head, top - r, r / 4), (head, top, r / 4)
        )
        solids = [
            bolt,
            drilled(-first, 0, bore, edge(), mouth),
            drilled(-second, -first, bore, edge(), edge()),
            hexagonal(nut, 1.02 * head, uniform(0, 1)),
        ]
        if washer:
            solids.append(
                solid((1.1 * r, top), (2.1 * r, top), (2.1 * r, -second), (1.1 * r, -second))
            )
    elif name == "pin in a blind hole":
        floor = -first * 0.7
        end = floor + random.choice([0, 0.2 * first])
        hole = solid((0, floor), (0, 1), (2 * r, 1), (2 * r, 0), (r, 0, edge()), (r, floor))
        pin = solid((0, end), (r, end, edge()), (r, 2 * r, edge()), (0, 2 * r))
        solids = [pin, plate(r * uniform(2.2, 2.9, 2), -first, 0, hole)]
    elif name == "shouldered pin":
        end = -first - r * random.choice([0, 0.5])
        pin = solid(
            (0, end), (r, end, edge()), (r, 0, relief), (head, 0, edge()), (head, r), (0, r)
        )
        lower = drilled(-second, -first, r, edge(), edge())
        solids = [pin, drilled(-first, 0, r, edge(), mouth), lower]
    else:
        cone = [(head, 0), (r, -0.6 * first)]
        screw = solid((0, 0), *cone, (r, -second - r, edge()), (0, -second - r))
        hole = solid((0, 0), *cone, (r, -first), (0, -first))
        upper = plate(r * uniform(2.2, 2.9, 2), -first, 0, hole)
        solids = [screw, upper, drilled(-second, -first, r, edge(), edge())]
    return Design(name, solids, r * 10 ** uniform(-0.7, -0.1, len(solids)), 1 + seed % 2)


@contextmanager
def model() -> Iterator[Any]:
    """An empty, silent Gmsh model."""
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield gmsh.model.occ
    finally:
        gmsh.finalize()


def shared_faces(design: Design) -> dict[tuple[int, int], tuple[float, float]]:
    """For each pair of parts that touch, their common area, and what chords may cut off it."""
    with model() as occ:
        volumes = [(3, draw(occ)) for draw in design.solids]
        pieces = occ.fragment(volumes, [])[1]
        occ.synchronize()
        if any(len(each) != 1 for each in pieces):
            raise ValueError("The solids overlap.")
        faces, found = [set(gmsh.model.getBoundary(each, oriented=False)) for each in pieces], {}
        for a, b in combinations(range(len(faces)), 2):
            common, cut = sorted(faces[a] & faces[b]), 0.0
            for curve in gmsh.model.getBoundary(common, combined=False, oriented=False):
                middle = np.mean(gmsh.model.getParametrizationBounds(*curve))
                curvature = gmsh.model.getCurvature(*curve, [middle])[0]
                turn = min(curvature * design.sizes[[a, b]].max(), 2 * np.pi / LEAST_NODES)
                cut += occ.getMass(*curve) * turn**2 / 8 / max(curvature, 1e-9)
            if common:
                found[a, b] = sum(occ.getMass(*face) for face in common), cut
        return found


def meshed(draw: Solid, size: float, degree: int) -> mesh.Mesh:
    """The tetrahedra of one solid."""
    x, nodes = np.zeros((0, 3)), np.zeros((0, 6 * degree - 2), dtype=np.int64)
    if COMM.rank == 0:
        with model() as occ:
            draw(occ)
            occ.synchronize()
            gmsh.option.setNumber("Mesh.MeshSizeMax", size)
            gmsh.model.mesh.generate(3)
            gmsh.model.mesh.setOrder(degree)
            tags, points, _ = gmsh.model.mesh.getNodes()
            x = points.reshape(-1, 3)[np.argsort(tags)]
            nodes = gmsh.model.mesh.getElements(3)[2][0].reshape(-1, nodes.shape[1]) - 1
    nodes = nodes[:, cell_perm_array(mesh.CellType.tetrahedron, nodes.shape[1])].astype(np.int64)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", degree, shape=(3,)))
    return mesh.create_mesh(COMM, cells=nodes, e=element, x=x)


@dataclass(frozen=True)
class Verdict:
    """One pair of parts that touch, or are tied, or are warned of.

    Attributes:
        parts: The pair.
        true: Their common area.
        found: That of their interface.
        right: Whether the two agree.
        warned: Whether a warning names the pair.
    """

    parts: tuple[int, int]
    true: float
    found: float
    right: bool
    warned: bool


def verdicts(design: Design) -> list[Verdict]:
    """What the default search makes of an assembly."""
    truth = COMM.bcast(shared_faces(design) if COMM.rank == 0 else None)
    meshes = [
        meshed(*each, design.degree) for each in zip(design.solids, design.sizes, strict=True)
    ]
    spaces = [fem.functionspace(each, ("Lagrange", design.degree)) for each in meshes]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        coupling = dm.Coupling(spaces, interfaces=[dm.Tie(required=False)])
    text = " ".join(str(each.message) for each in caught)
    warned = {(int(a), int(b)) for a, b in re.findall(r"parts (\d+) and (\d+)", text)}
    areas, results = {each.parts: each.area for each in coupling.interfaces}, []
    for pair in sorted({*truth, *areas, *warned}):
        (true, cut), found = truth.get(pair, (0.0, 0.0)), areas.get(pair, 0.0)
        right = abs(found - true) <= ACCURACY * true + cut * (design.degree == 1)
        results.append(Verdict(pair, true, found, right, pair in warned))
    return results


def main() -> None:
    """Run the sweep and print its table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 200), metavar=("FIRST", "END"))
    counts: dict[int, Counter[str]] = {1: Counter(), 2: Counter()}
    worst = {1: 0.0, 2: 0.0}
    for seed in range(*parser.parse_args().seeds):
        design = random_design(seed)
        count = counts[design.degree]
        count["assemblies"] += 1
        for each in verdicts(design):
            count["interfaces"] += each.true > 0
            outcome = ("right, " if each.right else "wrong, ") + (
                "warned" if each.warned else "silent"
            )
            count[outcome] += 1
            if each.true and not each.warned:
                worst[design.degree] = max(worst[design.degree], abs(each.found / each.true - 1))
            if outcome != "right, silent":
                report(
                    f"{seed}: {design.name}, degree {design.degree}, parts {each.parts}:"
                    f" {each.found:.1f} of {each.true:.1f}, {outcome}"
                )
    outcomes = [f"{a}, {b}" for a in ("right", "wrong") for b in ("silent", "warned")]
    columns = ["assemblies", "interfaces", *outcomes]
    header("Pairs of parts", "degree", *columns, "largest silent error")
    for degree, count in counts.items():
        cells(degree, *(count[column] for column in columns), f"{worst[degree]:.1%}")


if __name__ == "__main__":
    main()
