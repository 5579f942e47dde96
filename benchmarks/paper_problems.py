"""The model problems of the papers on mortar solvers."""

from typing import Any

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import Mesh, locate_entities_boundary

import dolfinx_mortar as dm


def _constant(mesh: Mesh, value: Any) -> fem.Constant:
    return fem.Constant(mesh, np.array(value, dtype=default_scalar_type))


def _cellwise(mesh: Mesh, values: Any) -> fem.Function:
    coefficient = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    coefficient.interpolate(values)
    return coefficient


def on_unit_cube(V: fem.FunctionSpace, values: Any = None) -> fem.DirichletBC:
    """A function, or zero, on the boundary of the unit square or cube."""
    dim = V.mesh.topology.dim
    facets = [
        locate_entities_boundary(V.mesh, dim - 1, lambda x, k=k, end=end: abs(x[k] - end) < 1e-12)
        for k in range(dim)
        for end in (0, 1)
    ]
    dofs = fem.locate_dofs_topological(V, dim - 1, np.unique(np.concatenate(facets)))
    g = fem.Function(V)
    if values is not None:
        g.interpolate(values)
    return fem.dirichletbc(g, dofs)


def diffusion(V: fem.FunctionSpace, conductivity: Any, reaction: float) -> ufl.Form:
    """The form of `-div(ρ ∇u) + ε u`, for `ρ` as a function of the cells' centres."""
    u, v, mesh = ufl.TrialFunction(V), ufl.TestFunction(V), V.mesh
    stiffness = _cellwise(mesh, conductivity) * ufl.inner(ufl.grad(u), ufl.grad(v))
    return (stiffness + _constant(mesh, reaction) * ufl.inner(u, v)) * ufl.dx


def uniform_load(V: fem.FunctionSpace, value: Any) -> ufl.Form:
    """The form of a constant source."""
    return ufl.inner(_constant(V.mesh, value), ufl.TestFunction(V)) * ufl.dx


def jump_form(V: fem.FunctionSpace, contrast: float, reaction: float = 1e-4) -> ufl.Form:
    """The bilinear form of the jump problem."""
    dim = V.mesh.topology.dim
    return diffusion(
        V,
        lambda x: np.where(abs(abs(x[:dim] - 0.5).max(axis=0) - 3 / 16) < 1 / 16, 1, contrast),
        reaction,
    )


def jump_problem(
    mesh: Mesh,
    contrast: float = 1e6,
    *,
    degree: int = 1,
    multiplier: str = "constant",
    **keywords: Any,
) -> dm.LinearProblem:
    """Problem (6.1) of Braess, Deuflhard and Lipnikov: a soft ring between a frame and a core."""
    V = fem.functionspace(mesh, ("Lagrange", degree))
    coupling = dm.Coupling(V, multiplier=multiplier, interfaces=[dm.Tie(required=False)])
    a, L, bcs = jump_form(V, contrast), uniform_load(V, 100), [on_unit_cube(V)]
    return dm.LinearProblem(a, L, coupling, bcs=bcs, petsc_options_prefix="jump_", **keywords)


