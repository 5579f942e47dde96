"""A pytest plug-in by which MPI jobs share the tests: each takes the next file that none has."""

from itertools import groupby, pairwise
from pathlib import Path

from mpi4py import MPI


def pytest_addoption(parser):
    parser.addoption("--claims", type=Path, help="an empty folder, for jobs that share the tests")


def claim(path):
    """Whether this job is the first to ask for a path. Collective."""
    first = True
    if MPI.COMM_WORLD.rank == 0:
        try:
            path.touch(exist_ok=False)
        except FileExistsError:
            first = False
    return MPI.COMM_WORLD.bcast(first)


def pytest_runtestloop(session):
    claims = session.config.getoption("--claims")
    if claims is None or session.testsfailed or session.config.option.collectonly:
        return None  # pytest's own loop deals with these.
    for number, (_, items) in enumerate(groupby(session.items, lambda item: item.path)):
        if claim(claims / str(number)):
            for item, following in pairwise([*items, None]):
                item.config.hook.pytest_runtest_protocol(item=item, nextitem=following)
    return True
