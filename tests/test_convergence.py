"""Rates of convergence against a smooth exact solution."""

import numpy as np
import pytest
import ufl
from blocks import to_mesh, two_blocks
from physics import clamp, flux, integral, space, stiffness

import dolfinx_mortar as dm


def exact(x, physics, library):
    dim = len(x)
    rows = [
        library.sin(2 * x[0] + (1 + k) * x[1] / 2) * library.exp(x[dim - 1] / 2)
        for k in range(dim if physics == "elasticity" else 1)
    ]
    return (
        rows[0] if len(rows) == 1 else (ufl.as_vector(rows) if library is ufl else np.array(rows))
    )


def norm(expression):
    return np.sqrt(abs(integral(ufl.inner(expression, expression) * ufl.dx(degree=4))))


def errors(physics, dim, n):
    mesh = to_mesh(two_blocks(dim, (2 * n, 3 * n), jitter=0.15))
    V = space(mesh, physics)
    solution = exact(ufl.SpatialCoordinate(mesh), physics, ufl)
    L = ufl.inner(-ufl.div(flux(solution)), ufl.TestFunction(V)) * ufl.dx(degree=2)
    bc = clamp(
        V,
        lambda x: (np.abs(x[:dim] - 0.5) > 0.499).any(axis=0),
        lambda x: exact(x[:dim], physics, np),
    )
    problem = dm.LinearProblem(
        stiffness(V), L, dm.Coupling(V), bcs=[bc], petsc_options_prefix="rate_"
    )
    error = problem.solve() - solution
    (multiplier,) = problem.multipliers

    # UFL differentiates on the interface mesh only along it, so the flux is differenced here.
    x = ufl.SpatialCoordinate(multiplier.function_space.mesh)
    steps = 1e-5 * np.eye(dim)
    columns = [
        (exact(x + ufl.as_vector(s), physics, ufl) - exact(x - ufl.as_vector(s), physics, ufl))
        / 2e-5
        for s in steps
    ]
    traction = columns[0]
    if physics == "elasticity":
        trace = sum(columns[k][k] for k in range(dim))
        traction += ufl.as_vector([columns[k][0] + 1.5 * trace * (k == 0) for k in range(dim)])
    return norm(error), norm(ufl.grad(error)), norm(multiplier - traction)


@pytest.mark.parametrize("physics", ["poisson", "elasticity"])
@pytest.mark.parametrize(("dim", "n"), [(2, 8), (3, 4)])
def test_optimal_orders(physics, dim, n):
    l2, h1, multiplier = np.log2(np.divide(errors(physics, dim, n), errors(physics, dim, 2 * n)))
    assert 1.9 < l2 < 2.2
    assert 0.95 < h1 < 1.1
    assert multiplier > 0.5  # The order that theory gives in L2.
