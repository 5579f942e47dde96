"""Each piece of our own linear algebra beside what PETSc, SciPy, NumPy or MPI offers for it.

The matrices are those of elasticity on a ball. Run it on two ranks for the exchange of ghosts.
"""

import argparse
import time
from collections.abc import Callable

from mpi4py import MPI

import dolfinx.fem.petsc
import meshes
import numpy as np
import systems
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from tables import cells, header

from dolfinx_mortar.arrays import distinct, distinct_rows, grouped
from dolfinx_mortar.la.petsc_matrix import congruent, local_rows
from dolfinx_mortar.la.triple_product import TripleProduct
from dolfinx_mortar.multigrid.coarsening.lattice import Lattice
from dolfinx_mortar.multigrid.fine_space import FineSpace
from dolfinx_mortar.multigrid.hierarchy import Level
from dolfinx_mortar.multigrid.smoother import GaussSeidel
from dolfinx_mortar.parallel.components import local_components
from dolfinx_mortar.spaces.stack import SpaceStack
from dolfinx_mortar.system.assembly import MatrixAssembler
from dolfinx_mortar.system.forms import SortedForms

COMM = MPI.COMM_WORLD


def seconds(work: Callable[[], object]) -> float:
    """The least of four runs, on the slowest rank."""
    times = []
    for _ in range(4):
        COMM.barrier()
        started = time.perf_counter()
        work()
        times.append(COMM.allreduce(time.perf_counter() - started, MPI.MAX))
    return min(times)


def compare(job: str, ours: Callable[[], object], **peers: Callable[[], object]) -> None:
    """Print a row with the fastest peer."""
    own, (best, name) = seconds(ours), min((seconds(work), name) for name, work in peers.items())
    cells(job, f"{1e3 * own:.3g}", name.replace("_", " "), f"{1e3 * best:.3g}", f"{best / own:.1f}")


def matrices(system: systems.System) -> None:
    """Assembly, products and sweeps."""
    V, A, level = system.V, system.A, Level.of(system.A, 3)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx
    assembler, form = (
        MatrixAssembler(SortedForms.of(a, "a", 2), SpaceStack([V]), None, {}),
        fem.form(a),
    )
    kinds = {kind: dolfinx.fem.petsc.create_matrix(form, kind=kind) for kind in ("aij", "baij")}

    def assemble(kind: str) -> Callable[[], object]:
        return lambda: dolfinx.fem.petsc.assemble_matrix(kinds[kind], form).assemble()

    compare("assembly", lambda: assembler(None), AIJ=assemble("aij"), BAIJ=assemble("baij"))
    A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    B, S = (A.convert(kind, PETSc.Mat()) for kind in ("baij", "sbaij"))
    (x, y), blocks = A.createVecs(), level.matrix
    x.setRandom()
    products = {
        name: (lambda M=M: M.mult(x, y)) for name, M in {"AIJ": A, "BAIJ": B, "SBAIJ": S}.items()
    }
    compare("product with a vector", lambda: blocks.multiply(x.array_r), **products)
    smoother, values = GaussSeidel(blocks), x.array_r.copy()

    def relax(M: PETSc.Mat) -> None:
        M.SOR(x, y, sortype=PETSc.Mat.SORType.LOCAL_SYMMETRIC_SWEEP)
        M.mult(y, x.duplicate())

    sweeps = {"AIJ": lambda: relax(A), "BAIJ": lambda: relax(B)}
    compare("symmetric sweep and residual", lambda: smoother.sweep(x.array_r, values, 1), **sweeps)
    lattice = Lattice.around(FineSpace.from_space(V, system.bcs), 0, factorised=True)
    P = lattice.coarsen(blocks, blocks.coupled).prolongation
    expanded = P.to_petsc()
    peers = {"MatPtAP": lambda: A.ptap(expanded), "two_MatMatMult": lambda: congruent(A, expanded)}
    compare("triple product", lambda: TripleProduct(blocks, P)(blocks), **peers)

    def lend() -> None:
        with local_rows(A):
            pass

    compare("reading a PETSc matrix", lend, getValuesCSR=A.getValuesCSR)
    if COMM.size > 1:
        nodal = values.reshape(-1, 3)
        ghosts = blocks.ghosts
        compare(
            "exchange of ghosts",
            lambda: ghosts.forest.read(nodal),
            Alltoallv=lambda: ghosts.read(nodal),
        )


def indices(V: fem.FunctionSpace) -> None:
    """Index arithmetic on the nodes of the cells."""
    nodes = V.dofmap.list.astype(np.int64)
    flat, count = nodes.ravel(), int(nodes.max()) + 1
    compare(
        "distinct values",
        lambda: distinct(flat),
        unique=lambda: np.unique(flat, return_inverse=True),
    )
    compare(
        "distinct rows",
        lambda: distinct_rows(nodes[:, 0], nodes[:, 1]),
        unique=lambda: np.unique(nodes[:, :2], axis=0, return_inverse=True),
    )
    compare("grouping", lambda: grouped(flat, count), argsort=lambda: flat.argsort(kind="stable"))
    edges = (np.ones(nodes[:, 1:].size), (nodes[:, 0].repeat(3), nodes[:, 1:].ravel()))
    compare(
        "connected components",
        lambda: local_components(count, nodes),
        csgraph=lambda: connected_components(coo_array(edges, (count, count)), directed=False),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=64_000)
    ball = systems.build(meshes.ball(parser.parse_args().nodes), "elasticity", systems.everywhere)
    header(f"{ball.b.size:,} dofs", "job", "ours, ms", "fastest peer", "its ms", "gain")
    matrices(ball)
    indices(ball.V)
