"""Newton's method on tied parts."""

import numpy as np
import pytest
import ufl
from blocks import COMM, to_mesh, two_blocks
from dolfinx import common, fem
from dolfinx.mesh import create_unit_square
from petsc4py import PETSc
from physics import (
    body_load,
    clamp,
    interpolated,
    largest,
    space,
    stiffness,
)
from solving import at_ends, every_multiplier, on_left

import dolfinx_mortar as dm

both_methods = pytest.mark.parametrize("method", ["multigrid", "direct"])


def neo_hooke(u):
    F = ufl.Identity(len(u)) + ufl.grad(u)
    stress = F - (1 - 2 * ufl.ln(ufl.det(F))) * ufl.inv(F).T
    return ufl.inner(stress, ufl.grad(ufl.TestFunction(u.function_space))) * ufl.dx


@both_methods
@every_multiplier
def test_a_hyperelastic_body_converges_quadratically(method, multiplier):
    V = space(to_mesh(two_blocks(3, (6, 8))), "elasticity")
    u, twist = fem.Function(V), fem.Function(V)
    problem = dm.NonlinearProblem(
        neo_hooke(u),
        u,
        dm.Coupling(V, multiplier=multiplier),
        bcs=[fem.dirichletbc(twist, fem.locate_dofs_geometrical(V, at_ends))],
        petsc_options_prefix="rubber_",
        method=method,
        petsc_options={"snes_rtol": 1e-12, "snes_stol": 0},
    )
    builds = []
    for step in (0.25, 0.5):
        twist.interpolate(
            lambda x, s=step: s * x[0] * np.array([1 + 0 * x[0], 0.5 - x[2], x[1] - 0.5])
        )
        problem.solver.setConvergenceHistory(reset=True)
        assert problem.solve() is u
        norms = problem.solver.getConvergenceHistory()[0]
        norms = norms[norms > 1e-13 * norms[0]] / norms[0]
        assert len(norms) <= 6
        assert (norms[2:] < 30 * norms[1:-1] ** 2).all()
        phases = ["build constraints", *["coarse levels"] * (method == "multigrid")]
        builds.append([common.timing(f"dolfinx_mortar: {phase}")[0] for phase in phases])
    assert builds[0] == builds[1]
    assert problem.multipliers.resultants[0, 0].real > 0.5


def test_without_a_coupling():
    V = space(create_unit_square(COMM, 6, 5), "poisson", 2)
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    exact = interpolated(V, lambda x: 1 + x[0])
    F = ufl.inner((1 + u**2) * ufl.grad(u), ufl.grad(v)) * ufl.dx
    F += ufl.inner(2 * (1 + x[0]), v) * ufl.dx
    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    bcs = [fem.dirichletbc(exact, ends)]
    problem = dm.NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="plain_")
    assert largest(problem.solve().x.array - exact.x.array) < 1e-7
    assert 2 < problem.iterations < 10


def test_a_homogeneous_deformation_is_exact():
    V = space(to_mesh(two_blocks(2)), "elasticity")
    gradient = np.array([[0.6, 0.3, 0], [-0.2, -0.1, 0]])
    u = interpolated(V, lambda x: 0.01 * np.sin(40 * x[:2]))
    bc = clamp(V, lambda x: (abs(x[:2] - 0.5) > 0.499).any(axis=0), gradient.dot)
    problem = dm.NonlinearProblem(
        neo_hooke(u), u, dm.Coupling(V), bcs=[bc], petsc_options_prefix="even_"
    )
    F = np.eye(2) + gradient[:, :2]
    traction = (F - (1 - 2 * np.log(np.linalg.det(F))) * np.linalg.inv(F).T)[:, 0]
    for _ in range(3):  # A solution that is solved again must stay one.
        assert largest(problem.solve().x.array - interpolated(V, gradient.dot).x.array) < 1e-8
        np.testing.assert_allclose(problem.multipliers.resultants, [traction], rtol=1e-7)


