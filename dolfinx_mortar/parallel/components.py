"""Connected components of a graph that is spread over the ranks."""

from typing import Any

import numpy as np

from dolfinx_mortar._jit import inline_kernel, kernel
from dolfinx_mortar.arrays import Ints
from dolfinx_mortar.parallel.routing import Scatter, global_any


@inline_kernel
def join(parent: Ints, a: Any, b: Any) -> None:
    """Merge the sets of `a` and `b`, by Rem's method: no item comes before its parent."""
    while parent[a] != parent[b]:
        if parent[a] < parent[b]:
            a, b = b, a
        above = parent[a]
        parent[a] = parent[b]
        if above == a:
            return
        a = above


@kernel
def number_sets(parent: Ints) -> int:
    """Overwrite a forest built by `join` with set numbers, in order of their first items.

    Negative entries stay as they are. Returns the number of sets.
    """
    count = 0
    for item in range(len(parent)):
        if parent[item] == item:
            parent[item] = count
            count += 1
        elif parent[item] >= 0:
            parent[item] = parent[parent[item]]
    return count


@kernel
def _join_rows(parent: Ints, groups: Ints) -> None:
    for row in range(groups.shape[0]):
        for k in range(1, groups.shape[1]):
            join(parent, groups[row, 0], groups[row, k])


def local_components(size: int, groups: Ints) -> tuple[int, Ints]:
    """Count and numbering of the components of `size` items joined by the rows of `groups`."""
    parent = np.arange(size, dtype=np.int32)
    _join_rows(parent, np.array(groups, dtype=np.int32, order="C"))
    return number_sets(parent), parent


def spread_minimum(ghosts: Scatter, component: Ints, labels: Ints) -> None:
    """Lower each local component's label to the least of its global component, in place.

    Collective. Takes as many rounds as a component crosses ranks in a row.

    Args:
        ghosts: The items that are copies of other ranks' items.
        component: Local component of each owned item, then of each ghost.
        labels: One for each local component.
    """
    of_ghosts, of_shared = component[ghosts.layout.owned :], component[ghosts.requested]
    while True:
        before = labels.copy()
        np.minimum.at(labels, of_shared, ghosts.route.forward(labels[of_ghosts]))
        np.minimum.at(labels, of_ghosts, ghosts.route.reverse(labels[of_shared]))
        if not global_any(ghosts.layout.comm, labels != before):
            return


def component_minima(ghosts: Scatter, groups: Ints, labels: Ints) -> Ints:
    """Least label in the global component of each item, owned ones first. Collective."""
    count, component = local_components(len(labels), groups)
    least = np.full(count, np.iinfo(np.int64).max)
    np.minimum.at(least, component, labels)
    spread_minimum(ghosts, component, least)
    return least[component]
