"""An arm on a pin in a plate, from a CalculiX deck to the displacement, as a user would write it.

Prints the lowest displacement, the iterations, the dofs, the seconds since the imports, and the
peak memory of the largest rank in MB.
"""

import resource
import sys
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_mortar as dm

YOUNG, POISSON, PRESSURE = 210e3, 0.3, 0.2


def problem_of(deck: str) -> tuple[dm.LinearProblem, fem.Constant]:
    """The tied problem, and its Young's modulus."""
    data = dm.read_assembly(deck)
    V = fem.functionspace(data.mesh, ("Lagrange", 2, (3,)))
    u, v, young = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(data.mesh, YOUNG)
    strain = ufl.sym(ufl.grad(u)) + POISSON / (1 - 2 * POISSON) * ufl.div(u) * ufl.Identity(3)
    a = young / (1 + POISSON) * ufl.inner(strain, ufl.grad(v)) * ufl.dx(degree=2)
    ds = ufl.Measure("ds", subdomain_data=data.facet_tags)
    L = -PRESSURE * ufl.dot(ufl.FacetNormal(data.mesh), v) * ds(data.physical_groups["TOP"].tag)
    wall = fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(V, 2, data.find("WALL")), V)
    return dm.LinearProblem(a, L, dm.Coupling(V), bcs=[wall], petsc_options_prefix="pin_"), young


if __name__ == "__main__":
    comm, started = MPI.COMM_WORLD, time.perf_counter()
    problem = problem_of(sys.argv[1])[0]
    lowest = comm.allreduce(problem.solve().x.array[2::3].min(initial=0), MPI.MIN)
    seconds = time.perf_counter() - started
    peak = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, MPI.MAX)
    if comm.rank == 0:
        print(lowest, problem.iterations, problem.x.size, seconds, peak)
