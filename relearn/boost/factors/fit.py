"""The weights of a set of factors, all fitted together by Newton's method."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from relearn.boost.factors.columns import Columns
from relearn.boost.factors.losses import Objective
from relearn.boost.factors.terms import Grouping, Term
from relearn.learning.optimizers import newton

ROUGHLY = 0.1
"""A fit may stop this far short in log-likelihood: choices hang on differences of several units."""
_TAIL = 3.0
"""The degrees of freedom of the prior, a Student's t: it lets a clear effect grow large."""
_LOOSE = 1e-4
"""The ridge on an intercept, which only keeps it finite for a class without examples."""


@dataclass(frozen=True, eq=False)
class Entry:
    """A factor in a fit."""

    term: Term
    basis: np.ndarray
    weights: np.ndarray
    inflation: float = 1.0
    """How many of its examples are worth one independent example."""

    @classmethod
    def of(cls, term: Term, columns: Columns, inflation: float = 1.0) -> Entry:
        basis = term.basis(columns)
        return cls(term, basis, np.zeros(len(basis)), inflation)

    @cached_property
    def effects(self) -> np.ndarray:
        """What it adds to each example's score."""
        return self.weights.astype(self.basis.dtype) @ self.basis

    def precision(self, spread: float) -> np.ndarray:
        """That of the prior on its weights, which slackens as they prove to be large."""
        precision = np.linalg.inv(self.term.prior()) / spread**2
        if isinstance(self.term, Grouping) and self.term.variance:
            return precision * self.inflation  # This prior was estimated from the data.
        size = self.weights @ precision @ self.weights
        return precision * self.inflation / max(1, (_TAIL + size) / (_TAIL + len(precision)))


class Fit:
    """One score per example: an intercept plus the factors' effects, at their best weights.

    `spread` is the size of a large effect. `design` has the intercept's row and then the factors'
    basis rows, of the type `dtype`, and `covariance` is that of their weights.
    """

    def __init__(
        self,
        objective: Objective,
        intercept: float,
        entries: Iterable[Entry],
        spread: float,
        dtype: type,
        tolerance: float = ROUGHLY,
    ) -> None:
        self.objective, self.spread, self.dtype = objective, spread, dtype
        self.entries = tuple(entries)
        ones: np.ndarray = np.ones(len(objective.labels), dtype=dtype)
        self.design = np.vstack([ones, *(entry.basis for entry in self.entries)])
        ends = np.cumsum([1, *(len(entry.basis) for entry in self.entries)])
        self.spans = [slice(start, end) for start, end in itertools.pairwise(ends)]
        self._precision = np.eye(len(self.design)) / spread**2
        self._precision[0, 0] *= _LOOSE if objective.outcome.kind != "numeric" else _LOOSE**3
        for entry, span in zip(self.entries, self.spans, strict=True):
            self._precision[span, span] = entry.precision(spread)
        start = np.concatenate([[intercept], *(entry.weights for entry in self.entries)])
        optimum = newton(self._loss, self._direction, start, tolerance=tolerance)
        self.weights, self.loss = optimum.weights, optimum.objective
        self.intercept = float(self.weights[0])
        self.entries = tuple(
            replace(entry, weights=self.weights[span])
            for entry, span in zip(self.entries, self.spans, strict=True)
        )

    @classmethod
    def constant(cls, objective: Objective, spread: float, dtype: type = np.float32) -> Fit:
        """No factors yet."""
        intercept = objective.constant()
        objective = objective.rescaled(np.full(len(objective.labels), intercept))
        return cls(objective, intercept, (), spread, dtype)

    @property
    def terms(self) -> list[Term]:
        return [entry.term for entry in self.entries]

    def with_entries(self, entries: Iterable[Entry], tolerance: float = ROUGHLY) -> Fit:
        return Fit(self.objective, self.intercept, entries, self.spread, self.dtype, tolerance)

    def fixed_at(self, intercept: float, entries: Iterable[Entry]) -> Fit:
        """With these very weights, which are not fitted."""
        return Fit(self.objective, intercept, entries, self.spread, self.dtype, np.inf)

    def replacing(self, position: int, entries: Sequence[Entry] = ()) -> Fit:
        """Refitted with others, or none, in the place of one factor."""
        return self.with_entries(
            [*self.entries[:position], *entries, *self.entries[position + 1 :]]
        )

    def reshaped(self, position: int, term: Term, columns: Columns) -> Fit:
        """Refitted with one factor's cuts moved."""
        entry = replace(self.entries[position], term=term, basis=term.basis(columns))
        return self.replacing(position, [entry])

    def under(self, objective: Objective, tolerance: float = ROUGHLY) -> Fit:
        """The same factors refitted to another objective, scaled to the errors that they leave."""
        objective = objective.rescaled(self.scores)
        return Fit(objective, self.intercept, self.entries, self.spread, self.dtype, tolerance)

    def _loss(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        scores = (weights.astype(self.design.dtype) @ self.design).astype(float)
        return self.objective.loss(scores) + weights @ self._precision @ weights / 2, scores

    def _direction(self, weights: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, float]:
        """The Newton step. What it works out on the way is kept, for judging further factors."""
        self.scores = scores
        self.gradient, self.curvature = self.objective.derivatives(scores)
        scaled = self.design * np.sqrt(self.curvature).astype(self.design.dtype)
        information = (scaled @ scaled.T).astype(float)
        # Single precision cannot tell equal rows apart, so a hair is added to each row's own term.
        information *= 1 + 10 * np.finfo(scaled.dtype).eps * np.eye(len(weights))
        self.covariance = np.linalg.inv(information + self._precision)
        slope = self.design @ self.gradient.astype(self.design.dtype) - self._precision @ weights
        self.step = self.covariance @ slope
        return self.step, float(self.step @ slope)

    def rise_without(self, position: int) -> float:
        """How far the loss rises if every example gets one and the same effect from a factor."""
        effects, weights = self.entries[position].effects, self.objective.outcome.weights
        rest = self.scores - effects + np.average(effects, weights=weights)

        def direction(_: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, float]:
            gradients, hessians = (each.sum() for each in self.objective.derivatives(scores))
            return np.array([gradients / (hessians + 1e-12)]), gradients**2 / (hessians + 1e-12)

        def loss(shift: np.ndarray) -> tuple[float, np.ndarray]:
            return self.objective.loss(rest + shift), rest + shift

        flat = newton(loss, direction, np.zeros(1), tolerance=ROUGHLY / 100).objective
        return max(flat - self.objective.loss(self.scores), 0.0)

    @cached_property
    def explained(self) -> float:
        """About twice the log-likelihood that all the factors gain."""
        if not self.entries:
            return 0.0
        effects = sum(entry.effects for entry in self.entries)
        centre = np.average(effects, weights=self.objective.outcome.weights)
        flat = self.scores - effects + centre
        if not self.objective.is_numeric:
            flat += self.objective.constant() - np.average(
                flat, weights=self.objective.outcome.weights
            )
        return max(2 * (self.objective.loss(flat) - self.objective.loss(self.scores)), 0.0)
