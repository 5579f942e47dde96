"""Integration between two meshes of a surface or curve in space.

The common refinement defines a projection onto each target cell's functions, which reproduces
constants. Two faceted meshes differ in area, so that cannot keep the integral as well. For a
conservative method, what each source cell gives is scaled to the integrals of its own functions.
"""

import basix
import numpy as np

from dolfinx_mortar.arrays import Bools, Floats, Ints, grouped
from dolfinx_mortar.geometry.reference.cell_shapes import tabulate
from dolfinx_mortar.geometry.reference.cells import SIMPLEX_AXES
from dolfinx_mortar.geometry.search.location import Location
from dolfinx_mortar.parallel.routing import Route, global_any
from dolfinx_mortar.transfer.cell_rules import cell_integrals
from dolfinx_mortar.transfer.integration.assembly import Assembly, Blocks
from dolfinx_mortar.transfer.integration.covers import LAYERED, CellSums, Cover, cell_measures
from dolfinx_mortar.transfer.integration.facing import Overlaps, find_overlaps
from dolfinx_mortar.transfer.integration.sampling import sample_gaps
from dolfinx_mortar.transfer.side import in_chunks
from dolfinx_mortar.transfer.thin_walls import warn_of_thin_wall

# A source cell that gives less than this share of itself is not scaled up. The rest of its
# integrals goes to the nearest point of the target.
_LEAST_SHARE = 0.25
_ROUNDING = 1e-13
_CHUNK_VALUES = 2**19


def _nearest_layer(assembly: Assembly) -> tuple[Overlaps, Cover, Cover, bool]:
    """The overlaps without those across a thin wall, the two covers, and whether a face is left out."""
    overlaps, sides = find_overlaps(assembly), (assembly.target, assembly.source)
    measures = [cell_measures(side) for side in sides]

    def covers() -> list[Cover]:
        numbers = overlaps.cells + sides[0].cell_layout.start, overlaps.sources
        return [Cover(*each, overlaps) for each in zip(sides, measures, numbers, strict=True)]

    (ours, theirs), left_out = covers(), False
    hidden = ours.behind() | theirs.behind()
    if global_any(sides[0].comm, hidden):
        overlaps, before = overlaps.take(np.flatnonzero(~hidden)), (ours.shares, theirs.shares)
        ours, theirs = covers()
        bare = [
            (was > 0.5) & (now.shares < 0.02)
            for was, now in zip(before, (ours, theirs), strict=True)
        ]
        assembly.strays[bare[0]], left_out = True, global_any(sides[0].comm, np.concatenate(bare))
    doubt = np.concatenate([ours.shares, theirs.shares]) - LAYERED
    places = np.concatenate([side.cells.nodes[:, 0] for side in sides])
    warn_of_thin_wall(sides[1], doubt, places, "The values of the two faces are mixed.")
    return overlaps, ours, theirs, left_out


def _sample_open_cells(assembly: Assembly, cover: Cover, masses: Floats) -> Blocks:
    axes = SIMPLEX_AXES[assembly.source.basis.element.cell_type]

    def uncovered(found: Location, cells: Ints) -> Bools:
        x = found.reference
        beyond = np.column_stack([-x, x - 1, x[:, :axes].sum(axis=1) - 1]).max(axis=1) > 1e-9
        return beyond | (cover.shares[cells] < 0.5)

    gaps = (1 - cover.shares) * cover.measures
    return sample_gaps(assembly, np.flatnonzero(cover.open), gaps, uncovered, masses)


def _project(assembly: Assembly, blocks: Blocks, masses: Floats, wanted: Bools) -> None:
    """Turn the blocks of some cells into the integrals of their projections over the whole cell."""
    errors = np.abs(masses - assembly.masses).reshape(len(masses), masses.shape[1] ** 2).max(axis=1)
    wanted = wanted & (errors > _ROUNDING * assembly.masses[:, 0, 0])
    factors = np.linalg.solve(masses[wanted], assembly.masses[wanted]).mT.copy()
    place, some = np.cumsum(wanted) - 1, np.flatnonzero(wanted[blocks.cells])
    blocks.mixed[some] = factors.take(place[blocks.cells[some]], axis=0) @ blocks.mixed.take(
        some, 0
    )


