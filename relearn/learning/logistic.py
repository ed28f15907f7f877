"""Logistic regression with an L1 penalty, for many more features than end up with a weight."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse
from scipy.special import expit

from relearn.learning.optimizers import bounded_lbfgs
from relearn.learning.ties import best_first
from relearn.runtime import should_stop

_ENTERING = 25
"""Features admitted in one round. Like features enter together, and most then leave again."""
_MOST_ROUNDS = 200
"""Far more than a fit takes. It ends one that rounding errors keep from settling."""
_SLACK = 1e-3
"""By what share of the penalty a slope may miss the optimum's, which is lost in the weights."""
_PATIENCE = 2
"""Halvings of the penalty in a row that may do worse, since the criterion is not smooth."""
_LEAST_PENALTY = 0.25
"""Under this, a feature of one example would get a weight."""
_RIDGE = 1e-6
"""An L2 term that keeps the weights finite when there is no penalty or only one class."""


def sparse_logistic_regression(
    features: sparse.csc_array, labels: np.ndarray, sample_weights: np.ndarray, l1: float
) -> tuple[float, np.ndarray]:
    """The intercept and weights with the best log-likelihood less `l1` × Σ |weight|.

    `sample_weights` say how many examples each row stands for. A weight stays at 0 while its slope
    is under the penalty. So each round admits the steepest such features and fits those in use.
    """
    weights = np.zeros(features.shape[1])
    intercept = float(
        np.log((sample_weights @ labels + 0.5) / (sample_weights @ (1 - labels) + 0.5))
    )
    lengths = np.sqrt(sample_weights @ features.power(2)) + _RIDGE
    for done in range(_MOST_ROUNDS):
        slopes = (sample_weights * (expit(intercept + features @ weights) - labels)) @ features
        slopes += _RIDGE * weights
        # How far each weight is from the condition for an optimum under L1.
        excess = np.where(weights, abs(slopes + l1 * np.sign(weights)), abs(slopes) - l1)
        is_unsettled = excess > _SLACK * max(l1, 1)
        if done and (not is_unsettled.any() or should_stop()):
            break
        outside = np.flatnonzero(is_unsettled & (weights == 0))
        entering = outside[best_first((excess / lengths)[outside])[:_ENTERING]]
        active = np.union1d(np.flatnonzero(weights), entering)
        signs = np.sign(np.where(weights, weights, -slopes))[active]
        start = np.append(weights[active] * signs, intercept)
        signed = features[:, active] @ sparse.diags_array(signs, shape=(len(active),) * 2)
        columns = sparse.hstack([signed, np.ones((len(labels), 1))], format="csr")
        point = _fitted(columns, labels, sample_weights, l1, start)
        weights[active], intercept = point[:-1] * signs, float(point[-1])
    return intercept, weights


def chosen_by_bic(
    features: sparse.csc_array, labels: np.ndarray, sample_weights: np.ndarray
) -> tuple[float, np.ndarray]:
    """The fit with the best Bayesian information criterion, as the penalty is halved and halved.

    It starts at the root of the number of examples, which only a strong feature's slope exceeds.
    """
    examples = float(sample_weights.sum())
    l1, fits = math.sqrt(examples), []
    while True:
        intercept, weights = sparse_logistic_regression(features, labels, sample_weights, l1)
        sums = intercept + features @ weights
        loss = sample_weights @ (np.logaddexp(0, sums) - labels * sums)
        fits.append((loss + np.count_nonzero(weights) * math.log(examples) / 2, intercept, weights))
        best = min(range(len(fits)), key=lambda place: round(fits[place][0], 3))
        is_done = weights.any() and (len(fits) - best > _PATIENCE or should_stop())
        l1 /= 2
        if is_done or l1 < _LEAST_PENALTY:
            return fits[best][1:]


def _fitted(
    columns: sparse.csr_array,
    labels: np.ndarray,
    sample_weights: np.ndarray,
    l1: float,
    start: np.ndarray,
) -> np.ndarray:
    """The weights keep their signs, which makes the penalty linear. The last is the intercept."""
    penalties = np.append(np.full(len(start) - 1, l1), 0)
    transposed = columns.T.tocsr()

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        sums = columns @ point
        value = (
            sample_weights @ (np.logaddexp(0, sums) - labels * sums) + _RIDGE / 2 * point @ point
        )
        gradient = transposed @ (sample_weights * (expit(sums) - labels)) + _RIDGE * point
        return float(value + penalties @ point), gradient + penalties

    chances = expit(columns @ start)
    curvatures = transposed.power(2) @ (sample_weights * chances * (1 - chances)) + 1
    lowest = np.append(np.zeros(len(start) - 1), -np.inf)
    return bounded_lbfgs(loss, start, curvatures**-0.5, (lowest, np.inf))[0]
