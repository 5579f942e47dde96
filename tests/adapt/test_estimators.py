"""The error estimators, against true errors."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from blocks import (
    COMM,
    facet_tags,
    partition_by,
    polar,
    ring,
    t_junction,
    to_mesh,
    two_blocks,
)
from effectivities import METHODS
from paper_meshes import levels
from physics import body_load, clamp, flux, integral, piecewise, space, stiffness
from solving import at_ends, on_left

import dolfinx_mortar as dm


def smooth(V):
    """It vanishes at x = 0."""
    x = ufl.SpatialCoordinate(V.mesh)
    fields = [
        ufl.sin(3 * x[0]) * ufl.cos((2 + k) * x[1] - x[len(x) - 1] / 2) for k in range(len(x))
    ]
    return ufl.as_vector(fields) if V.value_shape else fields[0]


def manufactured(mesh, physics, degree=1, **keywords):
    """A problem with tractions on most of the boundary, and its true error."""
    V = space(mesh, physics, degree)
    exact, v = smooth(V), ufl.TestFunction(V)
    tags = facet_tags(
        mesh, {1: lambda x, _: abs(x[: mesh.topology.dim] - 0.5).max(axis=0) > 0.4999}
    )
    L = ufl.inner(-ufl.div(flux(exact)), v) * ufl.dx(degree=3)
    traction = ufl.dot(flux(exact), ufl.FacetNormal(mesh))
    L += ufl.inner(traction, v) * ufl.ds(1, subdomain_data=tags, degree=3)
    given = stiffness(V), L, dm.Coupling(V, **keywords)
    problem = dm.LinearProblem(*given, bcs=[clamp(V, on_left)], petsc_options_prefix="smooth_")
    error = problem.solve() - exact
    return problem, np.sqrt(
        integral(ufl.inner(flux(error), ufl.grad(error)) * ufl.dx(degree=4)).real
    )


@pytest.mark.parametrize(
    ("dim", "physics", "degree", "boxes", "multiplier"),
    [
        (2, "poisson", 1, False, "dual"),
        (2, "poisson", 1, False, "standard"),
        (2, "poisson", 1, False, "constant"),
        (2, "poisson", 1, True, "dual"),
        (2, "poisson", 2, False, "dual"),
        (2, "poisson", "CR", False, "dual"),
        (2, "elasticity", 1, False, "dual"),
        (3, "poisson", 1, False, "dual"),
        (3, "poisson", 1, True, "dual"),
        (3, "elasticity", 1, False, "dual"),
    ],
)
def test_estimates_fall_like_the_true_error(dim, physics, degree, boxes, multiplier):
    parts = t_junction(2, boxes=boxes) if dim == 2 else two_blocks(3, (2, 3), boxes=(boxes, boxes))
    methods, ratios = METHODS if degree == 1 else ["residual"], []
    for mesh in levels(to_mesh(parts), 5 - dim)[-2:]:
        problem, error = manufactured(mesh, physics, degree, multiplier=multiplier)
        ratios.append([dm.estimate_error(problem, method).total / error for method in methods])
    assert ratios[1] == pytest.approx(ratios[0], rel=0.1)
    assert all(0.6 < ratio < 1.4 for ratio in np.ravel(ratios)[:: len(methods)] if degree == 1)
    assert all(0.5 < ratio < 3 for ratio in np.ravel(ratios))
    assert dm.estimate_error(problem).method == methods[0]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dim", [2, 3])
def test_a_solution_in_the_space_has_no_error(dim, method):
    V = space(to_mesh(t_junction(dim)), "poisson")
    k = piecewise(V.mesh, lambda x: np.where(x[0] < 0.5, 1, 1000))
    bcs = [clamp(V, at_ends, lambda x: x[0])]
    problem = dm.LinearProblem(
        stiffness(V, k),
        body_load(V, 0.0),
        dm.Coupling(V),
        bcs=bcs,
        method="direct",
        petsc_options_prefix="p_",
    )
    problem.solve()
    assert dm.estimate_error(problem, method).relative < 1e-9


def loaded(meshes, scale=1.0, order=slice(None)):
    spaces = [space(mesh, "poisson") for mesh in meshes]
    bcs = [clamp(V, lambda x: on_left(x / scale)) for V in spaces]
    a = [
        stiffness(V, piecewise(V.mesh, lambda x: np.where(x[0] < scale / 2, 3e7, 1e7)))
        for V in spaces
    ]
    L = [body_load(V) for V in spaces]
    problem = dm.LinearProblem(
        a, L, dm.Coupling(spaces[order]), bcs=bcs, method="direct", petsc_options_prefix="p_"
    )
    problem.solve()
    return problem


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dim", [2, 3])
def test_the_estimate_depends_on_no_partition_unit_or_order(dim, method):
    parts, found = two_blocks(dim), []
    for meshes, scale, order in [
        ([to_mesh(parts, comm=MPI.COMM_SELF)], 1, slice(None)),
        ([to_mesh(parts, partitioner=partition_by(lambda k, _: k))], 1, slice(None)),
        (
            [to_mesh(parts, lambda x: 1e-5 * x, partitioner=partition_by(lambda *_: 1))],
            1e-5,
            slice(None),
        ),
        ([to_mesh([part]) for part in parts], 1, slice(None, None, -1)),
    ]:
        problem = loaded(meshes, scale, order)
        estimate = dm.estimate_error(problem, method)
        found.append(estimate.relative)
        assert [f.function_space.mesh for f in estimate.indicators] == meshes
        owned = [
            f.x.array[: f.function_space.dofmap.index_map.size_local] for f in estimate.indicators
        ]
        squares = meshes[0].comm.allreduce(np.sum(abs(np.concatenate(owned)) ** 2))
        assert squares == pytest.approx(estimate.total**2)
    assert found == pytest.approx([found[0]] * 4, rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_periodic_tie_with_a_sign(method):
    mesh = levels(to_mesh([two_blocks(2, (5, 7))[0]], lambda x: x * [2, 1]), 2)[-1]
    V, x = space(mesh, "poisson"), ufl.SpatialCoordinate(mesh)
    exact = ufl.cos(ufl.pi * x[0] + 0.4) * ufl.cos(ufl.pi * x[1])
    coupling = dm.Coupling(V, interfaces=[dm.Tie(mapping=[1, 0], factor=-1)])
    L = ufl.inner(2 * ufl.pi**2 * exact, ufl.TestFunction(V)) * ufl.dx(degree=3)
    problem = dm.LinearProblem(stiffness(V), L, coupling, petsc_options_prefix="p_")
    error = ufl.grad(problem.solve() - exact)
    true = np.sqrt(integral(ufl.inner(error, error) * ufl.dx(degree=4)).real)
    assert 0.6 < dm.estimate_error(problem, method).total / true < 2


def test_the_residual_estimate_on_curved_cells():
    ratios = []
    for n in (2, 4):
        parts = [ring([1, 2], [n, 8 * n]), ring([2, 3], [n, 11 * n], 0.1)]
        V = space(to_mesh(parts, degree=2, weld=polar), "poisson", 2)
        x = ufl.SpatialCoordinate(V.mesh)
        bc = clamp(
            V, lambda x: abs(np.hypot(*x[:2]) - 2) > 0.999, lambda x: np.log(np.hypot(*x[:2]))
        )
        given = stiffness(V), body_load(V, 0.0), dm.Coupling(V)
        problem = dm.LinearProblem(*given, bcs=[bc], petsc_options_prefix="p_")
        error = ufl.grad(problem.solve()) - x / ufl.dot(x, x)
        true = np.sqrt(integral(ufl.inner(error, error) * ufl.dx(degree=6)).real)
        ratios.append(dm.estimate_error(problem).total / true)
    assert 0.5 < ratios[1] < 3
    assert ratios[1] == pytest.approx(ratios[0], rel=0.2)


def test_an_interface_form_enters_the_hierarchical_estimate():
    V = space(to_mesh(two_blocks(2)), "poisson")
    u, v, coupling = ufl.TrialFunction(V), ufl.TestFunction(V), dm.Coupling(V)
    a = stiffness(V) + ufl.inner(ufl.jump(u), ufl.jump(v)) * coupling.untie()
    bcs = [clamp(V, at_ends, lambda x: x[0])]
    problem = dm.LinearProblem(
        a, body_load(V, 0.0), coupling, bcs=bcs, method="direct", petsc_options_prefix="p_"
    )
    problem.solve()
    assert dm.estimate_error(problem).relative < 1e-9
    with pytest.raises(ValueError, match="knows no integrals over interior facets or interfaces"):
        dm.estimate_error(problem, "residual")


def test_the_sensitivity_is_the_work_of_the_flux_on_the_jump():
    for counts, matching in [((4, 4), True), ((3, 7), False)]:
        problem = manufactured(to_mesh(two_blocks(2, counts, jitter=0)), "poisson")[0]
        sensitivity = dm.estimate_error(problem, "bubble").sensitivity
        x = sensitivity.function_space.tabulate_dof_coordinates()[:, 0]
        assert not sensitivity.x.array[abs(x - 0.5) > 0.2].any()
        assert (COMM.allreduce(abs(sensitivity.x.array).sum()) < 1e-12) == matching


def test_what_cannot_be_estimated_is_refused():
    V = space(to_mesh(two_blocks(2)), "poisson", 2)
    given = stiffness(V), body_load(V), dm.Coupling(V)
    problem = dm.LinearProblem(*given, bcs=[clamp(V, on_left)], petsc_options_prefix="p_")
    with pytest.raises(RuntimeError, match="Call solve"):
        dm.estimate_error(problem)
    problem.solve()
    with pytest.raises(ValueError, match="needs Lagrange elements of degree 1"):
        dm.estimate_error(problem, "hierarchical")
    with pytest.raises(ValueError, match="Unknown estimator 'kelly'"):
        dm.estimate_error(problem, "kelly")
    with pytest.raises(TypeError, match="not Function"):
        dm.estimate_error(problem.u)
