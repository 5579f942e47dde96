"""The error estimators at singular cross points, against true errors."""

from itertools import product

from mpi4py import MPI

import numpy as np
import pytest
from blocks import (
    facet_tags,
    partition_by,
    rotation,
    to_mesh,
)
from cross_points import cross_point, sectors
from effectivities import METHODS, effectivities
from physics import body_load, clamp, piecewise, space, stiffness

import dolfinx_mortar as dm

QUARTERS = [0, 90, 180, 270, 360]


@pytest.mark.parametrize("on_stiff", [False, True])
@pytest.mark.parametrize(
    ("dim", "physics", "degree", "keywords"),
    [
        (2, "poisson", 1, {}),
        (2, "poisson", 1, {"boxes": True}),
        (2, "poisson", 1, {"multiplier": "standard"}),
        (2, "poisson", 2, {}),
        (2, "poisson", "CR", {}),
        (3, "poisson", 1, {}),
        (3, "poisson", 2, {}),
        (3, "elasticity", 1, {}),
    ],
)
def test_a_checkerboard_of_any_contrast(dim, physics, degree, keywords, on_stiff):
    counts = (5, 7, 6, 4) if dim == 2 else (3, 4, 3, 2)
    for contrast, held in product([10, 1e3, 1e8], ["all", "first"]):
        given = QUARTERS, [contrast, 1] * 2, counts, dim, physics, degree
        found = cross_point(*given, on_stiff=on_stiff, held=held, **keywords)
        ratios = effectivities(*found, degree)
        assert all((ratios > 0.5) & (ratios < 2)), (contrast, held, ratios)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_estimate_becomes_exact_as_the_contrast_grows(dim):
    found = cross_point(QUARTERS, [1e8, 1] * 2, (3, 4, 3, 2), dim, on_stiff=False)
    assert effectivities(*found) == pytest.approx([1, 1, 1], rel=0.01)


@pytest.mark.parametrize("on_stiff", [False, True])
@pytest.mark.parametrize(
    ("dim", "degrees", "stiff"),
    [
        (2, [0, 50, 110, 170, 250, 300, 360], [1, 0, 0, 1, 0, 0]),
        (2, [0, 60, 120, 180, 360], [0, 1, 0, 1]),
        (3, [0, 60, 120, 180, 360], [0, 1, 0, 1]),
        (2, [0, 70, 180], [0, 1]),
    ],
    ids=["six parts", "flat side", "flat side in 3D", "fixed boundary"],
)
def test_random_cross_points(dim, degrees, stiff, on_stiff):
    for seed in range(6 if dim == 2 else 2):
        random = np.random.default_rng(seed)
        rho = 10 ** (np.multiply(stiff, random.uniform(2, 7)) + random.random(len(stiff)))
        counts = random.integers(*((3, 9) if dim == 2 else (2, 5)), len(stiff))
        ratios = effectivities(*cross_point(degrees, rho, counts, dim, on_stiff=on_stiff))
        assert all((ratios > 0.5) & (ratios < 2)), (seed, ratios)


@pytest.mark.parametrize("method", ["multigrid", "block", "subspace_cg"])
@pytest.mark.parametrize("held", ["first", "nowhere"])
def test_a_cross_point_leaves_any_solver_as_it_was(method, held):
    given = QUARTERS, [1e3, 1] * 2, (5, 7, 6, 4)
    keywords = {"on_stiff": True, "held": held, "allow_floating": held == "nowhere"}
    direct, error = cross_point(*given, **keywords)
    problem, _ = cross_point(*given, method=method, **keywords)
    steps, values = problem.solver.getIterationNumber(), problem.u.x.array.copy()
    total = dm.estimate_error(problem).total
    assert total == pytest.approx(dm.estimate_error(direct).total, rel=1e-4)
    assert 0.5 < total / error < 2
    assert problem.solver.getIterationNumber() == steps
    assert np.array_equal(problem.u.x.array, values)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_cross_point_depends_on_no_partition_unit_or_direction(dim):
    parts, found = sectors(np.radians([0, 60, 120, 180, 360]), (3, 4, 2, 3), dim), []
    for groups, scale, turn, keywords in [
        ([parts], 1, np.eye(dim), {"comm": MPI.COMM_SELF}),
        ([parts], 1e4, rotation(dim), {"partitioner": partition_by(lambda k, _: k)}),
        ([parts], 1e-5, np.eye(dim), {"partitioner": partition_by(lambda *_: 1)}),
        ([[part] for part in parts], 1, rotation(dim), {}),
    ]:
        forward = scale * turn

        def plain(x, forward=forward):
            return (x[:dim].T @ np.linalg.inv(forward)).T

        def rho(x, scale=scale, plain=plain):
            x = plain(x)
            return np.where((x[1] < 0) | (x[1] > np.sqrt(3) * abs(x[0])), 1e4, 1) / scale**3

        meshes = [to_mesh(group, lambda x, f=forward: x @ f, **keywords) for group in groups]
        spaces = [space(mesh, "poisson") for mesh in meshes]
        problem = dm.LinearProblem(
            [stiffness(V, piecewise(V.mesh, rho)) for V in spaces],
            [body_load(V) for V in spaces],
            dm.Coupling(spaces[::-1], non_mortar=[1, 3] if len(spaces) == 1 else [0, 2]),
            bcs=[clamp(V, lambda x, plain=plain: plain(x)[1] < -0.999) for V in spaces],
            method="direct",
            petsc_options_prefix="p_",
        )
        problem.solve()
        found.append([dm.estimate_error(problem, method).relative for method in METHODS])
    assert np.array(found) == pytest.approx(np.array([found[0]] * 4), rel=1e-6)


def test_parts_that_are_not_tied_may_jump_at_a_cross_point():
    V = space(to_mesh(sectors(np.radians(QUARTERS), (3, 4, 3, 2), 2)), "poisson")
    k = piecewise(V.mesh, lambda x: np.where(x[0] * x[1] > 0, 1e6, 1))
    tags = facet_tags(V.mesh, {1: lambda x, _: abs(x[0]) < 1e-9})
    coupling = dm.Coupling(V, interfaces=[dm.Tie((tags, 1), (tags, 1))])
    bcs = [clamp(V, lambda x: abs(x[1]) > 0.999, lambda x: x[1])]
    given = stiffness(V, k), body_load(V, 0.0), coupling
    problem = dm.LinearProblem(*given, bcs=bcs, method="direct", petsc_options_prefix="p_")
    problem.solve()
    assert all(dm.estimate_error(problem, method).total < 1e-9 for method in METHODS)
