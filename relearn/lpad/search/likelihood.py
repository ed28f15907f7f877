"""Scores clauses and theories for one target by their noisy-or likelihood."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from relearn.engine.counter import Counter, Counts
from relearn.logic.clauses import Clause
from relearn.lpad.weights.candidate_gains import Baseline, Cover, newton
from relearn.lpad.weights.noisy_or import Patterns, Penalty, random_direction
from relearn.models.link_functions import intensities
from relearn.task.task import Task

ZERO = 1e-6
"""What a search gives a positive example that nothing covers, as LIFTCOVER's `logzero` does."""
_CELLS_AT_ONCE = 2_000_000
"""Bounds the arrays of examples by clauses. More clauses are scored in several batches."""
_MOST_CACHED = 20_000_000
"""Bounds the covered examples remembered, over all clauses. Past it, all are forgotten."""


@dataclass(frozen=True, eq=False)
class Fitted:
    """Clauses at their best intensities. `objective` is the log-likelihood less the penalty."""

    clauses: tuple[Clause, ...]
    theta: np.ndarray
    objective: float
    likelihood: Likelihood = field(repr=False)

    @cached_property
    def intensity(self) -> np.ndarray:
        """On each positive example."""
        total = np.zeros(len(self.likelihood.weights))
        for cover, theta in zip(self.likelihood.covers(self.clauses), self.theta, strict=True):
            total[cover.rows] += theta * cover.values
        return total

    @cached_property
    def baseline(self) -> Baseline:
        source = self.likelihood
        negatives = np.array([cover.negatives for cover in source.covers(self.clauses)])
        return Baseline(source.weights, source.offsets, self.intensity, negatives @ self.theta)


class Likelihood:
    """Remembers each clause's groundings. `fixed` clauses keep the probabilities given."""

    def __init__(
        self,
        task: Task,
        penalty: Penalty = Penalty(),  # noqa: B008 - immutable
        fixed: Sequence[tuple[Clause, float]] = (),
        once: bool = False,
    ) -> None:
        """With `once`, a clause counts once for an example however many groundings it has."""
        self._once = once
        self.task, self.penalty, self.counter = task, penalty, Counter(task, abandonable=True)
        self.is_positive = task.labels == 1
        self.weights = task.weights[self.is_positive]
        self._places = np.cumsum(self.is_positive) - 1
        self._negative_weights = np.where(self.is_positive, 0.0, task.weights)
        self._covers: dict[Clause, Cover] = {}
        self._cached = 0
        negatives = task.weights[~self.is_positive]
        self.smoothing = float(negatives.mean() / 2) if len(negatives) else 0.5
        """Half a negative example, so that covering none by luck earns no certainty."""
        base_rate = self.weights.sum() / task.weights.sum()
        self.fixed_intensity = np.zeros(len(task))
        counted = Counter(task, join_limit=np.inf).counts(clause for clause, _ in fixed)
        for counts, (_, p) in zip(counted, fixed, strict=True):
            self.fixed_intensity[counts.rows] += intensities(p) * counts.values
        self.offsets = self.fixed_intensity[self.is_positive] + min(ZERO, base_rate / 1000 or ZERO)
        self.empty = self.fit(())

    def cover(self, counts: Counts) -> Cover:
        if self._once:
            counts = counts._replace(values=np.ones(len(counts.rows)))
        positive = self.is_positive[counts.rows]
        negatives = float(self._negative_weights[counts.rows] @ counts.values)
        # The hash only ever tests for equality, so Python's seed cannot change a result.
        fingerprint = hash((counts.rows.tobytes(), counts.values.tobytes()))
        rows = self._places[counts.rows[positive]]
        return Cover(rows, counts.values[positive], negatives, fingerprint)

    def covers(self, clauses: Sequence[Clause]) -> list[Cover]:
        if self._cached > _MOST_CACHED:
            self._covers, self._cached = {}, 0
        found = [self._covers.get(clause) for clause in clauses]
        new = [clause for clause, cover in zip(clauses, found, strict=True) if cover is None]
        for batch in self.batches(list(dict.fromkeys(new))):
            for clause, counts in zip(batch, self.counter.counts(batch), strict=True):
                self._covers[clause] = self.cover(counts)
                self._cached += len(self._covers[clause].rows) + 50  # Even no rows take room.
        return [cover or self._covers[c] for c, cover in zip(clauses, found, strict=True)]

    def batches(self, clauses: Sequence[Clause]) -> Iterable[Sequence[Clause]]:
        """Runs that are short enough to bound memory, and to notice a time limit."""
        size = int(np.clip(5 * _CELLS_AT_ONCE // len(self.task), 10, 1000))
        return (clauses[start : start + size] for start in range(0, len(clauses), size))

    def gains(
        self, theory: Fitted, covers: Sequence[Cover], *, smoothed: bool = True
    ) -> np.ndarray:
        """What each clause would add to the theory; -inf if it covers no positive example."""
        smoothing = self.smoothing if smoothed else 0.0
        size = max(1, _CELLS_AT_ONCE // max(1, len(self.weights)))
        parts = [
            theory.baseline.gains(covers[start : start + size], smoothing)
            for start in range(0, len(covers), size)
        ]
        gains = np.concatenate([np.empty(0), *parts]).round(6)
        return np.where([len(cover.rows) > 0 for cover in covers], gains, -np.inf)

    def patterns(self, clauses: Sequence[Clause]) -> Patterns:
        covers = self.covers(clauses)
        # As `distinct_rows` does, but without a table of every example and clause.
        *direction, of_offsets = random_direction(len(covers) + 1)
        keys = np.zeros(len(self.weights))
        for cover, weight in zip(covers, direction, strict=True):
            keys[cover.rows] += np.log1p(cover.values, dtype=float) * weight
        keys += np.log1p(self.offsets) * of_offsets
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        counts = np.zeros((len(first), len(covers)))
        for column, cover in enumerate(covers):
            counts[group[cover.rows], column] = cover.values
        return Patterns(
            counts,
            np.bincount(group, self.weights, len(first)),
            np.array([cover.negatives for cover in covers]),
            self.offsets[first],
            -float(self._negative_weights @ self.fixed_intensity),
        )

    def fit(self, clauses: Sequence[Clause], near: Fitted | None = None) -> Fitted:
        """The best intensities, starting from those that the clauses have in `near`."""
        patterns = self.patterns(clauses)
        known = dict(zip(near.clauses, near.theta, strict=True)) if near else {}
        guess = patterns.first_guess()
        theta = np.array([known.get(c, g) for c, g in zip(clauses, guess, strict=True)])
        # A positive example may have lost the one clause that explained it.
        is_starved = patterns.counts @ theta < patterns.counts @ guess / 100
        theta = np.where(is_starved @ patterns.counts > 0, np.maximum(theta, guess / 10), theta)
        if self.penalty.prior_a:
            theta = np.maximum(theta, 1e-9)
        theta, objective = newton(patterns, self.penalty, theta)
        return Fitted(tuple(clauses), theta, round(objective, 6), self)
