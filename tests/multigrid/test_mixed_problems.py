"""The block preconditioner for mixed problems, against factorisations."""

from functools import cache
from itertools import count

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from blocks import COMM, block, partition_by, to_mesh, two_blocks
from dolfinx import fem
from petsc4py import PETSc
from physics import IS_COMPLEX, body_load, constant, interpolated, largest, piecewise, stiffness
from scipy.sparse import diags_array
from scipy.sparse.linalg import splu
from solving import gathered, on_left
from ufl import div, grad, inner

import dolfinx_mortar as dm
from dolfinx_mortar.multigrid.fields import preconditioner
from dolfinx_mortar.solvers import mixed

pytestmark = pytest.mark.filterwarnings("error::dolfinx_mortar.FactorisationWarning")
_numbers = count()
dx = ufl.dx(degree=4)


@pytest.fixture(autouse=True)
def small_problems_count_as_large(monkeypatch):
    monkeypatch.setitem(mixed.SMALLEST_ITERATED, 2, 0)
    monkeypatch.setitem(preconditioner.LARGE, 2, 0)


def element(family, degree, vector=False):
    if family == "MINI":
        scalar = basix.ufl.enriched_element([element("P", 1), element("Bubble", 3)])
        return basix.ufl.blocked_element(scalar, shape=(2,))
    return basix.ufl.element(family, "triangle", degree, shape=(2,) if vector else None)


TAYLOR_HOOD = ("P", 2, True), ("P", 1)


@cache
def square(n):
    return to_mesh([block([0, 0], [1, 1], n)])


def walls(x):
    return on_left(x) | (abs(x[1] - 0.5) > 0.4999)


def everywhere(x):
    return walls(x) | (x[0] > 0.9999)


def swirl(x):
    return np.array([(2 * x[1] - 1) * x[0] * (1 - x[0]), (1 - 2 * x[0]) * x[1] * (1 - x[1])])


def fixed(V, where, field=None):
    """A condition on a space or subspace."""
    own = V.collapse()[0] if V.component() else V
    values = fem.Function(own) if field is None else interpolated(own, field)
    if own is V:
        return fem.dirichletbc(values, fem.locate_dofs_geometrical(V, where))
    return fem.dirichletbc(values, fem.locate_dofs_geometrical((V, own), where), V)


def flow_forms(u, p, v, q, mesh, mu=1, contrast=1, drag=0, storage=0, leak=0, signs=(-1, -1)):
    """Stokes flow, mixed elasticity or Biot's equations, all in one compiled form."""
    viscosity = piecewise(
        mesh, lambda x: mu * np.where(x[0] + x[1] < 0.7 * x.max(initial=0), contrast, 1)
    )
    drag, storage, leak, s, t = (constant(mesh, c) for c in (drag, storage, leak, *signs))
    a = viscosity * inner(2 * ufl.sym(grad(u)), grad(v)) + drag * inner(u, v)
    a += s * inner(p, div(v)) + t * inner(div(u), q)
    a -= s * t * (storage * inner(p, q) + leak * inner(grad(p), grad(q)))
    return a * dx


def random_load(V, v, size=1):
    f = fem.Function(V.collapse()[0] if V.component() else V)
    f.x.array[:] = size * np.random.default_rng(COMM.rank).normal(1, 1, len(f.x.array))
    f.x.scatter_forward()
    return inner(f, v) * dx


def stock_flow(mesh, elements=TAYLOR_HOOD, where=walls, pin=False, length=1, options=None, **given):
    """A stock problem with the one line. The velocity is the field that is a vector."""
    W = fem.functionspace(mesh, basix.ufl.mixed_element([element(*each) for each in elements]))
    order = slice(None, None, 1 if W.sub(0).value_shape else -1)
    (V, Q), trial, test = (
        each[order] for each in ([W.sub(0), W.sub(1)], ufl.TrialFunctions(W), ufl.TestFunctions(W))
    )
    speed = length**2 / (abs(given.get("mu", 1)) + given.get("drag", 0) * length**2)
    bcs = [fixed(V, where, None if where is everywhere else lambda x: speed * swirl(x))]
    bcs += [fixed(Q, lambda x: abs(x).sum(axis=0) < 1e-9)] if pin else []
    a = flow_forms(*trial, *test, mesh, **given)
    if length != 1:
        mesh.geometry.x[:] *= length
    problem = dolfinx.fem.petsc.LinearProblem(
        a,
        random_load(V, test[0]),
        bcs=bcs,
        petsc_options_prefix=f"mixed{next(_numbers)}_",
        petsc_options=options,
    )
    return problem, dm.setup_multigrid(problem.solver, W, bcs=bcs)


