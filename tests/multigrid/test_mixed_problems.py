"""The block preconditioner for stock mixed problems, against factorisations."""

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from blocks import COMM, block, partition_by, to_mesh, two_blocks
from dolfinx import fem
from flows import (
    TAYLOR_HOOD,
    assert_solved,
    dx,
    element,
    everywhere,
    fixed,
    flow_forms,
    navier_stokes,
    numbers,
    random_load,
    square,
    stock_flow,
    swirl,
    walls,
)
from petsc4py import PETSc
from physics import IS_COMPLEX, body_load, constant, largest, stiffness
from solving import on_left
from ufl import div, grad, inner

import dolfinx_mortar as dm

pytestmark = [
    pytest.mark.filterwarnings("error::dolfinx_mortar.FactorisationWarning"),
    pytest.mark.usefixtures("small_problems_count_as_large"),
]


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


@pytest.mark.unsampled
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
        petsc_options_prefix=f"blocks{next(numbers)}_",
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


def test_monitors_see_the_iterates():
    (problem, _), errors = stock_flow(square(20)), []
    problem.solve()
    exact, iterate = problem.x.copy(), problem.x.duplicate()
    problem.solver.setMonitor(
        lambda ksp, *_: errors.append((ksp.buildSolution(iterate) - exact).norm())
    )
    problem.solve()
    assert errors[-1] < 1e-10 * errors[0] < errors[len(errors) // 2] < 1e-2 * errors[0]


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
            petsc_options_prefix=f"newton{next(numbers)}_",
            petsc_options=options | {"snes_error_if_not_converged": True, "snes_rtol": 1e-10},
        )
        if not options:
            dm.setup_multigrid(problem.solver.getKSP(), W, bcs=bcs)
        results.append(problem.solve().sub(0).collapse().x.array)
    assert 5 < problem.solver.getKSP().its < 50
    assert largest(results[1] - results[0]) < 1e-7 * largest(results[0])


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
