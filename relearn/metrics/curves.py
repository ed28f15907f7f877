"""ROC, precision-recall and calibration curves. Tied scores always move as one block."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_MAX_INTERPOLATED_POINTS = 1_000_000
"""The curve has a point for each positive example. Past this many they are spaced more widely."""


class ScoreCurve(NamedTuple):
    x: np.ndarray
    y: np.ndarray

    @property
    def area(self) -> float:
        return float(np.sum(np.diff(self.x) * (self.y[1:] + self.y[:-1])) / 2)


class Ranking(NamedTuple):
    """The true and false positives above each threshold, from (0, 0) to everything.

    Its curves need both classes.
    """

    true: np.ndarray
    false: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> Ranking:
        _, blocks = np.unique(-scores, return_inverse=True)
        true = np.bincount(blocks, weights * labels).cumsum()
        false = np.bincount(blocks, weights * (1 - labels)).cumsum()
        return cls(np.append(0.0, true), np.append(0.0, false))

    def roc(self) -> ScoreCurve:
        return ScoreCurve(self.false / self.false[-1], self.true / self.true[-1])

    def precision_recall(self) -> ScoreCurve:
        """Davis and Goadrich's interpolation: a point per true positive, at the local skew."""
        true_gain, false_gain = np.diff(self.true), np.diff(self.false)
        stride = max(1.0, self.true[-1] / _MAX_INTERPOLATED_POINTS)
        steps = np.maximum(1, np.round(true_gain / stride)).astype(np.int64)
        block = np.repeat(np.arange(len(steps)), steps)
        share = (np.arange(len(block)) + 1 - (steps.cumsum() - steps)[block]) / steps[block]
        true = self.true[block] + share * true_gain[block]
        precision = true / (true + self.false[block] + share * false_gain[block])
        # Precision is constant along the first block, so that is its limit at no recall.
        return ScoreCurve(np.append(0.0, true / self.true[-1]), np.append(precision[0], precision))

    def average_precision(self) -> float:
        precision = self.true[1:] / (self.true[1:] + self.false[1:])
        return float(np.diff(self.true) @ precision / self.true[-1])


def calibration(
    labels: np.ndarray, scores: np.ndarray, weights: np.ndarray, bins: int = 10
) -> tuple[ScoreCurve, np.ndarray]:
    """The share of positives against the mean score, per band of scores; and each band's size."""
    band = np.minimum((scores * bins).astype(np.int64), bins - 1)
    sizes = np.bincount(band, weights)
    used = sizes > 0
    predicted, observed = (np.bincount(band, weights * v)[used] for v in (scores, labels))
    return ScoreCurve(predicted / sizes[used], observed / sizes[used]), sizes[used]
