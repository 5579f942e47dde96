"""The condition of no penetration at each node of a contact surface.

With `n_j` the normal at node `j`, it reads `n_j · (Σ_k D_jk u_k - Σ_l M_jl u_l) ≤ g_j`. Between two
bodies `D`, `M` and `g` are the integrals of the dual function `ψ_j` against the shape functions of
its own side, against those of the mortar side, and against the initial gap. Against a rigid
obstacle `M` is zero and the condition holds at the node itself.
"""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from dolfinx_mortar.arrays import Bools, Floats, segment_ids
from dolfinx_mortar.contact.definitions import ContactPair, Given, RigidObstacle
from dolfinx_mortar.contact.search import facing_pairs
from dolfinx_mortar.contact.surfaces import facing_areas, nodal_normals
from dolfinx_mortar.errors import CouplingError, shared_errors, warn
from dolfinx_mortar.geometry.search.boxtree import padded
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.meshes.stack import MeshStack
from dolfinx_mortar.mortar.fields import Field
from dolfinx_mortar.mortar.interfaces.detection import GroupedPairs
from dolfinx_mortar.mortar.interfaces.pairs import Pairs
from dolfinx_mortar.mortar.interfaces.surface import PlacedSurface
from dolfinx_mortar.mortar.multipliers.dual_functions import LEAST_COVERED, dual_functions
from dolfinx_mortar.mortar.multipliers.integration import integrate
from dolfinx_mortar.mortar.multipliers.patches import NonMortarPatches
from dolfinx_mortar.parallel.routing import IndexMap, Scatter, global_any, global_sum

# Shares of the facet size: the step of central differences, and a penetration that is rounding.
_STEP, _ROUNDED = 1e-2, 1e-7
# Against an obstacle, a node's condition is weighted by `∫ φ`. For a vertex of quadratic triangles
# that is zero, so it is at least a share of `∫ |φ|`; and of the facet, if that faces away.
_OF_MAGNITUDE, _OF_FACET = 0.3, 1e-12
# A measured fit is doubtful unless it is this many times the error of faceting.
_CLEAR_FIT = 20


@dataclass(frozen=True)
class Gaps:
    """The conditions of one contact, with a row for each owned function of its patches.

    Attributes:
        patches: The functions.
        covered: The area of each of their facets that faces the other side.
        D: The mortar matrix of the own side, with a column for each node of the field.
        M: That of the opposite side; none against a rigid obstacle.
        normals: `n`.
        clearance: `g`.
        weights: The sums of the rows of `D`.
        areas: For each owned node of the field, the force that a unit pressure puts on it.
        sound: Whether enough of each function is covered for it to carry a pressure of its own.
        slack: A penetration at each that rounding or faceting explains.
    """

    patches: NonMortarPatches
    covered: Floats
    D: RowMatrix
    M: RowMatrix | None
    normals: Floats
    clearance: Floats
    weights: Floats
    areas: Floats
    sound: Bools
    slack: Floats


def _evaluated(comm: MPI.Comm, given: Given, x: Floats, name: str, vector: bool = False) -> Floats:
    """A number or a vector at each point."""
    with shared_errors(comm):
        values = np.asarray(given(padded(x).T) if callable(given) else given, dtype=float)
        shapes = [(n, *last) for n in (x.shape[1], 3) for last in ([], [len(x)])]
        if values.shape not in (shapes if vector else [(), (len(x),)]):
            raise CouplingError(
                f"The {name} has the shape {values.shape}, for {len(x)} points in {x.shape[1]}D."
            )
        if np.isnan(values).any() or (values == -np.inf).any():
            raise CouplingError(f"The {name} is not finite.")
    if vector:
        return np.broadcast_to(values.T[..., : x.shape[1]], x.shape)
    return np.broadcast_to(values, len(x))


def _patches(meshes: MeshStack, field: Field, pairs: Pairs) -> tuple[NonMortarPatches, Floats]:
    """The functions on side 0, and the size of the largest facet of each."""
    one = np.zeros(1, dtype=np.int64)
    patches = NonMortarPatches(meshes, GroupedPairs(pairs, one.repeat(len(pairs.area))), field, one)
    return patches, _largest(patches, pairs.surface.diameter)


def _largest(patches: NonMortarPatches, of_facet: Floats) -> Floats:
    values = of_facet[patches.covering.facets, None]
    return patches.collect(np.broadcast_to(values, patches.functions.shape), np.maximum)


def _from_distance(
    comm: MPI.Comm, distance: Given, x: Floats, size: Floats, name: str
) -> tuple[Floats, Floats]:
    """The gap and the direction at each point; where the distance is flat, infinity and zero."""
    steps = _STEP * size[:, None] * np.eye(x.shape[1])[:, None]
    values, *sides = (_evaluated(comm, distance, p, name) for p in [x, *(x + steps), *(x - steps)])
    with np.errstate(invalid="ignore"):
        slopes = np.subtract(*np.split(np.array(sides), 2)).T / (2 * _STEP * size[:, None])
    norm = np.linalg.norm(np.nan_to_num(slopes, posinf=0, neginf=0), axis=1)
    usable = np.isfinite(slopes).all(axis=1) & (norm > 0)
    if global_any(comm, ~usable & (values <= 0)):
        raise CouplingError(
            f"The {name} has no gradient at a node that is not outside the obstacle."
        )
    norm[~usable] = 1
    directions = -np.where(usable[:, None], slopes, 0) / norm[:, None]
    return np.where(usable, values / norm, np.inf), directions


