"""The slivers between the facets of bent cells and the flat faces of their tiles.

A sliver is swept by the straight lines from each point of a tile's face to the same reference point
of the true facet. The two cells at a facet get the same sliver with opposite signs, and a cell is
its tiles plus its slivers.
"""

import basix
import numpy as np

from dolfinx_mortar._jit import Static, lean_kernel, static
from dolfinx_mortar._jit.lanes import WIDTH, lanes, load, root, store, total
from dolfinx_mortar.arrays import Floats, Ints, padded
from dolfinx_mortar.geometry.intersection.tiling import Tiling
from dolfinx_mortar.geometry.reference.cell_maps import cell_maps, coordinate, table_of
from dolfinx_mortar.geometry.reference.lattices import SIMPLICES, positive_rule
from dolfinx_mortar.geometry.reference.polynomials import CellFrames, recurrence


@lean_kernel
def _sweep(
    maps: Floats,
    powers: Static,
    faces: Floats,
    rule: Floats,
    across: Floats,
    steps: Ints,
    room: tuple[Floats, Floats, Floats, Floats],
    result: Floats,
) -> None:
    """Integrate monomials of the mapped coordinates, and last of all the sweep's absolute value."""
    flat, sweep, values, sums = room
    row, count = rule.shape[1], len(steps)
    for cell in range(len(faces)):
        for m in range(count + 1):
            store(sums, m * WIDTH, lanes(0.0))
        for face in faces[cell]:
            for v in range(3):
                p, q, r = lanes(face[v, 0]), lanes(face[v, 1]), lanes(face[v, 2])
                for k in range(3):
                    flat[v, k] = total(coordinate(maps, 3 * cell + k, powers, p, q, r)[0]) / WIDTH
            for point in range(0, row - WIDTH, WIDTH):
                s, t = load(rule, point), load(rule, row + point)
                p = s * (face[1, 0] - face[0, 0]) + t * (face[2, 0] - face[0, 0]) + face[0, 0]
                q = s * (face[1, 1] - face[0, 1]) + t * (face[2, 1] - face[0, 1]) + face[0, 1]
                r = s * (face[1, 2] - face[0, 2]) + t * (face[2, 2] - face[0, 2]) + face[0, 2]
                for k in range(
                    3
                ):  # The flat point and its two tangents, then the ways to the true.
                    x, xp, xq, xr = coordinate(maps, 3 * cell + k, powers, p, q, r)
                    here = (
                        s * (flat[1, k] - flat[0, k]) + t * (flat[2, k] - flat[0, k]) + flat[0, k]
                    )
                    store(sweep, 6 * k * WIDTH, here)
                    store(sweep, (6 * k + 3) * WIDTH, x - here)
                    for v in range(1, 3):
                        slope = xp * (face[v, 0] - face[0, 0]) + xq * (face[v, 1] - face[0, 1])
                        slope += xr * (face[v, 2] - face[0, 2])
                        store(sweep, (6 * k + v) * WIDTH, lanes(flat[v, k] - flat[0, k]))
                        store(sweep, (6 * k + 3 + v) * WIDTH, slope - (flat[v, k] - flat[0, k]))
                for level in range(across.shape[1]):
                    for k in range(3):
                        for v in range(3):
                            way = load(sweep, (6 * k + 3 + v) * WIDTH) * across[0, level]
                            here = load(sweep, (6 * k + v) * WIDTH) + way
                            store(sweep, (18 + 3 * k + v) * WIDTH, here)
                    volume = lanes(0.0)
                    for k in range(3):
                        i, j = (18 + 3 * ((k + 1) % 3)) * WIDTH, (18 + 3 * ((k + 2) % 3)) * WIDTH
                        normal = load(sweep, i + WIDTH) * load(sweep, j + 2 * WIDTH)
                        normal -= load(sweep, j + WIDTH) * load(sweep, i + 2 * WIDTH)
                        volume += normal * load(sweep, (6 * k + 3) * WIDTH)
                    volume *= load(rule, 2 * row + point) * across[1, level]
                    for m in range(count):
                        value = volume
                        if m:
                            factor = load(sweep, (18 + 3 * steps[m, 1]) * WIDTH)
                            value = load(values, steps[m, 0] * WIDTH) * factor
                        store(values, m * WIDTH, value)
                        store(sums, m * WIDTH, load(sums, m * WIDTH) + value)
                    store(sums, count * WIDTH, load(sums, count * WIDTH) + root(volume * volume))
        for m in range(count + 1):
            result[cell, m] = total(load(sums, m * WIDTH))


def sliver_moments(tiling: Tiling, nodes: Floats, frames: CellFrames) -> tuple[Floats, Floats]:
    """The integrals of the frames' monomials over the slivers of some cells.

    Returns:
        By cell, facet and monomial, the integrals, which count what lies outside the tiles
        positively; and by cell and facet, the volumes counted without sign.
    """
    shapes, dim = tiling.shapes, tiling.shapes.tdim
    facets = len(basix.topology(shapes.element.cell_type)[-2])
    result = np.zeros((facets, len(nodes), len(frames.powers) + 1))
    if dim > 1 and not shapes.affine and not (dim == 2 and shapes.straight):
        order = shapes.element.degree * (1 if shapes.simplex or dim == 2 else 2)
        points, weights = positive_rule(SIMPLICES[dim - 1], order * (frames.degree + dim) - dim + 1)
        rule = table_of(np.column_stack([padded(points)[:, :2], weights]))
        levels, weights = positive_rule(SIMPLICES[1], frames.degree + dim - 1)
        across = np.array([levels[:, 0], weights])
        local = frames.coordinates(nodes - nodes[:, :1])
        maps, steps = cell_maps(shapes, local), recurrence(frames.powers)
        maps[:, 0, 0, 0] += local[:, 0].ravel()
        sweep, values, sums = (np.empty(n * WIDTH) for n in (27, len(steps), len(steps) + 1))
        room = np.empty((3, 3)), sweep, values, sums
        for facet in range(facets):
            faces = padded(tiling.facet_tiles(nodes, facet))
            if dim == 2:  # An edge is drawn out along the third axis, as the cell is.
                faces = np.concatenate([faces, faces[:, :, :1] + [0, 0, 1]], axis=2)
            _sweep(maps, static(maps.shape[1]), faces, rule, across, steps, room, result[facet])
        result *= frames.measures[:, None]
    return result[:, :, :-1].swapaxes(0, 1), result[:, :, -1].T
