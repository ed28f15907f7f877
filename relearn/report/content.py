"""What the report says of one model, gathered from the data."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from math import inf

import numpy as np

from relearn.engine.counter import Counter
from relearn.engine.dialects import render
from relearn.errors import RelearnError
from relearn.evaluation.validation import outcomes_of
from relearn.logic.clauses import Clause
from relearn.metrics import Metrics, Outcome, measure_together
from relearn.models.base import Model
from relearn.models.composite import CompositeModel
from relearn.models.evidence import evidence_for
from relearn.models.frame import plain_literals
from relearn.models.rule_model import RuleModel
from relearn.models.rules import Rule
from relearn.models.words import value_text
from relearn.report.scorecard import ScorecardPictures, scorecard_pictures
from relearn.runtime import progress
from relearn.task.task import AnyTask, Task

_EXAMPLES_PER_RULE = 3
"""Enough to show both outcomes. A scorecard's bands are many and plain, and get one each."""
_RULES_WITH_EXAMPLES = 100
"""Each example costs a few queries, and nobody reads further than this."""


@dataclass(frozen=True)
class Example:
    key: str
    outcome: str
    evidence: list[str]


@dataclass(frozen=True)
class RuleEntry:
    rule: Rule
    effect: str
    examples: list[Example]
    sql: str | None

    @property
    def covered(self) -> int | None:
        counts = self.rule.positives, self.rule.negatives
        return None if None in counts else sum(filter(None, counts))

    @property
    def positive_share(self) -> float | None:
        return (self.rule.positives or 0) / self.covered if self.covered else None


@dataclass(frozen=True)
class ModelEntry:
    name: str
    model: Model
    task: AnyTask
    metrics: Metrics
    outcome: Outcome | None
    """The scores beside the labels, pooled over targets. None without labels."""
    rules: list[RuleEntry]
    sql: str
    sql_refusal: str
    card: ScorecardPictures | None


def model_entry(name: str, model: Model, task: AnyTask, dialect: str) -> ModelEntry:
    outcomes = outcomes_of(model, task.labelled())
    examples = list(_examples_by_rule(model, task))
    rules = []
    for rule, shown in zip(model.rules, examples, strict=True):
        query = model._covering_query(rule)
        sql = None if query is None else _rendered(partial(render, query, dialect))[0]
        rules.append(RuleEntry(rule, model._effect_text(rule), shown, sql))
    outcome = Outcome.joined(list(outcomes.values())) if outcomes else None
    scoring = _rendered(lambda: model.to_sql(dialect))
    card = scorecard_pictures(model, task.parts[0]) if model.summary is not None else None
    return ModelEntry(name, model, task, measure_together(outcomes), outcome, rules, *scoring, card)


def _rendered(make: Callable[[], str]) -> tuple[str, str]:
    """The SQL, or else why there is none."""
    try:
        return make(), ""
    except RelearnError as refusal:
        return "", str(refusal)


def _examples_by_rule(model: Model, task: AnyTask) -> Iterator[list[Example]]:
    if isinstance(model, CompositeModel):
        for part in task.parts:
            for _, member, own in model._member_tasks(part):
                yield from _examples_by_rule(member, own)
        return
    for number, rule in enumerate(model.rules):
        progress("Finding examples of the rules", number, len(model.rules))
        clause = rule.clause if number < _RULES_WITH_EXAMPLES else None
        countable = _task_of(clause, task) if clause else None
        yield list(_examples(model, clause, countable)) if clause and countable else []


def _task_of(clause: Clause, task: AnyTask) -> Task | None:
    """The task on whose examples the clause can be counted from the data alone."""
    for part in task.parts:
        body = (literal for literal in plain_literals(clause.body) if not literal.is_builtin)
        fits = clause.head.signature == part.target.head.signature or part.target.kind == "classes"
        if fits and all(literal.signature in part.vocabulary for literal in body):
            return part
    return None


def _examples(model: Model, clause: Clause, task: Task) -> Iterator[Example]:
    """A few covered examples, spread evenly over them so that they are not all of one kind."""

    def counter(of: Task) -> Counter:
        vocabulary = model._vocabulary(of) if isinstance(model, RuleModel) else None
        return Counter(of, vocabulary, join_limit=inf)

    (counts,) = counter(task).counts([clause])
    labelled = counts.rows[~np.isnan(task.labels[counts.rows])]
    rows = labelled if len(labelled) else counts.rows
    by_label = rows[np.argsort(-task.labels[rows], kind="stable")]
    wanted = 1 if model.summary else _EXAMPLES_PER_RULE
    places = np.linspace(0, len(by_label) - 1, min(len(by_label), wanted))
    for row in by_label[places.astype(int)]:
        one = task.subset(np.array([row])).detached()
        (key,) = one.keys.to_pylist()
        named = ", ".join(f"{column} {value_text(value)}" for column, value in key.items())
        yield Example(named, _outcome(one), evidence_for(clause, counter(one)))


def _outcome(one: Task) -> str:
    label, target = float(one.labels[0]), one.target
    if np.isnan(label):
        return "no label"
    if target.kind == "binary":
        return "positive" if label else "negative"
    return value_text(target.classes[int(label)] if target.kind == "classes" else label)
