"""Fixtures that keep the ranks in step."""

import os
import shutil
import sys
import tempfile
import zlib
from collections import defaultdict
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from dolfinx_mortar.multigrid.fields import inverse
from dolfinx_mortar.solvers import mixed

pytest_plugins = ["compiling", "sharing"]

# The same examples on every rank and in every run.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Hypothesis also draws the constants of the modules that are loaded, which differ between ranks.
if hasattr(providers, "_get_local_constants"):
    providers._get_local_constants = lambda: providers._local_constants

# A first compilation would speak up in tests that expect silence.
os.environ["DOLFINX_MORTAR_PROGRESS"] = "off"


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if MPI.COMM_WORLD.rank > 0:
        config.pluginmanager.get_plugin("terminalreporter")._tw.write = lambda *_, **__: None


def pytest_addoption(parser):
    parser.addoption("--all-cases", action="store_true", help="run every case on several ranks too")


def sample(cases, ranks):
    """A fixed choice among the cases of one test, which differs with the number of ranks."""
    if cases[0].get_closest_marker("unsampled"):
        return cases
    # The complex build gets more, since CI does not run it on one rank.
    is_complex = np.issubdtype(dolfinx.default_scalar_type, np.complexfloating)
    count = max(len(cases) // 5, 3) if is_complex else max(len(cases) // 12, 1)
    return sorted(cases, key=lambda item: zlib.crc32(f"{item.name} on {ranks}".encode()))[:count]


def pytest_collection_modifyitems(config, items):
    """On several ranks, leave out the tests that do no parallel work, and thin the others."""
    ranks, by_test = MPI.COMM_WORLD.size, defaultdict(list)
    if ranks > 1:
        whole = config.getoption("--all-cases")
        for item in items:
            if not any(map(item.get_closest_marker, ["serial"] if whole else ["serial", "long"])):
                by_test[item.function].append(item)
        kept = {
            item
            for cases in by_test.values()
            for item in (cases if whole else sample(cases, ranks))
        }
        config.hook.pytest_deselected(items=[item for item in items if item not in kept])
        items[:] = [item for item in items if item in kept]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """End a parallel run at its first failure, since the other ranks may be waiting."""
    report = yield
    if report.failed and MPI.COMM_WORLD.size > 1:
        item.config.pluginmanager.get_plugin("capturemanager").suspend_global_capture()
        print(f"\nFAILED on rank {MPI.COMM_WORLD.rank}: {item.nodeid}", file=sys.stderr)
        print(report.longreprtext, file=sys.stderr, flush=True)
        MPI.COMM_WORLD.Abort(1)
    return report


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    comm = MPI.COMM_WORLD
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.fixture
def small_problems_count_as_large(monkeypatch):
    """Mixed problems in 2D are iterated on, and warn if factorised, whatever their size."""
    monkeypatch.setitem(mixed.SMALLEST_ITERATED, 2, 0)
    monkeypatch.setitem(inverse.LARGE, 2, 0)


@pytest.fixture
def public_meshes():
    """The folder with JuliaFEM's Abaqus files."""
    if "DOLFINX_MORTAR_MESHES" not in os.environ:
        pytest.skip("DOLFINX_MORTAR_MESHES does not name the folder of the public test meshes")
    return Path(os.environ["DOLFINX_MORTAR_MESHES"])
