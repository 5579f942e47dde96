"""What some mesh files hold: their parts, where those touch, and what is amiss."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_mortar.arrays import Floats, Ints, max_by, sum_by
from dolfinx_mortar.compat import coordinate_basis, geometry_dofmap
from dolfinx_mortar.errors import MeshFileError, NearMissWarning
from dolfinx_mortar.geometry.reference.jacobians import cell_volumes
from dolfinx_mortar.io.assembly import read_by_kind
from dolfinx_mortar.io.declared import DeclaredJoints, named_sets
from dolfinx_mortar.io.joining import Source
from dolfinx_mortar.io.joints import Assemblies
from dolfinx_mortar.meshes.assembly import Assembly
from dolfinx_mortar.meshes.parts import find_parts
from dolfinx_mortar.mortar.coupling import Coupling
from dolfinx_mortar.mortar.interfaces.detection import Interface, checked_tolerance
from dolfinx_mortar.mortar.interfaces.ties import Tie
from dolfinx_mortar.parallel.routing import global_max, global_sum


@dataclass(frozen=True)
class Part:
    """A connected piece of a mesh.

    Attributes:
        number: As in `Coupling`.
        name: The smallest named group that holds all its cells, or else its file's stem.
        file: The file that it is in.
        cell_type: The type of its cells.
        degree: That of their geometry.
        cells: Their number.
        volume: Their measure.
        box: Its lowest and highest coordinates.
    """

    number: int
    name: str
    file: str
    cell_type: str
    degree: int
    cells: int
    volume: float
    box: list[list[float]]


def _names(data: Assembly, part: Ints, cells: Floats) -> list[str | None]:
    """For each part, the smallest named group that holds all its cells."""
    held, dim = {}, data.mesh.topology.dim
    for name in (name for name, group in data.physical_groups.items() if group.dim == dim):
        members = data.find(name)
        counts = np.bincount(part[members[members < len(part)]], minlength=len(cells))
        held[name] = global_sum(data.mesh.comm, counts)
    ranked = sorted(held, key=lambda name: held[name].sum())
    return [next((n for n in ranked if held[n][k] == size), None) for k, size in enumerate(cells)]


def _parts(source: Source, first: int) -> list[Part]:
    mesh, volumes = source.data.mesh, cell_volumes(source.data.mesh)
    parts, geometry = find_parts(mesh), mesh.geometry
    part, sums = parts.of_cell[: len(volumes)], np.column_stack([np.ones(len(volumes)), volumes])
    cells, volumes = global_sum(mesh.comm, sum_by(part, sums, parts.count)).T
    of_node, x = np.zeros(len(geometry.x), dtype=np.int64), geometry.x.T[: geometry.dim]
    of_node[geometry_dofmap(mesh)] = parts.of_cell[:, None]
    columns = np.vstack([-x, x, geometry.input_global_indices])
    ends = global_max(
        mesh.comm, np.array([max_by(of_node, c, parts.count, -np.inf) for c in columns])
    )
    cell_type, degree, found = mesh.topology.cell_name(), int(coordinate_basis(mesh).degree), []
    for k, name in enumerate(_names(source.data, part, cells)):
        file, (low, high) = source.origins.file_of(int(ends[-1, k])), np.split(ends[:-1, k], 2)
        sizes = (int(cells[k]), float(volumes[k]), [(0 - low).tolist(), high.tolist()])
        found.append(Part(first + k, name or file.stem, str(file), cell_type, degree, *sizes))
    return found


def _check_solid(sources: Sequence[Source]) -> None:
    first = sources[0]
    for source in sources:
        mesh, file = source.data.mesh, source.origins.files[0]
        if not 1 < mesh.topology.dim == mesh.geometry.dim:
            raise MeshFileError(
                f"'{file}' has {mesh.topology.cell_name()} cells in {mesh.geometry.dim}D, and only"
                " solids can be tied. If the file has physical groups, the volumes need one too."
            )
        if mesh.geometry.dim != first.data.mesh.geometry.dim:
            raise MeshFileError(f"'{file}' and '{first.origins.files[0]}' differ in dimension.")


def _table(title: str, rows: list[list[str]], left: Sequence[int]) -> list[str]:
    """A heading and aligned columns, of which those in `left` hold words."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            (str.ljust if k in left else str.rjust)(text, widths[k]) for k, text in enumerate(row)
        )
        for row in rows
    ]
    return ["", title, *(f"  {line}".rstrip() for line in lines if len(rows) > 1)]


