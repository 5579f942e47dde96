"""Marking, the adaptive loop and load balancing."""

from functools import partial

from mpi4py import MPI

import adaptive_problems as adaptive
import numpy as np
import pytest
import ufl
from adaptive_tables import adaptive_cascade, singular_levels
from blocks import COMM, block, facet_tags, grid_of_blocks, partition_by, to_mesh, two_blocks
from dolfinx import mesh as dmesh
from hypothesis import given
from hypothesis import strategies as st
from physics import body_load, clamp, integral, space, stiffness
from solving import on_left

import dolfinx_mortar as dm
from dolfinx_mortar.adapt.balancing import PartLoads
from dolfinx_mortar.adapt.marking import bulk_threshold
from dolfinx_mortar.adapt.measured_costs import seconds_per_cell

quietly = partial(dm.solve_adaptively, progress=False)
costs = st.lists(st.floats(1e-3, 1e3), min_size=1, max_size=40)


@given(costs, st.floats(0.01, 0.99))
def test_bulk_marking_takes_the_fewest_values_that_hold_the_fraction(values, fraction):
    values = np.array(values)
    threshold = bulk_threshold(COMM, values[COMM.rank :: COMM.size], fraction)
    assert values[values >= threshold].sum() >= fraction * values.sum() * (1 - 1e-12)
    assert values[values > threshold * (1 + 1e-8)].sum() <= fraction * values.sum() * (1 + 1e-12)


@pytest.mark.serial
@given(costs, st.integers(1, 9))
def test_no_rank_leads_by_more_than_its_cheapest_part(values, ranks):
    owners, balance = dm.assign_parts(values, ranks)
    loads = np.bincount(owners, values, ranks)
    assert balance == pytest.approx(loads.min() / loads.max())
    assert loads.max() - loads.min() <= min(np.array(values)[owners == loads.argmax()]) + 1e-9


@pytest.mark.parametrize("on_stiff", [False, True])
def test_the_singular_problem(on_stiff):
    nodes, errors, effectivities = np.transpose(singular_levels(on_stiff=on_stiff))
    assert len(nodes) == 12
    assert 0.85 < effectivities.min() <= effectivities.max() < 1.2
    # Every level refines the centre, and little else.
    assert errors[-1] < 0.6 * errors[0]
    assert nodes[-1] < 400


@pytest.mark.long
def test_only_a_multiplier_on_the_soft_side_leaves_the_stiff_side_coarse():
    shares = {}
    for setting in ("I", "II", "III"):
        build = partial(adaptive.coupled_problem, setting=setting)
        result = quietly(build, adaptive.three_regions(setting), 0.12, marking="maximum")
        x = np.concatenate(
            [
                dmesh.compute_midpoints(m, 2, np.arange(m.topology.index_map(2).size_local))
                for m in result.meshes
            ]
        )
        soft = abs(abs(x[:, :2] - 0.5).max(axis=1, initial=0) - 3 / 16) < 1 / 16
        shares[setting] = COMM.allreduce(np.sum(~soft))
    assert 1.5 * shares["III"] < min(shares["I"], shares["II"])


@pytest.mark.long
def test_the_adaptive_cascade_on_the_jump_problem():
    result = adaptive_cascade(2, 0.02)
    last = result.history[-1]
    assert last.estimate <= 0.02
    assert last.unknowns + last.multipliers <= 8000
    assert max(step.iterations for step in result.history[-2:]) <= 5
    assert adaptive.jump_error(result.u, adaptive.jump_reference(3e-3)) < 0.03


def l_shape(comm=COMM):
    corners = [(-1, -1), (-1, 0), (0, 0)]
    return to_mesh(
        [block(c, np.add(c, 1), 2 + k, seed=k) for k, c in enumerate(corners)], comm=comm
    )


