"""Markdown tables of measured values beside published ones."""

from collections.abc import Sequence

from solvers import report


def header(title: str, *columns: str) -> None:
    """Start a table."""
    report(f"\n{title}\n\n| {' | '.join(columns)} |\n" + "| --- " * len(columns) + "|")


def cells(*values: object) -> None:
    """Print a row."""
    report(f"| {' | '.join(map(str, values))} |")


def row(
    label: str,
    measured: Sequence[float],
    published: Sequence[float],
    digits: int = 3,
    more: str = "",
) -> None:
    """Print each value with the published one in brackets; those above one get two digits."""
    pairs = zip(measured, published, strict=True)
    texts = [f"{a:.{2 if b > 1 else digits}f} ({b:g})" for a, b in pairs]
    cells(label, *texts, *[more] * bool(more))
