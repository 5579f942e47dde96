"""Applying a load in steps, which are cut when they fail."""

import sys
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import Protocol

import numpy as np
from dolfinx import fem

from dolfinx_mortar.errors import (
    ConvergenceError,
    CouplingError,
    FloatingPartError,
    InfeasibleError,
)
from dolfinx_mortar.spaces.stack import SpaceStack


class _Solvable(Protocol):
    stack: SpaceStack

    @property
    def iterations(self) -> int: ...

    def solve(self) -> fem.Function | list[fem.Function]: ...


def load_steps(
    problem: _Solvable,
    apply: Callable[[float], object],
    steps: int | Iterable[float] = 10,
    *,
    cuts: int = 6,
    progress: bool = True,
) -> Iterator[float]:
    """Solve a problem at one load after another, and yield each that has converged. Collective.

    A step that fails is halved, and the steps after it grow again.

    Args:
        problem: A `NonlinearProblem` or a `ContactProblem`.
        apply: Sets the constants, conditions and obstacles for a value of the load parameter.
        steps: The number of equal steps from 0 to 1; or the parameter's present value, followed by
            those to reach. The present value is neither solved for nor yielded.
        cuts: How often a step may be halved.
        progress: Whether rank 0 writes a line for each attempt to the standard error.

    Raises:
        ConvergenceError: If a step fails at its smallest size. The solution and the load are then
            those of the last step that converged.
        FloatingPartError: Likewise, if the cause is that nothing holds a part.
        CouplingError: Likewise, if a node that cannot carry its condition would penetrate.
        InfeasibleError: Likewise, if Dirichlet conditions make one penetrate.
    """
    if isinstance(steps, int | np.integer):
        values = np.linspace(0, 1, max(steps, 0) + 1)
    else:
        values = np.array(list(steps) if np.iterable(steps) else steps, float)
    if values.ndim != 1 or len(values) < 2 or not np.isfinite(values).all():
        raise ValueError(f"`steps` must be a positive count or at least two values, not {steps!r}.")

    def say(text: str) -> None:
        if progress and problem.stack.comm.rank == 0:
            print(f"dolfinx_mortar: {text}", file=sys.stderr, flush=True)

    def attempts() -> Iterator[float]:
        for start, end in pairwise(values.tolist()):
            done, size = 0.0, 1.0
            while done < 1:
                share = min(done + size, 1)
                apply(value := end if share == 1 else start + share * (end - start))
                try:
                    problem.solve()
                except (
                    ConvergenceError,
                    CouplingError,
                    FloatingPartError,
                    InfeasibleError,
                ) as error:
                    apply(reached := start + done * (end - start))
                    if (size := (share - done) / 2) < 0.5**cuts:
                        raise type(error)(
                            f"The load steps got as far as {reached:g}, and even the step to"
                            f" {value:g} failed. {error}"
                        ) from error
                    say(f"load {value:g} failed; halving the step")
                    continue
                say(f"load {value:g} in {problem.iterations} steps")
                done, size = share, 2 * size
                yield value

    return attempts()
