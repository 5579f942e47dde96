"""The problems of DOLFINx's demos and tutorial, each with the options of its peers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from solvers import PEERS
from systems import Marker, everywhere
from timed_problems import COMM, Linear, Nonlinear
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump

type Options = dict[str, object]
MUMPS = {
    "MUMPS": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
}


def algebraic(method: str = "cg") -> dict[str, Options]:
    """GAMG and BoomerAMG in a Krylov method."""
    return {name: {"ksp_type": method} | options for name, options in PEERS.items()}


@dataclass
class Demo:
    """A problem that is ready to be solved, in `steps` solves with `advance` after each."""

    problem: Linear | Nonlinear
    V: Any
    bcs: list[fem.DirichletBC]
    peers: dict[str, Options] = field(default_factory=algebraic)
    steps: int = 1
    advance: Callable[[], None] = lambda: None


@cache
def square(n: int) -> mesh.Mesh:
    """The unit square."""
    return mesh.create_unit_square(COMM, n, n)


@cache
def cube(n: int) -> mesh.Mesh:
    """The unit cube."""
    return mesh.create_unit_cube(COMM, n, n, n)


def interpolated(V: fem.FunctionSpace, values: Callable[[np.ndarray], Any] | None) -> fem.Function:
    """A function with the given values, or zero."""
    function = fem.Function(V)
    if values is not None:
        function.interpolate(values)
    return function


def fixed(V: fem.FunctionSpace, where: Marker, values: Any = None) -> fem.DirichletBC:
    """A condition on part of the boundary."""
    dim = V.mesh.topology.dim - 1
    dofs = fem.locate_dofs_topological(V, dim, mesh.locate_entities_boundary(V.mesh, dim, where))
    return fem.dirichletbc(interpolated(V, values), dofs)


def at_x(value: float) -> Marker:
    """Marks a plane."""
    return lambda x: np.isclose(x[0], value)


def arguments(V: fem.FunctionSpace) -> tuple[Any, Any, Any]:
    """The trial and test functions, and the coordinates."""
    return ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)


def set_constants_free(problem: Linear, first: int = 0) -> None:
    """Attach the null space of a pressure whose owned dofs start at `first`."""
    constants = problem.b.duplicate()
    with constants as values:
        values[:] = np.arange(len(values)) >= first
    constants.normalize()
    null_space = PETSc.NullSpace().create(vectors=[constants], comm=constants.comm)
    problem.A.setNullSpace(null_space)
    problem.A.setTransposeNullSpace(null_space)


def heat() -> Demo:
    """Ten implicit steps of a Gaussian hill."""
    V = fem.functionspace(square(300), ("P", 1))
    (u, v, _), bcs = arguments(V), [fixed(V, everywhere)]
    old = interpolated(V, lambda x: np.exp(-80 * ((x[:2] - 0.5) ** 2).sum(axis=0)))
    problem = Linear(
        (inner(u, v) + inner(grad(u), grad(v)) / 800) * dx, inner(old, v) * dx, bcs=bcs
    )
    return Demo(problem, V, bcs, steps=10, advance=lambda: old.interpolate(problem.u))


def elasticity() -> Demo:
    """A clamped beam under its weight."""
    corners = [np.zeros(3), np.array([1, 0.2, 0.2])]
    beam = mesh.create_box(COMM, corners, [75, 15, 15], mesh.CellType.hexahedron)
    V = fem.functionspace(beam, ("P", 1, (3,)))
    (u, v, _), bcs = arguments(V), [fixed(V, at_x(0))]
    stress = 1.25 * div(u) * ufl.Identity(3) + 2 * ufl.sym(grad(u))
    return Demo(Linear(inner(stress, grad(v)) * dx, inner(-0.016, v[2]) * dx, bcs=bcs), V, bcs)


def hyperelasticity() -> Demo:
    """A neo-Hookean cube, twisted by 30 degrees."""

    def twist(x: np.ndarray) -> np.ndarray:
        move = (x[1] - 0.5 + 1j * (x[2] - 0.5)) * (np.exp(1j * np.pi / 6) - 1)
        return np.array([0 * x[0], move.real, move.imag])

    V = fem.functionspace(cube(25), ("P", 1, (3,)))
    u, bcs = fem.Function(V), [fixed(V, at_x(0)), fixed(V, at_x(1), twist)]
    F = ufl.Identity(3) + grad(u)
    inverse, J = ufl.inv(F).T, ufl.det(F)
    stress = 3.85 * (F - inverse) + 5.77 * ufl.ln(J) * inverse
    residual = (inner(stress, grad(ufl.TestFunction(V))) + inner(0.5, ufl.TestFunction(V)[1])) * dx
    return Demo(Nonlinear(residual, u, bcs=bcs), V, bcs)


def fieldsplits() -> dict[str, Options]:
    """Block preconditioners from the viscous block and the pressure's mass matrix."""
    split = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"}
    split |= {"pc_fieldsplit_schur_precondition": "a11", "pc_fieldsplit_off_diag_use_amat": True}
    split |= {"fieldsplit_ksp_type": "preonly", "fieldsplit_1_pc_type": "sor"}
    diagonal = {"pc_fieldsplit_schur_fact_type": "diag", "ksp_type": "minres"}
    diagonal |= {"ksp_norm_type": "preconditioned"}
    triangle = {"pc_fieldsplit_schur_fact_type": "upper", "ksp_type": "fgmres"}
    cycles = {name: PEERS[name] for name in PEERS if name.startswith("Boomer")} or PEERS
    return {
        f"{kind} fieldsplit, {name}": split
        | shape
        | {f"fieldsplit_0_{option}": value for option, value in options.items()}
        for kind, shape in (("diagonal", diagonal), ("triangular", triangle))
        for name, options in cycles.items()
    }


