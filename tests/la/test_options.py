"""Whose options count, when a stock problem has used the same prefix before."""

import gc
import weakref
from itertools import count

import dolfinx.fem.petsc
import pytest
from petsc4py import PETSc
from physics import body_load, clamp, largest, space, stiffness
from solving import on_left, unit_mesh

import dolfinx_mortar as dm

ROUGH = {
    "ksp_type": "richardson",
    "pc_type": "jacobi",
    "ksp_rtol": 0.1,
    "ksp_atol": 1e-3,
    "ksp_max_it": 3,
    "ksp_norm_type": "none",
    "ksp_error_if_not_converged": False,
    "mg_levels_ksp_max_it": 4,
}
_numbers = count()


class Problems:
    """Problems that share a prefix."""

    def __init__(self):
        self.prefix, self.V = (
            f"shared{next(_numbers)}_",
            space(unit_mesh("triangle", 30), "poisson"),
        )
        self.database = PETSc.Options(self.prefix)

    def make(self, kind, options):
        given = {"bcs": [clamp(self.V, on_left)], "petsc_options": options}
        return kind(stiffness(self.V), body_load(self.V), petsc_options_prefix=self.prefix, **given)

    def stock(self, options):
        return self.make(dolfinx.fem.petsc.LinearProblem, options)

    def settings(self, ours, options):
        """The method, tolerance and sweeps of a new problem, which must find the solution."""
        problem = self.make(dm.LinearProblem, options) if ours else self.stock(options)
        before = self.database.getAll()
        multigrid = problem.multigrid if ours else dm.setup_multigrid(problem.solver, self.V)
        assert largest(problem.solve().x.array) == pytest.approx(0.5, rel=1e-3)
        assert self.database.getAll() == before
        ksp = problem.solver
        assert (ksp.atol, ksp.max_it, ksp.norm_type) == (0, 2000, ksp.NormType.UNPRECONDITIONED)
        return ksp.getType(), ksp.rtol, multigrid.pc.getMGSmoother(1).max_it


@pytest.fixture
def problems():
    made = Problems()
    yield made
    for name in made.database.getAll():
        del made.database[name]


both_kinds = pytest.mark.parametrize("ours", [False, True])


@both_kinds
@pytest.mark.parametrize(
    ("options", "settings"),
    [
        (None, ("cg", 1e-8, 1)),
        ({"ksp_rtol": 1e-12}, ("cg", 1e-12, 1)),
        ({"ksp_type": "fcg", "mg_levels_ksp_max_it": 2}, ("fcg", 1e-8, 2)),
        ({"mg_levels_ksp_max_it": 4}, ("cg", 1e-8, 4)),
    ],
    ids=str,
)
def test_an_earlier_problems_options_stay_out(problems, ours, options, settings):
    problems.stock(ROUGH).solve()
    kind, *rest = problems.settings(ours, options)
    # Given options but no method, a stock problem has PETSc's own unless it read a stale one.
    assert kind == settings[0] or (not ours and options and "ksp_type" not in options)
    assert tuple(rest) == settings[1:]


@both_kinds
@pytest.mark.parametrize("first", [False, True])
def test_the_users_options_count_whenever_they_were_set(problems, ours, first):
    for turn in (True, False):
        if turn == first:
            problems.database.insertString(f"-{problems.prefix}ksp_rtol 1e-10")
            problems.database["mg_levels_ksp_max_it"] = 4 - first
        else:
            problems.stock(ROUGH)
    given = {"ksp_rtol": 1e-6, "mg_levels_ksp_max_it": 2} if ours else None
    for _ in range(2):
        assert problems.settings(ours, given) == ("cg", 1e-10, 4 - first)


@pytest.mark.parametrize("tidied", [False, True])
def test_a_stock_problem_keeps_its_own_options(problems, tidied):
    own = problems.stock({"ksp_type": "cg", "ksp_rtol": 1e-5, "mg_levels_ksp_max_it": 2})
    problems.stock(ROUGH)
    for name in ROUGH if tidied else ():  # As DOLFINx means to.
        del problems.database[name]
    multigrid = dm.setup_multigrid(own.solver, problems.V)
    own.solve()
    assert (own.solver.getType(), own.solver.rtol) == ("cg", 1e-5)
    assert multigrid.pc.getMGSmoother(1).max_it == 2


def test_a_stock_problem_ends_with_its_last_reference():
    """The garbage collector runs at different times on the ranks, and the end is collective."""
    problems = Problems()
    gc.disable()
    try:
        problem = problems.make(dolfinx.fem.petsc.LinearProblem, {"ksp_rtol": 1e-6})
        dm.setup_multigrid(problem.solver, problems.V, bcs=problem.bcs)
        problem.solve()
        alive = weakref.ref(problem)
        del problem
        assert alive() is None
    finally:
        gc.enable()
