"""Data lines as arrays.

NumPy reads a regular block at once. Any other is read line by line, which also finds a fault.
"""

from io import BytesIO

import numpy as np

from dolfinx_mortar.arrays import Floats, Ints
from dolfinx_mortar.io.abaqus.keywords import Keyword
from dolfinx_mortar.io.text import MAX_NUMBER, Place, label, real

#: A line has at most this many entries, so a full one may go on without a last comma.
FULL_LINE = 16

_SEPARATORS = bytes.maketrans(b",\t", b"  ")
_EXPONENTS = bytes.maketrans(b"dD", b"ee")


def labels(text: bytes) -> Ints | None:
    """All the numbers in some lines, if these hold nothing but valid labels."""
    if text.translate(None, b"0123456789, \t\n"):
        return None
    spaced = text.translate(_SEPARATORS)
    if not spaced or spaced.isspace():
        return np.empty(0, dtype=np.int64)
    values = np.fromstring(spaced, dtype=np.int64, sep=" ")
    return values if values.max() <= MAX_NUMBER else None


def _regular_nodes(text: bytes) -> tuple[Ints, Floats] | None:
    count = text.lstrip().partition(b"\n")[0].rstrip(b", \t").count(b",")
    if not count:
        return None
    try:
        table = np.loadtxt(
            BytesIO(text.translate(_EXPONENTS).replace(b",\n", b"\n")),
            dtype=[("number", np.int64), ("x", np.float64, (count,))],
            delimiter=",",
            comments=None,
            ndmin=1,
            encoding="latin-1",
        )
    except ValueError:
        return None
    numbers, x = table["number"].copy(), np.zeros((len(table), 3))
    x[:, :count] = table["x"][:, :3]
    valid = np.isfinite(x).all() and numbers.min() >= 0 and numbers.max() <= MAX_NUMBER
    return (numbers, x) if valid else None


def node_table(keyword: Keyword) -> tuple[Ints, Floats]:
    """The numbers of a block of nodes, and three coordinates for each."""
    if regular := _regular_nodes(keyword.text):
        return regular
    numbers, x = [], list[float]()
    for place, words in keyword.rows():
        numbers.append(label(words[0], place))
        x += (real(word, place) for word in [*words, "", "", ""][1:4])
    return np.array(numbers, dtype=np.int64), np.reshape(x, (-1, 3))


def _regular_elements(text: bytes, width: int) -> Ints | None:
    values = labels(text)
    if values is None or len(values) % width:
        return None
    characters = np.frombuffer(text, dtype=np.uint8)
    digit = characters >= ord("0")
    ends = np.flatnonzero(digit[:-1] > digit[1:])
    # How many numbers precede each line feed. Each element must end at one.
    before = np.searchsorted(ends, np.flatnonzero(characters == ord("\n")))
    before = before[np.diff(before, prepend=0) > 0]
    whole = np.count_nonzero(before % width == 0) == len(values) // width
    return values.reshape(-1, width) if whole else None


def element_table(keyword: Keyword, nodes: int) -> tuple[Ints, Place | None]:
    """A row for each element, with its number and its nodes'; and the first line with too many.

    CalculiX ignores further nodes, so that a quadratic mesh can be run with linear elements.
    """
    if (regular := _regular_elements(keyword.text, nodes + 1)) is not None:
        return regular, None
    values, row, surplus, start = list[int](), list[int](), None, keyword.place
    for place, words in keyword.rows():
        continued, start = len(row), start if row else place
        row += (label(word, place) for word in words)
        if any(row[nodes + 1 :]):
            if continued not in (0, FULL_LINE):
                break
            surplus = surplus or place
        if len(row) > nodes:
            values += row[: nodes + 1]
            row = []
    if row:
        kind = keyword.parameters["TYPE"]
        raise start.error(f"it is truncated or damaged: element {row[0]} lacks nodes for a {kind}")
    return np.array(values, dtype=np.int64).reshape(-1, nodes + 1), surplus


def element_numbers(keyword: Keyword) -> Ints:
    """The numbers of elements whose nodes are of no use, and may be any in number."""
    numbers, continued = [], False
    for place, words in keyword.rows():
        if not continued:
            numbers.append(label(words[0], place))
        continued = len(words) == FULL_LINE
    return np.array(numbers, dtype=np.int64)


def place_of_entry(keyword: Keyword, number: int, *, first: bool) -> Place:
    """The last line that starts with a number, or else the first line that has it anywhere."""
    found = [
        place
        for place, words in keyword.rows()
        if str(number) in (word.lstrip("+0") or "0" for word in words[: 1 if first else None])
    ]
    return found[-1 if first else 0] if found else keyword.place
