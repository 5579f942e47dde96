"""Tables 6.1, 6.2, 6.6, 6.8 and 6.10 of Dickopf's thesis, with the published values in brackets.

The settings are the thesis's: given coarse meshes, nodal interpolation, truncation 0.2, symmetric
Gauss-Seidel. A rate is the mean reduction of the error's energy norm in a step, from a random start
down to 1e-10. The meshes are Gmsh's, of about the same sizes.
"""

import argparse
from functools import cache
from itertools import product

from mpi4py import MPI

import basix.ufl
import meshes
import numpy as np
import tables
import ufl
from dolfinx import mesh as dmesh
from petsc4py import PETSc
from systems import System, build, everywhere

import dolfinx_mortar as dm
from dolfinx_mortar.la.petsc_options import options_set

# By nodes: grid and operator complexity, then V(1,1), V(2,2), V(3,3) alone and with CG.
TABLE_6_1 = {
    325: (1.17, 1.26, 0.047, 0.012, 0.005, 0.016, 0.004, 0.001),
    882: (1.17, 1.31, 0.072, 0.018, 0.008, 0.024, 0.007, 0.003),
    2678: (1.18, 1.37, 0.092, 0.028, 0.017, 0.030, 0.010, 0.006),
    9228: (1.15, 1.35, 0.108, 0.037, 0.025, 0.038, 0.014, 0.008),
    17647: (1.15, 1.34, 0.137, 0.048, 0.030, 0.050, 0.018, 0.011),
    33067: (1.15, 1.36, 0.162, 0.052, 0.031, 0.057, 0.021, 0.012),
    64833: (1.15, 1.38, 0.202, 0.060, 0.035, 0.071, 0.024, 0.014),
    127787: (1.14, 1.35, 0.189, 0.071, 0.046, 0.068, 0.028, 0.017),
    179831: (1.11, 1.27, 0.229, 0.091, 0.062, 0.087, 0.033, 0.021),
    244932: (1.10, 1.24, 0.272, 0.094, 0.061, 0.096, 0.036, 0.021),
}
TABLE_6_2 = {
    127787: (1.12, 1.32, 0.264, 0.093, 0.049, 0.085, 0.033, 0.017),
    179831: (1.10, 1.26, 0.287, 0.110, 0.070, 0.108, 0.042, 0.024),
    244932: (1.10, 1.24, 0.366, 0.143, 0.098, 0.126, 0.052, 0.036),
}
TABLE_6_10 = {
    325: (1.17, 1.26, 0.162, 0.048, 0.019, 0.053, 0.014, 0.006),
    882: (1.17, 1.31, 0.178, 0.064, 0.035, 0.063, 0.022, 0.011),
    2678: (1.18, 1.37, 0.224, 0.086, 0.045, 0.077, 0.029, 0.016),
    9228: (1.15, 1.35, 0.257, 0.109, 0.065, 0.091, 0.039, 0.024),
    17647: (1.15, 1.34, 0.310, 0.140, 0.092, 0.115, 0.051, 0.030),
    33067: (1.15, 1.36, 0.351, 0.164, 0.098, 0.133, 0.059, 0.035),
    64833: (1.15, 1.38, 0.392, 0.188, 0.115, 0.152, 0.072, 0.043),
    127787: (1.14, 1.35, 0.394, 0.205, 0.139, 0.154, 0.076, 0.049),
    179831: (1.11, 1.27, 0.451, 0.250, 0.161, 0.178, 0.088, 0.055),
    244932: (1.10, 1.24, 0.480, 0.255, 0.178, 0.188, 0.095, 0.063),
}
# Operator and prolongation complexity, standard and modified rate: recursive, then immediate.
TABLE_6_6 = {
    2678: (1.37, 0.16, 0.266, 0.090, 1.35, 0.28, 0.216, 0.049),
    9228: (1.35, 0.17, 0.288, 0.099, 1.33, 0.30, 0.279, 0.107),
    17647: (1.34, 0.17, 0.347, 0.184, 1.31, 0.45, 0.331, 0.158),
    33067: (1.36, 0.18, 0.359, 0.198, 1.32, 0.48, 0.403, 0.220),
    64833: (1.38, 0.19, 0.367, 0.206, 1.34, 0.48, 0.459, 0.294),
    127787: (1.35, 0.19, 0.412, 0.258, 1.30, 0.64, 0.515, 0.352),
    179831: (1.27, 0.18, 0.423, 0.275, 1.24, 0.65, 0.536, 0.378),
    244932: (1.24, 0.18, 0.436, 0.292, 1.21, 0.65, 0.564, 0.393),
}
# By scale: operator complexity, V(2,2) alone and with CG, for truncations 0.01, 0.2 and 0.49.
TABLE_6_8 = {
    0.95: (1.52, 0.169, 0.054, 1.33, 0.168, 0.055, 1.20, 0.256, 0.089),
    0.96: (1.52, 0.118, 0.041, 1.34, 0.142, 0.043, 1.19, 0.268, 0.091),
    0.97: (1.53, 0.018, 0.008, 1.32, 0.048, 0.020, 1.18, 0.235, 0.076),
    0.98: (1.53, 0.026, 0.009, 1.25, 0.047, 0.018, 1.16, 0.112, 0.037),
    0.99: (1.52, 0.031, 0.012, 1.16, 0.041, 0.015, 1.15, 0.041, 0.016),
    1.00: (1.15, 0.044, 0.016, 1.15, 0.044, 0.016, 1.15, 0.044, 0.016),
    1.01: (1.50, 0.031, 0.012, 1.16, 0.048, 0.017, 1.15, 0.048, 0.018),
    1.02: (1.51, 0.025, 0.009, 1.25, 0.047, 0.019, 1.15, 0.122, 0.047),
    1.03: (1.51, 0.020, 0.008, 1.31, 0.048, 0.019, 1.16, 0.273, 0.085),
    1.04: (1.50, 0.020, 0.008, 1.30, 0.037, 0.017, 1.18, 0.256, 0.089),
    1.05: (1.46, 0.024, 0.009, 1.29, 0.045, 0.017, 1.18, 0.269, 0.088),
}


