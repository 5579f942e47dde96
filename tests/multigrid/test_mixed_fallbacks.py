"""Mixed problems that the block preconditioner leaves to a factorisation, or refuses."""

import basix.ufl
import dolfinx.fem.petsc
import pytest
import ufl
from blocks import COMM
from dolfinx import fem
from flows import (
    TAYLOR_HOOD,
    assert_solved,
    dx,
    element,
    everywhere,
    random_load,
    square,
    stock_flow,
)
from petsc4py import PETSc
from ufl import grad, inner

import dolfinx_mortar as dm

pytestmark = [
    pytest.mark.filterwarnings("error::dolfinx_mortar.FactorisationWarning"),
    pytest.mark.usefixtures("small_problems_count_as_large"),
]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"drag": -3000}, "given up"),
        ({"options": {"ksp_max_it": 3}}, "given up after 3 steps"),
        ({"storage": -30}, "wrong sign"),
        ({"signs": (1, 0), "pin": True}, "not coupled"),
    ],
    ids=str,
)
def test_the_factorisation_takes_over(given, message):
    problem, mg = stock_flow(square(20), **given)
    if "pin" in given:  # The continuity equation is gone, and nothing can solve the rest.
        with pytest.warns(dm.FactorisationWarning, match=message), pytest.raises(PETSc.Error):
            problem.solve()
        return
    with pytest.warns(dm.FactorisationWarning, match=message):
        problem.solve()
    assert_solved(problem)
    with pytest.raises(RuntimeError, match="factorised"):
        _ = mg.hierarchy


def test_a_source_in_a_closed_box_has_no_solution():
    problem, _ = stock_flow(square(20), where=everywhere)
    problem.solve()
    problem.b.set(1)
    with pytest.warns(dm.FactorisationWarning), pytest.raises(PETSc.Error):
        problem.solver.solve(problem.b, problem.x)


def test_two_scalar_fields_are_factorised():
    mesh = square(20)
    W = fem.functionspace(mesh, basix.ufl.mixed_element([element("P", 1)] * 2))
    (c, m), (q, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = inner(c, q) + 1e-3 * inner(grad(m), grad(q)) + inner(m, v) - 1e-2 * inner(grad(c), grad(v))
    problem = dolfinx.fem.petsc.LinearProblem(
        a * dx, random_load(W.sub(0), q), petsc_options_prefix="phases_"
    )
    dm.setup_multigrid(problem.solver, W)
    with pytest.warns(dm.FactorisationWarning, match="all fields are scalars"):
        problem.solve()
    assert_solved(problem, tolerance=1e-10)


def test_what_is_refused():
    mesh, ksp = square(20), PETSc.KSP().create(COMM)
    darcy = [basix.ufl.element("RT", "triangle", 1), element("DG", 0)]
    for V in (
        fem.functionspace(mesh, basix.ufl.mixed_element(darcy)),
        [fem.functionspace(mesh, each) for each in darcy],
    ):
        with pytest.raises(ValueError, match=r"H\(div\)"):
            dm.setup_multigrid(ksp, V)
    W = fem.functionspace(mesh, basix.ufl.mixed_element([element(*e) for e in TAYLOR_HOOD]))
    with pytest.raises(ValueError, match="subspaces"):
        dm.setup_multigrid(ksp, [W.sub(0), W.sub(1)])
    with pytest.raises(ValueError, match="one field"):
        dm.setup_multigrid(ksp, W, coarse_meshes=[mesh])
