"""Chooses a scorecard's size and form by searching without some examples, and scoring those."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from relearn.boost.factors.columns import Column
from relearn.boost.factors.fit import Fit
from relearn.boost.factors.interactions import table_count
from relearn.boost.factors.losses import Objective, Outcome
from relearn.boost.factors.search import Limits
from relearn.boost.factors.selection import Card, ForwardSelection, guess_card, refitted
from relearn.boost.factors.simplify import capped
from relearn.boost.sampling import dealt, groups_of, strata_of, time_ranks, worth
from relearn.metrics import Metrics, measure
from relearn.models.factors import Decile
from relearn.models.link_functions import expected
from relearn.runtime import should_stop
from relearn.task.task import Task
from relearn.task.time.periods import forward_folds

_FOLDS = 4
"""Each fold repeats the search, and three quarters of the data learn nearly as well as all."""
_ENOUGH_HELD_OUT = 250
"""So many examples outside the commonest class give an AUC-ROC to within about 0.015."""
_LEAST_TRAINING = 0.5
"""A search with less than this share of the examples says little of what all of them can show."""
_CLEAR = 2.0
"""The standard errors by which one held-out loss is clearly greater than another."""
_WORTH_READING = 0.003
"""The share of the held-out loss that weak factors must save, where that can be told."""
_TRIAL_STEPS = 3
"""So many factors show whether effects add or multiply."""
_HALVINGS = (0, 3, 8)
"""How often an example's weight may halve from the latest training moment back to the first."""


class Holdout(NamedTuple):
    """Masks over the examples: those to learn from, and those to test on."""

    train: np.ndarray
    test: np.ndarray


class Design(NamedTuple):
    """How a sample's examples are held out and weighed."""

    holdouts: Sequence[Holdout]
    held_out_by: str
    weights: np.ndarray
    """They undo the sampling by class, and add up to the evidence that the sample holds."""
    is_ample: bool
    """Whether enough are held out to show what a weak factor is worth."""
    times: np.ndarray | None
    """For each example, the share of them that are earlier."""


class HeldOut(NamedTuple):
    """How some scores did on the held-out examples."""

    metrics: Metrics
    lift: tuple[Decile, ...]
    rows: np.ndarray
    """Their positions in the sample."""
    scores: np.ndarray


class Validation(NamedTuple):
    """What the held-out examples chose, and the figures that it got on them."""

    outcome: Outcome
    """It says whether effects multiply."""
    limits: Limits
    halvings: int = 0
    """How fast old examples should fade: see `fading`."""
    held_out: HeldOut | None = None
    of_guess: HeldOut | None = None
    held_out_by: str = ""
    card: Card | None = None
    """The factors that were found without the first holdout."""
    is_proven: bool = False
    """Whether those had most of the examples to learn from, and enough to be tested on."""

    @property
    def loses_to_guess(self) -> bool:
        """By the figure that a scorecard leads with, or for a mean by the squared error."""
        if self.held_out is None or self.of_guess is None:
            return False
        ours, theirs = self.held_out.metrics, self.of_guess.metrics
        if self.outcome.kind != "numeric":
            return (ours.auc_roc or 0) < (theirs.auc_roc or 0) - 1e-9
        figure = "rmse" if self.outcome.asks_for_mean else "mae"
        return bool(getattr(ours, figure) > getattr(theirs, figure) * (1 + 1e-6))


def design_of(task: Task, rng: np.random.Generator) -> Design:
    """Forward in time if the task has moments, else by entity. Few examples need several folds."""
    found = [Holdout(period.train, period.test) for period in forward_folds(task, _FOLDS - 1)[::-1]]
    found = [each for each in found if len(np.unique(task.labels[each.test])) > 1]
    how, times = "the latest training moments", time_ranks(task)
    if not found:
        folds, times = dealt(task, _FOLDS, rng), None
        found = [Holdout(folds != number, folds == number) for number in range(_FOLDS)]
        is_grouped = len(np.unique(groups_of(task))) < len(task)
        how = "training examples of other entities" if is_grouped else "training examples"
    strata = strata_of(task)
    counts = (strata != np.bincount(strata).argmax()) | (task.target.kind == "numeric")
    usable = [h for h in found if h.test.any() and len(np.unique(task.labels[h.train])) > 1]
    totals = np.cumsum([np.count_nonzero(counts & holdout.test) for holdout in usable])
    enough = usable[: np.searchsorted(totals, _ENOUGH_HELD_OUT) + 1]
    is_ample = bool(np.any(totals >= _ENOUGH_HELD_OUT))
    return Design(enough, how, task.weights * worth(task), is_ample, times)


