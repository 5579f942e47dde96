"""The check for DOLFINx, which cannot be a declared dependency because it is not on PyPI."""

from importlib import import_module

_HOW_TO_GET_IT = """\
dolfinx_mortar needs DOLFINx 0.11 or later with petsc4py, but {problem}.
Get it in one of these ways:
  - on x86-64 Linux, in a clone of dolfinx_mortar:  pip install ".[wheels]"
  - conda install -c conda-forge fenics-dolfinx petsc4py mpich
  - Spack, or the Docker image dolfinx/dolfinx: see https://github.com/FEniCS/dolfinx"""


def check() -> None:
    """Import the FEniCSx stack, MPI first as the wheels require, or explain how to get it."""
    try:
        modules = [import_module(name) for name in ("mpi4py.MPI", "dolfinx", "petsc4py.PETSc")]
    except ImportError as error:
        raise ImportError(_HOW_TO_GET_IT.format(problem=f"the import failed ({error})")) from error
    version = modules[1].__version__
    if tuple(int(number) for number in version.split(".")[:2]) < (0, 11):
        raise ImportError(_HOW_TO_GET_IT.format(problem=f"this is DOLFINx {version}"))
