"""Cached kernels follow a change in any source of the package, and survive a new date."""

import os
import shutil
import sys

import pytest
from programs import ROOT, run

pytestmark = pytest.mark.serial

CALLER = """
from numba import njit
from package.callee import value
from package._jit.cache import cached

@cached
@njit
def twice():
    return 2 * value()
"""
CALLEE = """
from numba import njit

@njit
def value():
    return {}
"""
PROGRAM = "from package.caller import twice as f; print(f(), sum(f.stats.cache_hits.values()))"


@pytest.fixture
def package(tmp_path):
    (tmp_path / "package" / "_jit").mkdir(parents=True)
    shutil.copy(ROOT / "dolfinx_mortar" / "_jit" / "cache.py", tmp_path / "package" / "_jit")
    return tmp_path / "package"


def test_an_old_cache_may_name_a_type_that_has_moved(tmp_path, package):
    (package / "kernel.py").write_text(
        CALLER.replace("from package.callee import value", "")
        .replace("twice()", "twice(pair)")
        .replace("value()", "pair.a")
    )
    for module in ("old", "new"):
        (package / f"{module}.py").write_text(
            "import collections\nP = collections.namedtuple('P', 'a')"
        )
        program = f"from package import {module}, kernel; print(kernel.twice({module}.P(3)))"
        assert run(sys.executable, "-B", "-c", program, cwd=tmp_path, NUMBA_CACHE_DIR="") == "6\n"
        (package / f"{module}.py").unlink()


def test_a_kernel_is_compiled_anew_when_one_that_it_calls_changes(tmp_path, package):
    (package / "caller.py").write_text(CALLER)

    def result_and_hits():
        return run(sys.executable, "-B", "-c", PROGRAM, cwd=tmp_path, NUMBA_CACHE_DIR="").split()

    (package / "callee.py").write_text(CALLEE.format(1))
    assert result_and_hits() == ["2", "0"]
    os.utime(package / "caller.py", (0, 0))
    assert result_and_hits() == ["2", "1"]
    (package / "callee.py").write_text(CALLEE.format(3))
    assert result_and_hits() == ["6", "0"]
