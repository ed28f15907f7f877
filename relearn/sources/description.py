"""What `describe` reports of a catalog and a task, as JSON values."""

from __future__ import annotations

from typing import Any

import numpy as np

from relearn.catalog.layout import TableCatalog
from relearn.catalog.schema import Catalog, ForeignKey, Table
from relearn.logic.clauses import Literal
from relearn.logic.modes import Mode, Placeholder
from relearn.logic.printing import literal_text
from relearn.logic.terms import Var
from relearn.task.draft import Draft
from relearn.task.reading import known_as, reading
from relearn.task.task import AnyTask, Task


def description(catalog: Catalog, task: AnyTask | None = None) -> dict[str, Any]:
    dated_by = getattr(catalog, "dated_by", {})
    found: dict[str, Any] = {
        "tables": [_table(table, dated_by.get(table.name)) for table in catalog.tables],
        "foreign_keys": [_key(key) for key in catalog.foreign_keys],
        "candidate_keys": [_key(key) for key in catalog.candidate_keys],
        "shared_keys": [_key(key) for key in getattr(catalog, "shared_joins", ())],
        "warnings": list(dict.fromkeys([*catalog.warnings, *(task.warnings if task else ())])),
    }
    if (declared := catalog.declarations) is not None:
        found["format"] = declared.format
        found["worlds"] = len(declared.worlds)
        found["folds"] = list(declared.folds)
        found["declared_targets"] = [f"{name}/{arity}" for name, arity in declared.targets]
    if task is not None:
        seen = seen_times(task.parts[0])
        for table in found["tables"]:
            table.update(seen.get(table["name"], {}))
        found["reading"] = reading(task)
        found["leaks"] = [leak.as_dict() for part in task.parts for leak in part.leaks]
        found["targets"] = [_target(part) for part in task.parts]
        modes = (m for p in task.parts for m in p.bias.bodies_for(p.target.head.signature))
        found["modes"] = list(dict.fromkeys(map(mode_text, modes)))
    return found


def _table(table: Table, dated_by: str | None) -> dict[str, Any]:
    return {
        "name": str(table.name),
        "rows": table.rows,
        "primary_key": list(table.primary_key),
        "key_declared": table.key_declared,
        "dated_by": dated_by,
        "columns": [
            {"name": c.name, "kind": c.kind, "type": c.data_type}
            | {"distinct": c.distinct, "nulls": c.nulls}
            for c in table.columns
        ],
    }


def _key(key: ForeignKey) -> dict[str, Any]:
    return {
        "table": str(key.table),
        "columns": list(key.columns),
        "ref_table": str(key.ref_table),
        "ref_columns": list(key.ref_columns),
        "declared": key.declared,
    }


def _target(task: Task) -> dict[str, Any]:
    target, labelled = task.target, task.labelled()
    positives = round(labelled.weights @ labelled.labels) if target.kind == "binary" else None
    return {
        "target": target.text,
        "kind": target.kind,
        "key": list(target.key_columns),
        "examples": round(labelled.weights.sum()),
        "positives": positives,
        "unlabelled": int(np.isnan(task.labels).sum()),
        "positive_values": list(target.positive_values),
        "classes": list(target.classes),
    }


def mode_text(mode: Mode) -> str:
    """
    >>> mode_text(Mode("owns", (Placeholder("+", "person"), "car")))
    'owns(+person,car)'
    """
    args = (Var(a.marker + a.type) if isinstance(a, Placeholder) else a for a in mode.args)
    return literal_text(Literal(mode.predicate, tuple(args), mode.negated))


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
            entry["dated_by"] = known_as(predicate, predicate.dated_by)
        if predicate.known_at:
            column = known_as(predicate, predicate.arguments[1].columns[0])
            waits = task.horizon and task.horizon.count and predicate == task.target.source
            time = "the horizon" if waits else known_as(predicate, predicate.known_at)
            entry["hidden_until"][column] = time
    return seen
