"""Fits the chosen factors to all the examples, in their true shares, and makes the model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from math import inf

import numpy as np

from relearn.boost import sampling
from relearn.boost.factors.guesses import with_error_sizes
from relearn.boost.factors.losses import Outcome
from relearn.boost.factors.search import Limits
from relearn.boost.factors.selection import Card, finished, guess_card, refitted
from relearn.boost.factors.terms import Conjunction, Term, TwoWay
from relearn.boost.measurements.table import FeatureTable, measured
from relearn.boost.presentation import Presenter
from relearn.boost.validation import HeldOut, Validation, fading
from relearn.engine.counter import Counter
from relearn.engine.known_labels import label_vocabulary
from relearn.models.factors import Summary
from relearn.models.intervals import error_scale
from relearn.models.scorecard import ScorecardModel, level_counts
from relearn.models.scorer import ObviousGuess
from relearn.models.words import examples_noun, question
from relearn.task.task import Task


class Finisher:
    """Holds the exact values of a card's measurements, for all examples or for a large sample."""

    def __init__(
        self,
        task: Task,
        table: FeatureTable,
        card: Card,
        limits: Limits,
        rng: np.random.Generator,
        guess: int | None,
        searched: Task,
    ) -> None:
        """`searched` is the sample from which the validation held examples out."""
        self._task, self._limits, self._searched = task, limits, searched
        self._counter = Counter(task, join_limit=inf)
        self._guess = guess
        numbers = card.columns if guess is None else [*card.columns, guess]
        self._features = {number: table.features[number] for number in numbers}
        positions, multiples = sampling.drawn(task, sampling.FIT_SIZE, rng)
        self._fitted = replace(task.subset(positions), weights=task.weights[positions] * multiples)
        self._worth = sampling.worth(self._fitted)
        values = measured(self._counter, list(self._features.values()))
        self._of_all = {
            number: replace(table.columns[number], values=row)
            for number, row in zip(self._features, values, strict=True)
        }
        self._columns = {
            number: replace(column, values=column.values[positions])
            for number, column in self._of_all.items()
        }

    def model(self, card: Card, validation: Validation) -> tuple[ScorecardModel, list[list[Term]]]:
        """The model, and for each of its factors the terms that it was made from."""
        outcome = self._outcome(card.outcome, validation.halvings)
        card = refitted(card, self._columns, outcome, self._limits.boldness)
        card = finished(card, self._columns, self._limits.max_rules)
        model, terms = self._presented(card, validation.held_out, validation)
        model.baseline = self._baseline(validation)
        return model, terms

    def guess(self, validation: Validation) -> ScorecardModel:
        """The obvious guess as a model."""
        card = guess_card(self._guess, self._columns, self._outcome(validation.outcome, 0))
        return self._presented(card, validation.of_guess, validation)[0]

    def guess_alone(self, validation: Validation) -> ScorecardModel:
        """The same, in the place of a model that did worse."""
        model = self.guess(validation)
        model.baseline = self._baseline(validation)
        return model

    def _baseline(self, validation: Validation) -> ObviousGuess:
        guess, outcome = self.guess(validation), validation.outcome
        if guess.factors:
            words = guess.factors[0].description
            words = words[:1].lower() + words[1:]
        elif outcome.kind == "numeric":
            words = "the mean" if outcome.asks_for_mean else "the typical value"
        else:
            words = "the base rate"
        return ObviousGuess(words, guess, guess.held_out)

    def _outcome(self, like: Outcome, halvings: int) -> Outcome:
        task = self._fitted
        faded = fading(sampling.time_ranks(task), halvings, np.ones(len(task), dtype=bool))
        # Scaled so that the intervals reflect the examples that were fitted, and not all there are.
        weights = task.weights * faded * self._worth
        own = Outcome(like.kind, task.labels, weights, like.classes, bend=like.bend)
        own = replace(own, multiplies=like.multiplies).for_final_fit()
        return own if self._guess is None else with_error_sizes(own, self._columns[self._guess])

    def _presented(
        self, card: Card, held_out: HeldOut | None, validation: Validation
    ) -> tuple[ScorecardModel, list[list[Term]]]:
        named = replace(self._fitted, vocabulary=label_vocabulary(self._task, None))
        presenter = Presenter(named, card, self._features, self._columns)
        summary = _summary(self._task, held_out, validation.held_out_by)
        if held_out and self._task.target.kind == "numeric":
            unseen = self._searched.subset(held_out.rows)
            errors = error_scale(unseen, held_out.scores, self._fitted, card.predictions())
            summary = replace(summary, errors=errors)
        model = presenter.model(summary)
        if len(self._fitted) < len(self._task):
            self._count_exactly(model, presenter.terms)
        return model, presenter.terms

    def _covered(self, model: ScorecardModel, terms: list[list[Term]]) -> Iterator[np.ndarray]:
        """For each rule, the examples of the whole task for which it holds."""
        for factor, (term, *_) in zip(model.factors, terms, strict=True):
            cases = [c.holds(self._of_all) for c in term.cases] if isinstance(term, TwoWay) else []
            for level in (level for level in factor.levels if level.rule is not None):
                if factor.form == "rule" and isinstance(term, Conjunction):
                    yield term.holds(self._of_all)
                elif factor.measurement is not None:
                    counts = level_counts(level, self._of_all[term.columns[0]].values)
                    yield counts > 0 if level.case is None else (counts > 0) & cases[level.case]
                else:
                    yield self._counter.counts([model._clauses[(level.rule or 0) - 1]])[0].rows
            yield from cases

    def _count_exactly(self, model: ScorecardModel, terms: list[list[Term]]) -> None:
        """Replace the sample's estimates of how many examples each rule covers."""
        task = self._task
        covered = list(self._covered(model, terms))
        model.supports = tuple(round(task.weights[rows].sum()) for rows in covered)
        if task.target.kind == "binary":
            positives = [round(task.weights[rows] @ task.labels[rows]) for rows in covered]
            model.rules = tuple(
                replace(rule, positives=some, negatives=every - some)
                for rule, some, every in zip(model.rules, positives, model.supports, strict=True)
            )


def _summary(task: Task, held_out: HeldOut | None, held_out_by: str) -> Summary:
    labels = task.labels
    outputs = [labels == k for k in range(len(task.target.classes))] or [labels]
    rates = tuple(float(np.average(each, weights=task.weights)) for each in outputs)
    metrics, lift = (held_out.metrics, held_out.lift) if held_out else (None, ())
    if metrics is not None and len(task.target.arguments) == 2:
        metrics = replace(metrics, k=task.top)  # A sample of pairs holds no whole list to rank.
    return Summary(question(task), rates, metrics, lift, examples_noun(task), held_out_by)
