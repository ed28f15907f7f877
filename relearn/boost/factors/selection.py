"""From binned columns to a short, calibrated rule set, with every choice made on held-out folds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from relearn.boost.factors import exact
from relearn.boost.factors.columns import Columns
from relearn.boost.factors.ensemble import Boosting, Ensemble, Step
from relearn.boost.factors.losses import Objective
from relearn.boost.factors.shortlist import RECIPES, Recipe, RuleSet, shortlists
from relearn.boost.factors.weights import Weights, collapsed, fit_weights
from relearn.runtime import progress, should_stop

_FOLDS = 5
_PATIENCE = 10
_TOLERANCE = 0.02
_STANDARD_ERRORS = 1.5
_CLEAN = 0.2
"""Labels may be free of noise if rules leave less than this share of the held-out loss."""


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
    nothing = Selection(RuleSet.empty(objective), 1.0)
    if not len(columns) or len(objective) < 2:
        return nothing
    held_out = validation_folds(objective, rng)
    ensembles = [
        Ensemble(columns, objective.weighted(objective.weights * ~held), settings, rng)
        for held in held_out
    ]
    rounds, scores = _boost_together(ensembles, objective, held_out)
    steps = [[step for step in ensemble.steps if step.round < rounds] for ensemble in ensembles]
    trials = [
        _held_out_scores(columns, ensemble.objective, own_scores, own_steps, max_rules, held)
        for ensemble, own_scores, own_steps, held in zip(
            ensembles, scores, steps, held_out, strict=True
        )
    ]
    rows = np.concatenate([np.flatnonzero(held) for held in held_out])
    tested = Objective(objective.kind, objective.targets[rows], objective.weights[rows])
    pooled = {recipe: np.vstack([trial[recipe] for trial in trials]) for recipe in trials[0]}
    recipe = _plainest_of_the_best(pooled, tested)
    if recipe is None:
        return nothing
    every_step = [step for own in steps for step in own]
    way_there = RECIPES[: RECIPES.index(recipe) + 1]
    way_there = tuple(other for other in way_there if other.imitates == recipe.imitates)
    average = np.mean(scores, axis=0)
    found = shortlists(columns, objective, average, every_step, max_rules, way_there)
    terms, weights = found[recipe]
    held_out_losses = {r: tested.weights @ tested.losses(pooled[r]) for r in (recipe, None)}
    is_clean = held_out_losses[recipe] < _CLEAN * held_out_losses[None]
    if objective.kind != "numeric":
        fewest = exact.fewest_exact_rules(columns, objective, RuleSet(terms, weights), max_rules)
        if fewest and (is_clean or exact.is_shorter_than_labels(columns, objective, fewest)):
            return Selection(fewest, exact.STIFFNESS)
    weights = weights._replace(rules=weights.rules * _slope(pooled[recipe], tested))
    return Selection(RuleSet(terms, weights), recipe.stiffness)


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


def _held_out_scores(
    columns: Columns,
    objective: Objective,
    scores: np.ndarray,
    steps: Sequence[Step],
    max_rules: int,
    held: np.ndarray,
) -> dict[Recipe | None, np.ndarray]:
    """What each recipe, followed without these examples, says of them. None is having no rules."""
    found: dict[Recipe | None, np.ndarray] = {None: np.tile(objective.baseline(), (held.sum(), 1))}
    fitted: dict[tuple[object, ...], np.ndarray] = {}
    for recipe, rules in shortlists(columns, objective, scores, steps, max_rules).items():
        key = rules.terms, recipe.stiffness
        if key not in fitted:
            design = rules.design(columns)
            patterns = collapsed([np.flatnonzero(cover) for cover in design.T], objective)
            fitted[key] = fit_weights(*patterns, rules.weights, recipe.stiffness).scores(
                design[held]
            )
        found[recipe] = fitted[key]
    return found


def _plainest_of_the_best(
    scores: Mapping[Recipe | None, np.ndarray], tested: Objective
) -> Recipe | None:
    """The plainest recipe that is shown to lose next to nothing against the best.

    Few examples cannot show that, and then detail wins: it is the safer guess, since an imitation
    cannot overfit more than its ensemble does.
    """
    losses = {recipe: tested.weights * tested.losses(own) for recipe, own in scores.items()}
    without_rules, detailed = losses.pop(None), losses[RECIPES[-1]]
    if all(_at_worst(own - without_rules) >= 0 for own in losses.values()):
        return None
    regrets = {recipe: _at_worst(own - detailed) for recipe, own in losses.items()}
    at_stake = np.clip((without_rules - detailed).sum(), 0, detailed.sum())
    limit = min(regrets.values()) + _TOLERANCE * at_stake
    return next(recipe for recipe, regret in regrets.items() if regret <= limit)


def _at_worst(extra_losses: np.ndarray) -> float:
    """An upper confidence bound on their sum."""
    error = extra_losses.std() * np.sqrt(len(extra_losses))
    return round(float(extra_losses.sum() + _STANDARD_ERRORS * error), 6)


def _slope(scores: np.ndarray, tested: Objective) -> float:
    """Platt's factor for held-out scores, held near 1 where there are few of them."""
    if tested.kind != "binary":
        return 1.0
    unchanged = Weights(np.zeros(1), np.ones(1), np.zeros(1, dtype=int))
    return float(np.clip(fit_weights(scores, tested, unchanged, 20.0).rules[0], 0.5, 1.5))
