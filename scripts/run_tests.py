"""Run pytest on some ranks, in several jobs side by side. Further arguments go to pytest.

While one rank compiles a kernel or a form, the other ranks of its job wait. So each job is held to
its own share of the cores, where a rank that waits yields to one that has work.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial

# Unless told otherwise, a rank that waits spins, and Open MPI binds every job to the same cores.
YIELDING = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "50",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}
PYTEST = [sys.executable, "-m", "pytest", "-q"]


def run_job(command: list[str], jobs: int, number: int) -> int:
    """Run a command, print its lines with the job's number, and return its exit status."""
    if hasattr(os, "sched_setaffinity"):  # It binds this thread, and what the thread starts.
        cores = sorted(os.sched_getaffinity(os.getpid()))
        os.sched_setaffinity(0, cores[(number - 1) % len(cores) :: jobs])
    with subprocess.Popen(
        command,
        env=YIELDING | os.environ,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    ) as job:
        for line in job.stdout:
            print(f"[job {number}] {line.rstrip()}\n", end="", flush=True)
    return job.returncode


def main() -> None:
    """Fail if any job fails. The others finish, since one killed in FFCx would spoil its cache."""
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--ranks", type=int, default=1, help="of each job")
    parser.add_argument("--jobs", type=int, default=2, help="best one for each core")
    given, rest = parser.parse_known_args()
    if given.ranks == 1:
        # A further worker uses the core of one that waits for a kernel.
        workers = ["--numprocesses", str(given.jobs + 1), "--dist", "worksteal"]
        os.execve(sys.executable, [*PYTEST, *workers, *rest], YIELDING | os.environ)
    with tempfile.TemporaryDirectory() as claims, ThreadPoolExecutor(given.jobs) as pool:
        command = ["mpiexec", "-n", str(given.ranks), *PYTEST, f"--claims={claims}", *rest]
        statuses = list(pool.map(partial(run_job, command, given.jobs), range(1, given.jobs + 1)))
    if any(statuses):
        sys.exit(f"FAILED: the jobs have ended with the statuses {statuses}")


if __name__ == "__main__":
    main()
