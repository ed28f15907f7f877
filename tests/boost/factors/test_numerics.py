"""The fast numerical parts against slow, obvious code."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.sparse import csc_array

from relearn.boost.factors.columns import Columns, Split, bin_codes
from relearn.boost.factors.conjunctions import (
    ConjunctionSearch,
    best_single_tests,
    centred,
    gain,
)
from relearn.boost.factors.ensemble import Term
from relearn.boost.factors.exact import fewest_exact_rules
from relearn.boost.factors.losses import Objective
from relearn.boost.factors.shortlist import RuleSet
from relearn.boost.factors.subsets import Pool, Subset, settle
from relearn.boost.factors.weights import Weights, collapsed, fit_weights
from relearn.boost.trees.regression_trees import Path, Regression
from relearn.learning.thresholds import calendar_cuts, round_cuts


def random_columns(rng, count=6, examples=300):
    bins = rng.integers(2, 7, count)
    codes = np.array([rng.integers(0, size + 1, examples) for size in bins], dtype=np.uint8)
    none = np.full(count, -1)
    return Columns(codes, bins, np.ones(count), np.zeros(count, int), none, none)


def every_split(columns, column):
    levels = range(1, columns.bins[column])
    return [Split((column,), above, level) for level in levels for above in (False, True)]


@pytest.mark.parametrize("seed", range(8))
def test_cuts_ascend_and_each_divides_the_values(seed):
    rng = np.random.default_rng(seed)
    values = rng.standard_cauchy(500).round(seed % 4) * 10.0 ** (3 * seed - 9)
    values[rng.random(500) < 0.1] = np.nan
    cuts = round_cuts(values, 16)
    codes = bin_codes(values, cuts)
    assert 8 <= len(cuts) <= 16
    assert np.all(np.diff(cuts) > 0)
    assert np.nanmin(values) < cuts[0] and cuts[-1] <= np.nanmax(values)
    for level, cut in enumerate(cuts, 1):
        assert np.array_equal(codes > level, values >= cut)


def test_cuts_are_round():
    assert round_cuts(np.array([-37.2, 12.5, 96.1, 130.0]), 8).tolist() == [0, 50, 100]
    assert round_cuts(np.array([0.27, 0.34]), 8).tolist() == [0.3]
    assert not len(round_cuts(np.array([4.0, 4.0, np.nan, np.inf]), 8))
    days = np.array(["2020-11-20", "2021-02-10", "2021-03-09"], "M8[D]").astype(float)
    assert calendar_cuts(days, 8).astype("M8[D]").astype(str).tolist() == [
        "2021-01-01",
        "2021-03-01",
    ]


def test_a_common_value_does_not_use_up_the_cuts():
    assert len(round_cuts(np.append(np.zeros(10_000), np.arange(1.0, 200)), 16)) >= 6


@pytest.mark.parametrize("seed", range(5))
def test_histograms_find_each_columns_best_test(seed):
    rng = np.random.default_rng(seed)
    columns, rows = random_columns(rng), np.arange(0, 300, 2)
    gradient, curvature = rng.normal(size=150), rng.random(150)

    def slowly(split):
        holds = columns.holds(split)[rows]
        return gain(centred(gradient, curvature) @ holds, curvature @ holds, curvature.sum())

    gains, splits = best_single_tests(columns, rows, gradient, curvature)
    assert gains == pytest.approx([max(map(slowly, every_split(columns, c))) for c in range(6)])
    assert gains == pytest.approx(list(map(slowly, splits)))


def searched(columns, gradient):
    everything = np.arange(len(columns)), np.arange(len(gradient))
    search = ConjunctionSearch(columns, *everything, gradient, np.ones(len(gradient)), 1)
    return [found.conjunction for found in search.run(3, 4)]


def test_the_beam_joins_tests_only_where_they_interact():
    columns = random_columns(np.random.default_rng(0), examples=3000)
    pair = Split((0,), True, 1), Split((3,), False, 1)
    first, second = (columns.holds(split) * 1.0 for split in pair)
    assert searched(columns, first * second)[0] == pair
    assert len(searched(columns, first + second)[0]) == 1


def test_a_column_with_a_direction_is_never_used_against_it():
    columns = random_columns(np.random.default_rng(0))
    gradient = -1.0 * columns.codes[0] * (columns.codes[0] > 0) - 2.0 * (columns.codes[0] == 0)
    assert searched(columns, gradient)[0][0].columns == (0,)
    columns.directions[0] = 1
    assert searched(columns, gradient)[0][0].columns != (0,)


@pytest.mark.parametrize("seed", range(5))
def test_no_single_move_improves_a_settled_subset(seed):
    rng = np.random.default_rng(seed)
    covers, emphasis, costs = rng.random((12, 80)) < 0.4, rng.random(80), rng.random(12)
    values = rng.normal(size=12) @ covers + rng.normal(size=80)

    def objective(chosen):
        design = covers[list(chosen)].T - np.average(covers[list(chosen)].T, 0, emphasis)
        target = values - np.average(values, weights=emphasis)
        gram = design.T @ (design * emphasis[:, None]) + subset.pool.ridge * np.eye(len(chosen))
        moments = design.T @ (emphasis * target)
        return 2 * costs[list(chosen)].sum() - moments @ np.linalg.solve(gram, moments)

    none = np.zeros(12)
    subset = Subset(Pool(covers, emphasis, costs, none, none, none.astype(bool)), values)
    settle([subset], 2.0, 5)
    chosen = set(subset.chosen)
    neighbours = [
        (chosen - {dropped}) | {added} - {None}
        for dropped, added in itertools.product([*chosen, None], [*range(12), None])
    ]
    assert 2 <= len(chosen) <= 5
    assert objective(chosen) <= min(objective(n) for n in neighbours if len(n) <= 5) + 0.05


def test_near_duplicates_are_not_both_chosen():
    rng = np.random.default_rng(0)
    cover = rng.random(1000) < 0.5
    covers = np.array([cover, cover ^ (rng.random(1000) < 0.02)])
    subset = Subset(
        Pool(covers, np.ones(1000), np.ones(2), np.zeros(2), np.zeros(2), np.zeros(2, bool)),
        covers.sum(axis=0) * 9.0,
    )
    settle([subset], 0.01, 5)
    assert len(subset.chosen) == 1


@pytest.mark.parametrize("kind", ["binary", "classes", "numeric"])
def test_newton_on_patterns_reaches_the_optimum_over_examples(kind):
    rng = np.random.default_rng(0)
    design, outputs = (rng.random((200, 35)) < 0.04) * 1.0, 3 if kind == "classes" else 1
    targets = np.eye(3)[rng.integers(3, size=200)][:, :outputs]
    objective = Objective(kind, targets + rng.random() * (kind == "numeric"), rng.random(200))
    prior = Weights(np.zeros(outputs), rng.normal(size=35), rng.integers(outputs, size=35))

    def loss(point):
        scores = Weights(point[:outputs], point[outputs:], prior.outputs).scores(design)
        return (
            objective.weights @ objective.losses(scores)
            + ((point[outputs:] - prior.rules) ** 2).sum()
        )

    patterns = collapsed([np.flatnonzero(cover) for cover in design.T], objective)
    fitted = fit_weights(*patterns, prior, 2.0)
    assert len(patterns[0]) == len(np.unique(design, axis=0))
    best = minimize(loss, np.zeros(outputs + 35), method="L-BFGS-B").fun
    assert loss(np.append(fitted.intercepts, fitted.rules)) == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_trees_and_clauses_take_the_least_squared_error(seed):
    rng = np.random.default_rng(seed)
    counts, gradients = csc_array(rng.poisson(0.9, (60, 6)) * 1.0), rng.normal(size=60)
    regression = Regression(counts, gradients)

    def error(paths):
        fitted = sum(regression.weight(path) * path.groundings(counts) for path in paths)
        return ((gradients - fitted) ** 2).sum()

    stumps = [[Path(held=(test,)), Path(failed=(test,))] for test in range(6)]
    assert error(regression.tree(1, 2)) == pytest.approx(min(map(error, stumps)))
    clauses = [Path(held) for size in range(3) for held in itertools.combinations(range(6), size)]
    assert error([regression.clause(2, 6)]) == pytest.approx(min(error([c]) for c in clauses))
    leaves = regression.tree(3, 5)
    assert len(leaves) == 5
    assert np.all(sum(leaf.groundings(counts) > 0 for leaf in leaves) == 1)


def test_a_clause_weight_is_the_sum_of_n_delta_over_the_sum_of_n_squared():
    regression = Regression(csc_array(np.array([[2.0], [1.0], [0.0]])), np.array([0.7, -0.2, -0.9]))
    assert regression.weight(Path(held=(0,))) == pytest.approx((2 * 0.7 - 0.2) / 5)
    assert regression.weight(Path(failed=(0,))) == pytest.approx(-0.9)


def test_the_one_exact_rule_beats_its_parts_and_a_cheaper_rule_that_errs():
    first, second = np.random.default_rng(0).random((2, 400)) < 0.6
    labels = first & second
    nearly = labels | (np.arange(400) == np.flatnonzero(~labels)[0])
    none, minus = np.zeros(3, int), np.full(3, -1)
    codes = np.array([first, second, nearly], dtype=np.uint8) + 1
    columns = Columns(codes, np.full(3, 2), np.array([1.0, 1.0, 2.5]), none, minus, minus)
    tests = [Split((column,), True, 1) for column in range(3)]
    both = Term(0, (tests[0], tests[1]))
    objective = Objective("binary", labels[:, None].astype(float), np.ones(400))
    offered = RuleSet.empty(objective)._replace(terms=(*(Term(0, (t,)) for t in tests), both))
    assert fewest_exact_rules(columns, objective, offered, 30).terms == (both,)
