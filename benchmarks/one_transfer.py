"""The time of one pseudo-L2 projection between two saved meshes, by public calls of any release."""

import sys
import time

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_mesh

import dolfinx_mortar as dm

if __name__ == "__main__":
    spaces, times = [], []
    for saved in map(np.load, sys.argv[2:]):
        name = "tetrahedron" if saved["cells"].shape[1] == 4 else "hexahedron"
        domain = ufl.Mesh(basix.ufl.element("Lagrange", name, 1, shape=(3,)))
        mesh = create_mesh(MPI.COMM_SELF, cells=saved["cells"], e=domain, x=saved["points"])
        spaces.append(fem.functionspace(mesh, ("Lagrange", int(sys.argv[1]))))
    for _ in range(4):
        start = time.perf_counter()
        dm.Transfer(*spaces, "pseudo_l2")
        times.append(time.perf_counter() - start)
    print(min(times))
