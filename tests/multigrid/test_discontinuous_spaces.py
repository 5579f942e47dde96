"""Multigrid on discontinuous Lagrange and Crouzeix-Raviart spaces."""

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from blocks import COMM
from dolfinx import fem
from dolfinx import mesh as dmesh
from physics import constant, interpolated, largest, stiffness
from solving import Stock, unit_mesh
from ufl import avg, dot, dS, ds, dx, grad, inner

import dolfinx_mortar as dm
from dolfinx_mortar.multigrid.coarsening.continuous import ContinuousLevel
from dolfinx_mortar.multigrid.fine_space import FineSpace


def space(mesh, family, degree, variant="unset", shape=None):
    variant = basix.LagrangeVariant[variant]
    return fem.functionspace(
        mesh, basix.ufl.element(family, mesh.basix_cell(), degree, variant, shape=shape)
    )


def linear(V):
    """A harmonic function that every space holds."""
    slopes = np.random.default_rng(3).normal(size=(V.value_size, 3))
    return interpolated(V, lambda x: 1 + slopes @ x)


def interior_penalty(V, penalty):
    """The forms of Laplace's equation, with the values of `linear` on the boundary."""
    u, v, n, g = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(V.mesh), linear(V)
    sigma = constant(V.mesh, penalty)
    ju, jv = (ufl.outer(ufl.conj(ufl.jump(w)), n("+")) for w in (u, v))
    a = inner(grad(u), grad(v)) * dx - inner(dot(grad(u), n), v) * ds
    a += (inner(sigma * ju - avg(grad(u)), jv) - inner(ju, avg(grad(v)))) * dS
    weak = sigma * v - dot(grad(v), n)
    return a + inner(u, weak) * ds, inner(g, weak) * ds


def assert_linear(u):
    exact = linear(u.function_space).x.array
    assert largest(u.x.array - exact) < 1e-5 * largest(exact)


@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
@pytest.mark.parametrize(
    ("degree", "variant"), [(1, "unset"), (2, "legendre"), (3, "equispaced"), (3, "gll_warped")]
)
def test_the_continuous_functions_are_embedded(cell, degree, variant):
    mesh = unit_mesh(cell, 3)
    V, continuous = space(mesh, "DG", degree, variant), []
    level = ContinuousLevel.under(FineSpace.from_space(V, []), continuous.append)
    coarse, fine = fem.Function(continuous[0].origin[0]), fem.Function(V)
    coarse.x.array[:] = np.random.default_rng(COMM.rank).normal(size=len(coarse.x.array))
    coarse.x.scatter_forward()
    fine.interpolate(coarse)
    found = level.weights.apply(coarse.x.array[: level.weights.columns.owned])
    assert largest(found - fine.x.array[: len(found)]) < 1e-12


@pytest.mark.parametrize(
    ("cell", "degree", "shape", "penalty"),
    [
        ("triangle", 1, (2,), 20),
        ("triangle", 2, None, 40),
        ("triangle", 2, None, 4000),
        ("quadrilateral", 1, None, 20),
    ],
)
def test_interior_penalty(cell, degree, shape, penalty):
    counts = []
    for n in (8, 32):
        V = space(unit_mesh(cell, n), "DG", degree, shape=shape)
        stock = Stock(V, *interior_penalty(V, penalty * n), [], {"ksp_rtol": 1e-10})
        counts.append(stock.iterations(1e-10))
        assert_linear(stock.problem.u)
        assert stock.mg.hierarchy.operators[-2].getSize()[0] == (degree * n + 1) ** 2 * V.value_size
    assert counts[1] <= min(counts[0] + 3, 22)


@pytest.mark.parametrize(
    "keywords",
    [{"cycle": "schwarz"}, {"cycle": "additive", "immediate": True}, {"coarse_meshes": [5]}],
    ids=str,
)
def test_other_cycles_and_levels(keywords):
    V = space(unit_mesh("triangle", 16), "DG", 2)
    if "coarse_meshes" in keywords:
        keywords = {"coarse_meshes": [unit_mesh("triangle", 5)]}
    stock = Stock(V, *interior_penalty(V, 640), [], **keywords)
    assert stock.iterations() < 70
    assert_linear(stock.problem.u)


def test_our_own_problem_has_the_continuous_level_too():
    V = space(unit_mesh("triangle", 16), "DG", 2)
    problem = dm.LinearProblem(*interior_penalty(V, 6400), petsc_options_prefix="jumps_")
    assert_linear(problem.solve())
    assert problem.iterations < 18


def test_crouzeix_raviart():
    counts = []
    for n in (12, 48):
        V = space(mesh := unit_mesh("triangle", n), "CR", 1)
        mesh.topology.create_connectivity(1, 2)
        dofs = fem.locate_dofs_topological(V, 1, dmesh.exterior_facet_indices(mesh.topology))
        L = inner(constant(mesh, 0), ufl.TestFunction(V)) * dx
        stock = Stock(V, stiffness(V), L, [fem.dirichletbc(linear(V), dofs)])
        counts.append(stock.iterations())
        assert_linear(stock.problem.u)
    assert counts[1] <= min(counts[0] + 2, 14)


def test_two_point_fluxes():
    counts = []
    for n in (16, 64):
        V = space(unit_mesh("quadrilateral", n), "DG", 0)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = inner(ufl.jump(u), ufl.jump(v)) * dS + 2 * inner(u, v) * ds
        stock = Stock(V, a, 2 * inner(constant(V.mesh, 3), v) * ds, [])
        counts.append(stock.iterations())
        assert largest(stock.problem.u.x.array - 3) < 1e-6
    assert counts[1] <= min(counts[0] + 3, 14)
