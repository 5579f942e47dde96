"""The block-diagonal preconditioner of Hoppe, Iliash, Kuznetsov, Vassilevski and Wohlmuth.

With `X = (A + c M)⁻¹` for the scaled mass `M` of `PartModes`, the blocks approximate

    H = X + Z C⁻¹ Zᴴ    and    (B H Bᴴ)⁻¹.

`C` holds the energies of the modes `Z`, which makes `H ≈ A⁻¹`, and springs for those without.
"""

from functools import partial

from petsc4py import PETSc
from scipy.sparse import diags_array

from dolfinx_mortar.arrays import Array
from dolfinx_mortar.errors import check_choice
from dolfinx_mortar.la.petsc_garbage import hold_while_cleaning
from dolfinx_mortar.la.petsc_matrix import add_to_diagonal, conjugated
from dolfinx_mortar.la.petsc_options import options_under
from dolfinx_mortar.multigrid.coarsening import Coarsening
from dolfinx_mortar.multigrid.cycles import CycleSettings
from dolfinx_mortar.multigrid.fine_space import FineSpace
from dolfinx_mortar.multigrid.preconditioner import GalerkinCycling, install
from dolfinx_mortar.solvers.saddle.chebyshev import configure_chebyshev
from dolfinx_mortar.solvers.saddle.coarse_problem import (
    CoarseInverse,
    LumpedInterface,
    balancing,
    lumped,
    springs,
)
from dolfinx_mortar.solvers.saddle.part_modes import PartModes
from dolfinx_mortar.solvers.saddle.schur_complement import interface_solver, schur_complement
from dolfinx_mortar.solvers.saddle.sparse_grid import factored_grid, multilevel_grid
from dolfinx_mortar.system.saddle import SaddleSystem
from dolfinx_mortar.timing import timed

_SHIFT = 0.02
# With a large weight on the second block, the eigenvalues that floating parts add fall into the
# clusters that are there anyway, and the condition number of that block counts only by its root.
_WEIGHT = 200
_PARTS_CONDITION, _INTERFACE_CONDITION = 1.5, 2.0
_CYCLES = {"v": "v", "bpx": "diagonal"}
_GRIDS = {"multilevel": multilevel_grid, "factored": factored_grid}


class BlockPreconditioner:
    """Context of a Python PC for the saddle-point system. Collective throughout.

    Args:
        prefix: That of the options, which must be in the database during each call.
        fine: The nodes of all parts.
        coarsening: The source of their coarse levels, if these are not to be generated.

    Attributes:
        multigrid: The preconditioner of the parts.
        parts: The Chebyshev steps that approximate `X`.
        interfaces: Those that approximate `(B H Bᴴ)⁻¹`, if there are multipliers.
    """

    def __init__(self, prefix: str, fine: FineSpace, coarsening: Coarsening | None) -> None:
        options = options_under(prefix)
        cycle, grid = options.get("block_parts", "v"), options.get("block_interfaces", "multilevel")
        check_choice("block_parts", cycle, _CYCLES)
        check_choice("block_interfaces", grid, _GRIDS)
        self._prefix, self._grid = prefix, _GRIDS[grid]
        self.parts = PETSc.KSP().create(fine.layout.comm)
        self.parts.setOptionsPrefix(f"{prefix}parts_")
        self.multigrid = install(
            self.parts.getPC(), GalerkinCycling(fine, coarsening, CycleSettings(_CYCLES[cycle]))
        )
        self.interfaces: PETSc.KSP | None = None

    @timed("block preconditioner")
    def build(self, system: SaddleSystem, modes: PartModes) -> None:
        """Set up both blocks."""
        shifted, B = system.A.copy(), system.B
        add_to_diagonal(shifted, _SHIFT * modes.mass)
        self.parts.setOperators(shifted)
        configure_chebyshev(self.parts, system.diagonal, _PARTS_CONDITION)
        self._loads = shifted.createVecLeft(), system.blocks[0].createVecLeft()
        self._results = shifted.createVecLeft(), system.blocks[0].createVecLeft()

        prefix, diagonal = f"{self._prefix}interface_", lumped(B, modes.across / system.diagonal)
        held, energies = springs(modes, diagonal), modes.energies
        C = held + diags_array(energies * (1 + energies / _SHIFT))  # X has a share of each mode.
        self._coarse, self.interfaces = CoarseInverse(modes, C, modes.Z), None
        self._B, self._balancing = B, balancing(modes, C, diagonal)
        if B.rows.size:
            grid = self._grid(self.multigrid.hierarchy, B, prefix)
            sides = grid.constraints.to_petsc(), grid.constraints.adjoint().to_petsc()
            S = schur_complement(
                *sides, grid.inverse.pc.apply, CoarseInverse(modes, C, modes.jumps)
            )
            lumping = LumpedInterface(diagonal, modes, C, diags_array(energies + _SHIFT))
            self.interfaces = interface_solver(S, lumping, prefix)
            configure_chebyshev(self.interfaces, diagonal, _INTERFACE_CONDITION)

    def balanced(self, load: Array) -> Array:
        """A load less the multipliers' first guess, which keeps it from resting on the springs."""
        return load - self._B.apply_adjoint(self._balancing(load))

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set `y` to the product with `x`."""
        (forces, gaps), (u, multipliers) = self._loads, self._results
        count = forces.getLocalSize()
        forces.array[:], gaps.array[:] = x.array_r[:count], x.array_r[count:]
        self.parts.solve(forces, u)
        if self.interfaces is not None:
            self.interfaces.solve(gaps, multipliers)
        with y as result:
            result[:count], result[count:] = u.array_r, _WEIGHT * multipliers.array_r
            result[:count] += self._coarse(forces.array_r)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The same for the transposed matrix."""
        conjugated(partial(self.apply, pc), x, y)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe both blocks."""
        for ksp in filter(None, (self.parts, self.interfaces)):
            ksp.view(viewer)

    def destroy(self, _: PETSc.PC) -> None:
        """Let go of the blocks at a safe moment."""
        hold_while_cleaning(self)