def corner_problem(mesh, degree=1, **keywords):
    def exact(x):
        return np.hypot(x[0], x[1]) ** (2 / 3) * np.sin(
            2 / 3 * (np.arctan2(-x[1] - x[0], x[1] - x[0]) + 3 * np.pi / 4)
        )

    def outside(x):
        return (abs(x[:2]).max(axis=0) > 1 - 1e-12) | ((x[0] > -1e-12) & (x[1] < 1e-12))

    V = space(mesh, "poisson", degree)
    given = stiffness(V), body_load(V, 0.0), dm.Coupling(V)
    bcs = [clamp(V, outside, exact)]
    return dm.LinearProblem(*given, bcs=bcs, petsc_options_prefix="corner_", **keywords)


def corner_error(u):
    x = ufl.real(ufl.SpatialCoordinate(u.function_space.mesh))
    angle = ufl.atan2(-x[1] - x[0], x[1] - x[0]) + 3 * ufl.pi / 4
    gradient = (
        2 / 3 * ufl.dot(x, x) ** (-1 / 6) * ufl.as_vector([-ufl.sin(angle / 3), ufl.cos(angle / 3)])
    )
    return np.sqrt(
        integral(ufl.inner(ufl.grad(u) - gradient, ufl.grad(u) - gradient) * ufl.dx(degree=6)).real
    )


@pytest.mark.parametrize(
    ("degree", "method", "estimator", "marking"),
    [
        (1, "multigrid", None, "bulk"),
        (1, "subspace_cg", "bubble", "two_step"),
        (1, "direct", "residual", "maximum"),
        (2, "multigrid", None, "bulk"),
        ("CR", "subspace_cg", None, "bulk"),
    ],
)
@pytest.mark.long
def test_the_l_shape_recovers_the_optimal_rate(degree, method, estimator, marking):
    rows, order = [], 1 if degree == 2 else 0.5
    result = quietly(
        partial(corner_problem, degree=degree, method=method),
        l_shape(),
        {1: 0.012, 2: 0.0015, "CR": 0.03}[degree],
        estimator=estimator,
        marking=marking,
        monitor=lambda level: rows.append((level.history[-1].unknowns, corner_error(level.u))),
    )
    sizes, errors = np.log([row for row in rows if row[0] > rows[-1][0] / 6]).T
    assert -np.polyfit(sizes, errors, 1)[0] > 0.92 * order
    assert len(rows) == len(result.history)


def held_problem(meshes, physics="poisson", **keywords):
    members = meshes if isinstance(meshes, list) else [meshes]
    spaces = [space(getattr(member, "mesh", member), physics) for member in members]
    given = [stiffness(V) for V in spaces], [body_load(V) for V in spaces], dm.Coupling(spaces)
    bcs = [clamp(V, lambda x: on_left(x) & (x[1] < 0.7)) for V in spaces]
    return dm.LinearProblem(*given, bcs=bcs, petsc_options_prefix="held_", **keywords)


@pytest.mark.parametrize(
    ("dim", "physics", "method", "balancing"),
    [
        (2, "elasticity", "block", "measured"),
        (2, "poisson", "direct", None),
        (3, "poisson", "multigrid", "estimated"),
    ],
)
def test_the_levels_are_the_same_on_any_ranks(dim, physics, method, balancing):
    found, build = [], partial(held_problem, physics=physics, method=method)
    for comm in (MPI.COMM_SELF, COMM):
        meshes = [to_mesh([part], comm=comm) for part in two_blocks(dim, (2, 4))]
        with pytest.raises(dm.RefinementLimitError, match="max_levels=4 is reached") as caught:
            quietly(build, meshes, 1e-3, max_levels=4, balancing=balancing)
        found.append([(step.unknowns, step.estimate) for step in caught.value.result.history])
    assert np.array(found[1]) == pytest.approx(np.array(found[0]), rel=1e-5)
    assert found[0][-1][1] < 0.8 * found[0][0][1]


def test_each_level_starts_from_the_last_and_progress_is_shown(capfd):
    starts = []

    def build(mesh):
        problem = held_problem(mesh)
        problem.solver.setMonitor(
            lambda ksp, k, norm: starts.append(norm / problem.b.norm()) if k == 0 else None
        )
        return problem

    result = dm.solve_adaptively(build, to_mesh(two_blocks(2)), 0.1)
    assert starts[0] == pytest.approx(1)
    assert all(abs(start - 1) > 1e-6 for start in starts[1:])
    assert capfd.readouterr().out == (f"{result.history}\n" if COMM.rank == 0 else "")


