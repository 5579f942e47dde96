"""The solvers on nested meshes: the cascade, the W-cycle, and nested levels for the others."""

from itertools import pairwise

import numpy as np
import pytest
import ufl
from blocks import COMM, partition_by, polar, ring, to_mesh, two_blocks
from paper_meshes import checkerboard, joined, levels, nested_cubes
from paper_problems import (
    CHARACTERS,
    CascadeErrors,
    convection_problem,
    cycle_rate,
    energy,
    jump_problem,
    wave,
)
from physics import body_load, clamp, integral, largest, space, stiffness
from solving import gathered, on_left

import dolfinx_mortar as dm
from dolfinx_mortar.nested.levels import carried_up


@pytest.fixture(scope="module")
def boards():
    return levels(joined(checkerboard(2)), 5)


@pytest.mark.parametrize("contrast", [1, 1e3, 1e6])
@pytest.mark.parametrize(("dim", "most"), [(2, 4), (3, 2)])
@pytest.mark.long
def test_the_cascade_ends_below_the_discretisation_error_with_bounded_work(dim, most, contrast):
    errors = CascadeErrors(levels(joined(nested_cubes(dim)), most), contrast)
    for count in range(2, most + 1):
        history, ratio = errors.after(count)
        assert ratio < 0.6
        assert [step.iterations for step in history[-2:]] == [8 * (dim + 1), 8]
        work = sum(step.iterations * step.unknowns for step in history) / history[-1].unknowns
        assert work < 8 / (1 - (dim + 1) / 2**dim)
    assert str(history).count("\n") == most + 1


@pytest.mark.parametrize(
    "options", [{"interface_ksp_type": "cg"}, {"subspace_low_rank": True}, {"pc_type": "sor"}]
)
def test_the_cascade_with_inner_iterations(options):
    errors = CascadeErrors(levels(joined(nested_cubes(2)), 3), 1e6, petsc_options=options)
    history, ratio = errors.after(3)
    assert ratio < 0.6
    assert history[-1].inner_iterations > 0


def held_left(meshes, physics="elasticity", degree=1, floating=False, **keywords):
    spaces = [space(mesh, physics, degree) for mesh in meshes]
    bcs = [clamp(spaces[0], on_left, lambda x: np.ones((spaces[0].value_size, 1)) * x[1])]
    L = [body_load(V) for V in spaces]
    if floating:
        arms = [ufl.SpatialCoordinate(mesh) - ufl.as_vector([0.5, 0.5]) for mesh in meshes]
        L = [ufl.inner(r, ufl.TestFunction(V)) * ufl.dx for r, V in zip(arms, spaces, strict=True)]
    keywords |= {"allow_floating": True} if floating else {"bcs": bcs}
    a = [stiffness(V) for V in spaces]
    return dm.LinearProblem(a, L, dm.Coupling(spaces), petsc_options_prefix="held_", **keywords)


def two_meshes(refinements):
    rule = partition_by(lambda k, n: 1)
    return levels([to_mesh([part], partitioner=rule) for part in two_blocks(2)], refinements)


@pytest.mark.parametrize(
    "case", [{}, {"degree": 2}, {"physics": "poisson", "degree": "CR"}, {"floating": True}]
)
def test_a_long_cascade_agrees_with_the_direct_solve(case):
    nested = two_meshes(2)
    problems = [held_left(meshes, method="subspace_cg", **case) for meshes in nested]
    direct = held_left(nested[-1], method="direct", **case)
    direct.solve()
    size, errors = largest(direct.values()), []
    for iterations in (8, 2000):
        dm.solve_cascade(problems, iterations=iterations)
        errors.append(largest(problems[-1].values() - direct.values()) / size)
    coarser = held_left(nested[-2], method="direct", **case)
    coarser.solve()
    carried = carried_up(coarser.stack, direct.stack, coarser.values())
    assert errors[0] < largest(carried - direct.values()) / size
    assert errors[1] < 1e-9
    forces = [problem.multipliers.resultants for problem in (problems[-1], direct)]
    assert forces[0] == pytest.approx(forces[1], abs=1e-7)


@pytest.mark.parametrize("method", ["multigrid", "block", "w-cycle"])
@pytest.mark.parametrize("case", [{}, {"degree": 2}, {"physics": "poisson", "degree": "CR"}])
def test_nested_levels_serve_the_other_methods(method, case):
    nested = two_meshes(3)
    if method == "w-cycle":
        *coarser, problem = [held_left(meshes, **case) for meshes in nested]
        dm.setup_nested_multigrid([*coarser, problem])
    else:
        problem = held_left(nested[-1], method=method, coarse_meshes=nested[:-1], **case)
    direct = held_left(nested[-1], method="direct", **case)
    problem.solve(), direct.solve()
    assert largest(problem.values() - direct.values()) < 1e-6
    assert len(problem.multigrid.hierarchy.operators) == 4
    assert problem.solver.getIterationNumber() < (
        80 * 8 / 6 if method == "block" else 35
    )  # 8 digits


def test_the_cascade_on_a_curved_interface():
    def onto(x):
        return x * np.round(np.linalg.norm(x, axis=0)) / np.linalg.norm(x, axis=0)

    nested = [to_mesh([ring([1, 2], [2, 16]), ring([2, 3], [2, 22], 0.1)], weld=polar)]
    problems, errors = [], []
    for _ in range(4):
        V = space(nested[-1], "poisson")
        bcs = [
            clamp(
                V, lambda x: abs(np.hypot(*x[:2]) - 2) > 0.999, lambda x: np.log(np.hypot(*x[:2]))
            )
        ]
        given = stiffness(V), body_load(V, 0.0), dm.Coupling(V)
        problems.append(
            dm.LinearProblem(*given, bcs=bcs, method="subspace_cg", petsc_options_prefix="c_")
        )
        nested.append(dm.refine(nested[-1], onto=onto))
    dm.solve_cascade(problems)
    for problem in problems:
        x = ufl.SpatialCoordinate(problem.u.function_space.mesh)
        error = ufl.grad(problem.u) - x / ufl.dot(x, x)
        errors.append(np.sqrt(integral(ufl.inner(error, error) * ufl.dx(degree=2)).real))
    assert np.log2(errors[-2] / errors[-1]) == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("character", CHARACTERS)
