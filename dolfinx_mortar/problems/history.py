"""The record of a solve on one mesh after another."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Step:
    """One level; the same on every rank.

    Attributes:
        unknowns: The dofs of the spaces, fixed ones included.
        multipliers: The number of constraints.
        iterations: The solver's steps; none for a factorisation.
        inner_iterations: The steps of inner iterations on the interfaces, in all.
        seconds: The time on the slowest rank.
    """

    unknowns: int
    multipliers: int
    iterations: int
    inner_iterations: int
    seconds: float


class History(list[Step]):
    """The levels, coarsest first. It prints as a table."""

    def __str__(self) -> str:
        lines = [f"{'level':>5}{'unknowns':>12}{'multipliers':>13}{'its':>7}{'inner':>7}{'s':>9}"]
        lines += [
            f"{k:>5}{step.unknowns:>12,}{step.multipliers:>13,}{step.iterations:>7}"
            f"{step.inner_iterations:>7}{step.seconds:>9.2f}"
            for k, step in enumerate(self)
        ]
        return "\n".join(lines)
