"""Motions of single parts and fields that nothing resists."""

import basix.ufl
import dolfinx.mesh
import numpy as np
import pytest
import ufl
from blocks import block, facet_tags, partition_by, to_mesh, two_blocks
from dolfinx import fem
from physics import (
    IS_COMPLEX,
    clamp,
    constant,
    integral,
    interpolated,
    largest,
    piecewise,
    space,
    stiffness,
)
from solving import KINDS, on_left

import dolfinx_mortar as dm


def weight(V, force):
    return ufl.inner(constant(V.mesh, force), ufl.TestFunction(V)) * ufl.dx


def bar(V):
    """Elasticity without lateral contraction, in which a column has a quadratic displacement."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx


def row_of_blocks(count, dim=2):
    ends = np.linspace(0, 1, count + 1)
    zeros, ones = [0] * (dim - 1), [1 / count] * (dim - 1)
    return [block([ends[k], *zeros], [ends[k + 1], *ones], 2 + k % 2, seed=k) for k in range(count)]


def assert_is_column(u):
    dim = u.function_space.value_size
    exact = interpolated(u.function_space, lambda x: np.eye(dim)[:, :1] * (x[0] - x[0] ** 2 / 2))
    assert largest(u.x.array - exact.x.array) < 1e-6


@pytest.mark.parametrize(
    ("method", "multiplier", "dim"),
    [(method, kind, 2) for method in ("multigrid", "direct") for kind in KINDS]
    + [("block", "dual", 2), ("subspace_cg", "dual", 2), ("multigrid", "dual", 3)],
)
@pytest.mark.parametrize("allow_floating", [False, True])
def test_a_sliding_joint(method, multiplier, dim, allow_floating):
    V = space(to_mesh(two_blocks(dim)), "elasticity", 2)
    L = weight(V, np.eye(dim)[0])
    problem = dm.LinearProblem(
        bar(V),
        L,
        dm.Coupling(V.sub(0), multiplier=multiplier),
        bcs=[clamp(V, on_left)],
        method=method,
        allow_floating=allow_floating,
        petsc_options_prefix="sliding_",
    )
    assert_is_column(problem.solve())
    L.constants()[0].value[1] = 1e-5
    with pytest.raises(dm.FloatingPartError, match=r"Nothing holds part 1: .* not in balance"):
        problem.solve()
    assert_is_column(problem.u)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_stiff_block_that_slides_on_a_soft_one(nonlinear):
    V = space(to_mesh(two_blocks(2, (7, 10))), "elasticity")
    a, L = stiffness(V, piecewise(V.mesh, lambda x: 1e6 ** (x[0] > 0.5))), weight(V, [1, 0])
    coupling, u = dm.Coupling(V.sub(0)), fem.Function(V)
    given = {"bcs": [clamp(V, on_left)], "petsc_options_prefix": "stiff_"}
    if nonlinear:
        problem = dm.NonlinearProblem(ufl.action(a, u) - L, u, coupling, **given)
    else:
        problem = dm.LinearProblem(a, L, coupling, **given)
    problem.solve()
    assert problem.multipliers.resultants[0, 0] == pytest.approx(0.5, rel=1e-6)


@pytest.mark.parametrize("separate", [False, True])
def test_many_sliding_parts(separate):
    parts = row_of_blocks(4 if separate else 200)
    rule = partition_by(lambda k, n: 1)  # It leaves ranks empty.
    meshes = [to_mesh([part], partitioner=rule) for part in parts] if separate else [to_mesh(parts)]
    spaces = [space(mesh, "elasticity", 2) for mesh in meshes]
    problem = dm.LinearProblem(
        [bar(V) for V in spaces],
        [weight(V, [1, 0]) for V in spaces],
        dm.Coupling([V.sub(0) for V in spaces]),
        bcs=[clamp(spaces[0], on_left)],
        method="direct",
        petsc_options_prefix="many_",
    )
    for u in problem.solve():
        assert_is_column(u)
    assert len(problem.solution.system.null_space.motions) == len(parts) - 1


def test_a_long_chain_of_tied_parts_is_held():
    V = space(to_mesh(row_of_blocks(200)), "elasticity", 2)
    given = {"bcs": [clamp(V, on_left)], "method": "direct", "petsc_options_prefix": "chain_"}
    problem = dm.LinearProblem(bar(V), weight(V, [1, 0]), dm.Coupling(V), **given)
    assert_is_column(problem.solve())
    assert problem.solution.system.null_space is None
    problem.bcs = []
    with pytest.raises(dm.FloatingPartError, match=r"parts \[0, 1, 2, .*allow_floating"):
        problem.solve()


def test_a_hinge_made_by_a_form():
    """The form ties the blocks on a line that is too short to carry a moment."""
    V = space(to_mesh(two_blocks(2)), "elasticity")
    coupling, (u, v) = dm.Coupling(V), (ufl.TrialFunction(V), ufl.TestFunction(V))
    arm = ufl.SpatialCoordinate(V.mesh)("+")[1] - 0.5
    # With the jump along the joint free of its turn about the middle, only that turn is free.
    turn_u, turn_v = (ufl.jump(w)[0] + arm * ufl.jump(w[1].dx(0)) for w in (u, v))
    springs = ufl.inner(turn_u, turn_v) + ufl.inner(ufl.jump(u)[1], ufl.jump(v)[1])
    L = weight(V, [1, 0])
    problem = dm.LinearProblem(
        stiffness(V) + springs * coupling.untie(),
        L,
        coupling,
        bcs=[clamp(V, on_left)],
        petsc_options_prefix="hinge_",
    )
    assert largest(problem.solve().x.array) < 1
    L.constants()[0].value[1] = 1e-4
    with pytest.raises(dm.FloatingPartError, match="part 1: a rigid motion"):
        problem.solve()


def test_a_periodic_tie_of_one_component():
    V = space(to_mesh(two_blocks(2)), "elasticity")
    coupling = dm.Coupling(V.sub(1), interfaces=[dm.Tie(), dm.Tie(mapping=[0, 1])])
    given = {"bcs": [clamp(V, on_left)], "petsc_options_prefix": "periodic_"}
    x, push = ufl.SpatialCoordinate(V.mesh), constant(V.mesh, 0)
    L = ufl.inner(x[0] - 0.75 + push, ufl.TestFunction(V)[0]) * ufl.dx
    problem = dm.LinearProblem(bar(V), L, coupling, **given)
    assert 0.01 < largest(problem.solve().x.array) < 0.1
    push.value = 1e-5
    with pytest.raises(dm.FloatingPartError, match="part 1"):
        problem.solve()


def cavity(multiplier="dual", elements="taylor-hood"):
    """Enclosed flow under a load that the pressure `x - 1/2` balances, with a source of mass."""
    mesh = to_mesh(two_blocks(2))
    velocity, pressure = (basix.ufl.element("P", "triangle", k) for k in (2, 1))
    if elements == "mini":
        velocity = basix.ufl.enriched_element(
            [pressure, basix.ufl.element("Bubble", "triangle", 3)]
        )
        mesh = to_mesh([block([0, 0], [1, 1], 5)])
    velocity = basix.ufl.blocked_element(velocity, shape=(2,))
    W = fem.functionspace(mesh, basix.ufl.mixed_element([velocity, pressure]))
    (u, p), (v, q), V = ufl.TrialFunctions(W), ufl.TestFunctions(W), W.sub(0).collapse()[0]
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) - ufl.inner(p, ufl.div(v)) - ufl.inner(ufl.div(u), q)
    source = constant(mesh, 0)
    L = (ufl.inner(1, v[0]) + ufl.inner(source, q)) * ufl.dx
    walls = dolfinx.mesh.locate_entities_boundary(
        mesh, 1, lambda x: (abs(x[:2] - 0.5) > 0.499).any(0)
    )
    dofs = fem.locate_dofs_topological((W.sub(0), V), 1, walls)
    given = {"bcs": [fem.dirichletbc(fem.Function(V), dofs, W.sub(0))]}
    coupling = None if elements == "mini" else dm.Coupling(W.sub(0), multiplier=multiplier)
    return a * ufl.dx, L, source, given | {"coupling": coupling, "petsc_options_prefix": "cavity_"}


def assert_is_at_rest(w):
    (u, p), x = ufl.split(w), ufl.SpatialCoordinate(w.function_space.mesh)
    error = p - x[0] + 0.5
    assert abs(integral((ufl.inner(u, u) + ufl.inner(error, error)) * ufl.dx)) < 1e-13


@pytest.mark.parametrize(
    ("multiplier", "elements"), [*((kind, "taylor-hood") for kind in KINDS), ("dual", "mini")]
)
@pytest.mark.parametrize("kind", ["linear", "allowed", "nonlinear"])
def test_the_constant_of_a_pressure(multiplier, elements, kind):
    a, L, source, given = cavity(multiplier, elements)
    if kind == "nonlinear":
        w = fem.Function(a.arguments()[0].ufl_function_space())
        problem = dm.NonlinearProblem(ufl.action(a, w) - L, w, **given)
    else:
        problem = dm.LinearProblem(a, L, allow_floating=kind == "allowed", **given)
    assert_is_at_rest(problem.solve())
    source.value = 1e-5
    with pytest.raises(dm.FloatingPartError, match=r"Nothing holds parts? .*a constant"):
        problem.solve()
    assert_is_at_rest(problem.u)


def test_a_preconditioner_of_the_users_gets_the_singular_matrix():
    a, L, source, given = cavity()
    W = a.arguments()[0].ufl_function_space()
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    P = (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(p, q)) * ufl.dx
    options = {"ksp_type": "minres", "ksp_rtol": 1e-10, "pc_type": "fieldsplit"}
    options |= {"pc_fieldsplit_type": "additive"} | {
        f"fieldsplit_{k}_pc_type": "lu" for k in (0, 1)
    }
    problem = dm.LinearProblem(a, L, P=P, petsc_options=options, **given)
    w = problem.solve()
    assert_is_at_rest(w)
    w.x.array[:] = 0
    w.sub(1).interpolate(lambda x: 1 + 0 * x[0])
    assert (problem.A @ w.x.petsc_vec).norm() < 1e-13
    source.value = 1e-5
    with pytest.raises(dm.FloatingPartError, match="a constant"):
        problem.solve()


def test_with_convection_only_the_solution_shows_the_balance():
    """The load is in balance if it is orthogonal to `exp(-x)`, and not to the constant."""
    V = space(to_mesh([block([0, 0], [1, 1], 6)]), "poisson", 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, exact = stiffness(V) + ufl.inner(u.dx(0), v) * ufl.dx, interpolated(V, lambda x: x[0] - 0.5)
    given = {"allow_floating": True, "petsc_options_prefix": "drift_"}
    found = dm.LinearProblem(a, ufl.action(a, exact), **given).solve()
    assert largest(found.x.array - exact.x.array) < 1e-7
    with pytest.raises(dm.FloatingPartError, match="not in balance"):
        dm.LinearProblem(a, ufl.inner(exact, v) * ufl.dx, **given).solve()


@pytest.mark.skipif(IS_COMPLEX, reason="bounds need a real build")
def test_a_sliding_joint_in_a_contact_problem():
    V = space(to_mesh(two_blocks(2)), "elasticity", 2)
    L = weight(V, [1, 0])
    tags = facet_tags(V.mesh, {1: lambda x, _: x[0] > 0.999})
    problem = dm.ContactProblem(
        bar(V),
        L,
        dm.Coupling(V.sub(0)),
        contacts=dm.RigidObstacle((tags, 1), gap=1.0),
        bcs=[clamp(V, on_left)],
        petsc_options_prefix="stop_",
    )
    assert_is_column(problem.solve())
    L.constants()[0].value[1] = 1e-5
    with pytest.raises(dm.FloatingPartError, match="part 1 from sliding"):
        problem.solve()
