"""A thinner `K` for the preconditioner.

On a curved or quadratic tie, a row of `K` has many small weights, and `Kᴴ A K` fills in with the
square of their number. Here each row keeps its large weights, which are corrected by least squares
so that the row acts on linear fields as before. So rigid motions and uniform strains keep their
energy.
"""

from dataclasses import replace

import numpy as np

from dolfinx_mortar.arrays import Array, Floats, max_by
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.parallel.routing import global_sum

# Weights below this share of their row's largest are dropped. On the pin joint of the benchmarks,
# half of it costs 4 % more entries, and twice that 7 % more iterations and saves no entries.
_SMALL = 0.02
# A row with no more weights than this has few to spare beyond those that the correction needs.
_SHORT = 12
# The fill is about a seventh of the squared lengths of the rows. Unless those add up to this many
# times the blocks of the matrix, it costs less than applying `K` by itself would.
_WORTHWHILE = 2.0
# A direction in which the kept nodes spread less than this share of their width is normal to them.
_FLAT = 1e-7


def _corrected(kept: RowMatrix, sizes: Floats, arms: Floats, defects: Array) -> tuple[Array, Array]:
    """The least change of the weights, against `sizes`, with given moments; and what it misses."""
    rows, starts = kept.entry_rows, kept.indptr[:-1]
    gram = np.add.reduceat(sizes[:, None, None] * arms[:, :, None] * arms[:, None], starts)
    amounts = np.linalg.pinv(gram, rcond=_FLAT**2, hermitian=True) @ defects
    return np.einsum("e,ea,eaw->ew", sizes, arms, amounts[rows]), defects - gram @ amounts


def thinned(K: RowMatrix, stiffness: Floats, points: Floats, blocks: float) -> RowMatrix | None:
    """The weights between nodes at `points`, with the small ones dropped. Collective.

    An error in a row costs energy in proportion to the `stiffness` of its node, so weights on
    softer nodes count for more. Returns none if there is little to gain against the `blocks` that
    the matrix has in the owned rows.
    """
    lengths, comm = np.diff(K.indptr), K.rows.comm
    long = lengths > _SHORT
    own = [np.sum(lengths[long].astype(float) ** 2), blocks]
    fill, blocks = global_sum(comm, np.array(own))
    if fill < _WORTHWHILE * blocks:
        return None
    rows = K.only_rows(long)
    row, weights = (
        rows.entry_rows,
        rows.values.reshape(len(rows.indices), int(np.prod(K.values.shape[1:]))),
    )
    x, sizes = rows.at_columns(points), np.sqrt(np.einsum("ew,ew->e", weights, weights.conj()).real)
    contrast = stiffness[long][row] / rows.at_columns(stiffness)
    largest = max_by(row, sizes, rows.rows.owned)
    kept = sizes * np.sqrt(np.maximum(contrast, 1)) >= _SMALL * largest[row]

    # Moments are taken about the centre of each row's weights, in units of their reach.
    starts = rows.indptr[:-1]
    centres = np.add.reduceat(sizes[:, None] * x, starts) / np.add.reduceat(sizes, starts)[:, None]
    x -= centres[row]
    x /= max_by(row, np.abs(x).max(axis=1), len(centres))[row, None]
    arms = np.column_stack([np.ones(len(x)), x])
    dropped = weights * ~kept[:, None]
    defects = np.add.reduceat(arms[:, :, None] * dropped[:, None], starts)
    thin = rows.keep_entries(kept)
    change, missed = _corrected(thin, np.sqrt(sizes[kept]), arms[kept], defects)
    # A row whose large weights cannot take over from the small ones stays whole.
    mended = np.abs(missed).max(axis=(1, 2), initial=0) <= _FLAT * largest
    moved = np.add.reduceat(np.abs(change).max(axis=1), thin.indptr[:-1])
    mended &= moved <= largest
    weights = weights.copy()
    weights[kept] += change * mended[thin.entry_rows, None]

    values, stays = K.values.copy(), np.ones(len(K.indices), dtype=bool)
    in_long = np.repeat(long, lengths)
    values[in_long], stays[in_long] = weights.reshape(rows.values.shape), kept | ~mended[row]
    return replace(K, values=values).keep_entries(stays)
