"""The facets that may come into contact, and their nodes' normals and areas."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dolfinx_mortar.arrays import Bools, Floats, Ints
from dolfinx_mortar.contact.definitions import Contact, sides_of
from dolfinx_mortar.errors import CouplingError
from dolfinx_mortar.geometry.reference.facet_shapes import area_vectors
from dolfinx_mortar.geometry.reference.facets import FacetView
from dolfinx_mortar.meshes.stack import MeshStack
from dolfinx_mortar.mortar.coupling import Coupling
from dolfinx_mortar.mortar.interfaces.faces import find_faces
from dolfinx_mortar.mortar.interfaces.surface import (
    PlacedSurface,
    Surface,
    boundary_surface,
    cell_coordinates,
    place,
)
from dolfinx_mortar.mortar.interfaces.ties import TaggedFacets
from dolfinx_mortar.mortar.multipliers.patches import NonMortarPatches
from dolfinx_mortar.parallel.routing import global_any, global_max

# A facet is tied if a tie covers more than this share of it.
_TIED = 0.99


def _keys(surface: Surface) -> Ints:
    return surface.mesh.astype(np.int64) << 32 | surface.facet


class ContactSurfaces:
    """The sides of some contacts. Collective throughout."""

    def __init__(self, meshes: MeshStack, contacts: Sequence[Contact]) -> None:
        self._meshes, self._boundary = meshes, boundary_surface(meshes)
        self._rows: list[list[Ints | None]] = []
        for k, contact in enumerate(contacts):
            name = f"contact {k}"
            rows = [
                side and TaggedFacets(meshes, self._boundary, side[0], name).find(side[1], name)
                for side in sides_of(contact)
            ]
            both = np.concatenate([np.zeros(0, int) if each is None else each for each in rows])
            if global_any(meshes.comm, len(np.unique(both)) < len(both)):
                raise CouplingError(f"The two sides of {name} have facets in common.")
            self._rows.append(rows)

    def _ties(self, coupling: Coupling | None) -> Ints:
        """For each boundary facet, the interface that ties it, or -1."""
        ties = np.full(len(self._boundary), -1)
        if coupling is not None:
            overlap, tied = coupling.geometry.overlap, np.array(coupling.tied(), dtype=bool)
            for interface, rows in overlap.owned_facets:
                kept: Bools = tied[interface] & (overlap.pairs.covered[rows] > _TIED)
                keys = _keys(overlap.surface)[rows[kept]]
                ties[np.searchsorted(_keys(self._boundary), keys)] = interface[kept]
        return ties

    def placed(self, k: int, coupling: Coupling | None) -> PlacedSurface:
        """The facets of contact `k` where they now are, in faces; `side` is 0 or 1."""
        meshes, ties = self._meshes, self._ties(coupling)
        sides = [np.flatnonzero(ties < 0) if rows is None else rows for rows in self._rows[k]]
        rows = np.concatenate(sides)
        if (tie := int(global_max(meshes.comm, ties[rows].max(initial=-1)))) >= 0:
            raise CouplingError(
                f"Contact {k} has facets that interface {tie} of the coupling ties. Call"
                f" `coupling.untie({tie})`, or give the coupling only the other `interfaces`."
            )
        facets = self._boundary.take(rows)
        surface = find_faces(meshes, place(meshes, facets, cell_coordinates(meshes, facets)))
        side = np.repeat(np.arange(len(sides)), [len(rows) for rows in sides])
        return replace(surface, side=side)


def _by_mesh(
    meshes: MeshStack, patches: NonMortarPatches
) -> Iterator[tuple[Bools, FacetView, FacetView]]:
    """For each mesh, which non-mortar facets are on it, its geometry's view and the field's."""
    for k in np.unique(patches.facet_meshes).tolist():
        yield patches.facet_meshes == k, meshes.geometry[k], patches.field.views[k]


def _vectors(patches: NonMortarPatches, rows: Bools, geometry: FacetView, points: Floats) -> Floats:
    facets = patches.covering.facets[rows]
    return area_vectors(patches.surface.x[facets], patches.surface.normal[facets], geometry, points)


def nodal_normals(meshes: MeshStack, patches: NonMortarPatches) -> Floats:
    """For each owned function, its facets' normals at its node, averaged by area. Collective."""
    vectors = np.zeros((*patches.functions.shape, meshes.dim))
    for rows, geometry, view in _by_mesh(meshes, patches):
        points = view.points[: view.on_facet]
        vectors[rows, : view.on_facet] = _vectors(patches, rows, geometry, points)
    sums = patches.collect(vectors)
    return sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), np.finfo(float).tiny)


def facing_areas(meshes: MeshStack, patches: NonMortarPatches, normals: Floats) -> Floats:
    """By facet and node, `∫ φ c` and `∫ |φ| c`, along the last axis. Collective.

    `c` is the cosine between the facet's normal and the node's, where it is positive.
    """
    areas, directions = np.zeros((*patches.functions.shape, 2)), patches.spread(normals)
    for rows, geometry, view in _by_mesh(meshes, patches):
        points, weights = view.quadrature(view.total_degree + 2 * geometry.total_degree)
        n, vectors = view.on_facet, _vectors(patches, rows, geometry, points)
        cosines = np.maximum(np.einsum("fqk,fnk->fqn", vectors, directions[rows, :n]), 0)
        shapes = weights[:, None] * view.tabulate(points)[0, :, :n]
        areas[rows, :n] = np.einsum("kqn,fqn->fnk", [shapes, np.abs(shapes)], cosines)
    return areas