def fading(times: np.ndarray | None, halvings: int, among: np.ndarray) -> np.ndarray:
    """A weight for each example that halves so many times from the latest back to the first.

    Together they weigh as much as the even examples that would be equally informative. Those that
    are not `among` the chosen get 0.
    """
    weights = among.astype(float)
    if halvings and times is not None:
        weights *= 2 ** (halvings * (times / max(times[among].max(), 1e-9)).clip(0, 1))
        weights *= weights.sum() / (weights @ weights)
    return weights


class _Paths:
    """A search for each holdout, kept in step, with the held-out losses after every step."""

    def __init__(
        self,
        design: Design,
        columns: Sequence[Column],
        outcome: Outcome,
        limits: Limits,
        guess: int | None,
    ) -> None:
        self.outcome, self._holdouts = outcome, design.holdouts
        lenient = replace(limits, weak_places=limits.max_factors)
        self.selections = [
            ForwardSelection(
                columns,
                outcome.weighted(outcome.weights * train),
                lenient,
                guess,
            )
            for train, _ in design.holdouts
        ]
        self.cards: list[list[Card]] = []
        self.losses: list[np.ndarray] = []
        self._record()

    def _record(self) -> None:
        cards = [selection.card for selection in self.selections]
        self.cards.append(cards)
        self.losses.append(_losses(self.outcome, self._holdouts, cards, self.outcome.weights))

    def grow(self, steps: int) -> None:
        for _ in range(steps):
            if not sum(selection.step() for selection in self.selections):
                return
            self._record()

    def add_tables(self, most: int) -> None:
        """Start the record anew, from the present factors."""
        self.cards, self.losses = self.cards[-1:], self.losses[-1:]
        for _ in range(most):
            if not sum(selection.add_table() for selection in self.selections):
                return
            self._record()

    def longest(self, ceiling: float) -> int:
        """The last step whose loss is not clearly above the least, and is under `ceiling`.

        Real data has many weak causes, so a step gets the benefit of the doubt.
        """
        rows, least = _rows(self._holdouts), min(self.losses, key=np.sum)
        clusters = [cluster[rows] for cluster in self.outcome.clusters]
        return max(
            step
            for step, losses in enumerate(self.losses)
            if _excess(losses, least, clusters) <= _CLEAR
            and losses.sum() <= max(ceiling, least.sum())
        )

    def go_back(self, steps: int) -> None:
        del self.cards[steps + 1 :], self.losses[steps + 1 :]
        for selection, card in zip(self.selections, self.cards[-1], strict=True):
            selection.fits = list(card.fits)
            selection.prune()
        self.cards[-1] = [selection.card for selection in self.selections]