def whole(values):
    return np.concatenate(COMM.allgather(np.array(values)))


def field_numbers(spaces):
    """That of each dof of all ranks."""
    numbers = []
    for k, V in enumerate(spaces):
        own = np.full(len(fem.Function(V).x.array), k)
        for j in range(V.num_sub_spaces * V.ufl_element().is_mixed):
            own[V.sub(j).dofmap.list] = j
        numbers.append(own[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs])
    return whole(np.concatenate(numbers))


def assert_solved(problem, *, floating=False, transposed=False, tolerance=1e-6):
    """Compare each field with SciPy's. A `floating` last field may differ by a constant."""
    functions = problem.u if isinstance(problem.u, list) else [problem.u]
    fields = field_numbers([u.function_space for u in functions])
    A = gathered(problem.A.convert("aij", PETSc.Mat()))
    A, b, x = A.T if transposed else A, whole(problem.b.array), whole(problem.x.array)
    kept = np.arange(len(b)) != (np.flatnonzero(fields == fields.max())[0] if floating else -1)
    A, rows, columns = A[kept][:, kept], 1.0, 1.0
    for _ in range(20):  # Ruiz's scaling takes out the units.
        r, c = (abs(A).max(axis=axis).toarray().ravel() ** -0.5 for axis in (1, 0))
        A, rows, columns = diags_array(r) @ A @ diags_array(c), r * rows, c * columns
    factors, load, exact = splu(A.tocsc()), rows * b[kept], np.zeros_like(x)
    first = factors.solve(load)
    exact[kept] = columns * (first + factors.solve(load - A @ first))
    for k in range(fields.max() + 1):
        error = (x - exact)[fields == k]
        error -= error.mean() * (floating and k == fields.max())
        assert abs(error).max() < tolerance * abs(exact[fields == k]).max(), k


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"signs": (1, -1)},
        {"signs": (1, 1), "mu": -1},
        {"signs": (1e6, -1e-9), "leak": 1e-3},
        {"mu": 1e21, "length": 1e6},
        {"mu": 1e-6, "length": 1e-6},
        {"contrast": 1e3},
        {"contrast": 1e-3},
        {"drag": 1e3},
        {"drag": 1e9},
        {"storage": 1},
        {"storage": 1e-4, "where": everywhere},
        {"leak": 1e-8},
        {"leak": 1, "storage": 1e-3},
        {"where": everywhere},
        {"where": everywhere, "drag": 1e5},
        {"where": everywhere, "pin": True},
        {"elements": TAYLOR_HOOD[::-1]},
        {"elements": (("P", 1, True), ("P", 1)), "leak": 1e-4},
        {"elements": (("P", 2, True), ("DG", 0))},
        {"elements": (("MINI", 1), ("P", 1))},
    ],
    ids=lambda given: ",".join(f"{k}={getattr(v, '__name__', v)}" for k, v in given.items()),
)
def test_flow_elasticity_and_consolidation(given):
    mesh = (square.__wrapped__ if "length" in given else square)(20)
    problem, _ = stock_flow(mesh, **given)
    problem.solve()
    assert 5 < problem.solver.its < (65 if "MINI" in str(given) else 45)
    floating = given.get("where") is everywhere and not given.keys() & {"pin", "storage"}
    assert_solved(problem, floating=floating)


@pytest.mark.skipif(not IS_COMPLEX, reason="needs a complex build")
@pytest.mark.parametrize(
    "given", [{"drag": 1e3j}, {"drag": 1e7j}, {"signs": (1j, 1)}, {"mu": 1 + 0.3j}], ids=str
)
def test_complex_coefficients(given):
    problem, _ = stock_flow(square(20), **given)
    problem.solve()
    assert 5 < problem.solver.its < 65
    assert_solved(problem)


