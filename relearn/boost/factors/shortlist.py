"""Short rule sets drawn from a long ensemble, from the plainest to the most detailed.

There are two ways to choose. Where a few rules are the whole truth, the labels pick them out.
Where many small effects add up, the ensemble's scores, being far less noisy than the labels, choose
better. Both are least squares weighted by the curvature, which approximates the likelihood.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from relearn.boost.factors.columns import Columns, Conjunction
from relearn.boost.factors.conjunctions import best_single_tests
from relearn.boost.factors.ensemble import Step, Term
from relearn.boost.factors.losses import Objective
from relearn.boost.factors.subsets import Pool, Subset, settle
from relearn.boost.factors.weights import Weights

_POOL_CELLS = 8_000_000
_LARGEST_POOL = 1200
_MOST_ROWS = 20_000
_TEST_COST = 1.5
_MOST = 0.6
_TOLLS_FOR_MOST = (1.0, 8.0)
"""For one test, and for several. A rule that holds for most examples describes the norm, where a
reader wants the exceptions."""


class Recipe(NamedTuple):
    imitates: bool
    """Whether the rules are fitted to the ensemble's scores rather than to the labels."""
    price: float
    """What a rule must gain for each unit of its cost."""

    @property
    def stiffness(self) -> float:
        """How firmly the last fit, on the labels, should hold to the weights found here."""
        return 30.0 if self.imitates else 2.0


RECIPES = (
    *(Recipe(False, price) for price in (16, 6, 3, 2)),
    *(Recipe(True, price) for price in (1, 0.3, 0.1, 0.03, 0.01)),
)
"""From the plainest to the most detailed."""


class RuleSet(NamedTuple):
    terms: tuple[Term, ...]
    weights: Weights

    @classmethod
    def empty(cls, objective: Objective) -> RuleSet:
        return cls((), Weights(objective.baseline(), np.zeros(0), np.zeros(0, dtype=int)))

    def design(self, columns: Columns) -> np.ndarray:
        design = np.zeros((columns.codes.shape[1], len(self.terms)))
        for position, term in enumerate(self.terms):
            design[:, position] = columns.covers(term.conjunction)
        return design


def shortlists(
    columns: Columns,
    objective: Objective,
    scores: np.ndarray,
    steps: Iterable[Step],
    size: int,
    recipes: Sequence[Recipe] = RECIPES,
) -> dict[Recipe, RuleSet]:
    """For each recipe, at most `size` rules. Each search starts where the one before it ended."""
    gradient, curvature = objective.derivatives(scores)
    # Sure cases keep some weight, since their order matters too, even where all cases are sure.
    at_first = objective.derivatives(objective.constant_scores())[1]
    usual, least = (c[objective.weights > 0].mean(axis=0) for c in (curvature, 0.1 * at_first))
    emphasis = curvature + 0.2 * np.maximum(usual, least)
    rows, scale = _rows(emphasis.sum(axis=1) * (objective.weights > 0))
    limit = max(min(_POOL_CELLS // len(rows), _LARGEST_POOL), 8 * size)
    terms = _candidates(columns, objective, rows, steps, limit)
    outputs = range(objective.outputs)
    conjunctions = [[t.conjunction for t in terms if t.output == output] for output in outputs]
    pools = [_pool(columns, conjunctions[k], rows, emphasis[rows, k] * scale) for k in outputs]
    found = {}
    for imitates in sorted({recipe.imitates for recipe in recipes}):
        values = scores if imitates else scores + gradient / emphasis
        subsets = [Subset(pools[k], values[rows, k]) for k in outputs]
        for recipe in (recipe for recipe in recipes if recipe.imitates == imitates):
            if not imitates:
                # Else a conjunction of two separate effects gets in first, and keeps both out.
                settle(subsets, recipe.price, size, simple_only=True)
            settle(subsets, recipe.price, size)
            chosen = [Term(k, conjunctions[k][rule]) for k in outputs for rule in subsets[k].chosen]
            weights = Weights(
                np.array([subset.intercept for subset in subsets]),
                np.concatenate([subset.weights for subset in subsets]),
                np.array([term.output for term in chosen], dtype=int),
            )
            found[recipe] = RuleSet(tuple(chosen), weights)
    return found


def _rows(emphasis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The examples to fit on, drawn in proportion to their emphasis, and what each stands for."""
    rows = np.flatnonzero(emphasis)
    if len(rows) <= _MOST_ROWS:
        return rows, np.ones(len(rows))
    chance = np.minimum(emphasis[rows] * (_MOST_ROWS / emphasis.sum()), 1)
    drawn = np.diff(np.floor(np.cumsum(chance)), prepend=0) > 0
    # The weights add up to what these examples can tell, not to what all of them could.
    return rows[drawn], chance[drawn].mean() / chance[drawn]


def _candidates(
    columns: Columns, objective: Objective, rows: np.ndarray, steps: Iterable[Step], limit: int
) -> list[Term]:
    """The ensemble's most useful rules, the tests that do best alone, and variations on both."""
    usefulness: dict[Term, float] = defaultdict(float)
    for step in steps:
        usefulness[step.term] += step.gain
    constant = objective.constant_scores()
    gradient, curvature = (derivative[rows] for derivative in objective.derivatives(constant))
    for output in sorted({term.output for term in usefulness}):
        usable = np.isin(columns.outputs, (-1, output))
        gains, splits = best_single_tests(columns, rows, gradient[:, output], curvature[:, output])
        merits = np.where(usable, gains - columns.costs, 0)
        for column in np.argsort(-merits, kind="stable")[: limit // 12 // objective.outputs]:
            if merits[column] > 0:
                usefulness[Term(output, (splits[column],))] += merits[column]
    ranked = sorted(usefulness, key=lambda term: (-round(usefulness[term], 8), term))
    varied = (Term(t.output, c) for t in ranked for c in _variations(columns, t.conjunction))
    return list(dict.fromkeys(varied))[:limit]


def _variations(columns: Columns, conjunction: Conjunction) -> Iterator[Conjunction]:
    yield conjunction
    if len(conjunction) > 1:
        yield from (conjunction[:k] + conjunction[k + 1 :] for k in range(len(conjunction)))
    for split in conjunction:
        if len(split.columns) == 1:
            yield (split._replace(above=True),)
            if columns.holds(split._replace(above=True)).mean() > _MOST:
                yield (split._replace(above=False),)
        else:
            yield from ((split._replace(columns=(column,)),) for column in split.columns)


def _pool(
    columns: Columns, conjunctions: Sequence[Conjunction], rows: np.ndarray, emphasis: np.ndarray
) -> Pool:
    covers = np.zeros((len(conjunctions), len(rows)), dtype=bool)
    for rule, conjunction in enumerate(conjunctions):
        covers[rule] = columns.covers(conjunction)[rows]
    # Of two tests that say the same, "at least" is the easier to read, unless it is the norm.
    costs = [
        columns.cost(conjunction) + sum(_TEST_COST + 0.1 * (not s.above) for s in conjunction)
        for conjunction in conjunctions
    ]
    signs = [columns.required_sign(conjunction) for conjunction in conjunctions]
    is_compound = np.array([len(conjunction) > 1 for conjunction in conjunctions], dtype=bool)
    is_norm = covers.mean(axis=1) > _MOST
    tolls = np.take(_TOLLS_FOR_MOST, is_compound) * is_norm
    return Pool(covers, emphasis, costs + 0.2 * is_norm, tolls, np.array(signs), is_compound)
