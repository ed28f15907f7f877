"""What is minimised: the logistic loss, a smooth absolute or squared error, or Poisson's loss."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

ABSOLUTE = 0.25
"""A `bend` that leaves the loss close to the absolute error, yet smooth enough for Newton."""
_SHARP = 0.08
"""A `bend` whose optimum is all but the median of a skewed amount, but whose evidence is rough."""
SQUARED = 20.0
"""A `bend` at which only a wild outlier escapes the squared error."""
_LEAST_ERROR = 0.001
"""Errors under this share of the labels' scale count as none: no factor is added to mend them."""
_LEAST_LEVEL = 0.3
"""Between two clusters of labels the loss is flat, and a Newton step would see nothing to gain.
So its curvature is taken to be nearly that of bell-shaped errors of the same size."""
_CAPPED, _FEWEST_CAPPED = 0.1, 10
"""The share and the number of the labels that show the greatest of them to be a cap."""
_TINY = 1e-12
"""Keeps a sum over no examples from dividing by zero."""
_LARGEST_LOGARITHM = 80.0
"""Its exponential, squared, is still a finite number."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """The labels to learn, and how the examples depend on each other.

    A label is 0 or 1, a class number, or a number. A weight of 0 holds an example out.
    """

    kind: str
    labels: np.ndarray
    weights: np.ndarray
    classes: int = 0
    clusters: tuple[np.ndarray, ...] = ()
    """Each numbers the examples so that those with one number are not independent evidence."""
    times: np.ndarray | None = None
    """For each example, the share of them that have an earlier moment."""
    recurs: bool = False
    """Whether the same entities are examples at many moments."""
    bend: float = ABSOLUTE
    """For a number, the loss is squared up to about this many typical errors, and then linear."""
    multiplies: bool = False
    """For a number, whether a score is the logarithm of the prediction."""
    error_sizes: np.ndarray | float = 1.0
    """For a number, how large each example's error is expected to be, against the others'."""

    def __len__(self) -> int:
        return len(self.labels)

    def weighted(self, weights: np.ndarray) -> Outcome:
        return replace(self, weights=weights)

    def for_final_fit(self) -> Outcome:
        """For a typical number, with a loss nearer the absolute."""
        return replace(self, bend=_SHARP if self.bend == ABSOLUTE else self.bend)

    def of_rows(self, rows: np.ndarray) -> Outcome:
        """For the examples at these positions."""
        return replace(
            self,
            labels=self.labels[rows],
            weights=self.weights[rows],
            clusters=tuple(cluster[rows] for cluster in self.clusters),
            times=None if self.times is None else self.times[rows],
            error_sizes=np.broadcast_to(self.error_sizes, len(self))[rows],
        )

    @property
    def asks_for_mean(self) -> bool:
        return self.bend == SQUARED

    @cached_property
    def floor(self) -> float | None:
        """0 for amounts and counts that are never less."""
        return 0.0 if self.kind == "numeric" and self.labels.min() >= 0 else None

    @cached_property
    def ceiling(self) -> float | None:
        """The greatest label, if so many lie there that it must be a cap, as on a rating."""
        if self.kind != "numeric" or self.multiplies:
            return None
        at_top = self.labels == self.labels.max()
        is_cap = at_top.sum() >= max(_CAPPED * len(self), _FEWEST_CAPPED)
        return float(self.labels.max()) if is_cap else None

    @cached_property
    def scale(self) -> float:
        """How far a number's labels typically lie from their median."""
        distances = np.abs(self.labels - np.median(self.labels))
        return _typical(distances, np.ones(len(self))) or 1.0

    @property
    def spread(self) -> float:
        """The size of a large effect: 1 in log-odds or logarithms, and else the labels' scale."""
        return self.scale if self.kind == "numeric" and not self.multiplies else 1.0

    def amounts(self, scores: np.ndarray) -> np.ndarray:
        """The numbers that these scores predict."""
        if self.multiplies:
            return np.exp(scores.clip(-_LARGEST_LOGARITHM, _LARGEST_LOGARITHM))
        bounds = (-np.inf if self.floor is None else self.floor), self.ceiling
        return scores.clip(*bounds)


