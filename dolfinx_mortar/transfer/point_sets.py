"""Plain arrays of points, and of values at them, as spaces and functions on point meshes."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import create_point_mesh

from dolfinx_mortar.arrays import Array
from dolfinx_mortar.errors import shared_errors
from dolfinx_mortar.parallel.routing import global_any


def are_points(given: object, other: object) -> bool:
    """Whether some rank gives an array in the place of a space, beside a space. Collective."""
    if isinstance(given, fem.FunctionSpace) or not isinstance(other, fem.FunctionSpace):
        return False
    return global_any(other.mesh.comm, isinstance(given, np.ndarray | list | tuple))


def check_room(result: object, comm: MPI.Comm, name: str) -> None:
    """Raise an error unless values can be written to the array, if there is one. Collective."""
    writable = (
        isinstance(result, np.ndarray) and result.dtype.kind in "fc" and result.flags.writeable
    )
    if global_any(comm, result is not None and not writable):
        raise TypeError(f"`{name}` must be a writable array of floating-point numbers.")


def space_at(points: Any, other: fem.FunctionSpace, role: str) -> fem.FunctionSpace:
    """The space at each rank's points that has the values of another space. Collective."""
    comm, gdim = other.mesh.comm, other.mesh.geometry.dim
    with shared_errors(comm):
        x = np.array([] if points is None else points, dtype=np.float64)
        x = x.reshape(0, gdim) if x.size == 0 else x
        if x.ndim != 2 or not gdim <= x.shape[1] <= 3 or x[:, gdim:].any():
            raise ValueError(
                f"The points of the {role} must be the rows of an array with {gdim} columns, not"
                f" of one with the shape {x.shape}."
            )
        if not np.isfinite(x).all():
            raise ValueError(f"A point of the {role} has a coordinate that is not finite.")
    mesh = create_point_mesh(comm, np.ascontiguousarray(x[:, :gdim]))
    symmetry = other.ufl_element().is_symmetric or None
    return fem.functionspace(mesh, ("DG", 0, other.value_shape or None, symmetry))


def _shape(V: fem.FunctionSpace) -> tuple[int, ...]:
    whole = V.dofmap.bs == np.prod(V.value_shape)
    return (len(V.dofmap.list), *(V.value_shape if whole else (V.dofmap.bs,)))


def values_of(u: fem.Function) -> Array:
    """The values of a function on such a space, with a row for each point."""
    V = u.function_space
    return u.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list[:, 0]].reshape(_shape(V))


def function_of(values: Any, V: fem.FunctionSpace, name: str) -> fem.Function:
    """The function on such a space that has the given values. Collective."""
    with shared_errors(V.mesh.comm):
        if isinstance(values, fem.Function):
            raise TypeError(f"`{name}` must be an array with a row for each point.")
        array = np.asarray([] if values is None else values)
        if array.shape != _shape(V) and (array.size or _shape(V)[0]):
            raise ValueError(f"`{name}` has the shape {array.shape}, and needs {_shape(V)}.")
        array = array.astype(np.result_type(array, np.float64))
    complex_ = V.mesh.comm.allreduce(np.iscomplexobj(array), op=MPI.LOR)
    u = fem.Function(V, dtype=np.complex128 if complex_ else np.float64)
    u.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list[:, 0]] = array.reshape(-1, V.dofmap.bs)
    return u
