"""The fields of a mixed or block problem, for PETSc's fieldsplit."""

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.mortar.spaces import SpaceStack, blocks_of


def split_fields(pc: PETSc.PC, stack: SpaceStack) -> None:
    """Give a PC of type fieldsplit one split for each field, named by its number. Collective.

    Field `k` is made of the `k`-th block on each mesh, counted through the spaces in order.
    """
    splits: dict[int, list[np.ndarray]] = {}
    counts: dict[int, int] = {}
    for k, V in enumerate(stack.spaces):
        first, last = stack.numbering.offsets[k : k + 2]
        for block in blocks_of(V):
            number = counts[id(V.mesh)] = counts.get(id(V.mesh), -1) + 1
            dofs = np.unique(block.dofs(slice(None))) + first
            splits.setdefault(number, []).append(dofs[dofs < last] + stack.layout.start)
    if len(splits) > 1:
        for number, parts in splits.items():
            dofs = np.concatenate(parts).astype(PETSc.IntType)
            pc.setFieldSplitIS((str(number), PETSc.IS().createGeneral(dofs, comm=stack.comm)))
