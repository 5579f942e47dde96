"""The geometric terms of contact, against differences of the conditions themselves."""

import numpy as np
import pytest
from physics import largest, space
from pressing import ELEMENTS
from rubbing import nonlinear, pair, sled

from dolfinx_mortar.contact.deformed import LargeSliding
from dolfinx_mortar.contact.reactions import Tractions


@pytest.mark.parametrize(("dim", "degree", "boxes"), ELEMENTS)
@pytest.mark.parametrize("non_mortar", [0, 1])
def test_the_derivatives_of_forces_and_gaps(dim, degree, boxes, non_mortar):
    # The wider side has the rim inside its facets. On curved facets the quadrature has errors of
    # its own, and rims are taken as straight.
    mesh, tags = sled(dim, (3, 8), boxes=boxes)
    problem = nonlinear(space(mesh, "elasticity", degree), pair(tags, non_mortar=non_mortar), [])
    model, system = vars(problem)["_model"], problem.assembler([], linearised=True)
    sliding = LargeSliding(model, system.constraints, system.diagonal, problem.values())
    x = model.nodes().points
    waves = np.random.default_rng(degree).normal(size=(2, dim, dim))
    u, du = 0.004 * np.sin(4 * x @ waves[0]).ravel(), np.sin(20 * x @ waves[1]).ravel()
    configuration = sliding(u, 0 * u)
    conditions, step = configuration.conditions, 1e-7
    touching, (gaps,) = conditions.carried, conditions.gaps
    pressure = (2 + np.sin(9 * conditions.points[:, 0])) * touching
    terms = configuration.derivatives(
        Tractions(pressure, 0 * conditions.points, touching, touching)
    )

    ahead, behind = (sliding(u + each * du, 0 * u).conditions.gaps[0] for each in (step, -step))
    of_functions, dofs = conditions.shares.apply(pressure), model.field.dofs_in(model.stack).ravel()
    forces = ahead.rows.apply_transpose(of_functions) - behind.rows.apply_transpose(of_functions)
    closing = terms.penetrations.apply(du) + gaps.rows.apply(du[dofs])
    tolerance = 1e-5 if degree == 1 and (dim == 2 or not boxes) else 0.02 if dim == 2 else 0.04
    for found, expected in [
        (terms.forces.apply(du)[dofs], forces / (2 * step)),
        (closing[touching], (behind.clearance - ahead.clearance)[touching] / (2 * step)),
    ]:
        assert largest(found - expected) < tolerance * largest(expected)
