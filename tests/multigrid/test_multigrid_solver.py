"""The cycles against dense references, and the preconditioner's life inside a KSP."""

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from blocks import COMM, block, to_mesh
from dolfinx import common, fem
from dolfinx import mesh as dmesh
from petsc4py import PETSc
from physics import body_load, clamp, constant, largest, piecewise, space, stiffness
from solving import Stock, dense, gathered, on_left, unit_mesh

import dolfinx_mortar as dm

ADDITIVE = ["additive", "modified_additive", "diagonal"]


def square(n, physics="poisson", comm=COMM):
    return space(to_mesh([block([0, 0], [1, 1], n)], comm=comm), physics)


def as_matrix(pc):
    return dense(pc.apply, *pc.getOperators()[0].createVecs())


def dense_cycle(hierarchy, bs, cycle, immediate=False, overrelaxation=1.0):
    """The preconditioner as a matrix, from the textbook formulas."""
    A = [gathered(M).toarray() for M in hierarchy.operators]
    P = [gathered(M).toarray() for M in hierarchy.prolongations]
    top = len(P)

    def smoother(k):
        node = np.arange(len(A[k])) // bs
        backward, forward = (
            np.linalg.inv(A[k] * op(node[:, None], node))
            for op in (np.less_equal, np.greater_equal)
        )
        return backward + forward - forward @ A[k] @ backward

    def alone(k):
        return (
            np.diag(1 / A[k].diagonal())
            if cycle == "diagonal"
            else smoother(k)
            if k
            else np.linalg.inv(A[0])
        )

    def then(k, *steps):
        total = np.zeros_like(A[k])
        for step in steps:
            total = total + step @ (np.eye(len(total)) - A[k] @ total)
        return total

    def up(k, B):
        return overrelaxation * P[k] @ B @ P[k].T

    def multiplicative(k):
        if k == 0:
            return alone(0)
        coarse = then(k - 1, *[multiplicative(k - 1)] * (2 if cycle == "w" else 1))
        return then(k, alone(k), up(k - 1, coarse), alone(k))

    def below(k):
        if immediate:
            return sum(up(level, alone(level)) for level in range(top))
        return up(k - 1, alone(k - 1) + (below(k - 1) if k > 1 else 0))

    if cycle in ("v", "w"):
        return multiplicative(top)
    return (
        then(top, alone(top), below(top), alone(top))
        if cycle == "modified_additive"
        else alone(top) + below(top)
    )


@pytest.mark.serial
@pytest.mark.parametrize("physics", ["poisson", "elasticity"])
@pytest.mark.parametrize(
    "settings",
    [{"cycle": "v"}, {"cycle": "w"}, {"cycle": "v", "overrelaxation": 1.2}]
    + [
        {"cycle": cycle, "immediate": immediate}
        for cycle in ADDITIVE
        for immediate in (False, True)
    ],
    ids=lambda settings: "-".join(map(str, settings.values())),
)
def test_cycles_follow_their_formulas(physics, settings):
    V = square(11, physics)
    stock = Stock(V, coarse_meshes=[unit_mesh("triangle", n) for n in (1, 3, 5)], **settings)
    stock.iterations()
    assert stock.mg.pc.getType() == "mg"
    expected = dense_cycle(stock.mg.hierarchy, V.dofmap.bs, **settings)
    np.testing.assert_allclose(as_matrix(stock.mg.pc), expected, atol=1e-9)


@pytest.mark.parametrize("cycle", ["v", "w", "schwarz", *ADDITIVE])
def test_cycles_are_symmetric_and_definite(cycle):
    stock = Stock(
        square(9, "elasticity"),
        cycle=cycle,
        coarse_meshes=[unit_mesh("triangle", n) for n in (2, 14)][: 1 if cycle == "schwarz" else 2],
    )
    stock.iterations()
    B = as_matrix(stock.solver.getPC())
    np.testing.assert_allclose(B, B.T, atol=1e-9 * np.abs(B).max())
    assert np.linalg.eigvalsh(B)[0] > 0


@pytest.mark.parametrize(
    ("cycle", "immediate", "limit"),
    [("v", False, 14), ("w", False, 14), ("full", False, 14), ("schwarz", False, 45)]
    + [
        (cycle, immediate, limit)
        for cycle, limit in zip(ADDITIVE, (35, 25, 70), strict=True)
        for immediate in (False, True)
    ],
)
def test_iterations_stay_bounded_on_generated_levels(cycle, immediate, limit):
    for n in (50, 200):
        stock = Stock(square(n), cycle=cycle, immediate=immediate)
        assert stock.iterations() <= limit
    if cycle == "schwarz":
        assert stock.mg.pc.getMGLevels() == 2
        assert stock.mg.pc.getMGSmoother(1).getPC().getType() == "asm"