def rigid_gaps(
    meshes: MeshStack, field: Field, surface: PlacedSurface, obstacle: RigidObstacle, name: str
) -> Gaps:
    """The conditions of an obstacle on some facets. Collective."""
    comm, rows = meshes.comm, np.arange(len(surface))
    if obstacle.distance is not None or obstacle.direction is not None:
        surface = replace(surface, face=0 * surface.face)  # A node on an edge has one direction.
    ghosts = Scatter(IndexMap.from_count(comm, len(rows)), rows[:0])
    pairs = Pairs(surface, ghosts, np.array([rows, rows]), surface.area, 0 * surface.area)
    patches, size = _patches(meshes, field, pairs)
    x = patches.points
    if obstacle.distance is not None:
        gap, normals = _from_distance(comm, obstacle.distance, x, size, f"distance of {name}")
    else:
        gap = _evaluated(comm, 0.0 if obstacle.gap is None else obstacle.gap, x, f"gap of {name}")
        normals = nodal_normals(meshes, patches)
    if obstacle.direction is not None:
        normals = _evaluated(comm, obstacle.direction, x, f"direction of {name}", vector=True)
        length = np.linalg.norm(normals, axis=1, keepdims=True)
        if global_any(comm, (length == 0) | np.isinf(length)):
            raise CouplingError(f"The direction of {name} is zero or not finite.")
        normals = normals / length
    facing = facing_areas(meshes, patches, normals)
    (areas, magnitudes), covered = patches.collect(facing).T, facing[:, :, 0].sum(axis=1)
    least = _OF_MAGNITUDE * magnitudes + _OF_FACET * _largest(patches, surface.area)
    weights = np.maximum(areas, least)
    nodes = patches.node + field.layout.start
    own = RowMatrix(patches.layout, field.layout, np.arange(len(nodes) + 1), nodes, weights)
    areas = np.bincount(patches.node, areas, field.layout.owned)
    sound = np.ones(len(nodes), dtype=bool)
    clearance, slack = weights * gap, _ROUNDED * size
    return Gaps(patches, covered, own, None, normals, clearance, weights, areas, sound, slack)


def _faceting(meshes: MeshStack, pairs: Pairs) -> Floats:
    """For each facet, how far it may be from the curved surface that it stands for."""
    surface = pairs.surface
    straight = np.array([view.degree == 1 for view in meshes.geometry.distinct])
    return surface.diameter * surface.bend / 8 * straight[meshes.geometry.of_mesh[surface.mesh]]


def _check_fit(comm: MPI.Comm, pairs: Pairs, faceting: Floats, name: str) -> None:
    columns = [np.ones(len(pairs.gap)), pairs.gap, faceting[pairs.rows].max(axis=0)]
    area, gap, error = global_sum(comm, np.array(columns) @ pairs.area)
    if gap < error > 0 and -gap < _CLEAR_FIT * error:
        warn(
            f"The mean gap of {name} is measured as {gap / area:.3g}, but its straight facets miss"
            f" the curved surface by up to {error / area:.3g}, which will show in the pressure."
            " Give the true `gap`, or use curved cells."
        )


def mortar_gaps(
    meshes: MeshStack, field: Field, surface: PlacedSurface, pair: ContactPair, name: str
) -> Gaps:
    """The conditions between facets whose side 0 carries the multiplier. Collective."""
    comm, pairs = meshes.comm, facing_pairs(meshes, surface)
    if not global_any(comm, len(pairs.area) > 0):
        raise CouplingError(
            f"The sides of {name} do not face each other: the normals of one miss the other. Check"
            " the tags and the positions."
        )
    patches, size = _patches(meshes, field, pairs)
    facets = patches.covering.facets
    integrals = integrate(meshes, field.views, pairs.surface, patches.cell_nodes, patches.covering)
    given = (patches.facet_meshes, integrals.own, pairs.surface.area[facets])
    dual = dual_functions(field.views, *given, plain=True)
    usable = dual.usable[:, None, None]
    coefficients = np.where(usable, dual.coefficients, np.eye(patches.functions.shape[1]))
    products = np.where(usable, dual.products, integrals.own)
    own = patches.assemble(products, patches.cell_nodes[facets], field.layout)
    facet = segment_ids(integrals.indptr)
    mixed = np.einsum("eik,ek->ei", coefficients[facet], integrals.mixed)
    rows, columns = np.broadcast_arrays(patches.functions[facet], integrals.nodes[:, None])
    real = (rows >= 0) & (mixed != 0)
    mortar = RowMatrix.from_entries(own.rows, own.columns, rows[real], columns[real], mixed[real])

    normals, weights = nodal_normals(meshes, patches), own.row_sums()
    faceting = _faceting(meshes, pairs)
    if pair.gap is None:
        _check_fit(comm, pairs, faceting, name)
        clearance = -np.einsum("jk,jk->j", patches.collect(coefficients @ integrals.gaps), normals)
    else:
        gap = _evaluated(comm, pair.gap, patches.points, f"gap of {name}")
        at_nodes = np.zeros(field.layout.owned)
        at_nodes[patches.node] = np.nan_to_num(gap, posinf=0)
        clearance = np.where(np.isfinite(gap), own.apply(at_nodes), np.inf)
    sound = patches.collect(dual.weights) >= LEAST_COVERED * patches.collect(dual.whole)
    sound &= ~patches.on_any_facet(~dual.usable)
    areas = own.apply_transpose(np.ones(len(weights)))
    slack = _ROUNDED * size + _largest(patches, faceting)
    covered = dual.weights.sum(axis=1)
    return Gaps(patches, covered, own, mortar, normals, clearance, weights, areas, sound, slack)