def flow_problem(mesh: Mesh, reaction: float = 1e-3, **keywords: Any) -> dm.LinearProblem:
    """Problem (5.1) of Hoppe et al.: flow through `[-2, 2]ᵈ`, with a small reaction."""
    V, x = fem.functionspace(mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(mesh)
    inflow = ufl.conditional(ufl.gt(abs(x[0]), 2 - 1e-9), x[0] / 2, 0)
    a = diffusion(V, lambda x: 1 + 0 * x[0], reaction)
    L = ufl.inner(inflow, ufl.TestFunction(V)) * ufl.ds
    coupling = dm.Coupling(V, multiplier="standard")
    return dm.LinearProblem(a, L, coupling, petsc_options_prefix="flow_", **keywords)


def checkerboard_problem(
    mesh: Mesh,
    per_side: int,
    contrast: float = 1.0,
    reaction: float = 1e-3,
    multiplier: str = "standard",
    **keywords: Any,
) -> dm.LinearProblem:
    """Diffusion in the unit cube, in which every other part is stiff."""
    V, dim = fem.functionspace(mesh, ("Lagrange", 1)), mesh.topology.dim
    a = diffusion(V, lambda x: contrast ** (np.floor(per_side * x[:dim]).sum(axis=0) % 2), reaction)
    coupling, bcs = dm.Coupling(V, multiplier=multiplier), [on_unit_cube(V)]
    return dm.LinearProblem(
        a, uniform_load(V, 1), coupling, bcs=bcs, petsc_options_prefix="board_", **keywords
    )


def elastic_problem(mesh: Mesh, **keywords: Any) -> dm.LinearProblem:
    """The unit cube under gravity, held at one face."""
    V = fem.functionspace(mesh, ("Lagrange", 1, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stress = 2 * ufl.sym(ufl.grad(u)) + 1.5 * ufl.div(u) * ufl.Identity(3)
    held = fem.dirichletbc(fem.Function(V), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-12))
    a, L = ufl.inner(stress, ufl.grad(v)) * ufl.dx, uniform_load(V, [0, 0, -1])
    return dm.LinearProblem(
        a, L, dm.Coupling(V), bcs=[held], petsc_options_prefix="cube_", **keywords
    )


#: The convection and the reaction of three problems for the nonconforming W-cycle.
CHARACTERS = {"definite": (0, 1), "nonsymmetric": (10, 1), "indefinite": (3, -30)}


def wave(mesh: Mesh) -> ufl.core.expr.Expr:
    """A smooth function that vanishes on the boundary of the unit cube."""
    x = ufl.SpatialCoordinate(mesh)
    return ufl.exp(x[0]) * np.prod([ufl.sin((k + 1) * ufl.pi * x[k]) for k in range(len(x))])


def convection_problem(
    mesh: Mesh, convection: float, reaction: float, family: str = "CR", **keywords: Any
) -> dm.LinearProblem:
    """Problem (1) of Shi, Xu and Chen, with `wave` as its solution."""
    V, exact = fem.functionspace(mesh, (family, 1)), wave(mesh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    b = _constant(mesh, convection / 2.0 ** np.arange(mesh.topology.dim))
    c = _constant(mesh, reaction)

    def lower_order(u: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        return ufl.dot(b, ufl.grad(u)) + c * u

    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(lower_order(u), v)) * ufl.dx
    L = ufl.inner(lower_order(exact) - ufl.div(ufl.grad(exact)), v) * ufl.dx(degree=3)
    return dm.LinearProblem(
        a, L, dm.Coupling(V), bcs=[on_unit_cube(V)], petsc_options_prefix="wave_", **keywords
    )


def cycle_rate(problem: dm.LinearProblem, multigrid: dm.Multigrid, cycles: int = 20) -> float:
    """The factor by which a cycle reduces the worst error, by the power method."""
    (error, residual), factors = problem.A.createVecs(), []
    correction = error.duplicate()
    error.array[:] = np.random.default_rng(1).normal(size=error.local_size)
    for _ in range(cycles):
        problem.A.mult(error, residual)
        multigrid.pc.apply(residual, correction)
        error.axpy(-1, correction)
        factors.append(error.normalize())
    return float(np.prod(factors[cycles // 2 :]) ** (2 / cycles))


def energy(a: ufl.Form, u: ufl.core.expr.Expr) -> float:
    """`a(u, u)`."""
    form = fem.form(ufl.replace(a, dict.fromkeys(a.arguments(), u)))
    return form.mesh.comm.allreduce(fem.assemble_scalar(form)).real


class CascadeErrors:
    """The cascade on the jump problem, beside the exact discrete solutions."""

    def __init__(self, levels: list[Mesh], contrast: float, **keywords: Any) -> None:
        self._problems = [
            jump_problem(m, contrast, method="subspace_cg", **keywords) for m in levels
        ]
        self._exact = [jump_problem(mesh, contrast).solve() for mesh in levels]
        self._forms = [jump_form(u.function_space, contrast) for u in self._exact]
        self._energies = list(map(energy, self._forms, self._exact))

    def after(self, refinements: int) -> tuple[dm.History, float]:
        """A cascade up to a level, and its algebraic error over the discretisation error.

        The square of the latter is taken as a third of the energy that the last refinement has
        added. That is exact for the order 1, and too little for the lower order at corners.
        """
        history = dm.solve_cascade(self._problems[: refinements + 1])
        exact = self._exact[refinements]
        error = exact.copy()
        error.x.array[:] -= self._problems[refinements].u.x.array
        gained = self._energies[refinements] - self._energies[refinements - 1]
        return history, np.sqrt(energy(self._forms[refinements], error) / (gained / 3))
