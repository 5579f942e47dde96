"""Random ribs, posts, laps, butt joints, T-joints and chamfers, against a fine conforming mesh.

An upper part stands on a base that is clamped below. Lengths are in cells of the base. The loads
are the body forces on the upper part that have the shape of a rigid motion, so they pull, shear,
bend and twist the joint. The reference is solved by DOLFINx alone, in quadratic boxes that are
graded towards the edges of the joint.
"""

import argparse
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise, permutations, product
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import scipy.linalg
import ufl
from dolfinx import default_scalar_type, fem, mesh
from petsc4py import PETSc
from scipy.spatial import KDTree
from solvers import report
from tables import cells, header

import dolfinx_mortar as dm

COMM = MPI.COMM_WORLD
SHAPES = ("rib", "post", "lap", "butt joint", "T-joint", "chamfer")
#: A refinement with more unknowns than this is left out, except for the first.
MOST_UNKNOWNS = 40_000
#: The references are not known to be nearer the limit than this.
NEAR = 0.02

type Grid = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Box:
    """A part: its lowest and highest corner, its cells along each axis, and their kind."""

    low: np.ndarray
    high: np.ndarray
    counts: np.ndarray
    simplices: bool


@dataclass(frozen=True)
class Joint:
    """An assembly. The last axis points up, and the parts meet where it is zero.

    Attributes:
        shape: One of `SHAPES`.
        parts: The upper part, and then those of the base.
        width: The least extent of the joint.
        degree: That of the elements.
        contrast: The upper part's modulus over the base's.
        chamfer: Where along the first axis the upper part's foot starts to rise, and its slope.
        turn: A rotation of the whole.
    """

    shape: str
    parts: list[Box]
    width: float
    degree: int
    contrast: float
    chamfer: tuple[float, float]
    turn: np.ndarray

    @property
    def edges(self) -> list[np.ndarray]:
        """Along each axis, the coordinates of the joint's edges."""
        upper, *base = self.parts
        low = np.maximum(upper.low, np.min([part.low for part in base], axis=0))
        high = np.minimum(upper.high, np.max([part.high for part in base], axis=0))
        high[0] = min(high[0], self.chamfer[0])
        return [np.unique(ends) for ends in zip(low, high, strict=True)]


def random_joint(seed: int) -> Joint:
    """The assembly of a seed. Consecutive seeds run through the shapes, dimensions and degrees."""
    random = np.random.default_rng(seed)
    shape, dim, degree = SHAPES[seed % 6], 2 + seed // 6 % 2, 1 + seed // 12 % 2
    width, spacing, contrast = 10 ** random.uniform([-1, -0.4, -2], [1, 0.4, 2])
    length = width * random.uniform(1, 1.5) if shape == "post" else random.uniform(2, 4)
    foot, margins = np.array([width, length])[: dim - 1], random.uniform(0.6, 2, (2, dim - 1))
    margins[:, 1:] *= shape == "post" or random.random() < 0.5
    margins *= shape != "butt joint"
    overhang, chamfer = np.zeros(dim - 1), (np.inf, 0.0)
    height = max(width, 0.5) * random.uniform(0.7, 2)
    if shape == "lap":
        margins[1, 0], overhang[0] = 0, random.uniform(1, 3)
    if shape == "chamfer":
        overhang[0] = spacing * random.uniform(1, 3)
        chamfer = (width, np.tan(np.radians(random.uniform(8, 45))))
        margins[1, 0] += overhang[0]
        height += overhang[0] * chamfer[1]
    depth = random.uniform(1.5, 3)
    spans = [(-margins[0, 0], width + margins[1, 0], 1.0)]
    if shape == "T-joint":
        seam = width * random.uniform(0.2, 0.8)
        spans = [(spans[0][0], seam, 1.0), (seam, spans[0][1], random.uniform(0.6, 1.4))]
    corners = [([0] * dim, [*(foot + overhang), height], spacing)] + [
        ([start, *-margins[0, 1:], -depth], [end, *(foot + margins[1])[1:], 0], size)
        for start, end, size in spans
    ]
    parts = []
    for low, high, size in corners:
        counts = np.maximum(np.rint(np.subtract(high, low) / size), 1).astype(int)
        parts.append(Box(np.array(low, float), np.array(high), counts, random.random() < 0.5))
    if random.random() < 0.5:  # Thin parts often have a few cells through their thickness.
        parts[0].counts[0] = max(parts[0].counts[0], random.integers(1, 4))
    turn = np.linalg.qr(random.normal(size=(dim, dim)))[0]
    return Joint(shape, parts, width, degree, contrast, chamfer, turn)


