"""Fits the chosen factors to all the examples, in their true shares, and makes the model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from math import inf

import numpy as np

from relearn.boost import sampling
from relearn.boost.factors.limits import Limits
from relearn.boost.factors.losses import Outcome
from relearn.boost.factors.selection import Card, finished, refitted
from relearn.boost.factors.terms import Conjunction, Term
from relearn.boost.measurements.table import FeatureTable, measured
from relearn.boost.presentation import Presenter
from relearn.boost.validation import Validation, fading
from relearn.engine.counter import Counter
from relearn.engine.known_labels import label_vocabulary
from relearn.models.factors import Summary
from relearn.models.scorecard import ScorecardModel, level_counts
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
    ) -> None:
        self._task, self._limits = task, limits
        self._counter = Counter(task, join_limit=inf)
        self._features = {number: table.features[number] for number in card.columns}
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
        task = self._fitted
        # Scaled so that the intervals reflect the examples that were fitted, and not all there are.
        weights = task.weights * fading(task, validation.halvings) * self._worth
        outcome = Outcome(
            task.target.kind, task.labels, weights, len(task.target.classes), bend=card.outcome.bend
        ).for_final_fit()
        card = refitted(card, self._columns, outcome, self._limits.boldness)
        card = finished(card, self._columns, self._limits.max_rules)
        named = replace(task, vocabulary=label_vocabulary(self._task, None))
        presenter = Presenter(named, card, self._features, self._columns)
        model = presenter.model(_summary(self._task, validation))
        if len(task) < len(self._task):
            self._count_exactly(model, presenter.terms)
        return model, presenter.terms

    def _covered(self, model: ScorecardModel, terms: list[list[Term]]) -> Iterator[np.ndarray]:
        """For each rule, the examples of the whole task for which it holds."""
        for factor, (term, *_) in zip(model.factors, terms, strict=True):
            for level in (level for level in factor.levels if level.rule is not None):
                if factor.form == "rule" and isinstance(term, Conjunction):
                    yield term.holds(self._of_all)
                elif factor.measurement is not None:
                    yield level_counts(level, self._of_all[term.columns[0]].values) > 0
                else:
                    yield self._counter.counts([model._clauses[(level.rule or 0) - 1]])[0].rows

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


def _summary(task: Task, validation: Validation) -> Summary:
    labels = task.labels
    outputs = [labels == k for k in range(len(task.target.classes))] or [labels]
    rates = tuple(float(np.average(each, weights=task.weights)) for each in outputs)
    metrics, lift, held_out_by, *_ = validation
    if metrics is not None and len(task.target.arguments) == 2:
        metrics = replace(metrics, k=task.top)  # A sample of pairs holds no whole list to rank.
    return Summary(question(task), rates, metrics, lift, examples_noun(task), held_out_by)
