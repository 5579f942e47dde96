"""The multigrid levels of a matrix whose contact nodes have frames of their own."""

from dataclasses import replace

from petsc4py import PETSc

from dolfinx_mortar.arrays import Floats
from dolfinx_mortar.contact.frames import Frames
from dolfinx_mortar.la.block_matrix import BlockMatrix
from dolfinx_mortar.la.petsc_blocks import blocks_of
from dolfinx_mortar.la.prolongation import Prolongation
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.la.triple_product import TripleProduct
from dolfinx_mortar.multigrid.coarsening import Coarsening
from dolfinx_mortar.multigrid.fine_space import FineSpace
from dolfinx_mortar.multigrid.hierarchy import GalerkinHierarchy, Level
from dolfinx_mortar.multigrid.monotone.truncation import CoarseLevels
from dolfinx_mortar.multigrid.preconditioner import GalerkinCycling
from dolfinx_mortar.spaces.nodes import StackNodes
from dolfinx_mortar.system.assembled import AssembledSystem
from dolfinx_mortar.timing import timed


class FramedLevels:
    """Levels of the bodies apart, which can therefore slide on every level. Collective throughout.

    Args:
        nodes: Those of the finest level.
        coarsening: The source of the coarse levels, if they are not to be generated.
        prefix: That of the options of the cycles.

    Attributes:
        cycling: What builds and refreshes the levels.
        hierarchy: Those of the last matrix, unless the only coarse level is a factorisation.
    """

    def __init__(self, nodes: StackNodes, coarsening: Coarsening | None, prefix: str) -> None:
        self.cycling = GalerkinCycling(FineSpace.from_nodes(nodes), coarsening)
        self._nodes, self._prefix = nodes, prefix
        self.hierarchy: GalerkinHierarchy | None = None

    @timed("multigrid set-up")
    def update(self, system: AssembledSystem, operator: PETSc.Mat, *, multigrid: bool) -> None:
        """Take up a system and the shell of its condensed matrix."""
        self._system, self._operator, self.cycling.current = system, operator, None
        if system.nodes is not None and system.nodes is not self._nodes:
            self._nodes, self.cycling.fine = system.nodes, FineSpace.from_nodes(system.nodes)
        self.hierarchy = self.cycling.hierarchy_of(operator) if multigrid else None

    @timed("multigrid set-up")
    def __call__(
        self, frames: Frames | None, springs: Floats | None = None
    ) -> tuple[BlockMatrix, CoarseLevels]:
        """The matrix in the frames' basis, plus any diagonal blocks, and the levels below it."""
        A, hierarchy, free = (
            blocks_of(self._operator),
            self.hierarchy,
            self._system.constraints.free,
        )
        bs = A.block_size
        if frames is not None:
            A = TripleProduct(A, Prolongation.of_dofs(frames.backward, bs))(A)
        if springs is not None:
            A = replace(A, diagonal=A.diagonal + springs)
        if hierarchy is None or len(hierarchy.levels) < 2:
            P = RowMatrix.diagonal(A.layout.blocked(bs), 1.0 * free).to_petsc(bs)
            return A, CoarseLevels([Level.of_blocks(A)], [P], [], self._prefix)
        (*below, P), products = hierarchy.prolongations, hierarchy.products
        if frames is not None:
            P, products = frames.forward.to_petsc(bs).matMult(P), []
        return A, CoarseLevels(hierarchy.levels[:-1], [*below, P], products, self._prefix)
