"""Tied problems whose operator, load and conditions are complex."""

import numpy as np
import pytest
import ufl
from blocks import t_junction, to_mesh, two_blocks
from patch import Patch
from physics import IS_COMPLEX, clamp, integral, space, stiffness
from solving import on_left

import dolfinx_mortar as dm

pytestmark = pytest.mark.skipif(not IS_COMPLEX, reason="needs a complex build: make test-complex")


@pytest.mark.parametrize("multiplier", ["dual", "standard", "constant"])
@pytest.mark.parametrize("method", ["multigrid", "direct"])
class TestEveryMultiplierAndMethod:
    def test_patch(self, multiplier, method):
        patch = Patch(t_junction(3), "elasticity", 2)
        patch.gradient, patch.flux = (1 + 2j) * patch.gradient, (1 + 2j) * patch.flux
        options = {"method": method, "petsc_options": {"ksp_rtol": 1e-13}}
        assert patch.solve(multiplier=multiplier, **options) < 1e-9

    def test_a_damped_wave_passes_the_interface(self, multiplier, method):
        V, k = space(to_mesh(two_blocks(2, (20, 27))), "poisson", 2), 6 + 1j
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
        at_end = ufl.conditional(ufl.gt(x[0], 1 - 1e-9), 1, 0)
        a = (
            stiffness(V)
            - k**2 * ufl.inner(u, v) * ufl.dx
            - 1j * k * at_end * ufl.inner(u, v) * ufl.ds
        )
        problem = dm.LinearProblem(
            a,
            None,
            dm.Coupling(V, multiplier=multiplier),
            bcs=[clamp(V, on_left, lambda x: 1 + 0 * x[0])],
            petsc_options_prefix="wave_",
            method=method,
        )
        error = problem.solve() - ufl.exp(1j * k * x[0])
        assert abs(integral(ufl.inner(error, error) * ufl.dx)) ** 0.5 < 2e-4
        assert problem.multipliers.resultants[0, 0] == pytest.approx(
            1j * k * np.exp(0.5j * k), rel=1e-4
        )
