"""Readies a task on new data for a model that was learned on other data."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from relearn.catalog.predicates import Predicate
from relearn.catalog.reading import respelling
from relearn.catalog.rows import reread
from relearn.engine.engine import Engine
from relearn.logic.clauses import Literal, Signature
from relearn.logic.terms import Expr, Term, Var
from relearn.models.frame import plain_literals
from relearn.models.scorer import Scorer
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
    # Within a file, letter case does not tell values apart, so neither may it between files.
    is_files = getattr(task.catalog.backend, "has_guessed_types", False)
    if not is_files or task.spec.options.get("keep_case"):
        return task
    respelled = [
        predicate
        for signature, texts in _texts_asked(model).items()
        if (predicate := _respelled(task, signature, texts))
    ]
    return replace(task, vocabulary=task.vocabulary.extended(respelled)) if respelled else task


def _texts(term: Term) -> set[str]:
    if isinstance(term, Expr):
        return {text for argument in term.args for text in _texts(argument)}
    return {term} if isinstance(term, str) else set()


def _texts_asked(model: Scorer) -> dict[Signature, set[str]]:
    """The text values that the rules ask of each column."""
    asked: dict[Signature, set[str]] = defaultdict(set)
    for rule in model.rules:
        literals = list(plain_literals(rule.clause.body)) if rule.clause else []
        tests = [literal for literal in literals if literal.is_builtin]
        for literal in literals:
            if not literal.is_builtin and len(literal.args) == 2:
                value = literal.args[1]
                terms = [value, *(t for test in tests if value in test.args for t in test.args)]
                asked[literal.signature].update(*map(_texts, terms))
    return {signature: texts for signature, texts in asked.items() if texts}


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
