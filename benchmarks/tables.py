"""Markdown tables of measured values beside published ones."""

import argparse
from collections.abc import Callable, Sequence

from solvers import report


def print_chosen(description: str, *tables: Callable[[], None]) -> None:
    """Print the tables that the command line names, or all."""
    by_name, parser = (
        {t.__name__: t for t in tables},
        argparse.ArgumentParser(description=description),
    )
    parser.add_argument("tables", nargs="*", choices=[*by_name], help="by default, all")
    for name in parser.parse_args().tables or by_name:
        by_name[name]()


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
