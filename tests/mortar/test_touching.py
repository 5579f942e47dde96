"""Only what touches is tied, once, and a gap that faceting does not explain is named."""

import re

import numpy as np
import pytest
import ufl
from blocks import block, facet_tags, polar, ring, rotation, to_mesh, two_blocks
from cad_assemblies import meshed, random_design, turned, verdicts
from dolfinx import mesh as dmesh
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from physics import body_load, clamp, integral, largest, space, stiffness
from solving import every_multiplier

import dolfinx_mortar as dm


def lifted(rise, dim, counts, boxes=False, degree=1, seed=0):
    """A flat base, and on it a part whose foot is at the height `rise(x)`, for x from -1 to 1."""
    rest, turn = dim - 2, rotation(dim, seed)
    base = block(
        [-1, *[0] * rest, -1], [1, *[1] * rest, 0], [counts[0], *[2] * rest, 1], 0.2, seed, boxes
    )
    top = block([-1, *[0] * rest, 0], [1, *[1] * rest, 2], [counts[1], *[3] * rest, 1], 0, 0, boxes)

    def raised(x):
        x = x.copy()
        x[:, -1] += rise(x[:, 0]) * (1 - x[:, -1] / 2)
        return x @ turn.T

    meshes = [to_mesh([base], lambda x: x @ turn.T), to_mesh([top], raised, degree=degree)]
    return [space(mesh, "poisson", degree) for mesh in meshes]


def found(spaces, **options):
    (interface,) = dm.Coupling(spaces, **options).interfaces
    return interface


# Shrinking would make more meshes than MPI has communicators for.
few_meshes = settings(max_examples=25, phases=[Phase.generate])
near_misses_allowed = pytest.mark.filterwarnings("ignore::dolfinx_mortar.NearMissWarning")


@near_misses_allowed
@few_meshes
@given(
    angle=st.floats(8, 60),
    dim=st.sampled_from([2, 3]),
    counts=st.tuples(st.integers(1, 12), st.integers(2, 6)),
    boxes=st.booleans(),
    degree=st.sampled_from([1, 2]),
    seed=st.integers(0, 99),
)
def test_a_chamfer_is_not_tied(angle, dim, counts, boxes, degree, seed):
    def rise(x):
        return np.tan(np.radians(angle)) * np.maximum(x, 0)

    interface = found(lifted(rise, dim, (counts[0], 2 * counts[1]), boxes, degree, seed))
    assert (interface.area, interface.gap) == pytest.approx((1, 0), abs=1e-9)


@near_misses_allowed
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("rise", "area"),
    [
        (lambda x: 0.25 * np.maximum(abs(x) - 0.75, 0), 1.5),
        (lambda x: 0.25 * np.maximum(0.25 - abs(x), 0), 1.5),
        (lambda x: 0.2 * np.maximum(x, 0) + 0.3 * np.maximum(x - 0.25, 0), 1),
    ],
    ids=["a chamfer at each end", "a groove", "a chamfer with two slopes"],
)
def test_several_kinks_are_no_curve(dim, rise, area):
    interface = found(lifted(rise, dim, (5, 8)))
    assert (interface.area, interface.gap) == pytest.approx((area, 0), abs=1e-9)


@near_misses_allowed
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_fillet_is_not_tied_to_a_flat_face(dim, degree):
    def rise(x):
        return 1.1 - np.sqrt(1.21 - np.maximum(x, 0) ** 2)

    interface = found(lifted(rise, dim, (7, 6), degree=degree))
    assert (interface.area, interface.gap) == pytest.approx((1, 0), abs=1e-9)


def shaft_and_hub(dim, counts, clearance=0.0, degree=1, turn=0.3):
    rest = [2] * (dim - 2)
    parts = [
        ring((0.5, 1), [1, counts[0], *rest]),
        ring((1 + clearance, 2), [1, counts[1], *rest], turn),
    ]
    return to_mesh(parts, weld=polar, degree=degree)


@few_meshes
@given(
    dim=st.sampled_from([2, 3]),
    counts=st.tuples(st.integers(10, 60), st.integers(10, 60)),
    degree=st.sampled_from([1, 2]),
    turn=st.integers(0, 50),
)
def test_a_shaft_is_tied_all_round_without_a_warning(dim, counts, degree, turn):
    mesh = shaft_and_hub(dim, counts, degree=degree, turn=turn / 53)
    interface = found(space(mesh, "poisson", degree))
    assert interface.area == pytest.approx(2 * np.pi, rel=0.04 if degree == 1 else 2e-3)
    assert min(interface.covered) > 0.97


