"""Each operator as a sparse matrix between the unknowns of two sides."""

from dataclasses import dataclass

import numpy as np

from dolfinx_mortar.arrays import Bools, Floats
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.transfer import local_projections
from dolfinx_mortar.transfer.basis import Basis
from dolfinx_mortar.transfer.cell_rules import CellRule, cell_masses, measure_degree
from dolfinx_mortar.transfer.collector import Collector
from dolfinx_mortar.transfer.fitted_element import FittedElement
from dolfinx_mortar.transfer.integration.affine import integrate_affine
from dolfinx_mortar.transfer.integration.assembly import Assembly
from dolfinx_mortar.transfer.integration.bent import integrate_bent
from dolfinx_mortar.transfer.integration.nesting import find_nesting, integrate_nested
from dolfinx_mortar.transfer.integration.sampling import integrate_by_rule, resolving_rule
from dolfinx_mortar.transfer.integration.surfaces import integrate_surfaces
from dolfinx_mortar.transfer.interpolation import interpolation_matrix
from dolfinx_mortar.transfer.limiter import Limiter
from dolfinx_mortar.transfer.pairing import CONSERVATIVE
from dolfinx_mortar.transfer.reach import Reach
from dolfinx_mortar.transfer.remainder import find_remainder
from dolfinx_mortar.transfer.scattered import scattered_matrix

_LOCAL = {
    "lumped_l2": local_projections.lumped,
    "diagonal_l2": local_projections.diagonal,
    "pseudo_l2": local_projections.dual,
    "bounded": local_projections.dual,
    "patch_l2": local_projections.patch,
}
# Entries below this share of their row's largest are rounding.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Settings:
    """The arguments of `Transfer` that shape the operator."""

    method: str
    outside: str
    degree: int
    quadrature_degree: int | None


@dataclass(frozen=True)
class Weights:
    """An operator with the source continued as far as the target reaches.

    Attributes:
        matrix: The operator or, for the L2 projection, the mixed mass matrix.
        far: Which owned unknowns of the target lie more than just outside the source.
        mass: For the L2 projection, the target's mass matrix.
        coupling: A further term, over the dofs, that couples the components.
        remainder: A further term, which is not local.
        limiter: For the bounded method, what follows the matrix.
    """

    matrix: RowMatrix
    far: Bools
    mass: RowMatrix | None = None
    coupling: RowMatrix | None = None
    remainder: RowMatrix | None = None
    limiter: Limiter | None = None


def _test_basis(reach: Reach, settings: Settings) -> Basis:
    basis = reach.target.basis
    if settings.method == "clement":
        return local_projections.polynomial_basis(reach.target, settings.degree)
    if isinstance(basis.element, FittedElement):
        return Basis(basis.element.polynomials, basis.shapes, basis.copies)
    return basis


def _functions(reach: Reach, settings: Settings, test: Basis, masses: Floats) -> Floats | None:
    """The functions that give the unknowns, in terms of `test`; none for the L2 projection."""
    target = reach.target
    if settings.method == "clement":
        return local_projections.clement(target, masses, test, settings.degree)
    if test is not target.basis:
        return local_projections.at_quadrature_points(target, masses, test)
    return None if settings.method == "l2" else _LOCAL[settings.method](target, masses)


def _integrate(assembly: Assembly, settings: Settings, degree: int) -> Bools:
    """Over the common refinement of two meshes of one dimension, in the way that suits them."""
    source, target = assembly.source, assembly.target
    bases = source.basis, assembly.test
    whole = all(basis.pieces == 1 for basis in bases)
    affine = all(basis.shapes.affine for basis in bases)
    if whole and affine and source.solid:
        return integrate_affine(assembly)
    if whole and not affine and (nesting := find_nesting(source, target)) is not None:
        return integrate_nested(assembly, nesting, degree)
    if source.solid:
        return integrate_bent(assembly)
    return integrate_surfaces(assembly, settings.method in CONSERVATIVE, settings.outside)


def _projection(reach: Reach, settings: Settings) -> Weights:
    source, target, test = reach.source, reach.target, _test_basis(reach, settings)
    sampled = settings.quadrature_degree is not None or source.basis.shapes.tdim > test.shapes.tdim
    least = test.degree + measure_degree(target)
    degree = least + max(test.degree, source.basis.degree)
    rule = CellRule(test.shapes, degree, test.pieces)
    if sampled:
        if settings.quadrature_degree is None:
            samples = resolving_rule(reach, test, degree)
        else:  # A lower degree would lose the constants.
            samples = CellRule(test.shapes, max(settings.quadrature_degree, least), test.pieces)
        # With the masses from the same points, functions of both spaces are reproduced.
        rule = samples if samples.degree >= degree else rule
    masses = cell_masses(test, target.cells, rule)
    functions = _functions(reach, settings, test, masses)
    assembly, mass = Assembly(reach, test, masses, functions), None
    conserving = settings.method in CONSERVATIVE and assembly.has_constants and not sampled
    if functions is None:
        collector = Collector(target, target.layout)
        collector.add_blocks(np.arange(len(masses)), None, target.cells.unknowns, masses)
        mass = collector.matrix()
    elif conserving and test is target.basis and not test.shapes.affine:
        assembly.balance_weights(functions)
    far = (
        integrate_by_rule(assembly, samples) if sampled else _integrate(assembly, settings, degree)
    )
    matrix = assembly.matrix()
    if mass is None:
        matrix = matrix.without_small(_ROUNDING)
    remainder = find_remainder(reach, matrix, far, mixed=mass is not None) if conserving else None
    limiter = None
    if settings.method == "bounded":
        kept = matrix.keep_rows(~far | (settings.outside == "extrapolate"))
        limiter = Limiter(kept, target, target.unknowns_of(np.flatnonzero(assembly.cut_off)))
    return Weights(matrix, far, mass, remainder=remainder, limiter=limiter)


def build_weights(reach: Reach, settings: Settings) -> Weights:
    """The operator between two sides. Collective."""
    if settings.method != "interpolation":
        return _projection(reach, settings)
    if reach.source.space.mesh.topology.dim == 0:
        matrix, far = scattered_matrix(reach)
        return Weights(matrix.without_small(_ROUNDING), far)
    matrix, far, coupling = interpolation_matrix(reach)
    return Weights(matrix.without_small(_ROUNDING), far, coupling=coupling)
