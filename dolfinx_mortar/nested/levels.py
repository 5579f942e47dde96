"""One problem posed on each of some nested meshes, and the ways from each to the next."""

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise

import basix
import numpy as np
from dolfinx import fem

from dolfinx_mortar.arrays import Array
from dolfinx_mortar.la.prolongation import reached
from dolfinx_mortar.la.sparse import RowMatrix, block_diagonal, interleaved
from dolfinx_mortar.problems.linear import LinearProblem
from dolfinx_mortar.spaces.constraint import Constraint
from dolfinx_mortar.spaces.stack import SpaceStack
from dolfinx_mortar.transfer.nested import checked_parent_map, nested_interpolation, vertex_averages


def check_levels(problems: Sequence[LinearProblem], least: int) -> None:
    """Raise unless the problems have one field, on meshes that are refined from each other."""
    if not isinstance(problems, Sequence) or not all(
        isinstance(p, LinearProblem) for p in problems
    ):
        raise TypeError(
            "`problems` must be a list of dolfinx_mortar.LinearProblem, coarsest first."
        )
    if len(problems) < least:
        raise ValueError(f"At least {least} levels are needed, but there are {len(problems)}.")
    if any(problem.assembler.nodes is None for problem in problems):
        raise ValueError("Nested levels serve problems with one field, not mixed ones.")
    for k, pair in enumerate(pairwise(problems)):
        coarse, fine = (problem.stack.spaces for problem in pair)
        if [V.ufl_element() for V in coarse] != [V.ufl_element() for V in fine]:
            raise ValueError(f"The problems {k} and {k + 1} do not have the same elements.")
        for V, W in zip(coarse, fine, strict=True):
            checked_parent_map(W.mesh, V.mesh)


def _factors(coarse: fem.FunctionSpace, fine: fem.FunctionSpace) -> list[RowMatrix]:
    if coarse.ufl_element().element_family == basix.ElementFamily.CR:
        return vertex_averages(coarse, fine)
    return [nested_interpolation(coarse, fine)]


def carried_up(coarse: SpaceStack, fine: SpaceStack, values: Array) -> Array:
    """The owned dofs of a coarse function in the fine spaces, ignoring the ties. Collective."""
    arrays = []
    for V, W, own in zip(coarse.spaces, fine.spaces, coarse.split(values), strict=True):
        nodal = own.reshape(-1, coarse.block_size)
        arrays.append(reduce(lambda u, P: P.apply(u), _factors(V, W)[::-1], nodal).ravel())
    return np.concatenate(arrays)


def intergrid_operator(
    stacks: tuple[SpaceStack, SpaceStack], constraints: tuple[Constraint, Constraint]
) -> RowMatrix:
    """The prolongation between two condensed systems, the coarser first. Collective.

    It expands the mortar basis, prolongs within each part, and keeps the free dofs. Since those
    determine the others, dropping the others is the mortar correction.
    """
    (coarse, fine), bs, blocks = stacks, stacks[0].block_size, []
    for V, W, fixed in zip(
        coarse.spaces, fine.spaces, fine.split(constraints[1].fixed), strict=True
    ):
        *outer, P = _factors(V, W)
        P = interleaved([P] * bs)
        for E in (interleaved([factor] * bs) for factor in outer):
            P = E @ P.keep_rows(~reached(E, fixed))  # The vertices of fixed facets get zero.
        blocks.append(P)
    P = block_diagonal(blocks).keep_rows(constraints[1].free) @ constraints[0].dof_prolongation()
    return P.without_small(1e-12)
