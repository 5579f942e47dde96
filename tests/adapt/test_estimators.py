"""The error estimators, against true errors."""

from itertools import pairwise, product

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from blocks import (
    COMM,
    block,
    facet_tags,
    partition_by,
    polar,
    ring,
    rotation,
    t_junction,
    to_mesh,
    two_blocks,
)
from dolfinx import fem
from paper_meshes import levels
from physics import body_load, clamp, constant, flux, integral, piecewise, space, stiffness
from scipy.optimize import brentq
from solving import at_ends, on_left

import dolfinx_mortar as dm

METHODS = ["hierarchical", "bubble", "residual"]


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


def effectivities(problem, error, degree=1):
    methods = METHODS if degree == 1 else ["residual"]
    return np.array([dm.estimate_error(problem, method).total / error for method in methods])


def layered(seed, dim, physics, degree, on_stiff, counts=None):
    """Random boxes and coefficients, with a solution whose flux and values vary along the ties."""
    random = np.random.default_rng(seed)
    cuts, centre = 1 + seed % 2, random.uniform(0.35, 0.65, dim)
    spans = [[(0, c), (c, 1)] if k < cuts else [(0, 1)] for k, c in enumerate(centre)]
    counts = counts or random.integers(*((3, 14) if dim == 2 else (2, 6)), 2**cuts)
    parts = [
        block(*np.transpose(box), n * (1 + (np.arange(dim) >= cuts)), 0.2, seed)
        for box, n in zip(product(*spans), counts, strict=True)
    ]
    rho, mesh = 10 ** random.uniform(0, random.choice([1, 3, 6]), len(parts)), to_mesh(parts)
    k = piecewise(
        mesh, lambda x: rho[2 ** np.arange(cuts)[::-1] @ (x[:cuts] > centre[:cuts, None])]
    )
    V, x, n = space(mesh, physics, degree), ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)

    def waves():
        slopes, phases = (constant(mesh, random.uniform(-3, 3, s)) for s in [(dim, dim), dim])
        fields = [ufl.sin(phase) for phase in slopes * x + phases]
        return ufl.as_vector(fields) if V.value_shape else fields[0]

    # The solution is w / k + g. The first has a continuous flux, and a load takes up the second's.
    away = 3 * (x - constant(mesh, centre))
    w = waves() * away[0] * (away[1] if cuts == 2 else 1)
    g = waves() * constant(mesh, 10 ** random.uniform(-1.5, 1.5) / np.sqrt(rho.max() * rho.min()))
    tags = facet_tags(mesh, {1: lambda x, _: abs(x[:dim] - 0.5).max(axis=0) > 0.4999})
    v, ds = ufl.TestFunction(V), ufl.ds(subdomain_data=tags, degree=4)
    L = ufl.inner(w + k * g - ufl.div(flux(w)) - k * ufl.div(flux(g)), v) * ufl.dx(degree=4)
    L += ufl.inner(k * ufl.dot(flux(g), n), v) * ds + ufl.inner(ufl.dot(flux(w), n), v) * ds(1)
    a = stiffness(V, k) + ufl.inner(k * ufl.TrialFunction(V), v) * ufl.dx
    coupling = dm.Coupling(V, non_mortar=np.argsort(-rho if on_stiff else rho).tolist())
    problem = dm.LinearProblem(a, L, coupling, method="direct", petsc_options_prefix="p_")
    u = problem.solve()
    stress, slope, value = (f(u) - f(w) / k - f(g) for f in (flux, ufl.grad, lambda u: u))
    energy = k * (ufl.inner(stress, slope) + ufl.inner(value, value)) * ufl.dx(degree=5)
    return problem, np.sqrt(integral(energy).real)


@pytest.mark.parametrize("on_stiff", [False, True])
@pytest.mark.parametrize(
    ("dim", "physics", "degree"),
    [(2, "poisson", 1), (2, "poisson", 2), (2, "elasticity", 1), (3, "poisson", 1)],
)
def test_random_jumps_of_the_coefficient(dim, physics, degree, on_stiff):
    for seed in range(10, 18 if dim == 2 else 14):
        ratios = effectivities(*layered(seed, dim, physics, degree, on_stiff), degree)
        assert all((ratios > 0.5) & (ratios < [2, 2, 3][-len(ratios) :])), (seed, ratios)


