"""Stepwise conditional logistic regression: which measures tell each true answer from its rivals.

McFadden's conditional logit gives an answer the chance exp(score) / Σ exp(scores) within its own
list. So nothing is earned for telling busy entities from quiet ones, and the top of a list counts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relearn.learning.optimizers import newton
from relearn.runtime import should_stop

RIDGE = 4.0
"""The precision of a normal prior on each weight, which keeps that of a perfect rule finite."""
ENTER, STAY = 6.0, 3.6
"""The chi-squared that a measure needs to enter the model, and to stay in it."""
_PASSES = 2
"""Each adds several measures by one quadratic approximation, refits, and drops the weakest."""
_TOLERANCE = 0.1
"""A fit may stop this far short in log-likelihood, since choices hang on several units."""


class Choices(NamedTuple):
    """Lists whose first answer is the true one. The others are a sample of its rivals."""

    values: np.ndarray
    """Measures by lists by answers."""
    offsets: np.ndarray
    """Lists by answers: the logarithm of how many rivals each stands for."""

    def of(self, measures: list[int]) -> Choices:
        return Choices(self.values[measures], self.offsets)

    def loss(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log posterior, and each answer's chance."""
        scores = np.tensordot(weights.astype(self.values.dtype), self.values, 1) + self.offsets
        scores -= scores.max(axis=1, keepdims=True)
        chances = np.exp(scores)
        sums = chances.sum(axis=1)
        loss = (np.log(sums) - scores[:, 0]).sum(dtype=float) + RIDGE * weights @ weights / 2
        return float(loss), chances / sums[:, None]

    def derivatives(
        self, weights: np.ndarray, chances: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of the log posterior, and minus its Hessian."""
        apart = self.values - np.einsum("mla,la->ml", self.values, chances)[:, :, None]
        gradient = apart[:, :, 0].sum(axis=1, dtype=float) - RIDGE * weights
        apart *= np.sqrt(chances)
        rows = apart.reshape(len(weights), chances.size)
        return gradient, (rows @ rows.T).astype(float) + RIDGE * np.eye(len(weights))


class ChoiceFit(NamedTuple):
    """Some measures, by their positions, at their best weights."""

    chosen: list[int]
    weights: np.ndarray
    chances: np.ndarray
    covariance: np.ndarray


def fitted(choices: Choices, chosen: list[int], start: np.ndarray) -> ChoiceFit:
    own = choices.of(chosen)

    def direction(weights: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, float]:
        gradient, hessian = own.derivatives(weights, chances)
        step = np.linalg.solve(hessian, gradient)
        return step, float(step @ gradient)

    weights = newton(own.loss, direction, start, tolerance=_TOLERANCE).weights
    chances = own.loss(weights)[1]
    return ChoiceFit(chosen, weights, chances, np.linalg.inv(own.derivatives(weights, chances)[1]))


class Preferences(NamedTuple):
    """What a reader would like of each measure, whatever it predicts."""

    plainness: np.ndarray
    """The share of its evidence that counts, so that the plainer of two near twins wins."""
    families: np.ndarray
    """Of the measures with one such number, a model has only one."""


def _entering(choices: Choices, fit: ChoiceFit, plainness: np.ndarray, most: int) -> list[int]:
    """Forward selection by score tests, each given those before it: a pivoted Cholesky sweep."""
    weights = np.zeros(len(choices.values))
    weights[fit.chosen] = fit.weights
    gradient, hessian = choices.derivatives(weights, fit.chances)
    left, taken = hessian.diagonal().copy(), list(fit.chosen)
    swept = np.zeros((len(taken) + most, len(weights)))
    for done, row in enumerate(swept):
        left = left.clip(RIDGE)  # Only rounding can take it lower.
        if done == len(taken):
            gains = plainness * gradient**2 / left
            gains[taken] = 0
            if gains.max() < ENTER:
                break
            taken.append(int(gains.round(2).argmax()))
        pivot, scale = taken[done], np.sqrt(left[taken[done]])
        row[:] = (hessian[pivot] - swept[:done, pivot] @ swept[:done]) / scale
        gradient, left = gradient - row * gradient[pivot] / scale, left - row**2
    return taken[len(fit.chosen) :]


def _staying(fit: ChoiceFit, liked: Preferences, most: int) -> tuple[list[int], np.ndarray]:
    """Backward elimination by Wald tests, with the weights that make up for what is dropped."""
    chosen, weights, covariance = list(fit.chosen), fit.weights, fit.covariance
    while chosen:
        clarity = liked.plainness[chosen] * weights**2 / covariance.diagonal()
        is_twin = np.bincount(liked.families[chosen])[liked.families[chosen]] > 1
        weakest = int(np.where(is_twin | ~is_twin.any(), clarity, np.inf).argmin())
        if len(chosen) <= most and clarity[weakest] >= STAY and not is_twin.any():
            break
        shares, kept = (
            covariance[weakest] / covariance[weakest, weakest],
            np.arange(len(chosen)) != weakest,
        )
        weights = (weights - shares * weights[weakest])[kept]
        covariance = (covariance - np.outer(shares, covariance[weakest]))[np.ix_(kept, kept)]
        del chosen[weakest]
    return chosen, weights


def stepwise(choices: Choices, liked: Preferences, start: np.ndarray, most: int) -> ChoiceFit:
    """At most so many measures. The search begins with the first few, at the weights `start`."""
    fit = fitted(choices, list(range(len(start))), start)
    for _ in range(_PASSES):
        entering = (
            [] if should_stop() else _entering(choices, fit, liked.plainness, max(most // 2, 4))
        )
        if entering:
            start = np.append(fit.weights, np.zeros(len(entering)))
            fit = fitted(choices, fit.chosen + entering, start)
        fit = fitted(choices, *_staying(fit, liked, most))
        if not entering:
            break
    return fit
