"""The search for motions that a system does not resist.

Each part moves rigidly by itself. A combination of such motions is free if it keeps the ties and
the conditions, and no dof feels a force. Those requirements are a sparse matrix with a few columns
for each part, whose null space every rank finds from its Gram matrix.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csc_array, csr_array, diags_array, eye_array, hstack, vstack
from scipy.sparse.linalg import SuperLU, splu

from dolfinx_mortar.arrays import Array, Floats, Ints, max_by, segment_ids
from dolfinx_mortar.la.petsc_matrix import local_rows, multiply
from dolfinx_mortar.la.scaling import absolute_product
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.la.stopping import ROUNDING
from dolfinx_mortar.mortar.constraints.tied_dofs import Constraints
from dolfinx_mortar.parallel.routing import IndexMap, Scatter, global_max
from dolfinx_mortar.spaces.fields import field_units
from dolfinx_mortar.system.condensation import CondensedSystem
from dolfinx_mortar.system.motion_basis import Modes, MotionBasis

#: A motion is free if no dof feels a force above this share of its stiffness times the motion.
NO_FORCE = 1e-12
# A column with a smaller pivot in a unit Gram matrix may depend on the others, and is looked at
# more closely. A null vector's small pivot can be spread over a few columns, hence the wide margin.
_SUSPECT = 1e-4
# Below this share of a motion, a part counts as still.
_STILL = 1e-9


def _peaks(columns: csc_array) -> Floats:
    """The largest magnitude in each column."""
    columns = csc_array(columns)
    return max_by(segment_ids(columns.indptr), np.abs(columns.data), columns.shape[1])


def _normalised(columns: csc_array, negligible: float) -> csc_array:
    """Columns scaled to a largest entry of one, without the negligible ones."""
    scaled = csc_array(columns @ diags_array(1 / _peaks(columns)))
    scaled.data[np.abs(scaled.data) < negligible] = 0
    scaled.eliminate_zeros()
    return scaled


def _factors(gram: csc_array) -> SuperLU:
    """Of a matrix with a unit diagonal, raised just enough for them to exist; without pivoting."""
    raised = csc_array(gram + ROUNDING * eye_array(gram.shape[0]))
    return splu(raised, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _suspects(comm: MPI.Comm, F: csr_array, C: csc_array) -> csc_array:
    """The combinations of some columns `C` on which `F` nearly cancels."""
    forces = F @ C
    gram = comm.allreduce(forces.conj().T @ forces)
    scale = diags_array(1 / np.sqrt(gram.diagonal().real))
    gram, C = csc_array(scale @ gram @ scale), csc_array(C @ scale)
    factors = _factors(gram)
    small = factors.U.diagonal().real[factors.perm_c] < _SUSPECT
    found, others = C[:, small], C[:, ~small]
    if small.any():
        factors, adjoint = _factors(gram[~small][:, ~small]), (F @ others).conj().T
        # The Gram matrix has lost half of the digits; corrections from `F` itself restore them.
        for negligible in (_STILL, ROUNDING, ROUNDING):
            amounts = factors.solve(comm.allreduce(adjoint @ (F @ found)).toarray())
            found = _normalised(found - others @ csc_array(amounts), negligible)
    return found


def null_combinations(comm: MPI.Comm, F: csr_array) -> csc_array:
    """A sparse basis for the null space of a matrix, given its owned rows. Collective."""
    C = eye_array(F.shape[1], dtype=F.dtype, format="csc")
    found = [C[:, :0]]
    while C.shape[1]:
        free = global_max(comm, _peaks(F @ C)) < NO_FORCE
        found.append(C[:, free])
        C = C[:, :0] if free.all() else _suspects(comm, F, C[:, ~free])
    return csc_array(hstack(found))


@dataclass(frozen=True)
class Motions:
    """Independent free motions.

    Attributes:
        modes: What they are made of.
        amounts: A column for each, with how much it has of each mode.
        units: For each owned dof, the amount of its field that counts as one.
    """

    modes: Modes
    amounts: csc_array
    units: Floats

    def __len__(self) -> int:
        return int(self.amounts.shape[1])

    @cached_property
    def values(self) -> csr_array:
        """A column for each, over the owned dofs."""
        return csr_array(diags_array(self.units) @ self.modes.values @ self.amounts)

    @cached_property
    def moved(self) -> csc_array:
        """A column for each, with ones at the homes of its modes."""
        mode, motion = (abs(self.amounts) > _STILL).nonzero()
        shape = (self.modes.home.max() + 1, len(self))
        return 1.0 * (csc_array((np.ones(len(mode)), (self.modes.home[mode], motion)), shape) > 0)

    def combined(self, weights: Floats) -> Self:
        """The combinations with the given rows of weights."""
        return replace(self, amounts=_normalised(self.amounts @ csc_array(weights.T), ROUNDING))

    def name(self, k: int) -> str:
        """The parts that a motion moves, for messages."""
        bodies = self.moved[:, [k]].nonzero()[0] % self.modes.bodies
        parts = np.flatnonzero(np.isin(self.modes.body_of_part, bodies)).tolist()
        return f"parts {parts}, which are tied together" if len(parts) > 1 else f"part {parts[0]}"

    def kind(self, k: int) -> str:
        """What a motion is, for messages."""
        rigid = self.modes.rigid[np.abs(self.amounts[:, [k]].toarray()).argmax()]
        return "a rigid motion" if rigid else "a constant"


class MotionSearch:
    """The search among the motions of some bodies, under fixed constraints. Collective throughout.

    Args:
        basis: The motions of the parts.
        body_of_part: The body that each part moves with.
        constraints: The ties and conditions.
    """

    def __init__(self, basis: MotionBasis, body_of_part: Ints, constraints: Constraints) -> None:
        self.basis, self.constraints = basis, constraints
        self._comm, self._modes = basis.stack.comm, basis.modes(body_of_part)
        Z, B = self._modes.values, constraints.matrix()
        self._columns = IndexMap.from_count(self._comm, Z.shape[1] * (self._comm.rank == 0))
        gaps = self._local(B @ self._spread(Z))
        sizes = np.bincount(B.entry_rows, np.abs(B.values), B.rows.owned)
        self._gaps = vstack([diags_array(1.0 / sizes) @ gaps, Z[constraints.fixed]], format="csr")
        # A pressure pushes on both sides of a tie, so those forces cancel only in their sum.
        several = basis.count > 1 and constraints.fields
        self._restriction = constraints.dual_prolongation().adjoint() if several else None

    def _spread(self, rows: csr_array) -> RowMatrix:
        layout = self.basis.stack.layout
        return RowMatrix(layout, self._columns, rows.indptr, rows.indices, rows.data)

    def _local(self, M: RowMatrix) -> csr_array:
        return csr_array((M.values, M.indices, M.indptr), (M.rows.owned, self._columns.size))

    def _scales(self, system: CondensedSystem) -> tuple[Floats, Floats]:
        """For each owned dof the unit of its field, and the force that such a value can cause."""
        fields, size = self.basis.fields, np.abs(system.diagonal)
        if self.basis.count == 1:
            return np.ones(len(size)), size
        units = field_units(self._comm, fields, self.basis.count, size)
        return units, np.maximum(absolute_product(system.untied, units), size * units)

    def _forces(self, A: PETSc.Mat, Z: csr_array) -> csr_array:
        layout, width = self.basis.stack.layout, Z.shape[1]
        with local_rows(A) as rows:
            ghosts = self._spread(Z).fetch_rows(Scatter(layout, rows.ghosts))[::-1]
            inner, outer = (
                csr_array(part[::-1], shape=(layout.owned, count))
                for part, count in ((rows.inner, layout.owned), (rows.outer, len(rows.ghosts)))
            )
            forces = inner @ Z + outer @ csr_array(ghosts, shape=(len(rows.ghosts), width))
        if self._restriction is not None:
            forces = self._local(self._restriction @ self._spread(csr_array(forces)))
        return forces

    def __call__(self, system: CondensedSystem) -> Motions:
        """The free motions of a system with these constraints, and with any springs."""
        units, sizes = self._scales(system)
        Z = csr_array(diags_array(units) @ self._modes.values)
        forces = self._forces(system.untied, Z)
        if (added := system.added * self.constraints.free).any():
            forces = forces + diags_array(added) @ Z
        F = vstack(
            [diags_array(~self.constraints.fixed / sizes) @ forces, self._gaps], format="csr"
        )
        F.data[np.abs(F.data) < ROUNDING] = 0
        F.eliminate_zeros()
        F = F[np.diff(F.indptr) > 0].astype(system.diagonal.dtype)
        return Motions(self._modes, null_combinations(self._comm, F), units)

    def do_no_work(self, system: CondensedSystem, motions: Motions) -> bool:
        """Whether no force of the system works along the motions, as with a symmetric matrix."""
        weights = np.random.default_rng(0).uniform(0.5, 1, len(motions))
        weights /= np.abs(motions.amounts @ weights).max()
        work: Array = multiply(system.untied, (motions.values @ weights).conj(), transposed=True)
        share = np.abs(self.constraints.restrict(work.conj())) / self._scales(system)[1]
        return bool(global_max(self._comm, np.array(share.max(initial=0))) < _STILL)