class Experiment:
    """One hierarchy, whose rates can be measured with any number of smoothing steps."""

    def __init__(self, system: System, coarse: list[dmesh.Mesh], **settings: object) -> None:
        self.system, self.ksp = system, PETSc.KSP().create(system.A.comm)
        self.ksp.setOperators(system.A)
        self.ksp.setType("cg")
        settings = {"truncation": 0.2} | settings
        self.mg = dm.setup_multigrid(
            self.ksp, system.V, system.bcs, coarse_meshes=coarse, **settings
        )
        self.ksp.setUp()
        self.hierarchy = self.mg.hierarchy

    def smooth(self, steps: int) -> "Experiment":
        """Set the number of sweeps on the levels of the outermost PCMG."""
        for level in range(1, self.mg.pc.getMGLevels()):
            self.mg.pc.getMGSmoother(level).setTolerances(max_it=steps)
        return self

    def rate(self, method: str) -> float:
        """The rate of `richardson` or `cg`."""
        A, ksp = self.system.A, self.ksp
        x, zero = A.createVecs()
        image, energies = x.duplicate(), []
        x.array[:] = np.random.default_rng(A.comm.rank).uniform(-1, 1, x.local_size)
        self.system.bcs[0].set(x.array_w)

        def converged(*_: object) -> bool:
            A.mult(x, image)  # Both methods update x in place.
            energies.append(np.sqrt(image.dot(x)))
            return energies[-1] < 1e-10 * energies[0]

        ksp.setType(method)
        ksp.setInitialGuessNonzero(True)
        ksp.setConvergenceTest(converged)
        ksp.setMonitor(lambda *_: None)  # Keeps Richardson from running all its steps at once.
        ksp.solve(zero, x)
        return (energies[-1] / energies[0]) ** (1 / ksp.its)


