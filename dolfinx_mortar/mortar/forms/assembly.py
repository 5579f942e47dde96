"""Assembling integrals over interfaces, on the intersections of their facets."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from dolfinx_mortar.arrays import Array, Floats, Ints
from dolfinx_mortar.la.entries import Entries
from dolfinx_mortar.la.sparse import RowMatrix
from dolfinx_mortar.mortar.forms.point_kernel import POINTS_AT_ONCE, PointKernel
from dolfinx_mortar.mortar.forms.rewriting import Integrand, Quantity, is_on_interface, rewritten
from dolfinx_mortar.mortar.forms.traces import SideFacets, Traces
from dolfinx_mortar.mortar.geometry import InterfaceGeometry
from dolfinx_mortar.mortar.interfaces.detection import Interface, InterfaceKey, key_of
from dolfinx_mortar.mortar.interfaces.intersections import quadrature_points
from dolfinx_mortar.parallel.routing import Scatter
from dolfinx_mortar.spaces.stack import SpaceStack
from dolfinx_mortar.timing import timed

# A basis function that stays below this share of the largest on an intersection has no trace.
_NO_TRACE = 1e-13

#: The local tensor of each of some pairs, and its global dofs along each axis; -1 for none.
type _Local = tuple[Array, list[Ints]]


def _dofs(quantities: Sequence[Quantity], sides: Sequence[SideFacets], stack: SpaceStack) -> Ints:
    """For each pair, the dofs of all the test or trial functions and their sides in turn."""
    keys = dict.fromkeys((q.terminal, q.side) for q in quantities)
    return np.hstack(
        [sides[s].dofs(v.ufl_function_space(), stack)[sides[s].place] for v, s in keys]
    )


def _basis(quantities: Sequence[Quantity], traces: Sequence[Traces]) -> Floats:
    """By point and component, the basis functions of those dofs."""
    tables = [
        traces[q.side].basis(q.terminal.ufl_function_space(), gradient=q.gradient)
        for q in quantities
    ]
    keys = [(q.terminal, q.side) for q in quantities]
    widths = {key: table.shape[2] for key, table in zip(keys, tables, strict=True)}
    starts = dict(zip(widths, np.cumsum([0, *widths.values()]), strict=False))
    result = np.zeros((len(tables[0]), sum(q.size for q in quantities), sum(widths.values())))
    row = 0
    for key, table in zip(keys, tables, strict=True):
        result[:, row : row + table.shape[1], starts[key] : starts[key] + widths[key]] = table
        row += table.shape[1]
    return result


class _Integral:
    """One integrand on some interfaces, or on all if `keys` is none."""

    def __init__(
        self, integrand: Integrand, keys: set[InterfaceKey] | None, kernel: PointKernel
    ) -> None:
        self._keys, self._degree, self._kernel = keys, integrand.degree, kernel

    def acts_on(self, interface: Interface) -> bool:
        """Whether it is over the given interface."""
        return self._keys is None or key_of(interface) in self._keys

    def local_tensors(self, geometry: InterfaceGeometry, stack: SpaceStack) -> Iterator[_Local]:
        """This rank's share. Collective at the first step, and not afterwards."""
        overlap, kernel, meshes = geometry.overlap, self._kernel, geometry.meshes
        chosen = np.array(list(map(self.acts_on, overlap.interfaces)), dtype=bool)[
            overlap.interface
        ]
        chosen &= overlap.pairs.rows[0] < overlap.pairs.owned
        pairs = overlap.pairs.rows[:, chosen]
        sides = [SideFacets(meshes, overlap.pairs, rows) for rows in pairs]
        data = [sides[q.side].cell_values(q.terminal) for q in kernel.known]
        arguments = [quantities for quantities in kernel.arguments if quantities]
        dofs = [_dofs(quantities, sides, stack) for quantities in arguments]
        # On quadrilaterals UFL counts the degree in each direction.
        degree = self._degree * max(view.corners // 2 for view in meshes.geometry.distinct)
        for points in quadrature_points(meshes, overlap.surface, pairs, degree):
            size = points.weights.shape[1]
            for start in range(0, len(points.pair), POINTS_AT_ONCE // size):
                lot = slice(start, start + POINTS_AT_ONCE // size)
                pair, reference = points.pair[lot], points.reference[lot].reshape(-1, 2, 2)
                traces = [
                    Traces(side, np.repeat(side.place[pair], size), reference[:, k])
                    for k, side in enumerate(sides)
                ]
                values = [
                    traces[q.side].values(q.terminal, known, gradient=q.gradient)
                    for q, known in zip(kernel.known, data, strict=True)
                ]
                factors = kernel(values, len(reference)) * points.weights[lot].reshape(-1, 1, 1)
                bases = [_basis(quantities, traces) for quantities in arguments]
                yield _by_pair(pair, factors, bases, dofs)


def _by_pair(pair: Ints, factors: Array, bases: list[Floats], dofs: list[Ints]) -> _Local:
    """Contract the factors at the points with the bases, and sum over each pair's simplices."""
    first = np.flatnonzero(np.diff(pair, prepend=-1))
    tensors = factors @ bases[1] if len(bases) == 2 else factors
    tensors = tensors.reshape(len(pair), -1, tensors.shape[2])
    bases = [basis.reshape(len(pair), -1, basis.shape[2]) for basis in bases]
    tensors = bases[0].swapaxes(1, 2) @ tensors if bases else tensors
    used = []
    for basis, numbers in zip(bases, dofs, strict=True):
        size = np.maximum.reduceat(np.abs(basis).max(axis=1), first)
        used.append(np.where(size > _NO_TRACE * size.max(), numbers[pair[first]], -1))
    return np.add.reduceat(tensors, first), used


class InterfaceForm:
    """A sum of integrals over the interfaces of a coupling. Collective throughout.

    Args:
        integrals: The integrals.
        geometry: The coupling as it is now, which gives the numbers of interfaces their meaning.
        stack: The spaces of the test and trial functions.
        rank: 1 for a linear and 2 for a bilinear form. By default that of the first integral.
        compiler: Options of `dolfinx.fem.form`.
    """

    def __init__(
        self,
        integrals: Sequence[ufl.Integral],
        geometry: InterfaceGeometry | None,
        stack: SpaceStack,
        rank: int | None = None,
        **compiler: Any,
    ) -> None:
        self._stack, self._integrals, self.rank = stack, list[_Integral](), rank or 0
        if geometry is None:
            if integrals:
                raise ValueError("A form has integrals over interfaces, but no coupling is given.")
            return
        meshes = geometry.meshes
        domains: dict[tuple[Any, str], list[ufl.Integral]] = {}
        for integral in integrals:
            if not is_on_interface(integral) or integral.subdomain_data() is not meshes:
                raise ValueError("An integral's measure is not the `dS` of this coupling.")
            domains.setdefault((integral.integrand(), str(integral.metadata())), []).append(
                integral
            )
        for alike in domains.values():
            integrand = rewritten(alike[0])
            if isinstance(integrand.expression, ufl.classes.Zero):
                continue
            rank = integrand.rank if rank is None else rank
            if integrand.rank != rank:
                raise ValueError(
                    f"An interface integral has {integrand.rank} test and trial functions, in a"
                    f" form that must have {rank}."
                )
            kernel = PointKernel(integrand, meshes.comm, **compiler)
            numbers = [integral.subdomain_id() for integral in alike]
            for keys in _without_repeats(numbers, geometry.overlap.interfaces):
                self._integrals.append(_Integral(integrand, keys, kernel))
        self.rank = rank or 0

    def __bool__(self) -> bool:
        return bool(self._integrals)

    def acts_on(self, interface: Interface) -> bool:
        """Whether some integral is over the given interface."""
        return any(each.acts_on(interface) for each in self._integrals)

    def _local_tensors(self, geometry: InterfaceGeometry) -> Iterator[_Local]:
        for integral in self._integrals:
            yield from integral.local_tensors(geometry, self._stack)

    def scalar(self, geometry: InterfaceGeometry) -> Any:
        """The value of a form without test and trial functions, on every rank."""
        total = sum(
            (tensors.sum() for tensors, _ in self._local_tensors(geometry)), PETSc.ScalarType()
        )
        return self._stack.comm.allreduce(total)

    @timed("interface forms")
    def vector(self, geometry: InterfaceGeometry) -> Array:
        """The owned entries of a linear form."""
        layout = self._stack.layout
        dofs: list[Ints] = [np.zeros(0, dtype=np.int64)]
        values = [np.zeros(0, dtype=PETSc.ScalarType)]
        for tensors, (rows,) in self._local_tensors(geometry):
            dofs.append(rows[rows >= 0])
            values.append(tensors[rows >= 0, 0])
        owned = np.zeros(layout.owned, dtype=PETSc.ScalarType)
        return Scatter(layout, np.concatenate(dofs)).update(owned, np.concatenate(values))

    @timed("interface forms")
    def matrix(self, geometry: InterfaceGeometry) -> RowMatrix:
        """The matrix of a bilinear form. Its pattern does not depend on the coefficients."""
        entries = Entries(PETSc.ScalarType)
        for tensors, (rows, columns) in self._local_tensors(geometry):
            pair, i, j = np.nonzero((rows >= 0)[:, :, None] & (columns >= 0)[:, None])
            entries.add(rows[pair, i], columns[pair, j], tensors[pair, i, j])
        return entries.matrix(self._stack.layout, self._stack.layout)


def _without_repeats(
    domains: list[Any], interfaces: list[Interface]
) -> Iterator[set[InterfaceKey] | None]:
    """Subdomain ids in lots that each count an interface once; none stands for all interfaces."""
    numbers = Counter(int(domain) for domain in domains if not isinstance(domain, str))
    for k in numbers.keys() - set(range(len(interfaces))):
        raise ValueError(
            f"A form is integrated over interface {k}, but the coupling has {len(interfaces)},"
            " numbered from 0."
        )
    yield from [None] * (len(domains) - numbers.total())
    for level in range(max(numbers.values(), default=0)):
        yield {key_of(interfaces[k]) for k, count in numbers.items() if count > level}


def assemble_alone(form: ufl.Form, geometry: InterfaceGeometry, stack: SpaceStack) -> Any:
    """A form that has interface integrals only, as a number or in PETSc's types. Collective."""
    if not isinstance(form, ufl.Form):
        raise TypeError(f"Expected a UFL form, not {type(form).__name__}.")
    compiled = InterfaceForm(form.integrals(), geometry, stack)
    if compiled.rank == 0:
        return compiled.scalar(geometry)
    if compiled.rank == 2:
        return compiled.matrix(geometry).to_petsc(stack.block_size)
    vector = stack.create_vector()
    vector.array[:] = compiled.vector(geometry)
    return vector
