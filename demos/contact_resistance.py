# # Thermal contact resistance
#
# Heat flows through three stacked blocks that are meshed separately. The lower joint is soldered,
# and so tied. The upper one is only pressed together: the heat flux through it is a conductance
# times the jump in temperature. That is one more term in the bilinear form.

# +
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import dolfinx_mortar as dm

heights = [0, 0.002, 0.005, 0.015]  # Metres.
conductivities = [150.0, 400.0, 200.0]  # Silicon, copper and aluminium, in W/(m K).
conductance, heat_flux = 5e3, 1e5  # In W/(m² K) and W/m².

meshes = [
    mesh.create_box(MPI.COMM_WORLD, [[0, 0, low], [0.02, 0.02, high]], [n, n, 3])
    for low, high, n in zip(heights, heights[1:], (13, 10, 7), strict=False)
]
spaces = [fem.functionspace(block, ("Lagrange", 1)) for block in meshes]
u, v = [ufl.TrialFunction(V) for V in spaces], [ufl.TestFunction(V) for V in spaces]
a = [
    k * ufl.inner(ufl.grad(f), ufl.grad(w)) * ufl.dx
    for k, f, w in zip(conductivities, u, v, strict=True)
]

bottom = mesh.locate_entities_boundary(meshes[0], 2, lambda x: x[2] < 1e-9)
heated = ufl.ds(1, subdomain_data=mesh.meshtags(meshes[0], 2, bottom, 1))
L = [ufl.inner(heat_flux, v[0]) * heated, None, None]
top = fem.locate_dofs_geometrical(spaces[2], lambda x: np.isclose(x[2], heights[-1]))
bcs = [fem.dirichletbc(fem.Function(spaces[2]), top)]
# -

# ## The joint
#
# `untie` leaves interface 1 to the form, and returns its measure. As on interior facets, `"+"` is
# its first side and `"-"` its second.

coupling = dm.Coupling(spaces)
dS = coupling.untie(1)
a[1] += conductance * ufl.inner(u[1]("+") - u[2]("-"), v[1]("+") - v[2]("-")) * dS

problem = dm.LinearProblem(a, L, coupling, bcs=bcs, petsc_options_prefix="stack_")
T = problem.solve()

# ## Against the exact solution
#
# The resistances of the layers and of the joint are in series.

area = coupling.interfaces[1].area
jump = coupling.assemble((T[1]("+") - T[2]("-")) * dS).real / area
hottest = MPI.COMM_WORLD.allreduce(T[0].x.array.real.max(initial=0), op=MPI.MAX)
exact = heat_flux * (np.sum(np.diff(heights) / conductivities) + 1 / conductance)
PETSc.Sys.Print(
    f"{coupling}\n"
    f"Jump across the pressed joint: {jump:.6f} K, exact {heat_flux / conductance:.6f}\n"
    f"Highest temperature: {hottest:.6f} K, exact {exact:.6f}\n"
    f"Heat through the soldered joint: {-problem.multipliers.resultants[0, 0].real:.6f} W"
)
