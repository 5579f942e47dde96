"""The exact ties as factors, the preconditioner's thinner ones, and what a later solve reuses."""

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from blocks import block, polar, ring, to_mesh, two_blocks
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.common import timing
from hypothesis import given, settings
from hypothesis import strategies as st
from matrices import dealt, dense
from physics import body_load, clamp, largest, piecewise, space, stiffness
from solving import gathered, on_left

import dolfinx_mortar as dm
from dolfinx_mortar.system import condensation
from dolfinx_mortar.system.thinning import thinned


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.integers(2, 3), st.booleans())
def test_thin_rows_act_on_linear_fields_as_before(seed, dim, flat):
    random = np.random.default_rng(seed)
    points = random.random((90, dim)) * np.r_[np.ones(dim - 1), not flat]
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    K = np.exp(-12 * distances) * random.uniform(-0.3, 1, distances.shape)
    rows = dealt(K)
    own = rows.rows.indices()
    thin = dense(thinned(rows, np.ones(len(own)), points[own], 0))
    fields = np.column_stack([np.ones(len(points)), points])
    assert np.abs((thin - K) @ fields).max() < 1e-7
    assert np.count_nonzero(thin) < 0.8 * K.size


def sleeve(contrast=1.0, sliding_base=False, **coupling):
    """Two quadratic rings, one around the other, held at their inner bore."""
    parts = [ring((1, 1.5), (1, 14, 3)), ring((1.5, 2), (1, 19, 4), turn=0.1)]
    mesh = to_mesh(parts, weld=polar, degree=2)
    V = space(mesh, "elasticity", 2)
    coefficient = piecewise(mesh, lambda x: np.where(np.hypot(*x[:2]) > 1.5, contrast, 1))
    bcs = [clamp(V, lambda x: np.hypot(*x[:2]) < 1.01)]
    if sliding_base:
        facets = dmesh.locate_entities_boundary(mesh, 2, lambda x: x[2] < 1e-9)
        zero = dolfinx.default_scalar_type(0)
        bcs.append(
            fem.dirichletbc(zero, fem.locate_dofs_topological(V.sub(2), 2, facets), V.sub(2))
        )
    a = stiffness(V, coefficient, ufl.dx(degree=2))
    ties = dm.Coupling(V, **coupling)
    return dm.LinearProblem(
        a, body_load(V), ties, bcs=bcs, petsc_options_prefix="thin_"
    ), coefficient


@pytest.mark.parametrize("sliding_base", [False, True])
@pytest.mark.parametrize("contrast", [1e-4, 1, 1e4])
def test_thin_ties_cost_few_iterations_and_change_no_solution(monkeypatch, contrast, sliding_base):
    thin = sleeve(contrast, sliding_base, non_mortar=[1])[0]
    thin.solve()
    monkeypatch.setattr(condensation, "thinned", lambda *_: None)
    whole = sleeve(contrast, sliding_base, non_mortar=[1])[0]
    whole.solve()
    assert thin.iterations <= 1.25 * whole.iterations + 2
    assert largest(thin.u.x.array - whole.u.x.array) < 1e-6 * largest(whole.u.x.array)
    entries = [gathered(each.multigrid.hierarchy.operators[-1]).nnz for each in (thin, whole)]
    assert entries[0] <= (1 if contrast > 1 else 0.9) * entries[1]
    factors = thin.solver.getOperators()[0]
    x, y = factors.createVecs()
    x.setRandom()
    assert factors.getType() == "python"
    assert (factors @ x - thin.A @ x).norm() < 1e-12 * (thin.A @ x).norm()
    factors.multTranspose(x, y)
    assert (y - thin.A @ x).norm() < 1e-12 * y.norm()


def test_thin_ties_follow_a_side_that_becomes_stiff():
    problem, coefficient = sleeve(non_mortar=[1])
    problem.solve()
    fresh, stiff = sleeve(1e4, non_mortar=[1])
    coefficient.x.array[:] = stiff.x.array
    problem.solve()
    fresh.solve()
    assert problem.iterations == pytest.approx(fresh.iterations, abs=2)


def test_a_later_solve_repeats_only_the_numbers():
    problem, coefficient = sleeve()
    problem.solve()
    phases = ["mortar integrals", "build constraints", "coarse levels"]
    before, first = [timing(f"dolfinx_mortar: {p}")[0] for p in phases], problem.u.x.array.copy()
    coefficient.x.array[:] *= 8
    assert largest(8 * problem.solve().x.array - first) < 1e-7 * largest(first)
    assert [timing(f"dolfinx_mortar: {p}")[0] for p in phases] == before


@pytest.mark.parametrize("pc", [None, "gamg", "lu"])
def test_the_matrix_that_the_user_holds_follows_later_solves(pc):
    mesh = to_mesh(two_blocks(2, (6, 9)))
    V, coefficient = space(mesh, "elasticity"), piecewise(mesh, lambda x: 1 + 0 * x[0])
    problem = dm.LinearProblem(
        stiffness(V, coefficient),
        body_load(V),
        dm.Coupling(V),
        bcs=[clamp(V, on_left)],
        petsc_options_prefix="held_",
        petsc_options={"pc_type": pc} if pc else None,
    )
    problem.solve()
    A, first = problem.A, gathered(problem.A)
    coefficient.x.array[:] = 3
    problem.solve()
    assert abs(gathered(A) - 3 * first).max() < 1e-12
    assert (A @ problem.x - problem.b).norm() < 1e-7 * problem.b.norm()


@pytest.mark.parametrize("shapes", [[(2,), (2,)], [(2,), ()], [(10,), (10,)]])
def test_a_list_of_spaces_is_assembled_as_dolfinx_does(shapes):
    mesh = to_mesh([block((0, 0), (1, 1), 3)])
    spaces = [fem.functionspace(mesh, ("P", 1, shape)) for shape in shapes]
    u, v = [ufl.TrialFunction(V) for V in spaces], [ufl.TestFunction(V) for V in spaces]
    first = u[0].dx(0) if shapes[1] else ufl.div(u[0])
    a = [
        [ufl.inner(u[0] + u[0].dx(1), v[0]) * ufl.dx, None],
        [ufl.inner(first, v[1]) * ufl.dx, ufl.inner(u[1], v[1]) * ufl.dx],
    ]
    problem = dm.LinearProblem(a, [None, None], petsc_options_prefix="list_")
    expected = dolfinx.fem.petsc.assemble_matrix(fem.form(a))
    expected.assemble()
    for _ in range(2):
        problem.assemble()
        assert abs(gathered(problem.A) - gathered(expected)).max() < 1e-14