def test_full_multigrid_reaches_the_discretisation_error_in_one_pass():
    V = square(150)
    exact = Stock(V).problem.solve().x.array
    errors = []
    for cycle in ("full", "v"):
        stock = Stock(V, cycle=cycle)
        stock.solver.setType("preonly")
        errors.append(largest(stock.problem.solve().x.array - exact))
    assert errors[0] < errors[1] / 10


def test_options_reach_the_levels_through_a_stock_problem():
    options = {
        "ksp_type": "cg",
        "pc_type": "gamg",
        "pc_mg_cycle_type": "w",
        "mg_levels_ksp_max_it": 3,
        "mg_levels_1_ksp_type": "chebyshev",
        "mg_levels_1_pc_type": "jacobi",
        "mg_coarse_pc_type": "svd",
    }
    meshes = [unit_mesh("triangle", n) for n in (4, 9, 19)]
    V = square(40)
    stock = Stock(V, petsc_options=options, coarse_meshes=meshes)
    assert stock.iterations() < Stock(V, coarse_meshes=meshes).iterations()
    levels = [stock.mg.pc.getMGSmoother(k) for k in range(4)]
    assert [ksp.getType() for ksp in levels] == ["preonly", "chebyshev", "python", "python"]
    assert [ksp.getPC().getType() for ksp in levels[:2]] == ["svd", "jacobi"]
    assert [ksp.max_it for ksp in levels[1:]] == [3, 3, 3]


def test_a_smoother_changed_after_set_up():
    stock = Stock(square(60))
    stock.iterations()
    smoother = stock.mg.pc.getMGSmoother(stock.mg.pc.getMGLevels() - 1)
    smoother.setType("richardson")
    smoother.getPC().setType("sor")
    assert stock.iterations() <= 16


def test_view_describes_the_levels(folder):
    stock = Stock(square(30))
    stock.iterations()
    viewer = PETSc.Viewer().createASCII(str(folder / "view"), comm=COMM)
    stock.solver.view(viewer)
    viewer.destroy()
    COMM.barrier()
    text = (folder / "view").read_text()
    assert all(words in text for words in ("Semi-geometric hierarchy", "type: mg", "Gauss-Seidel"))


def test_a_script_written_for_a_direct_solver_still_converges():
    stock = Stock(square(30), petsc_options={"ksp_type": "preonly", "pc_type": "lu"})
    assert stock.iterations() > 1


def test_the_users_method_and_tolerance_stay():
    stock = Stock(square(30), petsc_options={"ksp_type": "bcgs", "ksp_rtol": 1e-5})
    stock.iterations(1e-5)
    assert (stock.solver.getType(), stock.solver.rtol) == ("bcgs", 1e-5)


def test_command_line_options_reach_a_problem_that_was_given_none():
    V = square(30)
    problem = dolfinx.fem.petsc.LinearProblem(
        stiffness(V), body_load(V), bcs=[clamp(V, on_left)], petsc_options_prefix="command_line_"
    )
    PETSc.Options().insertString("-command_line_ksp_rtol 1e-11")
    dm.setup_multigrid(problem.solver, V)
    del PETSc.Options()["command_line_ksp_rtol"]
    problem.solve()
    assert (problem.solver.getType(), problem.solver.rtol) == ("cg", 1e-11)


def test_no_convergence_raises():
    with pytest.raises(PETSc.Error) as caught:
        Stock(square(30), petsc_options={"ksp_max_it": 1}).problem.solve()
    assert isinstance(caught.value.__cause__, dm.ConvergenceError)
    assert "limit of 1 iterations" in str(caught.value.__cause__)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"cycle": "modified_additive"},
        {"cycle": "additive", "immediate": True},
        {"cycle": "schwarz"},
    ],
    ids=str,
)
def test_a_changed_matrix_refreshes_only_the_numbers(settings):
    V = square(110)
    kappa = piecewise(V.mesh, lambda x: 1 + 0 * x[0])
    # PETSc cuts a rank's rows into Schwarz subdomains at random.
    whole = {"mg_levels_pc_asm_local_blocks": 1} if settings.get("cycle") == "schwarz" else None
    settings = settings | {"petsc_options": whole}
    stock = Stock(V, stiffness(V, kappa), **settings)
    stock.iterations()
    pc, builds = stock.mg.pc, common.timing("dolfinx_mortar: coarse levels")[0]
    kappa.interpolate(lambda x: 1e3 * (1 + x[0]))
    iterations = stock.iterations()
    assert stock.mg.pc == pc
    assert common.timing("dolfinx_mortar: coarse levels")[0] == builds
    assert iterations == Stock(V, stiffness(V, kappa), **settings).iterations()


def test_new_dirichlet_dofs_rebuild_the_levels():
    V = square(60)
    stock = Stock(V)
    before = stock.iterations()
    stock.problem.bcs.append(clamp(V, lambda x: np.abs(x[0] - 0.5) < 0.1))
    assert stock.iterations() <= before + 1


