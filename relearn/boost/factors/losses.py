"""What is minimised: the logistic loss, or for a number a loss that outliers cannot dominate."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

ABSOLUTE = 0.25
"""A `bend` that leaves the loss close to the absolute error, yet smooth enough for Newton."""
_SHARP = 0.08
"""A `bend` whose optimum is all but the median of a skewed amount, but whose evidence is rough."""
SQUARED = 20.0
"""A `bend` at which only a wild outlier escapes the squared error."""
_LEAST_ERROR = 0.01
"""Errors under this share of the labels' spread count as none: no factor is added to mend them."""
_LEAST_LEVEL = 0.3
"""Between two clusters of labels the loss is flat, and a Newton step would see nothing to gain.
So its curvature is taken to be nearly that of bell-shaped errors of the same size."""
_TINY = 1e-12
"""Keeps a sum over no examples from dividing by zero."""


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
    parts: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    """A factor must also help each of these parts on average, when fitted without it."""
    periods: np.ndarray | None = None
    """Stretches of time, numbered from 0. A factor earns nothing for telling them apart."""
    bend: float = ABSOLUTE
    """For a number, the loss is squared up to about this many typical errors, and then linear."""

    def __len__(self) -> int:
        return len(self.labels)

    def weighted(self, weights: np.ndarray) -> Outcome:
        return replace(self, weights=weights)

    def for_final_fit(self) -> Outcome:
        """With one level for all periods, and for a typical number a loss nearer the absolute."""
        return replace(self, periods=None, bend=_SHARP if self.bend == ABSOLUTE else self.bend)

    def of_rows(self, rows: np.ndarray) -> Outcome:
        """For the examples at these positions."""
        return replace(
            self,
            labels=self.labels[rows],
            weights=self.weights[rows],
            clusters=tuple(cluster[rows] for cluster in self.clusters),
            parts=self.parts[rows] if len(self.parts) else self.parts,
            periods=None if self.periods is None else self.periods[rows],
        )

    @property
    def floor(self) -> float | None:
        """0 for amounts and counts that are often 0 and never less."""
        return 0.0 if self.kind == "numeric" and self.labels.min() == 0 else None

    @cached_property
    def spread(self) -> float:
        """The size of a large effect: 1 in log-odds, and else about the labels' own spread."""
        if self.kind != "numeric":
            return 1.0
        distances = np.abs(self.labels - np.median(self.labels))
        return _typical(distances, np.ones(len(self))) or 1.0


@dataclass(frozen=True, eq=False)
class Objective:
    """The loss of one score per example, in units of log-likelihood.

    With many classes it is that of one class, whose rivals' scores are held in `offset`. For a
    number it is Charbonnier's smooth absolute error, of `width`, divided by `dispersion`.
    """

    outcome: Outcome
    labels: np.ndarray
    offset: np.ndarray | float = 0.0
    width: float = 1.0
    dispersion: float = 1.0

    @property
    def is_numeric(self) -> bool:
        return self.outcome.kind == "numeric"

    @cached_property
    def _at_floor(self) -> np.ndarray | None:
        return None if self.outcome.floor is None else self.labels <= self.outcome.floor

    def baseline(self) -> float:
        """A good constant score. Half an example of each class keeps it finite."""
        weights = self.outcome.weights
        if self.is_numeric:
            return float(np.median(self.labels[weights > 0])) + _LEAST_ERROR * self.outcome.spread
        positive = weights @ self.labels
        return math.log((positive + 0.5) / (weights.sum() - positive + 0.5))

    def raw_gradients(self) -> np.ndarray:
        """How far each label lies above the usual one, times its weight. They add up to 0."""
        weights, labels = self.outcome.weights, self.labels
        if self.is_numeric:
            reach = 2 * self.outcome.spread * max(self.outcome.bend, 1)
            labels = (labels - self.baseline()).clip(-reach, reach)
        return weights * (labels - weights @ labels / (weights.sum() + _TINY))

    def _errors(self, scores: np.ndarray) -> np.ndarray:
        """A score under the floor predicts the floor, which is no error if the label lies there."""
        errors = self.labels - scores
        return (
            errors if self._at_floor is None else np.where(self._at_floor & (errors > 0), 0, errors)
        )

    def losses(self, scores: np.ndarray) -> np.ndarray:
        """Each example's loss, times its weight."""
        if self.is_numeric:
            errors = self._errors(scores)
            rise = np.sqrt(errors * errors + self.width**2) - self.width
            return self.outcome.weights * rise * (self.width / self.dispersion)
        odds = scores + self.offset
        softplus = np.maximum(odds, 0) + np.log1p(np.exp(-np.abs(odds)))
        return self.outcome.weights * (softplus - self.labels * odds)

    def loss(self, scores: np.ndarray) -> float:
        return float(self.losses(scores).sum())

    def derivatives(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Per example, minus the slope of its loss, and the curvature."""
        weights = self.outcome.weights
        if not self.is_numeric:
            chances = 1 / (1 + np.exp(-np.clip(scores + self.offset, -30, 30)))
            return weights * (self.labels - chances), weights * chances * (1 - chances)
        errors = self._errors(scores)
        damping = self.width / np.sqrt(errors * errors + self.width**2)
        gradients = errors * damping
        if self._at_floor is not None:
            damping[self._at_floor & (errors == 0)] = 0
        # The true curvature, damping cubed, rests on few examples. This has its sum, and is steady.
        level = (weights @ (damping * damping * damping) + _TINY) / (weights @ damping + _TINY)
        level = max(level, _LEAST_LEVEL)
        return weights * gradients / self.dispersion, weights * damping * (level / self.dispersion)

    def rescaled(self, scores: np.ndarray) -> Objective:
        """For a number, the loss whose width and units suit the errors that these scores leave."""
        if not self.is_numeric:
            return self
        weights, least = self.outcome.weights, _LEAST_ERROR * self.outcome.spread
        width = self.outcome.bend * max(_typical(np.abs(self._errors(scores)), weights), least)
        plain = replace(self, width=width, dispersion=1.0)
        gradients, curvature = plain.derivatives(scores)
        variance = (
            (gradients * gradients) @ (1 / np.maximum(weights, _TINY)) / (curvature.sum() + _TINY)
        )
        return replace(plain, dispersion=max(float(variance), min(least, width) ** 2))


def _typical(sizes: np.ndarray, weights: np.ndarray) -> float:
    """Their mean, with the largest fiftieth of those above 0 cut down to the next."""
    above = sizes[(sizes > 0) & (weights > 0)]
    if not len(above):
        return 0.0
    rank = int(0.98 * (len(above) - 1))
    return float(weights @ np.minimum(sizes, np.partition(above, rank)[rank]) / weights.sum())
