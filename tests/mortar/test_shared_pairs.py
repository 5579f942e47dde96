"""Mortar integrals that are dealt out among the ranks."""

import numpy as np
import pytest
from blocks import COMM, block, partition_by, polar, ring, to_mesh
from patch import Patch
from physics import space
from solving import gathered

import dolfinx_mortar as dm
from dolfinx_mortar.mortar.interfaces.intersections import SharedPairs


@pytest.mark.parametrize("multiplier", ["dual", "constant"])
@pytest.mark.parametrize("rule", [lambda k, n: -1, lambda k, n: 2 * k // n], ids=["one", "two"])
def test_dealing_out_a_curved_tie_changes_nothing(monkeypatch, multiplier, rule):
    parts = [ring((0.5, 1), (1, 16, 2)), ring((1, 2), (1, 23, 3), 0.2)]
    mesh = to_mesh(parts, weld=polar, degree=2, partitioner=partition_by(rule))
    V, found = space(mesh, "poisson", 2), []
    for shared in (False, True):
        monkeypatch.setattr(SharedPairs, "is_worthwhile", lambda _, answer=shared: answer)
        found.append(gathered(dm.Coupling(V, multiplier=multiplier).matrices().constraints))
    assert abs(found[0] - found[1]).max() < 1e-12 * abs(found[0]).max()


def test_a_tie_on_one_rank_is_dealt_out_evenly_and_passes_the_patch_test(monkeypatch):
    dealt, create = [], SharedPairs.__init__

    def recorded(self, *arguments):
        create(self, *arguments)
        dealt.append(self.pairs.shape[1])

    monkeypatch.setattr(SharedPairs, "__init__", recorded)
    parts = [block([k / 2, 0, 0], [(k + 1) / 2, 1, 1], [1, n, n]) for k, n in enumerate((11, 14))]
    assert Patch(parts, "poisson", 2, partitioner=partition_by(lambda k, n: 0)).solve() < 1e-9
    assert len(dealt) == (COMM.size > 1)
    assert np.ptp(COMM.allgather(sum(dealt))) <= 1
