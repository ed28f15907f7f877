"""The noisy-or arithmetic of a search: many candidates at once, and quick refits of a theory."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from relearn.learning import optimizers
from relearn.lpad.weights.noisy_or import Patterns, Penalty, odds_against
from relearn.models.link_functions import CERTAIN, chances

_SCALES = np.append(1 / (1 + np.exp(-np.linspace(-9, 7, 161))), 1.0)
_SCALE_EDGES = (_SCALES[1:] + _SCALES[:-1]) / 2
_NEWTON_STEPS = 14
"""All candidates take their steps together, so the number is fixed. One that has not converged by
then has its gain understated."""


class Cover(NamedTuple):
    """A clause's groundings: on each positive example that has some, and on all negatives."""

    rows: np.ndarray
    values: np.ndarray
    negatives: float
    fingerprint: int
    """Equal for clauses that have the same counts on every example."""


def _log_chance(intensity: np.ndarray) -> np.ndarray:
    return np.asarray(np.log(chances(intensity)))


class Baseline:
    """A theory as a new clause meets it.

    Positive examples have the intensity `offsets + intensity`, and `negatives` is the total of
    the second part over negative examples. A new clause can only raise probabilities, so that
    part may shrink by a common factor to make room for it.
    """

    def __init__(
        self, weights: np.ndarray, offsets: np.ndarray, intensity: np.ndarray, negatives: float
    ) -> None:
        # As complex numbers, pairs can be made distinct by one call.
        levels, self._level_of = np.unique(offsets + 1j * intensity, return_inverse=True)
        self._offsets, self._intensity = levels.real, levels.imag
        self._weights = weights
        totals = np.bincount(self._level_of, weights, len(levels))
        scaled = self._offsets + _SCALES[:, None] * self._intensity
        odds = odds_against(scaled)
        self._value = _log_chance(scaled) @ totals - _SCALES * negatives
        self._slope = odds @ (totals * self._intensity) - negatives
        self._curvature = (odds * (1 + odds)) @ (totals * self._intensity**2)

    def gains(self, covers: Sequence[Cover], smoothing: float = 0.0) -> np.ndarray:
        """The log-likelihood that each clause adds at its best probability and the best factor.

        That is a lower bound on the gain of refitting every probability. `smoothing` imagines
        so many more negative examples under each clause.
        """
        if not covers:
            return np.empty(0)
        owner, level, counts, weights = self._collapsed(covers)
        offsets, before = self._offsets[level], self._intensity[level]

        def total(terms: np.ndarray | float) -> np.ndarray:
            return np.bincount(owner, weights * terms, len(covers))

        positives, groundings = total(1.0), total(counts)
        negatives = np.array([cover.negatives for cover in covers])
        negatives = negatives + smoothing * groundings / np.maximum(positives, 1e-100)
        theta = positives / np.maximum(negatives + groundings / 2, 1e-100) / 2
        scale = np.full(len(covers), np.searchsorted(_SCALE_EDGES, 0.7))
        best = np.zeros(len(covers))
        for step in range(_NEWTON_STEPS):
            factor = _SCALES[scale]
            old = offsets + factor[owner] * before
            new = old + theta[owner] * counts
            if step >= _NEWTON_STEPS - 2:
                value = self._value[scale] - self._value[-1] - theta * negatives
                best = np.maximum(best, value + total(np.log(np.expm1(-new) / np.expm1(-old))))
            old_odds, odds = odds_against(old), odds_against(new)
            curvature = odds * (1 + odds)
            by_theta = total(counts * odds) - negatives
            by_factor = self._slope[scale] + total(before * (odds - old_odds))
            # The negated Hessian: in θ, in θ and the factor, and in the factor.
            own = total(counts**2 * curvature) + 1e-100
            mixed = total(counts * before * curvature)
            other = self._curvature[scale] + total(
                before**2 * (curvature - old_odds * (1 + old_odds))
            )
            room = np.maximum(other - mixed**2 / own, 1e-12)
            change = (by_factor - mixed * by_theta / own) / room
            # Where θ would pass its bound, the factor must move for the step that θ really takes.
            is_blocked = (by_theta - mixed * change) / own < -0.75 * theta
            alone = (by_factor + mixed * 0.75 * theta) / np.maximum(other, 1e-12)
            wanted = factor + np.where(is_blocked, alone, change)
            scale = np.searchsorted(_SCALE_EDGES, np.clip(wanted, factor / 4, factor + 0.3))
            moved = theta + (by_theta - mixed * (_SCALES[scale] - factor)) / own
            theta = np.clip(moved, theta / 4, CERTAIN)
        return best

    def _collapsed(self, covers: Sequence[Cover]) -> tuple[np.ndarray, ...]:
        """Each clause's distinct pairs of baseline level and count, with their weights."""
        owner = np.repeat(np.arange(len(covers)), [len(cover.rows) for cover in covers])
        rows = np.concatenate([cover.rows for cover in covers])
        counts = np.concatenate([cover.values for cover in covers])
        level = self._level_of[rows]
        # The whole part tells the clause and level, and the fraction the count.
        keys = owner * len(self._offsets) + level + 1 / (2 + np.log(counts))
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        weights = np.bincount(group, self._weights[rows], len(first))
        return owner[first], level[first], counts[first], weights


def hessian(patterns: Patterns, penalty: Penalty, theta: np.ndarray) -> np.ndarray:
    """The negated second derivatives of the objective's concave part, for dense patterns."""
    odds = odds_against(patterns.intensity(theta))
    weighted = patterns.counts.T * (patterns.weights * odds * (1 + odds))
    matrix = weighted @ patterns.counts
    matrix.flat[:: len(theta) + 1] += matrix.diagonal() * 1e-9 + penalty.curvature(theta) + 1e-12
    return np.asarray(matrix)


def newton(
    patterns: Patterns, penalty: Penalty, theta: np.ndarray, tolerance: float = 1e-4
) -> tuple[np.ndarray, float]:
    """The best intensities and their objective, by projected Newton steps from a warm start."""

    def loss(point: np.ndarray) -> tuple[float, None]:
        return penalty.cost(point) - patterns.log_likelihood(point), None

    def direction(point: np.ndarray, _: None) -> tuple[np.ndarray, float]:
        slope = patterns.gradient(point) - penalty.slope(point)
        step = _bounded_step(hessian(patterns, penalty, point), slope, point)
        return step, float(step @ slope)

    def project(point: np.ndarray, proposed: np.ndarray) -> np.ndarray | None:
        moved = np.clip(proposed, 0, CERTAIN)
        # Newton's method climbs back from a near-zero probability only by doubling it.
        collapses = np.any(patterns.intensity(moved) < patterns.intensity(point) / 50)
        return None if collapses else moved

    found = optimizers.newton(loss, direction, theta, tolerance=tolerance, project=project)
    return found.weights, -found.objective


def _bounded_step(matrix: np.ndarray, slope: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """A step towards the maximum of the quadratic model that keeps every intensity from 0 up."""
    free = (theta > 0) | (slope > 0)
    step = np.zeros(len(theta))
    while free.any():
        chosen = np.flatnonzero(free)
        gradient = (slope - matrix @ step)[chosen]
        direction = np.linalg.solve(matrix[chosen][:, chosen], gradient)
        room = (theta + step)[chosen] / np.maximum(-direction, 1e-200)
        room[direction >= 0] = np.inf
        reach = min(room.min(), 1.0)
        step[chosen] += reach * direction
        if reach == 1:
            break
        stopped = chosen[room <= reach]
        step[stopped], free[stopped] = -theta[stopped], False
    return step
