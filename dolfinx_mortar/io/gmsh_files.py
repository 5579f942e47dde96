"""Gmsh's own format and Salome's MED, read by Gmsh."""

import codecs
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import basix
import numpy as np
from dolfinx.io.gmsh import cell_perm_array
from dolfinx.mesh import to_type

from dolfinx_mortar.arrays import Ints, distinct_rows
from dolfinx_mortar.io.mesh_file import Group, MeshFile, decoded, only_kind

type _Names = dict[tuple[int, int], str]

_CELL_TYPES = {
    "Line": basix.CellType.interval,
    "Triangle": basix.CellType.triangle,
    "Quadrilateral": basix.CellType.quadrilateral,
    "Tetrahedron": basix.CellType.tetrahedron,
    "Hexahedron": basix.CellType.hexahedron,
}


def _import_gmsh() -> Any:
    try:
        import gmsh
    except ImportError as error:
        raise ImportError("Reading .msh and .med files needs Gmsh: pip install gmsh") from error
    except OSError as error:
        raise ImportError(
            f"Gmsh lacks a system library ({error}). On Debian and Ubuntu: apt-get install"
            " libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libxrender1 libgomp1"
        ) from error
    return gmsh


@contextmanager
def _scratch_model(gmsh: Any) -> Iterator[Any]:
    """A new, silent model that leaves any which the user has open as it was."""
    ours = not gmsh.isInitialized()
    if ours:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    current, terminal = gmsh.model.getCurrent(), gmsh.option.getNumber("General.Terminal")
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.add("dolfinx_mortar")
    try:
        yield gmsh.model
    finally:
        if ours:
            gmsh.finalize()
        else:
            gmsh.model.remove()
            gmsh.model.setCurrent(current)
            gmsh.option.setNumber("General.Terminal", terminal)


def _elements(model: Any, numbers: Ints, dim: int, entity: int = -1) -> dict[int, Ints]:
    """For each Gmsh element type, the nodes of its elements as positions in `numbers`."""
    kinds, tags, nodes = model.mesh.getElements(dim, entity)
    return {
        int(kind): np.searchsorted(numbers, flat).reshape(len(elements), -1)
        for kind, elements, flat in zip(kinds, tags, nodes, strict=True)
        if len(elements)
    }


def _groups(model: Any, numbers: Ints, names: _Names | None) -> list[Group]:
    groups = []
    for dim, tag in model.getPhysicalGroups():
        vertices = [
            nodes[:, : model.mesh.getElementProperties(kind)[5]]
            for entity in model.getEntitiesForPhysicalGroup(dim, tag)
            for kind, nodes in _elements(model, numbers, dim, entity).items()
        ]
        if vertices:
            name = model.getPhysicalName(dim, tag) if names is None else names.get((dim, tag), "")
            groups.append(Group(dim, tag, name.strip() or None, np.concatenate(vertices)))
    return groups


def _extract(model: Any, names: _Names | None) -> MeshFile:
    numbers, coordinates, _ = model.mesh.getNodes()
    numbers, first = np.unique(numbers, return_index=True)
    blocks = next(filter(None, (_elements(model, numbers, dim) for dim in (3, 2, 1))), None)
    if blocks is None:
        raise ValueError("it has no cells")
    kind = only_kind({kind: model.mesh.getElementProperties(kind)[0] for kind in blocks})
    name, _, degree, count, _, vertices = model.mesh.getElementProperties(kind)
    cell_type = _CELL_TYPES.get(name.split()[0])
    if (
        cell_type is None
        or basix.create_element(
            basix.ElementFamily.P, cell_type, degree, basix.LagrangeVariant.equispaced
        ).dim
        != count
    ):
        raise ValueError(f"its cells of type '{name}' are not supported")
    # Format 2.2 repeats a cell for each physical group that it is in.
    cells = blocks[kind]
    if len(model.getPhysicalGroups(len(basix.topology(cell_type)) - 1)) > 1:
        cells = cells[
            np.sort(np.unique(distinct_rows(*cells[:, :vertices].T)[1], return_index=True)[1])
        ]
    order = cell_perm_array(to_type(cell_type.name), count)
    points = coordinates.reshape(-1, 3)[first]
    return MeshFile(cell_type, degree, points, cells[:, order], _groups(model, numbers, names))


def _names(path: Path) -> _Names:
    """The names of the physical groups, which Gmsh cuts short at a quote and takes for UTF-8."""
    names = {}
    with path.open("rb") as file:
        for line in takewhile(lambda line: not line.startswith((b"$Entities", b"$Nodes")), file):
            if named := re.match(rb'\s*(\d)\s+(-?\d+)\s+"(.*)"', line):
                names[int(named[1]), int(named[2])] = decoded(named[3])
    return names


def _copy_checked(path: Path, target: Path) -> None:
    """Put a `.msh` file where Gmsh can read it, without any byte-order mark."""
    with path.open("rb") as file:
        start = file.read(64)
        file.seek(max(path.stat().st_size - 256, 0))
        end = file.read()
        text = start.removeprefix(codecs.BOM_UTF8).lstrip()
        # Gmsh would run anything else as a script.
        if not text.startswith((b"$MeshFormat", b"$Comments", b"$NOD")):
            raise ValueError("it does not start with $MeshFormat, as a Gmsh mesh does")
        if not re.search(rb"\$(End|END)\w+\s*\Z", end):
            raise ValueError("it is truncated: its last section has no end")
        if text == start:
            target.symlink_to(path.resolve())
            return
        file.seek(len(start) - len(text))
        with target.open("wb") as copy:
            shutil.copyfileobj(file, copy)


def read_gmsh(path: Path) -> MeshFile:
    """Read a whole `.msh` or `.med` file on this rank."""
    with TemporaryDirectory() as folder:
        plain, names = Path(folder, "mesh" + path.suffix.lower()), None
        if plain.suffix == ".msh":
            _copy_checked(path, plain)
            names = _names(plain)
        else:
            plain.symlink_to(path.resolve())
        gmsh = _import_gmsh()
        with _scratch_model(gmsh) as model:
            try:
                gmsh.merge(str(plain))
            except Exception as error:  # Gmsh raises nothing more specific.
                cause = str(error).replace(str(plain), path.name)
                raise ValueError(f"it is damaged or truncated (Gmsh: {cause})") from error
            return _extract(model, names)
