"""A digest of a source's rows, computed in its database, to tell whether they have changed."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend, TableInfo, UnreadableData
from relearn.backends.sql import Node

_ROW_HASHES: dict[str, Callable[[list[Node]], Node]] = {
    # DuckDB combines its arguments' hashes almost linearly; the outer hash mixes them for the sum.
    "duckdb": lambda columns: sql.call("hash", sql.call("hash", *columns)),
    "postgres": lambda columns: sql.call(
        "hashtextextended", sql.cast(sql.call("ROW", *columns), "TEXT"), sql.value(0)
    ),
    # As JSON, since Spark's hash passes over NULLs and refuses maps.
    "spark": lambda columns: exp.cast(
        sql.call("xxhash64", sql.call("to_json", sql.call("struct", *columns))), "DECIMAL(38, 0)"
    ),
}
"""For each dialect, an integer from a row's columns that can be summed without overflow."""


def table_digests(backend: Backend, tables: Iterable[TableInfo]) -> dict[str, str]:
    """One scan of each table. The order of rows does not matter."""
    digests = {}
    for table in tables:
        row = _ROW_HASHES[backend.dialect]([sql.column(column.name) for column in table.columns])
        totals = {"rows": sql.count_rows(), "total": sql.cast(exp.Sum(this=row), "TEXT")}
        # One that cannot be read is skipped, with a warning, when the catalog is.
        with suppress(UnreadableData):
            (found,) = backend.query(sql.select(totals, sql.table(table.name))).to_pylist()
            digests[str(table.name)] = repr((table, found))
    return digests
