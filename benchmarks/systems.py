"""Assembled linear systems to time solvers on."""

from collections.abc import Callable
from dataclasses import dataclass, field

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, locate_entities_boundary
from petsc4py import PETSc

import dolfinx_mortar as dm

type Marker = Callable[[np.ndarray], np.ndarray]


@dataclass
class System:
    """`A x = b` on the space `V`; `owner` keeps whatever the matrix belongs to alive."""

    A: PETSc.Mat
    b: PETSc.Vec
    V: fem.FunctionSpace
    bcs: list[fem.DirichletBC]
    owner: object = field(default=None, repr=False)
    definite: bool = True


def everywhere(x: np.ndarray) -> np.ndarray:
    """Marks the whole boundary."""
    return np.ones(x.shape[1], dtype=bool)


def lowest(mesh: Mesh, axis: int = 2, share: float = 1e-6) -> Marker:
    """Marks the boundary within a share of the mesh's extent from its lower end."""
    along = mesh.geometry.x[:, axis]
    low = mesh.comm.allreduce(along.min(initial=np.inf), op=MPI.MIN)
    high = mesh.comm.allreduce(along.max(initial=-np.inf), op=MPI.MAX)
    return lambda x: x[axis] <= low + share * (high - low)


def cellwise(mesh: Mesh, cells: np.ndarray, value: float) -> fem.Function:
    """A coefficient that is `value` on the given cells and one elsewhere."""
    coefficient = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    coefficient.x.array[:] = 1
    coefficient.x.array[coefficient.function_space.dofmap.list[cells, 0]] = value
    return coefficient


def _held(V: fem.FunctionSpace, held: Marker) -> list[fem.DirichletBC]:
    dim = V.mesh.topology.dim - 1
    dofs = fem.locate_dofs_topological(V, dim, locate_entities_boundary(V.mesh, dim, held))
    return [fem.dirichletbc(fem.Function(V), dofs)]


def assembled(a: ufl.Form, L: ufl.Form, held: Marker, *, definite: bool = True) -> System:
    """The system of two forms, as DOLFINx assembles it, with zeros on the marked boundary."""
    V = a.arguments()[0].ufl_function_space()
    bcs = _held(V, held)
    A = dolfinx.fem.petsc.assemble_matrix(fem.form(a), bcs=bcs)
    A.assemble()
    b = dolfinx.fem.petsc.assemble_vector(fem.form(L))
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    bcs[0].set(b.array_w)
    return System(A, b, V, bcs, definite=definite)


def build(
    mesh: Mesh,
    physics: str,
    held: Marker,
    *,
    degree: int = 1,
    coefficient: fem.Function | float = 1.0,
    poisson: float = 0.3,
    tied: bool = False,
) -> System:
    """Poisson's equation, or elasticity with the given ratio, under a uniform volume load."""
    elastic, dim = physics == "elasticity", mesh.geometry.dim
    V = fem.functionspace(mesh, ("Lagrange", degree, (dim,) if elastic else None))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    flux, lame = ufl.grad(u), fem.Constant(mesh, 2 * poisson / (1 - 2 * poisson))
    if elastic:
        flux = 2 * ufl.sym(flux) + lame * ufl.div(u) * ufl.Identity(dim)
    a = coefficient * ufl.inner(flux, ufl.grad(v)) * ufl.dx
    L = ufl.inner(fem.Constant(mesh, np.ones(V.value_shape)), v) * ufl.dx
    if not tied:
        return assembled(a, L, held)
    bcs = _held(V, held)
    problem = dm.LinearProblem(a, L, dm.Coupling(V), bcs=bcs, petsc_options_prefix="tied_")
    problem.assemble()
    return System(problem.A, problem.b, V, bcs, problem)
