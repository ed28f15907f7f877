"""Brings the `relearn` schema to this release's version, from the files in `sql/`."""

from __future__ import annotations

from pathlib import Path

import sqlglot
from sqlglot import exp

from relearn.backends import sql
from relearn.errors import RelearnError
from relearn.resources import resource
from relearn.store.tables import SCHEMA, StoreTables
from relearn.textfile import read_text

VERSION = 1

_FIRST_TABLES = ("models", "rules", "literals", "metrics", "runs", "outputs")


class ForeignStore(RelearnError):
    """The `relearn` schema is a later release's, or someone else's."""


def stored_version(tables: StoreTables, place: str) -> int:
    """0 where there is no store. A store from a later release is refused."""
    if not tables.exists("meta"):
        return 0
    versions = [row.get("version") for row in tables.select("meta").to_pylist()]
    if not all(isinstance(version, int) for version in versions):
        raise _not_ours(place, "meta")
    version = max(filter(None, versions), default=0)
    if version > VERSION:
        raise ForeignStore(
            f"The store in {place} has version {version}, and this relearn knows only version "
            f"{VERSION}. Upgrade relearn-db, or name another database with --store."
        )
    return int(version)


def migrate(tables: StoreTables, place: str) -> None:
    """Call it inside a transaction. The version is written last, so a broken-off run resumes."""
    version = stored_version(tables, place)
    if version == VERSION:
        return
    if version == 0 and tables.backend.transactional:
        for name in filter(tables.exists, _FIRST_TABLES):
            raise _not_ours(place, name)
    for path in sorted(resource("sql", "migrations").glob("*.sql"))[version:]:
        for statement in _statements(path):
            _qualify(statement, tables)
            tables.backend.execute(statement)
    for view in _statements(resource("sql", "views.sql")):
        if tables.backend.dialect == "duckdb":
            # A view looks in its own schema first, whatever its file is called or attached as.
            for table in view.expression.find_all(exp.Table):
                table.set("db", None)
        tables.qualified(view.this)
        tables.backend.execute(_dropping(view.this.copy()))
        tables.backend.execute(view)
    tables.replace("meta", [{"version": VERSION}])


def _dropping(view: exp.Table) -> sql.Node:
    statement = sqlglot.parse_one("DROP VIEW IF EXISTS placeholder")
    next(statement.find_all(exp.Table)).replace(view)
    return statement


def _statements(path: Path) -> list[sql.Node]:
    code = "\n".join(line for line in read_text(path).splitlines() if not line.startswith("--"))
    return [statement for statement in sqlglot.parse(code, read="duckdb") if statement]


def _qualify(statement: sql.Node, tables: StoreTables) -> None:
    for table in statement.find_all(exp.Table):
        if table.db == SCHEMA:
            tables.qualified(table)


def _not_ours(place: str, table: str) -> RelearnError:
    return ForeignStore(
        f"{place} has a table {SCHEMA}.{table} that relearn did not make. "
        "Rename it, or name another database with --store."
    )
