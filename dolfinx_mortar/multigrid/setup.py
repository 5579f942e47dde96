"""`setup_multigrid`: from the user's space and arguments to a preconditioner."""

from collections.abc import Sequence
from functools import partial

import basix
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from dolfinx_mortar.errors import check_choice
from dolfinx_mortar.multigrid.coarsening import Coarsening
from dolfinx_mortar.multigrid.coarsening.continuous import ContinuousLevel, has_continuous_level
from dolfinx_mortar.multigrid.coarsening.generated import Generated
from dolfinx_mortar.multigrid.coarsening.given_meshes import (
    GivenMeshes,
    TransferMaker,
    box_meshes,
    checked_meshes,
)
from dolfinx_mortar.multigrid.cycles import CycleSettings
from dolfinx_mortar.multigrid.fields.inverse import MixedInverse
from dolfinx_mortar.multigrid.fields.preconditioner import attach_mixed
from dolfinx_mortar.multigrid.fine_space import FineSpace, check_family
from dolfinx_mortar.multigrid.preconditioner import GalerkinCycling, Multigrid, attach_multigrid
from dolfinx_mortar.spaces.stack import SpaceStack
from dolfinx_mortar.timing import timed
from dolfinx_mortar.transfer.operator import Transfer
from dolfinx_mortar.transfer.pairing import METHODS

_SURFACE_DEGREE = 8

type Spaces = fem.FunctionSpace | Sequence[fem.FunctionSpace] | ufl.MixedFunctionSpace


def _prolongation(method: str, coarse: fem.FunctionSpace, fine: fem.FunctionSpace) -> Transfer:
    # Between two faceted surfaces, a rule keeps the constants and not the integral.
    rule = None if coarse.mesh.topology.dim == coarse.mesh.geometry.dim else _SURFACE_DEGREE
    return Transfer(coarse, fine, method, outside="extrapolate", quadrature_degree=rule)


def _transfer_maker(transfer: str | TransferMaker) -> TransferMaker | None:
    if callable(transfer):
        return transfer
    if transfer == "l2":
        raise ValueError(
            "The L2 projection is not local, and cannot be a prolongation. Try 'pseudo_l2'."
        )
    check_choice(
        "transfer", transfer, [method for method in METHODS if method not in ("l2", "bounded")]
    )
    return None if transfer == "interpolation" else partial(_prolongation, transfer)


def _spaces(V: Spaces) -> list[fem.FunctionSpace]:
    if isinstance(V, ufl.MixedFunctionSpace):
        V = V.ufl_sub_spaces()
    spaces = list(V) if isinstance(V, list | tuple) and V else [V]
    for space in spaces:
        check_family(space)
    return spaces


def _levels(
    settings: CycleSettings,
    truncation: float,
    meshes: list[Mesh] | None,
    maker: TransferMaker | None,
    fine: FineSpace,
) -> Coarsening:
    """The source of the levels below some nodes."""
    if meshes is None and maker is not None:
        meshes = box_meshes(fine)[: 1 if settings.cycle == "schwarz" else None]
    if meshes is None:
        return Generated.around(fine, truncation, factorised=settings.factorised)
    return GivenMeshes.below(fine, meshes, maker, truncation)


def levels_below_jumps(V: fem.FunctionSpace) -> Coarsening | None:
    """The default levels of a discontinuous Lagrange space; none for another. Collective."""
    element = V.ufl_element()
    if element.is_quadrature or not element.discontinuous:
        return None
    if element.map_type != basix.MapType.identity or not has_continuous_level(V):
        return None
    levels = partial(_levels, CycleSettings(), 0.0, None, None)
    return ContinuousLevel.under(FineSpace.from_space(V, []), levels)