@pytest.mark.parametrize("dim", [2, 3])
def test_refined_facets_keep_their_allowance(dim):
    mesh = shaft_and_hub(dim, (12, 17))
    area = found(space(mesh, "poisson")).area
    for _ in range(2):
        mesh.topology.create_entities(1)
        mesh = dmesh.refine(mesh)[0]
    assert found(space(mesh, "poisson")).area == pytest.approx(area, rel=0.02)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_clearance_that_straight_cells_hide_shows_on_curved_ones(dim):
    V = space(shaft_and_hub(dim, (12, 14), clearance=0.03, degree=2), "poisson", 2)
    with pytest.raises(dm.CouplingError, match="narrowly miss"):
        dm.Coupling(V)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_tie_across_a_gap_names_its_place(dim):
    def open_above(x):
        x = x.copy()
        x[:, 0] += 0.003 * x[:, 1] * (x[:, 0] < 0.6)
        return x

    left, right = two_blocks(dim, jitter=0)
    spaces = [space(mesh, "poisson") for mesh in (to_mesh([left]), to_mesh([right], open_above))]
    with pytest.warns(dm.GapWarning, match=r"parts 0 and 1 \(interface 0\) by 0\.003") as caught:
        assert found(spaces).area == pytest.approx(1, rel=1e-4)
    place = re.search(r"near \((.*?)\)", str(caught[0].message))[1].split(",")
    assert float(place[0]) == pytest.approx(0.5, abs=0.01)
    assert float(place[1]) > 0.7


def cylinder(radius, low, high, spin=0.0):
    return turned([(0, low), (radius, low), (radius, high), (0, high)], 1, spin)


def less(solid, tool):
    return lambda occ: occ.cut([(3, solid(occ))], [(3, tool(occ))])[0][0][1]


HUB = less(cylinder(1.8, 0, 1), cylinder(1, 0, 1))


@pytest.mark.parametrize("length", [0.2, 0.5])
def test_a_tolerance_beyond_the_radius_still_ties_a_pin_all_round(length):
    def rod(radius, low, high):
        return lambda occ: occ.addCylinder(0, 0, low, 0, 0, high - low, radius)

    parts = [(rod(0.15, -0.3, 1.3), 0.09), (less(rod(0.6, 0, 1), rod(0.15, 0, 1)), 0.3)]
    spaces = [space(meshed(*each, 2), "poisson", 2) for each in parts]
    area = found(spaces, interfaces=[dm.Tie(position_tolerance=length)]).area
    assert area == pytest.approx(2 * np.pi * 0.15, rel=2e-3)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(("depth", "sizes"), [(0.1, (0.25, 0.5)), (0.05, (0.25, 0.25))])
def test_a_milled_flat_is_not_tied_to_the_bore(depth, sizes, degree):
    shaft = less(cylinder(1, 0, 1, 2), lambda occ: occ.addBox(1 - depth, -2, -1, 1, 4, 3))
    meshes = [meshed(*each, degree) for each in zip((HUB, shaft), sizes, strict=True)]
    area = found([space(mesh, "poisson", degree) for mesh in meshes]).area
    assert area == pytest.approx(2 * np.pi - 2 * np.arccos(1 - depth), rel=5e-3)


@pytest.mark.parametrize("sizes", [(0.5, 0.22), (0.25, 0.5), (0.3, 0.3)])
def test_a_pin_that_shares_only_a_circle_with_a_bore_does_not_touch(sizes):
    solids = HUB, cylinder(1, 1, 2, 0.4)
    spaces = [space(meshed(*each, 1), "poisson") for each in zip(solids, sizes, strict=True)]
    with pytest.raises(dm.CouplingError, match="do not touch"):
        dm.Coupling(spaces)


# In seed 68 a pin ends in the mouth of another hole; 108 and 188 have chamfers within the faceting.
@pytest.mark.parametrize("seed", [*range(1000, 1008), 68, 108, 188])
def test_random_bolts_and_pins_are_tied_where_their_solids_share_faces(seed):
    results = verdicts(random_design(seed))
    assert any(each.true and each.right for each in results)
    assert [each for each in results if not (each.right or each.warned)] == []


def halves():
    V = space(to_mesh(two_blocks(2)), "poisson")
    tags = facet_tags(
        V.mesh,
        {
            1: lambda x, inside: np.isclose(x[0], 0.5) & (inside[0] < 0.5),
            2: lambda x, inside: np.isclose(x[0], 0.5) & (inside[0] > 0.5) & (x[1] < 0.5),
            3: lambda x, inside: np.isclose(x[0], 0.5) & (inside[0] > 0.5) & (x[1] > 0.5),
        },
    )
    return V, tags


