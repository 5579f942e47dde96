"""The geometries of real assemblies: independent constraints, and one answer on any ranks."""

from contextlib import nullcontext

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from blocks import (
    COMM,
    block,
    facet_tags,
    grid_of_blocks,
    polar,
    random_boxes_in,
    ring,
    stepped,
    t_junction,
    to_mesh,
    two_blocks,
    without,
)
from dolfinx import fem
from patch import Patch
from physics import cell_values, clamp, flux, integral, largest, space, stiffness
from solving import KINDS, every_multiplier, independence, on_left

import dolfinx_mortar as dm


def shaft_in_hub(comm, degree, fit=0.0):
    parts = [ring((0.5, 1 + fit), (1, 14, 2)), ring((1, 1.5), (1, 19, 3), turn=0.1)]
    return to_mesh(parts, weld=polar, degree=degree, comm=comm)


def in_bore(x):
    return np.hypot(x[0], x[1]) < 0.501


def plug(comm):
    """A closed interface with corners."""
    frame = without(
        block([0] * 3, [1] * 3, 4, jitter=0), lambda x: (abs(x - 0.5) < 0.25).all(axis=0)
    )
    return to_mesh([frame, block([0.25] * 3, [0.75] * 3, 3)], comm=comm)


def overhang(reach, dim=3):
    """The second block covers a row of the first one's facets, and `reach` of the next."""
    rest = [0] * (dim - 2), [1] * (dim - 2)
    first = block([0, 0, *rest[0]], [0.5, 1, *rest[1]], 4, jitter=0)
    return [first, block([0.5, -0.3, *rest[0]], [1, 0.5 + reach / 4, *rest[1]], 3)]


def layers(comm):
    """The middle part carries the multiplier towards one neighbour, and not towards the other."""
    spans = [(0, 0.4, 2), (0.4, 0.5, 3), (0.5, 1, 5)]
    return to_mesh([block([a, 0, 0], [b, 1, 1], [1, n, n]) for a, b, n in spans], comm=comm)


GEOMETRIES = {
    "shaft in a hub": lambda comm, degree: shaft_in_hub(comm, degree),
    "interference": lambda comm, degree: shaft_in_hub(comm, degree, 0.004),
    "plug": lambda comm, _: plug(comm),
    "step": lambda comm, _: to_mesh(stepped(3), comm=comm),
    "overhang": lambda comm, _: to_mesh(overhang(1e-6), comm=comm),
    "T-junction": lambda comm, _: to_mesh(t_junction(3), comm=comm),
    "cross edges": lambda comm, _: to_mesh(grid_of_blocks(3, 2, (1, 2, 3)), comm=comm),
    "matching": lambda comm, _: to_mesh(grid_of_blocks(3, 2, (1,), jitter=0), comm=comm),
    "layers": lambda comm, _: layers(comm),
}


def loaded(V, coupling, held=on_left, **options):
    """The solved problem under a uniform body load, and its compliance."""
    L = ufl.conj(ufl.TestFunction(V)) * ufl.dx(degree=2)
    problem = dm.LinearProblem(
        stiffness(V, dx=ufl.dx(degree=4)),
        L,
        coupling,
        bcs=[clamp(V, held)],
        petsc_options_prefix="assembly_",
        **options,
    )
    return problem, integral(ufl.action(L, problem.solve())).real


def gap_warning_if(shows):
    """The faceting of straight cells hides a small misfit; curved ones show it."""
    return pytest.warns(dm.GapWarning, match=r"by 0\.004") if shows else nullcontext()


@pytest.mark.parametrize("name", GEOMETRIES)
@pytest.mark.parametrize(
    ("degree", "multiplier"), [(1, "dual"), (1, "constant"), (2, "dual"), (2, "standard")]
)
def test_full_rank_and_the_same_answer_as_on_one_rank(name, degree, multiplier):
    def solved(comm, method):
        V = space(GEOMETRIES[name](comm, degree), "poisson", degree)
        with gap_warning_if(name == "interference" and degree == 2):
            coupling = dm.Coupling(V, multiplier=multiplier)
        held = in_bore if name in ("shaft in a hub", "interference") else on_left
        problem, compliance = loaded(V, coupling, held, method=method)
        return compliance, independence(coupling, problem.bcs)

    compliance, least = solved(COMM, "multigrid")
    reference = COMM.bcast(solved(MPI.COMM_SELF, "direct")[0] if COMM.rank == 0 else None)
    assert least > 0.01
    assert compliance == pytest.approx(reference, rel=1e-8)


@every_multiplier
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("fit", [-0.004, 0.004])
def test_a_shaft_turns_in_its_hub_without_stress(multiplier, degree, fit):
    V = space(shaft_in_hub(COMM, degree, fit), "elasticity", degree)
    with gap_warning_if(degree == 2):
        coupling = dm.Coupling(V, multiplier=multiplier)
    assert coupling.interfaces[0].area == pytest.approx(2 * np.pi, rel=0.02)
    bc = clamp(V, in_bore, lambda x: np.cross([1, 2, 3], x, axis=0) + 1)
    problem = dm.LinearProblem(
        stiffness(V, dx=ufl.dx(degree=4)),
        None,
        coupling,
        bcs=[bc],
        petsc_options_prefix="turn_",
        method="direct",
    )
    assert largest(cell_values(flux(problem.solve()), V.mesh)) < 1e-10


