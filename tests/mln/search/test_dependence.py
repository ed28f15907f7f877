import itertools

import numpy as np
import pytest
from scipy import stats

from relearn.mln.search.dependence import chi_squared, cliques, grow_shrink, strata_of


def contingency(x, y):
    table = [[np.sum((x == a) & (y == b)) for b in (0, 1)] for a in (0, 1)]
    return stats.chi2_contingency(table, correction=False)


@pytest.mark.parametrize("seed", range(3))
def test_the_statistic_is_scipys_summed_over_strata(seed):
    rng = np.random.default_rng(seed)
    x, first, second = rng.random((3, 800)) < 0.4
    y = rng.random(800) < 0.3 + 0.08 * x + 0.2 * first
    plain = chi_squared(x, y)
    assert (plain.statistic, plain.p_value) == pytest.approx(contingency(x, y)[:2])
    strata = strata_of([first, second], 800)
    total = sum(contingency(x[strata == s], y[strata == s]).statistic for s in range(4))
    given = chi_squared(x, y, strata)
    assert (*given, given.p_value) == pytest.approx((total, 4, stats.chi2.sf(total, 4)))


def test_one_coincidence_of_rare_events_is_no_dependence_but_ten_are():
    once, ten_times = np.arange(1000) < 1, np.arange(1000) < 10
    assert contingency(once, np.arange(1000) < 60).pvalue < 1e-4
    assert chi_squared(once, np.arange(1000) < 60).p_value > 0.05
    assert chi_squared(ten_times, np.arange(1000) < 20).p_value < 1e-6
    assert chi_squared(once, np.zeros(1000, dtype=bool)).p_value == 1


def test_sparse_strata_do_not_inflate_false_alarms():
    rng = np.random.default_rng(0)
    alarms = [
        chi_squared(*(rng.random((2, 300)) < 0.1), rng.integers(40, size=300)).p_value < 0.05
        for _ in range(400)
    ]
    assert np.mean(alarms) < 0.06


def test_grow_shrink_finds_each_nodes_neighbours_in_a_known_network():
    edges = [(0, 1), (0, 2), (1, 2), (0, 3), (3, 4), (4, 5)]
    states = np.array(list(itertools.product([False, True], repeat=7)))
    odds = np.exp(sum(1.1 * (states[:, a] == states[:, b]) for a, b in edges))
    sample = np.random.default_rng(1).choice(states, 6000, p=odds / odds.sum())
    for node in range(7):
        others = [other for other in range(7) if other != node]
        found = {others[i] for i in grow_shrink(sample[:, node], sample[:, others], 0.005)}
        assert found == {a + b - node for a, b in edges if node in (a, b)}
    found = cliques(sample[:, 0], sample, [1, 2, 3], 0.005, 3)
    assert list(found) == [(1,), (2,), (3,), (1, 2)]
