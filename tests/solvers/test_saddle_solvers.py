"""The methods "block" and "subspace_cg" as ways to solve any tied problem."""

import numpy as np
import paper_meshes
import paper_problems
import pytest
import ufl
from blocks import COMM, grid_of_blocks, partition_by, t_junction, to_mesh, two_blocks
from dolfinx import fem
from petsc4py import PETSc
from physics import body_load, clamp, constant, largest, piecewise, space, stiffness
from solving import at_ends, dense, gathered, on_left

import dolfinx_mortar as dm
from dolfinx_mortar.solvers.saddle.constraint_preconditioner import dominant_diagonal
from dolfinx_mortar.solvers.saddle.sparse_grid import factored_grid, multilevel_grid
from dolfinx_mortar.solvers.saddle.subspace_cg import SubspaceIteration
from dolfinx_mortar.system.saddle import SaddleSystem

VARIANTS = {
    "block": ("block", {}),
    "factored": ("block", {"block_interfaces": "factored"}),
    "multilevel": ("block", {"block_interfaces": "multilevel"}),
    "bpx": ("block", {"block_parts": "bpx"}),
    "diagonal": ("subspace_cg", {}),
    "inner": ("subspace_cg", {"interface_ksp_type": "cg"}),
    "low_rank": ("subspace_cg", {"subspace_low_rank": True}),
    "given_pc": ("subspace_cg", {"pc_type": "sor"}),
}
every_method = pytest.mark.parametrize("method", ["block", "subspace_cg"])


def solve(a, L, coupling, variant, **keywords):
    method, options = VARIANTS.get(variant, (variant, {}))
    options = options | keywords.pop("petsc_options", {})
    problem = dm.LinearProblem(
        a, L, coupling, method=method, petsc_options=options, petsc_options_prefix="s_", **keywords
    )
    problem.solve()
    return problem


def assert_agrees_with_direct(a, L, coupling, variant, tolerance=1e-6, **keywords):
    problem = solve(a, L, coupling, variant, **keywords)
    shared = {name: keywords[name] for name in ("bcs", "allow_floating") if name in keywords}
    direct = solve(a, L, coupling, "direct", **shared)
    found, wanted = problem.values(), direct.values()
    assert largest(found - wanted) < tolerance * largest(wanted)
    forces = [each.multipliers.resultants for each in (problem, direct)]
    assert np.nan_to_num(abs(forces[0] - forces[1])).max(initial=0) < 100 * tolerance
    return problem


@pytest.mark.parametrize("variant", [*VARIANTS][1:])
@pytest.mark.parametrize(
    ("dim", "physics", "multiplier", "degree"),
    [
        (2, "poisson", "standard", 1),
        (2, "poisson", "dual", "CR"),
        (2, "elasticity", "constant", 2),
        (3, "elasticity", "dual", 1),
    ],
)
def test_floating_parts_agree_with_the_direct_solve(dim, physics, multiplier, degree, variant):
    parts = grid_of_blocks(2, 3, [5, 7, 4, 6]) if dim == 2 else t_junction(3, left=5)
    V = space(to_mesh(parts), physics, degree)
    bcs = [clamp(V, on_left, lambda x: np.ones((V.value_size, 1)) * x[1] / 9)]
    coupling = dm.Coupling(V, multiplier=multiplier)
    problem = assert_agrees_with_direct(stiffness(V), body_load(V), coupling, variant, bcs=bcs)
    residual = problem.b.duplicate()
    problem.A.mult(problem.x, residual)
    assert (residual - problem.b).norm() <= 1e-8 * problem.b.norm()
    if VARIANTS[variant][0] == "block":
        assert problem.solver.getType() == "minres"
        assert 0 < problem.solver.getIterationNumber() < 80