@pytest.mark.long
@pytest.mark.parametrize("drag", [0, 1e4])
def test_iterations_stay_level(drag):
    counts = []
    for n in (16, 64):
        problem, mg = stock_flow(square(n), drag=drag)
        problem.solve()
        counts.append(problem.solver.its)
    assert counts[1] <= counts[0] + 6
    assert mg.pc.getType() == "fieldsplit"
    assert mg.hierarchy.operators[-1].getSize()[0] == 2 * 129**2


def test_ranks_without_cells():
    mesh = to_mesh([block([0, 0], [1, 1], 8)], partitioner=partition_by(lambda k, n: COMM.size - 1))
    problem, _ = stock_flow(mesh)
    problem.solve()
    assert_solved(problem)


@pytest.mark.parametrize("drag", [1e-3, 1e6])
def test_a_changed_matrix_and_its_transpose(drag):
    problem, _ = stock_flow(square(20), signs=(1, -2), drag=7)
    problem.solve()
    for each in problem.a._cpp_object.constants:
        each.value[...] = drag if each.value == 7 else each.value
    problem.solve()
    assert_solved(problem)
    problem.solver.solveTranspose(problem.b, problem.x)
    assert 5 < problem.solver.its < 45
    assert_solved(problem, transposed=True)


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"ksp_type": "preonly", "pc_type": "lu"}, range(15, 45)),
        ({"ksp_type": "minres", "ksp_rtol": 1e-10}, range(45, 140)),
        ({"pc_fieldsplit_type": "symmetric_multiplicative"}, range(10, 45)),
        ({"fieldsplit_0_ksp_type": "cg", "fieldsplit_1_mg_levels_ksp_max_it": 2}, range(25)),
        ({"ksp_type": "gmres", "pc_fieldsplit_type": "additive"}, range(40, 120)),
        (
            {"fieldsplit_0_pc_type": "lu", "fieldsplit_0_pc_factor_mat_solver_type": "mumps"},
            range(25),
        ),
    ],
    ids=str,
)
def test_options(options, steps):
    problem, mg = stock_flow(square(20), options=options)
    problem.solver.setConvergenceHistory()
    problem.solve()
    assert problem.solver.its in steps
    assert len(problem.solver.getConvergenceHistory()) == problem.solver.its + 1
    assert mg.pc.getFieldSplitSubKSP()[0].getPC().getType() == options.get(
        "fieldsplit_0_pc_type", "python"
    )
    assert_solved(problem)


@pytest.mark.parametrize("kind", ["mpi", "nest"])
@pytest.mark.parametrize("with_P", [False, True])
def test_block_matrices_with_a_null_space(kind, with_P):
    mesh = square(20)
    V, Q = (fem.functionspace(mesh, element(*each)) for each in TAYLOR_HOOD)
    W, bcs = ufl.MixedFunctionSpace(V, Q), [fixed(V, everywhere, swirl)]
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    viscous, mass = inner(grad(u), grad(v)) * dx, inner(p, q) * dx
    problem = dolfinx.fem.petsc.LinearProblem(
        ufl.extract_blocks(viscous + (inner(p, div(v)) + inner(div(u), q)) * dx),
        [random_load(V, ufl.TestFunction(V)), ufl.ZeroBaseForm((ufl.TestFunction(Q),))],
        P=ufl.extract_blocks(viscous + mass) if with_P else None,
        bcs=bcs,
        kind=kind,
        petsc_options_prefix=f"blocks{next(_numbers)}_",
    )
    constants = problem.b.duplicate()
    with constants as values:
        values[:] = np.arange(len(values)) >= 2 * V.dofmap.index_map.size_local
    constants.normalize()
    problem.A.setNullSpace(PETSc.NullSpace().create(vectors=[constants], comm=mesh.comm))
    dm.setup_multigrid(problem.solver, W if with_P else [V, Q], bcs=bcs)
    problem.solve()
    assert 5 < problem.solver.its < 45
    assert abs(constants.dot(problem.x)) < 1e-12 * problem.x.norm()
    assert_solved(problem, floating=True)


