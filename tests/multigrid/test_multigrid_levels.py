"""The hierarchy: its algebra against dense references, and its robustness on hard meshes."""

from functools import reduce
from operator import matmul

from mpi4py import MPI

import basix
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from blocks import COMM, block, partition_by, to_mesh, without
from dolfinx import fem, la
from dolfinx import mesh as dmesh
from hypothesis import given, settings
from hypothesis import strategies as st
from petsc4py import PETSc
from physics import clamp, constant, interpolated, piecewise, space, stiffness
from solving import Stock, gathered, gathered_points, unit_mesh

import dolfinx_mortar as dm

both_physics = pytest.mark.parametrize("physics", ["poisson", "elasticity"])
LIMIT = {"poisson": 20, "elasticity": 35}


def shaken(dim, n, **options):
    return to_mesh([block([0] * dim, [1] * dim, n)], **options)


def rollers(V):
    """Each component is fixed on one face."""
    bcs = []
    for c in range(V.mesh.geometry.dim):
        facets = dmesh.locate_entities_boundary(
            V.mesh, V.mesh.topology.dim - 1, lambda x, c=c: np.isclose(x[c], 0)
        )
        dofs = fem.locate_dofs_topological(V.sub(c), V.mesh.topology.dim - 1, facets)
        bcs.append(fem.dirichletbc(constant(V.mesh, 0), dofs, V.sub(c)))
    return bcs


def assert_galerkin(hierarchy):
    operators = [gathered(A) for A in hierarchy.operators]
    for coarse, fine, P in zip(operators, operators[1:], hierarchy.prolongations, strict=False):
        P = gathered(P)
        difference = (coarse - P.T @ fine @ P).toarray()
        unused = np.asarray(abs(P).sum(axis=0)) == 0
        np.testing.assert_allclose(difference, np.diag(unused), atol=1e-12 * abs(coarse).max())


