"""Each operator as a sparse matrix between the unknowns of two sides."""

from dataclasses import dataclass

import numpy as np

from dolfinx_mortar.arrays import Bools
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.transfer import local_projections
from dolfinx_mortar.transfer.collector import Collector
from dolfinx_mortar.transfer.integration import Integrator
from dolfinx_mortar.transfer.interpolation import interpolation_matrix
from dolfinx_mortar.transfer.side import Side

_LOCAL = {
    "lumped_l2": local_projections.lumped,
    "diagonal_l2": local_projections.diagonal,
    "pseudo_l2": local_projections.dual,
    "patch_l2": local_projections.patch,
}
# Entries below this share of their row's largest are rounding.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Weights:
    """An operator with the source continued as far as the target reaches.

    Attributes:
        matrix: The operator or, for the L2 projection, the mixed mass matrix.
        far: Which owned unknowns of the target lie more than just outside the source.
        mass: For the L2 projection, the target's mass matrix.
    """

    matrix: RowMatrix
    far: Bools
    mass: RowMatrix | None = None


def build_weights(
    source: Side, target: Side, method: str, degree: int, quadrature_degree: int | None
) -> Weights:
    """The operator called `method`; `degree` is that of Clément's polynomials. Collective."""
    if method == "interpolation":
        matrix, far = interpolation_matrix(source, target)
        return Weights(matrix.without_small(_ROUNDING), far)
    test = (
        local_projections.polynomial_basis(target, degree) if method == "clement" else target.basis
    )
    integrator = Integrator(source, target, test, quadrature_degree)
    masses = integrator.masses()
    if method == "l2":
        collector = Collector(target, target.layout)
        collector.add_blocks(np.arange(len(masses)), None, target.cells.unknowns, masses)
        return Weights(*integrator.mixed(None), collector.matrix())
    if method == "clement":
        functions = local_projections.clement(target, masses, test, degree)
    else:
        functions = _LOCAL[method](target, masses)
    del masses
    matrix, far = integrator.mixed(functions)
    return Weights(matrix.without_small(_ROUNDING), far)
