"""What the readers of solvers' input files share: lines, includes, and numbers."""

import codecs
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dolfinx_mortar.arrays import Ints

#: Abaqus itself nests includes five deep, and CalculiX nine.
MAX_INCLUDE_DEPTH = 32
#: A few files that include each other several times would otherwise take exponential time.
MAX_INCLUDES = 10_000
#: Each inclusion of a file costs its size again, and a real deck repeats only short ones.
MAX_REPEATED_BYTES = 1 << 26
#: The largest number of a node or an element. Solvers keep them in 32 bits.
MAX_NUMBER = 2**31 - 1

# A table with an entry for every number is faster than a search, if few numbers are unused.
_DENSE = 8
_FORTRAN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[DQ]([+-]?\d+)|([+-]\d+))", re.IGNORECASE)


@dataclass(frozen=True)
class Place:
    """A line of a file, counted from 1."""

    path: Path
    line: int

    def __str__(self) -> str:
        return f"line {self.line} of '{self.path.name}'"

    def error(self, cause: str) -> ValueError:
        """The error for a fault in this line."""
        return ValueError(f"{self}: {cause}")


def contents(path: Path) -> bytes:
    """A file in an encoding that extends ASCII, with a line feed after each line."""
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raw = raw.decode("utf-16", errors="replace").encode()
    raw = raw.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")
    if b"\r" in raw:
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw if raw.endswith(b"\n") else raw + b"\n"


class Includes:
    """Finds the files that one job includes, within the limits."""

    def __init__(self, job: Path) -> None:
        self._job, self._seen, self._count, self._repeated = job, set[Path](), 0, 0

    def target(self, name: str, place: Place, chain: tuple[Path, ...]) -> Path:
        """The file that a line includes, given the files that lead to that line."""
        name, error = name.replace("\\", "/"), place.error
        # Solvers look in the job's folder. Mesh generators also write paths from their own file.
        candidates = [folder / name for folder in (self._job.parent, place.path.parent)]
        path = next((each for each in candidates if each.is_file()), None)
        if path is None:
            raise error(f"it includes '{candidates[0]}', which is missing")
        if path.resolve() in chain:
            raise error(f"it includes '{path}', in a circle")
        if len(chain) > MAX_INCLUDE_DEPTH:
            raise error(f"includes are nested more than {MAX_INCLUDE_DEPTH} deep")
        self._count += 1
        self._repeated += path.stat().st_size * (path.resolve() in self._seen)
        self._seen.add(path.resolve())
        if self._count > MAX_INCLUDES:
            raise error(f"the deck has more than {MAX_INCLUDES:,} includes")
        if self._repeated > MAX_REPEATED_BYTES:
            raise error(f"repeated includes add more than {MAX_REPEATED_BYTES >> 20} MiB")
        return path


def _shown(word: str) -> str:
    return repr(word if len(word) < 40 else word[:40] + "...")


def real(word: str, place: Place) -> float:
    """A finite number in any of Fortran's spellings, such as `2.D0` and `0.2+1`. Blank is 0."""
    try:
        value = float(word or 0)
    except ValueError:
        if not (match := _FORTRAN.fullmatch(word)):
            raise place.error(f"{_shown(word)} is not a number") from None
        value = float(f"{match[1]}e{match[2] or match[3]}")
    if not math.isfinite(value):
        raise place.error(f"the number {_shown(word)} is not finite")
    return value


def is_label(word: str) -> bool:
    """Whether a field is the number of a node or an element, as opposed to a name."""
    return word.isascii() and word.removeprefix("+").isdigit()


def label(word: str, place: Place) -> int:
    """The number of a node or an element."""
    if not is_label(word):
        raise place.error(f"{_shown(word)} is not the number of a node or an element")
    digits = word.lstrip("+0") or "0"
    if len(digits) > len(str(MAX_NUMBER)) or int(digits) > MAX_NUMBER:
        raise place.error(f"the number {_shown(word)} is above the limit of {MAX_NUMBER:,}")
    return int(digits)


class Labels:
    """The indices of one scope's nodes or elements, by the deck's numbers.

    Attributes:
        numbers: The distinct numbers, ascending.
        indices: The index of each, where it first occurs.
    """

    def __init__(self, given: Ints, start: int) -> None:
        self.numbers, first = np.unique(given, return_index=True)
        self.indices, self._table = start + first, None
        if (size := self.numbers.max(initial=0) + 2) <= _DENSE * (len(given) + 1):
            self._table = np.full(size, -1)
            self._table[self.numbers] = self.indices

    def find(self, numbers: Ints) -> Ints:
        """The index of each number, or -1."""
        if self._table is not None:
            return self._table.take(numbers, mode="clip")
        at = np.searchsorted(self.numbers, numbers).clip(max=len(self.numbers) - 1)
        return np.where(self.numbers[at] == numbers, self.indices[at], -1)

    def in_range(self, first: int, last: int, step: int) -> Ints:
        """The indices of the numbers in a range, which is never written out."""
        span = slice(*np.searchsorted(self.numbers, [first, last + 1]))
        return self.indices[span][(self.numbers[span] - first) % step == 0]
