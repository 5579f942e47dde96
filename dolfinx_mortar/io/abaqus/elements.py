"""The shapes behind the names of Abaqus's and CalculiX's elements."""

import re

from basix import CellType

from dolfinx_mortar.io.element_lists import ElementType
from dolfinx_mortar.io.shapes import Shape, shape_of

_HEXAHEDRON = "01 12 23 30 45 56 67 74 04 15 26 37"
_SHAPES = {
    (1, 2): shape_of(CellType.interval),
    (1, 3): Shape(CellType.interval, 2, (0, 2, 1)),
    (2, 3): shape_of(CellType.triangle),
    (2, 4): shape_of(CellType.quadrilateral),
    (2, 6): shape_of(CellType.triangle, "01 12 20"),
    (2, 8): shape_of(CellType.quadrilateral, "01 12 23 30"),
    (2, 9): shape_of(CellType.quadrilateral, "01 12 23 30 0123"),
    (3, 4): shape_of(CellType.tetrahedron),
    (3, 5): shape_of(CellType.pyramid),
    (3, 6): shape_of(CellType.prism),
    (3, 8): shape_of(CellType.hexahedron),
    (3, 10): shape_of(CellType.tetrahedron, "01 12 20 03 13 23"),
    (3, 13): shape_of(CellType.pyramid, "01 12 23 30 04 14 24 34"),
    (3, 15): shape_of(CellType.prism, "01 12 20 34 45 53 03 14 25"),
    (3, 20): shape_of(CellType.hexahedron, _HEXAHEDRON),
    (3, 27): shape_of(CellType.hexahedron, f"{_HEXAHEDRON} 01234567 0123 4567 0154 1265 2376 3047"),
}

#: The vertices of the faces S1, S2, ..., in the deck's order of vertices.
FACES = {
    CellType.interval: ["0", "1"],
    CellType.triangle: ["01", "12", "20"],
    CellType.quadrilateral: ["01", "12", "23", "30"],
    CellType.tetrahedron: ["012", "013", "123", "023"],
    CellType.pyramid: ["0123", "014", "124", "234", "304"],
    CellType.prism: ["012", "345", "0143", "1254", "2035"],
    CellType.hexahedron: ["0123", "4567", "0154", "1265", "2376", "3047"],
}

# Patterns whose group is the number of nodes, with the dimension and whether they are a continuum.
_FAMILIES = [
    (r"(?:DC|DCC|AC|EMC|EC|Q|C|F)3D(\d+)[A-Z]*", 3, True),
    (r"(?:CP[ES]|CPEG|CG?AX|(?:DC|DCC|AC|EMC)(?:2D|AX))(\d)[A-Z]*", 2, True),
    (r"(?:S|DS|STRI|M3D|SFM3D|R3D)(\d)[A-Z]*5?", 2, False),
    (r"(?:T[23]D|DC1D|R2D|RB[23]D|RAX)(\d)[A-Z]*", 1, False),
]


def element_type(name: str) -> ElementType | None:
    """What an element's name stands for, or None if it has no shape, as a spring or a mass."""
    if beam := re.fullmatch(r"(?:B|PIPE)[23]([123])[A-Z]*", name):
        return ElementType(_SHAPES[1, 3 if beam[1] == "2" else 2], False)
    for pattern, dim, continuum in _FAMILIES:
        if (match := re.fullmatch(pattern, name)) and (dim, int(match[1])) in _SHAPES:
            return ElementType(_SHAPES[dim, int(match[1])], continuum)
    return None
