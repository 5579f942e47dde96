"""Setting up PETSc's PCMG on a hierarchy."""

import ctypes
import re

from petsc4py import PETSc

from dolfinx_mortar.multigrid.hierarchy import Level
from dolfinx_mortar.multigrid.smoother import GaussSeidel
from dolfinx_mortar.parallel.petsc_matrix import call_petsc, petsc_int
from dolfinx_mortar.parallel.petsc_options import options_set, options_under

# Cut and split coarse functions can be linearly dependent, which makes the coarsest matrix
# singular. Raising its diagonal by this share lets any factorisation through. What that adds to
# the solution lies in the kernel of the prolongations and never reaches the fine level.
_COARSE_SHIFT = 1e-13


def _chooses_smoother(options: dict[str, str], level: int, finest: bool) -> bool:
    """Whether the options ask for one of PETSc's smoothers on this level."""
    scope = f"mg_levels_({level}_)?" + ("|mg_fine_" if finest else "")
    choice = re.compile(f"({scope})(pc_|sub_|ksp_(type|chebyshev|richardson))")
    return any(choice.match(name) for name in options)


def _coarse_defaults(level: Level) -> dict[str, object]:
    """A factorisation on the rank that holds the coarsest level, or on all if they share it."""
    layout = level.split.layout
    factor = "cholesky" if level.split.symmetric else "lu"
    defaults: dict[str, object] = {"ksp_type": "preonly", "pc_type": factor}
    if layout.comm.size > 1:
        gathered = layout.offsets[1] == layout.size
        inner = "sub_" if gathered else "redundant_"
        defaults |= {"pc_type": "bjacobi" if gathered else "redundant", f"{inner}pc_type": factor}
    for inner in ("", "sub_", "redundant_"):
        # PETSc's own bound is absolute, and would refuse a problem in small units.
        defaults[f"{inner}pc_factor_zeropivot"] = 1e-300
        defaults[f"{inner}pc_factor_mat_ordering_type"] = "nd"
    return {f"mg_coarse_{name}": value for name, value in defaults.items()}


def _shifted(A: PETSc.Mat) -> PETSc.Mat:
    shifted, diagonal = A.copy(), A.getDiagonal()
    diagonal.scale(1 + _COARSE_SHIFT)
    shifted.setDiagonal(diagonal)
    diagonal.destroy()
    return shifted


class Cycle:
    """A PCMG over given levels, coarsest first. Creating and updating it are collective.

    Attributes:
        pc: The PCMG. It reads its options, and those of its levels, under `prefix`.
    """

    def __init__(
        self, levels: list[Level], prolongations: list[PETSc.Mat], prefix: str, cycle: str
    ) -> None:
        self._prefix = prefix
        pc = self.pc = PETSc.PC().create(levels[-1].operator.comm)
        pc.setOptionsPrefix(prefix or None)
        pc.setType(PETSc.PC.Type.MG)
        pc.setMGLevels(len(levels))
        if cycle == "w":
            pc.setMGCycleType(PETSc.PC.MGCycleType.W)
        options = options_under(prefix)
        self._own_smoothers = [
            k
            for k in range(1, len(levels))
            if not _chooses_smoother(options, k, k == len(levels) - 1)
        ]
        for k, P in enumerate(prolongations, start=1):
            pc.setMGInterpolation(k, P)
        for k in self._own_smoothers:
            smoother = pc.getMGSmoother(k)
            smoother.setType(PETSc.KSP.Type.PYTHON)
            smoother.getPC().setType(PETSc.PC.Type.NONE)
            smoother.setTolerances(max_it=1)
            smoother.setNormType(PETSc.KSP.NormType.PRECONDITIONED)  # A Python KSP refuses NONE.
        with options_set(prefix, {"pc_type": "mg", "pc_mg_levels": len(levels)}):
            pc.setFromOptions()
        self.update(levels)

    def update(self, levels: list[Level]) -> None:
        """Take up the levels' present matrices."""
        pc, fine = self.pc, levels[-1].operator
        pc.setOperators(fine)
        for k, level in enumerate(levels[1:], start=1):
            pc.getMGSmoother(k).setOperators(level.operator)
        shifted = _shifted(levels[0].operator)
        pc.getMGCoarseSolve().setOperators(levels[0].operator, shifted)
        shifted.destroy()
        for k in self._own_smoothers:
            A, context = levels[k].operator, GaussSeidel(levels[k].operator, levels[k].split)
            pc.getMGSmoother(k).setPythonContext(context)
            product = PETSc.Mat().createPython(A.getSizes(), context, comm=A.comm)
            call_petsc("PCMGSetResidual", pc, petsc_int(k), ctypes.c_void_p(), product)
            product.destroy()
        with options_set(self._prefix, _coarse_defaults(levels[0]), overwrite=False):
            pc.setUp()
