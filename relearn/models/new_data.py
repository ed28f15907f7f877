"""Readies a task on new data for a model that was learned on other data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relearn.catalog.layout import ColumnName
from relearn.catalog.predicates import Predicate
from relearn.catalog.reading import respelling
from relearn.catalog.rows import reread
from relearn.engine.engine import Engine
from relearn.logic.clauses import Literal, Signature
from relearn.logic.terms import Var
from relearn.models.scorer import Scorer
from relearn.models.text_cleaning import cleanings, texts_asked
from relearn.runtime import warn
from relearn.task.task import AnyTask, Task


def readied(model: Scorer, task: AnyTask) -> AnyTask:
    if not isinstance(task, Task) or task.catalog.declarations is not None:
        return task
    source = task.target.source
    reads_labels = source is not None and source.signature in model.frame.vocabulary
    if reads_labels and len(task) and np.isnan(task.labels).all():
        warn(
            "This model reads the labels of related rows, and this data has none, so its scores "
            "may be off. Keep the labelled rows beside the new ones, or learn with "
            "--set related_labels=false."
        )
    if not getattr(task.catalog.backend, "cleaned", None):
        task = _cleaned_as_in_learning(model, task)
    # Within a file, letter case does not tell values apart, so neither may it between files.
    is_files = getattr(task.catalog.backend, "has_guessed_types", False)
    if not is_files or task.spec.options.get("keep_case"):
        return task
    respelled = [
        predicate
        for signature, texts in texts_asked(model).items()
        if (predicate := _respelled(task, signature, texts))
    ]
    return replace(task, vocabulary=task.vocabulary.extended(respelled)) if respelled else task


def _cleaned_as_in_learning(model: Scorer, task: Task) -> Task:
    """On a database, each category is read in the spellings that learning took for one.

    The task's own predicates are trimmed already, keys included.
    """
    readings = cleanings(model)
    changed = []
    for recorded in model.frame.predicates:
        now = task.vocabulary.get(recorded.signature)
        if now is None or now.form != "column" or now.arguments[1].kind == "identifier":
            continue
        how = readings.get(ColumnName(recorded.table, recorded.arguments[1].columns[0]))
        reading, column = dict(now.reading), now.arguments[1].columns[0]
        if how and reading.get(column, "labels:").startswith("labels:"):
            changed.append(replace(now, reading=tuple((reading | {column: how}).items())))
    return replace(task, vocabulary=task.vocabulary.extended(changed)) if changed else task


def _respelled(task: Task, signature: Signature, texts: set[str]) -> Predicate | None:
    """The predicate, reading `GOLD` as `gold` if the rules ask for `gold` and no row has it."""
    predicate = task.vocabulary.get(signature)
    if predicate is None or predicate.form != "column":
        return None
    (column, *_), row, value = predicate.arguments[1].columns, Var("Row"), Var("Value")
    body = [Literal(predicate.name, (row, value))]
    held = Engine(task.catalog, task.vocabulary).bindings(body, [value])[value.name].to_pylist()
    absent = {text.casefold(): text for text in sorted(texts.difference(held))}
    changes = {
        text: absent[text.casefold()]
        for text in held
        if isinstance(text, str) and text not in texts and text.casefold() in absent
    }
    if not changes:
        return None
    reading = dict(predicate.reading)
    reading[column] = reread(reading.get(column, ""), respelling(changes))
    return replace(predicate, reading=tuple(reading.items()))
