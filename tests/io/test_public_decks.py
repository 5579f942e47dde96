"""CalculiX's own test decks: their meshes, and results against those that CalculiX printed."""

import re

import numpy as np
import pytest
import ufl
from blocks import COMM
from dolfinx import default_scalar_type, fem
from mesh_files import part_count, public_decks, volume
from physics import IS_COMPLEX, body_load, constant

import dolfinx_mortar as dm

pytestmark = pytest.mark.filterwarnings("ignore:In '")
real_only = pytest.mark.skipif(IS_COMPLEX, reason="contact needs real scalars")


def test_parts_and_volumes():
    folder = public_decks()
    for line in (folder / "expected.tsv").read_text().splitlines()[1:]:
        name, parts, expected = line.split()
        data = dm.read_assembly(folder / name)
        assert (name, part_count(data)) == (name, int(parts))
        assert volume(data) == pytest.approx(float(expected), rel=1e-7), name


def elastic(V, young, poisson, dx=ufl.dx):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    shear, bulk = (
        constant(V.mesh, c) for c in (young / (1 + poisson), poisson / (1 - 2 * poisson))
    )
    stress = shear * (ufl.sym(ufl.grad(u)) + bulk * ufl.div(u) * ufl.Identity(3))
    return ufl.inner(stress, ufl.grad(v)) * dx


def support(data, V, where, components=(0, 1, 2), value=0.0):
    value = default_scalar_type(value)
    return [fem.dirichletbc(value, data.dofs(V.sub(k), where), V.sub(k)) for k in components]


def force(data, V, where, value):
    return ufl.inner(constant(data.mesh, value), ufl.TestFunction(V)) * data.dP(where)


def printed(name):
    """The last displacement that CalculiX printed for each node."""
    text = (public_decks() / "calculix" / f"{name}.dat.ref").read_text()
    rows = re.findall(r"(?m)^ +(\d+)((?: +\S+E\S+){3})$", text)
    return {int(number): np.array(values.split(), dtype=float) for number, values in rows}


def deviation(data, u, expected):
    """The largest difference at some nodes, over the largest displacement there."""
    errors = []
    for number, value in expected.items():
        rows = u.x.array.reshape(-1, 3)[data.dofs(u.function_space, number)]
        errors.append(np.abs(rows - value).max(initial=0))
    return COMM.allreduce(max(errors), max) / np.abs(list(expected.values())).max()


def read(name, degree):
    data = dm.read_assembly(public_decks() / "calculix" / f"{name}.inp")
    return data, fem.functionspace(data.mesh, ("Lagrange", degree, (3,)))


def test_beamptied1():
    data, V = read("beamptied1", 2)
    a, L = elastic(V, 210000, 0.3), force(data, V, "LOAD", [0, 1, 0])
    coupling, bcs = dm.Coupling(V, interfaces=data.ties), support(data, V, "FIX")
    u = dm.LinearProblem(a, L, coupling, bcs=bcs, petsc_options_prefix="beam_").solve()
    assert deviation(data, u, printed("beamptied1")) < 0.005


def test_cubef2f3():
    data, V = read("cubef2f3", 2)
    bcs = support(data, V, "Nbottom") + support(data, V, "Ntop", [0], 0.01)
    a, L = elastic(V, 210000, 0.3), body_load(V, 0.0)
    coupling = dm.Coupling(V, interfaces=data.ties)
    u = dm.LinearProblem(a, L, coupling, bcs=bcs, petsc_options_prefix="cubes_").solve()
    # From CalculiX 2.23 with `*NODE PRINT, NSET=Ntop`, since the deck prints nothing.
    corners = {748: [1e-2, -5.679410e-6, -3.284242e-3], 751: [1e-2, 2.553085e-5, 3.297318e-3]}
    assert deviation(data, u, corners) < 0.015


@real_only
def test_contact4_mortar():
    data, V = read("contact4_mortar", 2)
    bcs = support(data, V, "Nfix") + support(data, V, "Nfix2", [0, 1])
    L = ufl.inner(constant(data.mesh, [0, 0, -100]), ufl.TestFunction(V)) * data.ds("Nfix2")
    a = elastic(V, 210000, 0)
    u = dm.ContactProblem(a, L, contacts=data.contacts, bcs=bcs, petsc_options_prefix="c4_").solve()
    # Each body is one cell, of 20 nodes there and 27 here, and CalculiX's contact is soft.
    assert deviation(data, u, printed("contact4_mortar")) < 0.1


@real_only
@pytest.mark.long
def test_hueeber2_mortar():
    data, V = read("hueeber2_mortar", 1)
    ends = [*range(7321, 7443), *range(7443, 7727, 4), *range(7446, 7727, 4)]
    bcs = support(data, V, "Nall", [2]) + support(data, V, ends, [0, 1])
    a = elastic(V, 15e9, 0.2, data.dx("Ecopy1")) + elastic(V, 20e9, 0.4, data.dx("Ecopy2"))
    load = np.array([4.1667e-3, -4.1667e-2, 0])
    L = force(data, V, ["Ncopy2_l1", "Ncopy2_l2"], load) + force(data, V, "Ncopy2_l3", 2 * load)
    load[0] *= -1
    L += force(data, V, ["Ncopy1_r1", "Ncopy1_r2"], load) + force(data, V, "Ncopy1_r3", 2 * load)
    u = dm.ContactProblem(a, L, contacts=data.contacts, bcs=bcs, petsc_options_prefix="h2_").solve()
    assert deviation(data, u, printed("hueeber2_mortar")) < 0.003
