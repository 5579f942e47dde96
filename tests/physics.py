"""Poisson's equation and linear elasticity behind one interface."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

IS_COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)


def space(mesh, physics, degree=1):
    shape = (mesh.geometry.dim,) if physics == "elasticity" else None
    return fem.functionspace(mesh, ("CR", 1, shape) if degree == "CR" else ("P", degree, shape))


def flux(u):
    """The gradient of a scalar, or the stress of a displacement."""
    if u.ufl_shape == ():
        return ufl.grad(u)
    return 2 * ufl.sym(ufl.grad(u)) + 1.5 * ufl.div(u) * ufl.Identity(len(u))


def flux_of_gradient(gradient):
    if gradient.shape[0] == 1:
        return gradient
    return gradient + gradient.T + 1.5 * np.trace(gradient) * np.eye(len(gradient))


def stiffness(V, coefficient=1, dx=ufl.dx):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return coefficient * ufl.inner(flux(u), ufl.grad(v)) * dx


def constant(mesh, value):
    return fem.Constant(mesh, np.array(value, dtype=default_scalar_type))


def body_load(V, value=1.0):
    force = constant(V.mesh, np.full(V.value_shape, value))
    return ufl.inner(force, ufl.TestFunction(V)) * ufl.dx


def interpolated(V, field):
    function = fem.Function(V)
    function.interpolate(field)
    return function


def clamp(V, where, field=None):
    values = fem.Function(V) if field is None else interpolated(V, field)
    return fem.dirichletbc(values, fem.locate_dofs_geometrical(V, where))


def integral(form):
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def largest(values, comm=MPI.COMM_WORLD):
    return comm.allreduce(np.abs(values).max(initial=0), op=MPI.MAX)


def cell_values(expression, mesh):
    """An expression at one point in each owned cell."""
    dim = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    values = fem.Expression(expression, np.full((1, dim), 0.25), comm=mesh.comm).eval(mesh, cells)
    return values.reshape(len(cells), np.prod(expression.ufl_shape, dtype=int))


def piecewise(mesh, field):
    """A coefficient that is constant on each cell."""
    return interpolated(fem.functionspace(mesh, ("DG", 0)), field)
