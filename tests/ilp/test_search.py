"""The lattice and the searches in it, against brute force."""

import itertools
import math
import random

import numpy as np
import pytest

import relearn
from relearn.engine.counter import Counter, Counts
from relearn.ilp.coverage import Coverage, members
from relearn.ilp.covering import Judge
from relearn.ilp.evaluation_functions import evaluation
from relearn.ilp.lattice import Lattice
from relearn.learning.refinement import ModeLanguage
from relearn.learning.saturation import Saturation
from relearn.runtime import running
from tests.ilp.trains import write_trains


@pytest.fixture(scope="module")
def coverage(tmp_path_factory):
    with relearn.connect(write_trains(tmp_path_factory.mktemp("noisy"), flipped=0.1)) as db:
        yield Coverage(db.task())


def bottom_of(coverage, seed, layers=2):
    language = ModeLanguage.of(coverage.task)
    saturation = Saturation(coverage.task, layers, random.Random(0), layered=True)
    (view,) = saturation.facts.viewpoints([seed])
    return saturation.bottoms([(language.heads[0], view)], language.bodies)[0]


@pytest.fixture(scope="module", params=[0, 3])
def lattice(coverage, request):
    bottom = bottom_of(coverage, members(coverage.positives)[request.param])
    return Lattice.of_bottom(coverage, bottom)


def legal_subsets(lattice, longest=3):
    """The sets of pieces that have some order in which each one's inputs are bound."""

    def is_bound(order):
        steps = ((lattice.pieces[i], lattice.bound(order[:n])) for n, i in enumerate(order))
        return all(any(need & bound == need for need in piece.needs) for piece, bound in steps)

    positions = range(len(lattice.pieces))
    orders = (o for n in range(longest + 1) for o in itertools.permutations(positions, n))
    return {frozenset(order): order for order in orders if is_bound(order)}


def test_one_layer_of_a_bottom_clause_uses_only_the_heads_variables(coverage):
    seed = members(coverage.positives)[0]
    one, two = ({x.literal.predicate for x in bottom_of(coverage, seed, i).body} for i in (1, 2))
    assert one - {"electric"} == {"has_car"}
    assert {"use", "coupled"} <= two


def test_a_cover_built_part_by_part_is_the_whole_clauses(coverage, lattice):
    orders = list(legal_subsets(lattice).values())
    counted = Counter(coverage.task).counts(map(lattice.clause, orders))
    for order, counts in zip(orders, counted, strict=True):
        grown = lattice.root
        for position in order:
            (grown,) = lattice.extended(grown, [position])
        assert members(grown.cover) == members(lattice.node(order).cover) == counts.rows.tolist()


def test_a_count_that_ran_out_of_time_is_asked_again(coverage, lattice, monkeypatch):
    fresh, clause = Coverage(coverage.task), lattice.clause(lattice.addable(())[:1])
    skipped = Counts(np.empty(0, int), np.empty(0), skipped=True)
    with monkeypatch.context() as patch, running(0):
        patch.setattr(Counter, "counts", lambda *_: [skipped])
        assert fresh.covers([clause]) == [0]
    assert fresh.covers([clause]) != [0]


def test_deleting_a_literal_leaves_only_legal_clauses(lattice):
    legal = legal_subsets(lattice)
    for subset, order in legal.items():
        found = {frozenset(node.chosen) for node in lattice.shorter(lattice.node(order))}
        assert found == {subset - {position} for position in subset} & legal.keys()


def test_an_exhaustive_search_meets_each_subset_once(coverage, lattice):
    learner = relearn.Aleph(noise=None, explore=True, evalfn="accuracy")
    judge = Judge(learner, coverage, coverage.positives)
    met = [sorted(found.node.chosen) for found in learner._search(lattice, judge, None)]
    assert sorted(met) == sorted(map(sorted, legal_subsets(lattice)))


@pytest.mark.parametrize("search", ["bf", "df", "heuristic"])
@pytest.mark.parametrize("evalfn", ["coverage", "compression", "mestimate", "wracc", "posonly"])
def test_pruning_never_loses_the_best_clause(coverage, lattice, search, evalfn):
    learner = relearn.Aleph(noise=6, search=search, evalfn=evalfn)
    judge = Judge(learner, coverage, coverage.positives)
    orders = legal_subsets(lattice).values()
    verdicts = [judge.verdict(lattice.node(order).cover, len(order)) for order in orders]
    best = max(verdict.score for verdict in verdicts if verdict.is_acceptable)
    assert max(found.score for found in learner._search(lattice, judge, None)) == best


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("coverage", 6),
        ("compression", 3),
        ("accuracy", 0.875),
        ("laplace", 0.8),
        ("auto_m", (7 + math.sqrt(8) / 4) / (8 + math.sqrt(8))),
        ("pbayes", (7 + 0.28 / 4) / 8.28),
        ("wracc", 0.125),
        ("entropy", -0.5435644),
        ("gini", -0.21875),
        ("posonly", math.log(7) - math.log(9 / 42) - 4 / 7),
    ],
)
def test_scores_of_seven_positives_and_one_negative(name, expected):
    assert evaluation(name, positives=10, negatives=30)(7, 1, 3) == pytest.approx(expected)


def test_restarts_succeed_where_one_try_mostly_fails(coverage, lattice):
    def successes(**settings):
        learner = relearn.RRR(minacc=0.8, minpos=8, max_literals=3, **settings)
        judge = Judge(learner, coverage, coverage.positives)
        return [
            x for seed in range(20) for x in learner._search(lattice, judge, random.Random(seed))
        ]

    assert len(successes(tries=1, moves=0)) <= 8
    assert len(successes(tries=1, moves=0)) < len(successes(tries=1, moves=5))
    restarted = successes(tries=400, moves=0)
    assert len(restarted) == 20
    assert all(found.score >= 0.8 for found in restarted)
