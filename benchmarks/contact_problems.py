"""The thesis's two contact problems, and a scalar obstacle problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix.ufl
import meshes
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_mortar as dm

# The thesis does not give the warp. This one gives about its number of active nodes.
YOUNG, POISSON, WARP = 200.0, 0.3, 0.45


@dataclass(frozen=True)
class Case:
    """A problem's forms, and the maker of our solver for it from further keywords.

    Attributes:
        lower: If the conditions are bounds on single dofs, the lower bound of each owned one.
    """

    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]
    create: Callable[..., dm.ObstacleProblem | dm.ContactProblem]
    lower: np.ndarray | None = None

    @property
    def space(self) -> fem.FunctionSpace:
        """That of the solution."""
        return self.a.arguments()[0].ufl_function_space()

    @property
    def unknowns(self) -> int:
        """Their number."""
        return self.space.dofmap.index_map.size_global * self.space.dofmap.bs


def _pushed_down(
    mesh: dmesh.Mesh, top: np.ndarray, depth: float, obstacle: dm.RigidObstacle, **fixed: Any
) -> Case:
    V = fem.functionspace(mesh, ("Lagrange", 1, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx = ufl.dx(degree=2 * mesh.geometry.cmaps[0].degree - 2)
    strain, bulk = ufl.sym(ufl.grad(u)), POISSON / (1 - 2 * POISSON)
    stress = YOUNG / (1 + POISSON) * (strain + bulk * ufl.div(u) * ufl.Identity(3))
    a, L = ufl.inner(stress, ufl.grad(v)) * dx, ufl.inner(fem.Constant(mesh, np.zeros(3)), v) * dx
    bcs = [fem.dirichletbc(np.array([0, 0, -depth]), fem.locate_dofs_topological(V, 2, top), V)]

    def create(**options: Any) -> dm.ContactProblem:
        given = {"contacts": obstacle, "bcs": bcs, "petsc_options_prefix": "contact_"}
        return dm.ContactProblem(a, L, **given, **fixed, **options)

    return Case(a, L, bcs, create)


def _tagged(mesh: dmesh.Mesh, facets: np.ndarray) -> tuple[dmesh.MeshTags, int]:
    return dmesh.meshtags(mesh, 2, np.sort(facets), np.ones(len(facets), dtype=np.int32)), 1


def warped_cube(unknowns: int) -> Case:
    """Section 6.2.2: a cube whose warped face is pressed on its tangent plane."""

    def on_face(x: np.ndarray) -> np.ndarray:
        return np.isclose(x[2] + 1, WARP * (x[0] ** 2 + x[1] ** 2), atol=1e-9)

    mesh = meshes.warped_cube(unknowns // 3, WARP)
    side = _tagged(mesh, dmesh.locate_entities_boundary(mesh, 2, on_face))
    top = dmesh.locate_entities_boundary(mesh, 2, lambda x: np.isclose(x[2], 1))
    case = _pushed_down(mesh, top, 0.08, dm.RigidObstacle(side, distance=lambda x: x[2] + 1))
    x = case.space.tabulate_dof_coordinates()[: case.space.dofmap.index_map.size_local].T
    lower = np.full(x.T.shape, -np.inf)
    lower[on_face(x), 2] = -1 - x[2, on_face(x)]
    return Case(case.a, case.L, case.bcs, case.create, lower.ravel())


def _prism() -> dmesh.Mesh:
    """96 tetrahedra that fill `|x| + |z| ≤ 1`, `|y| ≤ 1`."""
    grid = [(i, k) for i in range(-2, 3) for k in range(-2, 3) if abs(i) + abs(k) <= 2]
    quarter = [[(0, 0), (1, 0), (0, 1)], [(1, 0), (2, 0), (1, 1)]]
    quarter += [[(0, 1), (0, 2), (1, 1)], [(1, 0), (0, 1), (1, 1)]]
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    triangles = np.sort(
        [[grid.index((s * i, t * k)) for i, k in c] for s, t in signs for c in quarter]
    )
    prisms = np.hstack([triangles, triangles + len(grid)])
    cells = np.vstack([prisms[:, k : k + 4] + j * len(grid) for j in range(2) for k in range(3)])
    x = np.array([(i / 2, y, k / 2) for y in (-1, 0, 1) for i, k in grid])
    count, element = None if MPI.COMM_WORLD.rank == 0 else 0, ("Lagrange", "tetrahedron", 1)
    domain = ufl.Mesh(basix.ufl.element(*element, shape=(3,)))
    return dmesh.create_mesh(MPI.COMM_WORLD, cells=cells[:count], e=domain, x=x[:count])


def _onto_cylinder(x: np.ndarray) -> np.ndarray:
    level, radius = np.abs(x[0]) + np.abs(x[2]), np.maximum(np.hypot(x[0], x[2]), 1e-300)
    stretch = 1 + level * (level / radius - 1)
    return np.array([x[0] * stretch, x[1], x[2] * stretch])


def cylinder_levels(count: int) -> list[dmesh.Mesh]:
    """Nested parametric meshes of a cylinder of radius 1 and length 2, coarsest first."""
    levels = [dm.parametrise(_prism(), _onto_cylinder)]
    while len(levels) < count:
        levels.append(dm.refine(levels[-1]))
    return levels


def cylinder(levels: list[dmesh.Mesh]) -> Case:
    """Figure 7.2: the cylinder is pressed into a channel of radius 1.5."""

    def mantle(where: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return dmesh.locate_entities_boundary(
            levels[-1], 2, lambda x: np.isclose(np.hypot(x[0], x[2]), 1) & where(x[2])
        )

    side = _tagged(levels[-1], mantle(lambda z: z < 1e-9))
    channel = dm.RigidObstacle(side, distance=lambda x: 1.5 - np.hypot(x[0], x[2] - 0.5))
    top, coarse = mantle(lambda z: z > 0.7), levels[:-1] or None
    return _pushed_down(levels[-1], top, 0.15, channel, coarse_meshes=coarse)


def membrane(unknowns: int, dim: int) -> Case:
    """`-Δu ≥ -10` in a square or ball, above an obstacle with ripples."""
    mesh = meshes.unit_square(unknowns) if dim == 2 else meshes.ball(unknowns)
    V, centre = fem.functionspace(mesh, ("Lagrange", 1)), np.array([0.5, 0.5, 0]) * (dim == 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, fem.Constant(mesh, -10.0) * v * ufl.dx
    rim = dmesh.locate_entities_boundary(mesh, dim - 1, lambda x: np.isfinite(x[0]))
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, dim - 1, rim), V)]
    lower = fem.Function(V)
    lower.interpolate(
        lambda x: -0.2 + 0.1 * np.prod(np.cos(4 * np.pi * (x.T - centre) / (dim - 1)), axis=1)
    )

    def create(**options: Any) -> dm.ObstacleProblem:
        return dm.ObstacleProblem(a, L, lower=lower, bcs=bcs, petsc_options_prefix="vi_", **options)

    return Case(a, L, bcs, create, lower.x.array[: V.dofmap.index_map.size_local].copy())