@pytest.mark.long
def test_crouzeix_raviart_converges_with_order_one_and_a_level_rate(character, boards):
    problems = [convection_problem(mesh, *CHARACTERS[character]) for mesh in boards]
    errors, rates = [], {"richardson": [], "gauss_seidel": []}
    for count in range(3, len(problems) + 1):
        for smoother, found in rates.items():
            multigrid = dm.setup_nested_multigrid(problems[1:count], smoother=smoother)
            u = problems[count - 1].solve()
            found.append(cycle_rate(problems[count - 1], multigrid, 12))
        V = u.function_space
        errors.append(np.sqrt(energy(stiffness(V, dx=ufl.dx(degree=4)), u - wave(V.mesh))))
    assert [np.log2(a / b) for a, b in pairwise(errors)] == pytest.approx([1] * 3, abs=0.05)
    assert max(rates["gauss_seidel"]) < 0.35
    assert max(rates["richardson"]) < 0.5
    assert all(np.ptp(found) < 0.1 for found in rates.values())
    assert multigrid.pc.getType() == "mg"


@pytest.mark.parametrize("smoother", ["richardson", "gauss_seidel"])
@pytest.mark.parametrize(("dim", "solver"), [(2, "richardson"), (2, "gmres"), (3, "gmres")])
def test_the_w_cycle_agrees_with_the_direct_solve(dim, solver, smoother, boards):
    nested = boards[1:4] if dim == 2 else levels(joined(checkerboard(2, 3)), 1)
    character, options = CHARACTERS["indefinite"], {"ksp_type": solver}
    problems = [convection_problem(mesh, *character, petsc_options=options) for mesh in nested]
    dm.setup_nested_multigrid(problems, smoother=smoother)
    wanted = convection_problem(nested[-1], *character, method="direct").solve()
    assert largest(problems[-1].solve().x.array - wanted.x.array) < 1e-6
    assert problems[-1].solver.getType() == solver
    assert problems[-1].solver.getIterationNumber() < 45


def test_a_cycle_with_richardson_steps_is_that_of_the_paper(boards):
    problems = [convection_problem(mesh, 3, -30) for mesh in boards[:2]]
    multigrid = dm.setup_nested_multigrid(problems, smoother="richardson")
    problems[1].solve()
    coarse, A = (gathered(matrix).toarray() for matrix in multigrid.hierarchy.operators)
    P, b = gathered(multigrid.hierarchy.prolongations[0]), problems[1].b
    load, z = np.concatenate(COMM.allgather(b.array_r)), np.zeros(len(A))
    for _ in range(8):
        z = z + (load - A @ z) / np.linalg.eigvalsh((A + A.conj().T) / 2)[-1]
    z = z + P @ np.linalg.solve(coarse, P.T @ (load - A @ z))
    found = b.duplicate()
    multigrid.pc.apply(b, found)
    assert abs(np.concatenate(COMM.allgather(found.array_r)) - z).max() < 0.01 * abs(z).max()


@pytest.mark.long
def test_a_coarsest_mesh_that_is_too_coarse_is_named(boards):
    def solve(first, **options):
        problems = [convection_problem(m, 0, -250, petsc_options=options) for m in boards[first:5]]
        dm.setup_nested_multigrid(problems)
        return problems[-1].solve()

    with pytest.raises(dm.ConvergenceError, match="coarsest mesh, with 98 unknowns, is too coarse"):
        solve(0, ksp_type="richardson")
    with pytest.warns(RuntimeWarning, match="too coarse"):
        slowly = solve(0, ksp_gmres_restart=200)
    assert largest(solve(3, ksp_type="richardson").x.array - slowly.x.array) < 1e-5


def test_levels_that_do_not_fit_are_refused(boards):
    coarse, fine = (convection_problem(mesh, 0, 1) for mesh in boards[:2])
    with pytest.raises(ValueError, match="was not made from"):
        dm.setup_nested_multigrid([fine, coarse])
    with pytest.raises(ValueError, match="At least 2 levels"):
        dm.setup_nested_multigrid([fine])
    with pytest.raises(ValueError, match="same elements"):
        dm.setup_nested_multigrid([convection_problem(boards[0], 0, 1, "P"), fine])
    with pytest.raises(ValueError, match="Unknown smoother"):
        dm.setup_nested_multigrid([coarse, fine], smoother="jacobi")
    with pytest.raises(ValueError, match="default method"):
        dm.setup_nested_multigrid([coarse, convection_problem(boards[1], 0, 1, method="direct")])
    with pytest.raises(ValueError, match="subspace_cg"):
        dm.solve_cascade([coarse, fine])
    with pytest.raises(TypeError, match="list of dolfinx_mortar"):
        dm.solve_cascade(boards)
    with pytest.raises(ValueError, match="growth is 4"):
        dm.solve_cascade([jump_problem(boards[0], method="subspace_cg")], growth=4)
    with pytest.raises(ValueError, match="was not made from"):
        convection_problem(boards[2], 0, 1, coarse_meshes=boards[:1])
    with pytest.raises(ValueError, match="`coarse_meshes` serves"):
        convection_problem(boards[1], 0, 1, coarse_meshes=boards[:1], method="direct")
