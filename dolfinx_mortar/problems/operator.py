"""A tied bilinear form and the KSP that inverts it: what linear and nonlinear problems share."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Array, Bools, Ints
from dolfinx_mortar.errors import check_choice
from dolfinx_mortar.mortar.constraints.tied_dofs import Constraints
from dolfinx_mortar.mortar.constraints.tractions import Multipliers
from dolfinx_mortar.mortar.coupling import Coupling
from dolfinx_mortar.mortar.spaces import SpaceStack
from dolfinx_mortar.multigrid.krylov import RELATIVE_TOLERANCE
from dolfinx_mortar.multigrid.preconditioner import Multigrid, attach_multigrid
from dolfinx_mortar.parallel.petsc_garbage import clean_up_after
from dolfinx_mortar.parallel.petsc_options import options_set, options_under
from dolfinx_mortar.parallel.routing import global_any
from dolfinx_mortar.problems.assembly import MatrixAssembler
from dolfinx_mortar.problems.condensation import CondensedSystem, Condenser
from dolfinx_mortar.problems.factorisation import (
    FACTORISATIONS,
    SaddlePointInverse,
    factorise,
    set_factorisation,
)
from dolfinx_mortar.problems.fields import split_fields
from dolfinx_mortar.problems.floating import FloatingParts
from dolfinx_mortar.problems.forms import Forms, SortedForms
from dolfinx_mortar.problems.nodes import StackNodes, has_one_field
from dolfinx_mortar.problems.rigid_motions import RigidMotions
from dolfinx_mortar.timing import timed


def check_arguments(coupling: Coupling, prefix: str, method: str) -> None:
    """Check what every problem is given."""
    check_choice("method", method, ["multigrid", "direct"])
    if not isinstance(coupling, Coupling):
        raise TypeError(f"`coupling` must be a Coupling, not {type(coupling).__name__}.")
    if not prefix:
        raise ValueError("The PETSc options prefix cannot be empty.")


class TiedOperator:
    """Collective throughout.

    Attributes:
        stack: The spaces of the unknowns.
        multigrid: The preconditioner, if it is semi-geometric multigrid.
        system: The condensed system, once it has been assembled.
        floating: The parts in it that are held only by springs.
    """

    def __init__(
        self,
        a: SortedForms,
        P: Forms | None,
        coupling: Coupling,
        stack: SpaceStack,
        prefix: str,
        options: Mapping[str, Any] | None,
        **compiler: Any,
    ) -> None:
        for field in coupling._fields:
            field.check_in(stack)
        clean_up_after(self, stack.comm)
        self.stack, self._coupling, self._joints = stack, coupling, coupling._joints
        self._prefix, self._options = prefix, dict(options or {})
        forms = [a] if P is None else [a, SortedForms.of(P, "P", 2)]
        self._assemblers = [MatrixAssembler(form, stack, coupling, **compiler) for form in forms]
        self._condensers = [Condenser(stack.block_size) for _ in forms]
        self._nodes = self._survey()
        self._default_sides: Ints | None = None
        self._factorisation: str | None = None
        self._direct = False
        self.multigrid: Multigrid | None = None
        self.system: CondensedSystem | None = None
        self.floating: FloatingParts | None = None

    def _survey(self) -> StackNodes | None:
        meshes = self._coupling._meshes
        return StackNodes(self.stack, meshes) if has_one_field(self.stack, meshes) else None

    @contextmanager
    def options(self) -> Iterator[None]:
        """Have the user's options in PETSc's database, behind those of the command line."""
        with options_set(self._prefix, self._options, overwrite=False):
            yield

    def configure(self, solver: PETSc.KSP | PETSc.SNES, method: str) -> None:
        """Set up a KSP, or a SNES and its KSP, for a method and then from the options."""
        ksp = self._ksp = solver if isinstance(solver, PETSc.KSP) else solver.getKSP()
        solver.setOptionsPrefix(self._prefix)
        with self.options():
            chosen = options_under(self._prefix).get("pc_type")
            if method == "direct" or self._nodes is None:
                ksp.setType(
                    PETSc.KSP.Type.PREONLY if chosen in (None, *FACTORISATIONS) else "gmres"
                )
                ksp.setTolerances(rtol=RELATIVE_TOLERANCE)
                set_factorisation(ksp.getPC(), chosen if chosen in FACTORISATIONS else "lu")
                self._direct = chosen is None
            else:
                multigrid = attach_multigrid(ksp, self._nodes.fine_space())
                self.multigrid = multigrid if chosen in (None, "mg") else None
            if chosen in FACTORISATIONS:
                set_factorisation(ksp.getPC(), chosen)
                self._direct, self._factorisation = True, chosen
            with options_set(self._prefix, {"pc_type": "python"} if self.multigrid else {}):
                solver.setFromOptions()
        if chosen == "fieldsplit":
            split_fields(ksp.getPC(), self.stack)
        ksp.setErrorIfNotConverged(False)  # A ConvergenceError says more.

    def _check_diagonal(self, diagonal: Array, fixed: Bools) -> None:
        comm, nodes = self.stack.comm, self._nodes
        bad = ~np.isfinite(diagonal) | ((diagonal == 0) & ~fixed & (nodes is not None))
        if not global_any(comm, bad):
            return
        fault = "not finite"
        if nodes is not None:
            here = np.unique(nodes.parts[bad.reshape(-1, nodes.block_size).any(axis=1)])
            parts = np.unique(np.concatenate(comm.allgather(here))).tolist()
            fault = f"zero or {fault} in parts {parts}"
        raise ValueError(
            f"The matrix has diagonal entries that are {fault}. Check the coefficients, and that"
            " the form covers every cell."
        )

    def _constraints(self, fixed: Bools, *, keep_sides: bool) -> Constraints:
        joints, diagonal = self._coupling._joints, self._assemblers[0].part_diagonal
        if joints is not self._joints:
            self._joints, self._nodes = joints, self._survey()
            self._default_sides = self.system = None
            if self.multigrid is not None and self._nodes is not None:
                self.multigrid._move(self._nodes.fine_space())
        if self._default_sides is None or not keep_sides:
            self._default_sides = joints.default_sides(self.stack, diagonal)
        sides = self._coupling._non_mortar(self._default_sides)
        last = None if self.system is None else self.system.constraints
        return joints.constraints(self.stack, sides, fixed, last)

    def assemble(self, fixed: Bools, *, keep_sides: bool = False) -> CondensedSystem:
        """Assemble and condense with the present coefficients, and give the KSP the result."""
        matrices = self._matrices(fixed)
        return self._condense(matrices, self._constraints(fixed, keep_sides=keep_sides))

    def _matrices(self, fixed: Bools) -> list[PETSc.Mat]:
        matrices = [assembler() for assembler in self._assemblers]
        self._check_diagonal(self._assemblers[0].part_diagonal, fixed)
        return matrices

    def _condense(
        self, matrices: list[PETSc.Mat], constraints: Constraints, added: Array | None = None
    ) -> CondensedSystem:
        pairs = zip(self._condensers, matrices, strict=True)
        systems = [condense(A, constraints, added) for condense, A in pairs]
        self.system, self._preconditioning, self.floating = systems[0], systems[-1], None
        self._ksp.setOperators(self.system.matrix, self._preconditioning.sparse)
        return self.system

    def _motions(self, nodes: StackNodes, system: CondensedSystem) -> RigidMotions:
        forms, tied = self._assemblers[0].interface, system.constraints.non_mortar >= 0
        links = [
            i.parts for k, i in enumerate(self._coupling.interfaces) if tied[k] or forms.acts_on(i)
        ]
        count = int(self._coupling._meshes.part_offsets[-1])
        return RigidMotions(nodes, count, np.array(links, dtype=np.int64).reshape(-1, 2))

    @timed("check supports")
    def check_supports(self, *, allow_floating: bool | None = None) -> None:
        """Refuse motions that nothing resists, or hold them by springs if that is allowed.

        `allow_floating` is none for a problem that does not offer the choice.
        """
        system, nodes = self.system, self._nodes
        assert system is not None
        if nodes is None:
            if allow_floating:
                raise ValueError("`allow_floating` serves problems with one field, not mixed ones.")
            return
        motions = self._motions(nodes, system)
        if free := motions.unresisted(system.sparse, system.diagonal, system.constraints.free):
            if not allow_floating:
                hint = "; or, if the load is in balance, give `allow_floating=True`"
                motions.refuse(free[0], hint * (allow_floating is not None))
            self.floating = FloatingParts(nodes, motions, system, free)
            for held in dict.fromkeys([system, self._preconditioning]):
                held.add_springs(self.floating.springs)

    def refresh(self) -> CondensedSystem:
        """As `assemble`, within a nonlinear solve: only the rows of the free dofs change."""
        assert self.system is not None
        return self._condense(
            self._matrices(self.system.constraints.fixed),
            self.system.constraints,
            self.system.added,
        )

    def set_up(self) -> None:
        """Build the preconditioner for the system last assembled."""
        pc, system = self._ksp.getPC(), self._preconditioning
        with self.options():
            direct = self._direct and pc.getType() in (*FACTORISATIONS, PETSc.PC.Type.PYTHON)
            if direct and not system.constraints.explicit:
                pc.setType(PETSc.PC.Type.PYTHON)
                pc.setPythonContext(SaddlePointInverse(system, self._prefix, self._factorisation))
            elif direct:
                factorise(pc, self._factorisation)
            elif pc.getType() == PETSc.PC.Type.GAMG and self._nodes is not None:
                self._motions(self._nodes, system).attach(system.sparse)
            pc.setUp()

    def multipliers(self, forces: Array) -> Multipliers:
        """The multipliers that balance the untied residual `A u - b`."""
        assert self.system is not None
        joints = self._joints
        return Multipliers(joints.meshes, joints.overlap, self.system.constraints, forces)
