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


def build(
    mesh: Mesh,
    physics: str,
    held: Marker,
    *,
    degree: int = 1,
    coefficient: fem.Function | float = 1.0,
    tied: bool = False,
) -> System:
    """Poisson's equation, or elasticity with ν = 0.3, under a uniform volume load."""
    elastic = physics == "elasticity"
    V = fem.functionspace(mesh, ("Lagrange", degree, (3,) if elastic else None))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    flux = 2 * ufl.sym(ufl.grad(u)) + 1.5 * ufl.div(u) * ufl.Identity(3) if elastic else ufl.grad(u)
    a = coefficient * ufl.inner(flux, ufl.grad(v)) * ufl.dx
    L = ufl.inner(fem.Constant(mesh, np.ones(V.value_shape)), v) * ufl.dx
    dofs = fem.locate_dofs_topological(V, 2, locate_entities_boundary(mesh, 2, held))
    bcs = [fem.dirichletbc(fem.Function(V), dofs)]
    if tied:
        problem = dm.LinearProblem(a, L, dm.Coupling(V), bcs=bcs, petsc_options_prefix="tied_")
        problem.assemble()
        return System(problem.A, problem.b, V, bcs, problem)
    A = dolfinx.fem.petsc.assemble_matrix(fem.form(a), bcs=bcs)
    A.assemble()
    b = dolfinx.fem.petsc.assemble_vector(fem.form(L))
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    bcs[0].set(b.array_w)
    return System(A, b, V, bcs)