@pytest.mark.parametrize("counts", [(2, 20), (20, 2)])
def test_a_multiplier_on_a_stiff_side_that_is_much_finer_or_coarser(counts):
    for seed in range(0, 20, 2):
        hierarchical, _, residual = effectivities(*layered(seed, 2, "poisson", 1, True, counts))
        assert 0.5 < hierarchical < 2, seed
        assert 0.5 < residual < 3, seed


def sectors(rays, counts, dim, boxes=False):
    """A part between each two rays from the origin. One of 180° has no node there."""
    parts = []
    for k, ((start, end), n) in enumerate(zip(pairwise(rays), counts, strict=True)):
        flat = np.isclose(end - start, np.pi)
        low, sizes = [-1.0 * flat, 0, 0][:dim], [2 * n + 1 if flat else n, n, n][:dim]
        points, cells = block(low, [1] * dim, sizes, 0.2, k, boxes)
        sides = np.array([start, start + np.pi / 2 if flat else end])
        points[:, :2] = points[:, :2] @ np.column_stack([np.cos(sides), np.sin(sides)])
        parts.append((points, cells))
    return parts


def slowest_function(rays, rho):
    """The exponent of `r^α (a cos αφ + b sin αφ)`, and `a` and `b` from each sector's middle.

    Unless the sectors close, it vanishes on the first ray and has no flux through the last.
    """
    closed, widths = np.isclose(rays[-1], 2 * np.pi), np.diff(rays)

    def transfer(alpha, count, last=1.0):
        """Takes the value and the flux from the first ray through some sectors."""
        result = np.eye(2)
        for k in range(count):
            turn = alpha * widths[k] * (last if k == count - 1 else 1)
            c, s = np.cos(turn), np.sin(turn)
            result = np.array([[c, s / rho[k]], [-s * rho[k], c]]) @ result
        return result

    def mismatch(alpha):
        whole = transfer(alpha, len(rho))
        return 2 - np.trace(whole) if closed else whole[1, 1]

    grid = np.geomspace(0.1 * np.sqrt(min(rho) / max(rho)), 1, 200)
    k = next(k for k, alpha in enumerate(grid) if mismatch(alpha) < 0)
    alpha = brentq(mismatch, grid[k - 1], grid[k], xtol=1e-15)
    whole = transfer(alpha, len(rho))
    start = [whole[0, 1], 1 - whole[0, 0]] if closed else [0, 1]
    pairs = np.array([transfer(alpha, k + 1, 0.5) @ start / [1, rho[k]] for k in range(len(rho))])
    return alpha, pairs / abs(pairs[:, 0]).max()


