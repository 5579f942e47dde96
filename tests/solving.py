"""Stock DOLFINx problems with the multigrid preconditioner, for the tests."""

from itertools import count

import dolfinx.fem.petsc
import numpy as np
import pytest
from blocks import COMM
from dolfinx import mesh as dmesh
from physics import body_load, clamp, stiffness
from scipy.sparse import csr_array, vstack

import dolfinx_mortar as dm

_numbers = count()


KINDS = ["dual", "standard", "constant"]
every_multiplier = pytest.mark.parametrize("multiplier", KINDS)


def at_ends(x):
    return abs(x[0] - 0.5) > 0.499


def on_left(x):
    return np.isclose(x[0], 0)


def unit_mesh(cell, n, comm=COMM):
    kind = dmesh.to_type(cell)
    if cell == "interval":
        return dmesh.create_unit_interval(comm, n)
    if cell in ("triangle", "quadrilateral"):
        return dmesh.create_unit_square(comm, n, n, kind)
    return dmesh.create_unit_cube(comm, n, n, n, kind)


class Stock:
    """A `dolfinx.fem.petsc.LinearProblem` with the one extra line."""

    def __init__(self, V, a=None, L=None, bcs=None, petsc_options=None, **keywords):
        bcs = [clamp(V, on_left)] if bcs is None else bcs
        self.problem = dolfinx.fem.petsc.LinearProblem(
            stiffness(V) if a is None else a,
            body_load(V) if L is None else L,
            bcs=bcs,
            petsc_options_prefix=f"stock{next(_numbers)}_",
            petsc_options=petsc_options,
        )
        self.solver = self.problem.solver
        self.mg = dm.setup_multigrid(self.solver, V, bcs=bcs, **keywords)

    def iterations(self, tolerance=1e-8):
        """Solve, and check the true residual."""
        problem = self.problem
        problem.solve()
        residual = problem.b.duplicate()
        problem.A.mult(problem.x, residual)
        residual.axpy(-1, problem.b)
        assert residual.norm() <= 1.5 * tolerance * problem.b.norm()
        residual.destroy()
        return self.solver.getIterationNumber()


def gathered(matrix):
    """A small PETSc matrix, whole on every rank."""
    rows = csr_array(
        matrix.getValuesCSR()[::-1], shape=(matrix.getLocalSize()[0], matrix.getSize()[1])
    )
    return vstack(matrix.comm.tompi4py().allgather(rows)).tocsr()


def gathered_points(V):
    return np.concatenate(
        V.mesh.comm.allgather(V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local])
    )


def dense(apply, x, y):
    """The matrix of a linear operator between two PETSc vectors, whole on every rank."""
    columns = []
    for k in range(x.size):
        x.array[:] = np.arange(*x.owner_range) == k
        apply(x, y)
        columns.append(y.array.copy())
    return np.concatenate(x.comm.tompi4py().allgather(np.array(columns).T))


def independence(coupling, bcs=()):
    """The least singular value of the normalised constraints on the dofs that are not fixed."""
    B, fixed = coupling.matrices(bcs).constraints, coupling._stack.conditions(bcs)[0]
    rows = gathered(B)[:, ~np.concatenate(B.comm.tompi4py().allgather(fixed))]
    gram = (rows @ rows.conj().T).toarray()
    sizes = np.sqrt(gram.diagonal())
    return np.sqrt(abs(np.linalg.eigvalsh(gram / np.outer(sizes, sizes)).min(initial=1)))
