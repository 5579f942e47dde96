"""The Krylov method around multigrid: its choice, its stopping rule, and transposed solves."""

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from blocks import COMM, block, to_mesh, two_blocks
from dolfinx import fem
from dolfinx import mesh as dmesh
from petsc4py import PETSc
from physics import IS_COMPLEX, body_load, clamp, constant, largest, space, stiffness
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu
from solving import KINDS, Stock, dense, gathered, on_left

import dolfinx_mortar as dm
from dolfinx_mortar.la.stopping import ResidualTest, settle
from dolfinx_mortar.multigrid.cycles import _TYPES as CYCLES

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def square(n=30, physics="poisson"):
    return space(to_mesh([block([0, 0], [1, 1], n)]), physics)


def whole(vector):
    return np.concatenate(COMM.allgather(vector.array_r.copy()))


def random_like(vector):
    other, random = vector.duplicate(), np.random.default_rng(COMM.rank)
    other.array[:] = random.normal(size=other.local_size) * (1 + 2j if IS_COMPLEX else 1)
    other.array[::2] = other.array[::2].conj()
    return other


def assert_solves(matrix, b, x):
    wanted = splu(csc_array(matrix)).solve(whole(b))
    assert np.abs(whole(x) - wanted).max() < 1e-6 * np.abs(wanted).max()


def with_reaction(V, value):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return stiffness(V) + value * ufl.inner(u, v) * ufl.dx


def with_convection(V, speed=5.0):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return stiffness(V) + constant(V.mesh, speed) * ufl.inner(u.dx(0), v) * ufl.dx


@pytest.mark.parametrize("pc", [None, "none", "redundant", "jacobi", "cholesky"])
@pytest.mark.parametrize("by_call", [False, True])
def test_preonly_gives_way(pc, by_call):
    V = square()
    options = {"ksp_type": "preonly"} | ({"pc_type": pc} if pc else {})
    stock = Stock(V, petsc_options=None if by_call else options)
    if by_call:
        stock.solver.setType("preonly")
        stock.solver.getPC().setType(pc or "python")
        dm.setup_multigrid(stock.solver, V, bcs=stock.problem.bcs)
    assert stock.iterations() > 1


def test_preonly_gives_way_in_a_tied_problem():
    V = space(to_mesh(two_blocks(2, (20, 27))), "poisson")
    given = {"bcs": [clamp(V, on_left)], "petsc_options": {"ksp_type": "preonly"}}
    problem = dm.LinearProblem(
        stiffness(V), body_load(V), dm.Coupling(V), petsc_options_prefix="once_", **given
    )
    problem.solve()
    assert_solves(gathered(problem.A), problem.b, problem.x)


def test_a_guess_saves_steps_and_the_settings_stay():
    V = square()
    stock = Stock(V, bcs=[clamp(V, on_left, lambda x: 1 + x[1])])
    steps, ksp = stock.iterations(), stock.solver
    assert not ksp.getInitialGuessNonzero()
    ksp.setInitialGuessNonzero(True)
    settings = ksp.getTolerances()
    assert stock.iterations() == 0
    stock.problem.x.scale(1 + 1e-5)
    assert 0 < stock.iterations() < steps
    stock.problem.x.set(1e4)
    assert stock.iterations() > steps
    assert (ksp.getTolerances(), ksp.getErrorIfNotConverged()) == (settings, True)


