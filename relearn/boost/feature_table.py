"""The best measurements of a task as plain columns, for a model of the user's own."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.boost.factors.columns import Column, likeness
from relearn.boost.factors.losses import Outcome
from relearn.boost.measurements.conditions import tidied
from relearn.boost.measurements.exploration import Explorer, Language
from relearn.boost.measurements.features import Feature
from relearn.boost.measurements.related_labels import LABEL, label_tests, readable_labels
from relearn.boost.sampling import in_content_order, outcome_of
from relearn.engine.counter import Counter
from relearn.engine.dialects import render
from relearn.engine.known_labels import label_vocabulary
from relearn.engine.scoring import ScoringQuery
from relearn.errors import Note, RelearnError, some
from relearn.logic.clauses import Aggregate, AggregateTest, Body, Clause, Literal
from relearn.logic.terms import Expr, Value
from relearn.models.additive import AdditiveModel
from relearn.models.exported_sql import as_stored
from relearn.models.frame import Frame
from relearn.models.rules import Rule
from relearn.models.words import measurement_name, value_text
from relearn.runtime import warn
from relearn.task.example_table import example_table
from relearn.task.facts.graph import is_of_triples
from relearn.task.forecasts.examples import labelled_examples_query
from relearn.task.forecasts.rows import standing_alone
from relearn.task.question.forecast import LABEL_COLUMN, MOMENT_COLUMN
from relearn.task.task import AnyTask, Task

OTHER = "(other)"
"""Stands for a category that was too rare to be named."""
_PER_ROUND = 5
"""Columns taken between two passes over all of them."""
_SAME = 0.99
"""A column with this rank correlation to one already taken would add nothing."""


class _Chosen(NamedTuple):
    name: str
    description: str
    aggregate: Aggregate
    categories: tuple[Value, ...]
    """For a category, the values that the aggregate numbers from 1."""


class ChosenFeatures:
    """Measures every example of `task`. Only those of `training` decide what is measured."""

    def __init__(self, task: AnyTask, training: AnyTask, count: int, seed: int) -> None:
        if not isinstance(task, Task) or not isinstance(training, Task):
            raise RelearnError("The source has several targets. Choose one with --target.")
        if is_of_triples(task):
            raise RelearnError("A graph's triples are all true. Choose a relation with --target.")
        if task.target.is_list:
            raise RelearnError("A list has no one label for a row. Ask for a count of it instead.")
        if isinstance(count, bool) or not isinstance(count, int) or count < 1:
            raise RelearnError(f"--count must be a whole number of 1 or more, not {count!r}.")
        if not len(training := training.labelled()):
            raise RelearnError(f"No example of {task.target.text} has a label to choose by.")
        # Without moments, other rows' labels would leak across the user's own split of the table.
        labels = readable_labels(task) if task.target.moment else None
        self._task = (
            replace(task, vocabulary=label_vocabulary(task, task.known)) if labels else task
        )
        # The copy of the known labels lasts only as long as the task that they are of.
        training = known = in_content_order(training)
        if labels:
            training = replace(known, vocabulary=label_vocabulary(known, known))
        rng, explorer = np.random.default_rng(seed), Explorer(training, Language(labels=labels))
        sample = explorer.sample(rng)
        table = explorer.explore(sample, outcome_of(sample, rng), rng)
        first = explorer.scout.columns if explorer.scout else []
        best = _best(table.columns, explorer.outcome, first, count)
        self._chosen = list(self._named([table.features[number] for number in best]))
        unused = explorer.unused()
        for reason in dict.fromkeys(each.reason for each in unused):
            warn(f"Not used, as {reason}: {some([u.table for u in unused if u.reason == reason])}.")
        if len(best) < count:
            warn(Note(f"Only {len(best)} measurements differ enough from each other to be given."))

    def _named(self, features: Sequence[Feature]) -> Iterator[_Chosen]:
        task = self._task
        taken = {n.casefold() for n in (*task.target.key_columns, LABEL_COLUMN, MOMENT_COLUMN)}
        taken.add("weight")
        for feature in features:
            aggregate = tidied(feature.aggregate, task.target.head.variables)
            description = measurement_name(aggregate, task)
            name = stem = re.sub(r"\W+", "_", description.casefold()).strip("_") or "measurement"
            for number in range(2, len(taken) + 3):
                name = f"{stem}_{number}" if name in taken else name
            taken.add(name)
            if feature.categories and not aggregate.categories and aggregate.value is not None:
                numbered = Expr("position", (aggregate.value, *feature.categories))
                aggregate = aggregate._replace(value=numbered)
            yield _Chosen(name, description, aggregate, feature.categories)

    def table(self) -> pa.Table:
        table = example_table(self._task)
        counter = Counter(self._task, join_limit=inf)
        values = counter.aggregates(self._task.target.head, [c.aggregate for c in self._chosen])
        for chosen, numbers in zip(self._chosen, values.T, strict=True):
            column = pa.array(numbers, mask=np.isnan(numbers))
            if chosen.categories:
                column = pa.array(_names(chosen)).take(column.cast(pa.int64()))
            field = pa.field(chosen.name, column.type, metadata={"description": chosen.description})
            table = table.append_column(field, column)
        return table

    def query(self, dialect: str) -> str:
        task, target = self._task, self._task.target
        label, examples = _own_label(task), None
        if target.forecast:
            examples = labelled_examples_query(task)
        elif label is None or target.source is None or task.spec.assuming:
            raise RelearnError(
                f"No query gives the labels of {target.text}. Write a table with --output instead."
            )
        # An example's own label is hidden from its measurements until it is known. Here it is not.
        shown = [replace(target.source, name="$label", known_at=None)] if target.source else []
        query = ScoringQuery(target, task.vocabulary.extended(shown), examples)
        columns: dict[str, Node] = {}
        if target.moment and not target.forecast:
            columns[query.column_name(MOMENT_COLUMN)] = query.of_example(MOMENT_COLUMN)
        columns[query.column_name(LABEL_COLUMN)] = (
            _value_sql(query, target.head, label) if label else query.of_example(LABEL_COLUMN)
        )
        columns |= {each.name: _value_sql(query, target.head, each) for each in self._chosen}
        read = [*self._chosen, *([label] if label else [])]
        whole = standing_alone(query.select(columns), target.question)
        return render(as_stored(whole, self._as_model(read), dialect, task), dialect)

    def _as_model(self, read: Sequence[_Chosen]) -> AdditiveModel:
        """A query repeats the cleaning of the columns that a model's rules read, so these are."""
        head, source = self._task.target.head, self._task.target.source
        bodies: list[Body] = []
        for each in read:
            bodies.append((AggregateTest(each.aggregate, "known"),))
            if isinstance(value := each.aggregate.value, Expr) and value.op == "position":
                named = Literal("member", (value.args[0], Expr("list", value.args[1:])))
                bodies.append((*each.aggregate.body, named))
        rules = [Rule("", "", 0.0, None, None, Clause(head, body)) for body in bodies]
        frame = Frame.of(self._task, (condition for body in bodies for condition in body))
        shown = (replace(source, name="$label"),) if source else ()
        frame = replace(frame, predicates=frame.predicates + shown)
        return AdditiveModel(frame, rules, [0.0], [0] * len(rules), [0] * len(rules))


