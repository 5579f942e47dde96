# # Crouzeix-Raviart multigrid with convection and negative reaction
#
# Two halves of a square, whose meshes do not match, carry `-Δu + b·∇u - k²u = 1`. The problem is
# neither symmetric nor definite. A W-cycle over nested meshes solves it at a rate that does not
# depend on their number, provided that the coarsest resolves the waves.

# +
import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import dolfinx_mortar as dm

parser = argparse.ArgumentParser()
parser.add_argument("--levels", type=int, default=7)
comm = MPI.COMM_WORLD

levels = [
    [
        mesh.create_rectangle(comm, [[0, 0], [0.5, 1]], [1, 2]),
        mesh.create_rectangle(comm, [[0.5, 0], [1, 1]], [2, 3]),
    ]
]
for _ in range(parser.parse_args().levels - 1):
    levels.append(dm.refine(levels[-1]))


def waves(halves: list[mesh.Mesh]) -> dm.LinearProblem:
    """The problem on one level, to be solved by the cycle alone. By default GMRES would use it."""
    spaces = [fem.functionspace(half, ("CR", 1)) for half in halves]
    a, L, bcs = [], [], []
    for V in spaces:
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a.append(
            (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(4 * u.dx(0) - 70 * u, v)) * ufl.dx
        )
        L.append(ufl.inner(1.0, v) * ufl.dx)
        outside = fem.locate_dofs_geometrical(
            V, lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.5)
        )
        bcs.append(fem.dirichletbc(fem.Function(V), outside))
    options = {"ksp_type": "richardson"}
    return dm.LinearProblem(
        a, L, dm.Coupling(spaces), bcs=bcs, petsc_options=options, petsc_options_prefix="waves_"
    )


problems = [waves(halves) for halves in levels]
# -

# ## Too coarse a start

# +
dm.setup_nested_multigrid(problems[:3])
try:
    problems[2].solve()
except dm.ConvergenceError as error:
    PETSc.Sys.Print(error)
# -

# ## From the third mesh on

# +
for last in range(3, len(problems)):
    for smoother in ("richardson", "gauss_seidel"):
        problem = problems[last]
        dm.setup_nested_multigrid(problems[2 : last + 1], smoother=smoother)
        problem.solve()
        PETSc.Sys.Print(
            f"{problem.b.size:>7} unknowns, cycles with {smoother}: {problem.solver.its}"
        )
# -
