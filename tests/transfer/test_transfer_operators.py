"""The mathematics of the transfer operators."""

from functools import partial

from mpi4py import MPI

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import scipy.linalg
import ufl
from blocks import COMM, block, partition_by, to_mesh
from dolfinx import fem
from dolfinx import mesh as dmesh
from fields import (
    METHODS,
    all_methods,
    moved,
    polynomial,
    projections,
    random_function,
    reproduction_error,
    space_on,
    warped,
)
from physics import integral, interpolated, largest, space
from solving import Stock, dense, gathered, gathered_points, unit_mesh

import dolfinx_mortar as dm

CELL_PAIRS = [
    ("interval", "interval"),
    ("triangle", "triangle"),
    ("triangle", "quadrilateral"),
    ("quadrilateral", "triangle"),
    ("tetrahedron", "tetrahedron"),
    ("hexahedron", "tetrahedron"),
    ("tetrahedron", "hexahedron"),
]
cell_pairs = pytest.mark.parametrize(("source", "target"), CELL_PAIRS)


def sizes(cell):
    return (2, 3) if cell in ("tetrahedron", "hexahedron") else (4, 7)


@projections
@cell_pairs
@pytest.mark.parametrize(
    "elements", [(("P", 1), ("P", 1)), (("P", 2), ("DG", 3)), (("DG", 2), ("P", 2))], ids=str
)
def test_common_polynomials_are_reproduced(method, source, target, elements):
    n, m = sizes(source)
    V, W = space_on(warped(source, m), *elements[0]), space_on(warped(target, n), *elements[1])
    assert reproduction_error(V, W, polynomial(elements[0][1]), method) < 1e-11


@projections
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
@pytest.mark.parametrize(
    "elements", [(("CR", 1), ("P", 1)), (("P", 1), ("CR", 1)), (("DG", 0), ("DG", 0))], ids=str
)
@pytest.mark.parametrize("shape", [None, (2,), (2, 2)], ids=str)
def test_other_elements_and_value_shapes(method, cell, elements, shape):
    n, m = sizes(cell)
    V, W = (
        space_on(warped(cell, n), *elements[0], shape),
        space_on(warped(cell, m), *elements[1], shape),
    )
    assert reproduction_error(V, W, polynomial(elements[0][1], V.value_size), method) < 1e-12


@pytest.mark.parametrize("method", ["interpolation", "l2"])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("families", [("N1E", "RT"), ("RT", "P"), ("P", "N1E")], ids="-".join)
def test_vector_elements(method, cell, families):
    amount = 0.08 if cell in ("triangle", "tetrahedron") else 0
    meshes = [warped(cell, n, amount) for n in (2, 3)]
    dim = meshes[0].topology.dim
    V, W = (
        fem.functionspace(
            mesh,
            basix.ufl.element(
                family, cell, 2 - (family == "P"), shape=(dim,) if family == "P" else None
            ),
        )
        for mesh, family in zip(meshes, families, strict=True)
    )
    assert reproduction_error(V, W, polynomial(1, dim), method) < 1e-11


@projections
@pytest.mark.parametrize(
    ("cell", "family", "degree"),
    [
        ("triangle", "P", 3),
        ("quadrilateral", "DG", 1),
        ("tetrahedron", "P", 1),
        ("tetrahedron", "CR", 1),
        ("hexahedron", "P", 2),
    ],
)
def test_identity_on_equal_meshes(method, cell, family, degree):
    V, W = (space_on(warped(cell, 2), family, degree) for _ in range(2))
    u = random_function(V)
    assert largest(moved(u, W, method).x.array - u.x.array) < 1e-11


@pytest.mark.parametrize("method", ["interpolation", "l2"])
@pytest.mark.parametrize("family", ["N1curl", "RT", "BDM"])
def test_identity_for_vector_elements(method, family):
    V = space_on(to_mesh([block([0] * 3, [1] * 3, 2)]), family, 2)
    u = random_function(V)
    assert largest(moved(u, V, method).x.array - u.x.array) < 1e-11


@projections
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("element", [("P", 1), ("P", 2), ("DG", 1)], ids=str)
def test_embedding_on_nested_meshes(method, dim, element):
    coarse = to_mesh([block([0] * dim, [1] * dim, 2)])
    coarse.topology.create_entities(1)
    u = random_function(space_on(coarse, *element))
    fine = moved(u, space_on(dmesh.refine(coarse)[0], *element), method)
    assert largest(moved(fine, u.function_space, "l2").x.array - u.x.array) < 1e-11
    assert integral(fine**2 * ufl.dx) == pytest.approx(integral(u**2 * ufl.dx), rel=1e-12)


