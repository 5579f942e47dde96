"""The linear system of one Newton step in contact, and its preconditioner.

The unknowns are the free dofs and the forces along the active rows. The preconditioner eliminates
the forces: in the frames' basis a row that touches or sticks prescribes one dof, and one that slips
is a spring on one node. What is left gets a multigrid cycle whose coarse functions vanish at the
prescribed dofs. GMRES makes up for the rest: that friction depends on the pressure, and any
motion of the surfaces.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Floats
from dolfinx_mortar.contact.coulomb import ActiveSet
from dolfinx_mortar.la.block_matrix import BlockMatrix
from dolfinx_mortar.la.factorisations import FACTORISATIONS
from dolfinx_mortar.la.petsc_blocks import blocks_of
from dolfinx_mortar.la.petsc_matrix import multiply
from dolfinx_mortar.la.petsc_options import options_set, options_under
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.multigrid.coarsening import Coarsening
from dolfinx_mortar.multigrid.monotone.truncation import TruncatedLevels
from dolfinx_mortar.multigrid.preconditioner import Multigrid
from dolfinx_mortar.multigrid.smoother import GaussSeidel
from dolfinx_mortar.solvers.base import Solver
from dolfinx_mortar.solvers.framed_levels import FramedLevels
from dolfinx_mortar.spaces.nodes import StackNodes
from dolfinx_mortar.spaces.stack import SpaceStack
from dolfinx_mortar.system.assembled import AssembledSystem
from dolfinx_mortar.timing import timed

_RESTART, _MOST_STEPS = 150, 600

#: What moving surfaces add to the stiffness matrix, and to the rows in their laws.
type Geometric = tuple[RowMatrix, RowMatrix]


class _Jacobian:
    """Context of the Python Mat.

    Args:
        A: The condensed stiffness matrix.
        active: The rows and their laws.
        geometric: What moving surfaces add to `A` and to the rows, over the free dofs.
        spare: The springs in `A` that only the preconditioner needs.
    """

    def __init__(
        self, A: BlockMatrix, active: ActiveSet, geometric: Geometric | None, spare: Floats | float
    ) -> None:
        self._spare = spare
        self._A, self._active, self._added = A, active, geometric and geometric[0]
        self._rows = active.reduced if geometric is None else active.reduced + geometric[1]

    def __call__(self, x: Floats) -> Floats:
        (v, m), laws = np.split(x, [self._A.layout.owned * self._A.block_size]), self._active.laws
        forces = self._A.multiply(v) - self._spare * v + self._active.reduced.apply_transpose(m)
        if self._added is not None:
            forces += self._added.apply(v)
        return np.append(forces, laws.on_forces @ m + laws.on_motions @ self._rows.apply(v))

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self(x.array_r)


def _spring_blocks(active: ActiveSet, nodes: int, bs: int) -> Floats:
    """The springs of the slipping nodes, as diagonal blocks in the frames' basis."""
    springs, pivots, scales = (
        active.laws.springs.tocoo(),
        active.frames.pivots,
        active.frames.scales,
    )
    blocks, kept = np.zeros((nodes * bs, bs)), springs.data != 0
    i, j = springs.row[kept], springs.col[kept]
    blocks[pivots[i], pivots[j] % bs] = springs.data[kept] * scales[i] * scales[j]
    return blocks.reshape(nodes, bs * bs)