@settings(max_examples=12)
@given(st.integers(0, 2**32), st.sampled_from([2, 3]), st.booleans(), st.sampled_from([None, 0.2]))
def test_coarse_operators_are_galerkin_products(seed, dim, convection, truncation):
    random = np.random.default_rng(seed)
    stride = int(random.integers(1, 200))
    mesh = shaken(
        dim,
        random.integers(2, 60 if dim == 2 else 10),
        partitioner=partition_by(lambda k, n: k // stride),
    )
    V = space(mesh, "elasticity")
    a = stiffness(V)
    if convection:
        a += ufl.inner(ufl.TrialFunction(V).dx(0), ufl.TestFunction(V)) * ufl.dx
    stock = Stock(V, a, bcs=rollers(V), truncation=truncation)
    stock.iterations()
    assert stock.solver.getType() == ("gmres" if convection else "cg")
    assert_galerkin(stock.mg.hierarchy)


@pytest.mark.parametrize("kind", ["baij", "sparse"])
def test_other_matrix_storage(kind):
    V = space(shaken(2, 20), "elasticity")
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stock = Stock(V, ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
    expected = stock.iterations()
    A = stock.problem.A
    if kind == "baij":
        other = A.convert("baij", PETSc.Mat())
    else:
        rows = gathered(A)[slice(*A.getOwnershipRange())]
        rows.eliminate_zeros()
        other = PETSc.Mat().createAIJ(
            A.getSizes(), csr=(rows.indptr, rows.indices, rows.data), comm=COMM
        )
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(other)
    mg = dm.setup_multigrid(ksp, V)
    ksp.solve(stock.problem.b, stock.problem.x)
    assert ksp.getIterationNumber() <= expected + 1
    assert_galerkin(mg.hierarchy)


def graded(x):
    """Shrinks the cells towards the origin, by about 1:1000."""
    return x * np.exp(7 * (x.max(axis=1, keepdims=True) - 1))


@pytest.mark.parametrize("transform", [None, graded])
def test_linear_fields_are_in_every_coarse_space(transform):
    V = space(shaken(2, 100, transform=transform), "poisson")
    a = stiffness(V) + ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    stock = Stock(V, a, bcs=[])
    stock.iterations()
    assert len(stock.mg.hierarchy.prolongations) >= 2
    P = reduce(matmul, map(gathered, stock.mg.hierarchy.prolongations[::-1]))
    field = gathered_points(V) @ [1, -2, 0] + 3
    weights = np.linalg.lstsq((P.T @ P).toarray(), P.T @ field, rcond=1e-14)[0]
    np.testing.assert_allclose(P @ weights, field, atol=1e-6)


@both_physics
def test_levels_do_not_depend_on_the_partition(physics):
    def summary(**options):
        stock = Stock(space(shaken(2, 70, transform=graded, **options), physics))
        stock.iterations()
        hierarchy = stock.mg.hierarchy
        return [A.getSize()[0] for A in hierarchy.operators], hierarchy.operator_complexity

    serial = summary(comm=MPI.COMM_SELF)
    assert summary() == serial
    assert summary(partitioner=partition_by(lambda k, n: -1)) == serial
    assert summary(partitioner=partition_by(lambda k, n: k // 5)) == serial


@both_physics
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_cells_and_degrees_on_curved_geometry(physics, degree, cell):
    flat = unit_mesh(cell, (48 if cell in ("triangle", "quadrilateral") else 12) // degree)
    mesh = fem.interpolate_geometry(
        flat, fem.coordinate_element(dmesh.to_type(cell), 2, basix.LagrangeVariant.equispaced)
    )
    mesh.geometry.x[:, 1] += 0.3 * mesh.geometry.x[:, 0] ** 2
    stock = Stock(space(mesh, physics, degree))
    assert stock.iterations() <= LIMIT[physics] * (1 if degree < 3 else 1.5)
    assert stock.mg.hierarchy.operator_complexity < 2


def test_interval_and_surface():
    assert Stock(space(unit_mesh("interval", 2000), "poisson")).iterations() <= 20
    roof = shaken(2, 60, transform=lambda x: np.column_stack([x, np.sin(2 * x[:, 0]) * x[:, 1]]))
    assert Stock(space(roof, "poisson")).iterations() <= 20


@both_physics
def test_graded_mesh(physics):
    stock = Stock(space(shaken(2, 120, transform=graded), physics))
    assert stock.iterations() <= LIMIT[physics]
    assert stock.mg.hierarchy.operator_complexity < 2


def slotted(n, slots):
    """A comb on the line x = 0 whose slots are a quarter of a cell wide."""
    part = without(
        block([0, 0], [1, 1], n, jitter=0), lambda x: (x[0] > 0.2) & (x[1] * n % (n // slots) < 1)
    )
    row = np.rint(part[0][:, 1] * n) % (n // slots)
    part[0][row == 0, 1] += 0.375 / n
    part[0][row == 1, 1] -= 0.375 / n
    return to_mesh([part])


def test_slots_are_not_bridged():
    V = space(slotted(120, 10), "poisson")
    load = ufl.inner(ufl.sin(40 * ufl.SpatialCoordinate(V.mesh)[1]), ufl.TestFunction(V)) * ufl.dx
    assert Stock(V, L=load).iterations() <= 20


@both_physics
@pytest.mark.parametrize("contrast", [1e2, 1e3, 1e4, 1e6, 1e-6])
def test_inclusions(physics, contrast):
    mesh = shaken(2, 90)
    inside = lambda x: np.hypot(x[0] * 4 % 1 - 0.5, x[1] * 4 % 1 - 0.5) < 0.3  # noqa: E731
    kappa = piecewise(mesh, lambda x: np.where(inside(x), contrast, 1))
    V = space(mesh, physics)
    stock = Stock(V, stiffness(V, kappa), petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-5})
    assert stock.iterations(1e-5) <= LIMIT[physics]


@both_physics
@pytest.mark.parametrize("coarse", [None, "cholesky", "lu"])
def test_dependent_coarse_functions(physics, coarse):
    """A coarse mesh finer than the fine one gives far more functions than dofs."""
    options = coarse and {"ksp_type": "cg", "mg_coarse_pc_type": coarse}
    meshes = [unit_mesh("triangle", n) for n in (13, 29)]
    stock = Stock(space(shaken(2, 5), physics), coarse_meshes=meshes, petsc_options=options)
    assert stock.iterations() <= 5


@pytest.mark.parametrize("n", [1, 2])
def test_tiny_meshes(n):
    V = space(shaken(2, n), "poisson")
    assert Stock(V).iterations() <= 5
    boundary = clamp(V, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.49, lambda x: 1 + x[0])
    assert Stock(V, bcs=[boundary]).iterations() <= 2


def test_many_separate_bodies():
    mesh = to_mesh([block([0, k], [1, k + 0.9], 3, seed=k) for k in range(400)])
    assert Stock(space(mesh, "elasticity")).iterations() <= 25


@both_physics
@pytest.mark.parametrize("dim", [2, 3])
def test_pure_neumann(physics, dim):
    V = space(shaken(dim, 70 if dim == 2 else 14), physics)
    fields = [lambda x: 1 + 0 * x[0]]
    if physics == "elasticity":
        unit = np.eye(dim)[:, :, None]
        fields = [lambda x, c=c: unit[c] + 0 * x[0] for c in range(dim)]
        fields += [
            lambda x, a=a, b=b: unit[a] * x[b] - unit[b] * x[a]
            for a in range(dim)
            for b in range(a)
        ]
    modes = [interpolated(V, field) for field in fields]
    la.orthonormalize([mode.x for mode in modes])
    null = PETSc.NullSpace().create(vectors=[mode.x.petsc_vec for mode in modes], comm=COMM)
    wave = interpolated(V, lambda x: np.sin(3 * x[: V.dofmap.bs] + x[1]))
    stock = Stock(V, L=ufl.action(stiffness(V), wave), bcs=[])
    stock.problem.A.setNullSpace(null)
    assert stock.iterations() <= LIMIT[physics]
    assert max(abs(stock.problem.x.dot(mode.x.petsc_vec)) for mode in modes) < 1e-9


def test_small_levels_gather_on_one_rank():
    stock = Stock(space(shaken(2, 150), "poisson"))
    stock.iterations()
    owners = [
        np.count_nonzero(np.diff(A.getOwnershipRanges())) for A in stock.mg.hierarchy.operators
    ]
    assert (owners[0], owners[-2], owners[-1]) == (1, COMM.size, COMM.size)
    assert "complexity: grid 1." in str(stock.mg.hierarchy)


def boundary_of(V):
    return clamp(V, lambda x: np.abs(x[: V.mesh.geometry.dim] - 0.5).max(axis=0) > 0.4999)


@pytest.mark.parametrize("dim", [2, 3])
def test_nested_meshes_give_geometric_multigrid(dim):
    meshes = [shaken(dim, 3)]
    for _ in range(2):
        meshes[-1].topology.create_entities(1)
        meshes.append(dmesh.refine(meshes[-1])[0])
    spaces = [space(mesh, "poisson") for mesh in meshes]
    stock = Stock(spaces[-1], bcs=[boundary_of(spaces[-1])], coarse_meshes=meshes[:-1])
    stock.iterations()
    hierarchy = stock.mg.hierarchy
    for V, A, P in zip(spaces, hierarchy.operators, hierarchy.prolongations, strict=False):
        assert set(gathered(P).data.real.round(12)) == {0.5, 1.0}
        assembled = dolfinx.fem.petsc.assemble_matrix(fem.form(stiffness(V)))
        assembled.assemble()
        inner = np.abs(gathered_points(V)[:, :dim] - 0.5).max(axis=1) < 0.4999
        expected = np.linalg.eigvalsh(gathered(assembled)[inner][:, inner].toarray())
        np.testing.assert_allclose(np.linalg.eigvalsh(gathered(A).toarray()), expected, rtol=1e-10)


@both_physics
@pytest.mark.parametrize("scale", [0.95, 1.0, 1.6])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_unrelated_coarse_meshes(physics, scale, cell):
    meshes = [unit_mesh(cell, round(n * scale)) for n in (23, 5, 11)]
    for mesh in meshes:
        mesh.geometry.x[:, :2] = 0.5 + scale * (mesh.geometry.x[:, :2] - 0.5)
    fine = shaken(2, 50, partitioner=partition_by(lambda k, n: 2 * k // n))
    stock = Stock(space(fine, physics), coarse_meshes=meshes)
    assert stock.iterations() <= LIMIT[physics]
    assert len(stock.mg.hierarchy.prolongations) == 3
    assert_galerkin(stock.mg.hierarchy)
