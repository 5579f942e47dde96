"""The mesh, sets and joints of a deck, in the form that all readers share."""

from collections import Counter
from pathlib import Path

import numpy as np

from dolfinx_mortar.arrays import Ints, offsets_of
from dolfinx_mortar.io.abaqus.data_lines import place_of_entry
from dolfinx_mortar.io.abaqus.deck import (
    ELEMENT_SET,
    NODE_SET,
    NODE_SURFACE,
    SURFACE,
    Deck,
    Scope,
)
from dolfinx_mortar.io.abaqus.joints import read_joints
from dolfinx_mortar.io.abaqus.numbering import Numbering, Run
from dolfinx_mortar.io.abaqus.parser import parse_deck
from dolfinx_mortar.io.abaqus.sets import SLOTS, WHOLE, Key, Sets, face_vertices
from dolfinx_mortar.io.mesh_file import (
    Block,
    Group,
    JointSide,
    MeshFile,
    skipped_note,
)
from dolfinx_mortar.io.shapes import dimension, vertex_count
from dolfinx_mortar.meshes.file_nodes import NodeSet


def _cells(runs: list[Run]) -> dict[int, Block]:
    """The continuum elements of the highest dimension, or else the shells, or else the beams."""
    types = {k: run.block.type for k, run in enumerate(runs) if run.block.type}
    if not types:
        others = ", ".join(sorted({run.block.name for run in runs}))
        raise ValueError("it has no cells" + f", only elements of type {others}" * bool(others))
    ranks = {k: (kind.continuum, dimension(kind.shape.cell_type)) for k, kind in types.items()}
    highest, blocks = max(ranks.values()), {}
    for k in (k for k in types if ranks[k] == highest):
        run, shape = runs[k], types[k].shape
        if run.nodes.min() < 0:
            row, column = np.argwhere(run.nodes < 0)[0]
            element, node = run.block.numbers[row], run.block.nodes[row, column]
            raise place_of_entry(run.block.source, element, first=True).error(
                f"element {element} refers to node {node}, which the deck does not define"
            )
        blocks[k] = Block(shape.cell_type, shape.degree, run.nodes.take(shape.order, axis=1))
    return blocks


class _Reader:
    """Resolves a deck's model."""

    def __init__(self, deck: Deck) -> None:
        self._deck, self._numbering = deck, Numbering(deck)
        runs = self._numbering.runs
        blocks = _cells(runs)
        self._blocks, cells = list(blocks.values()), [runs[k] for k in blocks]
        self._dim = dimension(self._blocks[0].cell_type)
        firsts = offsets_of([len(run.nodes) for run in cells])
        self._first_cell = {run.start: first for run, first in zip(cells, firsts, strict=False)}
        self._sets = Sets(deck, self._numbering, cells)
        self._model_names = {name for _, name in deck.model.definitions}
        self._aliases: dict[str, str] = {}

    def _name(self, key: Key) -> str:
        """That of an instance's set has the instance's before it, unless there is only one."""
        scope = key[0].scope
        name = scope.definitions[key[1:]][0].name
        if key[0] is self._numbering.model:
            return name
        if len(self._numbering.instances) > 1 or key[2] in self._model_names:
            return f"{scope.name}.{name}"
        self._aliases[f"{scope.name}.{name}"] = name
        return name

    def _whole(self, elements: Ints) -> list[tuple[int, Ints]]:
        """Dimension and members, for a `Group`, of those elements that may lie on the mesh."""
        found = []
        for run, rows in self._numbering.by_run(elements):
            if run.start in self._first_cell:
                found.append((self._dim, self._first_cell[run.start] + rows))
            elif (kind := run.block.type) and dimension(kind.shape.cell_type) < self._dim:
                shape = kind.shape
                vertices = run.nodes[rows][:, shape.order[: vertex_count(shape.cell_type)]]
                found.append((dimension(shape.cell_type), vertices[vertices.min(axis=1) >= 0]))
        return found

    def _facets(self, faces: Ints) -> list[tuple[int, Ints]]:
        elements, slot = np.divmod(faces, SLOTS)
        found = [each for each in self._whole(elements[slot == WHOLE]) if each[0] < self._dim]
        for k in range(WHOLE):
            for run, rows in self._numbering.by_run(elements[slot == k]):
                found.append((self._dim - 1, run.nodes[rows][:, face_vertices(run)[k]]))
        return found

    def _keys(self, *spaces: str) -> list[Key]:
        scopes = self._numbering.scopes
        return [(s, *key) for s in scopes for key in s.scope.definitions if key[0] in spaces]

    def _groups(self) -> list[Group]:
        surfaces = [
            Group(dim, None, self._name(key), members)
            for key in self._keys(SURFACE)
            if not self._sets.holds_nodes(key)
            for dim, members in self._facets(self._sets.members(key))
        ]
        taken, groups = {(group.dim, group.name) for group in surfaces}, []
        for key in self._keys(ELEMENT_SET):
            name, internal = self._name(key), key[0].scope.definitions[key[1:]][0].internal
            for dim, members in self._whole(self._sets.members(key)):
                if (dim, name) not in taken:
                    groups.append(Group(dim, None, name, members, tagged=not internal))
        return [group for group in groups + surfaces if len(group.members)]

    def _surfaces(self, scope: Scope, name: str, by_nodes: bool) -> list[JointSide | None]:
        spaces = (NODE_SURFACE, SURFACE) if by_nodes else (SURFACE, NODE_SURFACE)
        placed = [p for p in self._numbering.scopes if any(scope is s for s in p.sources)]
        keys = [self._sets.lookup(each, spaces, name) for each in placed]
        return [key and self._side(key) for key in keys]

    def _side(self, key: Key) -> JointSide:
        of_nodes = self._sets.holds_nodes(key)
        on_cells = of_nodes or not (self._sets.members(key) % SLOTS == WHOLE).any()
        return JointSide(self._name(key), of_nodes, on_cells)

    def read(self) -> MeshFile:
        numbering, sets = self._numbering, self._sets
        groups = self._groups()
        node_sets = [
            NodeSet(self._name(key), sets.members(key), surface=key[1] != NODE_SET)
            for key in self._keys(NODE_SET, NODE_SURFACE, SURFACE)
            if sets.holds_nodes(key)
        ]
        joints, skipped = read_joints(self._deck.joints, self._surfaces), Counter[str]()
        for run in numbering.runs:
            if run.start not in self._first_cell:
                skipped[run.block.name] += len(run.nodes)
        return MeshFile(
            numbering.points,
            self._blocks,
            groups,
            labels=np.column_stack([numbering.scope_of, numbering.numbers]),
            scopes=[each.scope.name for each in numbering.scopes],
            node_sets=node_sets,
            aliases=self._aliases,
            joints=joints,
            notes=[*dict.fromkeys(self._deck.notes), *skipped_note(skipped + self._deck.skipped)],
        )


def read_abaqus(path: Path) -> MeshFile:
    """Read a whole `.inp` file on this rank."""
    return _Reader(parse_deck(path)).read()
