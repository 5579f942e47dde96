"""The intersections of two sets of simplices: their mass matrices, or their pieces in batches."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dolfinx_mortar._jit import Static, at, lean_kernel, registers, static
from dolfinx_mortar.arrays import Floats, Ints
from dolfinx_mortar.geometry.intersection.simplex_clipping import (
    MAX_PIECES,
    Simplices,
    Workspace,
    clip_simplex,
    new_workspace,
)

#: An intersection below this share of the smaller simplex is a shared face, edge or vertex.
NO_VOLUME = 1e-14
_CORNERS = static(4 * 3)


@dataclass(frozen=True)
class Pairs:
    """Pairs of a target and a source simplex.

    Attributes:
        target: The target of each pair.
        source: Its source.
        dim: The dimension of all.
    """

    target: Ints
    source: Ints
    dim: int


@dataclass(frozen=True)
class Intersections(Pairs):
    """The pairs that share some volume, in order of the target.

    Attributes:
        mixed: `∫ λᵢ μⱼ` over each, with the barycentric coordinates of the target and the source.
        covered: For each target simplex, `∫ λᵢ λⱼ` over all its intersections.
    """

    mixed: Floats
    covered: Floats


@dataclass(frozen=True)
class Pieces:
    """Simplices that fill some intersections.

    Attributes:
        pair: The pair of each, ascending.
        vertices: Its vertices, relative to the first vertex of the target simplex.
        volumes: Its measure.
    """

    pair: Ints
    vertices: Floats
    volumes: Floats


@lean_kernel
def _integrate(
    targets: Simplices,
    sources: Simplices,
    pairs: Ints,
    size: Static,
    square: Static,
    w: Workspace,
    mixed: Floats,
    covered: Floats,
) -> int:
    """Move the pairs that intersect to the front, fill in their integrals, and count them."""
    n, found = len(size), 0
    pieces, shares, heights = w.pieces, w.shares, w.heights
    mass, product, total = (
        registers(mixed, square),
        registers(mixed, square),
        registers(mixed, size),
    )
    for pair in range(pairs.shape[1]):
        t, s = at(pairs[0, pair]), at(pairs[1, pair])
        swapped = sources.volumes[s] < targets.volumes[t]
        volume = min(sources.volumes[s], targets.volumes[t])
        if not volume > 0:
            continue
        if swapped:
            count = clip_simplex(sources, s, targets, t, size, w)
        else:
            count = clip_simplex(targets, t, sources, s, size, w)
        share = 0.0
        for e in range(n * n):
            mass[e] = 0.0
        for piece in range(count):
            share += shares[piece]
            for a in range(n):
                total[a] = 0.0
                for v in range(n):
                    total[a] += pieces[piece, v, a]
            for a in range(n):
                for b in range(a + 1):
                    value = total[a] * total[b]
                    for v in range(n):
                        value += pieces[piece, v, a] * pieces[piece, v, b]
                    mass[a * n + b] += shares[piece] * value
        if share <= NO_VOLUME:
            continue
        for a in range(n):
            for b in range(a + 1):
                mass[a * n + b] = mass[b * n + a] = mass[a * n + b] * (volume / (n * (n + 1)))
        for a in range(n):
            for b in range(n):
                product[a * n + b] = 0.0
                for k in range(n):
                    product[a * n + b] += mass[a * n + k] * heights[k, b]
        for a in range(n):
            for b in range(n):
                value = mass[a * n + b]
                if swapped:
                    value = 0.0
                    for k in range(n):
                        value += heights[k, a] * product[k * n + b]
                covered[t, a, b] += value
                mixed[found, a, b] = product[b * n + a] if swapped else product[a * n + b]
        pairs[0, found], pairs[1, found] = t, s
        found += 1
    return found


def intersect(
    targets: Simplices, sources: Simplices, pairs: tuple[Ints, Ints], dim: int
) -> Intersections:
    """Intersect the candidate pairs of a target, ascending, and a source."""
    n, table = dim + 1, np.array(pairs, dtype=np.int64)
    mixed, covered = np.empty((table.shape[1], n, n)), np.zeros((len(targets.volumes), n, n))
    count = _integrate(
        targets, sources, table, static(n), static(n * n), new_workspace(), mixed, covered
    )
    return Intersections(table[0, :count], table[1, :count], dim, mixed[:count], covered)


@lean_kernel
def _list_pieces(
    targets: Simplices,
    sources: Simplices,
    target: Ints,
    source: Ints,
    start: int,
    size: Static,
    w: Workspace,
    pair_of: Ints,
    vertices: Floats,
    volumes: Floats,
) -> tuple[int, int]:
    """List pieces from pair `start` while there is room; return the next pair and their number."""
    n, listed, offsets = len(size), 0, registers(volumes, _CORNERS)
    for pair in range(start, len(target)):
        if listed + MAX_PIECES > len(volumes):
            return pair, listed
        t, s = at(target[pair]), at(source[pair])
        swapped = sources.volumes[s] < targets.volumes[t]
        if swapped:
            count = clip_simplex(sources, s, targets, t, size, w)
        else:
            count = clip_simplex(targets, t, sources, s, size, w)
        for a in range(n if count else 0):
            for k in range(3):
                corner = sources.vertices[s, a, k] if swapped else targets.vertices[t, a, k]
                offsets[3 * a + k] = corner - targets.vertices[t, 0, k]
        for piece in range(count):
            place = at(listed)
            pair_of[place] = pair
            volumes[place] = w.shares[piece] * min(sources.volumes[s], targets.volumes[t])
            for v in range(n):
                x = y = z = 0.0
                for a in range(n):
                    share = w.pieces[piece, v, a]
                    x, y = x + share * offsets[3 * a], y + share * offsets[3 * a + 1]
                    z += share * offsets[3 * a + 2]
                vertices[place, v, 0], vertices[place, v, 1], vertices[place, v, 2] = x, y, z
            listed += w.shares[piece] > 1e-3 * NO_VOLUME
    return len(target), listed


def list_pieces(
    targets: Simplices, sources: Simplices, found: Pairs, most: int
) -> Iterator[Pieces]:
    """The pieces of the pairs' intersections, in batches of about `most`."""
    n, room, done, w = found.dim + 1, most + MAX_PIECES, 0, new_workspace()
    while done < len(found.target):
        pair, vertices, volumes = np.empty(room, np.int64), np.empty((room, n, 3)), np.empty(room)
        done, count = _list_pieces(
            targets,
            sources,
            found.target,
            found.source,
            done,
            static(n),
            w,
            pair,
            vertices,
            volumes,
        )
        yield Pieces(pair[:count], vertices[:count], volumes[:count])
