"""The default learner: a short, calibrated sum of relational rules."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from math import inf

import numpy as np

from relearn.boost.factors.ensemble import Boosting
from relearn.boost.factors.losses import Objective
from relearn.boost.factors.selection import Selection, select_rules
from relearn.boost.factors.weights import Weights, final_weights
from relearn.boost.measurements.exploration import Explorer, Language
from relearn.boost.measurements.related_labels import readable_labels
from relearn.boost.measurements.table import FeatureTable
from relearn.boost.sampling import (
    Scale,
    case_control,
    growing_samples,
    objective_of,
    share_of_time,
    tells_candidates_apart,
)
from relearn.engine.counter import Counter
from relearn.engine.known_labels import label_vocabulary
from relearn.learning.base import Learner
from relearn.learning.settings import setting
from relearn.logic.clauses import Clause
from relearn.models.additive import AdditiveModel
from relearn.models.coverage import counted_rules
from relearn.models.frame import Frame
from relearn.models.rules import Rule
from relearn.runtime import progress, should_stop, warn
from relearn.task.task import Task


class Boost(Learner):
    """Boosted relational rules with counts, thresholds and time windows, cut down to a few."""

    name = "boost"
    target_kinds = ("binary", "classes", "numeric")
    takes_program = False

    max_rules: int = setting(30, "The most rules in the model.", minimum=1, maximum=1000)
    max_conditions: int = setting(3, "The most tests in a rule.", minimum=1, maximum=10)
    max_steps: int = setting(3, "The most joins to many rows along one path.", minimum=0)
    related_labels: bool = setting(True, "Let rules read the labels of related training examples.")
    beam_size: int = setting(4, "Conjunctions kept at each length in a round.", minimum=1)
    learning_rate: float = setting(0.15, "The share of each step taken.", minimum=1e-3, maximum=1)
    max_rounds: int = setting(100, "The most rounds of boosting.", minimum=1)

    def _fit(self, task: Task) -> AdditiveModel:
        rng, scale = np.random.default_rng(self.seed), Scale.of(task)
        labels = readable_labels(task) if self.related_labels else None
        training = replace(task, vocabulary=label_vocabulary(task, task)) if labels else task
        with share_of_time(0.6):
            table, objective = self._features(training, Language(self.max_steps, labels), rng)
        settings = Boosting(
            self.max_conditions, self.beam_size, self.learning_rate, self.max_rounds
        )
        with share_of_time(0.7):
            selection = select_rules(table.columns(), objective, settings, self.max_rules, rng)
        clauses = [table.clause(term.conjunction) for term in selection.rules.terms]
        clauses, weights, supports = _fit_on_all(training, clauses, selection)
        if not clauses:
            warn(
                f"No rule predicts {task.target.text} better than chance on held-out examples, "
                "so every example gets the same score."
            )
        named = replace(task, vocabulary=label_vocabulary(task, None)) if labels else task
        return AdditiveModel(
            Frame.of(named, (condition for clause in clauses for condition in clause.body)),
            _described(training, clauses, weights.rules * scale.spread, weights.outputs),
            weights.intercepts * scale.spread + scale.centre,
            weights.outputs,
            supports,
        )

    def _features(
        self, task: Task, language: Language, rng: np.random.Generator
    ) -> tuple[FeatureTable, Objective]:
        """Features of the smallest sample that tells the candidate rules apart."""
        for sample in growing_samples(task, rng):
            objective = case_control(objective_of(sample, Scale.of(task)))
            table = Explorer(task, sample, objective, language).explore(rng)
            if len(sample) == len(task) or should_stop():
                break
            if tells_candidates_apart(table.columns(), objective, rng):
                break
        return table, objective


def _fit_on_all(
    task: Task, clauses: Sequence[Clause], selection: Selection
) -> tuple[list[Clause], Weights, list[int]]:
    """The rules that keep their place, most telling first, with their weights and supports."""
    progress("Fitting weights")
    covered = [counts.rows for counts in Counter(task, join_limit=inf).counts(clauses)]
    objective = objective_of(task, Scale.of(task))
    kept, weights = final_weights(covered, objective, selection.rules.weights, selection.stiffness)
    supports = [round(task.weights[covered[rule]].sum()) for rule in kept]
    return [clauses[rule] for rule in kept], weights, supports


def _described(
    task: Task, clauses: Sequence[Clause], weights: np.ndarray, outputs: np.ndarray
) -> list[Rule]:
    if task.target.kind != "classes":
        return counted_rules(task, clauses, weights)
    rules = []
    for clause, weight, output in zip(clauses, weights, outputs.tolist(), strict=True):
        one = task.one_against_rest(output)
        (rule,) = counted_rules(one, [Clause(one.target.head, clause.body)], [weight])
        rules.append(
            replace(rule, description=f"{task.target.classes[output]}: {rule.description}")
        )
    return rules
