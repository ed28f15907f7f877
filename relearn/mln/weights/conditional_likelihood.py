"""Second-order ascent of the conditional likelihood (Lowd and Domingos).

Its gradient and Hessian come from the mean and covariance of the clauses' true groundings.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from relearn.mln.counting.closed_world import refined
from relearn.mln.infer.grounding import GroundedClauses
from relearn.runtime import progress, should_stop

_FIRST_SAMPLES = 64
"""Far from the optimum a rough gradient will do. They double whenever noise hides it."""
_LONGEST_STEP = 1.0
"""The most that a weight moves at once. Further off, the quadratic model says little."""
_EXACT_GAIN, _SAMPLED_GAIN, _NOISY_GAIN = 1e-12, 1e-3, 1.0
"""What is left to gain at convergence: if exact, if sampled, and if no more samples can be had."""
_MOST_ATOMS = 18
"""A component of more atoms has so many states that sampling is quicker than listing them."""
_MOST_CELLS, _CHUNK_CELLS = 40_000_000, 1_000_000
"""States times literals: about a second's work in all, done in pieces of a few megabytes."""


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
            beta = size / previous if conjugate else 0.0  # At 0 this is steepest descent.
            direction = inverse * residual + beta * direction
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
        # As in Levenberg and Marquardt's method: less damping while the model predicts well.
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


class CountMoments(NamedTuple):
    """The covariance is `deviations.T @ deviations`. Counts are as in `GroundedClauses.counts`."""

    mean: np.ndarray
    deviations: np.ndarray
    errors: np.ndarray
    """Rows that are each as large as the sampling error of `mean`. None if it is exact."""
    can_improve: bool = False
    """Whether more samples are affordable."""


class Enumeration:
    """Exact moments from every state of every component, all components at once."""

    def __init__(self, grounding: GroundedClauses) -> None:
        network, clauses = grounding.network, len(grounding.clauses)
        component, sizes = np.unique(network.components, return_inverse=True, return_counts=True)[
            1:
        ]
        order = np.argsort(component, kind="stable")
        bit = np.empty(network.size, int)
        bit[order] = np.arange(network.size) - (np.cumsum(sizes) - sizes)[component[order]]
        of_clause = component[network.atoms[network.starts[:-1]]]
        cells = of_clause[grounding.ground] * clauses + grounding.source
        hard, rows = np.flatnonzero(network.is_hard), []
        every = np.arange(2 ** int(sizes.max()))
        chunks = min(1 + len(every) * len(network.literals) // _CHUNK_CELLS, len(every))
        for states in np.array_split(every, chunks):
            holds = (states[:, None] >> bit[network.atoms]) & 1 == network.literals & 1
            true = np.add.reduceat(holds, network.starts[:-1], axis=1, dtype=np.int32)
            satisfied = np.where(network.is_block, true == 1, true > 0)
            is_state = states[:, None] < 2**sizes
            is_state &= _sums(~satisfied[:, hard], of_clause[hard], len(sizes)) == 0
            times = grounding.times * satisfied[:, grounding.ground]
            counts = _sums(times, cells, len(sizes) * clauses).reshape(-1, clauses)
            groups = np.nonzero(is_state)[1]
            rows.append(np.column_stack([groups, counts[is_state.ravel()]]))
        # States with equal counts share a row.
        table = np.concatenate(rows)
        numbers = np.zeros(len(table), np.int64)
        for column in table.T:
            numbers = refined(numbers, int(numbers.max(initial=0)) + 1, column)[0]
        _, first, self.states = np.unique(numbers, return_index=True, return_counts=True)
        self.groups, self.counts = table[first, 0].astype(np.int64), table[first, 1:]

    @staticmethod
    def suits(grounding: GroundedClauses) -> bool:
        network = grounding.network
        sizes = np.unique(network.components, return_counts=True)[1]
        cells = len(network.literals) + len(sizes) * len(grounding.clauses)
        return bool(sizes.max() <= _MOST_ATOMS and cells << int(sizes.max()) <= _MOST_CELLS)

    def moments(self, weights: np.ndarray, samples: int) -> CountMoments:
        scores, groups = self.counts @ weights, self.groups
        peak = np.full(groups.max() + 1, -np.inf)
        np.maximum.at(peak, groups, scores)
        odds = self.states * np.exp(scores - peak[groups])
        chances = (odds / np.bincount(groups, odds)[groups])[:, None]
        means = np.zeros((len(peak), len(weights)))
        np.add.at(means, groups, chances * self.counts)
        deviations = np.sqrt(chances) * (self.counts - means[groups])
        if len(deviations) > 4 * len(weights):
            deviations = np.linalg.qr(deviations, mode="r")
        return CountMoments(means.sum(0), deviations, np.zeros((0, len(weights))))

    def keep(self) -> None:
        """There is no chain to continue."""


def _sums(values: np.ndarray, cells: np.ndarray, size: int) -> np.ndarray:
    """Row by row, the total of the columns that belong to each cell."""
    places = np.arange(len(values))[:, None] * size + cells
    return np.bincount(places.ravel(), values.ravel(), len(values) * size).reshape(-1, size)
