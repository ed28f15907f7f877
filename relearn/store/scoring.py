"""Chooses how a prediction table is filled."""

from __future__ import annotations

from contextlib import suppress

import pyarrow as pa
from sqlglot import exp

from relearn.errors import RelearnError
from relearn.models.base import Model
from relearn.task.task import AnyTask


def scores_to_write(
    model: Model, task: AnyTask, top: int | None, reasons: int, *, in_place: bool, new: bool = False
) -> pa.Table | exp.Query:
    """One query for the engine to run where it can be, so that no score passes through Python.

    `in_place` says that the table lies beside the data and takes every example.
    """
    source = task.parts[0].target.source
    is_of_rows = source is not None and source.form == "column" and not model.frame.target.forecast
    if in_place and top is None and not new and is_of_rows:
        with suppress(RelearnError):  # No one SELECT expresses this model.
            return model._exported_query(task.catalog.backend.dialect, None, reasons, task)
    return model.predict(task, top=top, reasons=reasons, new=new)


def uuid_keys(task: AnyTask) -> list[str]:
    """The key columns that the source holds as UUIDs, which reach Python as text."""
    part = task.parts[0]
    texts = {field.name for field in part.keys.schema if pa.types.is_string(field.type)}
    if not texts or task.catalog.declarations is not None:
        return []
    uuids = {
        (table.name, column.name)
        for table in task.catalog.backend.outline()
        for column in table.columns
        if column.native_type.lower() == "uuid"
    }
    rows = [part.vocabulary[literal.signature] for literal in part.target.universe]
    stored = [(row.table, name) for row in rows for name in row.arguments[0].columns]
    if forecast := part.target.forecast:
        stored = [(forecast.entities.table, field.name) for field in forecast.entities.key]
    pairs = zip(part.target.key_columns, stored, strict=False)
    return [name for name, column in pairs if column in uuids and name in texts]
