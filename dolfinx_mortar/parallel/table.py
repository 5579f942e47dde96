"""Dataclasses of arrays with one row for each item, which can travel between ranks."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from dolfinx_mortar.arrays import Array, Ints
from dolfinx_mortar.parallel.routing import Route


@dataclass(frozen=True, eq=False)
class Table:
    """Base of a dataclass whose fields are all arrays of the same length."""

    def columns(self) -> list[Array]:
        """The arrays, in the order of the fields."""
        return [getattr(self, field.name) for field in fields(self)]

    def __len__(self) -> int:
        return len(self.columns()[0])

    def take(self, rows: Ints) -> Self:
        """The given rows."""
        return type(self)(*(column.take(rows, axis=0) for column in self.columns()))

    def put(self, rows: Ints, other: Self) -> None:
        """Overwrite the given rows with those of another table."""
        for column, values in zip(self.columns(), other.columns(), strict=True):
            column[rows] = values

    def send(self, route: Route, *, back: bool = False) -> Self:
        """The rows that arrive when all ranks send theirs along a route, or back. Collective."""
        return type(self)(*map(route.reverse if back else route.forward, self.columns()))

    @classmethod
    def stack(cls, tables: list[Self]) -> Self:
        """The rows of several tables, one after another."""
        if len(tables) == 1:
            return tables[0]
        return cls(*map(np.concatenate, zip(*(table.columns() for table in tables), strict=True)))
