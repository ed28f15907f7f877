"""Prediction tables. Only a table that relearn made, and that is still as it was, is replaced."""

from __future__ import annotations

import json
import re
from collections.abc import Collection
from contextlib import suppress

import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import (
    PREDICTIONS_COMMENT,
    WORK_PREFIX,
    Backend,
    TableInfo,
    TableName,
    UnreadableData,
)
from relearn.backends.column_names import fitted_names
from relearn.errors import RelearnError
from relearn.models.base import Model
from relearn.runtime import warn
from relearn.store.migrations import ForeignStore
from relearn.store.store import Store
from relearn.store.tables import SCHEMA, Row, StoreTables, ensure_schema, now
from relearn.task.task import AnyTask

_PART = r'(?:"((?:[^"]|"")+)"|([^."]+))'


def table_name(text: str) -> TableName:
    """Read `table` or `schema.table`. Double quotes protect a dot.

    >>> table_name('sales."v1.scores"')
    TableName(name='v1.scores', schema='sales')
    """
    match = re.fullmatch(rf"(?:{_PART}\.)?{_PART}", text.strip())
    if match is None:
        if not text.strip() or "." in text:
            raise RelearnError(f"{text!r} is not a table's name. Write TABLE or SCHEMA.TABLE.")
        return TableName(text)
    quoted_schema, schema, quoted, name = match.groups()
    schema = schema or (quoted_schema and quoted_schema.replace('""', '"'))
    return TableName(name or quoted.replace('""', '"'), schema)


def made_tables(store: Store) -> frozenset[TableName]:
    """The prediction tables in the store's database. They are never evidence."""
    try:
        return _made_tables(store)
    except ForeignStore:  # The data can still be learned from.
        warn(f"The store in {store.place} is unreadable: --exclude any prediction tables.")
        return frozenset()
    except UnreadableData:  # Another role's store. Its prediction tables may be ours to read.
        with store.opened() as backend:
            tables = list(filter(_looks_like_predictions, backend.outline()))
        for table in tables:
            if table.comment != PREDICTIONS_COMMENT:
                warn(f"The table {table.name} was skipped: it looks like relearn's predictions.")
        return frozenset(table.name for table in tables)


def _looks_like_predictions(table: TableInfo) -> bool:
    """Ours have a comment, unless someone has changed it or an older release wrote them."""
    if table.is_view or table.foreign_keys or not table.columns:
        return False
    last = table.columns[-1].name
    is_score = re.fullmatch(r"prediction|probability(_.+)?|reason_\d+", last)
    return table.comment == PREDICTIONS_COMMENT or bool(is_score)


def _made_tables(store: Store) -> frozenset[TableName]:
    with store.reading() as tables:
        if tables is None:
            return frozenset()
        named = {_name(row): row for row in tables.select("outputs").to_pylist()}
        # Another role's search path may have given a table another name than the store records.
        others = tables.backend.outline() if tables.backend.dialect == "postgres" else ()
        marked = {table.name for table in others if table.comment == PREDICTIONS_COMMENT}
        return frozenset(marked - named.keys()) | frozenset(
            name
            for name, row in named.items()
            if tables.backend.has_table(name)
            and row["column_names"] in (None, _column_names(tables.backend, name))
        )


def maker(store: Store, table: str) -> str | None:
    """The model whose predictions the table holds, if it is as relearn left it."""
    with store.reading() as tables:
        row = None if tables is None else _record(tables, table_name(table))
        is_intact = tables is not None and row is not None and _is_intact(tables.backend, row)
    return row["model"] if row and is_intact else None


def check_replaceable(store: Store, name: TableName) -> None:
    """Fail now if `write_predictions` would."""
    store.check_writable()
    with store.reading() as tables:
        if tables is not None:
            _claim(tables, name, store.place)


