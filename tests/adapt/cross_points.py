"""Problems whose exact solution is singular where parts of different stiffness meet."""

from itertools import pairwise

import numpy as np
import ufl
from blocks import (
    block,
    facet_tags,
    to_mesh,
)
from dolfinx import fem
from physics import constant, flux, integral, piecewise, space, stiffness
from scipy.optimize import brentq

import dolfinx_mortar as dm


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
