"""The few rules that best imitate a long ensemble.

Its scores are far less noisy than the labels, so they choose better rules than the labels would.
The imitation is by least squares, weighted by the curvature, which approximates the divergence
between the two models' predictions.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from relearn.search.boosting.columns import Columns, Conjunction
from relearn.search.boosting.ensemble import Step, Term
from relearn.search.boosting.losses import Objective
from relearn.search.boosting.weights import Weights

NEAR_DUPLICATE = 0.9
"""Two rules whose covers correlate more than this say the same thing."""
_POOL_CELLS = 12_000_000
_MOST_ROWS = 12_000
_RIDGE = 0.1
_LENGTH_HANDICAP = 0.1


class RuleSet(NamedTuple):
    terms: tuple[Term, ...]
    weights: Weights

    def design(self, columns: Columns) -> np.ndarray:
        design = np.zeros((columns.codes.shape[1], len(self.terms)))
        for position, term in enumerate(self.terms):
            design[:, position] = columns.covers(term.conjunction)
        return design


def shortlists(
    columns: Columns, objective: Objective, scores: np.ndarray, steps: Iterable[Step], size: int
) -> list[RuleSet]:
    """The best imitations of `scores` with 0, 1, 2... and at most `size` of the steps' rules."""
    rows, emphasis = _emphasis(objective, scores)
    terms = _pool(steps, max(_POOL_CELLS // len(rows), 4 * size))
    imitations = [
        _Imitation(
            columns,
            [term.conjunction for term in terms if term.output == output],
            rows,
            scores[rows, output],
            emphasis[:, output],
        )
        for output in range(objective.outputs)
    ]
    # Going too far and then back drops early choices that later ones made redundant.
    for _ in range(size + max(5, size // 2)):
        best = max(imitations, key=lambda imitation: imitation.best_gain)
        if best.best_gain <= 1e-6:
            break
        best.add()
    for imitation in imitations:
        imitation.refit()
    path = []
    while True:
        total = sum(len(imitation.chosen) for imitation in imitations)
        worst = min(imitations, key=lambda imitation: imitation.least_loss)
        if total <= size and worst.least_loss >= 0:
            path.append(_rule_set(imitations))
        if not total:
            return path[::-1]
        worst.drop()


def _emphasis(objective: Objective, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The examples to imitate on, and their weights. Sure cases keep some, for the ranking."""
    rows = np.flatnonzero(objective.weights)
    curvature = objective.derivatives(scores)[1][rows]
    emphasis = curvature + 0.2 * curvature.mean(axis=0)
    if len(rows) <= _MOST_ROWS:
        return rows, emphasis
    chance = np.minimum(emphasis.sum(axis=1) * (_MOST_ROWS / emphasis.sum()), 1)
    drawn = np.diff(np.floor(np.cumsum(chance)), prepend=0) > 0
    return rows[drawn], emphasis[drawn] / chance[drawn, None]


def _pool(steps: Iterable[Step], limit: int) -> list[Term]:
    """The most useful rules and their parts, shortest first so that those win ties."""
    usefulness: dict[Term, float] = {}
    for step in steps:
        for conjunction in _with_parts(step.term.conjunction):
            term = Term(step.term.output, conjunction)
            usefulness[term] = usefulness.get(term, 0.0) + step.gain
    kept = sorted(usefulness, key=lambda term: (-round(usefulness[term], 8), term))[:limit]
    return sorted(kept, key=lambda term: len(term.conjunction))


def _with_parts(conjunction: Conjunction) -> Iterator[Conjunction]:
    yield conjunction
    if len(conjunction) > 1:
        yield from (conjunction[:k] + conjunction[k + 1 :] for k in range(len(conjunction)))


def _rule_set(imitations: Sequence[_Imitation]) -> RuleSet:
    terms = tuple(
        Term(output, imitation.pool[rule])
        for output, imitation in enumerate(imitations)
        for rule in imitation.chosen
    )
    intercepts = np.array([imitation.intercept for imitation in imitations])
    weights = np.concatenate([imitation.weights for imitation in imitations])
    outputs = np.array([term.output for term in terms], dtype=int)
    return RuleSet(terms, Weights(intercepts, weights, outputs))


class _Imitation:
    """Forward selection and backward elimination for one output, by a growing Cholesky factor."""

    def __init__(
        self,
        columns: Columns,
        pool: list[Conjunction],
        rows: np.ndarray,
        scores: np.ndarray,
        emphasis: np.ndarray,
    ) -> None:
        self.pool, self.emphasis, self.total = pool, emphasis, emphasis.sum()
        self.covers = np.zeros((len(pool), len(rows)))
        for rule, conjunction in enumerate(pool):
            self.covers[rule] = columns.covers(conjunction)[rows]
        self.signs = np.array([columns.required_sign(conjunction) for conjunction in pool])
        self.handicaps = np.array([_handicap(columns, conjunction) for conjunction in pool])
        self.means = self.covers @ emphasis / self.total
        self.mean_score = float(scores @ emphasis / self.total)
        self.moments = self.covers @ (emphasis * (scores - self.mean_score))
        self.variances = self.total * self.means * (1 - self.means)
        self.chosen: list[int] = []
        self._covariances: dict[int, np.ndarray] = {}
        self._factor = np.zeros((0, len(pool)))
        self._left_moments, self._left_variances = self.moments.copy(), self.variances + _RIDGE
        self._open = self.variances > 1e-9
        self._find_best()

    def _find_best(self) -> None:
        allowed = self._open & (self._left_moments * self.signs >= 0)
        gains = self._left_moments**2 / np.maximum(self._left_variances, _RIDGE) / self.handicaps
        gains = np.append(np.where(allowed, gains, 0), 0).astype(np.float32)
        self._best, self.best_gain = int(gains.argmax()), float(gains.max())

    def add(self) -> None:
        rule = self._best
        covariances = self.covers @ (self.emphasis * (self.covers[rule] - self.means[rule]))
        self._open &= covariances**2 < NEAR_DUPLICATE**2 * self.variances * self.variances[rule]
        pivot = np.sqrt(self._left_variances[rule])
        direction = (covariances - self._factor[:, rule] @ self._factor) / pivot
        self._left_moments -= direction * (self._left_moments[rule] / pivot)
        self._left_variances -= direction**2
        self._factor = np.vstack([self._factor, direction])
        self._covariances[rule] = covariances
        self.chosen.append(rule)
        self._find_best()

    def drop(self) -> None:
        del self.chosen[self._worst]
        self.refit()

    def refit(self) -> None:
        """Set the weights, and find the rule that would be missed least. A wrong sign goes first."""
        chosen = self.chosen
        gram = np.array([self._covariances[rule][chosen] for rule in chosen])
        inverse = np.linalg.inv(
            gram.reshape(len(chosen), len(chosen)) + _RIDGE * np.eye(len(chosen))
        )
        self.weights = inverse @ self.moments[chosen]
        self.intercept = self.mean_score - float(self.weights @ self.means[chosen])
        losses = self.weights**2 / inverse.diagonal() / self.handicaps[chosen]
        losses = np.where(self.weights * self.signs[chosen] < 0, -1, losses)
        losses = np.append(losses, np.inf).astype(np.float32)
        self._worst, self.least_loss = int(losses.argmin()), float(losses.min())


def _handicap(columns: Columns, conjunction: Conjunction) -> float:
    """Of rules that do nearly as well, prefer the short, the simple, and "more" to "less"."""
    belows = sum(not split.above for split in conjunction)
    extra = 0.004 * columns.cost(conjunction) + 0.001 * belows
    return 1 + _LENGTH_HANDICAP * (len(conjunction) - 1) + extra
