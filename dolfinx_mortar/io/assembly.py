"""Reading independently meshed parts as one DOLFINx mesh."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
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
from dolfinx_mortar.errors import MeshFileError, shared_errors
from dolfinx_mortar.io.abaqus_files import read_abaqus
from dolfinx_mortar.io.cell_checks import check_cells
from dolfinx_mortar.io.gmsh_files import read_gmsh
from dolfinx_mortar.io.mesh_file import MeshFile, Origins, dimension, vertex_count
from dolfinx_mortar.io.tags import MergedGroup, combine, locate_groups, merge_groups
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
    pairs = combinations(file.cells.T[: vertex_count(file.cell_type)], 2)
    if global_any(comm, any((a == b).any() for a, b in pairs)):
        raise ValueError("a cell is flat or collapsed: it has the same node at two corners")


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
                whole = _SERIAL_READERS[suffix](path).without_unused()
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
    return file


def _check_alike(paths: list[Path], files: list[MeshFile]) -> None:
    kinds = [file.kind for file in files]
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
        by_kind.setdefault(file.kind, []).append((path, file))
    return [_joined([p for p, _ in each], [f for _, f in each], comm) for each in by_kind.values()]


def _joined(paths: list[Path], contents: list[MeshFile], comm: MPI.Comm) -> Source:
    cell_type, degree = contents[0].cell_type, contents[0].degree
    tdim = dimension(cell_type)
    layout, points, first = _deal_points(comm, contents)
    gdim = _geometric_dimension(comm, points, tdim)
    element = basix.ufl.element(
        "Lagrange",
        cell_type,
        degree,
        basix.LagrangeVariant.equispaced,
        shape=(gdim,),
        dtype=default_real_type,
    )
    cells = np.concatenate([file.cells + first[k] for k, file in enumerate(contents)])
    with timed("create mesh"):
        partitioner = graph_partitioner(GhostMode.none) if comm.size > 1 else None
        mesh = create_mesh(comm, cells, ufl.Mesh(element), points[:, :gdim], partitioner)
    origins = Origins(paths, first)
    check_cells(mesh, origins)
    groups = [
        replace(group, vertices=group.vertices + first[k])
        for k, file in enumerate(contents)
        for group in file.groups
    ]
    return Source(_tagged(mesh, layout, merge_groups(groups, report=comm.rank == 0)), origins)


def _tagged(mesh: Mesh, layout: IndexMap, groups: list[MergedGroup]) -> Assembly:
    tdim = mesh.topology.dim
    tags: list[MeshTags | None] = [None] * len(TAG_NAMES)
    names: dict[str, PhysicalGroup] = {}
    entities: dict[str, Ints] = {}
    for codim in range(tdim + 1):
        if alike := [group for group in groups if group.dim == tdim - codim]:
            located = locate_groups(mesh, layout, alike)
            tags[codim] = combined = combine(mesh, alike, located)
            combined.name = TAG_NAMES[codim]
            for group, rows in zip(alike, located, strict=True):
                if group.name is not None:
                    name = group.name if group.name not in names else f"{group.name} ({group.dim}D)"
                    names[name], entities[name] = PhysicalGroup(group.dim, group.tag), rows

    return Assembly(mesh, tags[0], tags[1], tags[2], tags[3], names, part_tags(mesh), entities)