class _Elimination:
    """Context of the Python PC."""

    def __init__(self, levels: FramedLevels, active: ActiveSet, sweeps: int) -> None:
        self._active, self._sweeps, held = active, sweeps, active.laws.held
        stack, frames = active.configuration.conditions.stack, active.frames
        bs, self._dofs = stack.block_size, stack.layout.owned
        A, coarse = levels(frames, _spring_blocks(active, self._dofs // bs, bs))
        self._pivots, self._scales = frames.pivots[held], frames.scales[held]
        self._stiffness = active.laws.on_motions.diagonal()[held] * self._scales
        prescribed = np.zeros(self._dofs, dtype=bool)
        prescribed[self._pivots] = True
        self._smoother = GaussSeidel(A, ~prescribed.reshape(-1, bs))
        self.coarse = TruncatedLevels(A, coarse)
        self.coarse.truncate(prescribed)
        self._backward = frames.backward.to_petsc(bs)

    def _smoothed(self, load: Floats, y: Floats) -> Floats:
        """Smooth `y` in place, and return its residual."""
        self._smoother.sweep(load, y, self._sweeps)
        return load - self._smoother.multiply(y, np.empty_like(y))

    def __call__(self, b: Floats) -> Floats:
        (load, wanted), laws, rows = (
            np.split(b, [self._dofs]),
            self._active.laws,
            self._active.reduced,
        )
        forces, y = laws.inverse @ wanted, np.zeros(self._dofs)
        load = multiply(self._backward, load - rows.apply_transpose(forces), transposed=True)
        y[self._pivots] = wanted[laws.held] / self._stiffness
        y += self.coarse.correction(self._smoothed(load, y))
        forces[laws.held] = self._smoothed(load, y)[self._pivots] / self._scales
        v = multiply(self._backward, y)
        return np.append(v, forces + laws.springs @ rows.apply(v) + laws.friction @ forces)

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        x.array[:] = self(b.array_r)


class ContactStepSolver(Solver):
    """GMRES for the Newton steps of contact, with multigrid or a factorisation inside.

    The arguments are those of `MonotoneSolver`, with the SNES in place of the KSP.
    """

    def __init__(
        self,
        snes: PETSc.SNES,
        stack: SpaceStack,
        options: Mapping[str, Any] | None,
        nodes: StackNodes,
        coarsening: Coarsening | None,
        method: str,
    ) -> None:
        self._levels, self._method = (
            FramedLevels(nodes, coarsening, snes.getOptionsPrefix()),
            method,
        )
        self._present: AssembledSystem | None = None
        super().__init__(snes, stack, options)

    def _configure(self, snes: PETSc.SNES) -> None:
        options, ksp = options_under(self.prefix), self.ksp
        if options.get("pc_type", "mg") not in ("mg", *FACTORISATIONS):
            raise ValueError(
                f"The option {self.prefix}pc_type is {options['pc_type']!r}, which knows nothing of"
                " contact. Choose from mg, lu and cholesky; the coarse levels take PCMG's options."
            )
        if self._method != "direct" and options.get("pc_type") not in FACTORISATIONS:
            self.multigrid = Multigrid(self._levels.cycling)
        self._sweeps = int(options.get("mg_levels_ksp_max_it", 1))
        ksp.setType(PETSc.KSP.Type.GMRES)
        ksp.setGMRESRestart(_RESTART)
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setTolerances(max_it=_MOST_STEPS)
        fixed = {"snes_type": "newtonls", "ksp_type": "gmres", "pc_type": "none"}
        with options_set(self.prefix, fixed):
            snes.setFromOptions()

    def attach(self) -> None:
        """Nothing, since each step has a matrix of its own size."""

    def layout_matrix(self) -> PETSc.Mat:
        """The condensed matrix of the last step."""
        return self.condensed[0].blocks()

    def _prepared(self, system: AssembledSystem, active: ActiveSet) -> _Elimination:
        if system is not self._present:
            self.load(system)
            self._present, operator = system, self.condensed[1].blocks()
            self._levels.update(system, operator, multigrid=self.multigrid is not None)
        return _Elimination(self._levels, active, self._sweeps)

    def step(
        self,
        system: AssembledSystem,
        active: ActiveSet,
        geometric: Geometric | None,
        springs: Floats | None,
        load: Floats,
        reduction: float,
        enough: float,
    ) -> tuple[Floats, Floats, float]:
        """The changes of the free dofs and of the forces, and the share of the residual left.

        Args:
            system: The stiffness.
            active: The rows and their laws.
            geometric: What moving surfaces add to the stiffness and to the rows, over all dofs.
            springs: Those of the system's springs that are to hold the step.
            load: The right-hand side: that of the dofs, and then that of the laws.
            reduction: The factor by which to reduce the residual.
            enough: A residual below which it need not go.
        """
        ksp, comm, K = self.ksp, self.stack.comm, active.configuration.conditions.K
        if geometric is not None:
            geometric = K.transpose() @ (geometric[0] @ K), geometric[1] @ K
        spare = (
            0.0 if system.springs is None else system.springs - (0 if springs is None else springs)
        )
        with self.options():
            PETSc.garbage_cleanup(comm)
            inverse = self._prepared(system, active)
            jacobian = _Jacobian(blocks_of(self.condensed[0].blocks()), active, geometric, spare)
            matrix = PETSc.Mat().createPython([(len(load), None)] * 2, jacobian, comm=comm)
            (x, b), pc = matrix.createVecs(), ksp.getPC()
            ksp.reset()
            ksp.setOperators(matrix)
            pc.setType(PETSc.PC.Type.PYTHON)
            pc.setPythonContext(inverse)
            with timed("iterations"):
                # From here on, every iterate meets the conditions that prescribe a dof.
                start = inverse(load)
                b.array[:] = load - jacobian(start)
                size = np.sqrt(comm.allreduce(load @ load))
                ksp.setTolerances(rtol=0, atol=max(reduction * min(size, b.norm()), enough))
                ksp.solve(b, x)
        if self._levels.hierarchy is not None:
            self._levels.cycling.current = self._levels.hierarchy, inverse.coarse.cycle
        v, m = np.split(start + x.array_r, [self.stack.layout.owned])
        return v, m, ksp.getResidualNorm() / (size or 1)
