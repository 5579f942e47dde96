"""Stretched cells, anisotropy, rough coefficients and convection, and what a slow solve gets."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from blocks import COMM, block, partition_by, to_mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from matrices import dealt
from petsc4py import PETSc
from physics import clamp, constant, largest, piecewise, space
from scipy.sparse import diags_array, eye_array, kron
from scipy.sparse.linalg import splu
from solving import Stock, gathered

from dolfinx_mortar.la.block_sum import sum_of_rows
from dolfinx_mortar.la.fill import estimate_fill
from dolfinx_mortar.multigrid.coarsening.classical import Classical

SEEDS = st.integers(0, 2**32)
every_grid = pytest.mark.parametrize(
    ("dim", "jitter", "boxes"),
    [(2, 0, False), (2, 0, True), (2, 0.25, False), (3, 0, False), (3, 0, True)],
)


def grid(dim, jitter=0, boxes=False, **options):
    cells = block([0] * dim, [1] * dim, 72 if dim == 2 else 16, jitter=jitter, boxes=boxes)
    return space(to_mesh([cells], **options), "poisson")


def walls(V):
    dim = V.mesh.geometry.dim
    return [clamp(V, lambda x: np.abs(x[:dim] - 0.5).max(axis=0) > 0.5 - 1e-12)]


def diffusion(V, tensor, factor=None):
    """One form for all cases, which is compiled once for each kind of cell."""
    factor = piecewise(V.mesh, factor or (lambda x: 1 + 0 * x[0]))
    u, v, K = ufl.TrialFunction(V), ufl.TestFunction(V), constant(V.mesh, tensor)
    identity = ufl.Identity(len(tensor))
    return ufl.inner((identity + factor * (K - identity)) * ufl.grad(u), ufl.grad(v)) * ufl.dx


def fibres(direction, ratio=1000):
    return np.eye(len(direction)) + ratio * np.outer(direction, direction)


def layer(x):
    """Squeezes the cells at y = 0 to 1:1000."""
    return np.column_stack([x[:, 0], np.expm1(9.1 * x[:, 1]) / np.expm1(9.1), *x.T[2:]])


def noise(x):
    """Uniform in [0, 1), from the position alone."""
    return 1e4 * np.sin(np.round([12.99, 78.23, 37.72] @ x, 6)) % 1


def hard(kind, dim, jitter, boxes, **options):
    V = grid(dim, jitter, boxes, transform=layer if kind == "layer" else None, **options)
    arguments = {
        "layer": [np.eye(dim)],
        "lines": [fibres(np.eye(dim)[0])],
        "planes": [np.diag([1, 1000, 1000][:dim])],
        "oblique": [fibres(np.array([0.85, 0.46, 0.25][:dim]))],
        "rough": [2 * np.eye(dim), lambda x: 10 ** (5 * noise(x))],
    }
    return Stock(V, diffusion(V, *arguments[kind]), bcs=walls(V))


@every_grid
@pytest.mark.parametrize("kind", ["layer", "lines", "planes", "oblique", "rough"])
def test_few_iterations_on_any_number_of_ranks(kind, dim, jitter, boxes):
    """Lattices alone take up to 130."""
    stock = hard(kind, dim, jitter, boxes)
    iterations = stock.iterations()
    assert iterations <= 25
    assert len(stock.mg.hierarchy.levels) > 1
    assert stock.mg.hierarchy.operator_complexity < 2.5
    if COMM.size > 1:
        alone = hard(kind, dim, jitter, boxes, comm=MPI.COMM_SELF).iterations()
        # One rank lines the coarse nodes up, which suits boxes and oblique fibres.
        lined_up = boxes or kind == "oblique"
        assert iterations <= (alone + 4 if lined_up else max(1.2 * alone, alone + 2))


def test_lines_that_cross_between_ranks_are_coarsened_to_one_node():
    cells = block([0, 0], [1, 1], (11, 700), jitter=0)
    across = partition_by(lambda k, n: 3 * (k % (n // 2)) // (n // 2))
    V = space(to_mesh([cells], partitioner=across), "poisson")
    stock = Stock(V, diffusion(V, fibres([1, 0], 1e9)), cycle="w")
    assert stock.iterations() <= 12
    sizes = np.array([level.unknowns for level in stock.mg.hierarchy.levels])
    assert (sizes[:-1] < 0.8 * sizes[1:]).all()


def test_ranks_without_cells():
    stock = hard("lines", 2, 0, False, partitioner=partition_by(lambda k, n: -1))
    assert stock.iterations() <= 10


@every_grid
def test_an_isotropic_problem_keeps_its_lattices(dim, jitter, boxes):
    V = grid(dim, jitter, boxes)
    stock = Stock(V, diffusion(V, np.eye(dim)), bcs=walls(V))
    assert stock.iterations() <= 12
    weights = gathered(stock.mg.hierarchy.prolongations[-1]).sum(axis=1)
    np.testing.assert_allclose(weights[weights != 0], 1)  # The matrix's fall off towards a wall.


def supg(V, peclet, wind):
    u, v, h = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.CellDiameter(V.mesh)
    eps = constant(V.mesh, V.dofmap.index_map.size_global ** (-1 / len(wind)) / (2 * peclet))
    tau = 1 / ufl.sqrt(4 * ufl.dot(wind, wind) / h**2 + (12 * eps / h**2) ** 2)
    w, dx = v + tau * ufl.dot(wind, ufl.grad(v)), ufl.dx(degree=2)
    a = (eps * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(ufl.dot(wind, ufl.grad(u)), w)) * dx
    return Stock(V, a, bcs=walls(V))


@pytest.mark.parametrize(("dim", "jitter"), [(2, 0), (2, 0.25), (3, 0)])
@pytest.mark.parametrize("peclet", [1, 10, 1000])
def test_supg_in_any_direction(peclet, dim, jitter):
    V, wind = grid(dim, jitter), np.random.default_rng(peclet + dim).normal(size=dim)
    stock = supg(V, peclet, constant(V.mesh, wind / np.linalg.norm(wind)))
    assert stock.iterations() <= 30
    assert len(stock.mg.hierarchy.levels) > 1


@pytest.mark.parametrize(("peclet", "limit"), [(10, 30), (1000, 120)])
def test_supg_with_closed_streamlines(peclet, limit):
    V = grid(2, 0.25)
    x, y = ufl.SpatialCoordinate(V.mesh)
    vortex = ufl.as_vector([(8 * y - 4) * x * (1 - x), (4 - 8 * x) * y * (1 - y)])
    assert supg(V, peclet, vortex).iterations() <= limit


def in_a_corner(x):
    return 1.0 * (np.abs(x[:2] - 0.3).max(axis=0) < 0.2)


def test_a_small_anisotropic_region_is_found_by_the_slow_solve():
    V = grid(2)
    a = diffusion(V, fibres([1, 0], 2e3), in_a_corner)
    stock = Stock(V, a, bcs=walls(V))
    assert 24 < stock.iterations() <= 45
    assert stock.iterations() <= 15
    assert stock.solver.max_it == 2000


def test_levels_follow_fibres_that_have_turned():
    V = grid(2)
    a = diffusion(V, fibres([1, 0]))
    stock = Stock(V, a, bcs=walls(V))
    assert stock.iterations() <= 12
    a.constants()[0].value = fibres([0, 1])
    assert stock.iterations() <= 40
    assert stock.iterations() <= 12


def plate(**options):
    mesh = to_mesh([block([0, 0, 0], [1, 1, 0.004], (14, 14, 1), jitter=0)])
    return Stock(space(mesh, "elasticity", 2), **options)


def test_a_thin_plate_in_bending_is_factorised_once_it_proves_slow():
    stock = plate()
    deflection = largest(stock.problem.solve().x.array)
    assert stock.solver.its <= 40
    assert len(stock.mg.hierarchy.levels) == 1
    load = np.concatenate(COMM.allgather(stock.problem.b.array))
    direct = splu(gathered(stock.problem.A).tocsc()).solve(load)
    assert deflection == pytest.approx(np.abs(direct).max(), rel=1e-4)


def test_the_users_own_cycle_is_kept_however_slow():
    stock = plate(petsc_options={"mg_levels_ksp_max_it": 1, "ksp_max_it": 40})
    with pytest.raises(PETSc.Error):
        stock.problem.solve()
    assert len(stock.mg.hierarchy.levels) > 1


def blocks_of_graph(i, j, weights, size):
    A = np.zeros((size, size), dtype=PETSc.ScalarType)
    np.add.at(A, (i, j), -weights)
    A -= np.diag(A.sum(axis=1))
    return sum_of_rows(dealt(A, 1), 1).halved_if_symmetric()


def weights_of(A):
    level = Classical(0.0).coarsen(A, np.ones((A.layout.owned, 1), dtype=bool))
    return gathered(level.prolongation.to_petsc()).toarray().real


@settings(max_examples=15)
@given(SEEDS)
def test_weights_of_any_directed_graph_are_a_partition_of_unity(seed):
    random, size = np.random.default_rng(seed), 40
    i = np.arange(size).repeat(3)
    j = (i + random.integers(1, size, len(i))) % size
    W = weights_of(blocks_of_graph(i, j, 10 ** random.uniform(-3, 3, len(i)), size))
    assert W.min() >= 0
    assert W.shape[1] < size
    np.testing.assert_allclose(W.sum(axis=1), 1, rtol=1e-9)
    assert (np.isclose(W, 1).any(axis=0)).all()


@pytest.mark.serial
@settings(max_examples=15)
@given(SEEDS)
def test_weights_on_a_line_of_resistors_are_exact(seed):
    conductance, i = np.random.default_rng(seed).uniform(1, 2, 30), np.arange(30)
    A = blocks_of_graph(np.r_[i, i + 1], np.r_[i + 1, i], np.tile(conductance, 2), 31)
    potential = np.append(0, np.cumsum(1 / conductance))
    np.testing.assert_allclose(weights_of(A) @ potential[::3], potential, atol=1e-12)


@pytest.mark.parametrize("shape", [(40, 40), (200, 6), (11, 11, 11), (25, 25, 2)], ids=str)
def test_the_estimate_of_fill_is_near_a_real_factorisation(shape):
    A = eye_array(1)
    for n in shape:
        A = kron(A, diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)), "csc")
    options = {"SymmetricMode": True}
    entries = splu(A, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).L.nnz
    matrix = sum_of_rows(dealt(A.toarray().astype(PETSc.ScalarType), 1), 1)
    points = np.indices(shape).reshape(len(shape), -1).T[matrix.layout.indices()]
    assert 1 / 2 < estimate_fill(matrix, points.astype(float)).entries / entries < 2
