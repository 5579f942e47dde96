"""XDMF files, read in parallel by DOLFINx."""

from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
from dolfinx.io import XDMFFile
from dolfinx.mesh import GhostMode, Mesh, MeshTags, entities_to_geometry

from dolfinx_mortar.arrays import padded
from dolfinx_mortar.compat import coordinate_basis, geometry_dofmap
from dolfinx_mortar.errors import shared_errors
from dolfinx_mortar.io.mesh_file import Block, Group, MeshFile
from dolfinx_mortar.parallel.routing import distinct_everywhere

_DIMENSIONS = {"polyv": 0, "polyl": 1, "edge_": 1, "trian": 2, "quadr": 2, "tetra": 3, "hexah": 3}
_VERTICES = {0: (1, 1), 1: (2, 2), 2: (3, 4)}


def _survey(path: Path) -> tuple[str, list[tuple[str, int, str]], bool]:
    """The mesh's grid; the grid, dimension and attribute of each set of tags; if HDF5 is used."""
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise ValueError(f"it is damaged or truncated ({error})") from error
    binary = root.findall(".//DataItem[@Format='HDF']")
    for data in {path.parent / (item.text or "").strip().rpartition(":")[0] for item in binary}:
        if not data.is_file():
            raise ValueError(f"its data file '{data}' is missing")
        if data.stem != path.stem:
            raise ValueError(f"its data are in '{data.name}', and DOLFINx needs the same stem")
    grids = []
    for grid in root.findall("Domain/Grid"):
        if (topology := grid.find("Topology")) is not None:
            kind = topology.get("TopologyType") or topology.get("Type") or ""
            if kind[:5].lower() not in _DIMENSIONS:
                raise ValueError(f"its cells of type '{kind}' are not supported")
            grids.append((grid, _DIMENSIONS[kind[:5].lower()]))
    meshes = [(grid, dim) for grid, dim in grids if grid.find("Geometry") is not None]
    tdim = max((dim for _, dim in meshes), default=0)
    names = [grid.get("Name", "") for grid, dim in meshes if dim == tdim]
    if len(names) != 1:
        raise ValueError(f"it has {len(names)} meshes; each file must hold one")
    tags: dict[int, tuple[str, int, str]] = {}
    for grid, dim in grids:
        for attribute in grid.findall("Attribute[@Center='Cell']"):
            values = next(attribute.iter("DataItem"), attribute)
            kind = values.get("DataType") or values.get("NumberType") or ""
            if grid.find("Geometry") is None or "Int" in kind:
                tags.setdefault(dim, (grid.get("Name", ""), dim, attribute.get("Name", "")))
    return names[0], list(tags.values()), bool(binary)


def _groups(mesh: Mesh, tags: MeshTags) -> list[Group]:
    dim, tdim = tags.dim, mesh.topology.dim
    mesh.topology.create_connectivity(dim, tdim)
    mesh.topology.create_connectivity(tdim, dim)
    owned = tags.indices < mesh.topology.index_map(dim).size_local
    members = tags.indices[owned]
    if dim < tdim:
        count = _VERTICES[dim][mesh.topology.cell_name() in ("quadrilateral", "hexahedron")]
        nodes = entities_to_geometry(mesh, dim, members)[:, :count]
        members = np.asarray(mesh.geometry.input_global_indices)[nodes]
    values = distinct_everywhere(mesh.comm, tags.values)
    return [Group(dim, tag, None, members[tags.values[owned] == tag]) for tag in values.tolist()]


def read_xdmf(path: Path, comm: MPI.Comm) -> MeshFile:
    """Read this rank's share of a mesh and of its first set of tags in each dimension."""
    with shared_errors(comm):
        name, tag_grids, binary = _survey(path)
    encoding = XDMFFile.Encoding.HDF5 if binary else XDMFFile.Encoding.ASCII
    try:
        opened = XDMFFile(comm, path, "r", encoding=encoding)
    except RuntimeError as error:
        raise ValueError(f"its data file is damaged, truncated or locked ({error})") from error
    with opened as file:
        mesh = file.read_mesh(ghost_mode=GhostMode.none, name=name)
        points = padded(file.read_geometry_data(name))
        groups = []
        for grid, dim, attribute in tag_grids:
            mesh.topology.create_entities(dim)
            groups += _groups(mesh, file.read_meshtags(mesh, grid, attribute))
    cells = np.asarray(mesh.geometry.input_global_indices)[geometry_dofmap(mesh)]
    element = coordinate_basis(mesh)
    return MeshFile(points, [Block(element.cell_type, element.degree, cells)], groups)