def _names(chosen: _Chosen) -> list[str]:
    return [OTHER, *map(value_text, chosen.categories)]


def _value_sql(query: ScoringQuery, head: Literal, chosen: _Chosen) -> Node:
    value = query.value(head, chosen.aggregate)
    if not chosen.categories:
        return value
    return sql.case((value.copy().eq(n), sql.value(name)) for n, name in enumerate(_names(chosen)))


def _own_label(task: Task) -> _Chosen | None:
    """The label as a measurement of the example's own row, if a column holds it."""
    target = task.target
    if target.source is None or target.source.form != "column":
        return None
    body = (Literal("$label", (target.head.args[0], LABEL)),)
    if target.kind == "binary":
        ((_, test),) = label_tests(task)
        return _Chosen("", "", Aggregate("share", body, part=(test,)), ())
    value = Expr("position", (LABEL, *target.classes)) if target.classes else LABEL
    return _Chosen("", "", Aggregate("max", body, value), target.classes)


def _best(
    columns: Sequence[Column], outcome: Outcome, first: Sequence[int], count: int
) -> list[int]:
    """By stagewise boosting over the columns' bins: each round takes those that best explain what
    the earlier ones left, so that the table does not fill up with one thing over many windows."""
    labels, weights = outcome.labels, outcome.weights
    if outcome.classes:
        residuals = np.array([labels == k for k in range(min(outcome.classes, 10))], dtype=float)
    else:
        residuals = labels[None].astype(float)
    residuals -= np.average(residuals, axis=1, weights=weights)[:, None]
    sizes = [np.bincount(column.codes, weights) + weights.mean() for column in columns]

    def sums(number: int) -> np.ndarray:
        codes = columns[number].codes
        return np.array([np.bincount(codes, weights * each) for each in residuals])

    def gain(number: int) -> float:
        """Less what so many bins would gain by chance."""
        explained = (sums(number) ** 2 / sizes[number]).sum() / (residuals.var(axis=1).mean() or 1)
        return round(explained - len(sizes[number]) * len(residuals) - 2 * columns[number].cost, 6)

    chosen: list[int] = []
    waiting, candidates = set(range(len(columns))), list(first)
    while len(chosen) < count and waiting:
        room = max(len(first), _PER_ROUND) if not chosen else max(_PER_ROUND, len(chosen) // 3)
        goal = min(count, len(chosen) + room)
        for number in candidates or sorted(waiting, key=lambda n: (-gain(n), n)):
            if len(chosen) == goal:
                break
            waiting.discard(number)
            if all(likeness(columns[number], columns[other]) < _SAME for other in chosen):
                chosen.append(number)
                residuals -= 0.5 * (sums(number) / sizes[number])[:, columns[number].codes]
        candidates = []
    return chosen
