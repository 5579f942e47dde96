"""The condensed matrix `Kᴴ A K`, in the forms that PETSc's solvers need."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy.sparse import bsr_array, csr_array

from dolfinx_mortar.arrays import Array
from dolfinx_mortar.la.block_matrix import BlockMatrix
from dolfinx_mortar.la.petsc_blocks import (
    blocks_of,
    declare_symmetry,
    python_matrix,
    refill,
    shell,
    to_aij,
)
from dolfinx_mortar.la.petsc_garbage import hold_while_cleaning
from dolfinx_mortar.la.prolongation import Prolongation
from dolfinx_mortar.la.triple_product import TripleProduct
from dolfinx_mortar.parallel.routing import global_any
from dolfinx_mortar.spaces.constraint import Constraint
from dolfinx_mortar.system.assembled import AssembledSystem
from dolfinx_mortar.system.thinning import thinned
from dolfinx_mortar.timing import timed

# The thin `K` is made again once a coefficient has changed by this factor against its neighbours'.
_DRIFT = 4.0


class _SparseFactor:
    """Applies an explicit `K` by the rows that differ from the identity. Collective throughout."""

    def __init__(self, constraints: Constraint, K: Prolongation) -> None:
        self._free, bs = constraints.free, K.fine_free.shape[1]
        tied = (~constraints.free & ~constraints.fixed).reshape(-1, bs).any(axis=1)
        rows, self._tied = K.weights.only_rows(tied), np.flatnonzero(tied)
        scatter, columns = rows.compressed
        self._forest, self._nodes = scatter.forest, (-1, bs)
        shape = np.array([len(self._tied), len(scatter.indices)])
        if rows.values.ndim == 1:
            self._X, self._width = csr_array((rows.values, columns, rows.indptr), shape=shape), bs
        else:
            arrays = (rows.values.reshape(-1, bs, bs), columns, rows.indptr)
            self._X, self._width = bsr_array(arrays, shape=tuple(shape * bs)).tocsr(), 1
            self._X.eliminate_zeros()
        self._adjoint = self._X.conj().T

    def _times(self, X: csr_array, rows: Array) -> Array:
        return (X @ rows.reshape(-1, self._width)).reshape(self._nodes)

    def prolong(self, values: Array) -> Array:
        nodal = values.reshape(self._nodes)
        nodal[self._tied] = self._times(self._X, self._forest.read(nodal))
        return values

    def restrict(self, forces: Array, adjoint: csr_array | None = None) -> Array:
        nodal = forces.reshape(self._nodes)
        sums = self._times(self._adjoint if adjoint is None else adjoint, nodal[self._tied])
        nodal[self._tied] = 0
        self._forest.add(nodal, sums)
        forces *= self._free
        return forces

    def diagonal(self, untied: Array) -> Array:
        """That of `Kᴴ D K`."""
        return self.restrict(untied.copy(), abs(self._adjoint) ** 2)


class _Factors:
    """Context of the Python Mat `Kᴴ A K`, with a diagonal added, as a product of three factors."""

    def __init__(self, system: AssembledSystem, K: _SparseFactor | Constraint) -> None:
        self.system, self._K = system, K

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        system, values = self.system, x.array_r
        forces = system.matrix.multiply(self._K.prolong(values * system.constraints.free))
        y.array[:] = self._K.restrict(forces) + system.added * values

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        system, values = self.system, x.array_r
        tied = self._K.prolong(values.conj() * system.constraints.free).conj()
        forces = system.matrix.multiply(tied, transposed=True)
        y.array[:] = self._K.restrict(forces.conj()).conj() + system.added * values

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        """Give that of `Kᴴ D K`, or else of `D` itself, which are of the right size."""
        system, K = self.system, self._K
        own = K.diagonal(system.diagonal) if isinstance(K, _SparseFactor) else system.diagonal
        diagonal.array[:] = own * system.constraints.free + system.added

    def destroy(self, _: PETSc.Mat) -> None:
        hold_while_cleaning(self)


class CondensedMatrix:
    """The condensed matrix of one system after another, under one constraint. Collective.

    Each form is made when it is first asked for. Asked for again, it is the same PETSc matrix, with
    the values of the present system.

    Attributes:
        system: The present system.
    """

    def __init__(self, system: AssembledSystem) -> None:
        self.system = system
        self._forms: dict[str, tuple[AssembledSystem | None, PETSc.Mat]] = {}
        self._products: dict[str, TripleProduct] = {}
        self._thinning: tuple[Array, Prolongation | None] | None = None

    def following(self, system: AssembledSystem) -> "CondensedMatrix":
        """This object, moved on to another system; or a new one, if that has another constraint."""
        if system.constraints is not self.system.constraints:
            return CondensedMatrix(system)
        if system is not self.system:
            self.system = system
            self._forms = {name: (None, A) for name, (_, A) in self._forms.items()}
            if "factors" in self._forms:
                self.factors()
        return self

    def is_in_use(self) -> bool:
        """Whether any form has been made."""
        return bool(self._forms)

    def has_null_space(self) -> bool:
        """Whether the user has attached one."""
        return any(A.getNullSpace().handle for _, A in self._forms.values())

    @cached_property
    def _K(self) -> Prolongation:
        return self.system.constraints.node_prolongation()

    @cached_property
    def _has_ties(self) -> bool:
        ties = self.system.constraints
        return global_any(self.system.matrix.layout.comm, ~ties.free & ~ties.fixed)

    def factors(self) -> PETSc.Mat:
        """The exact matrix, as the product of its factors."""
        system, (current, A) = self.system, self._forms.get("factors", (None, None))
        if A is None:
            ties = system.constraints
            K = _SparseFactor(ties, self._K) if ties.explicit else ties
            A = python_matrix(_Factors(system, K), system.matrix)
        elif current is not system:
            A.getPythonContext().system = system
            A.assemble()
        declare_symmetry(A, system.matrix.symmetric)
        self._forms["factors"] = system, A
        return A

    def _thin_K(self) -> Prolongation | None:
        A, nodes = self.system.matrix, self.system.nodes
        if nodes is None or not self._has_ties:
            return None
        stiffness = np.abs(self.system.diagonal).reshape(-1, A.block_size).sum(axis=1)
        if self._thinning is not None:
            before, K = self._thinning
            if K is None or not self._drifted(K, stiffness / before):
                return K
        weights = thinned(self._K.weights, stiffness, nodes.points, A.nonzeros / A.block_size**2)
        K = None if weights is None else replace(self._K, weights=weights)
        self._thinning = stiffness, K
        self._products.pop("thin", None)
        return K

    @staticmethod
    def _drifted(K: Prolongation, change: Array) -> bool:
        """Whether a tied node has become much stiffer against those that it follows."""
        W = K.weights
        return global_any(W.rows.comm, change[W.entry_rows] > _DRIFT * W.at_columns(change))

    @timed("condense")
    def _condensed(self, name: str, K: Prolongation | None) -> BlockMatrix:
        A, system = self.system.matrix, self.system
        if not self._has_ties:
            return A.masked(system.constraints.free).plus_diagonal(system.added)
        if name not in self._products:
            self._products[name] = TripleProduct(A, K or self._K)
        return self._products[name](A).plus_diagonal(system.added)

    def _blocks(self, name: str, K: Prolongation | None) -> PETSc.Mat:
        current, A = self._forms.get(name, (None, None))
        if A is None:
            A = shell(self._condensed(name, K))
        elif current is not self.system:
            refill(A, self._condensed(name, K))
        self._forms[name] = self.system, A
        return A

    def blocks(self) -> PETSc.Mat:
        """The shell of the block matrix for the sparse `K`."""
        return self._blocks("blocks", None)

    def thin(self) -> PETSc.Mat | None:
        """Likewise for a thinner `K`, if that is worth while."""
        current, A = self._forms.get("thin", (None, None))
        if current is self.system:
            return A
        with timed("thin the ties"):
            K = self._thin_K()
        return K and self._blocks("thin", K)

    def sparse(self) -> PETSc.Mat:
        """An AIJ copy of `blocks`."""
        current, A = self._forms.get("sparse", (None, None))
        if A is None:
            A = to_aij(blocks_of(self.blocks()))
        elif current is not self.system:
            refill(A, blocks_of(self.blocks()))
        self._forms["sparse"] = self.system, A
        return A
