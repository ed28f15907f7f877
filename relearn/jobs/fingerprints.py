"""Digests that tell whether a step would do again what it has done."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend, TableInfo, UnreadableData
from relearn.backends.snapshots import in_one_snapshot
from relearn.backends.sql import Node
from relearn.catalog.reach import Need
from relearn.database import Database
from relearn.textfile import check_not_database
from relearn.version import __version__


def fingerprint(*parts: Any) -> str:
    text = json.dumps([__version__, *parts], sort_keys=True, default=repr)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def file_digest(path: object) -> str | None:
    """None for whatever is not a file."""
    if not isinstance(path, str | Path) or not Path(path).is_file():
        return None
    check_not_database(Path(path))
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


@in_one_snapshot
def data_fingerprint(database: Database, need: Need | None = None) -> str:
    """A digest of the source's declarations and of the rows that a task may read. Tables that
    relearn wrote are left out, or every run would change it."""
    source, made = database._source, database._made_tables()
    only = None if source.facts else database._catalogs.tables_needed(need, source.options)
    outline = (table for table in source.backend.outline() if table.name not in made)
    tables = source.backend.opened([t for t in outline if only is None or t.name in only])
    declared = source.facts and source.facts.declarations
    file = source.task_file
    asked = file and (file.learner, file.settings, file.folds, file.group, file.forward, file.spec)
    folds = file and file_digest(file.folds)
    return fingerprint(table_digests(source.backend, tables), declared, asked, folds)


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
