"""Multipliers on one facet that are biorthogonal to its shape functions, or as nearly as helps.

With `M` the mass matrix of the shape functions `φ` over the covered part of the facet, and `D` the
diagonal of their integrals, `ψ = D M⁻¹ φ` has `∫ ψᵢ φⱼ = δᵢⱼ Dᵢ` and `Σ ψᵢ = 1`.

On a quadratic triangle the vertex functions integrate to zero, so `ψ` is made dual to `S φ`, in
which each vertex function has a twelfth of its two edge functions. Those `ψ` hold the constants but
not the linear functions, which the optimal order needs. The multipliers are therefore `Q ψ`, with
each edge's `ψ` added to those of the vertices by the offset from its midpoint to its centroid,
`(-1, -1, 2) / 10` in barycentric coordinates. The resulting matrix is still triangular.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_mortar._jit import Static, kernel, registers, static
from dolfinx_mortar.arrays import Bools, Floats, Ints
from dolfinx_mortar.geometry.reference.facets import FacetView
from dolfinx_mortar.meshes.stack import Views

#: A node whose shape function is covered by less than this would be extrapolated from a sliver.
LEAST_COVERED = 0.2

# A pivot below this share of its diagonal entry has lost half of its digits.
_SINGULAR = 1e-8
# Dual functions with a larger mean square than this would extrapolate from a sliver.
_LARGEST_SQUARE = 30.0
#: Those of degree 2 hold the linear functions only if the facet is covered whole.
NEARLY_WHOLE = 0.9


@dataclass(frozen=True)
class DualFunctions:
    """The dual multipliers of each facet.

    Attributes:
        coefficients: Row `i` expands multiplier `i` in the shape functions.
        products: Its integrals against the shape functions.
        spill: Its integrals against the functions `S φ` of other nodes; none if no facet
            is a quadratic triangle.
        weights: The integrals of `S φ`.
        whole: What those would be if the facet were affine and covered whole.
        usable: Whether enough is covered for the multipliers to be of moderate size.
    """

    coefficients: Floats
    products: Floats
    spill: Floats | None
    weights: Floats
    whole: Floats
    usable: Bools


def _reference_matrices(view: FacetView, size: int) -> tuple[Floats, Floats, Floats]:
    """`S`, `Q - I`, and the mean of `S φ` over the reference facet."""
    n, S, offsets = view.on_facet, np.eye(size), np.zeros((size, size))
    if view.corners == 3 and view.degree == 2:
        on_edge = np.column_stack([1 - view.points[3:n].sum(axis=1), view.points[3:n, :2]]).T > 0.25
        S[:3, 3:n], S[3:n, 3:n] = on_edge / 12, np.eye(3) * 5 / 6
        offsets[:3, 3:n] = np.where(on_edge, -0.1, 0.2)
    points, weights = view.quadrature(view.total_degree)
    means = weights @ view.tabulate(points)[0, :, :n] / weights.sum()
    return S, offsets, S @ np.pad(means, (0, size - n))


def vertex_shares(view: FacetView, size: int) -> Floats:
    """`S`, filled up to a size with the identity."""
    return _reference_matrices(view, size)[0]


@kernel
def _solve(mass: Floats, sizes: Ints, most: Static, rows: Floats, solved: Bools) -> None:
    """Multiply each facet's `rows` by `M⁻¹` from the right, unless `M` is singular.

    `M = L D Lᵀ`, filled up with the identity from the facet's size to the `most` of any.
    """
    n = len(most)
    lower, pivots, inverses = np.empty((n, n)), registers(mass, most), registers(mass, most)
    for f in range(len(mass)):
        for a in range(n):
            for b in range(a + 1):
                entry = value = mass[f, a, b] if a < sizes[f] else 1.0 * (a == b)
                for k in range(b):
                    value -= lower[a, k] * lower[b, k] * pivots[k]
                if a > b:
                    lower[a, b] = value * inverses[b]
                    continue
                if not value > _SINGULAR * abs(entry):
                    solved[f], value = False, 1.0
                pivots[a], inverses[a] = value, 1 / value
        x = registers(mass, most)
        for row in range(sizes[f]):
            for a in range(n):
                x[a] = rows[f, row, a]
                for k in range(a):
                    x[a] -= lower[a, k] * x[k]
            for a in range(n - 1, -1, -1):
                x[a] *= inverses[a]
                for k in range(a + 1, n):
                    x[a] -= lower[k, a] * x[k]
                rows[f, row, a] = x[a]


def dual_functions(
    views: Views, mesh: Ints, own: Floats, area: Floats, *, plain: bool = False
) -> DualFunctions:
    """The multipliers of facets with the given meshes, integrals `∫ φᵢ φⱼ`, and areas.

    If `plain`, they are `ψ` on quadratic triangles too.
    """
    count, size = own.shape[:2]
    products, spill = np.empty((count, size, size)), None
    weights, whole = np.zeros((2, count, size))
    sizes, least = np.empty(count, dtype=np.int64), np.empty(count)
    integrals = np.einsum("fij->fi", own)
    for view, rows in views.groups(mesh):
        S, offsets, means = _reference_matrices(view, size)
        offsets *= not plain
        weights[rows], whole[rows] = integrals[rows] @ S.T, area[rows, None] * means
        parts = np.einsum("ik,kj->kij", np.eye(size) + offsets, np.linalg.inv(S).T)
        products[rows] = np.tensordot(weights[rows], parts, 1)
        if offsets.any():
            spill = np.zeros_like(products) if spill is None else spill
            spill[rows] = offsets * weights[rows, None]
        sizes[rows], least[rows] = view.on_facet, NEARLY_WHOLE * (view.degree == 2)
    coefficients, usable = products.copy(), np.ones(count, dtype=bool)
    _solve(own, sizes, static(size), coefficients, usable)
    covered = np.einsum("fi->f", integrals)
    squares = np.einsum("fij,fij->f", coefficients, products) / sizes
    usable &= (squares <= _LARGEST_SQUARE * covered) & (covered > least * area)
    return DualFunctions(coefficients, products, spill, weights, whole, usable)
