"""Rearranging an Abaqus input deck into the subset that meshio reads faithfully.

meshio parses the data. Given a deck as it is, though, it keeps only the last `*NODE` block, loses
or misplaces sets that span several blocks, and skips surfaces and instances without a word. So each
block is handed over under a name of its own, and what cannot be honoured is refused.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from dolfinx_mortar.io.mesh_file import decoded

_REFUSED = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "IMPORT", "IMPERFECTION"}
_REFUSED |= {"SYMMETRIC MODEL GENERATION", "PARAMETER SHAPE VARIATION", "PERIODIC MEDIA"}

# For each family of Abaqus element names, one with the same nodes that meshio knows, and how many.
_ELEMENTS = {
    r"D?C3D4\D*": ("C3D4", 4),
    r"D?C3D10\D*": ("C3D10", 10),
    r"D?C3D8\D*": ("C3D8", 8),
    r"(CP[ES]|CAX|DC2D|DCAX|M3D|R3D|DS|S|STRI)3\D*": ("CPS3", 3),
    r"(CP[ES]|CAX|DC2D|DCAX|M3D|DS)6\D*|STRI65": ("CPE6", 6),
    r"(CP[ES]|CAX|DC2D|DCAX|M3D|R3D|DS|S)4\D*5?": ("CPS4", 4),
}


@dataclass
class Block:
    """A keyword and its parameters' names, in capitals, with their values and the data lines."""

    keyword: str
    parameters: dict[str, str]
    lines: list[str] = field(default_factory=list)


@dataclass
class Deck:
    """A deck for meshio, and what its sets stand for.

    Attributes:
        text: The rearranged deck.
        element_sets: For each name, the numbers of its element blocks and the names of its sets.
        surfaces: For each name, pairs of a set and the face number, or 0 for the elements as such.
        node_sets: For each name, the deck's node sets that make it up.
    """

    text: str = ""
    element_sets: dict[str, list[int | str]] = field(default_factory=dict)
    surfaces: dict[str, list[tuple[int | str, int]]] = field(default_factory=dict)
    node_sets: dict[str, list[str]] = field(default_factory=dict)


def _unquoted(name: str) -> str:
    name = name.strip()
    return name[1:-1] if len(name) > 1 and name[0] == name[-1] == '"' else name


def _words(line: str) -> list[str]:
    """What stands between the commas that are not in quotes."""
    words = re.findall(r'(?:"[^"]*"|[^,])+', line) if '"' in line else line.split(",")
    return [word for word in map(str.strip, words) if word]


def _lines(path: Path, including: tuple[Path, ...] = ()) -> Iterator[str]:
    for line in map(str.strip, re.split(r"\r\n?|\n", decoded(path.read_bytes()).rstrip("\x1a"))):
        if line[:8].upper() == "*INCLUDE":
            other = path.parent / _unquoted(line.partition("=")[2]).replace("\\", "/")
            if not other.is_file() or other.resolve() in including:
                fault = "in a circle" if other.is_file() else "which is missing"
                raise ValueError(f"it includes '{other}', {fault}")
            yield from _lines(other, (*including, path.resolve()))
        elif line and not line.startswith("**"):
            yield line


def _blocks(path: Path) -> list[Block]:
    blocks, continued = [Block("", {})], False
    for line in _lines(path):
        if line[0] != "*" and not (continued and "=" in line):
            blocks[-1].lines.append(line.rstrip(", \t"))
            continued = False
            continue
        words, continued = _words(line.removeprefix("*")), line.endswith(",")
        if line[0] == "*":
            blocks.append(Block(" ".join("".join(words[:1]).upper().split()), {}))
        pairs = (word.partition("=") for word in words[line[0] == "*" :])
        blocks[-1].parameters |= {key.strip().upper(): _unquoted(value) for key, _, value in pairs}
    return blocks


def _node_lines(block: Block) -> list[str]:
    """The nodes with three coordinates each, whose exponents may be Fortran's."""
    rows = (line.upper().replace("D", "E").split(",") for line in block.lines)
    return [",".join([word.strip() or "0" for word in [*row, "", "", ""][:4]]) for row in rows]


def _element_lines(block: Block) -> list[str]:
    """The heading and the data of an element block."""
    given = block.parameters.get("TYPE", "").upper()
    known = (found for family, found in _ELEMENTS.items() if re.fullmatch(family, given))
    kind, nodes = next(known, (given, 0))
    if nodes and sum(line.count(",") + 1 for line in block.lines) % (nodes + 1):
        raise ValueError(f"it is truncated or damaged: an element of type {given} lacks nodes")
    return [f"*ELEMENT, TYPE={kind}", *block.lines]


