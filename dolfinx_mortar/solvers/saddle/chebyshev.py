"""Approximate inverses by a fixed number of Chebyshev steps, whose bounds are estimated."""

from math import ceil

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Floats
from dolfinx_mortar.la.petsc_options import options_set
from dolfinx_mortar.la.spectrum import extreme_eigenvalues

_MOST_STEPS = 201
_MARGIN = 1.05


def configure_chebyshev(ksp: PETSc.KSP, diagonal: Floats, condition: float) -> None:
    """Make a KSP, whose matrix and PC are set and definite, a Chebyshev polynomial. Collective.

    The degree is odd, which keeps the result definite even if the upper bound is too low.

    Args:
        ksp: The solver. Its options have the last word.
        diagonal: About the size of the matrix's diagonal.
        condition: The condition number to reach, in three steps or more.
    """
    low, high = extreme_eigenvalues(ksp.getOperators()[0], ksp.getPC(), diagonal, 2 * _MOST_STEPS)
    if not low > 0:
        raise ValueError(
            f"The operator of '{ksp.getOptionsPrefix()}' is not positive definite, as the block"
            ' preconditioner needs. Give a definite `P`, or use method="direct".'
        )
    low, high = low / _MARGIN, high * _MARGIN
    wanted, given = ((k + 1) / (k - 1) for k in (condition, high / low))
    steps = min(np.arccosh(wanted) / np.arccosh(given), _MOST_STEPS)
    ksp.setType(PETSc.KSP.Type.CHEBYSHEV)
    ksp.setNormType(PETSc.KSP.NormType.NONE)
    ksp.setTolerances(max_it=2 * max(ceil((steps - 1) / 2), 1) + 1)
    bounds = {"ksp_chebyshev_eigenvalues": f"{low:.17g},{high:.17g}"}
    with options_set(ksp.getOptionsPrefix(), bounds, overwrite=False):
        ksp.setFromOptions()
    ksp.setUp()
