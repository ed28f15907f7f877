"""The default learner: a scorecard of a few factors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from math import inf
from typing import Literal

import numpy as np

from relearn.boost import sampling
from relearn.boost.factors.losses import ABSOLUTE, SQUARED, Outcome
from relearn.boost.factors.search import Limits
from relearn.boost.factors.selection import (
    MOST_CLASSES,
    Card,
    extended,
    finished,
    refitted,
    select_factors,
)
from relearn.boost.links.learner import best_for_links, can_recommend, fit_recommender
from relearn.boost.measurements.exploration import Explorer, Language
from relearn.boost.measurements.features import Feature
from relearn.boost.measurements.related_labels import readable_labels
from relearn.boost.measurements.table import column_of, measured
from relearn.boost.presentation import Presenter
from relearn.boost.sampling import drawn, outcome_of, sample_of, share_of_time
from relearn.boost.validation import Validation, fading, validated
from relearn.engine.counter import Counter
from relearn.engine.known_labels import label_vocabulary
from relearn.learning.base import Learner
from relearn.learning.settings import setting
from relearn.models.base import Model
from relearn.models.factors import Summary
from relearn.models.rules import Provenance
from relearn.models.scorecard import ScorecardModel
from relearn.models.words import examples_noun, question
from relearn.runtime import progress, should_stop, warn
from relearn.task.task import Task

_USUAL_RATE = 0.15
"""The `learning_rate` at which effects are expected to have their usual size."""


class Boost(Learner):
    """A scorecard: a few measurements of each example and its related rows, with their effects."""

    name = "boost"
    target_kinds = ("binary", "classes", "numeric", "list")
    takes_program = False

    max_factors: int = setting(10, "The most factors in the model.", minimum=1, maximum=100)
    max_rules: int | None = setting(None, "The most rules. A band is one.", minimum=1, maximum=1000)
    max_conditions: int = setting(3, "The most tests in a yes-or-no factor.", minimum=1, maximum=10)
    max_steps: int = setting(3, "The most joins to many rows along one path.", minimum=0)
    related_labels: bool = setting(True, "Let rules read the labels of related training examples.")
    slopes: bool = setting(True, "Use slopes where they clearly beat bands.")
    loss: Literal["absolute", "squared"] = setting(
        "absolute", "For a number: predict its typical value, or its mean."
    )
    beam_size: int = setting(4, "Conjunctions kept at each length.", minimum=1)
    learning_rate: float = setting(
        _USUAL_RATE, "Lower values shrink the effects more.", minimum=1e-3, maximum=1
    )
    max_rounds: int = setting(100, "The most times a factor is added or reconsidered.", minimum=1)
    links: Literal["auto", "recommender", "rules"] = setting(
        "auto", "For a link table: rank by paths through its links, learn rules, or try both."
    )

    def _fit(self, task: Task) -> Model:
        if task.target.is_list or (self.links == "recommender" and can_recommend(task)):
            return self._recommender(task)
        if self.links == "auto" and self.related_labels and can_recommend(task):
            return best_for_links(task, self._recommender, self._scorecard)
        return self._scorecard(task)

    def _recommender(self, task: Task) -> Model:
        limits = replace(self._limits(task), slopes=self.slopes and (self.max_rules or inf) > 2)
        return fit_recommender(task, limits, self.max_rules, np.random.default_rng(self.seed))

    def _scorecard(self, task: Task) -> ScorecardModel:
        rng, limits = np.random.default_rng(self.seed), self._limits(task)
        labels = readable_labels(task) if self.related_labels else None
        training = replace(task, vocabulary=label_vocabulary(task, task)) if labels else task
        with share_of_time(0.6):
            explorer = Explorer(training, Language(self.max_steps, labels))
            examples, entities = explorer.budget.affordable_shares()
            size = min(sampling.SEARCH_SIZE, round(examples * len(task)))
            sample = sample_of(training, *drawn(training, size, rng, entities))
            outcome = self._outcome(sample, rng)
            table = explorer.explore(sample, outcome)
        progress("Testing on held-out examples")
        with share_of_time(0.4):
            validation = validated(sample, table.columns, outcome, limits, rng)
        progress("Choosing factors")
        with share_of_time(0.7):
            faded = outcome.weighted(outcome.weights * fading(sample, validation.halvings))
            card = select_factors(
                table.columns, faded, limits, _head_start(validation, explorer, sample)
            )
            card = extended(card, table.columns, limits) if validation.is_lenient else card
        features = {number: table.features[number] for number in card.columns}
        model = self._fitted_on_all(training, card, features, validation, rng)
        model.provenance = Provenance(unused=tuple(explorer.unused()))
        return model

    def _limits(self, task: Task) -> Limits:
        # The search for each entity's best links can pass over pairs only if no rule is sloped.
        slopes = self.slopes and len(task.target.arguments) < 2 and (self.max_rules or inf) > 2
        return Limits(
            min(self.max_factors, self.max_rules or self.max_factors),
            self.max_conditions,
            self.beam_size,
            self.max_rounds,
            (self.learning_rate / _USUAL_RATE) ** 0.5,
            slopes,
        )

    def _outcome(self, task: Task, rng: np.random.Generator) -> Outcome:
        return replace(outcome_of(task, rng), bend=ABSOLUTE if self.loss == "absolute" else SQUARED)

    def _fitted_on_all(
        self,
        task: Task,
        card: Card,
        features: Mapping[int, Feature],
        validation: Validation,
        rng: np.random.Generator,
    ) -> ScorecardModel:
        """The model whose cuts and weights come from all the examples, in their true shares."""
        progress("Fitting weights")
        values = measured(Counter(task, join_limit=inf), list(features.values()))
        columns = {n: column_of(features[n], row) for n, row in zip(features, values, strict=True)}
        outcome = replace(self._outcome(task, rng), periods=None)
        weights = task.weights * fading(task, validation.halvings)
        boldness = self._limits(task).boldness
        card = finished(
            refitted(card, columns, outcome.weighted(weights), boldness), columns, self.max_rules
        )
        _warn_of_limits(task, card, validation)
        named = replace(task, vocabulary=label_vocabulary(task, None))
        return Presenter(named, card, features, columns).model(_summary(task, validation))


def _head_start(validation: Validation, explorer: Explorer, sample: Task) -> Card | None:
    """The factors that the last search begins with. Few examples can afford to have none."""
    if validation.card is None:
        return explorer.scout if should_stop() else None
    return validation.card if len(sample) > sampling.SEARCH_SIZE // 3 else None


def _summary(task: Task, validation: Validation) -> Summary:
    labels = task.labels
    outputs = [labels == k for k in range(len(task.target.classes))] or [labels]
    rates = tuple(float(np.average(each, weights=task.weights)) for each in outputs)
    metrics, lift, held_out_by, *_ = validation
    return Summary(question(task), rates, metrics, lift, examples_noun(task), held_out_by)


def _warn_of_limits(task: Task, card: Card, validation: Validation) -> None:
    if not card.terms:
        warn(
            f"No rule predicts {task.target.text} better than chance on held-out examples, "
            "so every example gets the same score."
        )
    if len(task.target.classes) > MOST_CLASSES:
        warn(
            f"Only the {MOST_CLASSES} commonest classes have factors. The others keep their rates."
        )