@cell_pairs
@pytest.mark.parametrize(
    ("method", "element"),
    [(method, ("P", 1)) for method in ("l2", "lumped_l2", "pseudo_l2")]
    + [("pseudo_l2", ("P", 2)), ("lumped_l2", ("DG", 0))],
    ids=str,
)
@pytest.mark.parametrize("order", [1, -1], ids=["refining", "coarsening"])
def test_the_integral_is_conserved(source, target, method, element, order):
    meshes = [
        warped(cell, n, 0.08 * (cell != "hexahedron"))
        for cell, n in zip((source, target), sizes(source)[::order], strict=True)
    ]
    u = random_function(space_on(meshes[0], "P", 1))
    u.x.array[:] += 1
    dx = ufl.dx(degree=6)
    assert integral(moved(u, space_on(meshes[1], *element), method) * dx) == pytest.approx(
        integral(u * dx), rel=1e-12
    )


def as_matrix(transfer):
    return dense(transfer.matrix.mult, *transfer.matrix.createVecs())


@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron"])
def test_patch_and_pseudo_projection_coincide_for_p1(cell):
    V, W = (space_on(warped(cell, n), "P", 1) for n in sizes(cell))
    np.testing.assert_allclose(
        as_matrix(dm.Transfer(V, W, "patch_l2")),
        as_matrix(dm.Transfer(V, W, "pseudo_l2")),
        atol=1e-13,
    )


def assembled(form):
    matrix = dolfinx.fem.petsc.assemble_matrix(fem.form(form))
    matrix.assemble()
    return gathered(matrix).toarray()


def test_formulas_against_forms_on_one_mesh():
    mesh = warped("triangle", 3)
    V, W = space_on(mesh, "DG", 2), space_on(mesh, "P", 1)
    B, M = (
        assembled(ufl.inner(ufl.TrialFunction(U), ufl.TestFunction(W)) * ufl.dx) for U in (V, W)
    )
    expected = {
        "l2": np.linalg.solve(M, B),
        "lumped_l2": B / M.sum(axis=1)[:, None],
        "diagonal_l2": B / M.diagonal()[:, None],
    }
    for method, matrix in expected.items():
        np.testing.assert_allclose(as_matrix(dm.Transfer(V, W, method)), matrix, atol=1e-13)
        np.testing.assert_allclose(
            as_matrix(dm.Transfer(V, W, method, quadrature_degree=3)), matrix, atol=1e-13
        )


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_clement_against_a_fit_in_one_dimension(degree):
    V, W = space_on(unit_mesh("interval", 7), "P", 3), space_on(unit_mesh("interval", 4), "P", 1)
    result = moved(interpolated(V, lambda x: x[0] ** 3), W, "clement", degree=degree)
    points, weights = np.polynomial.legendre.leggauss(5)
    for x, value in zip(W.tabulate_dof_coordinates()[:, 0], result.x.array, strict=True):
        patch = np.interp(points, [-1, 1], np.clip([x - 0.25, x + 0.25], 0, 1))
        assert value == pytest.approx(
            np.polyval(np.polyfit(patch, patch**3, degree, w=weights**0.5), x), abs=1e-12
        )


@cell_pairs
@pytest.mark.parametrize("degree", [0, 1, 2])
def test_clement_reproduces_its_degree(source, target, degree):
    V, W = space_on(warped(source, 2), "P", 2), space_on(warped(target, 3), "P", 1)
    assert reproduction_error(V, W, polynomial(degree), "clement", degree=degree) < 1e-10


def test_quadrature_approaches_the_exact_operator():
    V, W = (space_on(warped("triangle", n), "P", 1) for n in (3, 5))
    exact = as_matrix(dm.Transfer(V, W, "pseudo_l2"))
    errors = [
        np.abs(as_matrix(dm.Transfer(V, W, "pseudo_l2", quadrature_degree=q)) - exact).max()
        for q in (2, 20)
    ]
    assert 0 < errors[1] < errors[0] / 20


@all_methods
def test_transpose(method):
    V, W = (
        space_on(warped("triangle", 4), "P", 2, (2,)),
        space_on(warped("quadrilateral", 3), "P", 1, (2,)),
    )
    transfer, u, f = dm.Transfer(V, W, method), random_function(V), random_function(W, 1)
    forward, back = transfer.apply(u, fem.Function(W)), transfer.apply_transpose(f, fem.Function(V))
    assert f.x.petsc_vec.dot(forward.x.petsc_vec) == pytest.approx(
        back.x.petsc_vec.dot(u.x.petsc_vec), rel=1e-12
    )


