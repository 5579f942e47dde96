"""The constraint preconditioner `[D Bᴴ; B 0]` of Braess, Deuflhard and Lipnikov."""

from typing import Protocol

import numpy as np
from petsc4py import PETSc
from scipy.sparse import diags_array

from dolfinx_mortar.arrays import Array, Floats
from dolfinx_mortar.errors import ConvergenceError
from dolfinx_mortar.la.factorisations import factorise
from dolfinx_mortar.la.petsc_matrix import absolute_row_sums
from dolfinx_mortar.la.petsc_options import options_under
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.solvers.saddle.coarse_problem import (
    CoarseInverse,
    LumpedInterface,
    lumped,
    springs,
)
from dolfinx_mortar.solvers.saddle.direct import SaddleInverse
from dolfinx_mortar.solvers.saddle.part_modes import PartModes
from dolfinx_mortar.solvers.saddle.schur_complement import Apply, interface_solver, schur_complement
from dolfinx_mortar.system.saddle import SaddleSystem

_INNER_TOLERANCE, _INNER_STEPS = 1e-2, 1000


class ConstraintPreconditioner(Protocol):
    """Solves `D s + Bᴴ μ = r` and `B s = g`. Collective.

    Attributes:
        exact: Whether it does so up to rounding.
        dominates: Whether `D ≥ A` is certain.
        inner_steps: The steps of inner iterations so far.
    """

    exact: bool
    dominates: bool
    inner_steps: int

    def solve(self, r: PETSc.Vec, g: PETSc.Vec | None, s: PETSc.Vec, mu: PETSc.Vec) -> None:
        """Set `s` and `mu`. No `g` stands for zero."""

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe the inner solver."""


def dominant_diagonal(system: SaddleSystem) -> Floats:
    """Twice the diagonal of `A`, raised wherever Gershgorin's bound needs it for `D ≥ A`."""
    return np.maximum(2 * system.diagonal, absolute_row_sums(system.A))


class Eliminated:
    """A constraint preconditioner that solves the interface system `B D⁻¹ Bᴴ μ = B D⁻¹ r - g`."""

    def __init__(
        self, system: SaddleSystem, inverse: Apply, interfaces: PETSc.KSP, *, dominates: bool
    ) -> None:
        self._B, self._adjoint = system.blocks
        self._inverse = inverse
        self._interfaces = interfaces
        self._load, self._gaps = self._B.createVecs()
        self.exact = interfaces.getType() == PETSc.KSP.Type.PREONLY
        self.dominates, self.inner_steps = dominates, 0

    def solve(self, r: PETSc.Vec, g: PETSc.Vec | None, s: PETSc.Vec, mu: PETSc.Vec) -> None:
        """As in `ConstraintPreconditioner`."""
        self._inverse(r, s)
        if mu.size == 0:
            return
        self._B.mult(s, self._gaps)
        if g is not None:
            self._gaps.axpy(-1, g)
        self._interfaces.solve(self._gaps, mu)
        reason, reasons = self._interfaces.getConvergedReason(), PETSc.KSP.ConvergedReason
        if reason < 0 and reason != reasons.DIVERGED_MAX_IT:
            raise ConvergenceError(
                f"The solver '{self._interfaces.getOptionsPrefix()}' of the interface system failed"
                f" with PETSc's reason {reason}. D must be Hermitian and positive definite."
            )
        self.inner_steps += self._interfaces.getIterationNumber() * (not self.exact)
        self._adjoint.mult(mu, self._load)
        self._load.aypx(-1, r)
        self._inverse(self._load, s)

    def view(self, viewer: PETSc.Viewer) -> None:
        """As in `ConstraintPreconditioner`."""
        self._interfaces.view(viewer)


def _iterate(ksp: PETSc.KSP) -> PETSc.KSP:
    ksp.setType(PETSc.KSP.Type.CG)
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=_INNER_TOLERANCE, atol=0, max_it=_INNER_STEPS)
    ksp.setFromOptions()
    return ksp


def _sparse_solver(
    system: SaddleSystem, weights: Floats, prefix: str, S: PETSc.Mat | None = None
) -> PETSc.KSP:
    """A solver for `B W Bᴴ`, or one for `S` that is preconditioned by it."""
    B, options = system.B, options_under(prefix)
    sparse = (B @ RowMatrix.diagonal(B.columns, weights) @ B.adjoint()).to_petsc()
    ksp = PETSc.KSP().create(sparse.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(sparse if S is None else S, sparse)
    if S is None and not {"ksp_type", "ksp_rtol"} & {*options}:
        ksp.setType(PETSc.KSP.Type.PREONLY)
        if B.rows.size:
            factorise(ksp.getPC(), None)
        return ksp
    ksp.getPC().setType(PETSc.PC.Type.JACOBI)
    return _iterate(ksp)


def with_diagonal(system: SaddleSystem, prefix: str) -> Eliminated:
    """`D` is the dominant diagonal. By default the interface system is factorised."""
    weights, inverse = 1 / dominant_diagonal(system), system.A.createVecLeft()
    inverse.array[:] = weights
    interfaces = _sparse_solver(system, weights, prefix)
    return Eliminated(system, lambda r, s: s.pointwiseMult(inverse, r), interfaces, dominates=True)


def with_low_rank(system: SaddleSystem, modes: PartModes, prefix: str) -> Eliminated:
    """`D⁻¹ = (I - Z Zᴴ M) D_A⁻¹ (I - M Z Zᴴ) + Z C⁻¹ Zᴴ`, for the dominant diagonal `D_A`."""
    weights, Z = 1 / dominant_diagonal(system), modes.Z
    held = springs(modes, lumped(system.B, modes.across / system.diagonal))
    C = held + diags_array(modes.energies)
    coarse = CoarseInverse(modes, C, Z)

    def along_modes(values: Array) -> Array:
        return Z @ modes.total(Z.T @ values)

    def inverse(r: PETSc.Vec, s: PETSc.Vec) -> None:
        local = weights * (r.array_r - modes.mass * along_modes(r.array_r))
        s.array[:] = local - along_modes(modes.mass * local) + coarse(r.array_r)

    lumping = LumpedInterface(lumped(system.B, weights), modes, C)
    interfaces = interface_solver(schur_complement(*system.blocks, inverse), lumping, prefix)
    return Eliminated(system, inverse, _iterate(interfaces), dominates=False)


def with_pc(system: SaddleSystem, pc: PETSc.PC, prefix: str) -> Eliminated:
    """`D⁻¹` is a PETSc preconditioner."""
    S = schur_complement(*system.blocks, pc.apply)
    interfaces = _sparse_solver(system, 1 / system.diagonal, prefix, S)
    return Eliminated(system, pc.apply, interfaces, dominates=False)


class Factorised:
    """A constraint preconditioner whose `D` is another system's `A`, factorised with `B`."""

    exact, dominates, inner_steps = True, False, 0

    def __init__(self, system: SaddleSystem, given: SaddleSystem, prefix: str) -> None:
        self._inverse = SaddleInverse(system.with_parts(given).matrix(assembled=True), prefix, None)

    def solve(self, r: PETSc.Vec, g: PETSc.Vec | None, s: PETSc.Vec, mu: PETSc.Vec) -> None:
        """As in `ConstraintPreconditioner`."""
        s.array[:], mu.array[:] = self._inverse(r.array_r, 0 if g is None else g.array_r)

    def view(self, viewer: PETSc.Viewer) -> None:
        """As in `ConstraintPreconditioner`."""
        self._inverse.pc.view(viewer)
