"""Ties of one field, or of some components, of a larger space."""

import basix.ufl
import numpy as np
import pytest
import ufl
from blocks import to_mesh, two_blocks
from dolfinx import fem
from physics import clamp, integral, interpolated, largest, space, stiffness
from solving import every_multiplier, on_left

import dolfinx_mortar as dm


def taylor_hood(mesh):
    cell, dim = mesh.basix_cell(), mesh.geometry.dim
    return basix.ufl.element("P", cell, 2, shape=(dim,)), basix.ufl.element("P", cell, 1)


def stokes(u, p, v, q):
    return (
        ufl.inner(ufl.grad(u), ufl.grad(v)) - ufl.inner(p, ufl.div(v)) - ufl.inner(ufl.div(u), q)
    ) * ufl.dx


def parabola(x, dim=2):
    return np.array([x[1] * (1 - x[1]), *[0 * x[0]] * (dim - 1)])


def walls(x, dim=2):
    return on_left(x) | (abs(x[1:dim] - 0.5) > 0.499).any(axis=0)


def channel_error(u, p):
    """The distance from Poiseuille's flow, which Taylor-Hood elements hold exactly."""
    x = ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(p))
    errors = ufl.as_vector([u[0] - x[1] * (1 - x[1]), u[1], p - 2 * (1 - x[0])])
    return abs(integral(ufl.inner(errors, errors) * ufl.dx)) ** 0.5


def mixed_channel(mesh):
    dim = mesh.geometry.dim
    W = fem.functionspace(mesh, basix.ufl.mixed_element(list(taylor_hood(mesh))))
    V = W.sub(0).collapse()[0]
    dofs = fem.locate_dofs_geometrical((W.sub(0), V), lambda x: walls(x, dim))
    bc = fem.dirichletbc(interpolated(V, lambda x: parabola(x, dim)), dofs, W.sub(0))
    return W, stokes(*ufl.TrialFunctions(W), *ufl.TestFunctions(W)), bc


@every_multiplier
@pytest.mark.parametrize("dim", [2, 3])
def test_the_velocity_of_taylor_hood(multiplier, dim):
    W, a, bc = mixed_channel(to_mesh(two_blocks(dim)))
    coupling = dm.Coupling(W.sub(0), multiplier=multiplier)
    problem = dm.LinearProblem(a, None, coupling, bcs=[bc], petsc_options_prefix="stokes_")
    assert channel_error(*ufl.split(problem.solve())) < 1e-9
    assert problem.multigrid is None
    np.testing.assert_allclose(problem.multipliers.resultants, [-np.eye(dim)[0]], atol=1e-9)
    assert largest(problem.multipliers[0].x.array.reshape(-1, dim) + np.eye(dim)[0]) < 1e-8


def test_all_fields_of_mixed_spaces_on_two_meshes():
    spaces, a, bcs = zip(*(mixed_channel(to_mesh([part])) for part in two_blocks(2)), strict=True)
    problem = dm.LinearProblem(
        a, [None, None], dm.Coupling(spaces), bcs=bcs, petsc_options_prefix="all_"
    )
    assert max(channel_error(*ufl.split(w)) for w in problem.solve()) < 1e-9
    np.testing.assert_allclose(problem.multipliers.resultants, [[-1, 0, 0]], atol=1e-9)
    assert integral(problem.multipliers[0][0] * ufl.dx) == pytest.approx(-1)


@pytest.mark.parametrize("split", [False, True])
def test_a_block_system(split):
    mesh = to_mesh(two_blocks(2, (6, 9)))
    V, Q = (fem.functionspace(mesh, element) for element in taylor_hood(mesh))
    both = ufl.MixedFunctionSpace(V, Q)
    (u, p), (v, q) = ufl.TrialFunctions(both), ufl.TestFunctions(both)
    options = {
        "ksp_type": "minres",
        "ksp_rtol": 1e-12,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "additive",
    }
    options |= {f"fieldsplit_{k}_pc_type": "lu" for k in (0, 1)}
    P = ufl.extract_blocks((ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(p, q)) * ufl.dx)
    problem = dm.LinearProblem(
        ufl.extract_blocks(stokes(u, p, v, q)),
        [None, None],
        dm.Coupling(V),
        bcs=[clamp(V, walls, parabola)],
        petsc_options_prefix="block_",
        **({"P": P, "petsc_options": options} if split else {}),
    )
    assert channel_error(*problem.solve()) < 1e-8
    assert problem.solver.getIterationNumber() < 100


@every_multiplier
@pytest.mark.parametrize("method", ["multigrid", "direct"])
@pytest.mark.parametrize("components", [[0], [0, 2]])
def test_some_components(multiplier, method, components):
    """A joint that slides in y carries the pressure, and lets the right block move sideways."""
    V = space(to_mesh(two_blocks(3, (5, 7))), "elasticity")
    coupling = dm.Coupling([V.sub(c) for c in components], multiplier=multiplier)

    def ends(x):
        return np.array([x[0], 0.2 * (x[0] > 0.5), 0 * x[0]])

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = dm.LinearProblem(
        ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx,
        None,
        coupling,
        bcs=[clamp(V, lambda x: abs(x[0] - 0.5) > 0.499, ends)],
        petsc_options_prefix="sliding_",
        method=method,
        petsc_options={"ksp_rtol": 1e-11},
    )
    jump = ufl.jump(problem.solve())
    assert coupling.assemble(jump[1] * coupling.dS) == pytest.approx(-0.2)
    np.testing.assert_allclose(
        problem.multipliers.resultants, [[1, 0][: len(components)]], atol=1e-8
    )


def test_subspaces_that_cannot_be_tied():
    mesh = to_mesh(two_blocks(2))
    elements = [taylor_hood(mesh)[0], basix.ufl.element("DG", "triangle", 0)]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    with pytest.raises(dm.CouplingError, match=r"give `W.sub\(k\)`"):
        dm.Coupling(W)
    with pytest.raises(dm.CouplingError, match="given twice"):
        dm.Coupling([W.sub(0), W.sub(0).sub(1)])
    with pytest.raises(ValueError, match="not defined on space 0"):
        a = stiffness(W.sub(0).collapse()[0])
        dm.LinearProblem(a, None, dm.Coupling(W.sub(0)), petsc_options_prefix="bad_")


@pytest.mark.parametrize("blocks", [False, True])
def test_nitsche_for_stokes_has_the_pressure_in_its_flux(blocks):
    mesh = to_mesh(two_blocks(2))
    W, _, bc = mixed_channel(mesh)
    V = W.sub(0)
    if blocks:
        V, Q = (fem.functionspace(mesh, element) for element in taylor_hood(mesh))
        W, bc = ufl.MixedFunctionSpace(V, Q), clamp(V, walls, parabola)
    (u, p), (v, q), n = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.FacetNormal(mesh)("+")
    flux_u, flux_v = (ufl.avg(ufl.grad(w)) * n - ufl.avg(r) * n for w, r in [(u, p), (v, q)])
    terms = ufl.inner(400 * ufl.jump(u) - flux_u, ufl.jump(v)) - ufl.inner(ufl.jump(u), flux_v)
    coupling = dm.Coupling(V)
    a = stokes(u, p, v, q) + terms * coupling.untie()
    forms = (ufl.extract_blocks(a), [None, None]) if blocks else (a, None)
    solution = dm.LinearProblem(*forms, coupling, bcs=[bc], petsc_options_prefix="weak_").solve()
    assert channel_error(*(solution if blocks else ufl.split(solution))) < 1e-9