@every_multiplier
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (2, "CR"), (3, 1), (3, 2)])
def test_a_covered_share_that_tends_to_zero(multiplier, dim, degree):
    def solved(reach):
        V = space(to_mesh(overhang(reach, dim)), "poisson", degree)
        coupling = dm.Coupling(V, multiplier=multiplier, non_mortar=[0])
        problem, compliance = loaded(V, coupling, method="direct")
        assert problem.multipliers.resultants[0, 0] == pytest.approx(0.5 * (0.8 + reach / 4))
        (heat,) = problem.multipliers
        assert integral(heat * ufl.dx) == pytest.approx(problem.multipliers.resultants[0, 0])
        assert largest(heat.x.array) < 5
        return compliance

    limit = solved(0)
    for reach in (1e-3, 1e-8, 1e-13):
        assert solved(reach) == pytest.approx(limit, rel=0.01)


@every_multiplier
def test_one_surface_split_over_two_tags(multiplier):
    V = space(to_mesh(two_blocks(3, (3, 4), jitter=0)), "poisson")
    tags = facet_tags(
        V.mesh,
        {
            1: lambda x, inside: np.isclose(x[0], 0.5) & (inside[0] < 0.5),
            2: lambda x, inside: np.isclose(x[0], 0.5) & (inside[0] > 0.5) & (x[1] < 0.5),
            3: lambda x, inside: np.isclose(x[0], 0.5) & (inside[0] > 0.5) & (x[1] > 0.5),
        },
    )
    whole = loaded(V, dm.Coupling(V, multiplier=multiplier))[1]
    for sides, accuracy in [([[2, 3]], 1e-8), ([2, 3], 1e-3)]:
        interfaces = [((tags, 1), (tags, side)) for side in sides]
        coupling = dm.Coupling(V, interfaces=interfaces, multiplier=multiplier)
        problem, compliance = loaded(V, coupling)
        assert compliance == pytest.approx(whole, rel=accuracy)
        assert problem.multipliers.resultants.sum() == pytest.approx(0.5)
        assert independence(coupling, problem.bcs) > 0.01


@pytest.mark.parametrize("seed", range(12))
def test_random_assemblies_of_very_coarse_parts(seed):
    """Most faces are too narrow for a multiplier of their own, and some have only fixed nodes."""
    random, degree = np.random.default_rng(seed), 1 + seed % 2
    corners = random_boxes_in(random, np.zeros(3), np.ones(3), 6)
    parts = [block(*box, random.integers(1, 4, 3), 0.15, k) for k, box in enumerate(corners)]
    options = {"multiplier": KINDS[seed % 3], "non_mortar": random.permutation(6)[:3]}
    patch = Patch(parts, "poisson", degree)
    assert (
        patch.solve(multiplier=options["multiplier"], ties={"non_mortar": options["non_mortar"]})
        < 1e-9
    )

    def compliance(comm):
        V = space(to_mesh(parts, comm=comm), "poisson", degree)
        return loaded(V, dm.Coupling(V, **options), method="direct")[1]

    reference = COMM.bcast(compliance(MPI.COMM_SELF) if COMM.rank == 0 else None)
    assert compliance(COMM) == pytest.approx(reference, rel=1e-8)


def test_hundreds_of_parts():
    V = space(to_mesh(grid_of_blocks(2, 16, (2, 3, 4))), "poisson")
    coupling = dm.Coupling(V)
    problem, compliance = loaded(V, coupling)
    assert len(coupling.interfaces) == 2 * 16 * 15
    assert compliance == pytest.approx(1 / 3, rel=1e-3)
    assert problem.solver.getIterationNumber() < 20
    assert independence(coupling, problem.bcs) > 0.01


@pytest.mark.parametrize(
    ("name", "multiplier"),
    [
        *(("two_blocks_tet10.inp", kind) for kind in KINDS),
        ("flange_tet10.inp", "dual"),
    ],
)
def test_public_quadratic_meshes(public_meshes, name, multiplier):
    data = dm.read_assembly(public_meshes / name)
    V = space(data.mesh, "elasticity", 2)
    coupling = dm.Coupling(V, multiplier=multiplier)
    assert [interface.parts for interface in coupling.interfaces] == [(0, 1)]
    first = fem.locate_dofs_topological(V, 3, data.parts.find(0))
    x = V.tabulate_dof_coordinates()
    centres = [
        COMM.allreduce(x[d].sum(axis=0)) / COMM.allreduce(len(d))
        for d in (first, np.setdiff1d(range(len(x)), first))
    ]
    axis = np.abs(centres[1] - centres[0]).argmax()
    height = x[:, axis] * np.sign(centres[1] - centres[0])[axis]
    base = np.flatnonzero(height < COMM.allreduce(height.min(initial=np.inf), op=MPI.MIN) + 1e-3)
    dx = ufl.Measure("dx", data.mesh, subdomain_data=data.parts, metadata={"quadrature_degree": 4})
    force = np.array([1.0, 2.0, -3.0])
    problem = dm.LinearProblem(
        stiffness(V, dx=dx),
        ufl.inner(ufl.as_vector(force), ufl.TestFunction(V)) * dx(1),
        coupling,
        bcs=[fem.dirichletbc(fem.Function(V), base.astype(np.int32))],
        petsc_options_prefix="public_",
    )
    problem.solve()
    np.testing.assert_allclose(
        problem.multipliers.resultants[0], force * integral(1 * dx(1)), rtol=1e-6
    )
    (traction,) = problem.multipliers
    totals = [integral(traction[c] * ufl.dx(degree=8)) for c in range(3)]
    np.testing.assert_allclose(totals, problem.multipliers.resultants[0], rtol=1e-7)