@cache
def coarse_balls(nodes: int, *, nested: bool, extra: float = 0.0) -> list[dmesh.Mesh]:
    """Coarse levels for a ball, widened until the grid complexity is the thesis's plus `extra`."""
    levels, system = _levels(nodes, nested=nested), build(meshes.ball(nodes), "poisson", everywhere)
    published = (TABLE_6_1 if nested else TABLE_6_2)[nodes][0] + extra
    while (grid := Experiment(system, levels).hierarchy.grid_complexity) > published + 0.015:
        for mesh in levels:
            mesh.geometry.x[:] *= max(((grid - 1) / (published - 0.99)) ** (1 / 3), 1.01)
    return levels


def _levels(nodes: int, *, nested: bool) -> list[dmesh.Mesh]:
    """Levels around the unit ball, the finest with a tenth of its cells, down to a few hundred."""
    size = meshes.ball_size(nodes)
    count = max(int(np.log2(0.6 / (1.05 * size))), 1)
    if not nested:
        return [
            _enclosing(meshes.ball_of_size(round(size * 2.15 ** (k + 1), 4))) for k in range(count)
        ]

    def misfit(mesh: dmesh.Mesh) -> float:
        radius = mesh.comm.allreduce(
            np.linalg.norm(mesh.geometry.x, axis=1).max(initial=0), MPI.MAX
        )
        inside = mesh.topology.index_map(3).size_global * 8 ** (count - 1) / radius**3
        return abs(
            np.log(inside / (0.1 * 5.9 * nodes))
        )  # A mesh has about 5.9 cells for each node.

    # Gmsh's coarsest balls do not follow the cell size closely, so several are tried.
    sizes = np.round(size * 2**count * np.linspace(1, 1.5, 11), 4)
    levels = [min((_enclosing(meshes.ball_of_size(h)) for h in sizes), key=misfit)]
    while len(levels) < count:
        levels.append(meshes.refined(levels[-1]))
    return levels


def _enclosing(mesh: dmesh.Mesh) -> dmesh.Mesh:
    mesh.topology.create_connectivity(2, 3)
    facets = dmesh.exterior_facet_indices(mesh.topology)
    radii = np.linalg.norm(dmesh.compute_midpoints(mesh, 2, facets), axis=1)
    mesh.geometry.x[:] /= mesh.comm.allreduce(radii.min(initial=1), op=MPI.MIN)
    return mesh


def centred_cubes() -> dmesh.Mesh:
    """The unit cube as 4³ cubes, each cut into twelve tetrahedra around its centre."""
    number: dict[tuple[int, ...], int] = {}
    cells = []
    for centre, axis, side in product(product((1, 3, 5, 7), repeat=3), range(3), (-1, 1)):
        face = [np.add(centre, np.insert(s, axis, side)) for s in product((-1, 1), repeat=2)]
        for corners in ((face[0], face[k], face[3], centre) for k in (1, 2)):
            cells.append([number.setdefault(tuple(map(int, p)), len(number)) for p in corners])
    share = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
    points = np.array(list(number)) / 8
    return dmesh.create_mesh(MPI.COMM_WORLD, np.array(cells)[share], domain, points[share])


def _ball_system(nodes: int, physics: str) -> tuple[System, str]:
    system = build(meshes.ball(nodes), physics, everywhere)
    return system, f"{system.V.dofmap.index_map.size_global:,} ({nodes:,})"


