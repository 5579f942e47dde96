"""The block preconditioner for tied mixed problems, against factorisations."""

import basix.ufl
import numpy as np
import pytest
import ufl
from blocks import to_mesh, two_blocks
from dolfinx import fem
from flows import (
    TAYLOR_HOOD,
    element,
    everywhere,
    fixed,
    flow_forms,
    navier_stokes,
    random_load,
    walls,
)
from physics import largest

import dolfinx_mortar as dm

pytestmark = [
    pytest.mark.filterwarnings("error::dolfinx_mortar.FactorisationWarning"),
    pytest.mark.usefixtures("small_problems_count_as_large"),
]


def tied_flow(meshes, tied=0, multiplier="dual", where=walls, inertia=None, **given):
    """The solution's fields by each method, and the problem that multigrid has solved."""
    elements = basix.ufl.mixed_element([element(*each) for each in TAYLOR_HOOD])
    spaces = [fem.functionspace(mesh, elements) for mesh in meshes]
    coupling = dm.Coupling(
        [W if tied is None else W.sub(tied) for W in spaces], multiplier=multiplier
    )
    keywords = {"petsc_options": given.pop("options", None), "petsc_options_prefix": "tied_"}
    keywords["bcs"] = [fixed(W.sub(0), where) for W in spaces]
    a = [flow_forms(*ufl.TrialFunctions(W), *ufl.TestFunctions(W), W.mesh, **given) for W in spaces]
    L = [random_load(W.sub(0), ufl.TestFunctions(W)[0]) for W in spaces]
    results = []
    for method in ("direct", "multigrid"):
        w = [fem.Function(W) for W in spaces]
        if inertia is None:
            problem = dm.LinearProblem(a, L, coupling, u=w, method=method, **keywords)
        else:
            F = navier_stokes(a[0], w[0], inertia)
            problem = dm.NonlinearProblem(F, w[0], coupling, method=method, **keywords)
        problem.solve()
        results.append([np.hstack([each.sub(k).collapse().x.array for each in w]) for k in (0, 1)])
    for exact, found in zip(*results, strict=True):
        assert largest(found - exact) < 1e-6 * largest(exact)
    return problem


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"multiplier": "standard"},
        {"tied": None, "leak": 1e-3},
        {"apart": True},
        {"where": everywhere},
        {"where": everywhere, "signs": (1, -1), "drag": 1e5},
        {"mu": 1e21},
        {"options": {"ksp_type": "gmres"}},
    ],
    ids=lambda given: ",".join(f"{k}={getattr(v, '__name__', v)}" for k, v in given.items()),
)
def test_tied_flow(given):
    parts, given = two_blocks(2, (14, 19)), dict(given)
    meshes = [to_mesh([part]) for part in parts] if given.pop("apart", False) else [to_mesh(parts)]
    problem = tied_flow(meshes, **given)
    assert 5 < problem.iterations < 50
    assert problem.multigrid.pc.getType() == "fieldsplit"


def test_newton_steps_of_navier_stokes():
    problem = tied_flow([to_mesh(two_blocks(2, (14, 19)))], where=everywhere, inertia=1.5e4)
    assert 3 < problem.iterations < 10
    assert 5 < problem.solver.getKSP().its < 50


@pytest.mark.parametrize("multiplier", ["dual", "standard"])
def test_a_tied_problem_that_stalls(multiplier):
    with pytest.warns(dm.FactorisationWarning, match="given up"):
        problem = tied_flow([to_mesh(two_blocks(2, (14, 19)))], multiplier=multiplier, drag=-3000)
    assert problem.multigrid is None


def test_the_users_solver_wins():
    meshes = [to_mesh(two_blocks(2, (14, 19)))]
    problem = tied_flow(meshes, options={"pc_type": "lu"})
    assert (problem.iterations, problem.multigrid) == (1, None)
    with pytest.warns(dm.FactorisationWarning, match="bcgs"):
        assert tied_flow(meshes, options={"ksp_type": "bcgs"}).multigrid is None
