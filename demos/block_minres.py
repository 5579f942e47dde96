# # Many parts, most of them floating
#
# A wall of bricks, each meshed by itself, hangs from its left end. Every other brick is a thousand
# times as stiff. Only the ties hold the bricks that do not touch the support, so their matrices are
# singular. `method="block"` keeps the multipliers, and preconditions the parts and the interfaces
# separately. Its count hardly grows with the number of bricks.

# +
import argparse
from itertools import product

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import dolfinx_mortar as dm

parser = argparse.ArgumentParser()
parser.add_argument("--sides", type=int, nargs="+", default=[2, 4, 8], help="bricks in a row")
comm = MPI.COMM_WORLD


def wall(bricks: int, method: str) -> dm.LinearProblem:
    """Plane elasticity under gravity, in a unit square of bricks."""
    a, L, spaces = [], [], []
    for corner in product(range(bricks), repeat=2):
        stiff = sum(corner) % 2
        box = np.array([corner, np.add(corner, 1)]) / bricks
        brick = mesh.create_rectangle(comm, box, [12 - 3 * stiff] * 2)
        V = fem.functionspace(brick, ("Lagrange", 1, (2,)))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        modulus = fem.Constant(brick, PETSc.ScalarType(1000**stiff))
        stress = modulus * (2 * ufl.sym(ufl.grad(u)) + 1.5 * ufl.div(u) * ufl.Identity(2))
        a.append(ufl.inner(stress, ufl.grad(v)) * ufl.dx)
        L.append(ufl.inner(ufl.as_vector([0, -1]), v) * ufl.dx)
        spaces.append(V)
    bcs = [
        fem.dirichletbc(fem.Function(V), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9))
        for V in spaces[:bricks]
    ]
    coupling = dm.Coupling(spaces)
    return dm.LinearProblem(a, L, coupling, bcs=bcs, method=method, petsc_options_prefix="wall_")


def sag(problem: dm.LinearProblem) -> float:
    """Solve, and find the largest drop."""
    return comm.allreduce(
        max(-u.x.array[1::2].real.min(initial=0) for u in problem.solve()), MPI.MAX
    )


# -

# The options `-wall_block_parts bpx` and `-wall_block_interfaces factored` choose the other
# variants of the preconditioner, and `-wall_ksp_view` shows the Chebyshev steps that were chosen.

# +
for bricks in parser.parse_known_args()[0].sides:
    problem = wall(bricks, "block")
    drop = sag(problem)
    PETSc.Sys.Print(f"{bricks**2} bricks: sag {drop:.6f}, MINRES iterations {problem.solver.its}")
PETSc.Sys.Print(
    f"Difference from a factorisation: {abs(drop / sag(wall(bricks, 'direct')) - 1):.1e}"
)
# -
