"""The default learner: a scorecard of a few factors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from math import inf
from typing import Literal

import numpy as np

from relearn.boost.factors.columns import Column, without_twins
from relearn.boost.factors.limits import THOROUGH, Limits
from relearn.boost.factors.losses import ABSOLUTE, SQUARED, Outcome
from relearn.boost.factors.selection import LENIENT, MOST_CLASSES, Card, select_factors
from relearn.boost.finishing import Finisher
from relearn.boost.links.learner import best_for_links, can_recommend, fit_recommender
from relearn.boost.measurements.exploration import Explorer, Language
from relearn.boost.measurements.related_labels import readable_labels
from relearn.boost.sampling import in_content_order, outcome_of
from relearn.boost.validation import Validation, fading, usual_halvings, validated
from relearn.boost.wishes import Directions, dropped, weighted
from relearn.engine.known_labels import label_vocabulary
from relearn.errors import Note, RelearnError
from relearn.learning.base import Learner
from relearn.learning.settings import setting
from relearn.learning.time_budget import share_of_time
from relearn.models.base import Model
from relearn.models.rules import Provenance
from relearn.models.scorecard import ScorecardModel
from relearn.runtime import progress, should_stop, warn
from relearn.task.facts.graph import is_graph, is_of_triples
from relearn.task.task import Task

_BENDS = {"absolute": ABSOLUTE, "squared": SQUARED}
_USUAL_RATE = 0.15
"""The `learning_rate` at which effects are expected to have their usual size."""


class Boost(Learner):
    """A scorecard: a few measurements of each example and its related rows, with their effects."""

    name = "boost"
    target_kinds = ("binary", "classes", "numeric", "list", "graph")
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
    directions: str | None = setting(None, "Such as member.age:+, where more may only raise it.")
    weights: str | None = setting(None, "A column of the target's table that weighs each example.")
    drop: str | None = setting(None, "Factors to leave out, by number or words. The rest refit.")
    beam_size: int = setting(4, "Conjunctions kept at each length.", minimum=1)
    learning_rate: float = setting(
        _USUAL_RATE, "Lower values shrink the effects more.", minimum=1e-3, maximum=1
    )
    max_rounds: int = setting(100, "The most times a factor is added or reconsidered.", minimum=1)
    links: Literal["auto", "recommender", "rules"] = setting(
        "auto", "For a link table: rank by paths through its links, learn rules, or try both."
    )

    def _fit(self, task: Task) -> Model:
        has_wishes = bool(self.directions or self.weights or self.drop)
        if is_graph(task.catalog) and self.related_labels and not has_wishes:
            return self._graph(task)
        if is_of_triples(task):
            raise RelearnError(
                "related_labels, directions, weights and drop are for one relation of a graph. "
                "Name it with --target."
            )
        if task.target.is_list or (self.links == "recommender" and can_recommend(task)):
            if has_wishes:
                raise RelearnError("A recommender takes no directions, weights or drop.")
            return self._recommender(task)
        if self.links == "auto" and self.related_labels and not has_wishes and can_recommend(task):
            return best_for_links(task, self._recommender, self._scorecard)
        return self._scorecard(task)

    def _graph(self, task: Task) -> Model:
        from relearn.boost.links.relations import USUAL_RULES, fit_graph

        # Each rule is a factor, so either setting caps a relation's rules.
        factors = self.max_factors if "max_factors" in vars(self.with_params())["_given"] else None
        most = min(filter(None, (self.max_rules, factors)), default=USUAL_RULES)
        return fit_graph(task, most, self.max_steps, self.seed)

    def _recommender(self, task: Task) -> Model:
        limits = replace(self._limits(task), slopes=self.slopes and (self.max_rules or inf) > 2)
        return fit_recommender(task, limits, np.random.default_rng(self.seed))

    def _scorecard(self, task: Task) -> ScorecardModel:
        rng, limits = np.random.default_rng(self.seed), self._limits(task)
        task = in_content_order(weighted(task, self.weights))
        labels = readable_labels(task) if self.related_labels else None
        language = Language(self.max_steps, labels, direction=Directions(task, self.directions))
        training = replace(task, vocabulary=label_vocabulary(task, task)) if labels else task
        with share_of_time(0.6):
            explorer = Explorer(training, language)
            sample = explorer.sample(rng)
            outcome = replace(outcome_of(sample, rng), bend=_BENDS[self.loss])
            table = explorer.explore(sample, outcome, rng)
        sample, outcome = explorer.examples, explorer.outcome
        progress("Testing on held-out examples")
        with share_of_time(0.4):
            validation = validated(sample, table.columns, outcome, limits, rng)
        progress("Choosing factors")
        with share_of_time(0.7):
            card = _chosen(sample, table.columns, outcome, limits, validation, explorer.scout)
        if not card.terms and validation.card and validation.card.terms:
            validation = validated(sample, [], outcome, limits, rng)  # Those factors are not ours.
        progress("Fitting weights")
        finisher = Finisher(training, table, card, limits, rng)
        model, terms = finisher.model(card, validation)
        if positions := dropped(model.factors, self.drop):
            card = card.without([term for position in positions for term in terms[position]])
            others = without_twins(
                table.columns, {n for p in positions for t in terms[p] for n in t.columns}
            )
            fewer = replace(limits, max_factors=len(model.factors) - len(positions))
            figures = validated(sample, others, outcome, fewer, rng)
            model, _ = finisher.model(card, figures._replace(halvings=validation.halvings))
        if left_out := ", ".join(explorer.maker.quantities.calendar_columns):
            warn(Note(f"Not used, as they only number a week, a day or a minute: {left_out}."))
        _warn_of_limits(task, model, self.loss, is_by_request=bool(positions))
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
            max_rules=self.max_rules,
        )


def _chosen(
    sample: Task,
    columns: Sequence[Column],
    outcome: Outcome,
    limits: Limits,
    validation: Validation,
    scout: Card | None,
) -> Card:
    """The factors for the whole sample, searched for in the way that the holdouts favoured.

    The search begins afresh, so as not to be held to what suited the earlier examples. If time runs
    out first, an earlier search's factors may be all that there is.
    """
    earlier = validation.card or scout
    recent = outcome.weighted(
        outcome.weights * fading(sample, max(validation.halvings, usual_halvings(sample)))
    )
    strictness = LENIENT if validation.is_lenient else 1.0
    thorough = replace(limits, strictness=strictness, breadth=THOROUGH)
    card = select_factors(columns, recent, thorough)
    if should_stop() and earlier is not None and len(earlier.terms) > len(card.terms):
        return select_factors(columns, recent, thorough, earlier)
    return card


def _warn_of_limits(task: Task, model: ScorecardModel, loss: str, *, is_by_request: bool) -> None:
    if not model.factors and is_by_request:
        warn("drop leaves no factor, so every example gets the same score.")
    elif not model.factors and should_stop():
        warn("The search was stopped before it found a factor: every example gets the same score.")
    elif not model.factors:
        warn(
            f"No rule predicts {task.target.text} better than chance on held-out examples, "
            "so every example gets the same score."
        )
    elif model.held_out and (model.held_out.auc_roc or 1) <= 0.5:
        warn("These factors did no better than chance on held-out examples. Do not rely on them.")
    zeros = np.average(task.labels == 0, weights=task.weights)
    if task.target.kind == "numeric" and loss == "absolute" and zeros > 0.5:
        warn(
            f"{zeros:.0%} of the labels are 0. A prediction is the typical value, so most will be "
            "near 0 too. For predictions that add up to the total, use --set loss=squared."
        )
    if len(task.target.classes) > MOST_CLASSES:
        warn(f"Only the {MOST_CLASSES} commonest classes have factors. The rest keep their rates.")