def write_predictions(
    store: Store,
    name: TableName,
    content: pa.Table | exp.Query,
    model: str | None,
    uuids: Collection[str] = (),
) -> int:
    """Replace the table in one transaction, and return its number of rows.

    `uuids` are text columns that become UUIDs where the database has that type.
    """
    with store.writing() as tables:
        backend = tables.backend
        name = _claim(tables, name, store.place)
        ensure_schema(backend, name)
        place = {"table_schema": name.schema, "table_name": name.name}
        if not backend.transactional:  # A row without a shape claims a table that is on its way.
            tables.replace("outputs", [{**place, "created_at": now()}], **place)
        if isinstance(content, pa.Table):
            content = content.rename_columns(fitted_names(content.column_names, backend.dialect))
        if uuids and isinstance(content, pa.Table) and backend.dialect in ("duckdb", "postgres"):
            _write_with_uuids(backend, name, content, uuids)
        else:
            backend.write_table(name, content)
        backend.mark_as_predictions(name)
        shape = _shape(backend, name)
        tables.replace(
            "outputs", [{**place, "model": model, **shape, "created_at": now()}], **place
        )
        return int(shape["row_count"])


def _write_with_uuids(
    backend: Backend, name: TableName, content: pa.Table, uuids: Collection[str]
) -> None:
    columns = {
        column: sql.cast(sql.column(column), "UUID") if column in uuids else sql.column(column)
        for column in content.column_names
    }
    staged = backend.work_table(content)
    # On failure the transaction is lost, and the backend drops the work table when it closes.
    backend.write_table(name, sql.select(columns, sql.table(staged)))
    backend.drop(staged)


def _claim(tables: StoreTables, name: TableName, place: str) -> TableName:
    """The name as it was first spelled, if the table is absent or ours."""
    if (name.schema or "").casefold() == SCHEMA or name.name.startswith(WORK_PREFIX):
        raise RelearnError(f"The name {name} is reserved for relearn itself. Choose another.")
    if not tables.backend.has_table(name):
        return name
    row = _record(tables, name)
    if row is not None and _is_intact(tables.backend, row):
        return _name(row)
    cause = "that relearn did not make" if row is None else "that changed after relearn made it"
    raise RelearnError(f"{place} has a table {name} {cause}. Choose another name, or drop it.")


def _record(tables: StoreTables, name: TableName) -> Row | None:
    rows = tables.select("outputs").to_pylist()
    alike = [row for row in rows if str(_name(row)).casefold() == str(name).casefold()]
    return max(alike, key=lambda row: (_name(row) == name, row["created_at"]), default=None)


def _is_intact(backend: Backend, row: Row) -> bool:
    name = _name(row)
    if not backend.has_table(name):
        return False
    return row["column_names"] is None or _shape(backend, name).items() <= row.items()


def _name(row: Row) -> TableName:
    return TableName(row["table_name"], row["table_schema"])


def _column_names(backend: Backend, name: TableName) -> str:
    nothing = exp.select(exp.Star()).from_(sql.table(name)).limit(0)
    return json.dumps(backend.query(nothing).column_names)


def _shape(backend: Backend, name: TableName) -> Row:
    count = backend.query(sql.select({"rows": sql.count_rows()}, sql.table(name)))["rows"][0]
    return {"column_names": _column_names(backend, name), "row_count": count.as_py()}


def scores_to_write(
    model: Model,
    task: AnyTask,
    top: int | None,
    reasons: int,
    *,
    in_place: bool,
    new: bool = False,
    among: str | None = None,
    interval: float | None = None,
) -> pa.Table | exp.Query:
    """One query for the engine to run where it can be, so that no score passes through Python.

    `in_place` says that the table lies beside the data and takes every example.
    """
    source = task.parts[0].target.source
    is_of_rows = source is not None and source.form == "column" and not model.frame.target.forecast
    if in_place and top is None and not new and among is None and is_of_rows:
        with suppress(RelearnError):  # No one SELECT expresses this model.
            return model._exported_query(
                task.catalog.backend.dialect, None, reasons, task, interval=interval
            )
    return model.predict(task, top=top, reasons=reasons, new=new, among=among, interval=interval)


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
        listed = forecast.entities.listed_from
        table, key = (
            (listed.table, listed.entry)
            if listed
            else (forecast.entities.table, forecast.entities.key)
        )
        stored = [(table, field.name) for field in key]
    pairs = zip(part.target.key_columns, stored, strict=False)
    return [name for name, column in pairs if column in uuids and name in texts]
