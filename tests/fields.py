"""Meshes, spaces and fields for the transfer tests."""

import basix
import basix.ufl
import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh
from physics import interpolated, largest
from solving import unit_mesh

import dolfinx_mortar as dm

PROJECTIONS = ["interpolation", "l2", "pseudo_l2", "patch_l2"]
METHODS = [*PROJECTIONS, "lumped_l2", "clement", "diagonal_l2"]
projections = pytest.mark.parametrize("method", PROJECTIONS)
all_methods = pytest.mark.parametrize("method", METHODS)


def warped(cell, n, amount=0.08, degree=1):
    """The unit cube with its inside bent: non-affine quadrilaterals, and curved hexahedra."""
    mesh = unit_mesh(cell, n)
    if degree > 1:
        element = fem.coordinate_element(
            dmesh.to_type(cell), degree, basix.LagrangeVariant.equispaced
        )
        mesh = fem.interpolate_geometry(mesh, element)
    x = mesh.geometry.x[:, : mesh.topology.dim]
    x += amount * np.sin(np.pi * x) * np.cos(3 * np.roll(x, 1, axis=1))
    return mesh


def space_on(mesh, family, degree, shape=None):
    return fem.functionspace(mesh, (family, degree, shape))


def polynomial(degree, components=1):
    def field(x):
        return np.array(
            [(1 + k + x[0] - (2 + k) * x[1] + 0.5 * x[2]) ** degree for k in range(components)]
        )

    return field


def random_function(V, seed=0):
    u = fem.Function(V)
    u.x.array[:] = np.random.default_rng([seed, V.mesh.comm.rank]).uniform(-1, 1, len(u.x.array))
    u.x.scatter_forward()
    return u


def moved(u, V_to, *arguments, **options):
    return dm.Transfer(u.function_space, V_to, *arguments, **options).apply(u, fem.Function(V_to))


def reproduction_error(V_from, V_to, field, *arguments, **options):
    expected = interpolated(V_to, field).x.array
    result = moved(interpolated(V_from, field), V_to, *arguments, **options)
    return largest(result.x.array - expected, V_to.mesh.comm) / largest(expected, V_to.mesh.comm)
