"""The system that remains when the ties are eliminated."""

from dataclasses import dataclass
from functools import cached_property

from petsc4py import PETSc

from dolfinx_mortar.arrays import Array
from dolfinx_mortar.la.petsc_garbage import hold_while_cleaning
from dolfinx_mortar.la.petsc_matrix import add_to_diagonal, multiply
from dolfinx_mortar.la.scaling import natural_diagonal
from dolfinx_mortar.la.triple_product import Congruence
from dolfinx_mortar.mortar.constraints.tied_dofs import Constraints
from dolfinx_mortar.system.saddle import SaddleSystem
from dolfinx_mortar.timing import timed


class _Product:
    """Context of the Python Mat `Kᴴ A K`, with a diagonal added."""

    def __init__(
        self, A: PETSc.Mat, constraints: Constraints, diagonal: Array, added: Array
    ) -> None:
        self._A, self._constraints, self._diagonal, self._added = A, constraints, diagonal, added

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set `y` to the product with `x`."""
        ties, values = self._constraints, x.array_r
        forces = ties.restrict(multiply(self._A, ties.prolong(values * ties.free)))
        y.array[:] = forces + self._added * values

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set `y` to the product of the transposed matrix with `x`."""
        ties, values = self._constraints, x.array_r
        forces = multiply(self._A, ties.prolong(values.conj() * ties.free).conj(), transposed=True)
        y.array[:] = ties.restrict(forces.conj()).conj() + self._added * values

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        """Give the untied diagonal, which is of the right size."""
        diagonal.array[:] = self._diagonal

    def destroy(self, _: PETSc.Mat) -> None:
        """Let go of the matrix at a safe moment."""
        hold_while_cleaning(self)


@dataclass(frozen=True, eq=False)
class CondensedSystem:
    """`Kᴴ A K v = Kᴴ (b - A g)`, whose solution gives `u = K v + g`.

    It keeps the size and numbering of `A`, and with them its node blocks. A dof that is fixed or
    eliminated has a row with only a diagonal entry, and the value zero.

    Attributes:
        constraints: The ties.
        untied: `A`.
        diagonal: Its diagonal, with the zeros filled as `natural_diagonal` does.
        added: What is added to the diagonal of `Kᴴ A K`.
        sparse: The condensed matrix for dual multipliers, which is spectrally equivalent to that
            for the other kinds; or none, if the method has no use for it.
    """

    constraints: Constraints
    untied: PETSc.Mat
    diagonal: Array
    added: Array
    sparse: PETSc.Mat | None

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The condensed matrix, which is matrix-free unless `sparse` is it."""
        if self.sparse is not None and self.constraints.explicit:
            return self.sparse
        context = _Product(self.untied, self.constraints, self.diagonal, self.added)
        matrix = PETSc.Mat().createPython(self.untied.getSizes(), context, comm=self.untied.comm)
        matrix.setBlockSize(self.untied.getBlockSize())
        return matrix

    @property
    def stand_in(self) -> PETSc.Mat:
        """The matrix that is cheapest to apply among `matrix` and its equivalent."""
        return self.matrix if self.sparse is None else self.sparse

    def saddle(self) -> SaddleSystem:
        """The same system with its multipliers. Collective."""
        return SaddleSystem(self.untied, self.constraints, self.diagonal, self.added)

    def add_springs(self, stiffness: Array) -> None:
        """Add to the diagonal at some free dofs. Collective."""
        if self.sparse is not None:
            add_to_diagonal(self.sparse, stiffness)
        self.added[:] += stiffness


class Condenser:
    """Condenses one operator again and again, and reuses what has not changed. Collective."""

    def __init__(self, block_size: int, *, sparse: bool) -> None:
        self._block_size, self._sparse = block_size, sparse
        self._last: tuple[CondensedSystem, Congruence] | None = None

    @timed("condense")
    def __call__(
        self, A: PETSc.Mat, constraints: Constraints, added: Array | None = None
    ) -> CondensedSystem:
        """Condense `A`, whose pattern must be as before if it is the same object.

        The rows of dofs that are not free get the entries `added`, by default those of `A`.
        """
        diagonal = natural_diagonal(A)
        added = (diagonal if added is None else added) * ~constraints.free
        if not self._sparse:
            return CondensedSystem(constraints, A, diagonal, added, None)
        if self._last is None or self._last[0].constraints is not constraints:
            K, result = Congruence(constraints.dual_prolongation(), self._block_size), None
        else:
            last, K = self._last
            result = last.sparse if last.untied is A else None
        matrix = K(A, result)
        add_to_diagonal(matrix, added)
        self._last = CondensedSystem(constraints, A, diagonal, added, matrix), K
        return self._last[0]
