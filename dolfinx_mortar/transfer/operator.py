"""Moving fields between spaces on independent meshes."""

from dataclasses import replace

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_mortar.arrays import Bools, Ints
from dolfinx_mortar.errors import OutsideError, check_choice
from dolfinx_mortar.la.petsc_garbage import clean_up_after
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.parallel.routing import global_any, global_bounds
from dolfinx_mortar.timing import timed
from dolfinx_mortar.transfer.l2_projection import l2_matrix
from dolfinx_mortar.transfer.norms import operator_norm
from dolfinx_mortar.transfer.pairing import METHODS, check_pairing, is_scalar
from dolfinx_mortar.transfer.side import Side
from dolfinx_mortar.transfer.weights import build_weights


def _for_all_components(matrix: RowMatrix, components: int) -> RowMatrix:
    values = np.broadcast_to(matrix.values[:, None], (len(matrix.values), components))
    return replace(matrix, values=values).by_component()


def _refuse_far(target: Side, far: Bools) -> None:
    count = target.comm.allreduce(int(far.sum())) * target.components
    if count == 0:
        return
    element, gdim = target.basis.element, target.basis.shapes.gdim
    cell, local = np.nonzero(target.ghosts.extend(far)[target.cell_unknowns])
    uses = element.interpolation_matrix.reshape(element.dim, -1, len(element.points)).any(axis=1)
    nodes, points = target.cells.nodes[cell], np.asarray(element.points, dtype=np.float64)
    centres = uses @ points / uses.sum(axis=1, keepdims=True)
    offsets = target.basis.shapes.offsets(nodes, centres)[
        np.arange(len(cell)), local // target.basis.copies
    ]
    x = (nodes[:, 0] + offsets)[:, :gdim]
    ends = np.column_stack(global_bounds(target.comm, x))
    ends[np.abs(ends) <= 1e-12 * np.abs(ends).max()] = 0
    region = " x ".join(f"[{a:.8g}, {b:.8g}]" for a, b in ends)
    raise OutsideError(
        f"{count} dofs of the target lie outside the source mesh, within {region}. Check the"
        ' positions and units, or choose outside="zero", "keep" or "extrapolate".'
    )


def _check_function(u: fem.Function, side: Side, name: str) -> None:
    """Accept a function of the space or, for a subspace, of the whole mixed space."""
    if not isinstance(u, fem.Function):
        raise TypeError(f"`{name}` must be a dolfinx.fem.Function, not {type(u).__name__}.")
    mine, theirs = side.given, u.function_space
    if mine.component():
        fits = theirs.dofmap.index_map is mine.dofmap.index_map and theirs.component() in (
            [],
            mine.component(),
        )
    else:
        fits = (
            theirs.mesh is mine.mesh
            and theirs.ufl_element() == mine.ufl_element()
            and not theirs.component()
        )
        fits = fits and (
            theirs == mine or not global_any(side.comm, theirs.dofmap.list != mine.dofmap.list)
        )
    if not fits:
        raise ValueError(f"`{name}` is not in the space that the transfer was made for.")


