"""The fields of a mixed or block problem."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Array, Floats, Ints
from dolfinx_mortar.parallel.routing import global_sum
from dolfinx_mortar.spaces.stack import SpaceStack, blocks_of


def field_numbers(stack: SpaceStack) -> tuple[Ints, int]:
    """The field of each owned dof, and the number of fields.

    Field `k` is made of the `k`-th block on each mesh, counted through the spaces in order.
    """
    fields, counts = np.zeros(stack.layout.owned, dtype=np.int64), dict[int, int]()
    for k, V in enumerate(stack.spaces):
        first, last = stack.numbering.offsets[k : k + 2]
        for block in blocks_of(V):
            number = counts[id(V.mesh)] = counts.get(id(V.mesh), -1) + 1
            if not V.ufl_element().is_mixed:
                fields[first:last] = number
                continue
            dofmap = block.space.dofmap
            dofs = dofmap.list.reshape(-1, 1) * dofmap.bs + np.arange(dofmap.bs) + first
            fields[dofs[dofs < last]] = number
    return fields, max(counts.values()) + 1


def field_units(comm: MPI.Comm, fields: Ints, count: int, diagonal: Array) -> Floats:
    """For each owned dof `1 / √d`, with `d` its field's geometric mean diagonal. Collective."""
    sums = [np.bincount(fields, each, count) for each in (np.log(np.abs(diagonal)), None)]
    total, dofs = global_sum(comm, np.array(sums, dtype=float))
    return np.exp(-total / dofs / 2)[fields]


def split_fields(pc: PETSc.PC, stack: SpaceStack) -> None:
    """Give a PC of type fieldsplit one split for each field, named by its number. Collective."""
    fields, count = field_numbers(stack)
    for number in range(count if count > 1 else 0):
        dofs = stack.layout.indices()[fields == number].astype(PETSc.IntType)
        pc.setFieldSplitIS((str(number), PETSc.IS().createGeneral(dofs, comm=stack.comm)))