@every_method
@pytest.mark.parametrize("case", ["empty ranks", "lists", "untied", "contrast", "tiny", "rollers"])
def test_other_kinds_of_problem(method, case):
    parts, scale = two_blocks(2, (9, 12)), 1e-6 if case == "tiny" else 1
    partitioner = partition_by(lambda *_: 1) if case == "empty ranks" else None
    meshes = [[part] for part in parts] if case == "lists" else [parts]
    physics = "elasticity" if case == "rollers" else "poisson"
    spaces = [
        space(to_mesh(m, lambda x: scale * x, partitioner=partitioner), physics) for m in meshes
    ]
    V, coupling = spaces[0], dm.Coupling(spaces)
    bcs, a = [clamp(V, lambda x: on_left(x / scale))], [stiffness(W) for W in spaces]
    if case == "contrast":
        a = [stiffness(V, piecewise(V.mesh, lambda x: np.where(x[0] > 0.5, 1e6, 1)))]
    if case == "untied":
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a[0] += ufl.inner(ufl.jump(u), ufl.jump(v)) * coupling.untie()
    if case == "rollers":
        W = V.sub(1).collapse()[0]
        dofs = fem.locate_dofs_geometrical((V.sub(1), W), lambda x: np.isclose(x[0], 1))
        bcs.append(fem.dirichletbc(fem.Function(W), dofs, V.sub(1)))
    L = [body_load(W, scale**-2) for W in spaces]
    assert_agrees_with_direct(a, L, coupling, method, 1e-5, bcs=bcs)


@pytest.mark.parametrize("variant", ["block", "diagonal", "low_rank"])
def test_a_free_body_under_a_balanced_load(variant):
    V = space(to_mesh(grid_of_blocks(2, 2, [5, 7, 4])), "elasticity")
    L = ufl.inner(ufl.SpatialCoordinate(V.mesh) - ufl.as_vector([0.5, 0.5]), ufl.TestFunction(V))
    given = stiffness(V), L * ufl.dx, dm.Coupling(V), variant
    assert_agrees_with_direct(*given, allow_floating=True)
    with pytest.raises(dm.FloatingPartError, match="Nothing holds"):
        solve(*given)


@every_method
def test_solving_again_with_other_coefficients_and_conditions(method):
    V = space(to_mesh(grid_of_blocks(2, 2, [9, 7, 8])), "poisson")
    k, coupling = piecewise(V.mesh, lambda x: 1 + 0 * x[0]), dm.Coupling(V)
    given = stiffness(V, k), body_load(V), coupling
    problem = assert_agrees_with_direct(*given, method, bcs=[clamp(V, on_left)])
    k.interpolate(lambda x: np.where(x[0] > 0.5, 50, 1))
    problem.bcs = [clamp(V, at_ends)]
    wanted = solve(*given, "direct", bcs=problem.bcs).u.x.array
    assert largest(problem.solve().x.array - wanted) < 1e-7 * largest(wanted)
    problem.solver.setInitialGuessNonzero(True)
    problem.solve()
    assert problem.solver.getIterationNumber() == 0


@every_method
def test_newton_steps(method):
    V = space(to_mesh(two_blocks(2, (6, 8))), "poisson")
    solutions, coupling = [], dm.Coupling(V)
    for each in (method, "direct"):
        u, v = fem.Function(V), ufl.TestFunction(V)
        F = (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u * u * u, v)) * ufl.dx
        bcs = [clamp(V, on_left, lambda x: 2 + x[1])]
        options = {"petsc_options_prefix": "n_", "method": each}
        solutions.append(dm.NonlinearProblem(F, u, coupling, bcs=bcs, **options).solve().x.array)
    assert largest(solutions[0] - solutions[1]) < 1e-7


def reacting(V, reaction):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return stiffness(V) + constant(V.mesh, reaction) * ufl.inner(u, v) * ufl.dx


def test_a_better_d_saves_steps():
    V = space(to_mesh(two_blocks(2, (20, 24))), "poisson")
    given, bcs = (stiffness(V), body_load(V), dm.Coupling(V)), [clamp(V, on_left)]
    diagonal, by_pc, by_form = (
        assert_agrees_with_direct(*given, variant, bcs=bcs, **more).solver.getIterationNumber()
        for variant, more in [
            ("diagonal", {}),
            ("given_pc", {}),
            ("diagonal", {"P": reacting(V, 1)}),
        ]
    )
    assert by_form < 8 < by_pc < 0.7 * diagonal


