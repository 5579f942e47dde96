"""Exact intersection of two simplices of the same dimension, as a set of simplices.

The smaller is cut by the faces of the larger, in its own barycentric coordinates. A cut only ever
bisects an edge that crosses the face, so there is no polytope to keep consistent, and the volumes
follow from the bisection ratios: the pieces on the two sides of a face always add up.
"""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_mortar._jit import Static, inline_kernel
from dolfinx_mortar.arrays import Floats
from dolfinx_mortar.geometry.reference.cell_shapes import Simplices

#: Each of four faces turns a tetrahedron into at most three.
MAX_PIECES = 81

# Barycentric coordinates below this are rounding, as on a face that two cells share.
_ON_FACE = 4e-15
_LEVEL = 4  # Column of the stack that holds a vertex's height over the current face.


class Workspace(NamedTuple):
    """Scratch and results of `clip_simplex`.

    Attributes:
        heights: Barycentric coordinates in the outer simplex of each vertex of the inner.
        pieces: The vertices of the pieces, in barycentric coordinates of the inner simplex.
        shares: Their volumes as shares of it.
    """

    heights: Floats
    pieces: Floats
    shares: Floats
    reverse: Floats
    stack: Floats
    states: Floats


def new_workspace() -> Workspace:
    """Room for one intersection at a time."""
    heights, reverse = np.zeros((2, 4, 4))
    pieces, shares = np.zeros((MAX_PIECES, 4, 4)), np.zeros(MAX_PIECES)
    return Workspace(heights, pieces, shares, reverse, np.zeros((32, 4, 5)), np.zeros((32, 2)))


@inline_kernel
def locate_vertices(
    vertices: Floats,
    i: int,
    corners: Floats,
    gradients: Floats,
    j: int,
    size: Static,
    heights: Floats,
) -> int:
    """Put the vertices of simplex `i` in the coordinates of `j`, given by corners and gradients.

    Returns a bit for each face of `j` that cuts `i`, or -1 if one has all of `i` outside.
    """
    n, below, above = len(size), 0, 0
    for v in range(n):
        x = vertices[i, v, 0] - corners[j, 0, 0]
        y = vertices[i, v, 1] - corners[j, 0, 1]
        z = vertices[i, v, 2] - corners[j, 0, 2]
        rest = 1.0
        for face in range(n - 1, -1, -1):
            height = rest
            if face > 0:
                g = face - 1
                height = gradients[j, g, 0] * x + gradients[j, g, 1] * y + gradients[j, g, 2] * z
            rest -= height
            heights[v, face] = height if abs(height) > _ON_FACE else 0.0
            below |= (height < -_ON_FACE) << face
            above |= (height > _ON_FACE) << face
    return below if above == (1 << n) - 1 else -1


@inline_kernel
def _cut(
    faces: int,
    size: Static,
    heights: Floats,
    stack: Floats,
    states: Floats,
    pieces: Floats,
    shares: Floats,
) -> int:
    """Keep what lies above the given faces. A state is a share and the faces still to come."""
    n, count, top = len(size), 0, 0
    for v in range(n):
        for k in range(n):
            stack[0, v, k] = v == k
        stack[0, v, _LEVEL] = 0.0
    states[0, 0], states[0, 1] = 1.0, faces
    while top >= 0:
        high = low = -1
        highs = 0
        for v in range(n):
            high = v if stack[top, v, _LEVEL] > 0 else high
            low = v if stack[top, v, _LEVEL] < 0 else low
            highs += stack[top, v, _LEVEL] > 0
        if low >= 0 and high >= 0:
            rise, fall = stack[top, high, _LEVEL], stack[top, low, _LEVEL]
            t = rise / (rise - fall)
            kept = top + (highs > 1)  # With one vertex above, the other half lies wholly below.
            for v in range(n):
                for k in range(5):
                    stack[kept, v, k] = stack[top, v, k]
            for k in range(n):
                stack[kept, low, k] = stack[top, high, k] + t * (
                    stack[top, low, k] - stack[top, high, k]
                )
            stack[kept, low, _LEVEL] = 0.0
            share = states[top, 0]
            if kept > top:
                for k in range(5):
                    stack[top, high, k] = stack[kept, low, k]
                states[top, 0], states[kept, 1] = share * (1.0 - t), states[top, 1]
            states[kept, 0], top = share * t, kept
        elif low >= 0:
            top -= 1
        elif states[top, 1] > 0:
            left = int(states[top, 1])
            face = (left > 1) + (left > 3) + (left > 7)
            states[top, 1] = left - (1 << face)
            for v in range(n):
                level = 0.0
                for k in range(n):
                    level += stack[top, v, k] * heights[k, face]
                stack[top, v, _LEVEL] = level
        else:
            for v in range(n):
                for k in range(n):
                    pieces[count, v, k] = stack[top, v, k]
            shares[count] = states[top, 0]
            count += 1
            top -= 1
    return count


@inline_kernel
def clip_simplex(
    inner: Simplices, i: Any, outer: Simplices, j: Any, size: Static, w: Workspace
) -> int:
    """Intersect `inner[i]` with `outer[j]`, each of `len(size)` vertices; count the pieces."""
    faces = locate_vertices(inner.vertices, i, outer.vertices, outer.gradients, j, size, w.heights)
    if faces < 0:
        return 0
    several = faces & (faces - 1)
    if (
        several
        and locate_vertices(outer.vertices, j, inner.vertices, inner.gradients, i, size, w.reverse)
        < 0
    ):
        return 0
    return _cut(faces, size, w.heights, w.stack, w.states, w.pieces, w.shares)
