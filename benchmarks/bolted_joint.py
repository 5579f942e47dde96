"""Two plates and a bolt with friction, from a deck to the forces, as a user would write it.

Prints the clamping force, the pull, the Newton steps, their linear iterations, and the dofs.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from pin_joint import POISSON, YOUNG

import dolfinx_mortar as dm

PULL = 0.01


def problem_of(deck: str) -> dm.ContactProblem:
    """The bolt is too short, and the end of the upper plate is pulled away."""
    data = dm.read_assembly(deck)
    V = fem.functionspace(data.mesh, ("Lagrange", 2, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strain = ufl.sym(ufl.grad(u)) + POISSON / (1 - 2 * POISSON) * ufl.div(u) * ufl.Identity(3)
    a = YOUNG / (1 + POISSON) * ufl.inner(strain, ufl.grad(v)) * ufl.dx(degree=2)
    L = ufl.inner(fem.Constant(data.mesh, np.zeros(3)), v) * ufl.dx(degree=1)
    ends = {"WALL": np.zeros(3), "GRIP": np.array([PULL, 0, 0])}
    bcs = [fem.dirichletbc(value, data.dofs(V, name), V) for name, value in ends.items()]
    return dm.ContactProblem(a, L, contacts=data.contacts, bcs=bcs, petsc_options_prefix="bolt_")


if __name__ == "__main__":
    problem = problem_of(sys.argv[1])
    problem.solve()
    plates, head, _ = problem.forces
    linear = problem.solver.getConvergenceHistory()[1].sum()
    if MPI.COMM_WORLD.rank == 0:
        print(head[2], head[0] - plates[0], problem.iterations, linear, problem.x.size)