class Transfer:
    """A linear operator from a space to one on any other mesh. Everything here is collective.

    With `φ_p` the target's basis functions and `ω_p` the cells around dof `p`, the methods give:

    - `"interpolation"`: the target's dofs of `u`.
    - `"l2"`: the orthogonal projection, which solves with the target's mass matrix.
    - `"lumped_l2"`: `∫ φ_p u / ∫ φ_p`.
    - `"pseudo_l2"`: `∫ ψ_p u / ∫ ψ_p φ_p`, with test functions `ψ_p` that are dual to the `φ_p`.
    - `"clement"`: the value at `p` of the projection onto polynomials on `ω_p`.
    - `"patch_l2"`: the value at `p` of the projection onto the target space restricted to `ω_p`.
    - `"diagonal_l2"`: `∫ φ_p u / ∫ φ_p²`, which does not even reproduce constants.

    Just outside the source, as on two meshes of one curved body, the nearest cell is continued.

    Args:
        V_from: The source space, which may be a subspace.
        V_to: The target space, likewise.
        method: The operator.
        outside: What becomes of dofs farther outside the source: `"error"`, `"zero"`, `"keep"`
            their old values, or `"extrapolate"` from the nearest cell.
        degree: For `"clement"`, the degree of the polynomials: 0, 1 (the default) or 2.
        quadrature_degree: Integrate by a rule of this degree on the target cells. By default
            straight cells are integrated exactly, over their intersections.

    Raises:
        OutsideError: If dofs lie outside the source and `outside` is `"error"`.
    """

    @timed("build transfer")
    def __init__(
        self,
        V_from: fem.FunctionSpace,
        V_to: fem.FunctionSpace,
        method: str = "interpolation",
        *,
        outside: str = "error",
        degree: int | None = None,
        quadrature_degree: int | None = None,
    ) -> None:
        check_choice("method", method, METHODS)
        check_choice("outside", outside, ["error", "zero", "keep", "extrapolate"])
        if degree is not None and (method != "clement" or degree not in (0, 1, 2)):
            raise ValueError("`degree` belongs to the method 'clement', and is 0, 1 or 2.")
        if quadrature_degree is not None and (method == "interpolation" or quadrature_degree < 0):
            raise ValueError(
                "`quadrature_degree` belongs to methods that integrate, and is at least 0."
            )
        check_pairing(V_from, V_to, method)
        clean_up_after(self, V_to.mesh.comm, V_from.mesh.comm)
        alike = is_scalar(V_from) and is_scalar(V_to)
        source, target = Side(V_from, by_component=alike), Side(V_to, by_component=alike)
        weights = build_weights(
            source, target, method, 1 if degree is None else degree, quadrature_degree
        )
        if outside == "error":
            _refuse_far(target, weights.far)
        for side in (source, target):
            side.release()
        self._source, self._target = source, target
        self._outside_dofs = np.sort(target.given_dofs(np.flatnonzero(weights.far)))
        set_ = ~weights.far | (outside == "extrapolate")
        self._written = target.given_dofs(np.flatnonzero(set_ | (outside == "zero")))

        #: For a local operator, the matrix between the nodes, which multigrid prolongs with.
        self.nodal_weights = weights.matrix.keep_rows(set_) if weights.mass is None else None
        matrix = _for_all_components(self.nodal_weights or weights.matrix, target.components)
        if V_from.component():
            matrix = matrix @ source.injection().transpose()
        if weights.mass is not None:
            dofs = target.layout.blocked(target.components)
            mask = RowMatrix.diagonal(dofs, np.repeat(set_, target.components).astype(np.float64))
            mass = _for_all_components(weights.mass, target.components)
            self._matrix = l2_matrix(target.injection() @ mask, mass, matrix)
        else:
            self._matrix = (target.injection() @ matrix if V_to.component() else matrix).to_petsc()

    @property
    def matrix(self) -> PETSc.Mat:
        """The operator over the owned dofs, target by source; for subspaces, those of the parents.

        It is sparse, except for `"l2"`, where it offers only products with itself and its
        transpose. The rows of dofs that are set to zero or kept are empty.
        """
        return self._matrix

    @property
    def outside_dofs(self) -> Ints:
        """Local indices of the owned target dofs that lie more than just outside the source."""
        return self._outside_dofs.copy()

    def _product(
        self, given: fem.Function, result: fem.Function, dofs: Ints, transposed: bool
    ) -> None:
        x, y = self._matrix.createVecs()[:: -1 if transposed else 1]
        values = given.x.array[: x.getLocalSize()]
        read = self._target if transposed else self._source
        used = read.given_dofs(np.arange(read.layout.owned))
        if global_any(self._target.comm, ~np.isfinite(values[used])):
            raise ValueError("The function to be transferred has values that are not finite.")
        if np.iscomplexobj(values) and not (
            np.iscomplexobj(result.x.array) and np.iscomplexobj(x.array_r)
        ):
            raise ValueError("Complex values need a complex result and a complex build of PETSc.")
        x.array[used] = values[used]
        (self._matrix.multTranspose if transposed else self._matrix.mult)(x, y)
        result.x.array[dofs] = (y.array_r if np.iscomplexobj(values) else y.array_r.real)[dofs]
        result.x.scatter_forward()
        x.destroy()
        y.destroy()

    def apply(self, u_from: fem.Function, u_to: fem.Function) -> fem.Function:
        """Set `u_to`, ghosts included, to the image of `u_from`, and return it.

        For a subspace, give the mixed function or its `sub`; the other fields stay as they are.
        """
        _check_function(u_from, self._source, "u_from")
        _check_function(u_to, self._target, "u_to")
        self._product(u_from, u_to, self._written, transposed=False)
        return u_to

    def apply_transpose(self, f_to: fem.Function, f_from: fem.Function) -> fem.Function:
        """Take a load or residual, held in the dofs of `f_to`, back to `f_from`; return that."""
        _check_function(f_to, self._target, "f_to")
        _check_function(f_from, self._source, "f_from")
        dofs = self._source.given_dofs(np.arange(self._source.layout.owned))
        self._product(f_to, f_from, dofs, transposed=True)
        return f_from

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
        terms = [(1.0, self._matrix)]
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
        terms = [(1.0, self._matrix), (-1.0, other.matrix)]
        return operator_norm(terms, self._source, self._target, norm, samples, zero_boundary)
