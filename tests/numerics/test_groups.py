"""Sums by group and connected sets, against plain loops and SciPy."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from zijax.compilation.host import host
from zijax.numerics.groups import connected_sets, sum_by


@pytest.mark.parametrize(("codes", "sums"), [([2, 0, 0, 1], [6, 8, 1]), ([5, -1, 0, 2], [6, 0, 9])])
def test_a_code_outside_the_groups_counts_with_the_nearest(codes, sums):
    with host():
        assert sum_by(np.array([1.0, 2, 4, 8]), np.array(codes), 3).tolist() == sums


@pytest.mark.parametrize("edges", [0, 100, 250, 2000, "a shuffled chain"])
def test_connected_sets_are_scipys(edges):
    rng, count = np.random.default_rng(1), 500
    if isinstance(edges, str):
        order = rng.permutation(count)
        left, right = order[:-1], order[1:]
    else:
        left, right = rng.integers(count, size=(2, edges))
    graph = sparse.coo_array((np.ones(len(left)), (left, right)), shape=(count, count))
    labels = connected_components(graph, directed=False)[1]
    firsts = np.unique(labels, return_index=True)[1]
    np.testing.assert_array_equal(connected_sets(left, right, count), firsts[labels])
