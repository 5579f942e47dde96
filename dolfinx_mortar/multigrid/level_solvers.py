"""The smoothers and the coarsest solver: our defaults, unless the options ask for others."""

import re
from collections.abc import Mapping

from petsc4py import PETSc

from dolfinx_mortar.la.block_matrix import BlockMatrix
from dolfinx_mortar.la.factorisations import MUMPS_DEFAULTS
from dolfinx_mortar.multigrid.hierarchy import Level
from dolfinx_mortar.multigrid.smoother import GaussSeidel

# Cut and split coarse functions can be linearly dependent, which makes the coarsest matrix
# singular. Raising its diagonal by this share lets any factorisation through. What that adds to
# the solution lies in the kernel of the prolongations and never reaches the fine level.
_COARSE_SHIFT = 1e-13
# Schwarz subdomains of this size factorise in about the time of a few sweeps.
_SUBDOMAIN_NODES = 1000

type Options = dict[str, object]


def chooses_smoother(options: Mapping[str, object], level: int, *, finest: bool) -> bool:
    """Whether the options ask for one of PETSc's smoothers on this level."""
    scope = f"mg_levels_({level}_)?" + ("|mg_fine_" if finest else "")
    choice = re.compile(f"({scope})(pc_|ksp_(type|chebyshev|richardson))")
    return any(choice.match(name) for name in options)


def use_gauss_seidel(ksp: PETSc.KSP, level: Level) -> GaussSeidel:
    """Make a KSP the default smoother of a level, or bring it up to date with the matrix."""
    if ksp.getType() != PETSc.KSP.Type.PYTHON:
        ksp.setType(PETSc.KSP.Type.PYTHON)
        ksp.getPC().setType(PETSc.PC.Type.NONE)
        ksp.setTolerances(max_it=1)
        ksp.setNormType(PETSc.KSP.NormType.PRECONDITIONED)  # A Python KSP refuses NONE.
    context = GaussSeidel(level.matrix, level.smoothed)
    ksp.setPythonContext(context)
    return context


def raised(level: Level) -> BlockMatrix:
    """The coarsest matrix, with its diagonal raised so that it can be factorised."""
    return level.matrix.plus_diagonal(_COARSE_SHIFT * level.matrix.diagonal_entries())


def _factorisation(prefix: str, level: Level, *, mumps: bool) -> Options:
    defaults: Options = {"pc_type": "cholesky" if level.matrix.symmetric else "lu"}
    if mumps:
        defaults |= {"pc_factor_mat_solver_type": "mumps"} | MUMPS_DEFAULTS
    else:
        # PETSc's own bound on pivots is absolute, and would refuse a problem in small units.
        defaults |= {"pc_factor_zeropivot": 1e-300, "pc_factor_mat_ordering_type": "nd"}
    return {prefix + name: value for name, value in defaults.items()}


def coarse_defaults(level: Level, options: Mapping[str, object]) -> Options:
    """Options for a factorisation, on the one rank that holds the level if there is one."""
    layout, mumps = level.matrix.layout, PETSc.Sys.hasExternalPackage("mumps")
    chosen = options.get("mg_coarse_pc_type")
    if (
        chosen is not None
        or "mg_coarse_pc_factor_mat_solver_type" in options
        or layout.comm.size == 1
    ):
        return (
            _factorisation("mg_coarse_", level, mumps=mumps)
            if chosen in (None, "lu", "cholesky")
            else {}
        )
    if layout.offsets[1] == layout.size:
        mumps &= layout.owned > 0 and "mg_coarse_sub_pc_type" not in options
        return {"mg_coarse_pc_type": "bjacobi"} | _factorisation(
            "mg_coarse_sub_", level, mumps=mumps
        )
    if mumps:
        return _factorisation("mg_coarse_", level, mumps=True)
    return {"mg_coarse_pc_type": "redundant"} | _factorisation(
        "mg_coarse_redundant_", level, mumps=False
    )


def diagonal_defaults() -> Options:
    """Options for diagonal scaling on every level."""
    return {
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "jacobi",
        "mg_coarse_pc_type": "jacobi",
    }


def schwarz_defaults(fine: Level) -> Options:
    """Options for exact solves on overlapping subdomains, added up symmetrically."""
    return {
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "asm",
        "mg_levels_pc_asm_type": "basic",
        "mg_levels_pc_asm_local_blocks": 1 + fine.matrix.layout.owned // _SUBDOMAIN_NODES,
    } | _factorisation("mg_levels_sub_", fine, mumps=False)
