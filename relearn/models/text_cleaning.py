"""What learning did to the text of its columns, so that scoring anywhere can do the same."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator

from relearn.catalog import names
from relearn.catalog.layout import ColumnName, Layout, StoredColumn, StoredTable
from relearn.catalog.reading import labelling
from relearn.logic.clauses import AggregateTest, Signature
from relearn.logic.terms import Expr, Term
from relearn.models.frame import plain_literals
from relearn.models.scorer import Scorer
from relearn.sources.cleaning import MOST_LABELS
from relearn.task.resolved import layout_from_json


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
    compared = set()
    for predicate in model.frame.predicates:
        if predicate.form == "column" and len(columns := predicate.arguments[1].columns) == 1:
            place = ColumnName(predicate.table, columns[0])
            asked[place] |= by_signature.get(predicate.signature, set())
            compared.update([place] * (predicate.signature in counted))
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
            if isinstance(test, AggregateTest) and test.aggregate.function == "distinct":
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
