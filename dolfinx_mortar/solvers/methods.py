"""How a KSP is set up to solve the condensed system as it is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.la.convergence import solve_or_raise
from dolfinx_mortar.la.factorisations import (
    FACTORISATIONS,
    ScaledFactors,
    factorise,
    set_factorisation,
)
from dolfinx_mortar.la.krylov import Supervisor
from dolfinx_mortar.la.petsc_options import options_set, options_under
from dolfinx_mortar.la.stopping import RELATIVE_TOLERANCE, SINGLE_STEP, unbind_minres
from dolfinx_mortar.multigrid.coarsening.protocol import Coarsening
from dolfinx_mortar.multigrid.fine_space import FineSpace
from dolfinx_mortar.multigrid.preconditioner import Cycling, Multigrid, attach_multigrid
from dolfinx_mortar.solvers.saddle.direct import CondensedInverse
from dolfinx_mortar.spaces.fields import split_fields
from dolfinx_mortar.spaces.rigid_motions import RigidMotions
from dolfinx_mortar.spaces.stack import SpaceStack
from dolfinx_mortar.spaces.stack_nodes import StackNodes
from dolfinx_mortar.system.condensation import CondensedSystem

# A stiff spring adds a mode with a spike, which costs multigrid a few steps. A soft one leaves the
# motion smooth, and so within the coarse spaces.
_SOFT = 1e-2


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
        needs_springs: Whether it needs springs to hold the free motions.
        takes_springs: Whether it may be given them unasked, unlike a PC of the user's choice.
        stiffness: That of the springs, as a share of the diagonal.
        ksp: The solver of the condensed system.
        shown: The one that the user sees.
        multigrid: The semi-geometric multigrid in it, if there is any.
        supervisor: That of the KSP's solves, if it has one.
    """

    needs_sparse = needs_springs = takes_springs = True
    stiffness = 1.0

    def __init__(self, solver: PETSc.KSP | PETSc.SNES) -> None:
        self.ksp = self.shown = solver if isinstance(solver, PETSc.KSP) else solver.getKSP()
        self.multigrid: Multigrid | None = None
        self.supervisor: Supervisor | None = None
        self._measure: dict[str, Any] = {}

    def set_up(self, operands: Operands) -> None:
        """Build the preconditioner."""
        raise NotImplementedError

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve, or raise a `ConvergenceError`."""
        solve_or_raise(self.ksp, b, x, supervisor=self.supervisor, **self._measure)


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
            ksp.setTolerances(rtol=RELATIVE_TOLERANCE, atol=0)
        else:
            multigrid = attach_multigrid(ksp, FineSpace.from_nodes(nodes), coarsening=coarsening)
            self.multigrid = multigrid if chosen in (None, "mg") else None
            self.supervisor = multigrid._context.supervisor
        self.needs_springs = self._direct
        self.takes_springs = self._direct or self.multigrid is not None
        self.stiffness = _SOFT if self.multigrid else 1.0
        if self._direct or nodes is None:
            set_factorisation(ksp.getPC(), self._factorisation or "lu")
        fixed = {"pc_type": "python"} if self.multigrid else {}
        if self.multigrid and options_under(prefix).get("ksp_type") in SINGLE_STEP:
            fixed["ksp_type"] = ksp.getType()  # One cycle is no solution.
        with options_set(prefix, fixed):
            solver.setFromOptions()
        if chosen == "fieldsplit":
            split_fields(ksp.getPC(), stack)

    def set_up(self, operands: Operands) -> None:
        """As in `Method`."""
        pc, system = self.ksp.getPC(), operands.preconditioning
        direct = self._direct and pc.getType() in (*FACTORISATIONS, PETSc.PC.Type.PYTHON)
        if operands.nodes is None:  # The fields' residuals have different units.
            weights = 1 / np.sqrt(np.abs(operands.system.diagonal))
            self._measure = {"weights": weights, "entries": operands.system.sparse}
        if direct and not system.constraints.explicit:
            inverse = CondensedInverse(system.saddle(), pc.getOptionsPrefix(), self._factorisation)
            pc.setType(PETSc.PC.Type.PYTHON)
            pc.setPythonContext(inverse)
        elif direct and operands.nodes is None:
            self._scale_factors(pc)
        elif direct:
            factorise(pc, self._factorisation)
        elif pc.getType() == PETSc.PC.Type.GAMG and operands.nodes is not None:
            operands.bodies(True).attach(system.sparse)
        unbind_minres(self.ksp)
        self._supervise(self.ksp.getPC())
        self.ksp.getPC().setUp()

    def _scale_factors(self, pc: PETSc.PC) -> None:
        """Put the factorisation that a PC is inside one that scales the matrix."""
        if pc.getType() in FACTORISATIONS:
            outer = PETSc.PC().createPython(ScaledFactors(pc, self._factorisation), pc.comm)
            outer.setOptionsPrefix(pc.getOptionsPrefix())
            outer.setOperators(*pc.getOperators())
            self.ksp.setPC(outer)

    def _supervise(self, pc: PETSc.PC) -> None:
        """Have the method chosen even if our multigrid, which sees to that, has been replaced."""
        ours = pc.getType() == PETSc.PC.Type.PYTHON and isinstance(pc.getPythonContext(), Cycling)
        if not ours and self.supervisor is not None and self.supervisor.chooses(self.ksp):
            self.ksp.setPreSolve(self.supervisor.before)
            self.ksp.setPostSolve(self.supervisor.after)