def validated(
    design: Design,
    columns: Sequence[Column],
    outcomes: Sequence[Outcome],
    limits: Limits,
    guess: int | None,
) -> Validation:
    """Choose among the `outcomes`, then the numbers of factors and of tables, then the fading."""
    if not design.holdouts:
        return Validation(outcomes[0], replace(limits, max_tables=0))
    rivals = [_Paths(design, columns, outcome, limits, guess) for outcome in outcomes]
    for paths in rivals if len(rivals) > 1 else ():
        paths.grow(_TRIAL_STEPS)
    paths = min(rivals, key=lambda each: float(f"{min(map(np.sum, each.losses)):.3g}"))
    paths.grow(limits.max_rounds)
    longest = len(paths.losses) - 1
    guesses = _guesses(design, columns, paths.outcome, guess)
    to_beat = _losses(paths.outcome, design.holdouts, guesses, paths.outcome.weights).sum()
    ceiling = to_beat if paths.outcome.kind == "numeric" else np.inf
    steps = paths.longest(ceiling)
    totals = np.array([losses.sum() for losses in paths.losses[: steps + 1]])
    best = int(np.argmax(totals <= totals.min() * (1 + _WORTH_READING)))
    sizes = [max(len(fit.entries) for c in cards for fit in c.fits) for cards in paths.cards]
    is_telling = max(train.mean() for train, _ in design.holdouts) >= _LEAST_TRAINING
    paths.go_back(steps)
    # More examples may show more factors, so a size is a limit only if a larger one did harm.
    is_limit = steps < longest and is_telling and not paths.outcome.classes
    most = max(sizes[steps], 1) if is_limit else limits.max_factors
    weak = sizes[steps] if steps < longest else limits.max_factors
    # Weak effects seldom last into a later period, so there they get no benefit of the doubt.
    if is_telling and (design.is_ample or design.times is not None):
        weak = sizes[best]
    paths.add_tables(limits.max_tables)
    tried, kept = len(paths.losses) - 1, paths.longest(ceiling)
    paths.go_back(kept)
    tables = max(table_count(card.fits[0]) for card in paths.cards[-1])
    tables = tables if kept < tried else limits.max_tables
    limits = replace(limits, max_factors=most, weak_places=weak, max_tables=tables)
    outcome, cards = paths.outcome, paths.cards[-1]
    if should_stop():
        return Validation(outcome, limits, card=cards[0])

    def fitted(halvings: int) -> list[Card]:
        found = []
        for (train, _), card in zip(design.holdouts, cards, strict=True):
            faded = card.outcome.weighted(design.weights * fading(design.times, halvings, train))
            card = refitted(card, columns, faded.for_final_fit(), limits.boldness)
            found.append(replace(card, fits=tuple(capped(card.fits, columns, limits.max_rules))))
        return found

    halvings, final = 0, fitted(0)
    for faster in _HALVINGS[1:] if design.times is not None else ():
        rival = fitted(faster)
        slow, fast = (_losses(outcome, design.holdouts, c, design.weights) for c in (final, rival))
        if _excess(slow, fast) > _CLEAR:
            halvings, final = faster, rival
    rows = _rows(design.holdouts)
    labels, weights = outcome.labels[rows], design.weights[rows]
    ours, theirs = (
        HeldOut(
            measure(outcome.kind, labels, scores, weights),
            lift_of(labels, scores, weights),
            rows,
            scores,
        )
        for scores in (_predictions(design.holdouts, each) for each in (final, guesses))
    )
    is_proven = design.is_ample and is_telling and len(cards) == 1
    figures = ours, theirs, design.held_out_by
    return Validation(outcome, limits, halvings, *figures, cards[0], is_proven)


def _guesses(
    design: Design, columns: Sequence[Column], outcome: Outcome, guess: int | None
) -> list[Card]:
    """The obvious guess, for each holdout."""
    # Constants that differed between the folds would rank the examples, and wrongly.
    is_flat = guess is None and len(design.holdouts) > 1
    seen = (outcome.weighted(design.weights * (train | is_flat)) for train, _ in design.holdouts)
    return [guess_card(guess, columns, each) for each in seen]


def _rows(holdouts: Sequence[Holdout]) -> np.ndarray:
    return np.concatenate([np.flatnonzero(test) for _, test in holdouts])


def _predictions(holdouts: Sequence[Holdout], cards: Sequence[Card]) -> np.ndarray:
    pairs = zip(holdouts, cards, strict=True)
    return np.concatenate([card.predictions()[holdout.test] for holdout, card in pairs])


def _losses(
    outcome: Outcome, holdouts: Sequence[Holdout], cards: Sequence[Card], weights: np.ndarray
) -> np.ndarray:
    """Of each held-out example: its error, absolute or squared, or minus its log-likelihood."""
    rows = _rows(holdouts)
    labels, predicted = outcome.labels[rows], _predictions(holdouts, cards)
    if outcome.kind == "numeric":
        return weights[rows] * np.abs(labels - predicted) ** (2 if outcome.asks_for_mean else 1)
    if not outcome.classes:
        predicted = _recalibrated(predicted, labels, weights[rows])
    table = predicted if outcome.classes else np.column_stack([1 - predicted, predicted])
    return -weights[rows] * np.log(table[np.arange(len(rows)), labels.astype(int)] + 1e-12)


def _recalibrated(chances: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """With the intercept that suits these labels. A new base rate is no factor's fault."""
    log_odds = np.log((chances + 1e-9) / (1 - chances + 1e-9))
    outcome = Outcome("binary", labels, weights)
    fit = Fit.constant(Objective(outcome, labels, log_odds - log_odds.mean()), 1.0, np.float64)
    return expected(fit.scores + fit.objective.offset, "binary")


def _excess(losses: np.ndarray, others: np.ndarray, clusters: Sequence[np.ndarray] = ()) -> float:
    """By how many standard errors the first are the greater, if those of a cluster go together."""
    extra = losses - others
    apart = extra - extra.mean()
    variance = max(each @ each for each in (apart, *(np.bincount(c, apart) for c in clusters)))
    return float(extra.sum() / (variance**0.5 + 1e-300))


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