def subspace_context(dim, physics, variant):
    V = space(to_mesh(two_blocks(dim, (3, 4), jitter=0.35)), physics)
    problem = solve(stiffness(V), body_load(V), dm.Coupling(V), variant, bcs=[clamp(V, on_left)])
    return problem, problem.method.context


def test_the_diagonal_dominates_where_twice_the_matrix_diagonal_does_not():
    system = subspace_context(3, "elasticity", "diagonal")[1].system
    A = gathered(system.A).toarray()
    for D, dominates in [(2 * system.diagonal, False), (dominant_diagonal(system), True)]:
        least = np.linalg.eigvalsh(np.diag(np.concatenate(COMM.allgather(D))) - A)[0]
        assert (least >= 0) == dominates


@pytest.mark.parametrize("variant", ["diagonal", "inner", "low_rank", "given_pc"])
def test_subspace_iterates_are_tied_and_lower_the_energy_by_what_they_claim(variant):
    problem, context = subspace_context(2, "poisson", variant)
    system, B = context.system, gathered(context.system.blocks[0])
    A, exact = gathered(system.A), np.concatenate(COMM.allgather(problem.values()))
    start = np.random.default_rng(COMM.rank).normal(size=len(system.diagonal))
    iteration = SubspaceIteration(system, context.preconditioner, problem.b.array_r, start)
    errors = []
    for _ in range(8):
        u = np.concatenate(COMM.allgather(iteration.u.array_r))
        assert abs(B @ u).max() < 1e-13 * abs(u).max()
        errors.append(np.vdot(u - exact, A @ (u - exact)).real)
        assert iteration.step()
    assert -np.diff(errors) == pytest.approx(iteration.gains[:-1], rel=1e-4)


def test_the_entry_is_a_richardson_step_projected_orthogonally_in_d():
    problem, context = subspace_context(2, "poisson", "diagonal")
    system, load = context.system, problem.b.array_r
    start = np.random.default_rng(COMM.rank).normal(size=len(load)) * ~system.constraints.fixed
    entered = SubspaceIteration(system, context.preconditioner, load, start).u.array_r
    A, B = gathered(system.A).toarray(), gathered(system.blocks[0]).toarray()
    D, f, u, found = (
        np.concatenate(COMM.allgather(v)) for v in (dominant_diagonal(system), load, start, entered)
    )
    H = np.block([[np.diag(D), B.conj().T], [B, np.zeros((len(B), len(B)))]])
    assert found == pytest.approx(u + np.linalg.solve(H, np.r_[f - A @ u, -B @ u])[: len(u)])


@pytest.mark.parametrize("variant", ["factored", "multilevel", "bpx"])
@pytest.mark.long
def test_the_block_preconditioner_is_symmetric_and_definite(variant):
    V = space(to_mesh(grid_of_blocks(2, 2, [5, 6, 4])), "poisson")
    solver = solve(
        stiffness(V), body_load(V), dm.Coupling(V), variant, bcs=[clamp(V, on_left)]
    ).solver
    matrix = dense(solver.getPC().apply, *solver.getOperators()[0].createVecs())
    assert abs(matrix - matrix.conj().T).max() < 1e-9 * abs(matrix).max()
    assert np.linalg.eigvalsh(matrix)[0] > 0


def minres_count(make, *given, **options):
    problem = make(*given, method="block", petsc_options={"ksp_rtol": 1e-6} | options)
    problem.solve()
    return problem.solver.getIterationNumber()


@pytest.mark.parametrize("variant", ["factored", "multilevel", "bpx"])
@pytest.mark.parametrize(("decomposition", "refinements"), [("profile", 3), ("octahedron", 2)])
@pytest.mark.long
def test_minres_on_the_published_decompositions(decomposition, refinements, variant):
    corners = getattr(paper_meshes, f"around_{decomposition}")()
    assert len(corners) in (56, 115)
    mesh = paper_meshes.simplex_parts(corners, refinements)[-1]
    assert minres_count(paper_problems.flow_problem, mesh, **VARIANTS[variant][1]) <= 80


