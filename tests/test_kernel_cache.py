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


def test_a_kernel_is_compiled_anew_when_one_that_it_calls_changes(tmp_path):
    package = tmp_path / "package"
    (package / "_jit").mkdir(parents=True)
    shutil.copy(ROOT / "dolfinx_mortar" / "_jit" / "cache.py", package / "_jit")
    (package / "caller.py").write_text(CALLER)

    def result_and_hits():
        return run(sys.executable, "-B", "-c", PROGRAM, cwd=tmp_path, NUMBA_CACHE_DIR="").split()

    (package / "callee.py").write_text(CALLEE.format(1))
    assert result_and_hits() == ["2", "0"]
    os.utime(package / "caller.py", (0, 0))
    assert result_and_hits() == ["2", "1"]
    (package / "callee.py").write_text(CALLEE.format(3))
    assert result_and_hits() == ["6", "0"]
