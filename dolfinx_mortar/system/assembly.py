"""Assembling untied operators and loads of all parts, and of interface forms, in one numbering."""

from typing import Any

import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from dolfinx_mortar.arrays import Array, segment_ids
from dolfinx_mortar.la.petsc_matrix import diagonal_of
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.mortar.coupling import Coupling
from dolfinx_mortar.mortar.forms.assembly import InterfaceForm
from dolfinx_mortar.mortar.geometry import InterfaceGeometry
from dolfinx_mortar.spaces.stack import SpaceStack
from dolfinx_mortar.system.forms import SortedForms
from dolfinx_mortar.timing import timed


class _Assembler:
    def __init__(
        self,
        forms: SortedForms,
        rank: int,
        stack: SpaceStack,
        coupling: Coupling | None,
        **compiler: Any,
    ) -> None:
        forms.check(stack.spaces)
        self._stack, self._coupling = stack, coupling
        self.blocks = {
            place: fem.form(form, dtype=PETSc.ScalarType, **compiler)
            for place, form in forms.blocks.items()
        }
        compiler.pop("entity_maps", None)
        self.interface = InterfaceForm(forms.integrals, self._geometry, stack, rank, **compiler)

    @property
    def _geometry(self) -> InterfaceGeometry | None:
        return None if self._coupling is None else self._coupling.geometry


class VectorAssembler(_Assembler):
    """Assembles a linear form, ignoring ties and conditions. Collective throughout."""

    def __init__(
        self, forms: SortedForms, stack: SpaceStack, coupling: Coupling | None, **compiler: Any
    ) -> None:
        super().__init__(forms, 1, stack, coupling, **compiler)

    @timed("assemble")
    def __call__(self) -> Array:
        """The owned entries."""
        vectors = self._stack.zeros()
        for (k,), form in self.blocks.items():
            fem.assemble_vector(vectors[k].array, form)
            vectors[k].scatter_reverse(la.InsertMode.add)
        values = self._stack.join([vector.array for vector in vectors])
        geometry = self._geometry if self.interface else None
        return values if geometry is None else values + self.interface.vector(geometry)


class MatrixAssembler(_Assembler):
    """Assembles a bilinear form, ignoring ties and conditions. Collective throughout.

    Attributes:
        part_diagonal: After a call, the diagonal without the integrals over interfaces.
    """

    def __init__(
        self, forms: SortedForms, stack: SpaceStack, coupling: Coupling | None, **compiler: Any
    ) -> None:
        super().__init__(forms, 2, stack, coupling, **compiler)
        self._matrices = {p: dolfinx.fem.petsc.create_matrix(f) for p, f in self.blocks.items()}
        self._last: tuple[InterfaceGeometry | None, PETSc.Mat] | None = None
        self.part_diagonal: Array = np.zeros(0)

    def _stacked(self, geometry: InterfaceGeometry | None) -> RowMatrix:
        stack, layout = self._stack, self._stack.layout
        entries = [(layout.indices(), layout.indices(), np.zeros(layout.owned, PETSc.ScalarType))]
        for (i, j), block in self._matrices.items():
            indptr, indices, values = block.getValuesCSR()
            rows = segment_ids(indptr) + layout.start + stack.numbering.offsets[i]
            entries.append((rows, stack.numbering.renumber(j, indices), values))
        if geometry is not None:
            extra = self.interface.matrix(geometry)
            entries.append((extra.entry_rows + layout.start, extra.indices, extra.values))
        return RowMatrix.from_entries(
            layout, layout, *map(np.concatenate, zip(*entries, strict=True))
        )

    @timed("assemble")
    def __call__(self) -> PETSc.Mat:
        """The matrix. Later calls refill the same one, unless its pattern has changed."""
        diagonals = [vector.array for vector in self._stack.zeros()]
        for (i, j), block in self._matrices.items():
            block.zeroEntries()
            dolfinx.fem.petsc.assemble_matrix(block, self.blocks[i, j])
            block.assemble()
            diagonals[i] = diagonal_of(block) if i == j else diagonals[i]
        self.part_diagonal = self._stack.join(diagonals)
        geometry = self._geometry if self.interface else None
        if geometry is None and len(self._stack.spaces) == 1:
            return self._matrices[0, 0]
        rows = self._stacked(geometry)
        if self._last is None or self._last[0] is not geometry:
            self._last = geometry, rows.to_petsc(self._stack.block_size)
        else:
            pattern = (array.astype(PETSc.IntType) for array in (rows.indptr, rows.indices))
            self._last[1].setValuesCSR(*pattern, rows.values)
            self._last[1].assemble()
        return self._last[1]