def graded(ticks: np.ndarray, edges: np.ndarray, least: float) -> np.ndarray:
    """Bisect the intervals that are longer than `least` and much nearer an edge than their size."""
    while True:
        sizes, middles = np.diff(ticks), (ticks[1:] + ticks[:-1]) / 2
        split = (sizes > least) & (np.abs(middles[:, None] - edges).min(axis=1) < 0.7 * sizes)
        if not split.any():
            return ticks
        ticks = np.sort(np.concatenate([ticks, middles[split]]))


def grid(joint: Joint, k: int, axes: Sequence[np.ndarray], simplices: bool, shake: float) -> Grid:
    """The points and cells of part `k`, whose nodes are shaken by a share of their spacing."""
    dim, counts = len(axes), np.array([len(axis) - 1 for axis in axes])
    index = np.array(list(product(*(range(n + 1) for n in counts))))
    moved = np.random.default_rng(k).uniform(-shake, shake, index.shape)
    moved *= (index > 0) & (index < counts)
    moved[:, 0] *= ~np.isclose(axes[0][index[:, 0]], joint.chamfer[0])
    x = np.column_stack(
        [np.interp((index + moved)[:, a], range(len(axes[a])), axes[a]) for a in range(dim)]
    )
    if k == 0:
        rise = joint.chamfer[1] * np.maximum(x[:, 0] - joint.chamfer[0], 0)
        x[:, -1] += rise * (1 - x[:, -1] / joint.parts[0].high[-1])
    strides = np.array([np.prod(counts[a + 1 :] + 1) for a in range(dim)], dtype=int)
    paths = [np.array(list(product((0, 1), repeat=dim)))[:, ::-1] @ strides]
    if simplices:
        paths = [np.cumsum([0, *strides[list(order)]]) for order in permutations(range(dim))]
    origins = np.flatnonzero((index < counts).all(axis=1))
    return x, (origins[:, None, None] + np.array(paths)).reshape(-1, len(paths[0]))


def space_on(joint: Joint, part: Grid, degree: int) -> fem.FunctionSpace:
    """Displacements on a grid, which is turned."""
    x, nodes = (array if COMM.rank == 0 else array[:0] for array in part)
    names = {(2, 3): "triangle", (2, 4): "quadrilateral", (3, 4): "tetrahedron"}
    name, dim = names.get((x.shape[1], nodes.shape[1]), "hexahedron"), x.shape[1]
    element = ufl.Mesh(basix.ufl.element("Lagrange", name, 1, shape=(dim,)))
    domain = mesh.create_mesh(COMM, cells=nodes, e=element, x=x @ joint.turn.T)
    return fem.functionspace(domain, ("Lagrange", degree, (dim,)))


def forms(joint: Joint, V: fem.FunctionSpace) -> tuple[ufl.Form, ufl.Form, Any, fem.DirichletBC]:
    """Stiffness, load, the constant that combines the rigid shapes of the load, and the clamp."""
    dim, upper = V.mesh.geometry.dim, joint.parts[0]
    above, modulus = (fem.Function(fem.functionspace(V.mesh, ("DG", 0))) for _ in range(2))
    above.interpolate(lambda x: 1.0 * (joint.turn[:, -1] @ x[:dim] > 0))
    modulus.x.array[:] = joint.contrast**above.x.array
    u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(degree=2 * V.ufl_element().degree)
    stress = modulus * (ufl.sym(ufl.grad(u)) + 0.75 * ufl.div(u) * ufl.Identity(dim))
    centre = (joint.turn @ (upper.low + upper.high) / 2).astype(default_scalar_type)
    arm, axes = ufl.SpatialCoordinate(V.mesh) - fem.Constant(V.mesh, centre), ufl.unit_vectors(dim)
    shapes = [*axes, *(arm[a] * axes[b] - arm[b] * axes[a] for a, b in combinations(range(dim), 2))]
    amounts = fem.Constant(V.mesh, np.zeros(len(shapes), dtype=default_scalar_type))
    force = above * sum((amounts[k] * shape for k, shape in enumerate(shapes)), ufl.zero(dim))
    bottom = joint.parts[1].low[-1] + 1e-9
    dofs = fem.locate_dofs_geometrical(V, lambda x: joint.turn[:, -1] @ x[:dim] < bottom)
    clamp = fem.dirichletbc(fem.Function(V), dofs)
    return ufl.inner(stress, ufl.grad(v)) * dx, ufl.inner(force, v) * dx, amounts, clamp


