"""Reading independently meshed parts as one DOLFINx mesh."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_real_type
from dolfinx.io.gmsh import PhysicalGroup
from dolfinx.mesh import GhostMode, Mesh, MeshTags, create_mesh

from dolfinx_mortar.arrays import Floats, Ints, offsets_of
from dolfinx_mortar.compat import graph_partitioner
from dolfinx_mortar.errors import MeshFileError, shared_errors, warn
from dolfinx_mortar.io.abaqus.reader import read_abaqus
from dolfinx_mortar.io.cell_checks import check_cells
from dolfinx_mortar.io.gmsh_files import read_gmsh
from dolfinx_mortar.io.mesh_file import MeshFile, Origins
from dolfinx_mortar.io.node_groups import Spans
from dolfinx_mortar.io.shapes import vertex_count
from dolfinx_mortar.io.tags import (
    MergedGroup,
    combine,
    group_sizes,
    locate_cells,
    locate_entities,
    merge_groups,
)
from dolfinx_mortar.io.xdmf_files import read_xdmf
from dolfinx_mortar.meshes.assembly import TAG_NAMES, Assembly, part_tags
from dolfinx_mortar.parallel.routing import IndexMap, global_any, global_max
from dolfinx_mortar.timing import timed

_SERIAL_READERS = {".msh": read_gmsh, ".med": read_gmsh, ".inp": read_abaqus}


@dataclass(frozen=True)
class Source:
    """An assembly, and the files that it was read from."""

    data: Assembly
    origins: Origins


def _check_numbers(file: MeshFile, comm: MPI.Comm) -> None:
    """Refuse what DOLFINx cannot make a mesh of."""
    if global_any(comm, ~np.isfinite(file.points)):
        raise ValueError("a coordinate is not finite")
    pairs = combinations(file.blocks[0].nodes.T[: vertex_count(file.blocks[0].cell_type)], 2)
    if global_any(comm, any((a == b).any() for a, b in pairs)):
        raise ValueError("a cell is flat or collapsed: it has the same node at two corners")


def _one_block(file: MeshFile) -> MeshFile:
    if len(kinds := sorted({block.kind for block in file.blocks})) > 1:
        raise ValueError(
            f"it mixes cell types ({', '.join(kinds)}). Save the parts of each"
            " type in a file of their own, read each by itself, and give Coupling a list of spaces"
        )
    first = file.blocks[0]
    if first.cell_type.name in ("prism", "pyramid") or any(
        first.degree == 2 and block.nodes.shape[1] in (8, 20) for block in file.blocks
    ):
        raise ValueError("prisms, pyramids and serendipity cells are not supported")
    nodes = np.concatenate([block.nodes for block in file.blocks])
    return replace(file, blocks=[replace(first, nodes=nodes)])


@timed("parse file")
def _read(path: Path, comm: MPI.Comm) -> MeshFile:
    suffix, whole = path.suffix.lower(), None
    try:
        with shared_errors(comm):
            if suffix not in (*_SERIAL_READERS, ".xdmf"):
                raise ValueError("its extension is none of .msh, .med, .inp and .xdmf")
            if comm.rank == 0 and not path.is_file():
                raise ValueError("it is a folder" if path.is_dir() else "there is no such file")
            if comm.rank == 0 and not path.stat().st_size:
                raise ValueError("it is empty")
            if comm.rank == 0 and suffix != ".xdmf":
                whole = _one_block(_SERIAL_READERS[suffix](path).without_unused())
        if suffix == ".xdmf":
            file = read_xdmf(path, comm)
        else:
            empty = comm.bcast(whole and whole.emptied())
            file = whole or empty
        _check_numbers(file, comm)
    except ImportError:
        raise
    except Exception as error:  # Gmsh raises nothing more specific.
        raise MeshFileError(f"Cannot read '{path}': {str(error).rstrip('.')}.") from error
    for note in file.notes:
        warn(f"In '{path}', {note}.")
    return file


def _check_alike(paths: list[Path], files: list[MeshFile]) -> None:
    kinds = [file.blocks[0].kind for file in files]
    for path, kind in zip(paths, kinds, strict=True):
        if kind != kinds[0]:
            raise MeshFileError(
                f"'{path}' has {kind} but '{paths[0]}' has {kinds[0]}. One mesh holds one kind:"
                " read each file by itself, and give Coupling a list of spaces."
            )


def _deal_points(comm: MPI.Comm, files: list[MeshFile]) -> tuple[IndexMap, Floats, Ints]:
    """Spread the points of all files evenly and in order; also return each file's first number."""
    shares = [IndexMap.from_count(comm, len(file.points)) for file in files]
    first = offsets_of([share.size for share in shares])
    layout = IndexMap(comm, np.arange(comm.size + 1) * first[-1] // comm.size)
    numbers = np.concatenate([share.indices() + first[k] for k, share in enumerate(shares)])
    route = layout.route(numbers)
    points = np.empty((layout.owned, 3))
    points[route.forward(numbers) - layout.start] = route.forward(
        np.concatenate([file.points for file in files])
    )
    return layout, points, first


def _geometric_dimension(comm: MPI.Comm, points: Floats, tdim: int) -> int:
    """Three, less the last coordinates that are zero throughout."""
    largest = global_max(comm, np.abs(points).max(axis=0, initial=0))
    return max(tdim, int(np.flatnonzero(largest >= 1e-14 * largest.max())[-1]) + 1)


@timed("read assembly")
def read_assembly(*files: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Assembly:
    """Read parts that were meshed separately, from one file or several. Collective.

    The cells of the highest dimension make the mesh; those of lower dimension only carry tags.
    Groups of the same name in several files become one, and so do unnamed groups of the same
    number. A group keeps its number unless another has taken it.

    Args:
        files: Gmsh `.msh`, Salome `.med`, Abaqus `.inp` or `.xdmf` files, in any mixture.
        comm: The ranks to distribute the mesh over.

    Raises:
        MeshFileError: If a file cannot be read, has flat or inverted cells, or has cells unlike
            those of another.
    """
    if not files:
        raise TypeError("read_assembly needs at least one file.")
    if len(files) == 1 and isinstance(files[0], list | tuple):
        raise TypeError("Give the files one by one, as in read_assembly(*files).")
    paths = [Path(file) for file in files]
    contents = [_read(path, comm) for path in paths]
    _check_alike(paths, contents)
    return _joined(paths, contents, comm).data


@timed("read assembly")
def read_by_kind(paths: Sequence[Path], comm: MPI.Comm) -> list[Source]:
    """As `read_assembly`, with one assembly for each kind of cell. Collective."""
    by_kind: dict[str, list[tuple[Path, MeshFile]]] = {}
    for path in paths:
        file = _read(path, comm)
        by_kind.setdefault(file.blocks[0].kind, []).append((path, file))
    return [_joined([p for p, _ in each], [f for _, f in each], comm) for each in by_kind.values()]


def _joined(paths: list[Path], contents: list[MeshFile], comm: MPI.Comm) -> Source:
    block, tdim = contents[0].blocks[0], contents[0].dim
    layout, points, first = _deal_points(comm, contents)
    gdim = _geometric_dimension(comm, points, tdim)
    element = basix.ufl.element(
        "Lagrange",
        block.cell_type,
        block.degree,
        basix.LagrangeVariant.equispaced,
        shape=(gdim,),
        dtype=default_real_type,
    )
    cells = np.concatenate([file.blocks[0].nodes + first[k] for k, file in enumerate(contents)])
    with timed("create mesh"):
        partitioner = graph_partitioner(GhostMode.none) if comm.size > 1 else None
        mesh = create_mesh(comm, cells, ufl.Mesh(element), points[:, :gdim], partitioner)
    origins = Origins(paths, first)
    check_cells(mesh, origins)
    first_cell = offsets_of([len(file.blocks[0].nodes) for file in contents])
    groups = [
        replace(group, members=group.members + (first_cell if group.dim == tdim else first)[k])
        for k, file in enumerate(contents)
        for group in file.groups
    ]
    node_sets: dict[str, list[Ints]] = {}
    for k, file in enumerate(contents):
        for each in file.node_sets:
            node_sets.setdefault(each.name, []).append(each.points + first[k])
    merged = merge_groups(groups, report=comm.rank == 0)
    given = IndexMap.from_count(comm, len(cells))
    return Source(_tagged(mesh, layout, given, merged, node_sets), origins)


def _tagged(
    mesh: Mesh,
    points: IndexMap,
    cells: IndexMap,
    groups: list[MergedGroup],
    node_sets: dict[str, list[Ints]],
) -> Assembly:
    tdim, comm = mesh.topology.dim, mesh.comm
    layers: list[list[dict[int, Ints]]] = [[{}, {}] for _ in range(tdim + 1)]
    names: dict[str, PhysicalGroup] = {}
    entities: dict[str, Ints] = {}

    def add(name: str | None, dim: int, tag: int, rows: Ints, layer: int) -> None:
        layers[dim][layer][tag] = rows
        if name is not None:
            name = name if name not in names else f"{name} ({dim}D)"
            names[name], entities[name] = PhysicalGroup(dim, tag), rows

    for dim in range(tdim, -1, -1):
        if alike := [group for group in groups if group.dim == dim]:
            located = (
                locate_cells(mesh, cells, alike)
                if dim == tdim
                else locate_entities(mesh, points, alike)
            )
            sizes = group_sizes(mesh, dim, located)
            for group, rows, size in zip(alike, located, sizes, strict=True):
                if size and group.tag is not None:
                    add(group.name, dim, group.tag, rows, 0)
    spans, taken = cache(lambda: Spans(mesh, points.size)), {name.upper() for name in names}
    for name, members in node_sets.items():
        marks = np.zeros(points.size * (comm.rank == 0), dtype=bool)
        marks[np.concatenate(members)] = True
        # CAD programs write a set of all its nodes along with each element set.
        if name.upper() in taken or not global_any(comm, ~marks):
            continue
        for dim, find in ((tdim - 1, spans().facets), (0, spans().vertices)):
            if global_any(comm, len(rows := find(marks)) > 0):
                add(name, dim, max([0, *layers[dim][0], *layers[dim][1]]) + 1, rows, 1)
                break
    tags: list[MeshTags | None] = [None] * len(TAG_NAMES)
    for dim in range(tdim + 1):
        if any(layers[dim]):
            tags[tdim - dim] = combined = combine(mesh, dim, layers[dim])
            combined.name = TAG_NAMES[tdim - dim]
    return Assembly(mesh, tags[0], tags[1], tags[2], tags[3], names, part_tags(mesh), entities)
