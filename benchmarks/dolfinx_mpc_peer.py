"""Times dolfinx_mpc on a mesh that `tying_speed.py` has saved. Runs with Debian's DOLFINx 0.5."""

import sys
import time

from mpi4py import MPI

import dolfinx_mpc
import numpy as np
import ufl
from dolfinx import fem, mesh

saved = np.load(sys.argv[1])
element = ufl.VectorElement("Lagrange", "tetrahedron", 1)
domain = mesh.create_mesh(MPI.COMM_WORLD, saved["cells"], saved["points"], ufl.Mesh(element))
V = fem.FunctionSpace(domain, element)
for dims in [(2, 3), (3, 2), (2, 0)]:
    domain.topology.create_connectivity(*dims)
facets = np.sort(mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(x[2], 0)))
to_cell = domain.topology.connectivity(2, 3)
above = mesh.compute_midpoints(domain, 3, to_cell.array[to_cell.offsets[facets]])[:, 2] > 0
tags = mesh.meshtags(domain, 2, facets, np.where(above, 2, 1).astype(np.int32))

times = []
for _ in range(int(sys.argv[2])):
    constraint = dolfinx_mpc.MultiPointConstraint(V)
    start = time.perf_counter()
    constraint.create_contact_inelastic_condition(tags, 2, 1)  # The finer side has the slaves.
    times.append(time.perf_counter() - start)
print(min(times))