def cross_point(
    degrees, rho, counts, dim=2, physics="poisson", degree=1, *, on_stiff, held="all", **keywords
):
    """The problem that the slowest function solves, and its true error. In 3D, elastic shear.

    It is fixed on `"all"` of the outer boundary, on that of the `"first"` part, or `"nowhere"`.
    """
    rays, rho = np.radians(degrees), np.array(rho, dtype=float)
    mesh = to_mesh(sectors(rays, counts, dim, keywords.pop("boxes", False)))
    V, x = space(mesh, physics, degree), ufl.real(ufl.SpatialCoordinate(mesh))
    (alpha, pairs), middles = slowest_function(rays, rho), (rays[1:] + rays[:-1]) / 2

    def sector(x):
        return np.searchsorted(rays, np.arctan2(x[1], x[0]) % (2 * np.pi)) - 1

    k, c, s, a, b = (
        ufl.real(piecewise(mesh, lambda x, values=values: values[sector(x)]))
        for values in (rho, np.cos(middles), np.sin(middles), *pairs.T)
    )
    alpha = ufl.real(constant(mesh, alpha))
    angle = alpha * ufl.atan2(c * x[1] - s * x[0], c * x[0] + s * x[1])
    exact = (x[0] ** 2 + x[1] ** 2) ** (alpha / 2) * (a * ufl.cos(angle) + b * ufl.sin(angle))
    exact = ufl.as_vector([0, 0, exact]) if V.value_shape else exact

    def on_rays(x, rays=rays):
        turned = np.outer(np.exp(-1j * rays), x[0] + 1j * x[1])
        return ((abs(turned.imag) < 1e-9) & (turned.real > -1e-9)).any(axis=0)

    def on_ends(x, _=None):
        return (abs(x[2] - 0.5) > 0.4999) & (dim == 3)

    def outside(x, _=None):
        return ~on_rays(x) & ~on_ends(x)

    def clamped(x, inside):
        chosen = {"all": True, "first": sector(inside) == 0, "nowhere": False}[held]
        return outside(x) & chosen | on_rays(x, rays[:1]) & (degrees[-1] < 360)

    def dofs(W, where):
        return fem.locate_dofs_topological(W, dim - 1, facet_tags(mesh, {1: where}).indices)

    given = fem.Function(V)
    given.interpolate(fem.Expression(exact, V.element.interpolation_points, comm=mesh.comm))
    bcs = [fem.dirichletbc(given, dofs(V, clamped))]
    for W in [V.sub(0), V.sub(1)] if V.value_shape else []:
        bcs.append(fem.dirichletbc(constant(mesh, 0), dofs(W, on_ends), W))
    ds = ufl.ds(1, subdomain_data=facet_tags(mesh, {1: outside}), degree=8)
    traction = k * ufl.dot(flux(exact), ufl.FacetNormal(mesh))
    order = np.argsort(-rho if on_stiff else rho).tolist()
    problem = dm.LinearProblem(
        stiffness(V, k),
        ufl.inner(traction, ufl.TestFunction(V)) * ds,
        dm.Coupling(V, non_mortar=order, multiplier=keywords.pop("multiplier", "dual")),
        bcs=bcs,
        petsc_options_prefix="cross_",
        **{"method": "direct"} | keywords,
    )
    u = problem.solve()
    # No quadrature sees the exact solution's energy in the cells, so it is taken from the boundary.
    rest = k * ufl.inner(flux(u) - 2 * flux(exact), ufl.grad(u)) * ufl.dx(degree=10)
    return problem, np.sqrt(integral(ufl.inner(traction, exact) * ds + rest).real)


QUARTERS = [0, 90, 180, 270, 360]


@pytest.mark.parametrize("on_stiff", [False, True])
@pytest.mark.parametrize(
    ("dim", "physics", "degree", "keywords"),
    [
        (2, "poisson", 1, {}),
        (2, "poisson", 1, {"boxes": True}),
        (2, "poisson", 1, {"multiplier": "standard"}),
        (2, "poisson", 2, {}),
        (2, "poisson", "CR", {}),
        (3, "poisson", 1, {}),
        (3, "poisson", 2, {}),
        (3, "elasticity", 1, {}),
    ],
)
def test_a_checkerboard_of_any_contrast(dim, physics, degree, keywords, on_stiff):
    counts = (5, 7, 6, 4) if dim == 2 else (3, 4, 3, 2)
    for contrast, held in product([10, 1e3, 1e8], ["all", "first"]):
        given = QUARTERS, [contrast, 1] * 2, counts, dim, physics, degree
        found = cross_point(*given, on_stiff=on_stiff, held=held, **keywords)
        ratios = effectivities(*found, degree)
        assert all((ratios > 0.5) & (ratios < 2)), (contrast, held, ratios)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_estimate_becomes_exact_as_the_contrast_grows(dim):
    found = cross_point(QUARTERS, [1e8, 1] * 2, (3, 4, 3, 2), dim, on_stiff=False)
    assert effectivities(*found) == pytest.approx([1, 1, 1], rel=0.01)


