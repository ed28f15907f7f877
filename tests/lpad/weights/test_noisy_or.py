import math

import numpy as np
import pytest
from scipy import sparse

from relearn.lpad.weights.candidate_gains import Baseline, Cover, newton
from relearn.lpad.weights.noisy_or import Fitting, Patterns, Penalty, em_step, fit
from relearn.models.link_functions import chances, intensities

OPTIMIZERS = ["em", "lbfgs"]
PENALTIES = [Penalty(), Penalty(l1=3), Penalty(l2=5), Penalty(prior_a=1, prior_b=10)]


def sampled(seed, examples=120, clauses=4):
    random = np.random.default_rng(seed)
    counts = random.poisson(1.0, (examples, clauses)) * (random.random((examples, clauses)) < 0.6)
    counts[:, 0] = 1
    truth = random.uniform(0, 0.5, clauses)
    labels = (random.random(examples) > np.prod((1 - truth) ** counts, axis=1)).astype(float)
    return counts.astype(float), labels, random.integers(1, 4, examples).astype(float)


def plain_objective(counts, labels, weights, pi, penalty=PENALTIES[0]):
    none_fires = np.prod((1 - pi) ** counts, axis=1)
    total = weights @ np.log(np.where(labels == 1, 1 - none_fires, none_fires))
    total -= penalty.l1 * pi.sum() + penalty.l2 / 2 * (pi**2).sum()
    if penalty.prior_a:
        total += (penalty.prior_a * np.log(pi) + penalty.prior_b * np.log(1 - pi)).sum()
    return total


def test_the_papers_example():
    assert chances(intensities([0.4, 0.5]) @ [4, 2]) == pytest.approx(0.9676)


def test_a_step_is_algorithms_2_and_3():
    counts, labels, _ = sampled(0)
    pi = np.array([0.2, 0.3, 0.1, 0.4])
    ones, zeros = np.zeros(4), counts[labels == 0].sum(axis=0)
    for row in counts[labels == 1]:
        conditional = pi / (1 - np.prod((1 - pi) ** row))
        ones, zeros = ones + row * conditional, zeros + row * (1 - conditional)
    patterns = Patterns.of(counts, labels, np.ones(len(labels)))
    stepped = em_step(patterns, Penalty(), intensities(pi))
    assert chances(stepped) == pytest.approx(ones / (ones + zeros))


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("seed", range(3))
def test_every_optimiser_reaches_a_point_that_no_neighbour_beats(seed, penalty):
    data = sampled(seed)
    patterns = Patterns.of(sparse.csr_array(data[0]), *data[1:])
    found = [fit(patterns, Fitting(name, penalty, restarts=2)) for name in OPTIMIZERS]
    best = plain_objective(*data, found[0].probabilities, penalty)
    assert plain_objective(*data, found[1].probabilities, penalty) == pytest.approx(best, abs=1e-6)
    assert found[0].log_likelihood == pytest.approx(plain_objective(*data, found[0].probabilities))
    dense = Patterns(
        patterns.counts.toarray(), patterns.weights, patterns.negatives, patterns.offsets
    )
    assert newton(dense, penalty, dense.first_guess(), 1e-9)[1] == pytest.approx(best, abs=1e-6)
    for nudge in np.vstack([np.eye(4), -np.eye(4)]) * 1e-3:
        moved = np.clip(found[0].probabilities + nudge, 1e-12, 1)
        assert plain_objective(*data, moved, penalty) <= best + 1e-8


def test_only_our_em_leaps_to_certainty_for_a_clause_that_covers_no_negative():
    patterns = Patterns.of([[1, 20], [1, 0], [1, 0]], np.array([1.0, 1.0, 0.0]), np.ones(3))
    ours, papers = (fit(patterns, Fitting(accelerated=on, iterations=10)) for on in (True, False))
    assert ours.probabilities[1] == pytest.approx(1) and 0 < papers.probabilities[1] < 0.5


def test_the_papers_em_never_loses_likelihood():
    patterns = Patterns.of(*sampled(1))
    runs = [fit(patterns, Fitting(accelerated=False, iterations=n)) for n in range(1, 12)]
    assert np.all(np.diff([run.log_likelihood for run in runs]) > 0)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_million_groundings_and_a_probability_of_1e_12(optimizer):
    share = -math.expm1(-1e-6)
    patterns = Patterns.of([[1e6], [1e6]], np.array([1.0, 0.0]), np.array([1.0, 1 / share - 1]))
    found = fit(patterns, Fitting(optimizer), start=np.array([0.9]))
    assert found.probabilities[0] == pytest.approx(1e-12, rel=1e-4)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_fixed_useless_and_perfect_clauses(optimizer):
    counts = [[1, 1, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 2]]
    patterns = Patterns.of(counts, np.array([1.0, 0, 1, 0]), np.array([3.0, 1, 1, 1]))
    found = fit(patterns, Fitting(optimizer), fixed=np.array([0.5, np.nan, np.nan, np.nan]))
    assert found.probabilities.tolist() == [0.5, pytest.approx(0.5, abs=1e-5), 1.0, 0.0]


@pytest.mark.parametrize("seed", range(4))
def test_gains_of_many_clauses_match_a_search_over_a_grid(seed):
    counts, labels, weights = sampled(seed, clauses=6)
    positive, old = labels == 1, counts[:, :2] @ [0.5, 0.1]
    against = np.where(positive, 0, weights)
    floor = np.full(positive.sum(), 1e-6)
    baseline = Baseline(weights[positive], floor, old[positive], against @ old)
    columns = counts[:, 2:].T
    covers = [
        Cover(np.flatnonzero(c[positive]), c[positive][c[positive] > 0], against @ c, 0)
        for c in columns
    ]

    def value(factor, theta, column):
        intensity = factor * old + np.multiply.outer(theta, column)
        return (
            np.log(chances(intensity[..., positive] + 1e-6)) @ weights[positive]
            - intensity @ against
        )

    thetas = np.append(0, np.geomspace(1e-3, 5, 300))
    for column, gain in zip(columns, baseline.gains(covers), strict=True):
        best = max(value(factor, thetas, column).max() for factor in np.linspace(0.01, 1, 100))
        assert gain == pytest.approx(best - value(1, 0.0, column), abs=0.03)