def load_vectors(L: ufl.Form, amounts: fem.Constant) -> np.ndarray:
    """The owned entries of each shape's load."""
    form, vectors = fem.form(L), []
    for row in np.eye(len(amounts.value)):
        amounts.value = row
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        vectors.append(vector.array[: vector.index_map.size_local * vector.block_size])
    return np.array(vectors)


def reference(joint: Joint, fine: bool = False) -> np.ndarray:
    """The compliance matrix of the loads on one conforming mesh, in 3D perhaps a finer one."""
    dim, axes = len(joint.turn), []
    for a, edges in enumerate(joint.edges):
        ends = np.unique([*edges, *(x[a] for part in joint.parts for x in (part.low, part.high))])
        size = max(joint.width / 2, 2) / (1 + fine) if dim == 3 else 0.5
        ticks = [np.linspace(s, e, 1 + int(np.ceil((e - s) / size))) for s, e in pairwise(ends)]
        least = min(joint.width, 3) / (3 + 5 * fine if dim == 3 else 100)
        inner = edges[(edges > ends[0]) & (edges < ends[-1])]
        ticks = np.unique(np.concatenate(ticks))
        axes.append(
            graded(ticks, inner, least) if len(inner) else graded(ticks, edges, 1 / (1 + 5 * fine))
        )
    grids = [
        grid(
            joint,
            k,
            [t[(t >= s) & (t <= e)] for t, s, e in zip(axes, p.low, p.high, strict=True)],
            False,
            0,
        )
        for k, p in enumerate(joint.parts)
    ]
    x, first = np.concatenate([x for x, _ in grids]), np.cumsum([0, *(len(x) for x, _ in grids)])
    kept, numbers = np.unique(
        [min(n) for n in KDTree(x).query_ball_point(x, 1e-9)], return_inverse=True
    )
    nodes = numbers[np.concatenate([nodes + first[k] for k, (_, nodes) in enumerate(grids)])]
    a, L, amounts, clamp = forms(joint, space_on(joint, (x[kept], nodes), 2))
    A = dolfinx.fem.petsc.assemble_matrix(fem.form(a), bcs=[clamp])
    A.assemble()
    pc, (u, b) = PETSc.PC().create(COMM), A.createVecs()
    pc.setOperators(A)
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    loads, columns = load_vectors(L, amounts), []
    for load in loads:
        b.array[:] = load
        pc.apply(b, u)
        columns.append(loads @ u.array_r)
    for each in (pc, A, u, b):
        each.destroy()
    return COMM.allreduce(np.array(columns)).real


def part_axes(joint: Joint, k: int, level: int) -> list[np.ndarray]:
    """The ticks of part `k` after some refinements, each uniform and then towards the edges."""
    part, axes = joint.parts[k], []
    for a, (low, high, count) in enumerate(zip(part.low, part.high, part.counts, strict=True)):
        ends = [low, *[joint.chamfer[0]] * (k == a == 0 and joint.shape == "chamfer"), high]
        counts = np.maximum(np.rint(count * np.diff(ends) / (high - low)), 1).astype(int) << level
        ticks = [np.linspace(*span, n + 1) for span, n in zip(pairwise(ends), counts, strict=True)]
        least = (high - low) / count / 4**level * 1.01 if a == 0 or len(part.low) == 2 else np.inf
        ticks = np.unique(np.concatenate(ticks))
        axes.append(graded(ticks, joint.edges[a], least) if level else ticks)
    return axes


