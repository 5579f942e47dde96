"""Moving fields between spaces on independent meshes."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_mortar.arrays import Array, Bools, Floats, Ints
from dolfinx_mortar.errors import TransferWarning, warn
from dolfinx_mortar.la.petsc_garbage import clean_up_after
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.parallel.routing import global_any
from dolfinx_mortar.timing import timed
from dolfinx_mortar.transfer.arguments import checked_function, checked_settings, refuse_far
from dolfinx_mortar.transfer.cell_rules import unknown_integrals
from dolfinx_mortar.transfer.interpolation import misses_rotations
from dolfinx_mortar.transfer.l2_projection import l2_matrix
from dolfinx_mortar.transfer.norms import operator_norm
from dolfinx_mortar.transfer.pairing import check_pairing, check_space, is_scalar
from dolfinx_mortar.transfer.point_sets import (
    are_points,
    check_room,
    function_of,
    space_at,
    values_of,
)
from dolfinx_mortar.transfer.reach import Reach
from dolfinx_mortar.transfer.side import Side
from dolfinx_mortar.transfer.weights import Weights, build_weights


def _for_all_components(matrix: RowMatrix, components: int) -> RowMatrix:
    values = np.broadcast_to(matrix.values[:, None], (len(matrix.values), components))
    return replace(matrix, values=values).by_component()


def _assemble(weights: Weights, source: Side, target: Side, set_: Bools) -> PETSc.Mat:
    """The operator over the user's dofs, with only the rows of the unknowns that are set."""
    count, kept = target.components, np.repeat(set_, target.components)
    local = weights.matrix.keep_rows(set_) if weights.mass is None else weights.matrix
    matrix = _for_all_components(local + weights.remainder if weights.remainder else local, count)
    if weights.coupling is not None:
        matrix = matrix + weights.coupling.keep_rows(kept)
    if source.given.component():
        matrix = matrix @ source.injection().transpose()
    if weights.mass is None:
        return (target.injection() @ matrix if target.given.component() else matrix).to_petsc()
    mask = RowMatrix.diagonal(target.layout.blocked(count), kept.astype(np.float64))
    return l2_matrix(target.injection() @ mask, _for_all_components(weights.mass, count), matrix)


