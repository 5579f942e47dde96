"""The multipliers of one field on the non-mortar sides, and their integrals.

Each node of a sheet has a function: its dual function, its shape function, or the indicator of its
dual cell. Some must not carry a multiplier of their own, and are shared out among their neighbours:
those at Dirichlet dofs, at cross points, on barely covered facets and, for the standard and the
constant kind, at the ends of a sheet.

On a stretch of a sheet that is too narrow for the rest to carry force and moment, they carry one
all the same, and all kinds have the same dual functions there. The choice of dofs to eliminate, and
of rows to drop, then holds for all kinds alike.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dolfinx_mortar.arrays import Bools, Floats, Ints, at, distinct, kernel, max_by
from dolfinx_mortar.mortar.fields import Field
from dolfinx_mortar.mortar.interfaces.detection import Overlap
from dolfinx_mortar.mortar.interfaces.meshes import MeshStack
from dolfinx_mortar.mortar.multipliers.carriers import choose_carriers
from dolfinx_mortar.mortar.multipliers.dual_functions import LEAST_COVERED, dual_functions
from dolfinx_mortar.mortar.multipliers.gap_correction import gap_correction, has_gap
from dolfinx_mortar.mortar.multipliers.integration import FacetIntegrals, integrate
from dolfinx_mortar.mortar.multipliers.linear_integration import integrate_linear
from dolfinx_mortar.mortar.multipliers.sheets import Sheets
from dolfinx_mortar.mortar.multipliers.widening import Widening
from dolfinx_mortar.parallel.routing import global_any
from dolfinx_mortar.parallel.sparse import RowMatrix
from dolfinx_mortar.timing import timed

#: The kinds of multiplier.
KINDS = ("dual", "standard", "constant")


@dataclass(frozen=True)
class Functions:
    """A function `μ` for each node of each sheet.

    Attributes:
        own: `∫ μ φ`, with a column for each node of the non-mortar side.
        mortar: The same for the mortar side, continued across any gap.
        integrals: `∫ μ` over each facet, for the functions whose coefficients are nodal values.
        moments: `∫ μ`, and then the components of `∫ μ x`.
        nodal: If given, row `i` expands function `i` in those whose coefficients are nodal values.
        points: For degree 2, where a linear function takes the value of its coefficient of `μ`.
    """

    own: RowMatrix
    mortar: RowMatrix
    integrals: Floats
    moments: Floats
    nodal: RowMatrix | None
    points: Floats | None


@dataclass(frozen=True)
class MultiplierBasis:
    """The multipliers `Wᵀ μ` of one component.

    Attributes:
        functions: `μ`.
        widening: `W`.
        anchors: The functions at whose nodes Dirichlet conditions hold both sides.
    """

    functions: Functions
    widening: RowMatrix
    anchors: Bools

    @cached_property
    def multipliers(self) -> RowMatrix:
        """`Wᵀ`. Collective on first use."""
        return self.widening.transpose()

    @cached_property
    def nodal_values(self) -> RowMatrix:
        """The matrix that takes multipliers to their values at the nodes. Likewise."""
        nodal = self.functions.nodal
        return self.widening if nodal is None else nodal.transpose() @ self.widening


@kernel
def _mortar_rows(
    integrals: tuple[Ints, Ints, Floats], width: int, coefficients: Floats, slots: tuple[Ints, Ints]
) -> tuple[Ints, Ints, Floats]:
    """Compressed rows, each summed over the slots, by facet and node, that its function fills."""
    (starts, nodes, mixed), (offsets, members) = integrals, slots
    n, count, place = mixed.shape[1], 0, np.full(width, -1, dtype=np.int64)
    indptr = np.zeros(len(offsets), dtype=np.int64)
    indices, values = np.empty(mixed.size, dtype=np.int64), np.empty(mixed.size)
    for row in range(len(offsets) - 1):
        for slot in members[offsets[row] : offsets[row + 1]]:
            f, i = at(slot // n), at(slot % n)
            for entry in range(at(starts[f]), at(starts[f + at(1)])):
                value, node = 0.0, at(nodes[entry])
                for k in range(n):
                    value += coefficients[f, i, k] * mixed[entry, k]
                if value != 0 and place[node] < indptr[row]:
                    place[node], indices[count], values[count] = count, node, value
                    count += 1
                elif value != 0:
                    values[at(place[node])] += value
        indptr[row + 1] = count
    return indptr, indices[:count], values[:count]


class MultiplierSpace:
    """The multipliers of a field, for one choice of sides. Collective throughout.

    Attributes:
        sheets: The functions.
        areas: The covered area of each of their facets.
        regular: Whether each owned function's node is well covered and on no other sheet, so that
            its constraint can be solved for it without regard to others.
        precedence: The order in which to solve for the nodes, highest first.
        is_dual: Whether the kind's constraints can be solved for the nodes one by one.
    """

    @timed("mortar integrals")
    def __init__(
        self, meshes: MeshStack, overlap: Overlap, field: Field, non_mortar: Ints, kind: str
    ) -> None:
        self._meshes, self._kind, views = meshes, kind, field.views.distinct
        sheets = self.sheets = Sheets(meshes, overlap, field, non_mortar)
        given = (sheets.surface, sheets.cell_nodes, sheets.covering)
        if meshes.geometry.linear and field.views.linear:
            self._integrals = integrate_linear(*given)
        else:
            self._integrals = integrate(meshes, field.views, *given)
        area = sheets.surface.area[sheets.covering.facets]
        dual = self._dual = dual_functions(
            field.views, sheets.facet_meshes, self._integrals.own, area
        )
        self.areas: Floats = np.einsum("fi->f", dual.weights)
        degree = sheets.per_facet([view.degree for view in views])
        self._nodal = degree > 0
        self._quadratic = sheets.on_any_facet(degree == 2)
        self._extrapolates = global_any(meshes.comm, degree == 2)
        self._weights = sheets.collect(dual.weights)
        self._covered = self._weights >= LEAST_COVERED * sheets.collect(dual.whole)
        self.regular: Bools = self._covered & ~sheets.crossing & ~sheets.on_any_facet(~dual.usable)
        self.precedence: Ints = self.regular.astype(np.int64)
        if dual.spill is not None:
            self.precedence *= 1 + sheets.collect(dual.spill.any(axis=2), np.logical_or)
        self._has_gap = has_gap(sheets, self._integrals.gaps)
        self.is_dual = kind == "dual" or not global_any(meshes.comm, self._nodal)

    @cached_property
    def _staggered(self) -> FacetIntegrals:
        sheets = self.sheets
        given = (sheets.field.views, sheets.surface, sheets.cell_nodes, sheets.covering)
        return integrate(self._meshes, *given, staggered=True)

    def _mortar(self, integrals: FacetIntegrals, coefficients: Floats) -> RowMatrix:
        sheets, (used, nodes) = self.sheets, distinct(integrals.nodes)
        rows, offsets, members = sheets.slots
        table = (integrals.indptr, nodes, integrals.mixed)
        indptr, indices, values = _mortar_rows(table, len(used), coefficients, (offsets, members))
        shape = (sheets.layout, sheets.field.layout)
        return RowMatrix.from_rows(*shape, rows, indptr, used.take(indices), values)

    def _functions(self, as_dual: Bools) -> Functions:
        """The dual functions on the marked facets, where they are usable; the kind's elsewhere."""
        sheets, dual, integrals = self.sheets, self._dual, self._integrals
        identity = np.eye(sheets.functions.shape[1])
        is_dual = (as_dual & dual.usable & self._nodal)[:, None, None]
        coefficients, own, others = dual.coefficients, dual.products, ~is_dual[:, 0, 0]
        if others.any() or own.shape != integrals.own.shape:
            coefficients, own = coefficients.copy(), integrals.own * ~is_dual
            coefficients[others] = identity
            own[:, :, : len(identity)] += dual.products * is_dual
        mortar, gaps = RowMatrix.empty(sheets.layout, sheets.field.layout), np.zeros(1)
        if self._kind == "constant" and global_any(self._meshes.comm, ~as_dual):
            staggered, on_cells = self._staggered, ~as_dual[:, None, None]
            mortar, gaps = self._mortar(staggered, identity * on_cells), staggered.gaps * on_cells
            own, coefficients = np.where(on_cells, staggered.own, own), coefficients * ~on_cells
        mortar += self._mortar(integrals, coefficients)
        if self._has_gap:
            mortar += gap_correction(self._meshes, sheets, gaps + coefficients @ integrals.gaps)
        columns = sheets.cell_nodes[sheets.covering.facets]
        points = sheets.points if self._extrapolates else None
        matrix = sheets.assemble(own, columns, mortar.columns)
        linear = np.dstack([sheets.functions >= 0, sheets.facet_points])
        moments = sheets.collect(own[:, :, : len(identity)] @ linear)
        functions = Functions(matrix, mortar, np.einsum("fij->fi", own), moments, None, points)
        return functions if dual.spill is None else self._untangled(functions, dual.spill * is_dual)

    def _untangled(self, functions: Functions, spill: Floats) -> Functions:
        """On quadratic triangles, a basis in which no vertex's row holds the dofs of edges."""
        sheets = self.sheets
        if functions.points is None or not global_any(self._meshes.comm, spill):
            return functions
        whole = self._covered & ~sheets.on_any_facet(~self._dual.usable)
        inverse = np.where(whole, 1 / np.where(whole, self._weights, 1), 0)
        taken = sheets.assemble(
            spill * sheets.spread(inverse)[:, None], sheets.functions, sheets.layout
        )
        nodal = RowMatrix.diagonal(sheets.layout, np.ones(len(whole))) + -taken
        return replace(
            functions,
            own=nodal @ functions.own,
            mortar=nodal @ functions.mortar,
            moments=nodal.apply(functions.moments),
            nodal=nodal,
            points=functions.points + taken.apply_transpose(functions.points),
        )

    @cached_property
    def _dual_functions(self) -> Functions:
        return self._functions(np.ones_like(self._nodal))

    def bases(self, fixed: Bools) -> tuple[MultiplierBasis, MultiplierBasis]:
        """The kind's multipliers, and dual ones with the same carriers.

        Args:
            fixed: Whether each owned node has a Dirichlet condition.
        """
        sheets = self.sheets
        loose = ~fixed[sheets.node]
        fit = self.regular & loose
        sound = [fit] if self.is_dual else [fit & ~sheets.on_rim, fit]
        # Where constraints crowd, as few as pin the sides to each other: those of the vertices.
        corners = sheets.per_facet([view.corners for view in sheets.field.views.distinct])
        vertex = sheets.collect(
            np.arange(sheets.functions.shape[1]) < corners[:, None], np.logical_or
        )
        makeshift = [a & b for a in (loose, True) for b in (self._covered & vertex, vertex)]
        opposite = self._dual_functions.mortar.keep_rows(~loose)
        anchors = max_by(opposite.entry_rows, opposite.at_columns(fixed), len(loose))
        moments = anchors if sheets.field.has_rotations else None
        carriers, narrow = choose_carriers(sheets, sound + makeshift, moments)
        widening = Widening(sheets, self.areas, carriers)

        def widened(functions: Functions) -> MultiplierBasis:
            shares = widening.matrix(functions.points, self._quadratic)
            return MultiplierBasis(functions, shares, anchors)

        dual = widened(self._dual_functions)
        if self.is_dual:
            return dual, dual
        around = sheets.on_any_facet(sheets.spread(narrow).any(axis=1))
        reach = around if self._extrapolates else narrow
        return widened(self._functions(sheets.spread(reach).any(axis=1) | ~self._nodal)), dual
