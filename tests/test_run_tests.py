"""Jobs that share the tests run each of them once, and any failure fails the whole run."""

import shutil
import sys

import pytest
from programs import ROOT, run

pytestmark = pytest.mark.serial

TESTS = """
import os, pytest
from mpi4py import MPI

@pytest.mark.parametrize("case", range(2))
def test_it(case):
    with open("log", "a") as log:
        print(__name__, case, MPI.COMM_WORLD.rank, file=log)
    if (__name__, case, MPI.COMM_WORLD.rank) == ("test_1", 1, 1):
        {}
"""


def run_jobs(folder, statement, succeeds):
    for name in ("conftest.py", "compiling.py", "sharing.py"):
        shutil.copy(ROOT / "tests" / name, folder)
    for number in range(4):
        (folder / f"test_{number}.py").write_text(TESTS.format(statement))
    command = sys.executable, ROOT / "scripts" / "run_tests.py", "--ranks", "2", "--all-cases"
    return run(*command, cwd=folder, succeeds=succeeds, PYTEST_ADDOPTS="")


def test_every_case_runs_once_on_each_rank(tmp_path):
    run_jobs(tmp_path, "pass", succeeds=True)
    expected = [f"test_{k} {case} {rank}" for k in range(4) for case in (0, 1) for rank in (0, 1)]
    assert sorted((tmp_path / "log").read_text().splitlines()) == expected


def test_a_failure_on_one_rank_of_one_job_fails_the_run(tmp_path):
    output = run_jobs(tmp_path, "assert False", succeeds=False)
    assert "FAILED: the jobs" in output
    assert "test_3 1 0" in (tmp_path / "log").read_text()
