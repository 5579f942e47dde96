"""Cutting Nastran bulk data into cards: small, large and free fields, with their continuations."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from dolfinx_mortar.io.mesh_file import decoded
from dolfinx_mortar.io.text import Includes, Place, contents, label, real

_BEGIN = re.compile(r"\s*BEGIN\s+(\w+)(.*)", re.IGNORECASE)
_INCLUDE = re.compile(r"\s*INCLUDE\b\s*(.*)", re.IGNORECASE)


@dataclass(frozen=True)
class Card:
    """An entry, with its data fields in capitals. Each line has eight, or four large ones."""

    name: str
    place: Place
    fields: list[str]

    def word(self, k: int) -> str:
        """A field, which is empty beyond the last."""
        return self.fields[k] if k < len(self.fields) else ""

    def number(self, k: int, default: int | None = None) -> int:
        """A field that holds an identification number."""
        return label(self.word(k), self.place) if self.word(k) or default is None else default

    def reals(self, start: int, count: int) -> list[float]:
        """Some fields that hold real numbers. A blank one is 0."""
        return [real(self.word(k), self.place) for k in range(start, start + count)]

    def ranges(self, start: int) -> list[tuple[int, int, int]]:
        """First, last and step for a list from some field on, such as `1 5 THRU 9 BY 2`."""
        found, words = list[tuple[int, int, int]](), filter(None, self.fields[start:])
        for word in words:
            if word in ("THRU", "BY") and found:
                (first, last, _), value = found[-1], label(next(words, ""), self.place)
                found[-1] = (first, value, 1) if word == "THRU" else (first, last, value)
                if found[-1][1] < first or not found[-1][2]:
                    raise self.place.error(f"{self.name} has an empty range from {first}")
            else:
                found.append((label(word, self.place), label(word, self.place), 1))
        return found


def _lines(path: Path, includes: Includes, chain: tuple[Path, ...]) -> Iterator[tuple[Place, str]]:
    """The lines that are not blank, without comments, and with included files in their places."""
    chain, lines = (*chain, path.resolve()), enumerate(decoded(contents(path)).split("\n"), start=1)
    for number, whole in lines:
        line, place = whole.partition("$")[0].rstrip(), Place(path, number)
        if include := _INCLUDE.match(line):
            name = include[1]
            while name.count("'") == 1 and (more := next(lines, None)):
                name += more[1].strip()
            yield from _lines(includes.target(name.strip("'\" "), place, chain), includes, chain)
        elif line:
            yield place, line


def _fields(line: str, place: Place) -> tuple[str, list[str]]:
    """The first field of a line, and its data fields."""
    if "," in line[:72]:
        first, *words = (word.strip() for word in line.split(","))
        count = 4 if "*" in first else 8
        # A tenth field marks a continuation. A longer line runs on without one.
        if (
            len(words) == count + 1
            and words[-1][:1] in ("", "+", "*")
            and not _is_number(words[-1])
        ):
            words.pop()
        if any(word.startswith(("=", "*(")) for word in (first, *words)):
            raise place.error("replicated entries are not supported. Export the sorted bulk data")
        return first, words + [""] * (-len(words) % count if words else count)
    line = line.expandtabs(8)
    first = line[:8].strip()
    width = 16 if "*" in first else 8
    if first.startswith("=") or (first[:1].isalpha() and " " in first.replace(" *", "")):
        raise place.error(
            f"{first!r} is not the name of an entry. Are its fields eight columns wide?"
        )
    return first, [line[k : k + width].strip() for k in range(8, 72, width)]


def _is_number(word: str) -> bool:
    return word.startswith("+") and "." in word and word[1:2] in "0123456789."


def read_cards(path: Path) -> Iterator[Card]:
    """The bulk data's cards. A file without `BEGIN BULK` is bulk data throughout."""
    lines = list(_lines(path, Includes(path), ()))
    begins = [(k, match) for k, (_, line) in enumerate(lines) if (match := _BEGIN.match(line))]
    for position, (k, match) in enumerate(begins):
        if position or match[1].upper() != "BULK" or "=" in match[2]:
            raise lines[k][0].error(
                "superelements and modules number their own nodes, and are not supported"
            )
    card = None
    for place, line in lines[begins[0][0] + 1 if begins else 0 :]:
        if line.lstrip().upper().startswith("ENDDATA"):
            break
        first, words = _fields(line.upper(), place)
        if first[:1] in ("", "+", "*"):
            if card is None:
                raise place.error("a continuation follows no entry")
            card.fields.extend(words)
            continue
        if card:
            yield card
        card = Card(first.rstrip("* "), place, words)
    else:
        if begins:
            raise lines[-1][0].error("it is truncated: BEGIN BULK has no ENDDATA")
    if card:
        yield card
