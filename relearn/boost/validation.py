"""Repeats the search without some training examples, to see how its scorecard does on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from relearn.boost.factors.columns import Column
from relearn.boost.factors.limits import Limits
from relearn.boost.factors.losses import Outcome
from relearn.boost.factors.selection import Card, extended, refitted, select_factors
from relearn.boost.factors.simplify import capped
from relearn.boost.sampling import dealt, groups_of, strata_of, time_ranks, worth
from relearn.metrics import Metrics, measure
from relearn.models.factors import Decile
from relearn.runtime import should_stop
from relearn.task.task import Task
from relearn.task.time.periods import forward_folds

_FOLDS = 4
"""Each fold repeats the search, and three quarters of the data learn nearly as well as all."""
_ENOUGH_HELD_OUT = 250
"""So many examples outside the commonest class give an AUC-ROC to within about 0.015."""
_SEVERAL, _DOUBT = 1.25, 0.6
"""If a lenient search adds so many factors on average, there are likely many causes, as in most
real data. The factors then stay unless their held-out loss is higher by so many standard errors.
If it adds fewer, their loss must be lower, by half as many."""
_TOO_FEW_TO_TELL = 250
"""Fewer examples cannot show whether weak factors help, and on real data they mostly do."""
_CLEAR_AREA = 0.003
"""A rise in AUC-ROC that is worth a longer model."""
_FORWARD = "the latest training moments"
_MANY_MOMENTS = 24
"""Two years of months."""
_HALVINGS = (3, 8)
"""How often an example's weight may halve from the latest training moment back to the first."""
_USUAL_HALVINGS = 5
"""The same for the choice of factors in a long record: the latest fifth then has half the say."""


class Holdout(NamedTuple):
    """Masks over the examples: those to learn from, and those to test on."""

    train: np.ndarray
    test: np.ndarray


class Validation(NamedTuple):
    """What the held-out examples showed."""

    metrics: Metrics | None = None
    lift: tuple[Decile, ...] = ()
    held_out_by: str = ""
    halvings: int = 0
    """How fast old examples should fade: see `fading`."""
    is_lenient: bool = False
    """Whether the further factors of a lenient search helped."""
    card: Card | None = None
    """The factors that were found without the first holdout."""


def holdouts(task: Task, rng: np.random.Generator) -> tuple[list[Holdout], str]:
    """Forward in time if the task has moments, else by entity. Few examples need several."""
    found = [Holdout(period.train, period.test) for period in forward_folds(task, _FOLDS - 1)[::-1]]
    found = [each for each in found if len(np.unique(task.labels[each.test])) > 1]
    how = _FORWARD
    if not found:
        folds = dealt(task, _FOLDS, rng)
        found = [Holdout(folds != number, folds == number) for number in range(_FOLDS)]
        is_grouped = len(np.unique(groups_of(task))) < len(task)
        how = "training examples of other entities" if is_grouped else "training examples"
    strata = strata_of(task)
    counts = (strata != np.bincount(strata).argmax()) | (task.target.kind == "numeric")
    usable = [h for h in found if h.test.any() and len(np.unique(task.labels[h.train])) > 1]
    totals = np.cumsum([np.count_nonzero(counts & holdout.test) for holdout in usable])
    return usable[: np.searchsorted(totals, _ENOUGH_HELD_OUT) + 1], how


def usual_halvings(task: Task) -> int:
    """In a long record of the same entities, what mattered of late is likelier to matter next."""
    ranks = time_ranks(task) if task.repeats_entities else None
    return _USUAL_HALVINGS if ranks is not None and len(np.unique(ranks)) >= _MANY_MOMENTS else 0


def fading(task: Task, halvings: int, among: np.ndarray | None = None) -> np.ndarray:
    """A weight for each example that halves so many times from the latest back to the first.

    Together they weigh as much as the even examples that would be equally informative. Those that
    are not `among` the chosen get 0.
    """
    weights = np.ones(len(task)) if among is None else among.astype(float)
    if halvings and (ranks := time_ranks(task)) is not None:
        weights *= 2 ** (halvings * (ranks / max(ranks[weights > 0].max(), 1e-9)).clip(0, 1))
        weights *= weights.sum() / (weights @ weights)
    return weights


