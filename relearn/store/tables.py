"""Rows in and out of the `relearn` schema, on any backend."""

from __future__ import annotations

import datetime
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend, TableName

SCHEMA = "relearn"

Row: TypeAlias = Mapping[str, Any]


def now() -> datetime.datetime:
    """The store's times are UTC, without a zone."""
    return datetime.datetime.now(datetime.UTC).replace(tzinfo=None)


def ensure_schema(backend: Backend, table: TableName) -> None:
    if table.schema:
        schema = exp.Table(db=sql.name(table.schema))
        backend.execute(exp.Create(this=schema, kind="SCHEMA", exists=True))


class StoreTables:
    """Writes must happen inside the backend's `transaction`."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    @cached_property
    def _catalog(self) -> str | None:
        # DuckDB finds `relearn.rules` ambiguous in a file called relearn.duckdb.
        if self.backend.dialect != "duckdb":
            return None
        current = sql.select({"name": exp.Anonymous(this="current_database")})
        return str(self.backend.query(current)["name"][0].as_py())

    def qualified(self, table: exp.Table) -> exp.Table:
        if self._catalog:
            table.set("catalog", sql.name(self._catalog))
        return table

    def _table(self, name: str) -> exp.Table:
        return self.qualified(sql.table(TableName(name, SCHEMA)))

    def exists(self, name: str) -> bool:
        return self.backend.has_table(TableName(name, SCHEMA))

    def select(self, name: str, columns: Sequence[str] = (), **equal: Any) -> pa.Table:
        """These columns, else all, of the rows whose columns have the values in `equal`."""
        chosen = {column: sql.column(column) for column in columns}
        query = sql.select(chosen, self._table(name), where=_conditions(equal))
        if not columns:
            query.set("expressions", [exp.Star()])
        return self.backend.query(query)

    def replace(self, name: str, rows: Sequence[Row], **equal: Any) -> None:
        """Put `rows` in the place of those whose columns have the values in `equal`."""
        if not self.backend.transactional:
            self._rewrite(name, rows, equal)
            return
        condition = sql.all_of(_conditions(equal))
        where = None if condition is None else exp.Where(this=condition)
        self.backend.execute(exp.Delete(this=self._table(name), where=where))
        if rows:
            columns = list(rows[0])
            into = exp.Schema(this=self._table(name), expressions=[sql.name(c) for c in columns])
            values = [exp.Tuple(expressions=[_cell(row[c]) for c in columns]) for row in rows]
            self.backend.execute(exp.Insert(this=into, expression=exp.Values(expressions=values)))

    def _rewrite(self, name: str, rows: Sequence[Row], equal: Row) -> None:
        """Engines without transactions have no DELETE either, but can replace a whole table."""
        old = self.select(name)
        kept = [row for row in old.to_pylist() if any(row[c] != v for c, v in equal.items())]
        new = pa.Table.from_pylist([*kept, *rows], schema=old.schema)
        self.backend.write_table(TableName(name, SCHEMA), new)


def _conditions(equal: Row) -> list[sql.Node]:
    return [
        sql.is_null(sql.column(column))
        if value is None
        else exp.EQ(this=sql.column(column), expression=_cell(value))
        for column, value in equal.items()
    ]


def _cell(value: Any) -> sql.Node:
    if isinstance(value, datetime.datetime):  # As text, since SQLite casts a timestamp to a number.
        value = value.isoformat(" ", "microseconds")
    elif isinstance(value, str):
        value = value.replace("\0", "\\0")
    elif isinstance(value, float) and not math.isfinite(value):
        value = None
    return sql.value(value)
