"""The smoother against dense algebra, and what single precision may change."""

import numpy as np
import pytest
from blocks import COMM, block, to_mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from matrices import dealt
from petsc4py import PETSc
from physics import largest, piecewise, space, stiffness
from solving import Stock

from dolfinx_mortar.la.block_sum import sum_of_rows
from dolfinx_mortar.multigrid import preconditioner, smoother


@pytest.mark.serial
@settings(max_examples=20)
@given(st.integers(0, 2**32), st.sampled_from([1, 2, 3, 5]), st.booleans())
def test_a_sweep_is_block_gauss_seidel_backward_and_forward(seed, bs, symmetric):
    random, size = np.random.default_rng(seed), 7 * bs
    A = random.normal(size=(size, size)) * (random.random((size, size)) < 0.4)
    A = (A + A.T * symmetric + 4 * size * np.eye(size)).astype(PETSc.ScalarType)
    (b, x), node = random.normal(size=(2, size)).astype(A.dtype), np.arange(size) // bs
    expected = x + np.linalg.solve(A * (node[:, None] <= node), b - A @ x)
    expected += np.linalg.solve(A * (node[:, None] >= node), b - A @ expected)
    sweeps = smoother.GaussSeidel(sum_of_rows(dealt(A, bs), bs).halved_if_symmetric())
    sweeps.sweep(b, x, 1)
    assert np.allclose(x, expected, rtol=0, atol=1e-13)
    assert np.allclose(sweeps.multiply(x, np.empty_like(x)), A @ x, rtol=0, atol=1e-12)


@pytest.mark.parametrize(("cycle", "contrast"), [("v", 50), ("w", 50), ("full", 50), ("v", 1e4)])
def test_single_precision_costs_no_iterations_on_a_slender_beam(monkeypatch, cycle, contrast):
    mesh = to_mesh([block((0, 0), (30, 1), (240, 8))])
    V, stiff_tip = space(mesh, "elasticity"), piecewise(mesh, lambda x: 1 + contrast * (x[0] > 25))
    results = []
    monkeypatch.setattr(preconditioner, "_LEAST_FOR_STAND_IN", 0)
    for limit in (0, np.inf):
        monkeypatch.setattr(smoother, "_CACHED", limit)
        stock = Stock(V, stiffness(V, stiff_tip), cycle=cycle)
        results.append((stock.problem.solve().x.array, stock.solver.its))
    (single, steps), (double, needed) = results
    assert steps <= needed + 1
    assert largest(single - double) < 1e-5 * largest(double)


def test_the_cycle_alone_converges_to_the_matrix_in_full_precision(monkeypatch):
    monkeypatch.setattr(smoother, "_CACHED", 0)
    stock = Stock(space(to_mesh([block((0, 0), (1, 1), 40)]), "poisson"))
    stock.problem.solve()
    A, b, ksp = stock.problem.A, stock.problem.b, PETSc.KSP().create(COMM)
    ksp.setType("richardson")
    ksp.setPC(stock.mg.pc)
    ksp.setTolerances(rtol=1e-12, max_it=100)
    ksp.solve(b, x := A.createVecRight())
    assert (A @ x - b).norm() < 1e-11 * b.norm()
