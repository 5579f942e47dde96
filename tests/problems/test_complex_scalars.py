"""Tied problems whose operator, load and conditions are complex."""

import numpy as np
import pytest
import ufl
from blocks import t_junction, to_mesh, two_blocks
from patch import Patch
from physics import IS_COMPLEX, clamp, integral, largest, space, stiffness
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


def bloch_problem(mesh, **keywords):
    """The problem for a plane wave that is tied to itself with its phase, and that wave."""
    V, x = space(mesh, "poisson"), ufl.SpatialCoordinate(mesh)
    wave = ufl.exp(2j * x[0]) * ufl.cos(ufl.pi * x[1])
    L = ufl.inner((4 + ufl.pi**2) * wave, ufl.TestFunction(V)) * ufl.dx(degree=3)
    coupling = dm.Coupling(V, interfaces=[dm.Tie(), dm.Tie(mapping=[1, 0], factor=np.exp(2j))])
    return dm.LinearProblem(stiffness(V), L, coupling, petsc_options_prefix="b_", **keywords), wave


def test_the_mortar_solvers_and_estimators_with_a_bloch_phase():
    meshes = [to_mesh(two_blocks(2, (5, 7)))]
    meshes.append(dm.refine(meshes[0]))
    direct, wave = bloch_problem(meshes[1], method="direct")
    error = ufl.grad(direct.solve() - wave)
    true = abs(integral(ufl.inner(error, error) * ufl.dx(degree=4))) ** 0.5
    assert 0.6 < dm.estimate_error(direct).total / true < 1.4
    assert 0.5 < dm.estimate_error(direct, "residual").total / true < 3

    nested = [bloch_problem(mesh)[0] for mesh in meshes]
    dm.setup_nested_multigrid(nested)
    low_rank = {"method": "subspace_cg", "petsc_options": {"subspace_low_rank": True}}
    others = [{"method": "block"}, {"method": "subspace_cg"}, low_rank]
    for problem in (nested[1], *(bloch_problem(meshes[1], **each)[0] for each in others)):
        assert largest(problem.solve().x.array - direct.u.x.array) < 1e-6
