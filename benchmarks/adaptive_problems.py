"""The problems on which the papers try their error estimators."""

from typing import Any

import numpy as np
import paper_meshes as meshes
import paper_problems as problems
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

import dolfinx_mortar as dm

# The singular solution α r^0.1 sin(0.1 φ + θ) in the quarters of a square, counted from the top.
STIFF = 161.4476387975881
_AMPLITUDES = np.array([STIFF**-0.5, 1, STIFF**-0.5, 1])
_PHASES = np.pi * np.array([0.45, 0.9, 1.35, 1.8])
_CONDUCTIVITIES = np.array([STIFF, 1, STIFF, 1])


def quarters() -> Mesh:
    """The unit square cut along its diagonals, with 15 nodes in each quarter."""
    corners = np.array([[1.0, 1], [0, 1], [0, 0], [1, 0], [1, 1]])
    parts = [(np.array([[0.5, 0.5], *corners[k : k + 2]]), np.array([[0, 1, 2]])) for k in range(4)]
    return meshes.levels(meshes.joined(parts), 2)[-1]


def _polar(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The radius, the angle from π / 4 on, and the quarter."""
    angle = (np.arctan2(x[1] - 0.5, x[0] - 0.5) - np.pi / 4) % (2 * np.pi)
    return (
        np.hypot(x[0] - 0.5, x[1] - 0.5),
        angle + np.pi / 4,
        (angle // (np.pi / 2)).astype(int) % 4,
    )


def singular_solution(x: np.ndarray) -> np.ndarray:
    """The solution of the first example in section 5.1 of Hoppe et al."""
    r, angle, k = _polar(x)
    return _AMPLITUDES[k] * r**0.1 * np.sin(0.1 * angle + _PHASES[k])


def _singular_flux(x: np.ndarray) -> np.ndarray:
    r, angle, k = _polar(x)
    size, phase = 0.1 * _CONDUCTIVITIES[k] * _AMPLITUDES[k] * r**-0.9, _PHASES[k] - 0.9 * angle
    return size * np.array([np.sin(phase), np.cos(phase)])


def _singular_form(V: fem.FunctionSpace) -> ufl.Form:
    return problems.diffusion(V, lambda x: _CONDUCTIVITIES[_polar(x)[2]], 0)


def singular_problem(mesh: Mesh, *, on_stiff: bool = False, **keywords: Any) -> dm.LinearProblem:
    """That example, with the multiplier on the soft or on the stiff side."""
    V = fem.functionspace(mesh, ("Lagrange", 1))
    coupling = dm.Coupling(V, multiplier="standard", non_mortar=[0, 2] if on_stiff else [1, 3])
    bcs = [problems.on_unit_cube(V, singular_solution)]
    a, L = _singular_form(V), problems.uniform_load(V, 0)
    return dm.LinearProblem(a, L, coupling, bcs=bcs, petsc_options_prefix="singular_", **keywords)


def singular_error(u: fem.Function) -> float:
    """The error in the broken energy norm.

    No quadrature rule sees the energy near the singularity. So `a(u, u - 2 uₕ)` is taken as an
    integral over the parts' boundaries, and those through the centre are integrated in closed form.
    """
    V, mesh = u.function_space, u.function_space.mesh
    mesh.topology.create_connectivity(1, 2)
    cells = np.arange(mesh.topology.index_map(2).size_local)
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], :2]
    values = u.x.array[V.dofmap.list[cells]].real
    gradients = np.linalg.solve(x[:, 1:] - x[:, :1], (values[:, 1:] - values[:, :1])[:, :, None])[
        :, :, 0
    ]
    stiffness = _CONDUCTIVITIES[_polar(x.mean(axis=1).T)[2]]
    # On each cell ∫ ρ ∇u · ∇uₕ = ρ ∇uₕ · ∮ u n, and u is bounded.
    points, weights = np.polynomial.legendre.leggauss(12)
    points, weights, mixed = (points + 1) / 2, weights / 2, 0.0
    turn = np.sign(np.linalg.det(x[:, 1:] - x[:, :1]))
    for k in range(3):
        start, end = x[:, k], x[:, (k + 1) % 3]
        mean = np.tensordot(
            weights, [singular_solution((start + t * (end - start)).T) for t in points], 1
        )
        for near, far in [(start, end), (end, start)]:
            mean = np.where(abs(near - 0.5).max(axis=1) == 0, singular_solution(far.T) / 1.1, mean)
        normal = turn[:, None] * (end - start)[:, ::-1] * [1, -1]
        mixed += np.sum(stiffness * mean * (gradients * normal).sum(axis=1))
    exact = 0.0
    for axis, end in [(0, 0), (0, 1), (1, 0), (1, 1)]:
        edge = np.array([points, points])
        edge[axis] = end
        exact += weights @ (singular_solution(edge) * _singular_flux(edge)[axis]) * (2 * end - 1)
    return np.sqrt(exact - 2 * mesh.comm.allreduce(mixed) + problems.energy(_singular_form(V), u))


def three_regions(setting: str) -> list[Mesh]:
    """For the second example there: a frame, a soft ring and a core, or all as one."""
    return [meshes.joined([part]) for part in meshes.nested_cubes(2, matching=setting == "I")]


def coupled_problem(parts: list[Mesh], setting: str) -> dm.LinearProblem:
    """That example, with a contrast of 1e4.

    In setting I all is Crouzeix-Raviart. Otherwise only the side with the multiplier is, the stiff
    one in setting II and the soft one in setting III, and the other is P1.
    """
    carriers = {"I": [0], "II": [0, 2], "III": [1]}[setting]
    spaces = [
        fem.functionspace(m, ("CR" if k in carriers else "P", 1)) for k, m in enumerate(parts)
    ]
    coupling = dm.Coupling(spaces, non_mortar=carriers, interfaces=[dm.Tie(required=False)])
    a = [problems.jump_form(V, 1e4, reaction=0) for V in spaces]
    L, bcs = [problems.uniform_load(V, 1) for V in spaces], [problems.on_unit_cube(spaces[0])]
    return dm.LinearProblem(a, L, coupling, bcs=bcs, petsc_options_prefix="coupled_")


def jump_reference(tolerance: float) -> fem.Function:
    """The jump problem's solution in 2D, by conforming quadratic elements."""
    return dm.solve_adaptively(
        lambda mesh: problems.jump_problem(mesh, degree=2, method="direct"),
        meshes.joined(meshes.nested_cubes(2, matching=True)),
        tolerance,
        progress=False,
    ).u


def jump_error(u: fem.Function, reference: fem.Function) -> float:
    """The relative error in the broken energy norm, integrated on a mesh four times as fine."""
    fine = fem.functionspace(meshes.levels(u.function_space.mesh, 2)[-1], ("DG", 2))
    both = [fem.Function(fine), fem.Function(fine)]
    for given, copy in zip((u, reference), both, strict=True):
        broken = fem.Function(fem.functionspace(given.function_space.mesh, ("DG", 2)))
        broken.interpolate(given)
        dm.Transfer(broken.function_space, fine).apply(broken, copy)
    a = problems.jump_form(fine, 1e6)
    return np.sqrt(problems.energy(a, both[0] - both[1]) / problems.energy(a, both[1]))