class Transfer:
    """A linear operator from a space to one on any other mesh. Everything here is collective.

    With `φ_p` the target's basis functions and `ω_p` the cells around dof `p`, the methods give:

    - `"interpolation"`: the target's dofs of `u`.
    - `"l2"`: the orthogonal projection, which solves with the target's mass matrix.
    - `"lumped_l2"`: `∫ φ_p u / ∫ φ_p`.
    - `"pseudo_l2"`: `∫ ψ_p u / ∫ ψ_p φ_p`, with test functions `ψ_p` that are dual to the `φ_p`.
    - `"bounded"`: that, limited to the source's values nearby. It alone is not linear.
    - `"clement"`: the value at `p` of the projection onto polynomials on `ω_p`.
    - `"patch_l2"`: the value at `p` of the projection onto the target space restricted to `ω_p`.
    - `"diagonal_l2"`: `∫ φ_p u / ∫ φ_p²`, which does not even reproduce constants.

    Just outside the source, as on two meshes of one curved body, the nearest cell is continued.

    Args:
        V_from: The source space, which may be a subspace, or an array of this rank's points.
        V_to: The target space, likewise.
        method: The operator.
        outside: What becomes of dofs farther outside the source: `"error"`, `"zero"`, `"keep"`
            their old values, or `"extrapolate"` from the nearest cell.
        degree: For `"clement"`, the degree of the polynomials: 0, 1 (the default) or 2.
        quadrature_degree: Integrate by a rule of this degree on the target cells, and not over the
            intersections of the cells. The integral is then kept only to the rule's accuracy.
        tolerance: How far from the source a point is still just outside. By default it is 0.15 of
            a cell's diagonal, and at most half of a solid cell's thickness towards the point.

    Raises:
        OutsideError: If dofs lie outside the source and `outside` is `"error"`.
    """

    @timed("build transfer")
    def __init__(
        self,
        V_from: fem.FunctionSpace | npt.ArrayLike,
        V_to: fem.FunctionSpace | npt.ArrayLike,
        method: str = "interpolation",
        *,
        outside: str = "error",
        degree: int | None = None,
        quadrature_degree: int | None = None,
        tolerance: float | None = None,
    ) -> None:
        settings = checked_settings(method, outside, degree, quadrature_degree, tolerance)
        self._arrays = are_points(V_from, V_to), are_points(V_to, V_from)
        if self._arrays[0]:
            V_from = space_at(V_from, check_space(V_to, "target"), "source")
        if self._arrays[1]:
            V_to = space_at(V_to, check_space(V_from, "source"), "target")
        V_from, V_to = check_space(V_from, "source"), check_space(V_to, "target")
        check_pairing(V_from, V_to, method)
        clean_up_after(self, V_to.mesh.comm, V_from.mesh.comm)
        alike = is_scalar(V_from) and is_scalar(V_to)
        source, target = Side(V_from, by_component=alike), Side(V_to, by_component=alike)
        weights = build_weights(Reach(source, target, tolerance), settings)
        if outside == "error":
            refuse_far(target, weights.far)
        self._source, self._target = source, target
        self._outside_dofs = np.sort(target.given_dofs(np.flatnonzero(weights.far)))
        set_ = ~weights.far | (outside == "extrapolate")
        self._written = target.given_dofs(np.flatnonzero(set_ | (outside == "zero")))

        #: For a local operator, the matrix between the nodes, which multigrid prolongs with.
        self.nodal_weights = weights.matrix.keep_rows(set_) if weights.mass is None else None
        self._limiter = weights.limiter
        self._loses_moments = method == "interpolation" and misses_rotations(source)
        for side in (source, target):
            side.release()
        self._matrix = _assemble(weights, source, target, set_)

    @property
    def matrix(self) -> PETSc.Mat:
        """The operator over the owned dofs, target by source; for subspaces, those of the parents.

        It is sparse, except for `"l2"`, where it offers only products with itself and its
        transpose. The rows of dofs that are set to zero or kept are empty.
        """
        if self._limiter is not None:
            raise ValueError("'bounded' is not linear: it has no matrix, transpose or norm.")
        return self._matrix

    @property
    def outside_dofs(self) -> Ints:
        """Local indices of the owned target dofs that lie more than just outside the source."""
        return self._outside_dofs.copy()

    def _product(self, given: fem.Function, *, transposed: bool = False) -> Array:
        """The owned dofs of the image."""
        matrix = self.matrix if transposed else self._matrix
        read = self._target if transposed else self._source
        values, used = given.x.array, read.owned_dofs
        if global_any(read.comm, ~np.isfinite(values[used])):
            raise ValueError("The function to be transferred has values that are not finite.")
        if np.iscomplexobj(values) and not np.issubdtype(PETSc.ScalarType, np.complexfloating):
            raise ValueError("Complex values need a complex result and a complex build of PETSc.")
        x, y = matrix.createVecs()[:: -1 if transposed else 1]
        x.array[used] = values[used]
        (matrix.multTranspose if transposed else matrix.mult)(x, y)
        image = np.array(y.array_r if np.iscomplexobj(values) else y.array_r.real)
        x.destroy()
        y.destroy()
        if self._limiter is not None:
            if global_any(read.comm, values[used].imag != 0):
                raise ValueError("'bounded' needs real values.")
            dofs, count = self._target.owned_dofs, read.components
            by_node = (array.real.reshape(-1, count) for array in (values[used], image[dofs]))
            image[dofs] = self._limiter(*by_node).ravel()
        return image

    def _function(self, given: Any, end: int, name: str) -> fem.Function:
        """What the user has given for the source, which is end 0, or for the target."""
        side = self.sides[end]
        if self._arrays[end]:
            return function_of(given, side.given, name)
        return checked_function(given, side, name)

    def _move(self, given: Any, result: Any, names: tuple[str, str], end: int) -> Any:
        """Take `given` to `result`, which belongs to the given end."""
        side, u = self.sides[end], self._function(given, 1 - end, names[0])
        if result is None and not self._arrays[end]:
            raise TypeError(f"`{names[1]}` must be a dolfinx.fem.Function, and is missing.")
        if not global_any(side.comm, result is not None):
            v = fem.Function(side.given, dtype=np.result_type(u.x.array, np.float64))
        else:
            if self._arrays[end]:
                check_room(result, side.comm, names[1])
            v = self._function(result, end, names[1])
        if np.iscomplexobj(u.x.array) and not np.iscomplexobj(v.x.array):
            raise ValueError("Complex values need a complex result and a complex build of PETSc.")
        dofs = self._written if end else side.owned_dofs
        v.x.array[dofs] = self._product(u, transposed=not end)[dofs]
        v.x.scatter_forward()
        if not self._arrays[end]:
            return v
        if result is None:
            return values_of(v)
        result[...] = values_of(v).reshape(result.shape)
        return result

    def apply(self, u_from: fem.Function | Array, u_to: fem.Function | Array | None = None) -> Any:
        """Set `u_to`, ghosts included, to the image of `u_from`, and return it.

        For a subspace, give the mixed function or its `sub`; the other fields stay as they are. For
        an array of points, the values are an array with a row for each, which may be left out.
        """
        return self._move(u_from, u_to, ("u_from", "u_to"), 1)

    def apply_transpose(
        self, f_to: fem.Function | Array, f_from: fem.Function | Array | None = None
    ) -> Any:
        """Take a load or residual, held in the dofs of `f_to`, back to `f_from`; return that."""
        if self._loses_moments:
            warn(
                "The source's degree is lower than that of its curved cells, so it holds no"
                " rotation: forces keep their sum, but not their moment. Raise its degree.",
                TransferWarning,
            )
        return self._move(f_to, f_from, ("f_to", "f_from"), 0)

    @cached_property
    def _integrals(self) -> list[Floats]:
        ours, theirs = (side.space.mesh.topology.dim for side in self.sides)
        if not 0 < ours == theirs:
            raise ValueError(
                f"Integrals over cells of the dimensions {ours} and {theirs} cannot be compared."
            )
        integrals = [unknown_integrals(side) for side in self.sides]
        for side in self.sides:
            side.release()
        return integrals

    def lost(self, u_from: fem.Function) -> Any:
        """The integral of `u_from` less that of its image: a number, or one for each component.

        For a conservative method it is what lies outside the target, less what the continued source
        adds. Dofs that keep their values count as zero.
        """
        weights, u = self._integrals, checked_function(u_from, self._source, "u_from")
        before, after = (
            (integrals.T @ values[side.owned_dofs].reshape(len(integrals), side.components)).ravel()
            for integrals, values, side in zip(
                weights, (u.x.array, self._product(u)), self.sides, strict=True
            )
        )
        lost, shape = self._source.comm.allreduce(before - after), self._source.space.value_shape
        return lost.reshape(shape)[()] if lost.size == np.prod(shape) else lost

    def norm(
        self, norm: str = "L2", *, samples: int | None = None, zero_boundary: bool = True
    ) -> float:
        """The operator norm `sup ‖T v‖ / ‖v‖`.

        Args:
            norm: `"L2"` or `"H1"`.
            samples: Take the largest ratio among this many random functions, which is a lower
                bound. By default the supremum comes from SLEPc's eigensolver.
            zero_boundary: Take only functions that vanish on the source's boundary, and for
                `"H1"` the seminorm.
        """
        terms = [(1.0, self.matrix)]
        return operator_norm(terms, self._source, self._target, norm, samples, zero_boundary)

    @property
    def sides(self) -> tuple[Side, Side]:
        """The source and the target.

        :meta private:
        """
        return self._source, self._target

    def distance(
        self,
        other: "Transfer",
        norm: str = "L2",
        *,
        samples: int | None = None,
        zero_boundary: bool = True,
    ) -> float:
        """The `norm` of the difference from another operator between the same spaces."""
        if (self._source.given, self._target.given) != tuple(side.given for side in other.sides):
            raise ValueError("The two transfers are not between the same spaces.")
        terms = [(1.0, self.matrix), (-1.0, other.matrix)]
        return operator_norm(terms, self._source, self._target, norm, samples, zero_boundary)
