"""A digest of a source's rows, computed in its database, to tell whether they have changed."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend, TableInfo
from relearn.backends.sql import Node


def _call(function: str, *arguments: Node) -> Node:
    return exp.Anonymous(this=function, expressions=list(arguments))


_ROW_HASHES: dict[str, Callable[[list[Node]], Node]] = {
    # DuckDB combines its arguments' hashes almost linearly; the outer hash mixes them for the sum.
    "duckdb": lambda columns: _call("hash", _call("hash", *columns)),
    "postgres": lambda columns: _call(
        "hashtextextended", sql.cast(_call("ROW", *columns), "TEXT"), sql.value(0)
    ),
    # As JSON, since Spark's hash passes over NULLs and refuses maps.
    "spark": lambda columns: exp.cast(
        _call("xxhash64", _call("to_json", _call("struct", *columns))), "DECIMAL(38, 0)"
    ),
}
"""For each dialect, an integer from a row's columns that can be summed without overflow."""


def table_digests(backend: Backend, tables: Iterable[TableInfo]) -> dict[str, str]:
    """One scan of each table. The order of rows does not matter."""
    digests = {}
    for table in tables:
        row = _ROW_HASHES[backend.dialect]([sql.column(column.name) for column in table.columns])
        totals = {"rows": sql.count_rows(), "total": sql.cast(exp.Sum(this=row), "TEXT")}
        (found,) = backend.query(sql.select(totals, sql.table(table.name))).to_pylist()
        digests[str(table.name)] = repr((table, found))
    return digests
