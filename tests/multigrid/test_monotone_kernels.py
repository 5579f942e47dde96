"""The pieces of the contact solver against dense algebra, and parametric meshes."""

from itertools import pairwise

import numpy as np
import pytest
import ufl
from blocks import COMM, block, facet_tags, to_mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from matrices import dealt, dense
from physics import clamp, integral, largest, space, stiffness

import dolfinx_mortar as dm
from dolfinx_mortar.contact.frames import build_frames
from dolfinx_mortar.geometry.search.boxtree import BoxTree, boxes_around
from dolfinx_mortar.la.block_sum import sum_of_rows
from dolfinx_mortar.la.prolongation import Prolongation
from dolfinx_mortar.la.triple_product import TripleProduct
from dolfinx_mortar.multigrid.hierarchy import Level
from dolfinx_mortar.multigrid.monotone.truncation import CoarseLevels, TruncatedLevels
from dolfinx_mortar.multigrid.smoother import GaussSeidel

SEEDS = st.integers(0, 2**32)


def definite(random, size, density=1.0):
    factor = random.normal(size=(size, size)) * (random.random((size, size)) < density)
    return factor @ factor.T + 0.5 * np.eye(size)


@pytest.mark.serial
@given(SEEDS, st.integers(0, 40))
def test_sliding_boxes_meet_what_a_fine_sampling_of_their_paths_does(seed, count):
    random = np.random.default_rng(seed)
    boxes, queries = (boxes_around(random.random((n, 1, 3)), 0.05) for n in (count, 5))
    directions = random.normal(size=(5, 3)) * (random.random((5, 3)) < 0.7)
    directions /= np.maximum(np.abs(directions).max(axis=1, keepdims=True), 1e-300)
    found = np.zeros((5, count), dtype=bool)
    found[BoxTree(boxes).in_paths(queries, directions)] = True
    centres = queries.mean(axis=1) + np.linspace(-1.5, 1.5, 3001)[:, None, None] * directions
    nearest = np.abs(centres[:, :, None] - boxes.mean(axis=1)).max(axis=3).min(axis=0)
    assert found[nearest < 0.0999].all()
    assert not found[nearest > 0.101].any()


@pytest.mark.serial
@given(SEEDS, st.integers(1, 3))
def test_a_node_takes_the_minimum_within_its_bounds(seed, bs):
    random = np.random.default_rng(seed)
    A, b = definite(random, bs), 3 * random.normal(size=bs)
    bounds = np.where(random.random((bs, 2)) < 0.7, [-0.3, 0.2], [-np.inf, np.inf])
    x, level = np.zeros(bs), Level.of(dealt(A, bs).to_petsc(bs), bs)
    GaussSeidel(level.matrix, bounds=bounds).sweep(b, x, 1)
    assert np.abs(np.clip(x + b - A @ x, *bounds.T) - x).max() < 1e-8


@settings(max_examples=20)
@given(SEEDS, st.integers(1, 3))
def test_no_sweep_raises_the_energy_however_the_ranks_are_coupled(seed, bs):
    random = np.random.default_rng(seed)
    A, b = definite(random, 9 * bs), 5 * random.normal(size=9 * bs)
    rows = dealt(A, bs).with_whole_blocks(bs)
    own, bounds = rows.rows.indices(), np.tile([-0.3, 0.2], (rows.rows.owned, 1))
    level = Level.of(rows.to_petsc(bs), bs)
    smoother = GaussSeidel(level.matrix, bounds=bounds)
    x, energy = np.zeros(len(own)), 0
    for _ in range(5):
        smoother.sweep(b[own], x, 1)
        whole = np.concatenate(COMM.allgather(x))
        assert -0.3 <= whole.min() <= whole.max() <= 0.2
        assert whole @ (A @ whole / 2 - b) <= energy + 1e-12
        energy = whole @ (A @ whole / 2 - b)


