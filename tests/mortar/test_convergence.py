"""Rates of convergence against a smooth exact solution."""

import numpy as np
import pytest
import ufl
from blocks import polar, ring, to_mesh, two_blocks
from physics import clamp, flux, integral, piecewise, space, stiffness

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
    return np.sqrt(abs(integral(ufl.inner(expression, expression) * ufl.dx(degree=6))))


def errors(physics, dim, n, degree=1, multiplier="dual"):
    mesh = to_mesh(two_blocks(dim, (2 * n, 3 * n), jitter=0.15))
    V = space(mesh, physics, degree)
    solution = exact(ufl.SpatialCoordinate(mesh), physics, ufl)
    L = ufl.inner(-ufl.div(flux(solution)), ufl.TestFunction(V)) * ufl.dx(degree=4)
    bc = clamp(
        V,
        lambda x: (np.abs(x[:dim] - 0.5) > 0.499).any(axis=0),
        lambda x: exact(x[:dim], physics, np),
    )
    problem = dm.LinearProblem(
        stiffness(V),
        L,
        dm.Coupling(V, multiplier=multiplier),
        bcs=[bc],
        petsc_options_prefix="rate_",
        petsc_options={"ksp_rtol": 1e-10},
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


@pytest.mark.parametrize("multiplier", ["dual", "standard", "constant"])
@pytest.mark.parametrize(("dim", "n"), [(2, 8), (3, 2)])
def test_quadratic_elements(multiplier, dim, n):
    coarse, fine = (errors("poisson", dim, m, 2, multiplier) for m in (n, 2 * n))
    l2, h1, _ = np.log2(np.divide(coarse, fine))
    assert 2.9 < l2 < 3.2
    assert 1.9 < h1 < 2.2


@pytest.mark.parametrize(
    ("degree", "multiplier"), [(1, "standard"), (1, "constant"), ("CR", "dual")]
)
def test_other_multipliers(degree, multiplier):
    coarse, fine = (errors("poisson", 2, n, degree, multiplier) for n in (8, 16))
    l2, h1, flux_order = np.log2(np.divide(coarse, fine))
    assert 1.9 < l2 < 2.2
    assert 0.95 < h1 < 1.1
    assert flux_order > 0.5


def shell_panel(x):
    """From a box, a sixth of the spherical shell between the radii 1 and 2."""
    direction = np.column_stack([np.ones(len(x)), np.tan(np.pi / 2 * (x[:, 1:] - 0.5))])
    return (1 + x[:, :1]) * direction / np.linalg.norm(direction, axis=1, keepdims=True)


def lame_errors(dim, degree, multiplier, n):
    """A thick cylinder or sphere under inner pressure, cut at the middle radius."""
    if dim == 2:
        parts = [ring((1, 1.5), (n, 12 * n)), ring((1.5, 2), (n + n // 2, 17 * n), turn=0.1)]
        mesh = to_mesh(parts, weld=polar, degree=degree)
    else:
        parts = two_blocks(3, (2 * n, 3 * n), jitter=0)
        mesh = to_mesh(parts, shell_panel, degree=degree)
    V, x = space(mesh, "elasticity", degree), ufl.SpatialCoordinate(mesh)
    # Free of traction at the radius 2, for the Lamé constants 1.5 and 1 of `flux`.
    uniform = 2 * (dim - 1) / 2**dim / (2 + 1.5 * dim)
    solution = (uniform + ufl.dot(x, x) ** (-dim / 2)) * x

    def values(x):
        return (uniform + np.linalg.norm(x, axis=0) ** -dim) * x[:dim]

    def held(x):
        cut = np.isclose(np.abs(x[1:]).max(axis=0), x[0]) & (dim == 3)
        return np.isclose(np.linalg.norm(x, axis=0), 1) | cut

    coupling = dm.Coupling(V, multiplier=multiplier)
    problem = dm.LinearProblem(
        stiffness(V, dx=ufl.dx(degree=2 * degree)),
        None,
        coupling,
        bcs=[clamp(V, held, values)],
        petsc_options_prefix="lame_",
        petsc_options={"ksp_rtol": 1e-10},
    )
    error = problem.solve() - solution
    return norm(error), norm(ufl.grad(error))


@pytest.mark.parametrize(
    ("dim", "degree", "multiplier", "n"),
    [
        *((2, degree, kind, 4) for degree in (1, 2) for kind in ("dual", "standard", "constant")),
        (3, 1, "dual", 4),
        (3, 2, "dual", 2),
        (3, 2, "standard", 2),
    ],
)
def test_lame(dim, degree, multiplier, n):
    coarse, fine = (lame_errors(dim, degree, multiplier, m) for m in (n, 2 * n))
    l2, h1 = np.log2(np.divide(coarse, fine))
    assert l2 > degree + 0.85
    assert h1 > degree - 0.15


@pytest.mark.parametrize("counts", [(4, 32), (32, 4)])
@pytest.mark.parametrize("multiplier", ["dual", "standard", "constant"])
def test_the_default_side_is_accurate_at_a_high_contrast(counts, multiplier):
    """The right block is a million times stiffer. No tie can beat exact values on the cut."""
    mesh = to_mesh(two_blocks(2, counts))
    V, x = space(mesh, "poisson"), ufl.SpatialCoordinate(mesh)
    kappa = piecewise(mesh, lambda x: np.where(x[0] < 0.5, 1, 1e6))
    potential = (x[0] - 0.5) * ufl.sin(ufl.pi * x[1])
    L = ufl.inner(-ufl.div(ufl.grad(potential)), ufl.TestFunction(V)) * ufl.dx(degree=4)

    def values(x):
        return (x[0] - 0.5) * np.sin(np.pi * x[1]) * np.where(x[0] < 0.5, 1, 1e-6)

    def energy_error(coupling, cut=np.nan):
        bc = clamp(
            V, lambda x: (abs(x[:2] - 0.5) > 0.499).any(axis=0) | np.isclose(x[0], cut), values
        )
        problem = dm.LinearProblem(
            stiffness(V, kappa), L, coupling, bcs=[bc], petsc_options_prefix="jump_"
        )
        return norm(ufl.sqrt(kappa) * ufl.grad(problem.solve() - potential / kappa))

    default = energy_error(dm.Coupling(V, multiplier=multiplier))
    assert default < 1.05 * energy_error(dm.Coupling(V), cut=0.5)
    if counts == (32, 4):
        assert energy_error(dm.Coupling(V, multiplier=multiplier, non_mortar=[1])) > 1.5 * default
