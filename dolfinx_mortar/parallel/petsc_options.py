"""Use of PETSc's global options database that leaves it as it was found."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc


def options_under(prefix: str | None) -> dict[str, Any]:
    """The options that start with `prefix`, named without it."""
    prefix = prefix or ""
    return {
        name.removeprefix(prefix): value
        for name, value in PETSc.Options().getAll().items()
        if name.startswith(prefix)
    }


@contextmanager
def options_set(
    prefix: str | None, options: Mapping[str, Any], *, overwrite: bool = True
) -> Iterator[None]:
    """Put `options` in the database for the length of the block.

    Without `overwrite` they are defaults, and those that the database has already stay.
    """
    database = PETSc.Options(prefix or None)
    before = options_under(prefix)
    changed = [name for name in options if overwrite or name not in before]
    for name in changed:
        database[name] = options[name]
    try:
        yield
    finally:
        for name in changed:
            if name in before:
                database[name] = before[name]
            else:
                del database[name]