@pytest.mark.parametrize(
    "named",
    [
        [(1, [2, 3]), (1, [2, 3])],
        [(1, [2, 3]), ([2, 3], 1)],
        [(1, 2), ([3, 2], 1)],
        [(1, [2, 2, 3])],
        [([1, 2, 3], [1, 2, 3])],
    ],
)
def test_a_surface_that_is_named_twice_counts_once(named):
    V, tags = halves()
    coupling = dm.Coupling(V, interfaces=[((tags, a), (tags, b)) for a, b in named])
    assert sum(each.area for each in coupling.interfaces) == pytest.approx(1, abs=1e-12)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    hot = dm.LinearProblem(
        stiffness(V) + ufl.inner(ufl.jump(u), ufl.jump(v)) * coupling.untie(),
        body_load(V, 0),
        coupling,
        bcs=[clamp(V, lambda x: abs(x[0] - 0.5) > 0.499, lambda x: x[0])],
        petsc_options_prefix="twice_",
    ).solve()
    # The joint's resistance of 1 is in series with the bodies'.
    assert integral(hot.dx(0) * ufl.dx) == pytest.approx(0.5, rel=1e-6)


def test_two_ties_of_one_surface_must_agree():
    V, tags = halves()
    first, second = (tags, 1), (tags, [2, 3])
    ties = [dm.Tie(first, second, factor=2), dm.Tie(second, first, factor=0.5)]
    assert dm.Coupling(V, interfaces=ties).matrices().constraints.getSize()[0] == 5
    ties[1] = dm.Tie(second, first, factor=2)
    with pytest.raises(dm.CouplingError, match="Interfaces 0 and 1 tie the same facets"):
        dm.Coupling(V, interfaces=ties).matrices()


def flux_through(counts, held, **options):
    parts = [block([k, 0, 0], [k + 1, 1, 1], [3, n, n], 0) for k, n in enumerate(counts)]
    V = space(to_mesh(parts), "poisson")
    bc = clamp(V, held, lambda x: x[0])
    coupling = dm.Coupling(V, **options)
    problem = dm.LinearProblem(
        stiffness(V), body_load(V, 0), coupling, bcs=[bc], petsc_options_prefix="fixed_"
    )
    assert largest(problem.solve().x.array - bc.g.x.array) < 1e-7
    return problem.multipliers.resultants[0, 0]


def outside(x):
    return np.abs(x.T / (2, 1, 1) - 0.5).max(axis=1) > 0.499


@every_multiplier
@pytest.mark.parametrize("non_mortar", [(), (0,), (1,)])
@pytest.mark.parametrize("counts", [(1, 2), (3, 1)])
def test_the_flux_through_a_side_that_is_wholly_fixed(counts, non_mortar, multiplier):
    options = {"non_mortar": non_mortar, "multiplier": multiplier}
    assert flux_through(counts, outside, **options) == pytest.approx(1, rel=1e-6)


def test_a_flux_that_only_supports_take_is_not_reported_in_silence():
    with pytest.warns(UserWarning, match="fix a component at every node of both sides"):
        assert flux_through((1, 1), outside) == 0


@near_misses_allowed
@pytest.mark.filterwarnings("ignore::dolfinx_mortar.GapWarning")
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("count", [2, 8])
def test_a_position_tolerance_is_a_length_and_serves_its_own_tie(dim, count):
    starts, rest = (0, 1.1, 2.2), dim - 1
    parts = [
        block([x, *[0] * rest], [x + 1, *[1] * rest], [1, *[count + k] * rest], seed=k)
        for k, x in enumerate(starts)
    ]
    mesh = to_mesh(parts)
    places = enumerate([1, 1.1, 2.1, 2.2], 1)
    tags = facet_tags(mesh, {k: lambda x, _, at=at: np.isclose(x[0], at) for k, at in places})
    ties = [
        dm.Tie((tags, k), (tags, k + 1), position_tolerance=length, required=False)
        for k, length in [(1, 0.101), (3, 0.099)]
    ]
    interface = found(space(mesh, "poisson", 1), interfaces=ties)
    assert (interface.tie, interface.area) == (0, pytest.approx(1))
    with pytest.raises(dm.CouplingError, match="not a length"):
        dm.Coupling(space(mesh, "poisson", 1), interfaces=[dm.Tie(position_tolerance=-1)])
