"""The factor search on plain columns, where the truth is known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from relearn.boost.factors.columns import Column
from relearn.boost.factors.evidence import Trial
from relearn.boost.factors.fit import Entry, Fit
from relearn.boost.factors.losses import SQUARED, Objective, Outcome
from relearn.boost.factors.screening import Histograms
from relearn.boost.factors.search import Limits
from relearn.boost.factors.selection import finished, select_factors
from relearn.boost.factors.terms import Check, Conjunction, Curve, Grouping
from relearn.boost.sampling import telling

COUNT = 2000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def numbers(*rows, **traits):
    return [Column(np.asarray(row, dtype=np.float32), cost=2.0, **traits) for row in rows]


def binary(rng, log_odds, **traits):
    labels = (rng.random(len(log_odds)) < 1 / (1 + np.exp(-log_odds))).astype(float)
    return Outcome("binary", labels, np.ones(len(labels)), **traits)


def chosen(columns, outcome, **limits):
    return finished(select_factors(columns, outcome, Limits(**limits)), columns)


def test_histograms_are_plain_sums(rng):
    values = rng.normal(size=(3, 200))
    values[0, :30] = np.nan
    columns, (gradient, curvature) = numbers(*values), rng.random((2, 200))
    rows = np.arange(0, 200, 3)
    sums = Histograms.of(columns, gradient, curvature, rows)
    for column, gradients, hessians in zip(columns, *sums, strict=True):
        cuts = column.cuts.astype(np.float32)
        bins = [np.sum(value >= cuts) + (value == value) for value in column.values[rows]]
        for code in range(column.bins + 1):
            inside = rows[np.equal(bins, code)]
            assert (gradients[code], hessians[code]) == pytest.approx(
                (gradient[inside].sum(), curvature[inside].sum())
            )


def test_packed_histograms_of_many_rows_are_right_to_a_millionth(rng):
    (column,) = numbers(np.where(rng.random(COUNT) < 0.1, np.nan, rng.normal(size=COUNT)))
    gradient, curvature = rng.standard_cauchy(COUNT), rng.random(COUNT) ** 8
    sums = Histograms.of([column], gradient, curvature)
    for found, each in zip(sums, (gradient, curvature), strict=True):
        expected = np.bincount(column.codes, each)
        assert found[0] == pytest.approx(expected, abs=1e-6 * np.abs(each).sum())


def test_thinning_keeps_the_rare_class_and_the_weight_of_the_other(rng):
    chances = np.where(np.arange(20_000) % 20, 1e-4, 0.2)
    outcome = Outcome("binary", 1.0 * (rng.random(20_000) < chances), np.ones(20_000))
    multiples = telling(outcome, chances, rng)
    assert np.all(multiples[(outcome.labels == 1) | (chances > 0.1)] == 1)
    assert np.count_nonzero(multiples) < 4000
    assert multiples.sum() == pytest.approx(20_000, rel=0.05)


@pytest.mark.parametrize("kind", ["binary", "numeric"])
def test_a_fit_reaches_the_optimum_that_a_general_minimiser_finds(rng, kind):
    values = rng.normal(size=(2, 300))
    columns = [Column(row) for row in values]
    outcome = binary(rng, values[0])
    if kind == "numeric":
        outcome = Outcome(kind, (values[0] + rng.normal(size=300)).clip(0), rng.random(300))
    terms = Curve(0, ((-1.0, 0.0), (0.0, 1.0))), Conjunction((Check(1, True, 0.5),))
    entries = [Entry.of(term, columns) for term in terms]
    fit = Fit.constant(Objective(outcome, outcome.labels), 1.0, np.float64)
    fit = fit.with_entries(entries, 1e-10)

    def loss(weights):
        own = zip(entries, (weights[1:3], weights[3:]), strict=True)
        penalty = sum(w @ np.linalg.inv(entry.term.prior()) @ w for entry, w in own) / 2
        return fit.objective.loss(weights @ fit.design) + penalty

    assert fit.weights == pytest.approx(minimize(loss, np.zeros(4)).x, abs=1e-3)


def test_a_trial_foretells_the_gain_of_a_refit(rng):
    first = rng.normal(size=COUNT)
    second = first + rng.normal(size=COUNT)
    columns, outcome = numbers(first, second), binary(rng, first / 2 + 0.4 * second)
    known, new = (Curve(number, ((-2.0, 0.0), (0.0, 2.0))) for number in (0, 1))
    fit = Fit.constant(Objective(outcome, outcome.labels), 1.0)
    fit = fit.with_entries([Entry.of(known, columns)], 1e-4)
    refit = fit.with_entries([*fit.entries, Entry.of(new, columns)], 1e-4)
    assert Trial.of(fit, new, columns).gain == pytest.approx(2 * (fit.loss - refit.loss), rel=0.1)


def test_steps_become_round_bands_and_a_smooth_rise_becomes_slopes(rng):
    stepped, smooth = rng.uniform(0, 100, (2, COUNT))
    log_odds = 3 * (stepped >= 30) - 3 * (stepped >= 75) + (smooth - 70) / 12
    card = chosen(numbers(stepped, smooth, rng.random(COUNT)), binary(rng, log_odds))
    bands, slopes = sorted(card.terms, key=lambda term: term.columns)
    assert bands.pieces == ((30, 30), (75, 75))
    assert slopes.is_sloped


@pytest.mark.parametrize("count", [200, 1000])
@pytest.mark.parametrize("cut", [17, 30, 43, 62, 88])
def test_a_sharp_step_is_a_step_wherever_it_lies_between_the_bins(count, cut):
    values = np.arange(count) % 100
    outcome = Outcome("binary", 1.0 * (values >= cut), np.ones(count))
    card = select_factors(numbers(values), outcome, Limits())
    assert [term.pieces for term in card.terms] == [((cut, cut),)]


def test_an_effect_does_not_wiggle_with_the_noise():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        values = rng.normal(size=400)
        predictions = chosen(numbers(values), binary(rng, values)).predictions()
        assert np.diff(predictions[np.argsort(values)]).min() > -1e-6 < np.ptp(predictions) - 0.3


def test_a_direction_overrules_the_data(rng):
    values = rng.normal(size=COUNT)
    outcome = binary(rng, 2 * np.abs(values) - 2)
    free, rising = (chosen(numbers(values, direction=way), outcome) for way in (0, 1))
    order = np.argsort(values)
    assert np.diff(free.predictions()[order]).min() < 0
    assert rising.terms and np.diff(rising.predictions()[order]).min() > -1e-6


def test_categories_are_grouped_and_unknown_values_have_their_own_effect(rng):
    codes = rng.integers(1, 10, COUNT).astype(float)
    effects = np.array([0, -2, 0, 2, -2, 0, 2, -2, 0, 2])[codes.astype(int)]
    codes[:200], effects[:200] = np.nan, 3
    (term,) = chosen(numbers(codes, kind="category"), binary(rng, effects)).terms
    assert isinstance(term, Grouping) and term.has_unknown
    assert [set(group) - {0} for group in term.groups] == [{1, 4, 7}, {2, 5, 8}, {3, 6, 9}]


@pytest.mark.parametrize("is_joint", [True, False])
def test_a_conjunction_is_a_factor_only_where_its_checks_interact(rng, is_joint):
    first, second = rng.random((2, COUNT)) < 0.4
    log_odds = 3 * (first & second) - 1 if is_joint else 1.5 * first + 1.5 * second - 1
    terms = chosen(numbers(first, second, kind="flag"), binary(rng, log_odds)).terms
    assert sorted(len(term.columns) for term in terms) == ([2] if is_joint else [1, 1])


def test_of_two_synonyms_only_the_plainer_is_used(rng):
    values = rng.normal(size=COUNT)
    dear, plain = numbers(*values + 0.05 * rng.normal(size=(2, COUNT)))
    assert chosen([replace(dear, cost=9), plain], binary(rng, 2 * values)).columns == [1]


def test_noise_seldom_gets_in():
    noisy = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        values = rng.normal(size=(11, 500))
        columns = [replace(column, cost=np.log(12)) for column in numbers(*values)]
        noisy += chosen(columns, binary(rng, values[0])).columns != [0]
    assert noisy <= 1


def test_many_moments_of_one_entity_are_not_independent_evidence(rng):
    entity = np.arange(COUNT) % 40
    traits = rng.normal(size=(10, 40))[:, entity]
    outcome = binary(rng, 2 * rng.normal(size=40)[entity])
    assert chosen(numbers(*traits), outcome).terms
    assert not chosen(numbers(*traits), replace(outcome, clusters=(entity,))).terms


def test_no_factor_remembers_two_entities(rng):
    entity = np.arange(COUNT) % 100
    columns, outcome = numbers(entity < 2, kind="flag"), binary(rng, 6.0 * (entity < 2) - 3)
    assert chosen(columns, outcome).terms
    assert not chosen(columns, replace(outcome, clusters=(entity,))).terms


def test_what_merely_tracks_the_calendar_is_distrusted(rng):
    time = np.arange(COUNT) / COUNT
    columns, outcome = numbers(time + rng.random(COUNT) / 5), binary(rng, 4 * time - 2)
    assert chosen(columns, outcome).terms
    assert not chosen(columns, replace(outcome, times=time)).terms


def test_wild_outliers_do_not_move_a_number(rng):
    values = rng.uniform(0, 10, COUNT)
    labels = 5 + 3 * values + rng.normal(size=COUNT)
    labels[:15] = 1e9
    card = chosen(numbers(values), Outcome("numeric", labels, np.ones(COUNT)))
    assert np.abs(card.predictions() - 5 - 3 * values).mean() < 0.3


def test_amounts_with_many_zeros_are_never_negative_and_have_a_mean_on_request(rng):
    values = rng.uniform(0, 10, COUNT)
    labels = rng.poisson(3 * (values - 6).clip(0)).astype(float)
    outcome = Outcome("numeric", labels, np.ones(COUNT))
    typical = chosen(numbers(values), outcome).predictions()
    assert typical.min() == 0 and np.abs(typical - 3 * (values - 6).clip(0)).mean() < 0.3
    mean = chosen(numbers(values), replace(outcome, bend=SQUARED)).predictions()
    assert mean.mean() == pytest.approx(labels.mean(), rel=0.03)


def test_held_out_labels_change_nothing(rng):
    values = rng.normal(size=(3, 600))
    outcome = binary(rng, values[0] - values[1])
    seen = np.arange(600) % 4 > 0
    flipped = replace(outcome, labels=np.where(seen, outcome.labels, 1 - outcome.labels))
    one, other = (chosen(numbers(*values), x.weighted(1.0 * seen)) for x in (outcome, flipped))
    assert one.terms and one.predictions() == pytest.approx(other.predictions())


@pytest.mark.parametrize("zeros", [0.6, 0.9])
def test_many_zeros_do_not_make_noise_look_like_evidence(rng, zeros):
    columns = [replace(column, cost=4.0) for column in numbers(*rng.normal(size=(60, 1200)))]
    labels = (rng.random((6, 1200)) > zeros) * rng.choice([30.0, 45, 60, 90, 120], (6, 1200))
    outcomes = (Outcome("numeric", row, np.ones(1200)) for row in labels)
    assert sum(bool(chosen(columns, outcome).terms) for outcome in outcomes) <= 1


def test_either_of_two_causes_is_two_factors_and_no_double_negative(rng):
    first, second = rng.random((2, 120)) < 0.3
    outcome = Outcome("binary", 1.0 * (first | second), np.ones(120))
    terms = chosen(numbers(first, second, kind="flag"), outcome).terms
    assert [[check.affirmed for check in term.checks] for term in terms] == [[True], [True]]


@pytest.mark.parametrize("count", [30, 60, 1000])
@pytest.mark.parametrize("low", [0.0, 10.0])
def test_two_clusters_of_amounts_are_told_apart(rng, count, low):
    is_high = np.arange(count) % 2 == 0
    labels = np.where(is_high, 30 + rng.normal(size=count) / 2, low)
    outcome = Outcome("numeric", labels, np.ones(count))
    card = chosen(numbers(is_high, kind="flag"), outcome)
    assert np.abs(card.predictions() - labels).mean() < 0.6
