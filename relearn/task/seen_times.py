"""Reports when a task's examples may see each table and column, in the names that users know."""

from __future__ import annotations

from typing import Any

from relearn.catalog.layout import TableCatalog
from relearn.catalog.predicates import Predicate
from relearn.catalog.rows import computation, origin
from relearn.task.draft import Draft
from relearn.task.task import Task


def seen_times(task: Task) -> dict[str, dict[str, Any]]:
    """For each table of a task with time: `dated_by`, `hidden_until` and `overwritten`."""
    if task.target.moment is None or not isinstance(task.catalog, TableCatalog):
        return {}
    timing = Draft(task.catalog, task.spec).timing
    seen: dict[str, dict[str, Any]] = {}
    for predicate in task.vocabulary:
        blank: dict[str, Any] = {"dated_by": None, "hidden_until": {}}
        entry = seen.setdefault(str(predicate.table), blank)
        entry["overwritten"] = list(timing.of(predicate.table).overwritten)
        if predicate.dated_by:
            entry["dated_by"] = _known_as(predicate, predicate.dated_by)
        if predicate.known_at:
            column = _known_as(predicate, predicate.arguments[1].columns[0])
            entry["hidden_until"][column] = _known_as(predicate, predicate.known_at)
    return seen


def _known_as(predicate: Predicate, name: str) -> str:
    """A column's own name, with its table's if it is borrowed from a parent."""
    reading = dict(predicate.reading).get(name, "")
    table, column, _ = origin(predicate.table, name, reading)
    computed = computation(reading)
    if computed and computed.amount:
        return "the horizon"
    return column if table == predicate.table else f"{table}.{column}"
