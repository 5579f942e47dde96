"""Coarse levels whose functions vanish at the active dofs.

With `Z` the diagonal matrix that clears those dofs, the first coarse operator is `Pᵀ Z A Z P`, and
the others are its Galerkin products. When dofs join or leave the active set, only the rows and
columns of the coarse functions that reach them are computed again.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Bools, Floats, Ints
from dolfinx_mortar.la.petsc_matrix import add_to_diagonal, diagonal_of
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.la.split_matrix import split_matrix
from dolfinx_mortar.multigrid.cycles import Cycle, CycleSettings
from dolfinx_mortar.multigrid.hierarchy import Level
from dolfinx_mortar.parallel.routing import global_any
from dolfinx_mortar.timing import timed

# Truncation can wipe out a coarse function. This share of its former diagonal stays.
_REMAINDER = 1e-12


class _TruncatedLevel:
    """One coarse operator, as it follows the changes of the next finer. Collective throughout."""

    def __init__(self, level: Level, prolongation: RowMatrix) -> None:
        self.level, self._P, self._whole = level, prolongation, level.operator

    @cached_property
    def _restriction(self) -> RowMatrix:
        return self._P.transpose()

    @cached_property
    def matrix(self) -> RowMatrix:
        """The present operator, without the remainder."""
        return RowMatrix.from_petsc(self._P.rows.comm, self._whole)

    @cached_property
    def _pattern(self) -> RowMatrix:
        """A matrix with the entries of `matrix`, which keeps what is worked out from them."""
        return self.matrix

    def _key(self, matrix: RowMatrix) -> Ints:
        return matrix.entry_rows * matrix.columns.size + matrix.indices

    @cached_property
    def _keys(self) -> Ints:
        return np.append(self._key(self._pattern), np.iinfo(np.int64).max)

    def _places(self, part: RowMatrix) -> Ints:
        """Where the entries of `part` are stored, after making room for any new ones."""
        keys = self._key(part)
        places = np.searchsorted(self._keys, keys)
        if not global_any(part.rows.comm, self._keys[places] != keys):
            return places
        new = replace(part, values=0 * part.values).keep_entries(self._keys[places] != keys)
        blocks = new.with_whole_blocks(self.level.split.block_size)
        self.matrix = self.matrix.plus_in_pattern(blocks.plus_in_pattern(blocks.transpose()))
        del self._pattern, self._keys
        return np.searchsorted(self._keys, keys)

    def follow(self, A: RowMatrix, changed: Bools, kept: Bools | None) -> Bools:
        """Take up the changed rows and columns of the finer operator; return those changed here."""
        R, P = self._restriction, self._P
        dirty = np.zeros(R.rows.owned, dtype=bool)
        dirty[R.entry_rows[R.at_columns(changed)]] = True
        R = R.keep_rows(dirty)
        if kept is not None:
            R, P = R.keep_entries(R.at_columns(kept)), P.keep_rows(kept)
        rows = R @ A @ P
        part = rows + rows.keep_entries(~rows.at_columns(dirty)).transpose()
        places, pattern = self._places(part), self._pattern
        values = self.matrix.values * ~(dirty[pattern.entry_rows] | pattern.at_columns(dirty))
        values[places] = part.values
        self.matrix = replace(self.matrix, values=values)
        self._rebuild()
        return dirty

    def _rebuild(self) -> None:
        old, split = self.level, self.level.split
        operator = self.matrix.to_petsc(split.block_size)
        operator.setOption(PETSc.Mat.Option.USE_INODES, False)
        add_to_diagonal(operator, _REMAINDER * diagonal_of(self._whole))
        self.level = Level(operator, split_matrix(operator, split.layout, split.block_size, True))
        if old.operator is not self._whole:
            old.operator.destroy()


class TruncatedLevels:
    """The coarse correction of a symmetric matrix. Collective throughout.

    Args:
        A: The fine matrix.
        levels: The coarse levels without truncation, coarsest first. They are left as they are.
        prolongations: From each of them to the next finer, and from the last to `A`'s dofs.
        prefix: That of the options of the PCMG over the coarse levels.

    Attributes:
        cycle: That PCMG.
    """

    def __init__(
        self, A: PETSc.Mat, levels: list[Level], prolongations: list[PETSc.Mat], prefix: str
    ) -> None:
        self._comm, self._A, self._P = levels[0].split.layout.comm, A, prolongations[-1]
        self._levels = [
            _TruncatedLevel(level, RowMatrix.from_petsc(self._comm, P).without_small(0))
            for level, P in zip(levels, prolongations, strict=True)
        ]
        self._settings = (prolongations[:-1], prefix, CycleSettings())
        self._active = np.zeros(A.getLocalSize()[0], dtype=bool)
        self._coarse, self._fine = self._P.createVecs()
        self._solved = self._coarse.duplicate()

    @property
    def levels(self) -> list[Level]:
        """The truncated levels, coarsest first."""
        return [each.level for each in self._levels]

    @cached_property
    def cycle(self) -> Cycle:
        """Made on first use, so that no operator is factorised in vain."""
        return Cycle(self.levels, *self._settings)

    @cached_property
    def _matrix(self) -> RowMatrix:
        return RowMatrix.from_petsc(self._comm, self._A)

    @timed("truncate")
    def truncate(self, active: Bools) -> None:
        """Make the coarse functions vanish at these dofs, and at no others."""
        changed, self._active = active != self._active, active
        if not global_any(self._comm, changed):
            return
        A, kept = self._matrix, (~active, *[None] * len(self._levels))
        for level, mask in zip(reversed(self._levels), kept, strict=False):
            changed, A = level.follow(A, changed, mask), level.matrix
        if "cycle" in vars(self):
            self.cycle.update(self.levels)

    def correction(self, residual: Floats) -> Floats:
        """One cycle's answer to a residual. It vanishes at the active dofs."""
        self._fine.array[:] = residual * ~self._active
        self._P.multTranspose(self._fine, self._coarse)
        self.cycle.pc.apply(self._coarse, self._solved)
        self._P.mult(self._solved, self._fine)
        return self._fine.array_r * ~self._active