def test_a_block_of_a_fieldsplit_does_not_count_its_dirichlet_rows():
    spaces = [fem.functionspace(mesh, ("P", 1)) for mesh in [square().mesh] * 2]
    a = [stiffness(V, constant(V.mesh, 1e-12)) for V in spaces]
    bcs = [clamp(V, on_left, lambda x: 1 + 0 * x[1]) for V in spaces]
    options = {"ksp_type": "preonly", "pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}
    problem = dolfinx.fem.petsc.LinearProblem(
        [[a[0], None], [None, a[1]]],
        [body_load(V, 0) for V in spaces],
        bcs=bcs,
        kind="nest",
        petsc_options_prefix="blocks_",
        petsc_options=options,
    )
    for ksp, V in zip(problem.solver.getPC().getFieldSplitSubKSP(), spaces, strict=True):
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setTolerances(rtol=1e-9)
        dm.setup_multigrid(ksp, V, bcs=bcs)
    assert max(largest(u.x.array - 1) for u in problem.solve()) < 1e-7


def test_every_failure_raises():
    stock = Stock(square(), petsc_options={"ksp_max_it": 1})
    for _ in range(4):
        with pytest.raises(PETSc.Error):
            stock.problem.solve()
    stock.solver.setTolerances(max_it=50)
    assert stock.iterations() > 1


def factorised(matrix):
    """A direct solver for a dense matrix on this rank alone, and two vectors."""
    A = PETSc.Mat().createDense(len(matrix), array=matrix, comm=PETSc.COMM_SELF)
    ksp, (x, b) = PETSc.KSP().create(A.comm), A.createVecs()
    ksp.setOperators(A)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    return ksp, b, x


def test_the_limit_raises_with_its_reason_after_another_solver_has_raised():
    other, b, x = factorised(np.eye(3))
    other.setType("gmres")
    other.setErrorIfNotConverged(True)
    b.array[:] = np.nan
    with pytest.raises(PETSc.Error):
        other.solve(b, x)
    stock = Stock(square(), petsc_options={"ksp_max_it": 2})
    with pytest.raises(PETSc.Error) as raised:
        stock.problem.solve()
    assert isinstance(raised.value.__cause__, dm.ConvergenceError)
    assert "limit of 2 iterations" in str(raised.value.__cause__)
    assert stock.solver.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT


def test_the_limit_is_silent_if_the_user_says_so():
    stock = Stock(square(), petsc_options={"ksp_max_it": 2, "ksp_error_if_not_converged": False})
    stock.problem.solve()
    assert stock.solver.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT


@pytest.mark.parametrize(("spring", "accepted"), [(2**-30, True), (2**-52, False)])
def test_a_matrix_that_is_regular_only_by_rounding_is_refused(spring, accepted):
    """A chain hangs on one spring, which in the second case is the last bit of an entry."""
    n = 256
    chain = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    chain[0, 0], chain[-1, -1] = 1, 1 + spring
    ksp, b, x = factorised(chain)
    b.array[[0, 1, -1]] = 0.1, -0.1, 1
    ksp.solve(b, x)
    test = ResidualTest(ksp.getOperators()[0], b, 1e-8, 0)
    # Either solution is accurate for the matrix as it is stored, and its residual is rounding.
    assert x.array[-1] == pytest.approx(1 / spring, rel=1e-6)
    assert test(x)
    assert test.norm > test.tolerance
    correction = x.duplicate()
    ksp.solve(test.residual, correction)
    assert correction.norm() < 1e-6 * x.norm()  # The correction alone would accept both.
    assert settle(ksp, test, x) == accepted


@pytest.mark.parametrize("imbalance", [1e-2, 1e-5, 1e-7])
def test_a_singular_stock_problem_does_not_blow_up(imbalance):
    V = square()
    x = ufl.SpatialCoordinate(V.mesh)
    L = ufl.inner(x[0] - 0.5 + constant(V.mesh, imbalance), ufl.TestFunction(V)) * ufl.dx
    with pytest.raises(PETSc.Error):
        Stock(V, L=L, bcs=[], petsc_options=LU | {"ksp_max_it": 100}).problem.solve()


@pytest.mark.parametrize("method", ["multigrid", "direct"])
@pytest.mark.parametrize("imbalance", [1e-4, 1e-6])
def test_a_singular_matrix_whose_null_vector_is_no_motion_of_a_part(method, imbalance):
    """Two squares that share a corner are one part, but the second can turn about it."""
    (first, cells), (second, more) = block([0, 0], [1, 1], 8), block([1, 1], [2, 2], 8)
    cells = np.vstack([cells, more + len(first) - 1])
    V = space(to_mesh([(np.vstack([first, second[1:]]), cells)]), "elasticity")
    force = constant(V.mesh, [1, 1 + imbalance])
    L = ufl.inner(force, ufl.TestFunction(V)) * ufl.dx
    given = {"bcs": [clamp(V, on_left)], "petsc_options": {"ksp_max_it": 100}, "method": method}
    with pytest.raises(dm.ConvergenceError):
        dm.LinearProblem(stiffness(V), L, petsc_options_prefix="corner_", **given).solve()


def test_helmholtz_goes_to_gmres_and_a_definite_matrix_back_to_cg():
    V = square(40)
    reaction = constant(V.mesh, -150.0)
    stock = Stock(V, with_reaction(V, reaction), bcs=[clamp(V, on_left, lambda x: x[1] ** 2)])
    first = stock.iterations()
    assert_solves(gathered(stock.problem.A), stock.problem.b, stock.problem.x)
    assert stock.solver.getType() == "gmres"
    assert stock.solver.getConvergedReason() > 0
    assert stock.iterations() <= first < 40
    reaction.value = 1
    for _ in range(9):
        stock.iterations()
    assert stock.solver.getType() == "cg"


def test_the_users_cg_is_not_replaced():
    V = square()
    with pytest.raises(PETSc.Error):
        Stock(
            V, with_reaction(V, constant(V.mesh, -150.0)), None, None, {"ksp_type": "cg"}
        ).iterations()


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize(
    ("multiplier", "options"), [("dual", {}), ("standard", {}), ("dual", {"pc_type": "sor"})]
)
def test_an_indefinite_tied_problem(nonlinear, multiplier, options):
    V = space(to_mesh(two_blocks(2, (20, 27))), "poisson")
    a, L, u = with_reaction(V, constant(V.mesh, -60.0)), body_load(V), fem.Function(V)
    coupling = dm.Coupling(V, multiplier=multiplier)
    given = {"bcs": [clamp(V, on_left, lambda x: x[1])], "petsc_options_prefix": "wave_"}
    wanted = dm.LinearProblem(a, L, coupling, method="direct", **given).solve().x.array
    kind, forms = dm.LinearProblem, (a, L)
    if nonlinear:
        kind, forms = dm.NonlinearProblem, (ufl.action(a, u) - L, u)
    found = kind(*forms, coupling, petsc_options=options, **given).solve().x.array
    assert largest(found - wanted) < 1e-6 * largest(wanted)


@pytest.mark.skipif(IS_COMPLEX, reason="the energy is real")
def test_the_newton_steps_of_a_slender_body():
    mesh = dmesh.create_rectangle(COMM, [(0, 0), (20, 1)], (60, 4), dmesh.CellType.quadrilateral)
    V = space(mesh, "elasticity", 2)
    bcs, sags = [clamp(V, on_left)], []
    for multigrid in (False, True):
        u = fem.Function(V)
        F = ufl.Identity(2) + ufl.grad(u)
        stress = F - (1 - 2 * ufl.ln(ufl.det(F))) * ufl.inv(F).T
        residual = ufl.inner(stress, ufl.grad(ufl.TestFunction(V))) * ufl.dx(degree=4)
        residual += 4e-5 * ufl.TestFunction(V)[1] * ufl.dx
        options = LU | {"snes_linesearch_type": "none", "snes_error_if_not_converged": True}
        problem = dolfinx.fem.petsc.NonlinearProblem(
            residual, u, bcs=bcs, petsc_options_prefix="slender_", petsc_options=options
        )
        if multigrid:
            dm.setup_multigrid(problem.solver.getKSP(), V, bcs=bcs)
        sags.append(largest(problem.solve().x.array))
    assert problem.solver.getKSP().getType() == "gmres"
    assert sags[1] == pytest.approx(sags[0], rel=1e-6)


@pytest.mark.parametrize(
    ("settings", "options"),
    [({"cycle": cycle}, None) for cycle in CYCLES]
    + [
        ({"cycle": "additive", "immediate": True}, None),
        ({"overrelaxation": 1.2}, {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}),
        ({}, {"ksp_type": "bicg"}),
    ],
    ids=str,
)
def test_the_transposed_solve_of_a_stock_problem(settings, options):
    V = square(40, "elasticity" if settings.get("cycle") in ("v", "full") else "poisson")
    a = with_convection(V)
    stock = Stock(V, a, petsc_options=options, **settings)
    for speed in (5, -2j if IS_COMPLEX else -2, 0):
        a.constants()[0].value = speed
        stock.problem.solve()
        steps, b, x = stock.solver.its, random_like(stock.problem.b), stock.problem.x.duplicate()
        stock.solver.solveTranspose(b, x)
        assert_solves(gathered(stock.problem.A).T, b, x)
        assert stock.solver.its <= 1.5 * steps + 2


@pytest.mark.parametrize(
    ("method", "multiplier"),
    [(method, kind) for method in ("multigrid", "direct") for kind in KINDS]
    + [("subspace_cg", "dual"), ("block", "dual")],
)
def test_the_transposed_solve_of_a_tied_problem(method, multiplier):
    V = space(to_mesh(two_blocks(2, (9, 13))), "poisson")
    tie = [dm.Tie(), dm.Tie(mapping=[0, 1], factor=np.exp(0.7j) if IS_COMPLEX else -1)]
    problem = dm.LinearProblem(
        with_convection(V, 5 * (method in ("multigrid", "direct"))),
        body_load(V),
        dm.Coupling(V, interfaces=tie, multiplier=multiplier),
        bcs=[clamp(V, on_left)],
        method=method,
        petsc_options_prefix="adjoint_",
    )
    problem.solve()
    A = problem.solver.getOperators()[0]
    b, x = random_like(A.createVecLeft()), A.createVecLeft()
    problem.solver.solveTranspose(b, x)
    assert problem.solver.getConvergedReason() > 0
    assert_solves(dense(A.mult, *A.createVecs()).T, b, x)
