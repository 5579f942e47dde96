# # A deck with sets and joints
#
# `tied_bars.inp` is an Abaqus or CalculiX deck: a steel bar of 20-node bricks, tied to one of
# aluminium with another mesh. Its mesh, sets and tie are read. Its materials and loads are written
# here in UFL, with the deck's names for their places.

# +
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

import dolfinx_mortar as dm

data = dm.read_assembly(Path(__file__).with_name("tied_bars.inp"))
V = fem.functionspace(data.mesh, ("Lagrange", 2, (3,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)


def stiffness(young: float, poisson: float) -> ufl.core.expr.Expr:
    """The integrand of isotropic linear elasticity."""
    strain = ufl.sym(ufl.grad(u)) + poisson / (1 - 2 * poisson) * ufl.div(u) * ufl.Identity(3)
    return young / (1 + poisson) * ufl.inner(strain, ufl.grad(v))


# -

# `data.dx` integrates over an element set and `data.ds` over a surface. `data.dP` sums over a node
# set, as `*CLOAD` does.

# +
a = stiffness(210000, 0.3) * data.dx("STEEL") + stiffness(70000, 0.33) * data.dx("ALUMINIUM")
L = ufl.inner(-0.5 * ufl.FacetNormal(data.mesh), v) * data.ds("TOP")
L += ufl.inner(ufl.as_vector([0, 0, -100]), v) * data.dP("TIP")
wall = fem.dirichletbc(np.zeros(3, dtype=default_scalar_type), data.dofs(V, "WALL"), V)

coupling = dm.Coupling(V, interfaces=data.ties)
displacement = dm.LinearProblem(a, L, coupling, bcs=[wall], petsc_options_prefix="bars_").solve()
# -

# The deck also runs as it is: `ccx tied_bars` prints the same deflection, up to the difference
# between its 20-node element and the 27-node one here.

tip = displacement.x.array[data.dofs(V.sub(2), "TIP")].real
deflection = MPI.COMM_WORLD.allreduce(tip.min(initial=0), MPI.MIN)
if MPI.COMM_WORLD.rank == 0:
    print(f"Deflection of the tip: {deflection:.4f} mm")