def multiplicative(name: str, table: dict, physics: str, *, nested: bool, largest: int) -> None:
    """Tables 6.1, 6.2 and 6.10."""
    cycles = [f"{prefix}V({n},{n})" for prefix in ("", "CG ") for n in (1, 2, 3)]
    tables.header(f"Table {name}", "nodes", "grid", "operator", *cycles)
    for nodes in (n for n in table if n <= largest):
        system, label = _ball_system(nodes, physics)
        run = Experiment(system, coarse_balls(nodes, nested=nested))
        rates = [run.smooth(n).rate(method) for method in ("richardson", "cg") for n in (1, 2, 3)]
        tables.row(
            label,
            [run.hierarchy.grid_complexity, run.hierarchy.operator_complexity, *rates],
            table[nodes],
        )


def additive(largest: int) -> None:
    """Table 6.6."""
    columns = ["operator", "prolongation", "standard", "modified"]
    tables.header("Table 6.6", "nodes", *columns, *(f"immediate {c}" for c in columns))
    for nodes in (n for n in TABLE_6_6 if n <= largest):
        (system, label), coarse, row = (
            _ball_system(nodes, "poisson"),
            coarse_balls(nodes, nested=True),
            [],
        )
        for immediate in (False, True):
            with options_set("", {"mg_levels_ksp_max_it": 2}):
                standard = Experiment(system, coarse, cycle="additive", immediate=immediate)
                modified = Experiment(
                    system, coarse, cycle="modified_additive", immediate=immediate
                )
                rates = [standard.rate("cg"), modified.smooth(1).rate("cg")]
            row += [
                standard.hierarchy.operator_complexity,
                standard.hierarchy.prolongation_complexity,
                *rates,
            ]
        tables.row(label, row, TABLE_6_6[nodes])


def largest_ball() -> None:
    """The rate on the largest ball with somewhat finer coarse levels than the thesis's."""
    nodes = max(TABLE_6_1)
    tables.header("Largest ball, finer coarse levels", "physics", "operator", "CG V(2,2)")
    for physics, table in (("poisson", TABLE_6_1), ("elasticity", TABLE_6_10)):
        coarse = coarse_balls(nodes, nested=True, extra=0.035)
        run = Experiment(_ball_system(nodes, physics)[0], coarse).smooth(2)
        measured = [run.hierarchy.operator_complexity, run.rate("cg")]
        tables.row(physics, measured, table[nodes][1::5])


def almost_nested() -> None:
    """Table 6.8."""
    truncations = (0.01, 0.2, 0.49)
    tables.header(
        "Table 6.8", "scale", *(f"{c}, {t}" for t in truncations for c in ("operator", "V", "CG"))
    )
    levels = [centred_cubes()]
    while len(levels) < 4:
        levels.append(meshes.refined(levels[-1]))
    system = build(levels.pop(), "poisson", everywhere)
    unscaled = [mesh.geometry.x.copy() for mesh in levels]
    for scale, published in TABLE_6_8.items():
        for mesh, x in zip(levels, unscaled, strict=True):
            mesh.geometry.x[:] = 0.5 + scale * (x - 0.5)
        runs = (Experiment(system, levels, truncation=t).smooth(2) for t in truncations)
        row = [(r.hierarchy.operator_complexity, r.rate("richardson"), r.rate("cg")) for r in runs]
        tables.row(f"{scale:.2f}", np.ravel(row).tolist(), published)


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help="by default, all")
    parser.add_argument("--largest", type=int, default=10**6, help="most nodes of a ball")
    arguments = parser.parse_args()
    largest = arguments.largest
    known = {
        "6.1": lambda: multiplicative("6.1", TABLE_6_1, "poisson", nested=True, largest=largest),
        "6.2": lambda: multiplicative("6.2", TABLE_6_2, "poisson", nested=False, largest=largest),
        "6.6": lambda: additive(largest),
        "6.8": almost_nested,
        "largest": largest_ball,
        "6.10": lambda: multiplicative(
            "6.10", TABLE_6_10, "elasticity", nested=True, largest=largest
        ),
    }
    for name in arguments.tables or known:
        known[name]()


if __name__ == "__main__":
    main()