def _deposit(assembly: Assembly, cells: Ints, amounts: Floats) -> None:
    """Put integrals of the functions of some owned source cells at the target's nearest points."""
    source, shapes = assembly.source, assembly.source.basis.shapes
    nodes = source.cells.nodes[cells]
    centre = np.mean(basix.geometry(shapes.element.cell_type), axis=0, keepdims=True)
    found = assembly.target.locator.locate(nodes[:, 0] + shapes.offsets(nodes, centre)[:, 0])
    route = Route(source.comm, found.rank)
    values = tabulate(assembly.test.element, route.forward(found.reference))[0]
    mixed = values * route.forward(amounts)[:, None]
    assembly.add(route.forward(found.cell), route.forward(source.cells.unknowns[cells]), mixed)


def _conserve(assembly: Assembly, blocks: Blocks, given: Floats, whole: Bools) -> None:
    """Scale the blocks, which count as `given` integrals, so that `whole` source cells give theirs."""
    source, sums = assembly.source, CellSums(assembly.source, blocks.sources)
    integrals, totals, one = cell_integrals(source)[:, :, 0], sums(given), source.basis.one
    shares = totals @ one / (integrals @ one)
    scaled = whole & (shares >= _LEAST_SHARE)
    factors = 1 / np.where(scaled, shares, 1)
    rest = integrals - factors[:, None] * totals
    densities = rest * (scaled / np.where(scaled, totals @ one, 1))[:, None]
    means = assembly.integrals / (assembly.integrals @ assembly.test.one)[:, None]
    np.multiply(blocks.mixed, sums.read(factors)[:, None, None], out=blocks.mixed)
    amounts = sums.read(densities) * (given @ one)[:, None]
    np.add(
        blocks.mixed,
        np.einsum("pa,pj->paj", means.take(blocks.cells, 0), amounts),
        out=blocks.mixed,
    )
    if global_any(source.comm, orphans := whole & ~scaled):
        _deposit(assembly, np.flatnonzero(orphans), rest[orphans])


def integrate_surfaces(assembly: Assembly, conservative: bool, outside: str) -> Bools:
    """Integrate over all cells; return which owned unknowns lie outside. Collective."""
    target, reach, conserving = (
        assembly.target,
        assembly.reach,
        conservative and assembly.has_constants,
    )
    overlaps, ours, theirs, differ = _nearest_layer(assembly)
    masses = CellSums(target, overlaps.cells + target.cell_layout.start)(overlaps.own)
    blocks, count = Blocks(*overlaps.columns()[:4]), len(overlaps)
    far, open_cells = np.zeros(target.layout.owned, dtype=bool), ours.open
    if global_any(target.comm, np.concatenate([open_cells, theirs.open])):
        samples = _sample_open_cells(assembly, ours, masses)
        far = reach.far_unknowns(np.flatnonzero(open_cells), assembly.strays)
        differ = differ or global_any(target.comm, far)
        differ = differ or ours.overhangs(reach) or theirs.overhangs(reach.reversed())
        if conserving and differ and outside == "zero":  # The source ends, and is not continued.
            reached = np.zeros(len(target.global_unknowns), dtype=bool)
            reached[target.cell_unknowns[ours.shares > 1e-12]] = True
            far &= ~target.ghosts.reduce(reached, np.logical_or)
        else:
            blocks, open_cells = Blocks.stack([blocks, samples]), np.zeros_like(open_cells)
    # Where the surfaces differ, a source cell is not charged for what it is continued to.
    free = np.flatnonzero(ours.open[blocks.cells] & differ & conserving)
    if conserving:
        charged = (assembly.test.one @ blocks.mixed[free]) * (free < count)[:, None]
    _project(assembly, blocks, masses, ~open_cells)
    if conserving:
        given = np.einsum("a,paj->pj", assembly.test.one, blocks.mixed)
        given[free] = charged
        _conserve(assembly, blocks, given, ~(theirs.open & differ))
    order, size = (
        grouped(blocks.cells, len(masses))[1],
        _CHUNK_VALUES // int(np.prod(blocks.mixed.shape[1:])),
    )
    for some in in_chunks(order, size):
        part = blocks.take(some)
        assembly.add(part.cells, part.unknowns, part.mixed)
    return far
