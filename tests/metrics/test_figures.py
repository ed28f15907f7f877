import itertools
import json
import math

import numpy as np
import pytest

from relearn.metrics import Metrics, Outcome, mean_of, measure, measure_together
from relearn.metrics.curves import Ranking, calibration


def random_case(seed):
    rng = np.random.default_rng(seed)
    labels = np.append(rng.random(60) < rng.uniform(0.1, 0.9), [True, False]).astype(float)
    scores = np.round(np.clip(0.2 * labels + rng.random(62) * 0.8, 0.06, 0.94), 1)
    return labels, scores, rng.integers(1, 5, 62).astype(float)


def slow_auc_pr(labels, scores):
    points, true, false = [], 0, 0
    for threshold in sorted(set(scores), reverse=True):
        gained = int(labels[scores == threshold].sum())
        lost = int((scores == threshold).sum()) - gained
        for x in range(1, gained + 1):
            points.append((true + x, (true + x) / (true + x + false + lost / gained * x)))
        true, false = true + gained, false + lost
        points.append((true, true / (true + false)))
    points.insert(0, (0, points[0][1]))
    pairs = itertools.pairwise(points)
    return sum((b[0] - a[0]) * (a[1] + b[1]) / 2 for a, b in pairs) / true


@pytest.mark.parametrize("seed", range(8))
def test_binary_figures_agree_with_scikit_learn_under_ties_and_weights(seed):
    from sklearn import metrics

    labels, scores, weights = random_case(seed)
    found = measure("binary", labels, scores, weights)
    given = {"sample_weight": weights}
    assert found.auc_roc == pytest.approx(metrics.roc_auc_score(labels, scores, **given))
    assert found.average_precision == pytest.approx(
        metrics.average_precision_score(labels, scores, **given)
    )
    assert found.cll == pytest.approx(-metrics.log_loss(labels, scores, **given))
    assert found.log_likelihood == pytest.approx(found.cll * found.examples)


@pytest.mark.parametrize("seed", range(8))
def test_a_weight_is_a_number_of_copies(seed):
    labels, scores, weights = random_case(seed)
    copies = [np.repeat(column, weights.astype(int)) for column in (labels, scores)]
    weighted = measure("binary", labels, scores, weights)
    assert weighted.figures == pytest.approx(measure("binary", *copies).figures)
    assert weighted.auc_pr == pytest.approx(slow_auc_pr(*copies))


def test_davis_and_goadrichs_table_of_interpolated_points():
    curve = Ranking(np.array([0, 5, 10, 20.0]), np.array([0, 5, 30, 2000.0])).precision_recall()
    between = (curve.x > 0.24) & (curve.x < 0.51)
    assert curve.y[between] == pytest.approx([0.5, 0.375, 0.318, 0.286, 0.265, 0.25], abs=5e-4)


def test_davis_and_goadrichs_single_point_has_an_area_of_0_031_not_a_half():
    labels = np.repeat([1, 1, 0], [9, 424, 56164])
    scores = np.repeat([0.9, 0.1, 0.1], [9, 424, 56164])
    assert measure("binary", labels, scores).auc_pr == pytest.approx(0.031, abs=0.0015)


def test_constant_scores_give_chance():
    found = measure("binary", [1, 0, 0, 0], [0.3] * 4)
    assert (found.auc_roc, found.auc_pr, found.average_precision) == (0.5, 0.25, 0.25)


def test_one_class_gives_null_areas_and_a_finite_likelihood():
    found = measure("binary", [1, 1, math.nan], [0.0, 1.0, 0.5]).as_dict()
    assert (found["examples"], found["auc_roc"], found["auc_pr"]) == (2, None, None)
    assert found["log_likelihood"] == pytest.approx(math.log(1e-12))
    json.dumps(found, allow_nan=False)


def test_many_classes_and_numbers_agree_with_scikit_learn():
    from sklearn import metrics

    rng = np.random.default_rng(0)
    labels, shares = rng.integers(0, 3, 80), rng.dirichlet([1, 1, 1], 80)
    found = measure("classes", labels, shares)
    assert found.accuracy == pytest.approx(metrics.accuracy_score(labels, shares.argmax(axis=1)))
    assert found.auc_roc == pytest.approx(metrics.roc_auc_score(labels, shares, multi_class="ovr"))
    assert found.cll == pytest.approx(-metrics.log_loss(labels, shares))
    truth, guesses = rng.normal(size=(2, 80))
    found = measure("numeric", truth, guesses)
    assert found.rmse**2 == pytest.approx(metrics.mean_squared_error(truth, guesses))
    assert found.mae == pytest.approx(metrics.mean_absolute_error(truth, guesses))
    assert found.r2 == pytest.approx(metrics.r2_score(truth, guesses))
    assert measure("numeric", [0.1] * 3, [0, 1, 2]).r2 is None


def test_several_targets_are_pooled_and_also_kept_apart():
    def outcome(scores):
        return Outcome("binary", np.array([1.0, 0]), np.array(scores), np.ones(2))

    found = measure_together({"p": outcome([0.9, 0.8]), "q": outcome([0.2, 0.1])})
    assert (found.auc_roc, found.predicate_mean.auc_roc) == (0.75, 1.0)
    assert found.as_dict()["predicates"]["q"]["examples"] == 2


def test_a_mean_passes_over_undefined_figures():
    mean = mean_of([Metrics(4, 2, auc_roc=0.8), Metrics(2, 0), Metrics(3, 1, auc_roc=0.6)])
    assert (mean.examples, mean.auc_roc, mean.auc_pr) == (3, pytest.approx(0.7), None)


def test_calibration_bands():
    curve, sizes = calibration(np.array([0, 1, 1.0]), np.array([0.12, 0.18, 1.0]), np.ones(3))
    assert (list(curve.x), list(curve.y), list(sizes)) == ([0.15, 1.0], [0.5, 1.0], [2, 1])