def unknowns(joint: Joint, level: int) -> int:
    """The size of the tied problem after some refinements."""
    nodes = [
        np.prod([joint.degree * (len(axis) - 1) + 1 for axis in part_axes(joint, k, level)])
        for k in range(len(joint.parts))
    ]
    return len(joint.turn) * int(sum(nodes))


def tied(
    joint: Joint, combinations: np.ndarray, level: int = 0, **options: Any
) -> tuple[np.ndarray, int]:
    """The compliance matrix of some combinations of the loads, and the most iterations."""
    spaces = [
        space_on(
            joint,
            grid(joint, k, part_axes(joint, k, level), part.simplices, 0.2 * (level == 0)),
            joint.degree,
        )
        for k, part in enumerate(joint.parts)
    ]
    a, L, amounts, clamps = zip(*(forms(joint, V) for V in spaces), strict=True)
    method = options.pop("method", "multigrid")
    problem = dm.LinearProblem(
        list(a),
        [L[0], *[None] * (len(a) - 1)],
        dm.Coupling(spaces, **options),
        bcs=clamps,
        method=method,
        petsc_options_prefix="joint_",
    )
    loads, columns, iterations = combinations @ load_vectors(L[0], amounts[0]), [], 0
    for combination in combinations:
        amounts[0].value = combination
        columns.append(loads @ problem.solve()[0].x.array[: loads.shape[1]])
        iterations = max(iterations, problem.iterations)
    return COMM.allreduce(np.array(columns)).real, iterations


def compliance_ratios(
    joint: Joint, levels: int = 1, finer: bool = False, **options: Any
) -> tuple[list[float], int]:
    """The tied compliance over the reference's, by level, and the iterations on the first.

    The load is that combination for which the ratio is largest on the first level. A refined
    assembly that is softer than the reference may show that to be too coarse, so it is refined too.
    """
    fine = reference(joint, finer)
    coarse, iterations = tied(joint, np.eye(len(fine)), **options)
    values, vectors = scipy.linalg.eigh(coarse + coarse.T, fine + fine.T)
    worst, ratios = vectors[:, -1], [float(values[-1])]
    for level in range(1, levels):
        if level == 1 or unknowns(joint, level) <= MOST_UNKNOWNS:
            refined = tied(joint, worst[None], level, **options)[0].item()
            ratios.append(refined / (worst @ fine @ worst))
    if levels > 1 and len(joint.turn) == 3 and ratios[-1] > 1 + NEAR and not finer:
        return compliance_ratios(joint, levels, True, **options)
    return ratios, iterations


def main() -> None:
    """Run the sweep and print its table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 312), metavar=("FIRST", "END"))
    parser.add_argument("--levels", type=int, default=4, help="1 for no refinement")
    parser.add_argument("--multiplier", default="dual")
    parser.add_argument("--non-mortar", type=int, nargs="*", default=(), help="0 is the upper part")
    given = parser.parse_args()
    results: dict[str, list[list[float]]] = {shape: [] for shape in SHAPES}
    warnings.simplefilter("error")
    for seed in range(*given.seeds):
        joint = random_joint(seed)
        options = {"multiplier": given.multiplier, "non_mortar": given.non_mortar}
        label = (
            f"{seed}: {joint.shape}, {len(joint.turn)}D, degree {joint.degree}, width"
            f" {joint.width:.2f}, contrast {joint.contrast:.2g}:"
        )
        try:
            ratios, iterations = compliance_ratios(joint, given.levels, **options)
        except (ValueError, RuntimeError, Warning) as error:
            report(f"{label} FAILED: {error}")
            results[joint.shape].append([np.nan])
            continue
        report(f"{label} {iterations} iterations, {' '.join(f'{r:.3f}' for r in ratios)}")
        results[joint.shape].append(ratios)
    columns = ("assemblies", "failed", "as meshed", "refined", "not nearer")
    header("Tied compliance over that of a fine conforming mesh", "shape", *columns)
    for shape, rows in results.items():
        first, last = (np.array([row[k] for row in rows]) for k in (0, -1))
        spans = [f"{np.nanmin(ratios):.2f} to {np.nanmax(ratios):.2f}" for ratios in (first, last)]
        further = np.abs(last - 1) > np.maximum(np.abs(first - 1), NEAR)
        cells(shape, len(rows), np.isnan(first).sum(), *spans, further.sum())


if __name__ == "__main__":
    main()