def test_newton():
    V = square(50)
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = (1 + u**2) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx - body_load(V, 5)
    bcs = [clamp(V, on_left)]
    problem = dolfinx.fem.petsc.NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="newton_")
    mg = dm.setup_multigrid(problem.solver.getKSP(), V, bcs=bcs)
    problem.solve()
    assert problem.solver.getConvergedReason() > 0
    assert mg.pc.getType() == "mg"
    peak = largest(u.x.array)
    assert peak + peak**3 / 3 == pytest.approx(2.5, rel=1e-3)


@pytest.mark.parametrize("mixed", [False, True])
def test_velocity_block_of_a_stokes_fieldsplit(mixed):
    mesh = unit_mesh("triangle", 20)
    elements = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    V, Q = (fem.functionspace(mesh, element) for element in elements)
    W = (
        fem.functionspace(mesh, basix.ufl.mixed_element(elements))
        if mixed
        else ufl.MixedFunctionSpace(V, Q)
    )
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    viscous = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    forms = {
        "a": viscous + (ufl.inner(p, ufl.div(v)) + ufl.inner(ufl.div(u), q)) * ufl.dx,
        "L": (ufl.inner(constant(mesh, [1, 0]), v) + ufl.inner(constant(mesh, 0), q)) * ufl.dx,
        "P": viscous + ufl.inner(p, q) * ufl.dx,
    }
    velocity = W.sub(0) if mixed else V
    walls = dmesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[1] * (1 - x[1]), 0))
    dofs = fem.locate_dofs_topological((velocity, V) if mixed else V, 1, walls)
    bcs = [fem.dirichletbc(fem.Function(V), dofs, *[velocity] * mixed)]
    problem = dolfinx.fem.petsc.LinearProblem(
        **(forms if mixed else {name: ufl.extract_blocks(form) for name, form in forms.items()}),
        bcs=bcs,
        kind=None if mixed else "nest",
        petsc_options_prefix=f"stokes{mixed:d}_",
        petsc_options={
            "ksp_type": "minres",
            "ksp_rtol": 1e-9,
            "pc_type": "fieldsplit",
            "pc_fieldsplit_type": "additive",
        },
    )
    pc = problem.solver.getPC()
    if mixed:
        index_map = W.dofmap.index_map
        for k in (0, 1):
            rows = np.sort(W.sub(k).collapse()[1][0])
            rows = rows[rows < index_map.size_local] + index_map.local_range[0]
            pc.setFieldSplitIS((str(k), PETSc.IS().createGeneral(rows, comm=COMM)))
    first, second = pc.getFieldSplitSubKSP()
    second.getPC().setType("jacobi")
    mg = dm.setup_multigrid(first, velocity, bcs=bcs)
    solution = problem.solve()
    assert 0 < problem.solver.getIterationNumber() < 130
    assert (first.getType(), mg.pc.getType()) == ("preonly", "mg")
    flow = solution.sub(0).collapse() if mixed else solution[0]
    assert largest(flow.x.array) == pytest.approx(1 / 8, rel=1e-6)


@pytest.mark.parametrize(
    ("family", "name"),
    [
        ("N1curl", r"H\(curl\)"),
        ("RT", r"H\(div\)"),
        ("Regge", "HEin"),
    ],
)
def test_unsuitable_spaces_are_refused_by_name(family, name):
    V = fem.functionspace(unit_mesh("triangle", 3), (family, 1))
    ksp = PETSc.KSP().create(COMM)
    with pytest.raises(ValueError, match=name):
        dm.setup_multigrid(ksp, V)
    assert ksp.getType() is None


def test_bad_arguments():
    V = square(4)
    mesh = unit_mesh("triangle", 2)
    for keywords, message in [
        ({"cycle": "x"}, "Unknown cycle"),
        ({"transfer": "x"}, "Unknown transfer"),
        ({"truncation": 1.5}, "truncation"),
        ({"overrelaxation": 2}, "over-relaxation"),
        ({"immediate": True}, "Immediate"),
        ({"coarse_meshes": [unit_mesh("tetrahedron", 2)]}, "3D"),
        ({"coarse_meshes": [mesh, mesh], "cycle": "schwarz"}, "one coarse mesh"),
    ]:
        with pytest.raises(ValueError, match=message):
            Stock(V, **keywords)
    with pytest.raises(RuntimeError, match="Solve"):
        _ = Stock(V).mg.pc


def test_faults_that_show_at_set_up():
    V = square(6)
    elsewhere = unit_mesh("triangle", 4)
    elsewhere.geometry.x[:, 0] += 2
    wrong_space = Stock(V)
    dm.setup_multigrid(wrong_space.solver, square(5))
    for stock, message in [
        (Stock(V, coarse_meshes=[elsewhere]), "misses 49 nodes"),
        (Stock(V, stiffness(V, piecewise(V.mesh, lambda x: x[0] < 0.5))), "zero or not finite"),
        (wrong_space, "does not belong to the space"),
    ]:
        with pytest.raises(PETSc.Error) as caught:
            stock.problem.solve()
        assert message in str(caught.value.__cause__)
