"""Matrix-free operators on the multipliers."""

from collections.abc import Callable

from petsc4py import PETSc

from dolfinx_mortar.arrays import Array
from dolfinx_mortar.la.petsc_garbage import hold_while_cleaning

#: Sets its second argument to an operator's product with its first. Collective.
type Apply = Callable[[PETSc.Vec, PETSc.Vec], None]


class _Product:
    def __init__(
        self, B: PETSc.Mat, adjoint: PETSc.Mat, H: Apply, more: Callable[[Array], Array] | None
    ) -> None:
        self._B, self._adjoint, self._H, self._more = B, adjoint, H, more
        self._load, self._response = B.createVecRight(), B.createVecRight()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set `y` to the product with `x`."""
        self._adjoint.mult(x, self._load)
        self._H(self._load, self._response)
        self._B.mult(self._response, y)
        if self._more is not None:
            y.array[:] += self._more(x.array_r)

    def destroy(self, _: PETSc.Mat) -> None:
        """Let go of the factors at a safe moment."""
        hold_while_cleaning(self)


def schur_complement(
    B: PETSc.Mat, adjoint: PETSc.Mat, H: Apply, more: Callable[[Array], Array] | None = None
) -> PETSc.Mat:
    """`B H Bᴴ`, plus any further operator on arrays. Collective."""
    rows = B.getSizes()[0]
    return PETSc.Mat().createPython((rows, rows), _Product(B, adjoint, H, more), comm=B.comm)


def interface_solver(S: PETSc.Mat, preconditioner: object, prefix: str) -> PETSc.KSP:
    """A KSP for `S`, with the given context as its Python PC. Collective."""
    ksp = PETSc.KSP().create(S.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(S)
    ksp.getPC().setType(PETSc.PC.Type.PYTHON)
    ksp.getPC().setPythonContext(preconditioner)
    return ksp
