"""From binned columns to a short, calibrated rule set, with every choice made on held-out folds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from relearn.runtime import progress, should_stop
from relearn.search.boosting.columns import Columns
from relearn.search.boosting.ensemble import Boosting, Ensemble
from relearn.search.boosting.losses import Objective
from relearn.search.boosting.shortlist import RuleSet, shortlists
from relearn.search.boosting.weights import Weights, collapsed, fit_weights

_FOLDS = 5
_PATIENCE = 10
_STIFFNESSES = (30.0, 5.0, 1.0)
_LEAST_EVIDENCE = 1.0
"""Standard errors by which rules must beat no rules on the held-out examples."""


class Selection(NamedTuple):
    rules: RuleSet
    """Their weights are the prior of the last fit."""
    stiffness: float
    """How firmly the last fit should hold to those weights."""


def select_rules(
    columns: Columns,
    objective: Objective,
    settings: Boosting,
    max_rules: int,
    rng: np.random.Generator,
) -> Selection:
    if not len(columns) or len(objective) < 2:
        nothing = Weights(objective.baseline(), np.zeros(0), np.zeros(0, dtype=int))
        return Selection(RuleSet((), nothing), 1.0)
    held_out = validation_folds(objective, rng)
    ensembles = [
        Ensemble(columns, objective.weighted(objective.weights * ~held), settings, rng)
        for held in held_out
    ]
    rounds, scores = _boost_together(ensembles, objective, held_out)
    steps = [[step for step in ensemble.steps if step.round < rounds] for ensemble in ensembles]
    trials = [
        _Trial(
            columns, ensemble.objective, shortlists(columns, ensemble.objective, *own, max_rules)
        )
        for ensemble, *own in zip(ensembles, scores, steps, strict=True)
    ]
    size, stiffness, slope = _validated(trials, objective, held_out, max_rules)
    every_step = [step for own in steps for step in own]
    path = shortlists(columns, objective, np.mean(scores, axis=0), every_step, max_rules)
    terms, weights = _of_size(path, size)
    return Selection(RuleSet(terms, weights._replace(rules=weights.rules * slope)), stiffness)


def validation_folds(objective: Objective, rng: np.random.Generator) -> list[np.ndarray]:
    """Masks of stratified folds. The more examples there are, the fewer folds need trying."""
    strata, count = objective.strata, len(objective)
    order = np.lexsort((rng.random(count), strata))
    fold = np.empty(count, dtype=int)
    fold[order] = np.arange(count) % _FOLDS
    outside_commonest = count if strata.max() == 0 else count - np.bincount(strata).max()
    tried = _FOLDS if outside_commonest < 800 else 3 if count < 20_000 else 2
    return [fold == number for number in range(min(tried, count))]


def _boost_together(
    ensembles: Sequence[Ensemble], objective: Objective, held_out: Sequence[np.ndarray]
) -> tuple[int, list[np.ndarray]]:
    """Boost until the held-out loss stops falling: the best number of rounds, and its scores."""
    limit = ensembles[0].settings.max_rounds
    best_rounds, best_loss, best_scores = 0, np.inf, []
    for rounds in range(1, limit + 1):
        loss = 0.0
        for ensemble, held in zip(ensembles, held_out, strict=True):
            ensemble.boost()
            loss += objective.weights[held] @ objective.losses(ensemble.scores)[held]
        if loss < best_loss * (1 - 1e-3) or rounds == 1:
            best_rounds, best_loss = rounds, loss
            best_scores = [ensemble.scores.copy() for ensemble in ensembles]
        progress("Boosting rules", rounds, limit)
        if rounds - best_rounds >= _PATIENCE or should_stop():
            break
    return best_rounds, best_scores


def _of_size(path: Sequence[RuleSet], size: int) -> RuleSet:
    return [rules for rules in path if len(rules.terms) <= size][-1]


class _Trial:
    """One fold's rule sets, from the shortest to the longest."""

    def __init__(self, columns: Columns, objective: Objective, path: list[RuleSet]) -> None:
        self.columns, self.objective, self.path = columns, objective, path
        self._scores: dict[tuple[int, float], np.ndarray] = {}

    def scores(self, size: int, stiffness: float) -> np.ndarray:
        rules = _of_size(self.path, size)
        key = len(rules.terms), stiffness
        if key not in self._scores:
            design = rules.design(self.columns)
            patterns = collapsed([np.flatnonzero(cover) for cover in design.T], self.objective)
            self._scores[key] = fit_weights(*patterns, rules.weights, stiffness).scores(design)
        return self._scores[key]


def _validated(
    trials: Sequence[_Trial], objective: Objective, held_out: Sequence[np.ndarray], max_rules: int
) -> tuple[int, float, float]:
    """The number of rules, the stiffness, and the factor that calibrates the weights."""
    rows = np.concatenate([np.flatnonzero(held) for held in held_out])
    tested = Objective(objective.kind, objective.targets[rows], objective.weights[rows])

    def scores(size: int, stiffness: float) -> np.ndarray:
        pairs = zip(trials, held_out, strict=True)
        return np.vstack([trial.scores(size, stiffness)[held] for trial, held in pairs])

    def losses(size: int, stiffness: float) -> np.ndarray:
        return tested.weights * tested.losses(scores(size, stiffness))

    stiffness = min(_STIFFNESSES, key=lambda value: round(losses(max_rules, value).sum(), 6))
    sizes = sorted({0, *np.geomspace(1, max_rules, 12).round().astype(int).tolist()})
    by_size = {size: losses(size, stiffness) for size in sizes}
    best = by_size[min(sizes, key=lambda size: round(by_size[size].sum(), 6))]
    if _standard_errors(by_size[0] - best) < _LEAST_EVIDENCE:
        return 0, stiffness, 1.0
    # Fewer rules win only if they keep nearly all that the best number gains.
    tolerance = 0.005 * (by_size[0] - best).sum()
    size = next(size for size in sizes if (by_size[size] - best).sum() <= tolerance)
    return size, stiffness, _slope(scores(size, stiffness), tested)


def _standard_errors(differences: np.ndarray) -> float:
    spread = differences.std() * np.sqrt(len(differences))
    return float(differences.sum() / (spread + 1e-12))


def _slope(scores: np.ndarray, tested: Objective) -> float:
    """Platt's factor for held-out scores, held near 1 where there are few of them."""
    if tested.kind != "binary":
        return 1.0
    unchanged = Weights(np.zeros(1), np.ones(1), np.zeros(1, dtype=int))
    return float(np.clip(fit_weights(scores, tested, unchanged, 20.0).rules[0], 0.5, 1.5))
