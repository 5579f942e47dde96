"""The public flange coupling with the multipliers on either half, against refined meshes.

One end is clamped and the other is pulled, sheared, bent or twisted. Each refinement cuts every
quadratic tetrahedron into eight, which keeps the geometry.
"""

import argparse
import os
from itertools import combinations
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from tables import cells, header

import dolfinx_mortar as dm

COMM = MPI.COMM_WORLD
SURFACES = ("FEMALE_FIXED", "MALE_FIXED", "FEMALE_TO_MALE", "MALE_TO_FEMALE")
LOADS = ("pulled", "sheared", "bent", "twisted")
ELEMENT = basix.ufl.element("Lagrange", "tetrahedron", 2, shape=(3,))
# In Basix's order of the ten nodes: a child at each corner, and four around one diagonal.
CHILDREN = [
    *([0, 9, 8, 7], [9, 1, 6, 5], [8, 6, 2, 4], [7, 5, 4, 3]),
    *([9, 4, 8, 7], [9, 4, 7, 5], [9, 4, 5, 6], [9, 4, 6, 8]),
]

#: The nodes, the cells, and for each surface the three corners of each of its facets.
type Flange = tuple[np.ndarray, np.ndarray, list[np.ndarray]]


def read(path: Path) -> Flange:
    """The whole mesh, on each rank."""
    data = dm.read_assembly(path, comm=MPI.COMM_SELF)
    domain = data.mesh
    domain.topology.create_entity_permutations()
    corners = [mesh.entities_to_geometry(domain, 2, data.find(name))[:, :3] for name in SURFACES]
    return domain.geometry.x, domain.geometry.dofmaps[0].astype(np.int64), corners


def refined(flange: Flange) -> Flange:
    """The mesh with every edge halved. The old nodes keep their numbers."""
    x, nodes, surfaces = flange
    basis, edges = ELEMENT.basix_element, np.array(basix.topology(basix.CellType.tetrahedron)[1])
    ends = np.array(CHILDREN)[:, edges].reshape(-1, 2)
    shapes = basis.tabulate(0, basis.points[ends].mean(axis=1))[0, :, :, 0]
    keys = np.sort(nodes[:, ends], axis=2) @ [len(x), 1]
    _, first, new = np.unique(keys, return_index=True, return_inverse=True)
    middles = (shapes @ x[nodes]).reshape(-1, 3)[first]
    children = np.hstack([nodes[:, CHILDREN].reshape(-1, 4), len(x) + new.reshape(-1, 6)])
    keys = np.sort(nodes[:, edges], axis=2) @ [len(x), 1]
    middle_of = dict(zip(keys.ravel().tolist(), nodes[:, 4:].ravel().tolist(), strict=True))

    def quarters(corners: np.ndarray) -> list[list[int]]:
        a, b, c = sorted(corners.tolist())
        ab, ac, bc = (middle_of[i * len(x) + j] for i, j in combinations((a, b, c), 2))
        return [[a, ab, ac], [b, ab, bc], [c, ac, bc], [ab, ac, bc]]

    facets = [np.concatenate([quarters(corners) for corners in each]) for each in surfaces]
    return np.concatenate([x, middles]), children, facets


def tagged(flange: Flange) -> tuple[mesh.Mesh, mesh.MeshTags]:
    """The distributed mesh, with the surfaces' numbers on their facets."""
    x, nodes, surfaces = flange
    mine = slice(None if COMM.rank == 0 else 0)
    domain = mesh.create_mesh(COMM, cells=nodes[mine], e=ufl.Mesh(ELEMENT), x=x[mine])
    domain.topology.create_connectivity(2, 3)
    domain.topology.create_entity_permutations()
    facets = mesh.exterior_facet_indices(domain.topology)
    corners = domain.geometry.input_global_indices[mesh.entities_to_geometry(domain, 2, facets)]
    number = {frozenset(c): k for k, each in enumerate(surfaces) for c in each.tolist()}
    values = np.array([number.get(frozenset(c), -1) for c in corners[:, :3].tolist()], np.int32)
    return domain, mesh.meshtags(domain, 2, facets[values >= 0], values[values >= 0])


def compliances(flange: Flange, side: int | None, loads: int = 4) -> tuple[list[float], int, int]:
    """The work of each load, the most iterations, and the dofs. Side 0 is the female half."""
    domain, tags = tagged(flange)
    V = fem.functionspace(domain, ("Lagrange", 2, (3,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    stress = ufl.sym(ufl.grad(u)) + 0.75 * ufl.div(u) * ufl.Identity(3)
    held, pushed = (flange[0][np.unique(each)].mean(axis=0) for each in flange[2][:2])
    along = np.eye(3)[np.abs(pushed - held).argmax()]
    across, zero = np.roll(along, 1), np.zeros(3)
    force, spin, centre = (
        fem.Constant(domain, each.astype(default_scalar_type)) for each in (zero, zero, pushed)
    )
    ds = ufl.Measure("ds", domain, subdomain_data=tags, metadata={"quadrature_degree": 4})
    L = ufl.inner(force + ufl.cross(spin, x - centre), v) * ds(1)
    problem = dm.LinearProblem(
        ufl.inner(stress, ufl.grad(v)) * ufl.dx(degree=2),
        L,
        dm.Coupling(V, interfaces=[dm.Tie((tags, 2), (tags, 3), non_mortar=side)]),
        bcs=[fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 2, tags.find(0)))],
        petsc_options_prefix="flange_",
    )
    works, iterations = [], 0
    for shift, turn in [(along, zero), (across, zero), (zero, across), (zero, along)][:loads]:
        force.value, spin.value = shift, turn
        work = fem.assemble_scalar(fem.form(ufl.replace(L, {v: problem.solve()})))
        works.append(COMM.allreduce(work).real)
        iterations = max(iterations, problem.iterations)
    return works, iterations, 3 * V.dofmap.index_map.size_global


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--refinements", type=int, default=2)
    levels = [read(Path(os.environ["DOLFINX_MORTAR_MESHES"], "flange_tet10.inp"))]
    for _ in range(parser.parse_args().refinements):
        levels.append(refined(levels[-1]))
    finest = np.array(compliances(levels[-1], None)[0])
    header("Compliance over that on the finest mesh", "dofs", "multipliers", *LOADS, "iterations")
    for level in levels[:-1]:
        for side, name in [(None, "default"), (0, "female"), (1, "male")]:
            works, iterations, dofs = compliances(level, side)
            cells(f"{dofs:,}", name, *(f"{ratio:.3f}" for ratio in works / finest), iterations)


if __name__ == "__main__":
    main()
