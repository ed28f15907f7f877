"""The likelihood of a liftable program, and its maximisation by EM and L-BFGS.

After Nguembang Fadja and Riguzzi, "Lifted discriminative learning of probabilistic logic
programs". An example with `m` groundings of each clause has probability 1 − exp(−m·θ), where
θ = −log(1 − π) is a clause's *intensity*. Sums of intensities stay exact where powers of 1 − π
would round to 0 or 1, and the log-likelihood is concave in them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from relearn.learning.optimizers import bounded_lbfgs, squarem_leaps
from relearn.models.link_functions import CERTAIN, chances, intensities
from relearn.runtime import should_stop

LOG_ZERO = math.log(1e-12)
"""The log-probability of a positive example that no clause covers, as in the metrics."""
_TINY = 1e-300
"""Stands in for 0 under a logarithm or in a divisor."""


def odds_against(intensity: np.ndarray) -> np.ndarray:
    """(1 − P) / P, which is also the slope of log P in the intensity."""
    return np.asarray(1 / np.expm1(np.clip(intensity, 1e-100, 300)))


class Penalty(NamedTuple):
    """Subtracts `l1·π + l2·π²/2 − prior_a·log π − prior_b·log(1 − π)` for each clause."""

    l1: float = 0.0
    l2: float = 0.0
    prior_a: float = 0.0
    prior_b: float = 0.0

    def cost(self, theta: np.ndarray) -> float:
        pi = chances(theta)
        cost = self.l1 * pi.sum() + self.l2 / 2 * (pi @ pi) + self.prior_b * theta.sum()
        if self.prior_a:
            cost -= self.prior_a * np.log(np.maximum(pi, _TINY)).sum()
        return float(cost)

    def slope(self, theta: np.ndarray) -> np.ndarray:
        slope = (self.l1 + self.l2 * chances(theta)) * np.exp(-theta) + self.prior_b
        return np.asarray(slope - self.prior_a * odds_against(theta) if self.prior_a else slope)

    def curvature(self, theta: np.ndarray) -> np.ndarray:
        """The second derivative of the cost's convex part."""
        odds = odds_against(theta)
        return np.asarray(self.l2 * np.exp(-2 * theta) + self.prior_a * odds * (1 + odds))

    def maximized(self, ones: np.ndarray, zeros: np.ndarray) -> np.ndarray:
        """The M step: the π that maximises `ones·log π + zeros·log(1 − π)` less the penalty."""
        ones, zeros = ones + self.prior_a, zeros + self.prior_b

        def root(gamma: Any) -> np.ndarray:
            spread = np.sqrt((ones + zeros - gamma) ** 2 + 4 * gamma * zeros)
            return np.minimum(2 * ones / np.maximum(ones + zeros + gamma + spread, _TINY), 1.0)

        high = root(self.l1)
        if not self.l2:
            return high
        # L2 shrinks as L1 would with the coefficient l2·π, so π is a fixed point between these.
        low = root(self.l1 + self.l2 * high)
        for _ in range(60):
            if np.all(high - low <= high * 1e-14):
                break
            middle = (low + high) / 2
            image = np.clip(root(self.l1 + self.l2 * middle), low, high)
            low, high = np.minimum(middle, image), np.maximum(middle, image)
        return np.asarray(high)


@dataclass(frozen=True)
class Patterns:
    """All that the likelihood needs of the data."""

    counts: Any
    """A sparse or dense matrix: each distinct row of counts among covered positive examples."""
    weights: np.ndarray
    """How many positive examples have each row."""
    negatives: np.ndarray
    """Each clause's groundings over all negative examples."""
    offsets: np.ndarray
    """Each row's intensity from clauses that are not being learned."""
    constant: float = 0.0
    """The part of the log-likelihood that no learned clause can change."""

    @classmethod
    def of(cls, counts: Any, labels: np.ndarray, weights: np.ndarray) -> Patterns:
        """From a sparse or dense matrix of examples by clauses."""
        is_sparse = hasattr(counts, "tocsr")
        counts = counts.tocsr().sorted_indices() if is_sparse else np.asarray(counts)
        counts = counts.astype(float)
        positive = labels == 1
        negatives = counts.T @ np.where(positive, 0.0, weights)
        rows = counts[np.flatnonzero(positive)]
        first, group = distinct_rows(rows)
        totals = np.bincount(group, weights[positive], len(first))
        patterns = cls(rows[first], totals, negatives, np.zeros(len(first)))
        return patterns.given(np.full(counts.shape[1], np.nan))

    def given(self, theta: np.ndarray) -> Patterns:
        """The patterns of the clauses whose `theta` is NaN, with the others held at theirs."""
        free, held = np.isnan(theta), np.nan_to_num(theta)
        offsets = self.offsets + self.counts @ held
        counts = self.counts[:, np.flatnonzero(free)]
        covered = counts @ np.ones(counts.shape[1]) > 0
        settled = np.log(np.maximum(chances(offsets[~covered]), _TINY))
        settled[offsets[~covered] == 0] = LOG_ZERO
        constant = self.constant + self.weights[~covered] @ settled - self.negatives @ held
        rows = np.flatnonzero(covered)
        return Patterns(
            counts[rows], self.weights[rows], self.negatives[free], offsets[rows], float(constant)
        )

    def intensity(self, theta: np.ndarray) -> np.ndarray:
        return np.asarray(self.offsets + self.counts @ theta)

    def log_likelihood(self, theta: np.ndarray) -> float:
        covered = np.log(np.maximum(chances(self.intensity(theta)), _TINY))
        return float(self.constant + self.weights @ covered - self.negatives @ theta)

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        odds = odds_against(self.intensity(theta))
        return np.asarray((self.weights * odds) @ self.counts - self.negatives)

    def curvature(self, theta: np.ndarray) -> np.ndarray:
        """The diagonal of the negated Hessian."""
        odds = odds_against(self.intensity(theta))
        return np.asarray((self.weights * odds * (1 + odds)) @ (self.counts * self.counts))

    def first_guess(self) -> np.ndarray:
        """Intensities of the right size: each clause explains its share of its positives."""
        covers = (self.counts > 0).astype(float)
        share = (self.weights / np.maximum(covers @ np.ones(covers.shape[1]), 1)) @ covers
        return np.asarray(share / np.maximum(self.negatives + self.weights @ self.counts, _TINY))


