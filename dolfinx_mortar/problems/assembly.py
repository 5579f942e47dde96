"""Assembling the untied operator, load and conditions of all parts in one numbering."""

from collections.abc import Sequence
from typing import Any

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from dolfinx_mortar.arrays import Array, Bools, offsets_of
from dolfinx_mortar.compat import constrains
from dolfinx_mortar.mortar.spaces import SpaceStack
from dolfinx_mortar.parallel.petsc_matrix import create_aij

type Forms = ufl.Form | Sequence[ufl.Form] | Sequence[Sequence[ufl.Form | None]]


def _diagonal_block(k: int, row: Any) -> Any:
    if not isinstance(row, Sequence):
        return row
    if k >= len(row) or any(form is not None for j, form in enumerate(row) if j != k):
        raise ValueError(
            f"Row {k} of `a` must have a form on the diagonal and None elsewhere: the parts"
            " interact through the coupling only."
        )
    return row[k]


def _is_zero(form: Any) -> bool:
    return form is None or isinstance(form, ufl.ZeroBaseForm) or form == ufl.Form([])


def _one_for_each_space(forms: Any, name: str, rank: int, stack: SpaceStack) -> list[Any]:
    """Check the forms; a linear form that is zero becomes `None`."""
    listed = list(forms) if isinstance(forms, Sequence) else [forms]
    if len(listed) != len(stack.spaces):
        raise ValueError(
            f"`{name}` has {len(listed)} form(s) but the coupling has {len(stack.spaces)} space(s)."
        )
    checked = []
    for k, (form, V) in enumerate(zip(listed, stack.spaces, strict=True)):
        form = _diagonal_block(k, form) if rank == 2 else form
        label = f"`{name}[{k}]`" if isinstance(forms, Sequence) else f"`{name}`"
        if rank == 1 and (not isinstance(form, fem.Form)) and _is_zero(form):
            form = None
        elif not isinstance(form, ufl.Form) or len(form.arguments()) != rank:
            raise ValueError(f"{label} must be a {'bi' * (rank - 1)}linear UFL form.")
        elif any(argument.ufl_function_space() != V for argument in form.arguments()):
            raise ValueError(f"{label} is not defined on space {k} of the coupling.")
        checked.append(form)
    return checked


class PartAssembler:
    """Assembles one bilinear and one linear form for each space, ignoring ties and conditions.

    Vectors are arrays with one row for each owned node. Everything here is collective.
    """

    def __init__(self, a: Forms, L: Forms, stack: SpaceStack, **compiler: Any) -> None:
        def compiled(forms: list[Any]) -> list[Any]:
            return [
                f if f is None else fem.form(f, dtype=PETSc.ScalarType, **compiler) for f in forms
            ]

        self._stack = stack
        checked = _one_for_each_space(a, "a", 2, stack), _one_for_each_space(L, "L", 1, stack)
        self._a, self._L = map(compiled, checked)
        self._blocks = [dolfinx.fem.petsc.create_matrix(form) for form in self._a]
        self._stacked: PETSc.Mat | None = None

    def matrix(self) -> PETSc.Mat:
        """The block-diagonal operator. Later calls refill the same matrix."""
        for block, form in zip(self._blocks, self._a, strict=True):
            block.zeroEntries()
            dolfinx.fem.petsc.assemble_matrix(block, form)
            block.assemble()
        if len(self._blocks) == 1:
            return self._blocks[0]
        stack, bs = self._stack, self._stack.block_size
        offsets, columns, values = zip(*(b.getValuesCSR() for b in self._blocks), strict=True)
        indptr = offsets_of(np.concatenate([np.diff(o) for o in offsets]))
        indices = np.concatenate(
            [stack.renumber(k, c // bs) * bs + c % bs for k, c in enumerate(columns)]
        )
        rows = (indptr.astype(PETSc.IntType), indices.astype(PETSc.IntType), np.concatenate(values))
        if self._stacked is None:
            dofs = stack.layout.blocked(bs)
            self._stacked = create_aij((dofs, dofs), *rows, bs)
        else:
            self._stacked.setValuesCSR(*rows)
            self._stacked.assemble()
        return self._stacked

    def _zeros(self) -> list[la.Vector]:
        return [
            la.vector(V.dofmap.index_map, V.dofmap.index_map_bs, dtype=PETSc.ScalarType)
            for V in self._stack.spaces
        ]

    def load(self) -> Array:
        """The load vector."""
        vectors = self._zeros()
        for vector, form in zip(vectors, self._L, strict=True):
            if form is not None:
                fem.assemble_vector(vector.array, form)
                vector.scatter_reverse(la.InsertMode.add)
        return self._stack.join([vector.array for vector in vectors])

    def conditions(self, bcs: Sequence[fem.DirichletBC]) -> tuple[Bools, Array]:
        """Which dofs are fixed, and their values; zero at the others."""
        values = [vector.array for vector in self._zeros()]
        fixed = [np.zeros(len(array), dtype=bool) for array in values]
        for number, bc in enumerate(bcs):
            k = next((k for k, V in enumerate(self._stack.spaces) if constrains(bc, V)), None)
            if k is None:
                raise ValueError(f"`bcs[{number}]` is set on none of the coupling's spaces.")
            bc.set(values[k])
            fixed[k][bc.dof_indices()[0]] = True
        return self._stack.join(fixed), self._stack.join(values)