def _setup_fields(
    ksp: PETSc.KSP, spaces: list[fem.FunctionSpace], truncation: float, settings: CycleSettings
) -> Multigrid:
    """For a mixed space, or for those of a block matrix."""
    if any(V.component() for V in spaces):
        raise ValueError(
            "Give a mixed space as a whole, or the whole space of each block of the matrix, and not"
            " subspaces."
        )

    def cycling(fine: FineSpace) -> GalerkinCycling:
        return GalerkinCycling(fine, _levels(settings, truncation, None, None, fine), settings)

    return attach_mixed(ksp, MixedInverse(SpaceStack(spaces), cycling))


def setup_multigrid(
    ksp: PETSc.KSP,
    V: Spaces,
    bcs: Sequence[fem.DirichletBC] | None = None,
    *,
    coarse_meshes: Sequence[Mesh] | None = None,
    transfer: str | TransferMaker = "interpolation",
    truncation: float | None = None,
    cycle: str = "v",
    immediate: bool = False,
    overrelaxation: float = 1.0,
) -> Multigrid:
    """Precondition a KSP with semi-geometric multigrid. Collective.

    The hierarchy is built when the KSP is set up, so the matrix need not be assembled yet. When the
    matrix changes, only the coarse operators are computed again. PCMG's options apply under the
    KSP's prefix. Unless the user has said otherwise, the KSP becomes CG, or GMRES for a
    nonsymmetric or indefinite matrix, and reduces the true residual of the dofs that have no
    Dirichlet condition by 1e8, or raises.

    Stokes flow, mixed elasticity and Biot's equations get a block preconditioner with multigrid on
    the blocks. Any other problem with several fields is factorised, and a large one then gives a
    `FactorisationWarning`.

    Args:
        ksp: The solver, such as `problem.solver` of a DOLFINx `LinearProblem`, or that of one block
            of a fieldsplit.
        V: The space of the matrix: Lagrange, continuous or not, or Crouzeix-Raviart; scalar or
            blocked, or such a subspace. Or a mixed space of such elements, or for a block or nest
            matrix a list of spaces or their `ufl.MixedFunctionSpace`.
        bcs: The Dirichlet conditions.
        coarse_meshes: Meshes for the coarse levels of one field, in any order; by default they are
            generated.
        transfer: The operator that prolongs: a local method of `Transfer`, or a function of the
            coarse and the fine space that returns one. Only interpolation adapts generated levels
            to the mesh; the others get plain meshes of its bounding box.
        truncation: Prolongation weights below this share of their row's largest are dropped, and
            the rest rescaled. By default none are, which keeps rotations in the coarse spaces.
        cycle: `"v"`, `"w"` or `"full"` multigrid; the `"additive"`, `"modified_additive"` or
            `"diagonal"` scaling multilevel preconditioner; or two-level overlapping `"schwarz"`.
        immediate: For the additive cycles, prolong from each level straight to the finest.
        overrelaxation: Factor on each coarse correction.
    """
    settings = CycleSettings(cycle, immediate, overrelaxation)
    maker = _transfer_maker(transfer)
    if truncation is not None and not 0 <= truncation < 1:
        raise ValueError(f"The truncation is {truncation}; it must be at least 0 and below 1.")
    V, *others = spaces = _spaces(V)
    if others or V.ufl_element().is_mixed:
        if coarse_meshes is not None or maker is not None:
            raise ValueError("`coarse_meshes` and `transfer` serve a single space with one field.")
        return _setup_fields(ksp, spaces, truncation or 0.0, settings)
    with timed("survey nodes"):
        fine = FineSpace.from_space(V, bcs or [])
    meshes = None if coarse_meshes is None else checked_meshes(coarse_meshes, V.mesh)
    if cycle == "schwarz" and meshes is not None and len(meshes) > 1:
        raise ValueError(f"Two-level Schwarz takes one coarse mesh, not {len(meshes)}.")
    levels = partial(_levels, settings, truncation or 0.0, meshes, maker)
    coarsening = ContinuousLevel.under(fine, levels) if has_continuous_level(V) else levels(fine)
    return attach_multigrid(ksp, fine, settings, coarsening)
