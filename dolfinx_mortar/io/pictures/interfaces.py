"""Pictures of where parts touch, and of how the facets of one interface cut each other."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_mortar.arrays import Floats, Ints
from dolfinx_mortar.errors import CouplingError
from dolfinx_mortar.io.interface_files import check_names
from dolfinx_mortar.io.pictures.canvas import File, add_lines, draw, literal, sampled, spatial_axes
from dolfinx_mortar.meshes.stack import MeshStack
from dolfinx_mortar.mortar.coupling import Coupling
from dolfinx_mortar.mortar.interfaces.faces import across_rims, find_faces
from dolfinx_mortar.mortar.interfaces.intersections import intersection_pieces
from dolfinx_mortar.mortar.interfaces.surface import (
    boundary_surface,
    cell_coordinates,
    place,
)

_MOST_IN_LEGEND = 12
_SIDE_COLOURS = ("tab:blue", "tab:red")


def _outlines(meshes: MeshStack) -> Floats:
    """The boundary of the parts in 2D, and the edges between their faces in 3D. Collective."""
    boundary = boundary_surface(meshes)
    surface = place(meshes, boundary, cell_coordinates(meshes, boundary))
    corners = surface.polygons
    if meshes.dim == 2:
        return corners
    face = find_faces(meshes, surface).face
    beside = across_rims(meshes.nodes.layout, surface.outline, face)
    count = (surface.outline >= 0).sum(axis=1)
    facet, rim = np.nonzero(
        (beside < face[:, None]) & (np.arange(corners.shape[1]) < count[:, None])
    )
    return np.stack([corners[facet, rim], corners[facet, (rim + 1) % count[facet]]], axis=1)


def _label(coupling: Coupling, k: int, names: Sequence[str]) -> list[str]:
    return [literal(names[p]) if names else f"part {p}" for p in coupling.interfaces[k].parts]


def plot_interfaces(coupling: Coupling, file: File = None, *, names: Sequence[str] = ()) -> Any:
    """Draw each interface in a colour of its own, within the outlines of the parts. Collective.

    Args:
        coupling: The ties.
        file: Where to save the picture, in the format of its extension.
        names: One for each part, for the legend.

    Returns:
        The Matplotlib figure on rank 0, and `None` on the other ranks.
    """
    check_names(coupling, names)
    meshes, overlap = coupling.geometry.meshes, coupling.geometry.overlap
    count = len(overlap.interfaces)
    finer = np.array([np.argmin(each.facet_size) for each in overlap.interfaces], dtype=int)
    number, rows = np.hstack(
        [
            np.array(found)[:, finer[found[0]] == side]
            for side, found in enumerate(overlap.owned_facets)
        ]
    )
    polygons, number = sampled(meshes.comm, overlap.surface.take(rows).polygons, number)
    (outlines,) = sampled(meshes.comm, _outlines(meshes))

    def paint(figure: Any) -> None:
        from matplotlib import colormaps
        from matplotlib.patches import Patch
        from mpl_toolkits.mplot3d.art3d import Poly3DCollection

        points = np.vstack([each.reshape(-1, meshes.dim) for each in (outlines, polygons)])
        axes, colours = spatial_axes(figure, points, 111), colormaps["tab10"](np.arange(count) % 10)
        add_lines(axes, outlines, colors="0.35", linewidths=0.7)
        if meshes.dim == 2:
            add_lines(axes, polygons, colors=colours[number], linewidths=3)
        elif len(polygons):
            style = {"edgecolors": "white", "linewidths": min(0.4, 15 / np.sqrt(len(polygons)))}
            axes.add_collection(Poly3DCollection(polygons, facecolors=colours[number], **style))
        axes.set_title(f"{count} interface{'s' * (count != 1)}")
        if 0 < count <= _MOST_IN_LEGEND:
            labels = [f"{k}: {' | '.join(_label(coupling, k, names))}" for k in range(count)]
            figure.legend(
                [Patch(color=c) for c in colours], labels, loc="outside lower center", ncols=2
            )

    return draw(meshes.comm, file, (7, 6), paint)


def _flattened(shapes: list[Floats]) -> list[Floats]:
    """Shapes in the coordinates of their plane, if they lie in one."""
    points = np.vstack([shape.reshape(-1, shape.shape[2]) for shape in shapes])
    centre = points.mean(axis=0)
    spread, axes = np.linalg.eigh(np.cov(points.T))
    if len(centre) < 3 or spread[0] > 1e-6 * spread[1]:
        return shapes
    first = np.cross(axes[:, 0], np.eye(3)[np.abs(axes[:, 0]).argmin()])
    plane = np.array([np.cross(first, axes[:, 0]), first]) / np.linalg.norm(first)
    return [(shape - centre) @ plane.T for shape in shapes]


def plot_intersections(
    coupling: Coupling, interface: int = 0, file: File = None, *, names: Sequence[str] = ()
) -> Any:
    """Draw the facets of both sides of an interface, and their intersections. Collective.

    Args:
        coupling: The ties.
        interface: The number of the interface.
        file: Where to save the picture, in the format of its extension.
        names: One for each part, for the legend.

    Returns:
        The Matplotlib figure on rank 0, and `None` on the other ranks.
    """
    check_names(coupling, names)
    meshes, overlap = coupling.geometry.meshes, coupling.geometry.overlap
    if interface not in range(count := len(overlap.interfaces)):
        raise CouplingError(f"There is no interface {interface!r}: the coupling has {count}.")
    sides = [
        sampled(meshes.comm, overlap.surface.take(rows[number == interface]).polygons)[0]
        for number, rows in overlap.owned_facets
    ]
    pairs: Ints = overlap.pairs.rows[:, overlap.interface == interface]
    pieces, pair = intersection_pieces(
        meshes, overlap.surface, pairs[:, pairs[0] < overlap.pairs.owned]
    )
    pieces, shade = sampled(meshes.comm, pieces, pair * 0.618 % 1)

    def paint(figure: Any) -> None:
        from matplotlib import colormaps
        from matplotlib.collections import PolyCollection
        from matplotlib.lines import Line2D
        from mpl_toolkits.mplot3d.art3d import Poly3DCollection

        cut, *facets = _flattened([pieces, *sides])
        dim, colours = cut.shape[2], colormaps["YlGn"](0.05 + 0.45 * shade)
        axes = spatial_axes(figure, np.vstack([each.reshape(-1, dim) for each in facets]), 111)
        if meshes.dim == 2:
            add_lines(axes, cut, colors=colours, linewidths=9)
        else:
            kind = Poly3DCollection if dim == 3 else PolyCollection
            axes.add_collection(kind(cut, facecolors=colours, edgecolors=colours, linewidths=0.2))
        if dim < meshes.dim:
            axes.set(xlabel="in the plane of the interface", ylabel="")
        axes.computed_zorder = False
        for polygons, colour, marker in zip(facets, _SIDE_COLOURS, "+x", strict=True):
            width = min(1.2, 25 / np.sqrt(len(polygons)))
            add_lines(
                axes,
                np.hstack([polygons, polygons[:, :1]]),
                colors=colour,
                linewidths=width,
                zorder=3,
            )
            if meshes.dim == 2:
                axes.plot(*polygons.reshape(-1, 2).T, marker, color=colour, zorder=4)
        handles = [Line2D([], [], color=colour) for colour in _SIDE_COLOURS]
        figure.legend(
            handles, _label(coupling, interface, names), loc="outside lower center", ncols=2
        )
        axes.set_title(f"Interface {interface}: both sides' facets, and their intersections")

    return draw(meshes.comm, file, (6.5, 6.5), paint)
