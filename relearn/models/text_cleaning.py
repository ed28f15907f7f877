"""What learning did to the text of its columns, so that scoring anywhere can do the same."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from relearn.catalog import names
from relearn.catalog.layout import ColumnName, Layout, StoredColumn, StoredTable
from relearn.catalog.predicates import Predicate
from relearn.catalog.reading import labelling, respelling
from relearn.catalog.rows import reread
from relearn.engine.engine import Engine
from relearn.logic.clauses import AggregateTest, Literal, Signature
from relearn.logic.kinds import kind_of
from relearn.logic.terms import Expr, Term, Var
from relearn.models.frame import plain_literals
from relearn.models.scorer import Scorer
from relearn.runtime import warn
from relearn.sources.cleaning import MOST_LABELS
from relearn.task.resolved import layout_from_json
from relearn.task.task import AnyTask, Task


def recorded_layout(model: Scorer) -> Layout:
    """The tables as they were in learning. A model of facts has none."""
    resolved = model.frame.spec.options.get("resolved")
    return layout_from_json(resolved) if resolved and "tables" in resolved else Layout(())


def _texts(term: Term) -> set[str]:
    if isinstance(term, Expr):
        return {text for argument in term.args for text in _texts(argument)}
    return {term} if isinstance(term, str) else set()


def texts_asked(model: Scorer) -> dict[Signature, set[str]]:
    """The text values that the rules ask of each column."""
    asked: dict[Signature, set[str]] = defaultdict(set)
    for rule in model.rules:
        literals = list(plain_literals(rule.clause.body)) if rule.clause else []
        tests = [literal for literal in literals if literal.is_builtin]
        for test in rule.clause.body if rule.clause else ():
            if isinstance(test, AggregateTest) and (value := test.aggregate.value) is not None:
                tests.append(Literal("member", (value, Expr("list", test.aggregate.categories))))
        for literal in literals:
            if not literal.is_builtin and len(literal.args) == 2:
                value = literal.args[1]
                terms = [value, *(t for test in tests if value in test.args for t in test.args)]
                asked[literal.signature].update(*map(_texts, terms))
    return {signature: texts for signature, texts in asked.items() if texts}


def cleanings(model: Scorer) -> dict[ColumnName, str]:
    """The reading that repeats it, for each text column that was trimmed or ignores letter case."""
    asked: dict[ColumnName, set[str]] = defaultdict(set)
    by_signature, counted = texts_asked(model), set(_told_apart(model))
    compared, sources, forecast = set(), {}, model.frame.target.forecast
    if forecast and forecast.entities.listed_from:  # A series' keys are read from its rows.
        sources[forecast.entities.table] = forecast.entities.listed_from.table
    for predicate in model.frame.predicates:
        if predicate.form == "column" and len(columns := predicate.arguments[1].columns) == 1:
            place = ColumnName(sources.get(predicate.table, predicate.table), columns[0])
            asked[place] |= by_signature.get(predicate.signature, set())
            if predicate.signature in counted:
                compared.add(place)
    where = model.frame.spec.where or ""
    found = {}
    for table in recorded_layout(model).tables:
        for column in table.columns:
            place, missing = ColumnName(table.name, column.name), table.missing_marks or ()
            if _ignores_case(model, table, column):
                labels = asked[place]
                if column.name.casefold() in where.casefold():
                    known = {label.lower() for label in labels}
                    labels |= {t for t in re.findall("'([^']*)'", where) if t.lower() not in known}
                truths = column.kind == "boolean"
                found[place] = labelling(labels, missing, lower=place in compared, truths=truths)
            elif table.missing_marks is not None and column.stored_type == "text":
                found[place] = labelling((), missing)
    return found


def _told_apart(model: Scorer) -> Iterator[Signature]:
    """The predicates whose distinct values are counted: there every spelling matters."""
    for rule in model.rules:
        for test in rule.clause.body if rule.clause else ():
            kind = kind_of(test.aggregate) if isinstance(test, AggregateTest) else None
            if kind and (kind.reads, kind.yields) == ("category", "count"):
                yield from (literal.signature for literal in plain_literals([test]))


def _ignores_case(model: Scorer, table: StoredTable, column: StoredColumn) -> bool:
    is_text = column.stored_type == column.data_type == "text"
    if not is_text or column.kind not in ("category", "boolean"):
        return False
    if table.missing_marks is None:
        return column.quirk == "caseless"
    keeps_case = str(model.frame.spec.options.get("keep_case")).lower() in ("true", "yes", "1")
    most = min(MOST_LABELS, (table.rows - (column.nulls or 0)) // 2)
    return not (keeps_case or names.is_key_name(column.name)) and (column.distinct or 0) <= most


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
