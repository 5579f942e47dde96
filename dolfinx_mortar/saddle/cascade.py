"""When the cascade leaves a level."""

from collections.abc import Callable
from math import ceil

#: Given what each step so far has gained in the square of the energy norm, whether to stop.
type Stop = Callable[[list[float]], bool]

_ROUNDING = 1e-24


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