def random_direction(size: int) -> np.ndarray:
    """Fixed weights so irregular that different rows of counts all but never get the same sum."""
    return np.asarray(np.sqrt(np.arange(size) * math.pi + math.e) * 1e3 % 1 + 1)


def distinct_rows(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of equal rows, and each row's set, found by a random projection."""
    is_dense = isinstance(matrix, np.ndarray)
    direction = random_direction(matrix.shape[1])
    keys = (np.log1p(matrix) * direction).sum(axis=1) if is_dense else matrix.log1p() @ direction
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    return first, group


@dataclass(frozen=True)
class Fitting:
    """How to maximise. A run stops when a step gains less than either tolerance."""

    optimizer: Literal["em", "lbfgs"] = "em"
    penalty: Penalty = field(default_factory=Penalty)
    restarts: int = 1
    iterations: int | None = None
    tolerance: float = 1e-10
    relative_tolerance: float = 1e-13
    accelerated: bool = True
    seed: int = 0

    def objective(self, patterns: Patterns, theta: np.ndarray) -> float:
        return patterns.log_likelihood(theta) - self.penalty.cost(theta)

    def is_negligible(self, gain: float, objective: float) -> bool:
        return gain <= max(self.tolerance, abs(objective) * self.relative_tolerance)


class Weights(NamedTuple):
    probabilities: np.ndarray
    log_likelihood: float


def fit(
    patterns: Patterns,
    fitting: Fitting,
    *,
    fixed: np.ndarray | None = None,
    start: np.ndarray | None = None,
) -> Weights:
    """The best probabilities. `fixed` holds NaN for those to learn; `start` begins the first run.

    Algorithm 1's loop over restarts, with either optimiser inside.
    """
    given = np.full(len(patterns.negatives), np.nan) if fixed is None else np.asarray(fixed, float)
    theta = _with_extremes(patterns, fitting, intensities(given))
    free = np.isnan(theta)
    if free.any():
        rest = patterns.given(theta)
        # Small dense products are quicker than SciPy's overhead on each sparse one.
        if math.prod(rest.counts.shape) <= 50_000 and hasattr(rest.counts, "toarray"):
            rest = replace(rest, counts=rest.counts.toarray())
        random = np.random.default_rng(fitting.seed)
        # Uniform probabilities, as in the paper, would saturate wherever groundings are many.
        scale = np.clip(rest.first_guess(), 1e-100, None)
        scale[rest.weights @ rest.counts == 0] = 1e-3
        starts = [scale * random.uniform(0.1, 2, len(scale)) for _ in range(fitting.restarts)]
        if start is not None:
            starts[0] = np.clip(intensities(start)[free], scale * 1e-3, 10)
        optimize = _expectation_maximization if fitting.optimizer == "em" else _lbfgs
        results = (optimize(rest, fitting, first) for first in starts)
        best = max(results, key=lambda result: fitting.objective(rest, result))
        theta[free] = _without_residue(rest, fitting, best)
    probabilities = np.where(np.isnan(given), chances(theta), given)
    return Weights(probabilities, patterns.given(theta).constant)


def _with_extremes(patterns: Patterns, fitting: Fitting, theta: np.ndarray) -> np.ndarray:
    """Settle the clauses whose best probability is 0 or 1, which iteration only approaches.

    The papers' EM never leaps to 1. Its few steps leave a clause that covers no negative far
    below that, so that the examples which it covers can still be ranked.
    """
    theta, free, penalty = theta.copy(), np.isnan(theta), fitting.penalty
    is_plain_em = fitting.optimizer == "em" and not fitting.accelerated
    if not (is_plain_em or penalty.l1 or penalty.l2 or penalty.prior_b):
        theta[free & (patterns.negatives == 0)] = CERTAIN
    if not penalty.prior_a:
        theta[free & (patterns.weights @ patterns.counts == 0)] = 0.0
    return theta


def _without_residue(patterns: Patterns, fitting: Fitting, theta: np.ndarray) -> np.ndarray:
    """Zero the intensities that were still on their way to zero."""
    falling = patterns.gradient(theta) < fitting.penalty.slope(theta)
    zeroed = np.where(falling & (theta < patterns.first_guess() * 1e-5), 0.0, theta)
    loss = fitting.objective(patterns, theta) - fitting.objective(patterns, zeroed)
    return zeroed if loss < 1e-9 else theta


def em_step(patterns: Patterns, penalty: Penalty, theta: np.ndarray) -> np.ndarray:
    """Algorithms 2 and 3: expected counts of true and false choices, then their best π."""
    probability = np.maximum(chances(patterns.intensity(theta)), 1e-150)
    ones = chances(theta) * ((patterns.weights / probability) @ patterns.counts)
    zeros = patterns.negatives + np.maximum(patterns.weights @ patterns.counts - ones, 0)
    return intensities(penalty.maximized(ones, zeros))


def _expectation_maximization(
    patterns: Patterns, fitting: Fitting, theta: np.ndarray
) -> np.ndarray:
    objective, earlier = fitting.objective(patterns, theta), theta
    for iteration in range(fitting.iterations or 100_000):
        if fitting.accelerated:
            theta = _extrapolated(patterns, fitting, theta)
            theta = _steepest_coordinate(patterns, fitting, theta)
            if iteration % 5 == 4:
                theta = earlier = _along_ridge(patterns, fitting, theta, theta - earlier)
        else:
            theta = em_step(patterns, fitting.penalty, theta)
        previous, objective = objective, fitting.objective(patterns, theta)
        if fitting.is_negligible(objective - previous, objective):
            break
        if iteration >= 20 and should_stop():
            break
    return theta


def _extrapolated(patterns: Patterns, fitting: Fitting, theta: np.ndarray) -> np.ndarray:
    """Two EM steps, then a leap along their path if that is better."""
    once = em_step(patterns, fitting.penalty, theta)
    twice = em_step(patterns, fitting.penalty, once)
    scale = np.sqrt((patterns.negatives + patterns.weights @ patterns.counts) / (twice + 1e-100))
    to_beat = fitting.objective(patterns, twice)
    for leap in squarem_leaps(theta, once, twice, scale, longest=1e9):
        landed = em_step(patterns, fitting.penalty, np.clip(leap, twice / 10, CERTAIN))
        if fitting.objective(patterns, landed) >= to_beat:
            return landed
    return twice


def _along_ridge(
    patterns: Patterns, fitting: Fitting, theta: np.ndarray, drift: np.ndarray
) -> np.ndarray:
    """Follow the recent drift in doubling strides: weight passes slowly between like clauses."""
    objective = fitting.objective(patterns, theta)
    for doublings in range(40):
        moved = np.clip(theta + drift * 2**doublings, theta / 10, CERTAIN)
        moved = _extrapolated(patterns, fitting, moved)
        previous, objective = objective, fitting.objective(patterns, moved)
        if objective <= previous:
            break
        theta = moved
    return theta


def _steepest_coordinate(patterns: Patterns, fitting: Fitting, theta: np.ndarray) -> np.ndarray:
    """A Newton step on one clause. EM alone stalls near 0 and 1, since its steps shrink there."""
    slope = patterns.gradient(theta) - fitting.penalty.slope(theta)
    curvature = patterns.curvature(theta) + fitting.penalty.curvature(theta) + 1e-100
    step = np.clip(slope / curvature, -theta * 0.9, CERTAIN - theta)
    chosen = int(np.argmax(step * slope - curvature * step**2 / 2))
    moved = theta.copy()
    moved[chosen] += step[chosen]
    is_better = fitting.objective(patterns, moved) > fitting.objective(patterns, theta)
    return moved if is_better else theta


def _lbfgs(patterns: Patterns, fitting: Fitting, theta: np.ndarray) -> np.ndarray:
    """Bounded L-BFGS, started afresh in units of the local curvature until it gains no more."""

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        slope = patterns.gradient(point) - fitting.penalty.slope(point)
        return -fitting.objective(patterns, point), -slope

    objective, left = fitting.objective(patterns, theta), fitting.iterations or 100_000
    while left > 0:
        curvature = patterns.curvature(theta) + fitting.penalty.curvature(theta)
        unit = np.minimum(1 / np.sqrt(curvature + 1e-100), np.maximum(theta, 1e-100) * 1e6)
        unit = np.minimum(unit, 1.0)
        # The logarithm has no value at zero, so one start may shrink a clause only so far.
        theta, _, steps = bounded_lbfgs(loss, theta, unit, (theta * 1e-4, CERTAIN), min(left, 200))
        left -= max(steps, 1)
        if left > 0:
            theta = _steepest_coordinate(patterns, fitting, theta)
        previous, objective = objective, fitting.objective(patterns, theta)
        if fitting.is_negligible(objective - previous, objective) or should_stop():
            break
    return theta
