"""The check for DOLFINx and PETSc, which are no declared dependencies: the user's own must stay."""

from importlib import import_module

#: The oldest versions that serve. The set-up script repeats them, since it cannot import this.
DOLFINX, PETSC = (0, 11), (3, 22)

_HOW_TO_GET_IT = """\
dolfinx_mortar needs DOLFINx 0.11 or later with PETSc and petsc4py 3.22 or later, but {problem}.
Get it in one of these ways:
  - on x86-64 Linux, in a clone of dolfinx_mortar:  pip install ".[wheels]"
  - conda install -c conda-forge fenics-dolfinx petsc4py mpich
  - Spack, or the Docker image dolfinx/dolfinx: see https://github.com/FEniCS/dolfinx"""


def check_versions(dolfinx: str, petsc: str) -> None:
    """Raise an `ImportError` if one of these versions is too old."""
    for name, version, oldest in (("DOLFINx", dolfinx, DOLFINX), ("PETSc", petsc, PETSC)):
        if tuple(int(number) for number in version.split(".")[:2]) < oldest:
            raise ImportError(_HOW_TO_GET_IT.format(problem=f"this is {name} {version}"))


def check() -> None:
    """Import the FEniCSx stack, MPI first as the wheels require, or explain how to get it."""
    try:
        _, dolfinx, petsc = map(import_module, ("mpi4py.MPI", "dolfinx", "petsc4py.PETSc"))
    except ImportError as error:
        raise ImportError(_HOW_TO_GET_IT.format(problem=f"the import failed ({error})")) from error
    check_versions(dolfinx.__version__, ".".join(map(str, petsc.Sys.getVersion())))