@both_methods
@pytest.mark.parametrize("separate", [False, True])
def test_radiation_across_an_interface(method, separate):
    groups = [[part] for part in two_blocks(2)] if separate else [two_blocks(2)]
    spaces = [space(to_mesh(group), "poisson") for group in groups]
    u, v = (
        [interpolated(V, lambda x: 1 + 0 * x[0]) for V in spaces],
        list(map(ufl.TestFunction, spaces)),
    )
    coupling = dm.Coupling(spaces)
    F = [ufl.inner(ufl.grad(f), ufl.grad(w)) * ufl.dx for f, w in zip(u, v, strict=True)]
    heat = sum(f("+") for f in u) ** 4 - sum(f("-") for f in u) ** 4
    F[0] += ufl.inner(heat, sum(map(ufl.jump, v))) * coupling.untie()
    # The faces have the temperatures 1.2 and 1.
    exact = 1.2**4 - 1
    bcs = [
        clamp(V, at_ends, lambda x: np.where(x[0] < 0.5, 1.2, 1) + exact * (0.5 - x[0]))
        for V in spaces
    ]
    problem = dm.NonlinearProblem(
        F, u, coupling, bcs=bcs, petsc_options_prefix="glow_", method=method
    )
    assert problem.solve() == u
    assert coupling.assemble(heat * coupling.dS) == pytest.approx(exact, rel=1e-7)
    assert problem.solver.getIterationNumber() <= 6


def test_a_given_jacobian_and_options():
    V = space(to_mesh(two_blocks(2, (8, 11))), "poisson")
    u, v, coupling = fem.Function(V), ufl.TestFunction(V), dm.Coupling(V)
    F = ufl.inner((1 + u**2) * ufl.grad(u), ufl.grad(v)) * ufl.dx - body_load(V)
    options = {"bcs": [clamp(V, on_left)], "petsc_options_prefix": "picard_"}
    newton = dm.NonlinearProblem(F, u, coupling, **options).solve().x.array.copy()
    u.x.array[:], before = 0, PETSc.Options().getAll()
    settings = {"snes_linesearch_type": "basic", "ksp_type": "fcg"}
    problem = dm.NonlinearProblem(
        F, u, coupling, J=stiffness(V, 1 + u**2), petsc_options=settings, **options
    )
    assert largest(problem.solve().x.array - newton) < 1e-7
    assert problem.solver.getIterationNumber() > 5
    assert problem.solver.getKSP().getType() == "fcg"
    assert PETSc.Options().getAll() == before


def test_failures_raise_and_keep_the_first_guess():
    V = space(to_mesh(two_blocks(2)), "elasticity")
    u, coupling = interpolated(V, lambda x: 0.01 * x[:2]), dm.Coupling(V)
    guess, held = u.x.array.copy(), [clamp(V, on_left)]
    F = neo_hooke(u) - body_load(V, 0.3)
    for form, options, error, message in [
        (
            F,
            {"bcs": held, "petsc_options": {"snes_max_it": 1}},
            dm.ConvergenceError,
            "MAX_IT.*after 1 steps",
        ),
        (
            F,
            {"bcs": held, "petsc_options": {"ksp_max_it": 1, "pc_type": "none"}},
            dm.ConvergenceError,
            "LINEAR_SOLVE",
        ),
        (F - body_load(V, np.nan), {"bcs": held}, dm.ConvergenceError, "NAN"),
        (F, {}, dm.FloatingPartError, "Nothing holds"),
        (body_load(V), {}, ValueError, "does not depend on `u`"),
        (stiffness(V), {}, ValueError, "linear UFL forms"),
    ]:
        with pytest.raises(error, match=message):
            dm.NonlinearProblem(form, u, coupling, petsc_options_prefix="fail_", **options).solve()
        assert np.array_equal(u.x.array, guess)
