"""Norms of operators between two spaces, by sampling or by an eigensolver."""

import basix
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from petsc4py import PETSc

from dolfinx_mortar.arrays import Floats, Ints, scrambled, unroll
from dolfinx_mortar.errors import ConvergenceError, check_choice
from dolfinx_mortar.transfer.side import Side

_TOLERANCE = 1e-8


def _gram(
    V: fem.FunctionSpace, norm: str, *, seminorm: bool, bcs: list[fem.DirichletBC]
) -> PETSc.Mat:
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    terms = [] if norm == "H1" and seminorm else [ufl.inner(u, v)]
    terms += [ufl.inner(ufl.grad(u), ufl.grad(v))] if norm == "H1" else []
    matrix = dolfinx.fem.petsc.assemble_matrix(fem.form(sum(terms) * ufl.dx), bcs=bcs)
    matrix.assemble()
    return matrix


def _boundary(V: fem.FunctionSpace) -> fem.DirichletBC:
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    dofs = fem.locate_dofs_topological(V, topology.dim - 1, exterior_facet_indices(topology))
    return fem.dirichletbc(fem.Function(V), dofs)


def _noise(names: Ints, sample: int) -> Floats:
    """Uniform values in [-1, 1] that depend on the names alone."""
    return scrambled(names + (sample << 40)) / 2.0**63 - 1


class _Squared:
    """Context of the Python matrix `Tᵀ G T`, for a sum `T` of matrices, zero at the fixed dofs."""

    def __init__(self, terms: list[tuple[float, PETSc.Mat]], gram: PETSc.Mat, fixed: Ints) -> None:
        self._terms, self._gram, self._fixed = terms, gram, fixed
        self._inner, self._outer = terms[0][1].createVecs()
        self._sum, self._weighted = gram.createVecs()

    def image_norm(self, x: PETSc.Vec) -> float:
        """`‖T x‖`."""
        x.copy(self._inner)
        self._inner.array[self._fixed] = 0
        self._sum.zeroEntries()
        for factor, matrix in self._terms:
            matrix.mult(self._inner, self._outer)
            self._sum.axpy(factor, self._outer)
        self._gram.mult(self._sum, self._weighted)
        return float(abs(self._weighted.dot(self._sum))) ** 0.5

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the matrix."""
        self.image_norm(x)
        y.zeroEntries()
        for factor, matrix in self._terms:
            matrix.multTranspose(self._weighted, self._inner)
            y.axpy(factor, self._inner)
        y.array[self._fixed] = 0


def _largest_eigenvalue(squared: _Squared, gram: PETSc.Mat) -> float:
    try:
        from slepc4py import SLEPc
    except ImportError as error:
        raise ImportError(
            "The exact norm needs slepc4py. Install it, or give `samples`."
        ) from error
    matrix = PETSc.Mat().createPython(gram.getSizes(), squared, comm=gram.comm)
    solver = SLEPc.EPS().create(gram.comm)
    solver.setOperators(matrix, gram)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    solver.setDimensions(1, min(60, gram.getSize()[0]))
    solver.setTolerances(_TOLERANCE, 2000)
    factor = solver.getST().getKSP().getPC()
    factor.setType(PETSc.PC.Type.LU)
    factor.setFactorSolverType("mumps" if PETSc.Sys.hasExternalPackage("mumps") else "petsc")
    solver.solve()
    value = solver.getEigenvalue(0).real if solver.getConverged() else None
    solver.destroy()
    matrix.destroy()
    if value is None:
        raise ConvergenceError("The eigensolver did not converge. Give `samples` for an estimate.")
    return float(value)


def operator_norm(
    terms: list[tuple[float, PETSc.Mat]],
    source: Side,
    target: Side,
    norm: str,
    samples: int | None,
    zero_boundary: bool,
) -> float:
    """The norm of a weighted sum of matrices, as `Transfer.norm` defines it. Collective."""
    check_choice("norm", norm, ["L2", "H1"])
    V = source.space
    if V is not source.given or target.space is not target.given:
        raise ValueError("Norms are defined between whole spaces. Collapse the subspaces first.")
    if any(side.at_points for side in (source, target)):
        raise ValueError("Norms are not defined for point meshes and quadrature elements.")
    if norm == "H1" and V.element.basix_element.sobolev_space != basix.SobolevSpace.H1:
        raise ValueError(f"The H1 norm needs a continuous source, unlike {V.ufl_element()}.")
    if samples is not None and samples < 1:
        raise ValueError(f"The number of samples is {samples}; it must be positive.")
    bcs = [_boundary(V)] if zero_boundary else []
    dofs, owned = bcs[0].dof_indices() if bcs else (np.zeros(0, dtype=np.int32), 0)
    if source.comm.allreduce(owned) == source.layout.size * source.components:
        raise ValueError("The source has no dofs inside the mesh. Set zero_boundary=False.")
    gram = _gram(V, norm, seminorm=zero_boundary, bcs=bcs)
    squared = _Squared(
        terms, _gram(target.space, norm, seminorm=zero_boundary, bcs=[]), dofs[:owned]
    )
    names = unroll(source.labels()[1][: source.layout.owned], source.components)
    (x, image), largest = gram.createVecs(), 0.0
    for sample in range(samples or 1):
        x.array[:] = _noise(names, sample)
        x.array[dofs[:owned]] = 0
        gram.mult(x, image)
        largest = max(largest, squared.image_norm(x) / abs(image.dot(x)) ** 0.5)
    if samples is not None or largest == 0:  # The eigensolver cannot start on a zero operator.
        return largest
    return max(_largest_eigenvalue(squared, gram), 0) ** 0.5
