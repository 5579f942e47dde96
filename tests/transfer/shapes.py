"""Seeded meshes of solids, surfaces and curves, and the integral over them."""

import basix.ufl
import numpy as np
import ufl
from blocks import COMM, block, rotation, to_mesh
from dolfinx import fem
from dolfinx import mesh as dmesh

DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2}
DIMENSIONS |= {"tetrahedron": 3, "hexahedron": 3, "prism": 3}
BOXES = ("quadrilateral", "hexahedron")


def cube(cell, n, jitter=0.2, seed=0):
    """Points and cells of the unit cube, shaken within its faces."""
    dim = DIMENSIONS[cell]
    points, cells = block([0] * dim, [1] * dim, n, jitter, seed, cell in (*BOXES, "prism"))
    if cell == "prism":
        cells = cells[:, [0, 1, 2, 4, 5, 6, 3, 2, 1, 7, 6, 5]].reshape(-1, 6)
    return points, cells


def prisms(n, jitter=0.0, seed=0):
    points, cells = cube("prism", n, jitter, seed)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "prism", 1, shape=(3,)))
    share = slice(None if COMM.rank == 0 else 0)
    return dmesh.create_mesh(COMM, cells=cells[share], e=domain, x=points[share])


def bend(x):
    """A map of the unit cube onto itself."""
    return x + 0.06 * np.sin(np.pi * x) * np.cos(3 * np.roll(x, 1, axis=1))


def twist(x):
    """A multilinear map, which every mesh of boxes follows exactly."""
    return x + 0.25 * np.roll(x, 1, axis=1) * np.roll(x, 2, axis=1)


def solid(cell, n, jitter=0.2, seed=0, degree=1, transform=None):
    if cell == "prism":
        return prisms(n, jitter, seed)
    return to_mesh([cube(cell, n, jitter, seed)], transform, degree=degree)


def tilted(x):
    return np.pad(x, ((0, 0), (0, 3 - x.shape[1]))) @ rotation(3) + [3, -1, 2]


def saddle(x):
    return np.column_stack([x, 0.4 * (x[:, 0] - 0.5) ** 2 - 0.3 * (x[:, 1] - 0.4) ** 2])


def pipe(x):
    angle = 2 * np.pi * x[:, 0]
    return np.column_stack([np.cos(angle), np.sin(angle), 4 * x[:, 1]])


def torus(x):
    a, b = 2 * np.pi * x.T
    return np.column_stack([(2 + np.cos(b)) * np.cos(a), (2 + np.cos(b)) * np.sin(a), np.sin(b)])


def circle(x):
    return np.column_stack([np.cos(2 * np.pi * x), np.sin(2 * np.pi * x)])


def helix(x):
    return np.column_stack([np.cos(5 * x), np.sin(5 * x), 2 * x])


def disc(x):
    """A flat shape with a curved rim."""
    a, b = 2 * x.T - 1
    return tilted(np.column_stack([a * np.sqrt(1 - b**2 / 4), b * np.sqrt(1 - a**2 / 4)]))


def skin(cell, n, jitter=0.2, seed=0):
    """Points and cells of the surface of the cube from -1 to 1."""
    points, cells = cube(cell, n, jitter, seed)
    inside = ((points > 0) & (points < 1)).all(axis=1, keepdims=True)
    points = 2 * np.where(inside, points, np.round(points * n) / n) - 1
    faces = [np.insert(points, axis, end, axis=1) for axis in range(3) for end in (-1, 1)]
    points, cells = (
        np.concatenate(faces),
        np.concatenate([cells + k * len(points) for k in range(6)]),
    )
    _, first, numbers = np.unique(
        points.round(9) + 0.0, axis=0, return_index=True, return_inverse=True
    )
    return points[first], numbers[cells]


def manifold(shape, cell, n, jitter=0.2, seed=0, degree=1, **options):
    """The image of a unit square or interval under a map, or a `"sphere"` or `"box"`."""
    if shape in ("sphere", "box"):
        points, cells = skin(cell, n, jitter, seed)
        mesh = surface_mesh(points, cells, cell, **options)
        if degree > 1:
            variant = basix.LagrangeVariant.equispaced
            mesh = fem.interpolate_geometry(
                mesh, fem.coordinate_element(dmesh.to_type(cell), degree, variant)
            )
        if shape == "sphere":
            mesh.geometry.x[:] = mesh.geometry.x / np.linalg.norm(mesh.geometry.x, axis=1)[:, None]
        return mesh
    if shape in (pipe, torus):  # The ends must meet.
        points, cells = cube(cell, n, jitter, seed)
        inside = ((points > 0) & (points < 1)).all(axis=1, keepdims=True)
        part = np.where(inside, points, np.round(points * n) / n), cells
    else:
        part = cube(cell, n, jitter, seed)
    return to_mesh([part], weld=shape, degree=degree, **options)


def surface_mesh(points, cells, cell="triangle", comm=COMM, partitioner=None):
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(points.shape[1],)))
    share = slice(None if comm.rank == 0 else 0)
    return dmesh.create_mesh(
        comm, cells=cells[share], e=domain, x=points[share], partitioner=partitioner
    )


def total(u):
    """The integral of each component, by a rule of a high degree and without any form."""
    V, mesh = u.function_space, u.function_space.mesh
    cells, geometry = mesh.topology.index_map(mesh.topology.dim).size_local, mesh.geometry
    shapes = mesh.ufl_domain().ufl_coordinate_element().basix_element
    if V.ufl_element().is_quadrature:
        points, weights = V.ufl_element().custom_quadrature()
        values = np.eye(len(weights))
    else:
        element, flat = V.element.basix_element, mesh.topology.dim == geometry.dim
        degree = element.degree + (3 * shapes.degree if flat else 27)
        points, weights = basix.make_quadrature(
            shapes.cell_type, degree, polyset_type=element.polyset_type
        )
        values = element.tabulate(0, points)[0, :, :, 0]
    nodes = geometry.x[geometry.dofmaps[0][:cells]]
    slopes = shapes.tabulate(1, points)[1:, :, :, 0].swapaxes(0, 1)
    J = slopes @ (nodes - nodes[:, :1])[:, None]
    integrals = (np.sqrt(np.linalg.det(J @ J.mT)) * weights) @ values
    dofs = u.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list[:cells]]
    return mesh.comm.allreduce(np.einsum("ca,cak->k", integrals, dofs)).squeeze()


def spot(V, seed=0, count=6):
    """A function with random, positive values at the few dofs nearest to a random place."""
    u, comm = fem.Function(V), V.mesh.comm
    x, random = V.tabulate_dof_coordinates(), np.random.default_rng(seed)
    every = np.unique(np.concatenate(comm.allgather(x)).round(9), axis=0)
    centre = every[random.integers(len(every))] + 1e-3 * random.normal(size=3)
    radius = np.sort(np.linalg.norm(every - centre, axis=1))[min(count, len(every) - 1)]
    near = np.linalg.norm(x - centre, axis=1) < radius - 1e-8
    u.x.array[:] = np.repeat(near * (1.5 + np.sin(x @ random.normal(0, 300, 3))), V.dofmap.bs)
    u.x.scatter_forward()
    return u
