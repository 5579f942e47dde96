"""What the contacts exert, from their multipliers."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dolfinx_mortar.arrays import Bools, Floats
from dolfinx_mortar.contact.conditions import ContactConditions
from dolfinx_mortar.contact.pressure import vertex_forces, vertex_loads
from dolfinx_mortar.parallel.routing import global_sum


@dataclass(frozen=True)
class Tractions:
    """The multipliers of the rows of some conditions, per unit of area.

    Attributes:
        pressure: The normal one.
        shear: The tangential vector that the non-mortar side exerts.
        touching: Whether the row is at its bound.
        slipping: Whether it also slips.
    """

    pressure: Floats
    shear: Floats
    touching: Bools
    slipping: Bools


@dataclass(frozen=True)
class Reactions:
    """The results of contact. Arrays have a row for each owned node of the stack.

    Attributes:
        forces: At each vertex, the normal force on its hat function.
        vectors: Likewise the whole force.
        areas: What `forces` would be under a unit pressure.
        active: Which nodes touch.
        slipping: Which of those slip.
        resultants: For each contact instead, the total force on its non-mortar side.
    """

    forces: Floats
    vectors: Floats
    areas: Floats
    active: Bools
    slipping: Bools
    resultants: Floats

    @classmethod
    def of(cls, conditions: ContactConditions, tractions: Tractions) -> Self:
        """Those of some multipliers. Collective."""
        gaps, shares, split = conditions.gaps, conditions.shares, conditions.split
        pressure, shear = shares.apply(tractions.pressure), shares.apply(tractions.shear)
        weights = conditions.joined("weights")[:, None]
        totals = -(pressure[:, None] * conditions.joined("pushes") + weights * shear)
        whole = np.divide(totals, weights, 0 * totals, where=weights != 0)
        nodal = np.zeros((2 + whole.shape[1], len(conditions.of_field)))
        nodal[:, conditions.of_field] = [
            *vertex_loads(gaps, split(pressure)),
            *(vertex_forces(gaps, split(component)) for component in whole.T),
        ]
        marks = np.zeros((2, nodal.shape[1]), dtype=bool)
        for nodes, rows in zip(marks, (tractions.touching, tractions.slipping), strict=True):
            nodes[conditions.node[shares.apply(1.0 * rows) > 0.5]] = True
        sums = np.array([each.sum(axis=0) for each in split(totals)])
        resultants = global_sum(conditions.stack.comm, sums)
        return cls(nodal[0], nodal[2:].T, nodal[1], marks[0], marks[1], resultants)