@pytest.mark.parametrize("on_stiff", [False, True])
@pytest.mark.parametrize(
    ("dim", "degrees", "stiff"),
    [
        (2, [0, 50, 110, 170, 250, 300, 360], [1, 0, 0, 1, 0, 0]),
        (2, [0, 60, 120, 180, 360], [0, 1, 0, 1]),
        (3, [0, 60, 120, 180, 360], [0, 1, 0, 1]),
        (2, [0, 70, 180], [0, 1]),
    ],
    ids=["six parts", "flat side", "flat side in 3D", "fixed boundary"],
)
def test_random_cross_points(dim, degrees, stiff, on_stiff):
    for seed in range(6 if dim == 2 else 2):
        random = np.random.default_rng(seed)
        rho = 10 ** (np.multiply(stiff, random.uniform(2, 7)) + random.random(len(stiff)))
        counts = random.integers(*((3, 9) if dim == 2 else (2, 5)), len(stiff))
        ratios = effectivities(*cross_point(degrees, rho, counts, dim, on_stiff=on_stiff))
        assert all((ratios > 0.5) & (ratios < 2)), (seed, ratios)


@pytest.mark.parametrize("method", ["multigrid", "block", "subspace_cg"])
@pytest.mark.parametrize("held", ["first", "nowhere"])
def test_a_cross_point_leaves_any_solver_as_it_was(method, held):
    given = QUARTERS, [1e3, 1] * 2, (5, 7, 6, 4)
    keywords = {"on_stiff": True, "held": held, "allow_floating": held == "nowhere"}
    direct, error = cross_point(*given, **keywords)
    problem, _ = cross_point(*given, method=method, **keywords)
    steps, values = problem.solver.getIterationNumber(), problem.u.x.array.copy()
    total = dm.estimate_error(problem).total
    assert total == pytest.approx(dm.estimate_error(direct).total, rel=1e-4)
    assert 0.5 < total / error < 2
    assert problem.solver.getIterationNumber() == steps
    assert np.array_equal(problem.u.x.array, values)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_cross_point_depends_on_no_partition_unit_or_direction(dim):
    parts, found = sectors(np.radians([0, 60, 120, 180, 360]), (3, 4, 2, 3), dim), []
    for groups, scale, turn, keywords in [
        ([parts], 1, np.eye(dim), {"comm": MPI.COMM_SELF}),
        ([parts], 1e4, rotation(dim), {"partitioner": partition_by(lambda k, _: k)}),
        ([parts], 1e-5, np.eye(dim), {"partitioner": partition_by(lambda *_: 1)}),
        ([[part] for part in parts], 1, rotation(dim), {}),
    ]:
        forward = scale * turn

        def plain(x, forward=forward):
            return (x[:dim].T @ np.linalg.inv(forward)).T

        def rho(x, scale=scale, plain=plain):
            x = plain(x)
            return np.where((x[1] < 0) | (x[1] > np.sqrt(3) * abs(x[0])), 1e4, 1) / scale**3

        meshes = [to_mesh(group, lambda x, f=forward: x @ f, **keywords) for group in groups]
        spaces = [space(mesh, "poisson") for mesh in meshes]
        problem = dm.LinearProblem(
            [stiffness(V, piecewise(V.mesh, rho)) for V in spaces],
            [body_load(V) for V in spaces],
            dm.Coupling(spaces[::-1], non_mortar=[1, 3] if len(spaces) == 1 else [0, 2]),
            bcs=[clamp(V, lambda x, plain=plain: plain(x)[1] < -0.999) for V in spaces],
            method="direct",
            petsc_options_prefix="p_",
        )
        problem.solve()
        found.append([dm.estimate_error(problem, method).relative for method in METHODS])
    assert np.array(found) == pytest.approx(np.array([found[0]] * 4), rel=1e-6)


def test_parts_that_are_not_tied_may_jump_at_a_cross_point():
    V = space(to_mesh(sectors(np.radians(QUARTERS), (3, 4, 3, 2), 2)), "poisson")
    k = piecewise(V.mesh, lambda x: np.where(x[0] * x[1] > 0, 1e6, 1))
    tags = facet_tags(V.mesh, {1: lambda x, _: abs(x[0]) < 1e-9})
    coupling = dm.Coupling(V, interfaces=[dm.Tie((tags, 1), (tags, 1))])
    bcs = [clamp(V, lambda x: abs(x[1]) > 0.999, lambda x: x[1])]
    given = stiffness(V, k), body_load(V, 0.0), coupling
    problem = dm.LinearProblem(*given, bcs=bcs, method="direct", petsc_options_prefix="p_")
    problem.solve()
    assert all(dm.estimate_error(problem, method).total < 1e-9 for method in METHODS)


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
