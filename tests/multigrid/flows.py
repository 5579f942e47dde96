"""Stokes flow and its relatives as mixed problems, and a check of their solutions."""

from functools import cache
from itertools import count

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import ufl
from blocks import COMM, block, to_mesh
from dolfinx import fem
from petsc4py import PETSc
from physics import constant, interpolated, piecewise
from scipy.sparse import diags_array
from scipy.sparse.linalg import splu
from solving import gathered, on_left
from ufl import div, grad, inner

import dolfinx_mortar as dm

numbers = count()
dx = ufl.dx(degree=4)


def element(family, degree, vector=False):
    if family == "MINI":
        scalar = basix.ufl.enriched_element([element("P", 1), element("Bubble", 3)])
        return basix.ufl.blocked_element(scalar, shape=(2,))
    return basix.ufl.element(family, "triangle", degree, shape=(2,) if vector else None)


TAYLOR_HOOD = ("P", 2, True), ("P", 1)


@cache
def square(n):
    return to_mesh([block([0, 0], [1, 1], n)])


def walls(x):
    return on_left(x) | (abs(x[1] - 0.5) > 0.4999)


def everywhere(x):
    return walls(x) | (x[0] > 0.9999)


def swirl(x):
    return np.array([(2 * x[1] - 1) * x[0] * (1 - x[0]), (1 - 2 * x[0]) * x[1] * (1 - x[1])])


def fixed(V, where, field=None):
    """A condition on a space or subspace."""
    own = V.collapse()[0] if V.component() else V
    values = fem.Function(own) if field is None else interpolated(own, field)
    if own is V:
        return fem.dirichletbc(values, fem.locate_dofs_geometrical(V, where))
    return fem.dirichletbc(values, fem.locate_dofs_geometrical((V, own), where), V)


def flow_forms(u, p, v, q, mesh, mu=1, contrast=1, drag=0, storage=0, leak=0, signs=(-1, -1)):
    """Stokes flow, mixed elasticity or Biot's equations, all in one compiled form."""
    viscosity = piecewise(
        mesh, lambda x: mu * np.where(x[0] + x[1] < 0.7 * x.max(initial=0), contrast, 1)
    )
    drag, storage, leak, s, t = (constant(mesh, c) for c in (drag, storage, leak, *signs))
    a = viscosity * inner(2 * ufl.sym(grad(u)), grad(v)) + drag * inner(u, v)
    a += s * inner(p, div(v)) + t * inner(div(u), q)
    a -= s * t * (storage * inner(p, q) + leak * inner(grad(p), grad(q)))
    return a * dx


def random_load(V, v, size=1):
    f = fem.Function(V.collapse()[0] if V.component() else V)
    f.x.array[:] = size * np.random.default_rng(COMM.rank).normal(1, 1, len(f.x.array))
    f.x.scatter_forward()
    return inner(f, v) * dx


def stock_flow(mesh, elements=TAYLOR_HOOD, where=walls, pin=False, length=1, options=None, **given):
    """A stock problem with the one line. The velocity is the field that is a vector."""
    W = fem.functionspace(mesh, basix.ufl.mixed_element([element(*each) for each in elements]))
    order = slice(None, None, 1 if W.sub(0).value_shape else -1)
    (V, Q), trial, test = (
        each[order] for each in ([W.sub(0), W.sub(1)], ufl.TrialFunctions(W), ufl.TestFunctions(W))
    )
    speed = length**2 / (abs(given.get("mu", 1)) + given.get("drag", 0) * length**2)
    bcs = [fixed(V, where, None if where is everywhere else lambda x: speed * swirl(x))]
    bcs += [fixed(Q, lambda x: abs(x).sum(axis=0) < 1e-9)] if pin else []
    a = flow_forms(*trial, *test, mesh, **given)
    if length != 1:
        mesh.geometry.x[:] *= length
    problem = dolfinx.fem.petsc.LinearProblem(
        a,
        random_load(V, test[0]),
        bcs=bcs,
        petsc_options_prefix=f"mixed{next(numbers)}_",
        petsc_options=options,
    )
    return problem, dm.setup_multigrid(problem.solver, W, bcs=bcs)


def whole(values):
    return np.concatenate(COMM.allgather(np.array(values)))


def field_numbers(spaces):
    """That of each dof of all ranks."""
    fields = []
    for k, V in enumerate(spaces):
        own = np.full(len(fem.Function(V).x.array), k)
        for j in range(V.num_sub_spaces * V.ufl_element().is_mixed):
            own[V.sub(j).dofmap.list] = j
        fields.append(own[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs])
    return whole(np.concatenate(fields))


def assert_solved(problem, *, floating=False, transposed=False, tolerance=1e-6):
    """Compare each field with SciPy's. A `floating` last field may differ by a constant."""
    functions = problem.u if isinstance(problem.u, list) else [problem.u]
    fields = field_numbers([u.function_space for u in functions])
    A = gathered(problem.A.convert("aij", PETSc.Mat()))
    A, b, x = A.T if transposed else A, whole(problem.b.array), whole(problem.x.array)
    kept = np.arange(len(b)) != (np.flatnonzero(fields == fields.max())[0] if floating else -1)
    A, rows, columns = A[kept][:, kept], 1.0, 1.0
    for _ in range(20):  # Ruiz's scaling takes out the units.
        r, c = (abs(A).max(axis=axis).toarray().ravel() ** -0.5 for axis in (1, 0))
        A, rows, columns = diags_array(r) @ A @ diags_array(c), r * rows, c * columns
    factors, load, exact = splu(A.tocsc()), rows * b[kept], np.zeros_like(x)
    first = factors.solve(load)
    exact[kept] = columns * (first + factors.solve(load - A @ first))
    for k in range(fields.max() + 1):
        error = (x - exact)[fields == k]
        error -= error.mean() * (floating and k == fields.max())
        assert abs(error).max() < tolerance * abs(exact[fields == k]).max(), k


def navier_stokes(a, w, inertia):
    """The residual of a flow that a body force stirs."""
    W = w.function_space
    u, v, x = ufl.split(w)[0], ufl.TestFunctions(W)[0], ufl.SpatialCoordinate(W.mesh)
    return ufl.action(a, w) + inner(constant(W.mesh, inertia) * grad(u) * u - ufl.perp(x), v) * dx