@pytest.mark.parametrize(
    "series",
    [
        [(2, 2, 1, 1), (2, 4, 1, 1), (16, 2, 1, 1)],
        [(4, 2, 1, 1), (4, 2, 1e6, 1), (4, 2, 1, 1e-6), (4, 2, 1, 0)],
    ],
)
@pytest.mark.long
def test_the_minres_count_stays_level(series):
    counts = []
    for per_side, refinements, *coefficients in series:
        coarse = paper_meshes.joined(paper_meshes.checkerboard(per_side))
        given = paper_meshes.levels(coarse, refinements)[-1], per_side, *coefficients
        counts.append(minres_count(paper_problems.checkerboard_problem, *given))
    assert max(counts) <= 1.5 * min(counts)


def test_the_sparse_grids_grow_like_the_interfaces():
    sizes = []
    for n in (40, 160):
        V = space(to_mesh(two_blocks(2, (n, n + 7))), "poisson")
        options = {"petsc_options": {"ksp_rtol": 0.1}, "bcs": [clamp(V, on_left)]}
        problem = solve(stiffness(V), body_load(V), dm.Coupling(V), "block", **options)
        given = problem.multigrid.hierarchy, SaddleSystem(problem.solution.system).B, "g_"
        sizes.append(
            [grid(*given).constraints.columns.size for grid in (factored_grid, multilevel_grid)]
        )
    assert (np.divide(sizes[1], sizes[0]) < 6).all()


def test_block_gmres_with_a_symmetric_p_solves_convection():
    V = space(to_mesh(two_blocks(2, (9, 12))), "poisson")
    a = stiffness(V) + ufl.inner(3 * ufl.TrialFunction(V).dx(0), ufl.TestFunction(V)) * ufl.dx
    given, bcs = (a, body_load(V), dm.Coupling(V)), [clamp(V, on_left)]
    for method in ("block", "subspace_cg"):
        with pytest.raises(ValueError, match="needs a symmetric or Hermitian form"):
            solve(*given, method, bcs=bcs)
    options = {"ksp_type": "gmres", "ksp_gmres_restart": 100}
    assert_agrees_with_direct(*given, "block", bcs=bcs, P=stiffness(V), petsc_options=options)


@every_method
def test_failures_are_named_and_leave_the_solution_alone(method):
    V = space(to_mesh(two_blocks(2, (9, 12))), "poisson")
    u, coupling, bcs = fem.Function(V), dm.Coupling(V), [clamp(V, on_left)]
    u.x.array[:] = 7
    given = body_load(V), coupling, method
    with pytest.raises(dm.ConvergenceError, match=r"DIVERGED_(ITS|MAX_IT).*after 3 iterations"):
        solve(stiffness(V), *given, bcs=bcs, u=u, petsc_options={"ksp_max_it": 3})
    with pytest.raises((dm.ConvergenceError, ValueError), match=r"(?i)definite"):
        solve(reacting(V, -60), *given, bcs=bcs, u=u)
    assert (u.x.array == 7).all()
    with pytest.raises(ValueError, match="of its own"):
        solve(stiffness(V), *given, petsc_options={"ksp_type": "cg", "pc_type": "lu"})
    with pytest.raises(ValueError, match="Unknown block_parts 'w'"):
        solve(stiffness(V), body_load(V), coupling, "block", petsc_options={"block_parts": "w"})


@every_method
def test_options_reach_the_inner_solvers_and_the_view(method, folder):
    V = space(to_mesh(two_blocks(2, (9, 12))), "poisson")
    options = {"parts_ksp_max_it": 7, "interface_ksp_max_it": 19, "interface_ksp_rtol": 0.125}
    given = stiffness(V), body_load(V), dm.Coupling(V), method
    solver = solve(*given, bcs=[clamp(V, on_left)], petsc_options=options).solver
    viewer = PETSc.Viewer().createASCII(str(folder / "view.txt"), comm=COMM)
    solver.view(viewer)
    viewer.destroy()
    COMM.barrier()
    text = (folder / "view.txt").read_text()
    assert "maximum iterations=19" in text
    assert ("maximum iterations=7" if method == "block" else "relative=0.125") in text
