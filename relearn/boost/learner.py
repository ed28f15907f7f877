"""The default learner: a scorecard of a few factors."""

from __future__ import annotations

from dataclasses import replace
from math import inf
from typing import Literal

import numpy as np

from relearn.boost.factors.columns import without_twins
from relearn.boost.factors.guesses import best_guess
from relearn.boost.factors.losses import ABSOLUTE, SQUARED, Outcome
from relearn.boost.factors.search import Limits
from relearn.boost.factors.selection import MOST_CLASSES, select_factors
from relearn.boost.finishing import Finisher
from relearn.boost.links.learner import best_for_links, can_recommend, fit_recommender
from relearn.boost.links.relations import USUAL_RULES, fit_graph, telling_walks
from relearn.boost.measurements.exploration import Explorer, Language
from relearn.boost.measurements.related_labels import readable_labels
from relearn.boost.sampling import in_content_order, outcome_of
from relearn.boost.validation import design_of, validated
from relearn.boost.wishes import Directions, dropped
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
from relearn.task.task import AnyTask, Task
from relearn.task.weights import weighted

_MOST_TABLES = 3
"""With more two-way tables, a model no longer fits on one screen."""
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
    loss: Literal["auto", "absolute", "squared"] = setting(
        "auto", "For a number: predict its typical value, or its mean, as auto does if most are 0."
    )
    effects: Literal["auto", "add", "multiply"] = setting(
        "auto", "For a number: whether effects add or multiply. Validation decides for auto."
    )
    directions: str | None = setting(None, "Such as member.age:+, where more may only raise it.")
    weights: str | None = setting(None, "A column of the target's table that weighs each example.")
    counts: str | None = setting(None, "A column that says how many examples each row stands for.")
    drop: str | None = setting(None, "Factors to leave out, by number or words. The rest refit.")
    beam_size: int = setting(4, "Conjunctions kept at each length.", minimum=1)
    learning_rate: float = setting(
        _USUAL_RATE, "Lower values shrink the effects more.", minimum=1e-3, maximum=1
    )
    max_rounds: int = setting(100, "The most times a factor is added or reconsidered.", minimum=1)
    links: Literal["auto", "recommender", "rules"] = setting(
        "auto", "For a link table: rank by paths through its links, learn rules, or try both."
    )

    def _weighted(self, task: AnyTask) -> AnyTask:
        return weighted(task, self.weights, self.counts)

    def _fit(self, task: Task) -> Model:
        has_wishes = bool(self.directions or self.weights or self.counts or self.drop)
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
        # Each rule is a factor, so either setting caps a relation's rules.
        factors = self.max_factors if "max_factors" in vars(self.with_params())["_given"] else None
        most = min(filter(None, (self.max_rules, factors)), default=USUAL_RULES)
        return fit_graph(task, most, self.max_steps, self.seed)

    def _recommender(self, task: Task) -> Model:
        limits = replace(self._limits(task), slopes=self.slopes and (self.max_rules or inf) > 2)
        return fit_recommender(task, limits, np.random.default_rng(self.seed))

    def _scorecard(self, task: Task) -> ScorecardModel:
        rng, limits = np.random.default_rng(self.seed), self._limits(task)
        task = in_content_order(task)
        labels = readable_labels(task) if self.related_labels else None
        language = Language(self.max_steps, labels, direction=Directions(task, self.directions))
        training = replace(task, vocabulary=label_vocabulary(task, task)) if labels else task
        language = language._replace(walks=telling_walks(training, labels, self.max_steps))
        with share_of_time(0.6):
            explorer = Explorer(training, language)
            sample = explorer.sample(rng)
            outcome = self._outcomes(task, outcome_of(sample, rng))[0]
            table = explorer.explore(sample, outcome, rng)
        design, outcomes = design_of(explorer.examples, rng), self._outcomes(task, explorer.outcome)
        columns, guess = table.columns, best_guess(table.columns, outcomes[0])
        progress("Testing on held-out examples")
        with share_of_time(0.5):
            validation = validated(design, columns, outcomes, limits, guess)
        progress("Choosing factors")
        outcome = validation.outcome
        with share_of_time(0.7):
            # Afresh, so as not to be held to what suited the earlier examples. But a greedy search
            # can come to a dead end, where the validated one found a way on.
            card = select_factors(columns, outcome, validation.limits, guess)
            proven = validation.card if validation.is_proven else None
            if proven is not None and 2 * len(card.terms) <= len(proven.terms):
                card = select_factors(columns, outcome, validation.limits, guess, proven)
        # If time ran out, an earlier search's factors may be all that there is.
        for earlier in filter(None, (validation.card, explorer.scout)) if should_stop() else ():
            if len(card.terms) < len(earlier.terms) <= limits.max_factors:
                card = earlier
        if not card.terms:  # Any factors that the held-out examples were scored by are not ours.
            validation = validation._replace(held_out=validation.of_guess)
        progress("Fitting weights")
        finisher = Finisher(training, table, card, limits, rng, guess, explorer.examples)
        model, terms = finisher.model(card, validation)
        if positions := dropped(model.factors, self.drop):
            gone = [term for position in positions for term in terms[position]]
            others = without_twins(columns, {n for term in gone for n in term.columns})
            fewer = replace(limits, max_factors=len(model.factors) - len(positions))
            start = guess if guess is not None and others[guess].trust else None
            held_out = validated(design, others, [outcome], fewer, start).held_out
            validation = validation._replace(held_out=held_out)
            model, _ = finisher.model(card.without(gone), validation)
        if validation.loses_to_guess:
            model = self._no_worse(
                model, finisher.guess_alone(validation), is_asked=bool(positions)
            )
        if left_out := ", ".join(explorer.maker.quantities.calendar_columns):
            warn(Note(f"Not used, as they only number a week, a day or a minute: {left_out}."))
        _warn_of_limits(task, model, self.loss, is_by_request=bool(positions))
        model.provenance = Provenance(unused=tuple(explorer.unused()))
        return model

    def _outcomes(self, task: Task, outcome: Outcome) -> list[Outcome]:
        """The ways to fit a number that the settings allow."""
        if outcome.kind != "numeric":
            return [outcome]
        is_mean = self.loss == "squared" or (self.loss == "auto" and _zeros(task) > 0.5)
        can_multiply = task.labels.min() >= 0 and task.labels.max() > 0
        if self.effects == "multiply" and not can_multiply:
            raise RelearnError(
                f"effects=multiply needs labels that are never below 0 and not all 0, and those of "
                f"{task.target.text} run from {task.labels.min():g} to {task.labels.max():g}. "
                "Use effects=add."
            )
        ways = [] if self.effects == "multiply" else [False]
        ways += [True] if can_multiply and self.effects != "add" else []
        bend = SQUARED if is_mean else ABSOLUTE
        return [replace(outcome, bend=bend, multiplies=way) for way in ways]

    def _no_worse(
        self, model: ScorecardModel, guess: ScorecardModel, *, is_asked: bool
    ) -> ScorecardModel:
        """The obvious guess in the place of a model that lost to it, if the settings allow that."""
        assert guess.baseline is not None
        words = f"the obvious guess, {guess.baseline.description}"
        is_sloped = any(factor.form == "slopes" for factor in guess.factors)
        is_too_long = len(guess.rules) > (self.max_rules or inf)
        if is_asked or is_too_long or (is_sloped and not self.slopes):
            warn(f"With these settings, the model did worse on held-out examples than {words}.")
            return model
        if guess.factors:
            warn(f"No factor improved on {words}, on held-out examples. So that is the model.")
        return guess

    def _limits(self, task: Task) -> Limits:
        # The search for each entity's best links can pass over pairs only if no rule is sloped.
        slopes = self.slopes and len(task.target.arguments) < 2 and (self.max_rules or inf) > 2
        has_tables = (
            self.max_conditions > 1 and slopes and not (self.max_rules or task.target.classes)
        )
        return Limits(
            min(self.max_factors, self.max_rules or self.max_factors),
            self.max_conditions,
            self.beam_size,
            self.max_rounds,
            (self.learning_rate / _USUAL_RATE) ** 0.5,
            slopes,
            self.max_rules,
            _MOST_TABLES if has_tables else 0,
        )


def _zeros(task: Task) -> float:
    return float(np.average(task.labels == 0, weights=task.weights))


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
    if task.target.kind == "numeric" and loss == "absolute" and (zeros := _zeros(task)) > 0.5:
        warn(
            f"{zeros:.0%} of the labels are 0. A prediction is the typical value, so most will be "
            "near 0 too. For predictions that add up to the total, use --set loss=squared."
        )
    if len(task.target.classes) > MOST_CLASSES:
        warn(f"Only the {MOST_CLASSES} commonest classes have factors. The rest keep their rates.")
