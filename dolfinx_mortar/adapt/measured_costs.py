"""Timing the parts of a problem."""

import time

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_mortar.adapt.balancing import PartLoads
from dolfinx_mortar.adapt.solved_mesh import SolvedMesh
from dolfinx_mortar.adapt.substitution import of_type
from dolfinx_mortar.arrays import Floats, Ints
from dolfinx_mortar.parallel.routing import distinct_everywhere, global_sum

_REPEATS = 3


def _seconds(solved: SolvedMesh, of_cell: Ints, parts: Ints) -> Floats:
    """How long the residual's integrals over each part's own cells take here."""
    integrals, V = of_type(solved.residual, "cell"), solved.u.function_space
    domains = [
        np.arange(solved.cells)
        if integral.subdomain_id() in ("everywhere", "otherwise")
        else integral.subdomain_data().indices[
            np.isin(integral.subdomain_data().values, integral.subdomain_id())
        ]
        for integral in integrals
    ]
    domains = [cells[cells < solved.cells].astype(np.int32) for cells in domains]
    form = ufl.Form([each.reconstruct(subdomain_id=k) for k, each in enumerate(integrals)])
    options = {"scalar_type": PETSc.ScalarType} | (solved.compiler["form_compiler_options"] or {})
    compiled = fem.compile_form(solved.mesh.comm, form, options, solved.compiler["jit_options"])
    data = {c: c for c in form.coefficients()}, {c: c for c in form.constants()}
    vector, seconds = np.zeros_like(solved.u.x.array), np.full(len(parts), np.inf)
    for j, part in enumerate(parts):
        cells = [(k, each[of_cell[each] == part]) for k, each in enumerate(domains)]
        given = {fem.IntegralType.cell: cells}, *data, solved.compiler["entity_maps"]
        own = fem.create_form(compiled, [V], solved.mesh, *given)
        for _ in range(_REPEATS):
            start = time.perf_counter()
            fem.assemble_vector(vector, own)
            seconds[j] = min(seconds[j], time.perf_counter() - start)
    return seconds


def seconds_per_cell(solved: list[SolvedMesh]) -> Floats:
    """For each part of the meshes in turn, the time to assemble one of its cells. Collective."""
    loads, comm = PartLoads([each.mesh for each in solved]), solved[0].mesh.comm
    seconds = np.zeros(len(loads.cells))
    for each, of_cell in zip(solved, loads.of_cell, strict=True):
        parts = distinct_everywhere(comm, of_cell)
        seconds[parts] = _seconds(each, of_cell, parts) * (loads.own[parts] > 0)
    return global_sum(comm, seconds) / loads.cells