@all_methods
@pytest.mark.parametrize("family", ["P", "DG"])
@pytest.mark.parametrize("corner", [False, True])
def test_same_result_on_any_partition(method, family, corner):
    """The target sticks out a little, or is one cell in a corner of the source."""
    source, target = block([0] * 3, [1] * 3, 4), block([-0.02] * 3, [1] * 3, 3, seed=1)
    if corner:
        target = (np.vstack([np.zeros(3), 0.2 * np.eye(3)]), np.array([[0, 1, 2, 3]]))

    def summary(comm, rules):
        meshes = [
            to_mesh([part], comm=comm, partitioner=partition_by(r))
            for part, r in zip((source, target), rules, strict=True)
        ]
        V, W = space_on(meshes[0], family, 1), space_on(meshes[1], "P", 1)
        u = interpolated(V, lambda x: np.sin(9 * x[0] * x[1] + 5 * x[2]))
        if family == "DG":
            u.x.array[V.dofmap.list] += np.cos(meshes[0].topology.original_cell_index)[:, None]
        values = np.concatenate(
            comm.allgather(moved(u, W, method).x.array[: W.dofmap.index_map.size_local])
        )
        return values[np.lexsort(gathered_points(W).round(9).T)]

    serial = summary(MPI.COMM_SELF, [lambda k, n: 0] * 2)
    for rules in (
        [lambda k, n: k // 7, lambda k, n: 2 - 3 * k // n],
        [lambda k, n: -1, lambda k, n: 0],
    ):
        np.testing.assert_allclose(summary(COMM, rules), serial, atol=1e-12)


@pytest.mark.parametrize("norm", ["L2", "H1"])
def test_norms_against_dense_eigenvalues(norm):
    V, W = (space_on(warped("triangle", n), "P", 1) for n in (6, 9))
    first, second = dm.Transfer(V, W, "l2"), dm.Transfer(V, W)
    operand = ufl.grad if norm == "H1" else lambda u: u
    G, H = (
        assembled(ufl.inner(operand(ufl.TrialFunction(U)), operand(ufl.TestFunction(U))) * ufl.dx)
        for U in (V, W)
    )
    inner = np.abs(gathered_points(V)[:, :2] - 0.5).max(axis=1) < 0.499
    for T, measure in (
        (as_matrix(first), first.norm),
        (as_matrix(first) - as_matrix(second), partial(first.distance, second)),
    ):
        T = T[:, inner]
        expected = scipy.linalg.eigvalsh(T.T @ H @ T, G[inner][:, inner])[-1] ** 0.5
        assert measure(norm) == pytest.approx(expected, rel=1e-6)
        assert 0.4 * expected < measure(norm, samples=50) < expected
    assert first.norm(zero_boundary=False) == pytest.approx(1)
    assert first.distance(first, norm) < 1e-7


@pytest.mark.parametrize("method", [m for m in METHODS if m != "l2"])
@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("physics", ["poisson", "elasticity"])
def test_local_operators_as_prolongations(method, given, physics):
    V = space(to_mesh([block([0, 0], [1, 1], 50)]), physics)
    meshes = [warped("triangle", n) for n in (5, 11, 23)] if given else None
    stock = Stock(V, transfer=method, coarse_meshes=meshes)
    # Operators that lose rotations or constants make poorer coarse spaces.
    limit = 60 if method == "diagonal_l2" else 40 if method == "lumped_l2" else 20
    assert stock.iterations() <= limit
    assert len(stock.mg.hierarchy.prolongations) >= (3 if given else 1)


@pytest.mark.parametrize("method", ["interpolation", "pseudo_l2"])
@pytest.mark.parametrize("dim", [2, 3])
def test_submeshes_as_fine_and_coarse_meshes(method, dim):
    def part(n):
        mesh = dmesh.create_unit_cube(COMM, *([4 * n, 4 * n, 1] if dim == 2 else [n] * 3))
        kept = dmesh.locate_entities(mesh, dim, lambda x: x[2] < (0.501 if dim == 3 else 1e-9))
        return dmesh.create_submesh(mesh, dim, kept)[0]

    stock = Stock(space(part(14), "poisson"), transfer=method, coarse_meshes=[part(2), part(6)])
    assert stock.iterations() <= 15


def test_a_prolongation_is_the_transfer_matrix():
    V, coarse = space(warped("triangle", 9), "poisson"), warped("triangle", 4)
    maker = partial(dm.Transfer, method="clement", degree=2)
    a = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    stock = Stock(V, a, bcs=[], transfer=maker, coarse_meshes=[coarse])
    stock.iterations()
    P, T = (
        gathered(stock.mg.hierarchy.prolongations[0]).toarray(),
        as_matrix(maker(space(coarse, "poisson"), V)),
    )
    np.testing.assert_allclose(P @ P.T, T @ T.T, atol=1e-9)
    with pytest.raises(ValueError, match="not local"):
        Stock(V, transfer="l2")
