"""Scalar problems with bounds: exact solutions, optimality, and faults."""

from itertools import pairwise

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from blocks import COMM, block, partition_by, to_mesh, two_blocks
from dolfinx import fem, la
from dolfinx import mesh as dmesh
from petsc4py import PETSc
from physics import clamp, constant, integral, interpolated, largest, space, stiffness

import dolfinx_mortar as dm

RADIUS = 0.3


def on_boundary(x):
    return (np.abs(x[:2] - 0.5) > 0.5 - 1e-9).any(axis=0)


def exact(x):
    """Zero in a disc, with `-Δu = -2` outside it, so that the pressure inside is 2."""
    r2 = np.maximum((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2, RADIUS**2)
    return (r2 - RADIUS**2) / 2 - RADIUS**2 / 2 * np.log(r2 / RADIUS**2)


def membrane(mesh, degree=1, sign=1, tied=False, **options):
    V = space(mesh, "poisson", degree)
    L = constant(mesh, -2.0 * sign) * ufl.TestFunction(V) * ufl.dx
    bcs = [clamp(V, on_boundary, lambda x: sign * exact(x))]
    options = {"lower" if sign > 0 else "upper": 0} | options
    coupling = dm.Coupling(V) if tied else None
    return dm.ObstacleProblem(
        stiffness(V), L, coupling, bcs=bcs, petsc_options_prefix="vi_", **options
    )


def square(n, **options):
    return to_mesh([block([0, 0], [1, 1], n)], **options)


def errors(u):
    error = u - interpolated(space(u.function_space.mesh, "poisson", 3), exact)
    return np.sqrt([integral(e**2 * ufl.dx) for e in (error, ufl.grad(error))])


@pytest.mark.long
@pytest.mark.parametrize(
    ("degree", "tied", "orders"), [(1, False, [2, 1]), (1, True, [2, 1]), (2, False, [2, 1.5])]
)
def test_the_error_falls_at_the_optimal_order(degree, tied, orders):
    meshes = (to_mesh(two_blocks(2, (n, n * 3 // 2))) if tied else square(n) for n in (16, 64))
    coarse, fine = (errors(membrane(mesh, degree, tied=tied).solve()) for mesh in meshes)
    assert (np.log2(coarse / fine) / 2 > np.array(orders) - 0.1).all()


@pytest.mark.parametrize("method", ["multigrid", "monotone", "direct"])
@pytest.mark.parametrize("sign", [1, -1])
def test_feasibility_complementarity_and_falling_energy(method, sign):
    problem = membrane(square(110), sign=sign, method=method)
    u = problem.solve()
    V, owned = u.function_space, slice(u.function_space.dofmap.index_map.size_local)
    a, load = stiffness(V), constant(V.mesh, -2.0 * sign)
    reaction = fem.assemble_vector(fem.form(ufl.action(a, u) - load * a.arguments()[0] * ufl.dx))
    reaction.scatter_reverse(la.InsertMode.add)
    inner = ~on_boundary(V.tabulate_dof_coordinates().T)[owned]
    gap, force = sign * u.x.array[owned][inner], sign * reaction.array[owned][inner]
    assert largest(np.minimum(gap, 0)) == 0
    assert largest(np.minimum(gap, force)) < 1e-10
    assert np.array_equal(sign * problem.active.x.array[owned][inner], gap == 0)
    assert all(new <= old + 1e-15 for old, new in pairwise(problem.energies))
    energy = integral((ufl.grad(u) ** 2 / 2 - load * u) * ufl.dx)
    assert problem.energies[-1] == pytest.approx(energy, rel=1e-10)
    assert problem.iterations <= (40 if method == "monotone" else 20)


@pytest.mark.parametrize(("degree", "tied"), [(1, False), (2, False), (1, True)])
def test_the_pressure_is_the_load_where_the_membrane_rests(degree, tied):
    problem = membrane(to_mesh(two_blocks(2, (24, 33))) if tied else square(24), degree, tied=tied)
    problem.solve()
    pressure = problem.pressure
    radius = np.linalg.norm(pressure.function_space.tabulate_dof_coordinates()[:, :2] - 0.5, axis=1)
    # The vertices of quadratic triangles take no load, so some near the rim lift off slightly.
    tolerance = 0.1 if tied else 1e-3 if degree == 2 else 1e-8
    assert largest(pressure.x.array[radius < RADIUS - 0.1] - 2) < tolerance
    assert largest(pressure.x.array[radius > RADIUS + 0.1]) == 0


def wavy(mesh, **options):
    """Both bounds act, and nothing else holds the solution."""
    V = space(mesh, "poisson")
    x = ufl.SpatialCoordinate(mesh)
    L = (60 * ufl.sin(7 * x[0]) - 9) * ufl.TestFunction(V) * ufl.dx
    bounds = {"lower": lambda x: 0.3 * x[1] - 0.5, "upper": 0.2 + x[0] ** 2}
    return dm.ObstacleProblem(stiffness(V), L, petsc_options_prefix="vi_", **bounds | options)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_two_bounds_give_the_minimum_on_one_rank_and_on_all(dim):
    parts = [block([0] * dim, [1] * dim, [40, 9, 4][dim - 1])]
    alone = wavy(to_mesh(parts, comm=MPI.COMM_SELF))
    x = alone.solve().function_space.tabulate_dof_coordinates().T
    A = alone.A.convert("dense", PETSc.Mat()).getDenseArray()
    u, descent = alone.u.x.array, alone.b.array - A @ alone.u.x.array
    assert np.abs(np.clip(u + descent, 0.3 * x[1] - 0.5, 0.2 + x[0] ** 2) - u).max() < 1e-9
    assert set(alone.active.x.array) == {-1, 0, 1}

    shared = wavy(to_mesh(parts, partitioner=partition_by(lambda k, n: 2 * (3 * k > n))))
    points = shared.solve().function_space.tabulate_dof_coordinates()
    same = np.abs(points[:, None] - x.T).sum(axis=2).argmin(axis=1)
    for name in ("u", "active", "pressure"):
        values = getattr(shared, name).x.array - getattr(alone, name).x.array[same]
        assert largest(values) < 1e-7


def test_a_second_solve_reads_the_bounds_again_and_can_start_from_the_first():
    mesh = square(40)
    level = constant(mesh, -1.0)
    problem = membrane(mesh, lower=level, petsc_options={"ksp_initial_guess_nonzero": True})
    problem.solve()
    assert largest(problem.active.x.array) == 0
    level.value = 0
    assert largest(problem.solve().x.array - membrane(mesh).solve().x.array) < 1e-9
    problem.solve()
    assert problem.iterations == 0
    problem.lower = fem.Function(space(mesh, "poisson", 2))
    assert largest(problem.solve().x.array - membrane(mesh).solve().x.array) < 1e-9


def test_spaces_on_separate_meshes_each_take_their_own_bound():
    spaces = [space(to_mesh([part]), "poisson") for part in two_blocks(2, (5, 7))]
    problem = dm.ObstacleProblem(
        [stiffness(V) for V in spaces],
        [-ufl.TestFunction(V) * ufl.dx for V in spaces],
        dm.Coupling(spaces[::-1]),
        lower=[lambda x: np.where(x[0] < 1e-9, 1.0, -np.inf), None],
        petsc_options_prefix="vi_",
    )
    for u in problem.solve():
        x = u.function_space.tabulate_dof_coordinates()[:, 0]
        assert largest(u.x.array - (1 - x + x**2 / 2)) < 0.01
    assert abs(problem.multipliers.resultants[0, 0]) == pytest.approx(0.5)


def test_options_reach_the_solver_and_its_levels():
    mesh, norms = square(110), []
    usual = membrane(mesh, method="monotone")
    problem = membrane(
        mesh, petsc_options={"ksp_type": "richardson", "mg_levels_ksp_max_it": 6, "pc_type": "mg"}
    )
    problem.solver.setMonitor(lambda _, step, norm: norms.append(norm))
    usual.solve(), problem.solve()
    assert len(norms) == problem.iterations + 1 <= usual.iterations
    assert problem.multigrid.pc.getMGSmoother(1).max_it == 6
    assert len(problem.multigrid.hierarchy.operators) == problem.multigrid.pc.getMGLevels() + 1


def test_a_solve_that_stops_short_raises_and_leaves_the_solution_alone():
    problem = membrane(square(40), petsc_options={"ksp_max_it": 1})
    problem.u.x.array[:] = 7
    with pytest.raises(dm.ConvergenceError, match="DIVERGED_MAX_IT"):
        problem.solve()
    assert (problem.u.x.array == 7).all()
    with pytest.raises(RuntimeError, match="no solution yet"):
        _ = problem.pressure


def only_near_a_corner(value, elsewhere):
    return lambda x: np.where(x[0] + x[1] < 0.01, value, elsewhere)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (
            {"upper": only_near_a_corner(-1, 9)},
            dm.InfeasibleError,
            r"\(0, 0\) the lower.*upper, -1",
        ),
        ({"lower": only_near_a_corner(1, 0)}, dm.InfeasibleError, "above the Dirichlet value"),
        ({"upper": 0.01}, dm.InfeasibleError, "Dirichlet value.*above the upper"),
        ({"lower": only_near_a_corner(np.nan, 0)}, ValueError, "`lower` is NaN"),
        ({"lower": np.inf}, ValueError, "`lower` is NaN or inf"),
        ({"lower": lambda x: x}, ValueError, "gave the shape"),
        ({"lower": "0"}, TypeError, "must be a number"),
        ({"lower": [0, 0]}, ValueError, "2 bounds for 1"),
        ({"method": "block"}, ValueError, "Unknown method"),
        ({"petsc_options": {"ksp_type": "gmres"}}, ValueError, "would ignore the bounds"),
    ],
)
def test_faulty_bounds_and_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        membrane(square(4), **options).solve()


def test_faulty_forms_are_named():
    mesh = dmesh.create_unit_square(COMM, 12, 12)
    V, W = space(mesh, "poisson"), space(mesh, "elasticity")
    u, v, held = ufl.TrialFunction(V), ufl.TestFunction(V), {"bcs": [clamp(V, on_boundary)]}
    for a, options, error, message in [
        (stiffness(V), {"lower": 0}, dm.FloatingPartError, "load pulls part 0 away"),
        (stiffness(V), {}, dm.FloatingPartError, "Nothing holds part 0"),
        (stiffness(V) + u.dx(0) * v * ufl.dx, held, ValueError, "not symmetric"),
        (stiffness(V) - 100 * u * v * ufl.dx, held | {"lower": 0}, dm.ConvergenceError, "definite"),
    ]:
        with pytest.raises(error, match=message):
            dm.ObstacleProblem(a, v * ufl.dx, petsc_options_prefix="vi_", **options).solve()
    with pytest.raises(ValueError, match="scalar space"):
        dm.ObstacleProblem(stiffness(W), None, lower=0, petsc_options_prefix="vi_")