@dataclass(frozen=True, eq=False)
class Objective:
    """The loss of one score per example, in units of log-likelihood.

    With many classes it is that of one class, whose rivals' scores are held in `offset`. For a
    number it is Charbonnier's smooth absolute error, of `width`, or Poisson's deviance for a mean
    whose effects multiply. Either is divided by `dispersion`, as in a quasi-likelihood.
    """

    outcome: Outcome
    labels: np.ndarray
    offset: np.ndarray | float = 0.0
    width: float = 1.0
    dispersion: float = 1.0

    @property
    def is_numeric(self) -> bool:
        return self.outcome.kind == "numeric"

    @property
    def _is_poisson(self) -> bool:
        return self.outcome.multiplies and self.outcome.asks_for_mean

    @cached_property
    def _censored(self) -> np.ndarray | None:
        """1 where a label lies at the floor, and -1 at the ceiling. None if no label does."""
        outcome = self.outcome
        sides = 1 * (self.labels == outcome.floor) - 1 * (self.labels == outcome.ceiling)
        return sides if sides.any() and not outcome.multiplies else None

    @cached_property
    def _saturated(self) -> np.ndarray:
        """Poisson's loss of a perfect prediction."""
        return self.labels * (1 - np.log(np.maximum(self.labels, _TINY)))

    def constant(self) -> float:
        """A good score for all examples. Half an example of each class keeps it finite."""
        outcome, weights = self.outcome, self.outcome.weights
        if outcome.multiplies:
            return math.log(_typical(self.labels, weights) + _LEAST_ERROR * outcome.scale)
        if self.is_numeric:
            # A hair inside the bounds, since beyond them the loss is flat.
            median = float(np.median(self.labels[weights > 0]))
            return median + (-1 if median == outcome.ceiling else 1) * _LEAST_ERROR * outcome.scale
        positive = weights @ self.labels
        return math.log((positive + 0.5) / (weights.sum() - positive + 0.5))

    def _errors(self, scores: np.ndarray) -> np.ndarray:
        """As in Tobin's model, a score beyond a bound is no error if the label lies at it."""
        errors = self.labels - (self.outcome.amounts(scores) if self.outcome.multiplies else scores)
        errors /= self.outcome.error_sizes
        if self._censored is not None:
            errors[self._censored * errors > 0] = 0
        return errors

    def losses(self, scores: np.ndarray) -> np.ndarray:
        """Each example's loss, times its weight."""
        weights = self.outcome.weights
        if self._is_poisson:
            deviances = self.outcome.amounts(scores) - self.labels * scores - self._saturated
            return weights * deviances / self.dispersion
        if self.is_numeric:
            errors = self._errors(scores)
            rise = np.sqrt(errors * errors + self.width**2) - self.width
            return weights * rise * (self.width / self.dispersion)
        odds = scores + self.offset
        softplus = np.maximum(odds, 0) + np.log1p(np.exp(-np.abs(odds)))
        return weights * (softplus - self.labels * odds)

    def loss(self, scores: np.ndarray) -> float:
        return float(self.losses(scores).sum())

    def derivatives(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Per example, minus the slope of its loss, and the curvature."""
        weights = self.outcome.weights
        if not self.is_numeric:
            chances = 1 / (1 + np.exp(-np.clip(scores + self.offset, -30, 30)))
            return weights * (self.labels - chances), weights * chances * (1 - chances)
        if self._is_poisson:
            predicted = self.outcome.amounts(scores)
            weights = weights / self.dispersion
            return weights * (self.labels - predicted), weights * predicted
        errors = self._errors(scores)
        damping = self.width / np.sqrt(errors * errors + self.width**2)
        # How fast an error changes with the score, as in the Gauss-Newton method.
        rate = self.outcome.amounts(scores) if self.outcome.multiplies else 1.0
        rate = rate / self.outcome.error_sizes
        gradient = weights / self.dispersion * damping * rate
        gradient, curvature = gradient * errors, gradient * rate
        if self._censored is not None:
            curvature[(self._censored != 0) & (errors == 0)] = 0
        # The true curvature, damping cubed, rests on few examples. This has its sum, and is steady.
        level = curvature @ (damping * damping) / (curvature.sum() + 1e-300)
        return gradient, curvature * max(level, _LEAST_LEVEL)

    def rescaled(self, scores: np.ndarray) -> Objective:
        """For a number, the loss whose width and units suit the errors that these scores leave."""
        if not self.is_numeric:
            return self
        weights, least = self.outcome.weights, _LEAST_ERROR * self.outcome.scale
        width = self.outcome.bend * max(_typical(np.abs(self._errors(scores)), weights), least)
        plain = replace(self, width=width, dispersion=1.0)
        gradient, curvature = plain.derivatives(scores)
        variance = gradient**2 @ (1 / np.maximum(weights, _TINY)) / (curvature.sum() + 1e-300)
        lowest = _LEAST_ERROR * least if self._is_poisson else min(least, width) ** 2
        return replace(plain, dispersion=max(float(variance), lowest))


def _typical(sizes: np.ndarray, weights: np.ndarray) -> float:
    """Their mean, with the largest fiftieth of those above 0 cut down to the next."""
    above = sizes[(sizes > 0) & (weights > 0)]
    if not len(above):
        return 0.0
    rank = int(0.98 * (len(above) - 1))
    return float(weights @ np.minimum(sizes, np.partition(above, rank)[rank]) / weights.sum())
