"""Second-order ascent of the conditional likelihood (Lowd and Domingos).

The gradient is the data's counts less their expectation, and the Hessian is their covariance.
Estimating those is the dear part, so each estimate serves many steps on its quadratic model.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from relearn.mln.weights.count_statistics import CountMoments
from relearn.runtime import progress, should_stop

_FIRST_SAMPLES = 64
"""Far from the optimum a rough gradient will do. They double whenever noise hides it."""
_LONGEST_STEP = 1.0
"""The most that a weight moves at once. Further off, the quadratic model says little."""
_EXACT_GAIN, _SAMPLED_GAIN, _NOISY_GAIN = 1e-12, 1e-3, 1.0
"""What is left to gain at convergence: if exact, if sampled, and if no more samples can be had."""


class Estimator(Protocol):
    def moments(self, weights: np.ndarray, samples: int) -> CountMoments: ...

    def keep(self) -> None:
        """The last weights were accepted."""


class _Point(NamedTuple):
    """Weights and the quadratic model of the negative log-posterior around them."""

    weights: np.ndarray
    moments: CountMoments
    gradient: np.ndarray
    """Of the smooth part."""
    l1: float
    l2: float

    @property
    def slope(self) -> np.ndarray:
        """The subgradient of least size."""
        at_zero = np.sign(self.gradient) * np.maximum(np.abs(self.gradient) - self.l1, 0)
        return np.where(self.weights == 0, at_zero, self.gradient + self.l1 * np.sign(self.weights))

    def curved(self, direction: np.ndarray, damping: float = 0.0) -> np.ndarray:
        deviations = self.moments.deviations
        return np.asarray(deviations.T @ (deviations @ direction) + (self.l2 + damping) * direction)

    def descent(self, slope: np.ndarray, damping: float, *, conjugate: bool) -> np.ndarray:
        """Steps scaled by the Hessian's diagonal, each as long as the curvature along it allows."""
        is_free = (self.weights != 0) | (self.slope != 0) | (self.l1 == 0)
        inverse = is_free / ((self.moments.deviations**2).sum(0) + self.l2 + damping)
        step, residual = np.zeros(len(slope)), -slope
        direction = inverse * residual
        size = first = residual @ direction
        for _ in range(200 if conjugate else 2000):
            if size <= 1e-10 * first:
                break
            bent = self.curved(direction, damping)
            length = size / (direction @ bent)
            step, residual = step + length * direction, residual - length * bent
            size, previous = residual @ (inverse * residual), size
            direction = inverse * residual + conjugate * size / previous * direction
        return step

    def gain(self, slope: np.ndarray) -> float:
        """What Newton's step would gain against this slope."""
        return float(-slope @ self.descent(slope, 1e-6, conjugate=True) / 2)

    def moved(self, step: np.ndarray) -> np.ndarray:
        """Under an L1 penalty a weight stops at zero rather than cross it."""
        weights = self.weights + step * min(1, _LONGEST_STEP / max(np.abs(step).max(), 1e-300))
        side = np.where(self.weights == 0, -np.sign(self.slope), np.sign(self.weights))
        return np.where(weights * side > 0, weights, 0) if self.l1 else weights


def maximise_likelihood(
    estimator: Estimator,
    observed: np.ndarray,
    start: np.ndarray,
    *,
    conjugate: bool,
    l1: float,
    l2: float,
    iterations: int,
) -> tuple[np.ndarray, bool]:
    """The weights, and whether they converged. Without `conjugate` it is diagonal Newton."""

    def point_at(weights: np.ndarray) -> _Point:
        moments = estimator.moments(weights, samples)
        return _Point(weights, moments, moments.mean - observed + l2 * weights, l1, l2)

    samples, damping = _FIRST_SAMPLES, 1.0
    point = point_at(start)
    for iteration in range(iterations):
        errors = point.moments.errors
        gain = point.gain(point.slope)
        noise = float(np.mean([point.gain(error) for error in errors])) if len(errors) else 0.0
        progress("Learning weights", iteration, None, gain)
        is_lost_in_noise = gain < 3 * noise
        if gain + noise < (_SAMPLED_GAIN if len(errors) else _EXACT_GAIN):
            return point.weights, True
        if is_lost_in_noise and not point.moments.can_improve and gain < _NOISY_GAIN:
            return point.weights, True
        if should_stop():
            break
        if is_lost_in_noise and point.moments.can_improve:
            samples *= 2
        trial = point_at(point.moved(point.descent(point.slope, damping, conjugate=conjugate)))
        step = trial.weights - point.weights
        penalty = l1 * (np.abs(trial.weights).sum() - np.abs(point.weights).sum())
        predicted = -step @ (point.gradient + point.curved(step) / 2) - penalty
        # The objective cannot be computed, but the gradients at both ends tell how it changed.
        actual = -step @ (point.gradient + trial.gradient) / 2 - penalty
        if actual > 0.5 * predicted > 0:
            damping = max(damping / 4, 1e-9)
        elif actual < 0.1 * predicted - 2 * noise or predicted <= 0:
            damping = max(4 * damping, 1e-3)
        if actual > -2 * noise:
            point = trial
            estimator.keep()
        elif len(errors):
            point = point_at(point.weights)
    return point.weights, False
