"""The record of a solve on one mesh after another."""

from dataclasses import dataclass
from operator import add


@dataclass(frozen=True)
class Step:
    """One level; the same on every rank.

    Attributes:
        unknowns: The dofs of the spaces, fixed ones included.
        multipliers: The number of constraints.
        iterations: The solver's steps; none for a factorisation.
        inner_iterations: The steps of inner iterations on the interfaces, in all.
        seconds: The time on the slowest rank; in an adaptive solve, from marking to estimate.
        estimate: In an adaptive solve, the estimated error as a share of the solution's norm.
        balance: In an adaptive solve, the least load of a rank over the largest.
        balance_before: The same before the parts were reassigned.
    """

    unknowns: int
    multipliers: int
    iterations: int
    inner_iterations: int
    seconds: float
    estimate: float | None = None
    balance: float | None = None
    balance_before: float | None = None


class History(list[Step]):
    """The levels, coarsest first. It prints as a table."""

    def __str__(self) -> str:
        lines = [f"{'level':>5}{'unknowns':>12}{'multipliers':>13}{'its':>7}{'inner':>7}{'s':>9}"]
        lines += [
            f"{k:>5}{step.unknowns:>12,}{step.multipliers:>13,}{step.iterations:>7}"
            f"{step.inner_iterations:>7}{step.seconds:>9.2f}"
            for k, step in enumerate(self)
        ]
        if self and self[0].estimate is not None:
            ends = [
                f"{s.estimate:>11.3e}{s.balance_before:>10.2f} to {s.balance:.2f}" for s in self
            ]
            lines = list(map(add, lines, [f"{'estimate':>11}{'balance':>18}", *ends]))
        return "\n".join(lines)