class Inspection:
    """The parts in some files, and their interfaces. Collective to create.

    Parts with unlike cells become separate meshes, and their parts are numbered mesh by mesh.

    Attributes:
        parts: The parts.
        coupling: Their ties, as `Coupling` finds them by default.
        loose: The parts that touch no other, if there are several.
        sets: The named groups and sets of nodes.
        joints: The ties and contact pairs of the decks.
        differences: How those differ from the coupling's interfaces, in sentences.
    """

    def __init__(self, files: Sequence[Path], comm: MPI.Comm, tolerance: float | None) -> None:
        checked_tolerance(tolerance)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NearMissWarning)
            sources, self.parts = read_by_kind(files, comm), list[Part]()
            _check_solid(sources)
            spaces = [fem.functionspace(source.data.mesh, ("Lagrange", 1)) for source in sources]
            self.coupling = Coupling(spaces, interfaces=[Tie(required=False)], tolerance=tolerance)
        for source in sources:
            self.parts += _parts(source, len(self.parts))
        tied = {part for interface in self.coupling.interfaces for part in interface.parts}
        several = len(self.parts) > 1
        self.loose = [part.number for part in self.parts if several and part.number not in tied]
        meshes = Assemblies(source.data for source in sources)
        declared = DeclaredJoints(meshes, spaces, tolerance)
        self.sets, self.joints = named_sets(meshes), declared.joints
        self.differences = declared.differences(self.coupling.interfaces, self._label)

    def _record(self, interface: Interface) -> dict[str, Any]:
        record, sizes = asdict(interface), interface.facet_size
        del record["tie"]
        names = [self.parts[part].name for part in interface.parts]
        return record | {"names": names, "mesh_ratio": max(sizes) / min(sizes)}

    def as_dict(self) -> dict[str, Any]:
        """The report, for JSON."""
        return {
            "parts": list(map(asdict, self.parts)),
            "interfaces": list(map(self._record, self.coupling.interfaces)),
            "loose_parts": self.loose,
            "near_misses": list(map(self._record, self.coupling.near_misses)),
            "sets": list(map(asdict, self.sets)),
            "joints": list(map(asdict, self.joints)),
            "differences": self.differences,
        }

    def _label(self, part: int) -> str:
        return f"{part} {self.parts[part].name}"

    def _interfaces(self, title: str, interfaces: Sequence[Interface]) -> list[str]:
        rows = [["", "first side", "second side", "area", "covered", "largest gap", "mesh ratio"]]
        for k, each in enumerate(interfaces):
            covered = "{:.1%} | {:.1%}".format(*each.covered)
            ratio = self._record(each)["mesh_ratio"]
            figures = [f"{each.area:.6g}", covered, f"{each.gap:.2g}", f"{ratio:.2f}"]
            rows.append([str(k), *map(self._label, each.parts), *figures])
        return _table(title, rows, (1, 2))

    def __str__(self) -> str:
        rows = [["", "name", "cells", "type", "degree", "volume", "file"]]
        for p in self.parts:
            sizes = [f"{p.cells:,}", p.cell_type, str(p.degree), f"{p.volume:.6g}"]
            rows.append([str(p.number), p.name, *sizes, p.file])
        interfaces, misses = self.coupling.interfaces, self.coupling.near_misses
        lines = _table(f"Parts: {len(self.parts)}", rows, (1, 3, 6))
        lines += self._interfaces(f"Interfaces: {len(interfaces)}", interfaces)
        if self.loose:
            lines += [
                "",
                f"Loose parts, which touch no other: {', '.join(map(self._label, self.loose))}",
            ]
        if misses:
            lines += self._interfaces("Near misses, which a larger --tolerance would tie:", misses)
        return "\n".join([*lines[1:], *self._declared()])

    def _declared(self) -> list[str]:
        lines = []
        if self.sets:
            rows = [[each.name, f"{each.size:,}", each.holds] for each in self.sets]
            lines += _table(f"Sets: {len(rows)}", [["name", "size", ""], *rows], (0, 2))
        if self.joints:
            rows = [["kind", "name", "first side", "second side", "area", "tolerance", "friction"]]
            for joint in self.joints:
                friction = "rough" if joint.friction is None else f"{joint.friction:g}"
                figures = [f"{joint.area:.6g}", f"{joint.tolerance:g}" if joint.tolerance else ""]
                figures.append(friction if joint.kind == "contact" else "")
                rows.append([joint.kind, joint.name, *(joint.sides or ["", ""]), *figures])
            lines += _table(f"Joints in the decks: {len(self.joints)}", rows, (0, 1, 2, 3))
            verdict = "differ from" if self.differences else "agree with"
            lines += [
                "",
                f"The joints {verdict} the interfaces.",
                *(f"  {d}" for d in self.differences),
            ]
        return lines