def stokes(domain: Callable[[], mesh.Mesh], *, ours: bool) -> Demo:
    """The driven cavity with Taylor-Hood elements. Only the peers get a form `P`."""
    dim = domain().geometry.dim
    V, Q = (fem.functionspace(domain(), element) for element in (("P", 2, (dim,)), ("P", 1)))
    (u, v, _), (p, q, _) = arguments(V), arguments(Q)
    lid = np.eye(dim)[0]
    bcs = [fixed(V, everywhere, lambda x: np.outer(lid, (x[1] > 0.999) * x[0] * (1 - x[0]) * 4))]
    viscous = inner(grad(u), grad(v)) * dx
    problem = Linear(
        [[viscous, inner(p, div(v)) * dx], [inner(div(u), q) * dx, None]],
        [
            inner(fem.Constant(V.mesh, np.zeros(dim, PETSc.ScalarType)), v) * dx,
            ufl.ZeroBaseForm((q,)),
        ],
        P=None if ours else [[viscous, None], [None, -inner(p, q) * dx]],
        bcs=bcs,
        kind="nest",
    )
    set_constants_free(problem, dim * V.dofmap.index_map.size_local)
    return Demo(problem, [V, Q], bcs, fieldsplits())


def pressure_step(*, outlet: bool) -> Demo:
    """The projection of a tentative velocity."""
    Q = fem.functionspace(cube(45), ("P", 1))
    (p, q, x), bcs = arguments(Q), [fixed(Q, at_x(1))] if outlet else []
    tentative = ufl.as_vector([ufl.sin(3 * x[0]) * x[1], x[2] * x[1] ** 2, ufl.cos(x[0])])
    problem = Linear(inner(grad(p), grad(q)) * dx, inner(tentative, grad(q)) * dx, bcs=bcs)
    if not outlet:
        set_constants_free(problem)
    return Demo(problem, Q, bcs)


def helmholtz() -> Demo:
    """A standing wave between hard walls, with two wavelengths across."""
    V = fem.functionspace(square(300), ("P", 1))
    (u, v, x), k = arguments(V), 4.1 * np.pi
    source = k**2 * ufl.cos(k * x[0]) * ufl.cos(k * x[1])
    problem = Linear((inner(grad(u), grad(v)) - k**2 * inner(u, v)) * dx, inner(source, v) * dx)
    return Demo(problem, V, [], algebraic("gmres") | MUMPS)


def interior_penalty() -> Demo:
    """Poisson's equation with discontinuous linear elements."""
    V = fem.functionspace(square(128), ("DG", 1))
    (u, v, x), n, h = arguments(V), ufl.FacetNormal(V.mesh), ufl.CellDiameter(V.mesh)
    a = inner(grad(u), grad(v)) * dx + 10 / avg(h) * inner(jump(u, n), jump(v, n)) * dS
    a -= (inner(avg(grad(u)), jump(v, n)) + inner(jump(u, n), avg(grad(v)))) * dS
    a += (20 / h * inner(u, v) - inner(dot(grad(u), n), v) - inner(u, dot(grad(v), n))) * ds
    source = 500 * ufl.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / 0.02)
    return Demo(Linear(a, inner(source, v) * dx), V, [])


def cahn_hilliard() -> Demo:
    """Two steps of spinodal decomposition."""
    element = basix.ufl.element("P", "triangle", 1)
    W = fem.functionspace(square(160), basix.ufl.mixed_element([element, element]))
    new, old, (q, v) = fem.Function(W), fem.Function(W), ufl.TestFunctions(W)
    new.sub(0).interpolate(lambda x: 0.63 + 0.01 * np.sin(1e4 * x[0] ** 2 + 3e4 * x[0] * x[1]))
    old.x.array[:] = new.x.array
    (c, mu), (c0, mu0) = ufl.split(new), ufl.split(old)
    F = inner(c - c0, q) + 2.5e-6 * inner(grad(mu + mu0), grad(q))
    F += inner(mu - 200 * c * (1 - c) * (1 - 2 * c), v) - 1e-2 * inner(grad(c), grad(v))
    return Demo(
        Nonlinear(F * dx, new), W, [], MUMPS, 2, lambda: np.copyto(old.x.array, new.x.array)
    )


def mixed_poisson() -> Demo:
    """Darcy's law with Raviart-Thomas elements."""
    elements = [basix.ufl.element("RT", "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
    W = fem.functionspace(square(128), basix.ufl.mixed_element(elements))
    (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(sigma, tau) + inner(u, div(tau)) + inner(div(sigma), v)) * dx
    return Demo(Linear(a, inner(-1, v) * dx), W, [], MUMPS)


def _alike(make: Callable[..., Demo], **keywords: Any) -> Callable[..., Demo]:
    return lambda ours: make(**keywords)


DEMOS: dict[str, Callable[..., Demo]] = {
    "heat, 2D, 10 steps": _alike(heat),
    "elasticity, beam": _alike(elasticity),
    "hyperelasticity, cube": _alike(hyperelasticity),
    "Stokes, 2D": partial(stokes, partial(square, 100)),
    "Stokes, 3D": partial(stokes, partial(cube, 14)),
    "pressure step, 3D, outlet": _alike(pressure_step, outlet=True),
    "pressure step, 3D, pure Neumann": _alike(pressure_step, outlet=False),
    "Helmholtz, 2D": _alike(helmholtz),
    "interior penalty, 2D": _alike(interior_penalty),
    "Cahn-Hilliard, 2D, 2 steps": _alike(cahn_hilliard),
    "mixed Poisson, 2D": _alike(mixed_poisson),
}
