"""The Krylov method's products, as the smoother supplies them."""

import numpy as np
import pytest
import ufl
from blocks import block, partition_by, to_mesh
from physics import constant, largest, piecewise, space, stiffness
from solving import Stock

from dolfinx_mortar.la.block_matrix import BlockMatrix
from dolfinx_mortar.multigrid import preconditioner, smoother


def convection(V):
    u, v, wind = ufl.TrialFunction(V), ufl.TestFunction(V), constant(V.mesh, [9.0, 4.0])
    return stiffness(V) + ufl.inner(ufl.dot(wind, ufl.grad(u)), v) * ufl.dx


def contrast(V):
    return stiffness(V, piecewise(V.mesh, lambda x: 1 + 1e5 * (x[0] > 0.5)))


@pytest.mark.parametrize("empty_ranks", [False, True])
@pytest.mark.parametrize(
    ("physics", "form", "cycle"),
    [
        ("poisson", stiffness, "v"),
        ("poisson", convection, "v"),
        ("poisson", contrast, "w"),
        ("poisson", stiffness, "additive"),
        ("elasticity", stiffness, "v"),
        ("elasticity", contrast, "v"),
    ],
)
def test_the_solve_is_that_with_the_users_matrix(monkeypatch, physics, form, cycle, empty_ranks):
    partitioner = partition_by(lambda k, n: -1) if empty_ranks else None
    V = space(to_mesh([block([0, 0], [1, 1], 40)], partitioner=partitioner), physics)
    monkeypatch.setattr(smoother, "_CACHED", 0)
    plain, stock, seen = Stock(V, form(V), cycle=cycle), Stock(V, form(V), cycle=cycle), set()
    expected = plain.problem.solve().x.array
    monkeypatch.setattr(preconditioner, "_LEAST_FOR_STAND_IN", 0)
    stock.solver.setMonitor(lambda ksp, *_: seen.add(ksp.getOperators()[0].getType()))
    assert largest(stock.problem.solve().x.array - expected) < 1e-7 * largest(expected)
    assert abs(stock.solver.its - plain.solver.its) <= 1
    assert "python" in seen
    assert stock.solver.getOperators() == (stock.problem.A, stock.problem.A)


@pytest.mark.parametrize("form", [stiffness, convection])
def test_an_iteration_takes_no_product_of_its_own(monkeypatch, form):
    V, calls = space(to_mesh([block([0, 0], [1, 1], 40)]), "poisson"), []
    monkeypatch.setattr(preconditioner, "_LEAST_FOR_STAND_IN", 0)
    stock, multiply = Stock(V, form(V)), BlockMatrix.multiply_locally
    stock.problem.solve()

    def counted(A, x, **options):
        calls.append(A)
        return multiply(A, x, **options)

    monkeypatch.setattr(BlockMatrix, "multiply_locally", counted)
    stock.solver.solve(stock.problem.b, stock.problem.b.duplicate())
    assert len(calls) <= 1 < 5 < stock.solver.its


def test_any_other_vector_is_multiplied_in_full(monkeypatch):
    V, errors = space(to_mesh([block([0, 0], [1, 1], 40)]), "poisson"), []
    monkeypatch.setattr(preconditioner, "_LEAST_FOR_STAND_IN", 0)
    stock, random = Stock(V), np.random.default_rng(1)

    def compare(ksp, step, _):
        (x, y), exact = stock.problem.A.createVecs(), stock.problem.b.duplicate()
        x.array[:] = random.normal(size=len(x.array)) * (step % 3 > 0)
        for matrix, product in zip(ksp.getOperators(), (y, exact), strict=True):
            matrix.mult(x, product)
        errors.append((y - exact).norm())

    stock.solver.setMonitor(compare)
    assert stock.iterations() <= 12
    assert max(errors) < 1e-12
