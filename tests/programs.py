"""Running programs from a test that is itself an MPI process."""

import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def run(*command, ranks=1, succeeds=True, cwd=ROOT, **variables):
    """Output of a command, which starts an MPI job of its own."""
    launcher = re.compile("PMI|HYDI|HYDRA|MPI_LOCAL|OMPI_(COMM|APP|MCA_(ess|orte|pmix))")
    environment = {key: value for key, value in os.environ.items() if not launcher.match(key)}
    command = ["mpiexec", "-n", str(ranks), *command] if ranks > 1 else command
    result = subprocess.run(
        command, cwd=cwd, env=environment | variables, capture_output=True, text=True, check=False
    )
    assert (result.returncode == 0) == succeeds, result.stdout + result.stderr
    return result.stdout + result.stderr


def run_demo(name, *arguments, ranks=1):
    return run(sys.executable, ROOT / "demos" / name, *arguments, ranks=ranks)


def figure(output, label):
    """The number that follows a label."""
    return float(re.search(re.escape(label) + r":?\s*(-?[\d.]+(e[-+]\d+)?)", output)[1])
