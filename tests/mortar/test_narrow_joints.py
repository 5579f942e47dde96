"""A tie carries force and moment, however narrow it is, or says that it does not."""

import warnings

import numpy as np
import pytest
import ufl
from blocks import COMM, block, partition_by, to_mesh, without
from narrow_joints import compliance_ratios, random_joint, tied
from physics import body_load, cell_values, clamp, flux, integral, largest, space, stiffness
from solving import KINDS, every_multiplier, gathered, gathered_points

import dolfinx_mortar as dm


def relative_motions_held(coupling, V, upper):
    """The constraints' least singular value on the upper part's rigid motions; 1e-16 at a hinge."""
    B, x = gathered(coupling.matrices().constraints), gathered_points(V)
    dim = V.mesh.geometry.dim
    own = np.concatenate(COMM.allgather(upper[: V.dofmap.index_map.size_local]))
    arms = x - x[own & np.isclose(x[:, dim - 1], 0)].mean(axis=0)
    motions = [np.tile(e, (len(x), 1)) for e in np.eye(3)[:dim]]
    motions += [np.cross(e, arms) for e in np.eye(3)[2 * (dim == 2) :]]
    columns = np.array([B @ (m[:, :dim] * own[:, None]).ravel() for m in motions]).T
    values = np.linalg.svd(columns, compute_uv=False)
    return values[-1] / values[0] if len(values) == len(motions) else 0.0


def upper_nodes(V):
    dim, marked = V.mesh.geometry.dim, np.zeros(len(V.tabulate_dof_coordinates()), dtype=bool)
    cells = V.dofmap.list
    marked[cells[V.tabulate_dof_coordinates()[cells, dim - 1].mean(axis=1) > 0]] = True
    return marked


def standing(dim, low, high, counts, boxes=False):
    """A base of four cells a side, and a part on top of it."""
    base = block(
        [0] * (dim - 1) + [-0.5], [1] * (dim - 1) + [0], [4] * (dim - 1) + [2], 0.1, 1, boxes
    )
    return [
        base,
        block([*low[: dim - 1], 0], [*high[: dim - 1], 0.5], counts[-dim:], 0.1, 2, boxes),
    ]


FOOTPRINTS = {
    "rib": ([0.3, 0], [0.35, 1]),
    "post": ([0.3, 0.55], [0.35, 0.6]),
    "lap": ([0.95, 0], [1.9, 1]),
    "across an edge": ([0.49, 0], [0.52, 1]),
}


@every_multiplier
@pytest.mark.parametrize("non_mortar", [(), (0,), (1,)])
@pytest.mark.parametrize("cells", [1, 2])
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (3, 1), (3, 2)])
@pytest.mark.parametrize("shape", FOOTPRINTS)
def test_the_constraints_fix_every_rigid_motion(shape, dim, degree, cells, non_mortar, multiplier):
    parts = standing(dim, *FOOTPRINTS[shape], [cells] * 3, boxes=cells == degree)
    V = space(to_mesh(parts), "elasticity", degree)
    coupling = dm.Coupling(V, multiplier=multiplier, non_mortar=non_mortar)
    assert relative_motions_held(coupling, V, upper_nodes(V)) > 1e-5


def sideways(parts, degree, modulus, **options):
    """The work of a force that bends the upper part."""
    V = space(to_mesh(parts), "elasticity", degree)
    dim, v = V.mesh.geometry.dim, ufl.TestFunction(V)
    above = ufl.conditional(ufl.real(ufl.SpatialCoordinate(V.mesh)[dim - 1]) > 0, 1, 0)
    dx = ufl.dx(degree=2 * degree)
    u = dm.LinearProblem(
        stiffness(V, 1 + (modulus - 1) * above, dx),
        above * ufl.conj(v[0]) * dx,
        dm.Coupling(V, **options) if len(parts) > 1 else None,
        bcs=[clamp(V, lambda x: x[dim - 1] < -0.499)],
        petsc_options_prefix="narrow_",
    ).solve()
    return integral(above * u[0] * dx).real


@pytest.mark.parametrize("multiplier", KINDS)
def test_a_steel_rib_on_a_coarser_base_bends_as_on_one_mesh(multiplier):
    box = block([0, 0, -0.5], [1, 1, 0.5], [20, 3, 10], jitter=0)
    whole = without(box, lambda x: (x[2] > 0) & (abs(x[0] - 0.5) > 0.05))
    parts = standing(3, [0.45, 0], [0.55, 1], [2, 5, 8])
    ratio = sideways(parts, 2, 3, multiplier=multiplier) / sideways([whole], 2, 3)
    assert 0.5 < ratio < 1  # The base is coarse, and so stiffer.


@pytest.mark.parametrize("seed", range(1000, 1024))
def test_a_random_joint_is_no_softer_than_a_fine_conforming_mesh(seed):
    joint = random_joint(seed)
    # The references in 3D take seconds; those are refined only in the benchmark.
    ratios, _ = compliance_ratios(joint, 4 if len(joint.turn) == 2 else 1)
    assert 0.01 < ratios[0] < 1.5
    assert abs(ratios[-1] - 1) <= max(abs(ratios[0] - 1), 0.02)


def test_a_multiplier_without_a_mean_makes_no_false_hinge():
    """Quadratic boxes of a T-joint have such multipliers along the seam."""
    assert tied(random_joint(238), np.eye(6)[:1], level=1)[0].item() > 0


def comb(teeth):
    """A base that is one cell wide, and a part that stands on it with several thin teeth."""
    count = 2 * teeth - 1
    back = block([0.1, 0], [0.9, 0.4], [count, 2], jitter=0)
    gaps = without(back, lambda x: (x[1] < 0.2) & (np.floor((x[0] - 0.1) / 0.8 * count) % 2 == 1))
    return space(to_mesh([block([0, -1], [1, 0], 1), gaps]), "elasticity")


def test_a_choice_of_side_that_leaves_a_hinge_is_named():
    V = comb(3)
    with pytest.warns(dm.HingeWarning, match=r"parts 0 and 1 .* on part 0.*leave `non_mortar`"):
        dm.Coupling(V, non_mortar=[0]).matrices()


def test_by_default_every_tooth_of_a_comb_is_held():
    V = comb(3)
    with warnings.catch_warnings(action="error"):
        constraints = dm.Coupling(V).matrices().constraints
    assert constraints.getSize()[0] == 2 * 6


@pytest.mark.parametrize("modulus", [0.01, 100])
def test_the_side_that_resolves_a_joint_carries_it_however_stiff_it_is(modulus):
    parts = standing(2, [0.3], [0.35], [3, 8])
    default, rib, base = (sideways(parts, 1, modulus, non_mortar=n) for n in ([], [1], [0]))
    assert default == pytest.approx(rib, rel=1e-7)
    assert default != pytest.approx(base, rel=1e-6)


@every_multiplier
def test_a_narrow_joint_on_one_rank_of_several_moves_rigidly(multiplier):
    parts = standing(3, *FOOTPRINTS["post"], [1, 1, 2])
    V = space(to_mesh(parts, partitioner=partition_by(lambda k, n: 0)), "elasticity", 2)
    bc = clamp(V, lambda x: x[2] < -0.499, lambda x: np.cross([1, 2, 3], x.T).T + 1)
    u = dm.LinearProblem(
        stiffness(V),
        body_load(V, 0),
        dm.Coupling(V, multiplier=multiplier),
        bcs=[bc],
        method="direct",
        petsc_options_prefix="narrow_",
    ).solve()
    assert largest(cell_values(flux(u), V.mesh)) < 1e-9
    assert largest(u.x.array - bc.g.x.array) < 1e-9