def test_limits_and_bad_arguments_are_named():
    mesh = to_mesh(two_blocks(2))
    with pytest.raises(dm.RefinementLimitError, match="more than max_unknowns=60") as caught:
        quietly(held_problem, mesh, 1e-3, max_unknowns=60)
    assert caught.value.result.history[-1].unknowns <= 60
    with pytest.raises(dm.RefinementLimitError, match="Nothing was solved"):
        quietly(held_problem, mesh, 1e-3, max_unknowns=5)
    for keywords, message in [
        ({"marking": "all"}, "Unknown marking"),
        ({"fraction": 0}, "fraction is 0"),
        ({"balancing": "none"}, "Unknown balancing"),
        ({"estimator": "zz"}, "Unknown estimator"),
    ]:
        with pytest.raises(ValueError, match=message):
            quietly(held_problem, mesh, 0.1, **keywords)
    with pytest.raises(ValueError, match="tolerance is 2"):
        quietly(held_problem, mesh, 2)
    with pytest.raises(ValueError, match="on the meshes that it is given"):
        quietly(lambda _: held_problem(mesh), mesh, 0.01)
    with pytest.raises(TypeError, match="must return a dolfinx_mortar"):
        quietly(lambda _: None, mesh, 0.1)
    with pytest.raises(ValueError, match="not quadrilateral"):
        quietly(held_problem, to_mesh(two_blocks(2, boxes=(True, True))), 0.1)
    with pytest.raises(ValueError, match="each of the 2 parts"):
        dm.rebalance(mesh, [1.0])
    with pytest.raises(ValueError, match="positive, finite cost"):
        dm.rebalance(mesh, [1.0, np.nan])


@pytest.mark.parametrize("case", ["many", "costly", "few"])
def test_rebalancing_keeps_the_problem_and_evens_the_loads(case):
    parts = two_blocks(2, (4, 20)) if case == "few" else grid_of_blocks(2, 5, [2, 5, 3])
    mesh = to_mesh(parts, partitioner=partition_by(lambda *_: 0))
    coarse = dm.Assembly.from_mesh(mesh, facet_tags(mesh, {4: lambda x, _: on_left(x)}))
    fine, given = dm.refine(coarse), 1.0 + np.arange(25) if case == "costly" else None
    moved = dm.rebalance(fine, given)
    loads = PartLoads([moved.mesh])
    assert loads.balance(given) >= 0.9
    assert loads.are_whole() == (case != "few" or COMM.size == 1)
    assert np.array_equal(loads.cells, [4 * len(cells) for _, cells in parts])
    assert integral(
        1 * ufl.ds(4, domain=moved.mesh, subdomain_data=moved.facet_tags)
    ) == pytest.approx(1)
    assert dm.rebalance(moved, given) is moved
    problems = held_problem(fine, method="direct"), held_problem(moved, coarse_meshes=[coarse])
    means = [integral(problem.solve()[0] * ufl.dx) for problem in problems]
    assert means[1] == pytest.approx(means[0], rel=1e-7)


def test_measured_costs_cover_the_cells_of_each_subdomain():
    mesh = to_mesh(two_blocks(2, (3, 4)))
    data, V = dm.Assembly.from_mesh(mesh), space(mesh, "poisson")
    dx = ufl.Measure("dx", mesh, subdomain_data=data.parts)
    a, bcs = stiffness(V, 1, dx(0)) + stiffness(V, 2, dx((0, 1))), [clamp(V, on_left)]
    problem = dm.LinearProblem(a, body_load(V), dm.Coupling(V), bcs=bcs, petsc_options_prefix="p_")
    problem.solve()
    seconds = seconds_per_cell(dm.estimate_error(problem).details()[0])
    assert seconds.shape == (2,)
    assert (np.isfinite(seconds) & (seconds > 0)).all()