@settings(max_examples=15)
@given(SEEDS, st.integers(1, 2))
def test_updated_coarse_operators_equal_the_truncated_products(seed, bs):
    random, sizes = np.random.default_rng(seed), bs * np.array([4, 9, 24])
    A = definite(random, sizes[2], 0.05)
    P = [
        np.eye(m, n) + random.random((m, n)) * (random.random((m, n)) < 0.1)
        for n, m in pairwise(sizes)
    ]

    def operators(kept):
        middle = (P[1].T * kept) @ A @ (P[1] * kept[:, None])
        return [P[0].T @ middle @ P[0], middle]

    def blocks(M):
        return sum_of_rows(dealt(M, bs), bs).halved_if_symmetric()

    fine, matrices = dealt(A, bs), [blocks(A)]
    products = []
    for M in P[::-1]:
        products.insert(0, TripleProduct(matrices[0], Prolongation.of_dofs(dealt(M, bs), bs)))
        matrices.insert(0, products[0](matrices[0]))
    levels = [Level.of_blocks(M) for M in matrices[:-1]]
    prolongations = [dealt(M, bs).to_petsc(bs) for M in P]
    coarse = TruncatedLevels(
        matrices[-1], CoarseLevels(levels, prolongations, products * (seed % 2), "t_")
    )
    active = np.zeros(sizes[2], dtype=bool)
    for share in (0.5, 0.05, 0.05):
        active ^= random.random(sizes[2]) < share
        coarse.truncate(active[fine.rows.indices()])
        for level, expected in zip(coarse.levels, operators(~active), strict=True):
            assert np.allclose(dense(level.matrix), expected, atol=1e-9)


@settings(max_examples=25)
@given(SEEDS, st.integers(2, 3))
def test_frames_turn_independent_conditions_into_single_dofs(seed, bs):
    random, count = np.random.default_rng(seed), 6
    normals = random.normal(size=(count, bs + 1, bs))
    C = np.einsum(
        "nm,nkc->nkmc", np.eye(count), normals / np.linalg.norm(normals, axis=2)[..., None]
    )
    C += random.normal(size=C.shape) * np.tri(count, k=-3)[:, None, :, None]
    C = C.reshape(count * (bs + 1), count * bs)
    rows = dealt(C, bs, bs + 1)
    own = rows.rows.indices()
    node = own // (bs + 1) - rows.columns.start // bs
    frames = build_frames(rows, node, np.ones(len(own)), 1.0 * own, bs)
    S, T, carried = dense(frames.forward), dense(frames.backward), frames.pivots >= 0
    assert np.allclose(S @ T, np.eye(len(S)), atol=1e-8)
    assert np.allclose(S[frames.pivots[carried] + rows.columns.start], C[own[carried]])
    assert (bs - 1) * len(own) <= carried.sum() * (bs + 1) <= bs * len(own)


def onto_sector(x):
    return np.array([(1 + x[0]) * np.cos(x[1]), (1 + x[0]) * np.sin(x[1]), x[2]])


@pytest.mark.parametrize(("dim", "boxes", "degree"), [(2, False, 1), (2, True, 2), (3, False, 2)])
def test_refinements_of_a_parametric_mesh_follow_the_map(dim, boxes, degree):
    reference = to_mesh([block([0] * dim, [1] * dim, 2, jitter=0, boxes=boxes)])
    given = dm.Assembly.from_mesh(reference, facet_tags(reference, {1: lambda x, _: x[0] > 0.999}))
    levels, arcs = [dm.parametrise(given, onto_sector, degree=degree)], []
    levels += [dm.refine(levels[0])]
    levels += [dm.rebalance(dm.refine(levels[1]))]
    for level in levels:
        ds = ufl.Measure("ds", level.mesh, subdomain_data=level.facet_tags)
        arcs.append(abs(integral(1 * ds(1, degree=8)) - 2))
    assert (np.log2(np.divide(arcs[:-1], arcs[1:])) > 2 * degree - 0.2).all()
    assert largest(reference.geometry.x) == 1

    V = space(levels[-1].mesh, "elasticity")
    problems = [
        dm.ContactProblem(
            stiffness(V, dx=ufl.dx(degree=2)),
            None,
            contacts=dm.RigidObstacle((levels[-1].facet_tags, 1), gap=lambda x: x[1] / 20 - 0.02),
            bcs=[clamp(V, lambda x: np.hypot(x[0], x[1]) < 1.0001)],
            coarse_meshes=coarse,
            petsc_options_prefix="curved_",
        )
        for coarse in (levels[:-1], None)
    ]
    nested, generated = (problem.solve().x.array for problem in problems)
    assert largest(nested - generated) < 1e-9 < 1e-2 < largest(nested)
    assert problems[0].iterations <= 20
    assert problems[0].multigrid.hierarchy.operators[0].size[0] == dim * 3**dim


def test_faulty_maps_are_named():
    reference = to_mesh([block([0, 0], [1, 1], 4)])
    for mapping in (lambda x: np.abs(x - 0.5), np.zeros_like):
        with pytest.raises(ValueError, match="inside out"):
            dm.parametrise(reference, mapping)
    with pytest.raises(ValueError, match="`mapping` must return finite"):
        dm.parametrise(reference, lambda x: x[0])
    with pytest.raises(ValueError, match="takes no `onto`"):
        dm.refine(dm.parametrise(reference, onto_sector), onto=onto_sector)
