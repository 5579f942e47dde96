"""A tied bilinear form and the KSP that inverts it: what linear and nonlinear problems share."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_mortar.arrays import Array, Bools, Ints
from dolfinx_mortar.errors import FloatingPartError, check_choice
from dolfinx_mortar.la.petsc_garbage import clean_up_after
from dolfinx_mortar.la.petsc_options import problem_options
from dolfinx_mortar.meshes.assembly import Domain
from dolfinx_mortar.meshes.stack import MeshStack
from dolfinx_mortar.mortar.constraints.tied_dofs import Constraints
from dolfinx_mortar.mortar.constraints.tractions import Multipliers
from dolfinx_mortar.mortar.coupling import Coupling
from dolfinx_mortar.mortar.geometry import InterfaceGeometry
from dolfinx_mortar.multigrid.coarsening.nested_meshes import NestedMeshes
from dolfinx_mortar.multigrid.fine_space import FineSpace
from dolfinx_mortar.parallel.components import local_components
from dolfinx_mortar.parallel.routing import distinct_everywhere, global_any
from dolfinx_mortar.solvers.methods import Method, OnCondensed, Operands
from dolfinx_mortar.solvers.saddle_methods import Block, Subspace
from dolfinx_mortar.spaces.rigid_motions import RigidMotions
from dolfinx_mortar.spaces.stack import SpaceStack
from dolfinx_mortar.spaces.stack_nodes import StackNodes, has_one_field
from dolfinx_mortar.system.assembly import MatrixAssembler
from dolfinx_mortar.system.condensation import CondensedSystem, Condenser
from dolfinx_mortar.system.floating import FloatingParts
from dolfinx_mortar.system.forms import Forms, SortedForms
from dolfinx_mortar.system.motion_basis import MotionBasis
from dolfinx_mortar.system.null_space import Motions, MotionSearch
from dolfinx_mortar.timing import iteration_progress, timed

_METHODS = ("multigrid", "direct", "block", "subspace_cg")


def check_arguments(
    coupling: Coupling | None, prefix: str, method: str, methods: Sequence[str] = _METHODS
) -> None:
    """Check what every problem is given."""
    check_choice("method", method, methods)
    if not isinstance(coupling, Coupling | None):
        raise TypeError(f"`coupling` must be a Coupling, not {type(coupling).__name__}.")
    if not prefix:
        raise ValueError("The PETSc options prefix cannot be empty.")


class TiedOperator:
    """Collective throughout.

    Attributes:
        stack: The spaces of the unknowns.
        coupling: Their ties, if there are any.
        geometry: Those ties' geometry, as of the last assembly.
        meshes: The meshes.
        nodes: Their nodes, if there is just one field.
        method: After `configure`, the solver.
        system: The condensed system, once it has been assembled.
        floating: Its free motions, if it has any.
    """

    method: Method
    geometry: InterfaceGeometry | None

    def __init__(
        self,
        a: SortedForms,
        P: Forms | None,
        coupling: Coupling | None,
        stack: SpaceStack,
        prefix: str,
        options: Mapping[str, Any] | None,
        **compiler: Any,
    ) -> None:
        self.stack, self.coupling, self.geometry = stack, coupling, None
        if coupling is None:
            self.meshes = MeshStack(list({id(V.mesh): V.mesh for V in stack.spaces}.values()))
        else:
            for field in coupling._fields:
                field.check_in(stack)
            self.meshes, self.geometry = coupling.geometry.meshes, coupling.geometry
        clean_up_after(self, *(V.mesh.comm for V in stack.spaces))
        self.prefix, self._options = prefix, dict(options or {})
        forms = [a] if P is None else [a, SortedForms.of(P, "P", 2)]
        self._assemblers = [MatrixAssembler(form, stack, coupling, **compiler) for form in forms]
        self.nodes = self._survey()
        self._default_sides: Ints | None = None
        self.system: CondensedSystem | None = None
        self.floating: FloatingParts | None = None
        self._search: MotionSearch | None = None

    def _survey(self) -> StackNodes | None:
        stack, meshes = self.stack, self.meshes
        return StackNodes(stack, meshes) if has_one_field(stack, meshes) else None

    @contextmanager
    def options(self) -> Iterator[None]:
        """Have the user's options in PETSc's database, behind those of the command line."""
        with problem_options(self.prefix, self._options):
            yield

    def configure(
        self, solver: PETSc.KSP | PETSc.SNES, method: str, coarse_meshes: Sequence[Domain] | None
    ) -> None:
        """Set up a KSP, or a SNES and its KSP, for a method and then from the options."""
        nodes, levels = self.nodes, None
        if coarse_meshes is not None and (nodes is None or method not in ("multigrid", "block")):
            raise ValueError(
                '`coarse_meshes` serves the methods "multigrid" and "block", for one field.'
            )
        if coarse_meshes is not None:
            levels = NestedMeshes.below(self.stack.spaces, coarse_meshes)
        solver.setOptionsPrefix(self.prefix)
        with self.options():
            if method in ("multigrid", "direct"):
                iterated = nodes if method == "multigrid" else None
                self.use(OnCondensed(solver, self.stack, iterated, levels))
            elif nodes is None:
                raise ValueError(
                    f'The method "{method}" serves problems with one field. Use method="direct".'
                )
            else:
                self.use(Block(solver, nodes, levels) if method == "block" else Subspace(solver))

    def use(self, method: Method) -> None:
        """Solve by a method that is configured."""
        self.method = method
        method.ksp.setErrorIfNotConverged(False)  # A ConvergenceError says more.
        method.shown.setConvergenceHistory(reset=True)
        method.shown.setMonitor(iteration_progress)
        self._condensers = [
            Condenser(self.stack.block_size, sparse=method.needs_sparse) for _ in self._assemblers
        ]

    def _check_diagonal(self, diagonal: Array, fixed: Bools) -> None:
        comm, nodes = self.stack.comm, self.nodes
        bad = ~np.isfinite(diagonal) | ((diagonal == 0) & ~fixed & (nodes is not None))
        if not global_any(comm, bad):
            return
        fault = "not finite"
        if nodes is not None:
            here = nodes.parts[bad.reshape(-1, nodes.block_size).any(axis=1)]
            parts = distinct_everywhere(comm, here).tolist()
            fault = f"zero or {fault} in parts {parts}"
        raise ValueError(
            f"The matrix has diagonal entries that are {fault}. Check the coefficients, and that"
            " the form covers every cell."
        )

    def _constraints(self, fixed: Bools, *, keep_sides: bool) -> Constraints:
        if self.coupling is None:
            return Constraints.without_ties(self.stack, fixed, self._last_constraints())
        geometry, diagonal = self.coupling.geometry, self._assemblers[0].part_diagonal
        if geometry is not self.geometry:
            self.geometry, self.nodes = geometry, self._survey()
            self._default_sides = self.system = None
            if self.method.multigrid is not None and self.nodes is not None:
                self.method.multigrid._context.fine = FineSpace.from_nodes(self.nodes)
        if self._default_sides is None or not keep_sides:
            self._default_sides = geometry.default_sides(self.stack, diagonal)
        given = (self.stack, self._default_sides, fixed, self._last_constraints())
        return self.coupling._constraints(*given)

    def _last_constraints(self) -> Constraints | None:
        return None if self.system is None else self.system.constraints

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
        self.method.ksp.setOperators(self.system.matrix, self._preconditioning.stand_in)
        return self.system

    def _groups(self, with_ties: bool) -> Ints:
        """The group of each part, among those that act on each other."""
        assert self.system is not None
        forms, tied = self._assemblers[0].interface, self.system.constraints.non_mortar >= 0
        links = [
            interface.parts
            for k, interface in enumerate(self.coupling.interfaces if self.coupling else [])
            if (tied[k] and with_ties) or forms.acts_on(interface)
        ]
        count = int(self.meshes.part_offsets[-1])
        return local_components(count, np.array(links, dtype=np.int64).reshape(-1, 2))[1]

    def bodies(self, with_ties: bool) -> RigidMotions:
        """The groups of parts that act on each other, through forms and perhaps through ties."""
        assert self.nodes is not None
        return RigidMotions(self.nodes, self._groups(with_ties))

    def motion_search(
        self, constraints: Constraints | None = None, *, whole_groups: bool = False
    ) -> MotionSearch:
        """The search for free motions of each part by itself, or of all that act on each other."""
        assert self.system is not None
        constraints = constraints or self.system.constraints
        if self._search is None or self._search.constraints is not constraints:
            basis = MotionBasis(self.stack, self.meshes, self.nodes)
            self._search = MotionSearch(basis, np.arange(self.meshes.part_offsets[-1]), constraints)
        if whole_groups:
            return MotionSearch(self._search.basis, self._groups(True), constraints)
        return self._search

    @timed("check supports")
    def find_floating(self) -> None:
        """Find the motions that nothing resists."""
        assert self.system is not None
        search = self.motion_search()
        if len(motions := search(self.system)):
            self.floating = FloatingParts(search, motions, self.system)

    def floating_groups(self) -> Motions | None:
        """The free motions of whole groups of parts, in a problem with one field."""
        assert self.system is not None
        if self.floating is None or self.nodes is None:
            return None
        return self.motion_search(whole_groups=True)(self.system) or None

    def refuse_floating_groups(self, advice: str = "") -> None:
        """Raise if there are such motions, which are most often a mistake."""
        if (motions := self.floating_groups()) is not None:
            raise FloatingPartError(
                f"Nothing holds {motions.name(0)}: {motions.kind(0)} can be added to the solution"
                " there. Add Dirichlet conditions that prevent it, or a tie to a part that is"
                f" held{advice}."
            )

    def may_hold(self) -> bool:
        """Whether there are free motions without springs, and the user does not rely on that."""
        if self.system is None or self.floating is None or self.floating.springs is not None:
            return False
        return self.method.takes_springs and not self.system.matrix.getNullSpace().handle

    def hold_floating(self, *, always: bool = False) -> None:
        """Hold the free motions by springs; by default only if needed, as they slow iterations."""
        if self.system is None or (floating := self.floating) is None:
            return
        if always or (self.may_hold() and (self.method.needs_springs or not floating.two_sided)):
            floating.hold(self.system, self._preconditioning, stiffness=self.method.stiffness)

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
        assert self.system is not None
        with self.options():
            self.method.set_up(
                Operands(self.system, self._preconditioning, self.nodes, self.bodies)
            )

    def multipliers(self, forces: Array) -> Multipliers | None:
        """The multipliers that balance the untied residual `A u - b`, if there is a coupling."""
        assert self.system is not None
        if (geometry := self.geometry) is None:
            return None
        return Multipliers(geometry.meshes, geometry.overlap, self.system.constraints, forces)
