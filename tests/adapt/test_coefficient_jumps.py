"""The error estimators where the coefficient jumps across a tie, against true errors."""

from itertools import product

import numpy as np
import pytest
import ufl
from blocks import (
    block,
    facet_tags,
    to_mesh,
)
from effectivities import effectivities
from physics import constant, flux, integral, piecewise, space, stiffness

import dolfinx_mortar as dm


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
