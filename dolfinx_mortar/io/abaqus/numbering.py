"""One numbering for the nodes of all a deck's instances, and one for their elements."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_mortar.arrays import Floats, Ints, offsets_of
from dolfinx_mortar.io.abaqus.data_lines import place_of_entry
from dolfinx_mortar.io.abaqus.deck import Deck, Elements, Nodes, Scope
from dolfinx_mortar.io.text import Labels
from dolfinx_mortar.meshes.names import folded


@dataclass(frozen=True, eq=False)
class Placed:
    """An instance or the model itself, with the indices of its nodes and elements."""

    scope: Scope
    sources: tuple[Scope, ...]
    nodes: Labels
    elements: Labels


@dataclass(frozen=True)
class Run:
    """A block of elements whose indices go from `start`, with their nodes' indices or -1."""

    start: int
    block: Elements
    nodes: Ints


def _joined(arrays: Sequence[Ints]) -> Ints:
    return np.concatenate([np.empty(0, dtype=np.int64), *arrays])


def _with_part(own: Scope, part: Scope) -> Scope:
    keys = part.definitions | own.definitions
    definitions = {k: part.definitions.get(k, []) + own.definitions.get(k, []) for k in keys}
    return Scope(own.name, part.nodes + own.nodes, part.elements + own.elements, definitions)


def _refuse_repeat(blocks: Sequence[Nodes | Elements], number: int, what: str) -> None:
    count = sum(np.count_nonzero(block.numbers == number) for block in blocks)
    last = next(block for block in reversed(blocks) if number in block.numbers)
    place = place_of_entry(last.source, number, first=True)
    raise place.error(f"it defines {what} {number} {count} times, and not alike")


def _without_repeats(blocks: list[Elements]) -> list[Elements]:
    """The blocks, less the elements that repeat an earlier one exactly."""
    numbers = _joined([block.numbers for block in blocks])
    original = Labels(numbers, 0).find(numbers)
    repeated = np.flatnonzero(original != np.arange(len(numbers)))
    if not len(repeated):
        return blocks
    starts = offsets_of([len(block.numbers) for block in blocks])
    table = np.full((len(numbers), max(block.nodes.shape[1] for block in blocks)), -1)
    for start, block in zip(starts, blocks, strict=False):
        table[start : start + len(block.nodes), : block.nodes.shape[1]] = block.nodes
    for index in repeated[(table[repeated] != table[original[repeated]]).any(axis=1)][:1]:
        _refuse_repeat(blocks, numbers[index], "element")
    kept = np.split(original == np.arange(len(numbers)), starts[1:-1])
    return [
        Elements(b.source, b.name, b.type, b.numbers[keep], b.nodes[keep])
        for b, keep in zip(blocks, kept, strict=True)
        if keep.any()
    ]


class Numbering:
    """All nodes and elements of a deck, indexed instance by instance.

    Attributes:
        instances: By folded name.
        model: What lies outside them.
        scopes: The instances, and then the model.
        points: The nodes, in their places.
        numbers: The deck's number of each.
        scope_of: The position of each one's scope in `scopes`.
        runs: The elements.
    """

    def __init__(self, deck: Deck) -> None:
        self._points, self._numbers = list[Floats](), list[Ints]()
        self._node_count = self._element_count = 0
        self.runs: list[Run] = []
        self.instances: dict[str, Placed] = {}
        for key, instance in deck.instances.items():
            if (part := deck.parts.get(folded(instance.part))) is None:
                raise instance.place.error(f"*INSTANCE places {instance.part!r}, which is no *PART")
            self.instances[key] = self._add(_with_part(instance.own, part), (part, instance.own))
            self._points[-1] = self._points[-1] @ instance.rotation.T + instance.shift
        if not deck.instances:
            self.instances = {key: self._add(part, (part,)) for key, part in deck.parts.items()}
        self.model = self._add(deck.model, (deck.model,))
        self.scopes = [*self.instances.values(), self.model]
        self.points, self.numbers = np.concatenate(self._points), _joined(self._numbers)
        self.scope_of = np.repeat(np.arange(len(self.scopes)), list(map(len, self._numbers)))

    def _add(self, scope: Scope, sources: tuple[Scope, ...]) -> Placed:
        numbers = _joined([block.numbers for block in scope.nodes])
        x = np.concatenate([np.empty((0, 3)), *(block.x for block in scope.nodes)])
        nodes = Labels(numbers, self._node_count)
        if len(nodes.numbers) < len(numbers):
            moved = (x != x[nodes.find(numbers) - self._node_count]).any(axis=1)
            for number in numbers[moved][:1]:
                _refuse_repeat(scope.nodes, number, "node")
        self._points.append(x)
        self._numbers.append(numbers)
        self._node_count += len(numbers)
        blocks = _without_repeats(scope.elements)
        elements = Labels(_joined([block.numbers for block in blocks]), self._element_count)
        for block in blocks:
            self.runs.append(Run(self._element_count, block, nodes.find(block.nodes)))
            self._element_count += len(block.numbers)
        return Placed(scope, sources, nodes, elements)

    def by_run(self, elements: Ints) -> list[tuple[Run, Ints]]:
        """Ascending indices of elements, as rows of the runs that have any."""
        ends = np.searchsorted(elements, [*(run.start for run in self.runs), self._element_count])
        return [
            (self.runs[k], elements[ends[k] : ends[k + 1]] - self.runs[k].start)
            for k in np.flatnonzero(np.diff(ends))
        ]
