"""PETSc's reduced-space Newton method with algebraic multigrid, for bounds on single dofs."""

import dolfinx.fem.petsc
import numpy as np
from contact_problems import Case
from dolfinx import fem
from petsc4py import PETSc
from solvers import PEERS, attach_rigid_motions
from systems import System

from dolfinx_mortar.la.petsc_options import options_set


class _WholeBlocks:
    """GAMG for the inactive dofs, run on the whole matrix with the active ones decoupled.

    The submatrix that the SNES hands over has lost its node blocks and its rigid motions, without
    which GAMG needs many times the iterations. This also lets it keep its prolongations, and be
    set up only at every `lag`-th Newton step.
    """

    def __init__(self, snes: PETSc.SNES, A: PETSc.Mat, lag: int) -> None:
        self._snes, self._A, self._cut, self._lag = snes, A, A.copy(), lag
        self._cut.setNearNullSpace(A.getNearNullSpace())
        self._cut.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._cut.setOption(PETSc.Mat.Option.SPD, True)
        self._cut.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._in, self._out = A.createVecs()
        self.pc = PETSc.PC().create(A.comm)
        self.pc.setOptionsPrefix("peer_whole_")
        self.pc.setFromOptions()

    def setUp(self, _: PETSc.PC) -> None:
        start, stop = self._A.getOwnershipRange()
        self._inactive = self._snes.getVIInactiveSet().indices - start
        self._in.set(0)
        if self._snes.getIterationNumber() % self._lag:
            return
        self._A.copy(self._cut, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._cut.zeroRowsColumns(np.delete(np.arange(start, stop, dtype=np.int32), self._inactive))
        self._cut.setDiagonal(self._A.getDiagonal())
        self.pc.setOperators(self._cut)
        self.pc.setUp()

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._in.array[self._inactive] = x.array_r
        self.pc.apply(self._in, self._out)
        y.array[:] = self._out.array_r[self._inactive]


def assembled(case: Case) -> System:
    """The system with its Dirichlet conditions."""
    a, L = fem.form(case.a), fem.form(case.L)
    A, b = dolfinx.fem.petsc.assemble_matrix(a, bcs=case.bcs), dolfinx.fem.petsc.assemble_vector(L)
    A.assemble()
    dolfinx.fem.petsc.apply_lifting(b, [a], [case.bcs])
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    dolfinx.fem.petsc.set_bc(b, case.bcs)
    return System(A, b, case.space, case.bcs)


def unbalanced(system: System, lower: np.ndarray, values: np.ndarray) -> float:
    """The norm of the residual, less the reactions of the bounds, relative to the load's."""
    x, residual = system.A.createVecs()
    x.array[:] = values
    system.A.mult(x, residual)
    residual.axpy(-1, system.b)
    residual.array[(values <= lower + 1e-14) & (residual.array_r > 0)] = 0
    return residual.norm() / system.b.norm()


def solve(
    system: System, case: Case, tolerance: float, inner: float, lag: int, peer: str
) -> tuple[np.ndarray, int, int]:
    """The owned values of the solution, the Newton steps and the CG iterations.

    Args:
        system: The assembled system.
        case: The problem.
        tolerance: For `unbalanced`.
        inner: The relative tolerance of each linear solve.
        lag: As in `_WholeBlocks`; or 0 for multigrid on the SNES's submatrix.
        peer: The algebraic multigrid method, one of `PEERS`.
    """
    attach_rigid_motions(system)
    A, b, snes = system.A, system.b, PETSc.SNES().create(case.space.mesh.comm)

    def residual(_: PETSc.SNES, x: PETSc.Vec, F: PETSc.Vec) -> None:
        A.mult(x, F)
        F.axpy(-1, b)

    x, lower, upper, work = (A.createVecRight() for _ in range(4))
    lower.array[:], upper.array[:] = np.maximum(case.lower, PETSc.NINFINITY), PETSc.INFINITY
    dolfinx.fem.petsc.set_bc(x, case.bcs)
    options = {
        "snes_type": "vinewtonrsls",
        "snes_linesearch_type": "basic",
        "snes_rtol": 0,
        "snes_stol": 0,
        "snes_atol": tolerance * b.norm(),
        "snes_max_it": 500,
        "snes_vi_zero_tolerance": 1e-14,
        "ksp_type": "cg",
        "ksp_norm_type": "unpreconditioned",
        "ksp_rtol": inner,
        "ksp_atol": tolerance * b.norm() / 2,
    } | {"whole_" * bool(lag) + key: value for key, value in PEERS[peer].items()}
    with options_set("peer_", options):
        snes.setOptionsPrefix("peer_")
        snes.setFunction(residual, work)
        snes.setJacobian(lambda *_: None, A)
        snes.setFromOptions()
        snes.setVariableBounds(lower, upper)
        if lag:
            snes.getKSP().getPC().setType(PETSc.PC.Type.PYTHON)
            snes.getKSP().getPC().setPythonContext(_WholeBlocks(snes, A, lag))
        snes.solve(None, x)
    counts = snes.getIterationNumber(), snes.getLinearSolveIterations()
    snes.destroy()
    return x.array_r.copy(), *counts