def validated(
    sample: Task,
    columns: Sequence[Column],
    outcome: Outcome,
    limits: Limits,
    rng: np.random.Generator,
) -> Validation:
    """Search each holdout's training examples afresh, and score the others."""
    splits, how = holdouts(sample, rng)
    # A weak factor makes up for too few examples. With plenty, it would only fit its period.
    is_plenty = outcome.periods is not None and len(splits) == 1
    cards = []
    for train, _ in splits:
        seen = outcome.weighted(outcome.weights * fading(sample, usual_halvings(sample), train))
        card = select_factors(columns, seen, replace(limits, revisions=0))
        cards.append((card, card if is_plenty else extended(card, columns, limits)))
    if not splits or should_stop():
        return Validation()
    rows = np.concatenate([np.flatnonzero(holdout.test) for holdout in splits])
    labels, weights = sample.labels[rows], sample.weights[rows]
    true_shares = sample.weights * worth(sample)

    @cache
    def scores(is_lenient: bool, halvings: int) -> np.ndarray:
        found = []
        for (train, test), pair in zip(splits, cards, strict=True):
            faded = true_shares * fading(sample, halvings, train)
            plain = outcome.weighted(faded).for_final_fit()
            card = refitted(pair[is_lenient], columns, plain, limits.boldness)
            fits = tuple(capped(card.fits, columns, limits.max_rules))
            found.append(replace(card, fits=fits).predictions()[test])
        return np.concatenate(found)

    def losses(is_lenient: bool, halvings: int) -> np.ndarray:
        return weights * _losses(outcome.kind, labels, scores(is_lenient, halvings))

    added = np.mean([len(more.terms) - len(few.terms) for few, more in cards])
    is_lenient = bool(added > 0) and _is_no_worse(
        outcome.kind, labels, weights, scores(True, 0), scores(False, 0), bool(added >= _SEVERAL)
    )
    is_lenient |= len(sample) < _TOO_FEW_TO_TELL
    halvings = 0
    for faster in _HALVINGS if outcome.periods is not None and how == _FORWARD else ():
        if _is_clearly_less(losses(is_lenient, faster), losses(is_lenient, halvings)):
            halvings = faster
    best = scores(is_lenient, halvings)
    metrics = measure(outcome.kind, labels, best, weights)
    return Validation(
        metrics, lift_of(labels, best, weights), how, halvings, is_lenient, cards[0][is_lenient]
    )


def _losses(kind: str, labels: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    if kind == "numeric":
        return np.abs(labels - predicted)
    table = predicted if kind == "classes" else np.column_stack([1 - predicted, predicted])
    return -np.log(table[np.arange(len(labels)), labels.astype(int)] + 1e-12)


def _is_no_worse(
    kind: str,
    labels: np.ndarray,
    weights: np.ndarray,
    one: np.ndarray,
    other: np.ndarray,
    is_favoured: bool,
) -> bool:
    """Whether the first scores lose little enough or, if favoured, rank clearly better."""
    extra = weights * (_losses(kind, labels, one) - _losses(kind, labels, other))
    if extra.sum() < (_DOUBT if is_favoured else -_DOUBT / 2) * extra.std() * len(extra) ** 0.5:
        return True
    if not is_favoured:
        return False
    first, second = (measure(kind, labels, each, weights).auc_roc or 0 for each in (one, other))
    return first > second + _CLEAR_AREA


def _is_clearly_less(losses: np.ndarray, others: np.ndarray) -> bool:
    """By a fifth of a percent, and by two standard errors."""
    saved = others - losses
    return bool(saved.sum() > max(0.002 * others.sum(), 2 * saved.std() * len(saved) ** 0.5))


def lift_of(labels: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> tuple[Decile, ...]:
    """Examples with one score are shared between the tenths that they span, so order is no help."""
    if scores.ndim > 1 or len(labels) < 10:
        return ()
    values, places = np.unique(-scores.round(9), return_inverse=True)
    totals, predicted, observed = (
        np.concatenate([[0], np.cumsum(np.bincount(places, weights * each, len(values)))])
        for each in (1, scores, labels)
    )
    edges = np.linspace(0, totals[-1], 11)
    means = (
        np.diff(np.interp(edges, totals, sums)) * 10 / totals[-1] for sums in (predicted, observed)
    )
    return tuple(Decile(float(score), float(label)) for score, label in zip(*means, strict=True))
