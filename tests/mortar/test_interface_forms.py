"""Integrals over interfaces, written in UFL."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from blocks import COMM, block, partition_by, polar, ring, t_junction, to_mesh, two_blocks
from dolfinx import fem
from dolfinx import mesh as dmesh
from patch import on_outside
from physics import (
    body_load,
    clamp,
    constant,
    flux,
    integral,
    interpolated,
    largest,
    piecewise,
    space,
    stiffness,
)
from solving import at_ends, gathered, on_left

import dolfinx_mortar as dm
from dolfinx_mortar.mortar.forms.assembly import InterfaceForm
from dolfinx_mortar.mortar.forms.sums import PairPattern, Points
from dolfinx_mortar.spaces.stack import SpaceStack

both_methods = pytest.mark.parametrize("method", ["multigrid", "direct"])
both_dimensions = pytest.mark.parametrize("dim", [2, 3])


def nitsche(spaces, dS, penalty=40):
    """The terms for any number of meshes: each function is zero on the others."""
    n, h = ufl.FacetNormal(spaces[0].mesh)("+"), ufl.avg(ufl.CellDiameter(spaces[0].mesh))
    (u, u_flux), (v, v_flux) = (
        (sum(map(ufl.jump, functions)), ufl.dot(sum(ufl.avg(flux(f)) for f in functions), n))
        for functions in (
            [kind(V) for V in spaces] for kind in (ufl.TrialFunction, ufl.TestFunction)
        )
    )
    return (penalty / h * ufl.inner(u, v) - ufl.inner(u_flux, v) - ufl.inner(u, v_flux)) * dS


@both_dimensions
@pytest.mark.parametrize("boxes", [False, True])
def test_functionals(dim, boxes):
    mesh = to_mesh(
        two_blocks(dim, boxes=(boxes, boxes)),
        partitioner=None if boxes else partition_by(lambda k, n: k),
    )
    V, x, n = space(mesh, "poisson", 2), ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    coupling = dm.Coupling(V)
    f = interpolated(V, lambda x: x[1] ** 2 + 3 * x[0])
    kappa = piecewise(mesh, lambda x: np.where(x[0] < 0.5, 2, 7))
    tensor = fem.functionspace(
        mesh, basix.ufl.element("DG", mesh.basix_cell(), 1, shape=(2, 2), symmetry=True)
    )
    stress = fem.Function(tensor)
    stress.x.array.reshape(-1, 3)[:] = [1, 2, 3]
    for integrand, value in [
        (1, 1),
        (x[1] ** 3 * constant(mesh, [2, 8])[1], 2),
        (f("+") * f("-"), 1 / 5 + 1 + 9 / 4),
        (ufl.jump(kappa * ufl.grad(f), n), -15),
        (ufl.avg(kappa) * n("-")[0], -4.5),
        (stress("+")[1, 0] + 10 * stress("-")[1, 1], 32),
        (1 / ufl.FacetArea(mesh)("+"), 3 ** (dim - 1) * (1 + (dim == 3 and not boxes))),
    ]:
        assert coupling.assemble(integrand * coupling.dS) == pytest.approx(value, rel=1e-10)


def test_sizes_of_cells_and_choice_of_interfaces():
    mesh = to_mesh(t_junction(2, 4, jitter=0))
    coupling = dm.Coupling(space(mesh, "poisson"))
    dS, assemble = coupling.dS, coupling.assemble
    assert assemble(1 * dS(0)) == pytest.approx(0.43)
    assert assemble(1 * dS((0, 2)) + 1 * dS(0) + 1 * dS) == pytest.approx(0.43 + 0.93 + 1.5)
    assert assemble(ufl.CellVolume(mesh)("+") * dS((0, 1))) == pytest.approx(1 / 64)
    assert assemble(ufl.CellDiameter(mesh)("+") * dS((0, 1))) == pytest.approx(np.hypot(1, 2) / 8)


def test_a_curved_interface():
    mesh = to_mesh([ring((0.5, 1), (1, 16)), ring((1, 2), (1, 23), 0.2)], weld=polar, degree=2)
    coupling = dm.Coupling(space(mesh, "poisson", 2))
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    assert coupling.assemble(ufl.dot(x, n("+")) * coupling.dS) == pytest.approx(2 * np.pi, rel=1e-4)


def test_vectors_and_matrices():
    V = space(to_mesh(two_blocks(3)), "elasticity")
    coupling = dm.Coupling(V)
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), interpolated(V, lambda x: x[::-1])
    a = ufl.inner(ufl.grad(u)("+")[:, 2], v("-")) * coupling.dS
    A, b = coupling.assemble(a), coupling.assemble(ufl.action(a, f))
    assert b.dot(f.x.petsc_vec) == pytest.approx(0.5)
    assert (A @ f.x.petsc_vec - b).norm() < 1e-14
    mass = gathered(coupling.assemble(ufl.inner(ufl.jump(u), ufl.jump(v)) * coupling.dS))
    assert np.count_nonzero(np.diff(mass.indptr)) == 3 * (4**2 + 5**2)


@both_methods
@both_dimensions
def test_contact_resistance(method, dim):
    mesh = to_mesh(two_blocks(dim, (6, 9)))
    V, conductance = space(mesh, "poisson"), constant(mesh, 1.0)
    kappa = piecewise(mesh, lambda x: np.where(x[0] < 0.5, 1, 5))
    coupling = dm.Coupling(V)
    u, v, dS = ufl.TrialFunction(V), ufl.TestFunction(V), coupling.untie()
    problem = dm.LinearProblem(
        stiffness(V, kappa) + conductance * ufl.inner(ufl.jump(u), ufl.jump(v)) * dS,
        None,
        coupling,
        bcs=[clamp(V, at_ends, lambda x: 1 - x[0])],
        petsc_options_prefix="resistance_",
        method=method,
        petsc_options={"ksp_rtol": 1e-12},
    )
    for value in (0.5, 40.0):
        conductance.value = value
        heat, solution = 1 / (0.5 + 1 / value + 0.1), problem.solve()
        assert coupling.assemble(ufl.jump(solution) * dS) == pytest.approx(heat / value, rel=1e-9)
        defect = kappa * ufl.grad(solution) + ufl.as_vector(heat * np.eye(dim)[0])
        assert abs(integral(ufl.inner(defect, defect) * ufl.dx)) < 1e-18
    assert np.isnan(problem.multipliers.resultants).all()
    with pytest.raises(ValueError, match="not tied"):
        problem.multipliers[0]


def test_a_form_on_one_interface_and_a_source_on_a_tied_one():
    spans = [(0, 0.3, 3), (0.3, 0.6, 4), (0.6, 1, 5)]
    V = space(to_mesh([block([a, 0], [b, 1], n) for a, b, n in spans]), "poisson")
    coupling = dm.Coupling(V)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = stiffness(V) + 4 * ufl.inner(ufl.jump(u), ufl.jump(v)) * coupling.untie(0)
    L = ufl.inner(2, ufl.avg(v)) * coupling.dS(1)
    problem = dm.LinearProblem(
        a, L, coupling, bcs=[clamp(V, on_left)], petsc_options_prefix="both_"
    )
    assert coupling.assemble(problem.solve()("-") * coupling.dS(1)) == pytest.approx(2 * 0.85)
    assert problem.multipliers.resultants[1, 0] == pytest.approx(1)
    assert str(coupling).count("not tied") == 1
    with pytest.raises(dm.FloatingPartError, match=r"parts \[1, 2\]"):
        dm.LinearProblem(
            stiffness(V), L, coupling, bcs=problem.bcs, petsc_options_prefix="cut_"
        ).solve()


@both_methods
@pytest.mark.parametrize(
    ("dim", "physics", "boxes", "degrees"),
    [
        (2, "elasticity", (0, 0), (2,)),
        (3, "poisson", (1, 1), (1,)),
        (3, "elasticity", (0, 1), (1, 1)),
    ],
)
def test_nitsche_passes_the_patch_test(method, dim, physics, boxes, degrees):
    parts = two_blocks(dim, jitter=0.1, boxes=boxes)
    groups = [parts] if len(degrees) == 1 else [[part] for part in parts]
    spaces = [space(to_mesh(group), physics, p) for group, p in zip(groups, degrees, strict=True)]
    gradient = np.random.default_rng(0).uniform(size=(spaces[0].dofmap.bs, 3))
    coupling = dm.Coupling(spaces)
    a = [stiffness(V, dx=ufl.dx(degree=4)) for V in spaces]
    a[0] += nitsche(spaces, coupling.untie(), 100)
    problem = dm.LinearProblem(
        a,
        [None] * len(spaces),
        coupling,
        bcs=[clamp(V, lambda x: on_outside(x[:dim]), gradient.dot) for V in spaces],
        petsc_options_prefix="nitsche_",
        method=method,
        petsc_options={"ksp_rtol": 1e-12},
    )
    for u in problem.solve():
        assert largest(u.x.array - interpolated(u.function_space, gradient.dot).x.array) < 1e-9
    assert problem.solver.getType() == ("cg" if method == "multigrid" else "preonly")


def test_a_form_follows_a_mapping_that_changes():
    V = space(to_mesh([block([0, 0], [1, 1], 4)]), "poisson")
    tie = dm.Tie(mapping=(1, 0))
    coupling, x = dm.Coupling(V, interfaces=[tie]), ufl.SpatialCoordinate(V.mesh)
    u, v, dS = ufl.TrialFunction(V), ufl.TestFunction(V), coupling.untie()
    a = stiffness(V) + ufl.inner(ufl.jump(u), ufl.jump(v)) * dS
    options = {"bcs": [clamp(V, lambda x: x[1] < 1e-9)], "petsc_options_prefix": "moved_"}
    problem = dm.LinearProblem(a, body_load(V), coupling, **options)
    first = problem.solve().x.array.copy()
    tie.mapping = (1, 0.3)
    coupling.update()
    assert coupling.assemble((x("-") - x("+"))[1] * dS) == pytest.approx(0.3 * 0.7)
    fresh = dm.LinearProblem(a, body_load(V), coupling, **options).solve().x.array
    assert largest(problem.solve().x.array - fresh) < 1e-8 < 1e-3 < largest(first - fresh)


def test_a_problem_keeps_its_interfaces_when_their_numbers_change():
    V = space(to_mesh([block([0, 0], [1, 1], 4)]), "poisson")
    ties = [dm.Tie(mapping=(5, 0), required=False), dm.Tie(mapping=(0, 1))]
    coupling, u, v = dm.Coupling(V, interfaces=ties), ufl.TrialFunction(V), ufl.TestFunction(V)
    dS = coupling.untie(0)
    a, L = stiffness(V) + ufl.inner(u("+"), v("+")) * dS, ufl.conj(v("-")) * dS
    problem = dm.LinearProblem(a, L, coupling, petsc_options_prefix="renumbered_")
    ties[0].mapping = (1, 0)
    coupling.update()
    assert [interface.tie for interface in coupling.interfaces] == [0, 1]
    assert largest(problem.solve().x.array - interpolated(V, lambda x: 1 + x[1]).x.array) < 1e-7


def test_bad_forms():
    V, other = (space(to_mesh(two_blocks(2)), "poisson", 2) for _ in range(2))
    coupling = dm.Coupling(V)
    f, v, dS = fem.Function(V), ufl.TestFunction(V), coupling.dS
    edge = fem.Function(fem.functionspace(V.mesh, ("N1curl", 1)))
    for form, message in [
        (f * dS, "has two values"),
        (ufl.div(ufl.grad(f))("+") * dS, "first derivatives"),
        (edge("+")[0] * dS, "Interpolate it"),
        (fem.Function(other)("+") * dS, "none of the coupling's meshes"),
        (ufl.Jacobian(V.mesh)("+")[0, 0] * dS, "cannot hold a Jacobian"),
        (f("+") * dS(1), "interface 1, but the coupling has 1"),
        (f("+") * dm.Coupling(V).dS, "not the `dS` of this coupling"),
        (f * ufl.dx, "not the `dS` of this coupling"),
    ]:
        with pytest.raises(ValueError, match=message):
            coupling.assemble(form)
    with pytest.raises(ValueError, match="must have 2"):
        dm.LinearProblem(
            stiffness(V) + ufl.conj(v("+")) * dS, None, coupling, petsc_options_prefix="bad_"
        )
    with pytest.raises(dm.CouplingError, match="no interface 3"):
        coupling.untie(3)


@pytest.mark.parametrize(("dim", "boxes"), [(3, False), (2, True)])
def test_a_mixed_form_is_that_of_dolfinx_on_matching_facets(dim, boxes):
    points, cells = block([0] * dim, [1] * dim, 2, jitter=0, boxes=boxes)
    random, left = np.random.default_rng(dim), points[cells, 0].mean(axis=1) < 0.5
    points[:, 1:] += random.uniform(-0.1, 0.1, points[:, 1:].shape)
    slopes = random.normal(size=(2, 2, dim + 1, 3))

    def ingredients(parts, family, comm):
        mesh = to_mesh(parts, comm=comm)
        elements = [
            basix.ufl.element(family, mesh.basix_cell(), degree, shape=shape)
            for degree, shape in [(2, (dim,)), (1, ())]
        ]
        W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
        functions, index_map = [fem.Function(W), fem.Function(W)], mesh.topology.index_map(dim)
        local = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        beyond = dmesh.compute_midpoints(mesh, dim, local)[:, 0] > 0.5
        for f, of_sides in zip(functions, slopes, strict=True):
            for side, slope in enumerate(of_sides):
                chosen = local[beyond == side]
                f.sub(0).interpolate(lambda x, a=slope: (a[:dim] @ x) ** 2, chosen)
                f.sub(1).interpolate(lambda x, a=slope: a[dim] @ x, chosen)
        return W, functions

    def integrand(trial, test, known):
        (u, p), (v, q), (w, r) = map(ufl.split, (trial, test, known))
        n = ufl.FacetNormal(known.function_space.mesh)
        stress = ufl.avg(r * ufl.grad(u) + p * ufl.grad(w).T)
        return ufl.inner(stress, 2 * ufl.avg(ufl.outer(n, v))) + ufl.inner(
            ufl.jump(u, n), ufl.avg(q)
        )

    W, (f, g) = ingredients([(points, cells[left]), (points, cells[~left])], "P", COMM)
    coupling = dm.Coupling(W.sub(1))
    form = integrand(ufl.TrialFunction(W), ufl.TestFunction(W), f) * coupling.dS(degree=6)
    found = (coupling.assemble(form) @ f.x.petsc_vec).dot(g.x.petsc_vec)

    W, (f, g) = ingredients([(points, cells)], "DG", MPI.COMM_SELF)
    facets = dmesh.locate_entities(W.mesh, dim - 1, lambda x: np.isclose(x[0], 0.5))
    dS = ufl.dS(1, subdomain_data=dmesh.meshtags(W.mesh, dim - 1, facets, 1), degree=6)
    expected = fem.assemble_scalar(fem.form(integrand(f, g, f) * dS))
    assert found == pytest.approx(expected, rel=1e-10)


def test_a_repeated_assembly_reuses_only_what_has_not_changed():
    mesh = to_mesh(two_blocks(3), partitioner=partition_by(lambda k, n: k))
    V, c = space(mesh, "poisson"), constant(mesh, 0.0)
    coupling, f, stack = dm.Coupling(V), fem.Function(V), SpaceStack([V])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    form = (c + f("-")) * ufl.inner(ufl.grad(u)("+")[0], ufl.jump(v)) * coupling.dS
    kept = InterfaceForm(form.integrals(), coupling.geometry, stack)
    last = kept.matrix(coupling.geometry)

    def set_constant():
        c.value = 2

    def set_function_on_one_rank():
        f.x.array[: V.dofmap.index_map.size_local] += COMM.rank == COMM.size - 1
        f.x.scatter_forward()

    def stretch():
        mesh.geometry.x[:, 0] = 2 * mesh.geometry.x[:, 0] - 0.5

    def widen_and_update():
        mesh.geometry.x[:, 1] *= 3
        coupling.update()

    for change in (set_constant, set_function_on_one_rank, stretch, widen_and_update):
        assert kept.matrix(coupling.geometry) is last
        change()
        now = kept.matrix(coupling.geometry)
        fresh = InterfaceForm(form.integrals(), coupling.geometry, stack).matrix(coupling.geometry)
        np.testing.assert_array_equal(now.values, fresh.values)
        if change is not widen_and_update:
            np.testing.assert_array_equal(now.indices, last.indices)
            assert largest(now.values - last.values) > 1e-3
        last = now


@pytest.mark.serial
def test_complex_factors_are_summed_as_by_dense_products():
    random, pair = np.random.default_rng(0), np.array([0, 0, 0, 2, 3, 3])
    rows, columns = random.integers(-1, 7, (4, 5)), random.integers(-1, 9, (4, 4))
    components = np.array([[0, 0, 3], [3, 0, 3], [6, 3, 2]]), np.array([[6, 0, 2], [1, 2, 2]])
    points = Points(pair, random.random(6), random.normal(size=(6, 8)), random.integers(0, 4, 6))
    factors = random.normal(size=(2, 4, 3, 2)) @ [1, 1j] * random.integers(0, 2, (2, 4, 3))
    expected = np.zeros((8, 10), dtype=complex)
    for k, weight, shapes, place in zip(*points, strict=True):
        bases = np.zeros((3, 5)), np.zeros((2, 4))
        for basis, table in zip(bases, components, strict=True):
            for row, (start, first, count) in zip(basis, table, strict=True):
                row[first : first + count] = shapes[start : start + count]
        tensor = weight * bases[0].T @ factors[:, place].T @ bases[1]
        np.add.at(expected, np.ix_(rows[k], columns[k]), tensor)
    pattern, found = PairPattern(rows, columns), np.zeros((7, 9), dtype=complex)
    values = np.zeros(pattern.size, dtype=complex)
    pattern.add(values, points, factors, components)
    found[pattern.places()] = values
    np.testing.assert_allclose(found, expected[:-1, :-1], atol=1e-14)
