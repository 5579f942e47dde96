"""The patch test: a linear solution must be reproduced exactly across the interfaces."""

import numpy as np
import ufl
from blocks import rotation, to_mesh
from dolfinx import fem
from dolfinx import mesh as dmesh
from physics import cell_values, clamp, constant, flux, flux_of_gradient, largest, space, stiffness
from solving import on_left

import dolfinx_mortar as dm


def on_outside(x):
    return (np.isclose(x, 0) | np.isclose(x, 1)).any(axis=0)


class Patch:
    """A linear field on the unit cube, prescribed where `held` and elsewhere loaded by its flux."""

    def __init__(
        self, parts, physics, degree=1, *, size=1.0, offset=0.0, separate=False, warp=None, **mesh
    ):
        self.dim = dim = parts[0][0].shape[1]
        self.size, self.offset, self.rotation = size, offset * size, rotation(dim)
        groups = [[part] for part in parts] if separate else [parts]
        degrees = degree if isinstance(degree, tuple) else [degree] * len(groups)
        orders = mesh.pop("geometry", 1) * np.ones(len(groups), dtype=int)
        place = self.place if warp is None else lambda points: self.place(warp(points))
        self.spaces = [
            space(to_mesh(group, place, degree=order, **mesh), physics, element)
            for group, element, order in zip(groups, degrees, orders, strict=True)
        ]
        rows = dim if physics == "elasticity" else 1
        self.gradient = np.random.default_rng(0).uniform(0.5, 1, (rows, dim))
        self.flux = flux_of_gradient(self.gradient)

    def place(self, points):
        return self.size * points @ self.rotation.T + self.offset

    def unplace(self, x):
        return self.rotation.T @ (x[: self.dim] - self.offset) / self.size

    def exact(self, x):
        return self.gradient @ (x[: self.dim] - self.offset) + self.size

    def load(self, V, loaded):
        mesh, dim = V.mesh, self.dim - 1
        mesh.topology.create_connectivity(dim, dim + 1)
        facets = dmesh.exterior_facet_indices(mesh.topology)
        facets = facets[loaded(self.unplace(dmesh.compute_midpoints(mesh, dim, facets).T))]
        ds = ufl.Measure("ds", mesh, subdomain_data=dmesh.meshtags(mesh, dim, facets, 1))
        traction = constant(mesh, self.flux.reshape(*V.value_shape, -1))
        return ufl.inner(ufl.dot(traction, ufl.FacetNormal(mesh)), ufl.TestFunction(V)) * ds(
            1, degree=4
        )

    def solve(
        self, held=on_left, loaded=on_outside, bcs=None, multiplier="dual", ties=None, **options
    ):
        spaces = self.spaces
        if bcs is None:
            bcs = [clamp(V, lambda x: held(self.unplace(x)), self.exact) for V in spaces]
        a, L = (
            [stiffness(V, dx=ufl.dx(degree=4)) for V in spaces],
            [self.load(V, loaded) for V in spaces],
        )
        a, L, given = (a, L, spaces) if len(spaces) > 1 else (a[0], L[0], spaces[0])
        self.coupling = dm.Coupling(given, multiplier=multiplier, **(ties or {}))
        options.setdefault("method", "direct")
        self.problem = dm.LinearProblem(
            a, L, self.coupling, bcs=bcs, petsc_options_prefix="patch_", **options
        )
        u = self.problem.solve()
        assert isinstance(u, list if len(spaces) > 1 else fem.Function)
        errors = [
            largest(cell_values(flux(f), f.function_space.mesh) - self.flux.ravel())
            for f in (u if len(spaces) > 1 else [u])
        ]
        return max(errors) / np.abs(self.flux).max()

    def multiplier_error(self, k=0, axis=0):
        values = self.problem.multipliers[k].x.array.reshape(-1, len(self.flux))
        return largest(values - self.flux @ self.rotation[:, axis]) / np.abs(self.flux).max()