@pytest.mark.parametrize(("lame", "leak"), [(1, 1e-10), (1e6, 1e-10), (1e3, 1e-4), (1e6, 1)])
def test_biot_with_a_total_pressure(lame, leak):
    mesh = square(20)
    elements = [element(*each) for each in (*TAYLOR_HOOD, ("P", 1))]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    (u, t, p), (v, s, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    lame, leak = constant(mesh, lame), constant(mesh, leak)
    a = inner(2 * ufl.sym(grad(u)), grad(v)) - inner(t, div(v)) - inner(div(u) + (t - p) / lame, s)
    a += inner((p - t) / lame, q) + leak * inner(grad(p), grad(q))
    bcs = [fixed(W.sub(0), walls), fixed(W.sub(2), on_left)]
    L = random_load(W.sub(0), v) + random_load(W.sub(2), q, (1 / lame.value + leak.value) ** 0.5)
    problem = dolfinx.fem.petsc.LinearProblem(a * dx, L, bcs=bcs, petsc_options_prefix="biot_")
    dm.setup_multigrid(problem.solver, W, bcs=bcs)
    problem.solve()
    assert 5 < problem.solver.its < 45
    assert_solved(problem)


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


def test_monitors_see_the_iterates():
    (problem, _), errors = stock_flow(square(20)), []
    problem.solve()
    exact, iterate = problem.x.copy(), problem.x.duplicate()
    problem.solver.setMonitor(
        lambda ksp, *_: errors.append((ksp.buildSolution(iterate) - exact).norm())
    )
    problem.solve()
    assert errors[-1] < 1e-10 * errors[0] < errors[len(errors) // 2] < 1e-2 * errors[0]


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


def navier_stokes(a, w, inertia):
    """The residual of a flow that a body force stirs."""
    W = w.function_space
    u, v, x = ufl.split(w)[0], ufl.TestFunctions(W)[0], ufl.SpatialCoordinate(W.mesh)
    return ufl.action(a, w) + inner(constant(W.mesh, inertia) * grad(u) * u - ufl.perp(x), v) * dx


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


def test_newton_steps_of_a_stock_problem():
    W = stock_flow(square(20))[0].u.function_space
    results, bcs = [], [fixed(W.sub(0), walls)]
    for options in ({"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}, {}):
        w = fem.Function(W)
        a = flow_forms(*ufl.TrialFunctions(W), *ufl.TestFunctions(W), W.mesh)
        problem = dolfinx.fem.petsc.NonlinearProblem(
            navier_stokes(a, w, 3e3),
            w,
            bcs=bcs,
            petsc_options_prefix=f"newton{next(_numbers)}_",
            petsc_options=options | {"snes_error_if_not_converged": True, "snes_rtol": 1e-10},
        )
        if not options:
            dm.setup_multigrid(problem.solver.getKSP(), W, bcs=bcs)
        results.append(problem.solve().sub(0).collapse().x.array)
    assert 5 < problem.solver.getKSP().its < 50
    assert largest(results[1] - results[0]) < 1e-7 * largest(results[0])


@pytest.mark.parametrize("multiplier", ["dual", "standard"])
def test_a_tied_problem_that_stalls(multiplier):
    with pytest.warns(dm.FactorisationWarning, match="given up"):
        problem = tied_flow([to_mesh(two_blocks(2, (14, 19)))], multiplier=multiplier, drag=-3000)
    assert problem.multigrid is None


def test_one_field_in_a_list_of_spaces():
    spaces = [fem.functionspace(to_mesh([part]), ("P", 1)) for part in two_blocks(2, (14, 19))]
    a = [[stiffness(V) if V is U else None for U in spaces] for V in spaces]
    bcs = [fixed(V, walls) for V in spaces]
    problem = dolfinx.fem.petsc.LinearProblem(
        a, list(map(body_load, spaces)), bcs=bcs, kind="nest", petsc_options_prefix="apart_"
    )
    dm.setup_multigrid(problem.solver, spaces, bcs=bcs)
    problem.solve()
    assert 2 < problem.solver.its < 15
    assert_solved(problem)


def test_the_users_solver_wins():
    meshes = [to_mesh(two_blocks(2, (14, 19)))]
    problem = tied_flow(meshes, options={"pc_type": "lu"})
    assert (problem.iterations, problem.multigrid) == (1, None)
    with pytest.warns(dm.FactorisationWarning, match="bcgs"):
        assert tied_flow(meshes, options={"ksp_type": "bcgs"}).multigrid is None