def _check_numbers(blocks: list[Block]) -> None:
    numbers = Counter(
        line.partition(",")[0].strip() for b in blocks if b.keyword == "NODE" for line in b.lines
    )
    for number, count in numbers.most_common(1):
        if count > 1:
            raise ValueError(f"it defines node {number} {count} times")


def _refuse_what_is_lost(blocks: list[Block]) -> None:
    advice = "Export a flat deck, without parts and assemblies, that lists every node and element"
    for block in blocks:
        if block.keyword in _REFUSED or (block.keyword == "INSTANCE" and block.lines):
            raise ValueError(f"*{block.keyword} places or generates nodes or elements. {advice}")
        rectangular = block.parameters.get("SYSTEM", "R").upper() == "R"
        if block.keyword in ("NODE", "ELEMENT") and (
            "INPUT" in block.parameters or not rectangular
        ):
            raise ValueError(f"*{block.keyword} has the parameter INPUT or SYSTEM. {advice}")
    counts = Counter(block.keyword for block in blocks)
    for keyword in ("PART", "INSTANCE"):
        if counts[keyword] > 1:
            raise ValueError(f"it has more than one *{keyword}. {advice}")
        if counts[keyword] > counts[f"END {keyword}"]:
            raise ValueError(f"it is truncated: *{keyword} has no *END {keyword}")


def _entry[T](table: dict[str, list[T]], name: str) -> list[T]:
    """The list under a name, which in Abaqus is the same in any case."""
    return table.setdefault(next((key for key in table if key.upper() == name.upper()), name), [])


def _known[T](table: dict[str, list[T]], reference: str) -> list[T]:
    name = _unquoted(reference).upper()
    for key, members in table.items():
        if key.upper() in (name, name.partition(".")[2]):
            return list(members)
    raise ValueError(f"it refers to the set {reference!r}, which is not defined before")


def _split_members(lines: list[str]) -> tuple[list[str], list[str]]:
    """The numbers and the names on a set's data lines."""
    words = [word for line in lines for word in _words(line)]
    return [w for w in words if w.isdigit()], [w for w in words if not w.isdigit()]


def rearrange(path: Path) -> Deck:
    """Read a deck with its included files: nodes first, then elements, then sets."""
    blocks = _blocks(path)
    _refuse_what_is_lost(blocks)
    _check_numbers(blocks)
    deck, nodes, elements, sets = Deck(), ["*NODE"], list[str](), list[str]()

    def new_set(kind: str, numbers: list[str]) -> str:
        name = f"set{len(sets)}"
        sets.append("\n".join([f"*{kind}, {kind}={name}", *numbers]))
        return name

    def members[T](block: Block, table: dict[str, list[T]]) -> list[T | str]:
        numbers, names = _split_members(block.lines)
        if "GENERATE" in block.parameters:
            spans = ([*map(int, line.split(",")), 1] for line in block.lines)
            numbers = [str(n) for span in spans for n in range(span[0], span[1] + 1, span[2])]
        found: list[T | str] = [member for name in names for member in _known(table, name)]
        return [*found, new_set(block.keyword, numbers)] if numbers else found

    for block in blocks:
        names = block.parameters
        if block.keyword == "NODE":
            nodes += _node_lines(block)
            if "NSET" in names:
                numbers = [line.partition(",")[0].strip() for line in block.lines]
                _entry(deck.node_sets, names["NSET"]).append(new_set("NSET", numbers))
        elif block.keyword == "ELEMENT" and block.lines:
            if "ELSET" in names:
                _entry(deck.element_sets, names["ELSET"]).append(len(elements))
            elements.append("\n".join(_element_lines(block)))
        elif block.keyword == "ELSET":
            found = members(block, deck.element_sets)
            _entry(deck.element_sets, names["ELSET"]).extend(found)
        elif block.keyword == "NSET":
            _entry(deck.node_sets, names["NSET"]).extend(members(block, deck.node_sets))
        elif block.keyword == "SURFACE" and names.get("TYPE", "").upper() == "NODE":
            listed = Block("NSET", {}, [word for line in block.lines for word in _words(line)[:1]])
            _entry(deck.node_sets, names["NAME"]).extend(members(listed, deck.node_sets))
        elif block.keyword == "SURFACE" and names.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            by_face: dict[int, list[str]] = {}
            for target, *face in filter(None, map(_words, block.lines)):
                number = re.fullmatch(r"S(\d)", "".join(face).upper())
                by_face.setdefault(int(number[1]) if number else 0, []).append(target)
            for number_, targets in by_face.items():
                found = members(Block("ELSET", {}, targets), deck.element_sets)
                _entry(deck.surfaces, names["NAME"]).extend((item, number_) for item in found)
    for block in blocks:
        if block.keyword == "ELSET" and "INTERNAL" in block.parameters:
            deck.element_sets.pop(block.parameters["ELSET"], None)
    deck.text = "\n".join([*nodes, *elements, *sets, ""])
    return deck
