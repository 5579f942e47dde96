"""When the cascade leaves a level."""

from collections.abc import Callable
from math import ceil, inf, sqrt

#: Given what each step so far has gained in the square of the energy norm, whether to stop.
type Stop = Callable[[list[float]], bool]

_ROUNDING = 1e-24
_SAFETY, _LEAST_STEPS = 0.07, 4


def is_exhausted(gains: list[float]) -> bool:
    """Whether only rounding errors are left."""
    return bool(gains) and gains[-1] <= _ROUNDING * sum(gains)


def _after(count: int) -> Stop:
    return lambda gains: len(gains) >= count


def schedule(levels: int, last: int, growth: float | None, dim: int) -> list[Stop]:
    """Stops after `⌈m β^(J - j)⌉` steps on the levels `j = 1, …, J`."""
    growth = dim + 1 if growth is None else growth
    if not 2 < growth < 2**dim:
        raise ValueError(
            f"The growth is {growth}. It must exceed 2 for the error to stay bounded, and lie below"
            f" {2**dim} for the work to do so."
        )
    if not isinstance(last, int) or last < 1:
        raise ValueError(f"`iterations` is {last!r}; it must be a whole number, at least 1.")
    return [_after(ceil(last * growth**k)) for k in reversed(range(levels))]


def remaining_error(gains: list[float]) -> float:
    """An estimate of the energy norm of CG's error.

    The gains are taken to go on falling as they last did, but like a power of the step's number
    between 1.25 and 2: once the rough error is gone, that is how they fall.
    """
    if is_exhausted(gains):
        return 0.0
    if len(gains) < _LEAST_STEPS:
        return inf
    (before, last), steps = gains[-2:], len(gains)
    further = last / (before - last) if last < before else inf
    return sqrt(last * min(max(further, steps), 4 * steps))


class Termination:
    """The rule of Bornemann and Deuflhard for levels that are not known beforehand.

    With the estimates `ε` of the discretisation error and `δ` of the algebraic error, it asks for

        δⱼ ≤ δⱼ₋₁ + ρ (TOL / εⱼ₋₁ · (Nⱼ / Nⱼ₋₁)^(1/d))^((d + 1) / 2) εⱼ₋₁.

    So levels far from the tolerance are solved accurately, and the last in few steps.
    """

    def __init__(self, tolerance: float, dim: int) -> None:
        self._tolerance, self._dim, self._error = tolerance, dim, 0.0

    def stop(self, estimate: float, norm: float, growth: float) -> Stop:
        """The rule for the next level, given the last one's error and norm, and `Nⱼ / Nⱼ₋₁`."""
        closeness = self._tolerance * norm / estimate * growth ** (1 / self._dim)
        limit = self._error + _SAFETY * closeness ** ((self._dim + 1) / 2) * estimate
        return lambda gains: remaining_error(gains) <= limit

    def record(self, gains: list[float]) -> None:
        """Note how a level ended. What earlier levels left is too smooth to have shown."""
        self._error = max(self._error, remaining_error(gains))
