"""How a KSP is set up to solve the condensed system as it is."""

from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

from dolfinx_mortar.mortar.spaces import SpaceStack
from dolfinx_mortar.multigrid.coarsening import Coarsening
from dolfinx_mortar.multigrid.krylov import RELATIVE_TOLERANCE
from dolfinx_mortar.multigrid.preconditioner import Multigrid, attach_multigrid
from dolfinx_mortar.parallel.factorisations import FACTORISATIONS, factorise, set_factorisation
from dolfinx_mortar.parallel.petsc_options import options_set, options_under
from dolfinx_mortar.problems.condensation import CondensedSystem
from dolfinx_mortar.problems.convergence import solve_or_raise
from dolfinx_mortar.problems.fields import split_fields
from dolfinx_mortar.problems.nodes import StackNodes
from dolfinx_mortar.problems.rigid_motions import RigidMotions
from dolfinx_mortar.saddle.direct import CondensedInverse


@dataclass(frozen=True)
class Operands:
    """What a method is set up for.

    Attributes:
        system: The system.
        preconditioning: That of the form `P`, or else the same.
        nodes: Their nodes, if there is just one field.
        bodies: Gives the groups of parts that act on each other, with or without the ties.
    """

    system: CondensedSystem
    preconditioning: CondensedSystem
    nodes: StackNodes | None
    bodies: Callable[[bool], RigidMotions]


class Method:
    """Base of the methods. Collective throughout; the user's options must be in the database.

    Attributes:
        needs_sparse: Whether it needs the condensed matrix's entries.
        ksp: The solver of the condensed system.
        shown: The one that the user sees.
        multigrid: The semi-geometric multigrid in it, if there is any.
    """

    needs_sparse = True

    def __init__(self, solver: PETSc.KSP | PETSc.SNES) -> None:
        self.ksp = self.shown = solver if isinstance(solver, PETSc.KSP) else solver.getKSP()
        self.multigrid: Multigrid | None = None

    def set_up(self, operands: Operands) -> None:
        """Build the preconditioner."""
        raise NotImplementedError

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve, or raise a `ConvergenceError`."""
        solve_or_raise(self.ksp, b, x)


class OnCondensed(Method):
    """The methods `"multigrid"` and `"direct"`, and any PC that the options choose instead."""

    def __init__(
        self,
        solver: PETSc.KSP | PETSc.SNES,
        stack: SpaceStack,
        nodes: StackNodes | None,
        coarsening: Coarsening | None,
    ) -> None:
        """Without `nodes`, the default is a factorisation."""
        super().__init__(solver)
        ksp, prefix = self.ksp, solver.getOptionsPrefix()
        chosen = options_under(prefix).get("pc_type")
        self._factorisation = chosen if chosen in FACTORISATIONS else None
        self._direct = chosen in FACTORISATIONS or (nodes is None and chosen is None)
        if nodes is None:
            ksp.setType(PETSc.KSP.Type.PREONLY if self._direct else PETSc.KSP.Type.GMRES)
            ksp.setTolerances(rtol=RELATIVE_TOLERANCE)
        else:
            multigrid = attach_multigrid(ksp, nodes.fine_space(), coarsening=coarsening)
            self.multigrid = multigrid if chosen in (None, "mg") else None
        if self._direct or nodes is None:
            set_factorisation(ksp.getPC(), self._factorisation or "lu")
        with options_set(prefix, {"pc_type": "python"} if self.multigrid else {}):
            solver.setFromOptions()
        if chosen == "fieldsplit":
            split_fields(ksp.getPC(), stack)

    def set_up(self, operands: Operands) -> None:
        """As in `Method`."""
        pc, system = self.ksp.getPC(), operands.preconditioning
        direct = self._direct and pc.getType() in (*FACTORISATIONS, PETSc.PC.Type.PYTHON)
        if direct and not system.constraints.explicit:
            inverse = CondensedInverse(system.saddle(), pc.getOptionsPrefix(), self._factorisation)
            pc.setType(PETSc.PC.Type.PYTHON)
            pc.setPythonContext(inverse)
        elif direct:
            factorise(pc, self._factorisation)
        elif pc.getType() == PETSc.PC.Type.GAMG and operands.nodes is not None:
            operands.bodies(True).attach(system.sparse)
        pc.setUp()
