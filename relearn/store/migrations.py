"""Brings the `relearn` schema to this release's version, from the files in `sql/`."""

from __future__ import annotations

from itertools import chain
from pathlib import Path

import pyarrow as pa
import sqlglot
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.errors import RelearnError
from relearn.models.file import loads
from relearn.resources import resource
from relearn.store.rows import factor_ids, factor_rows
from relearn.store.tables import SCHEMA, StoreTables
from relearn.textfile import read_text

VERSION = 2
"""The number of the last file in `sql/migrations`. A store with a higher one is refused."""

_TABLES_ADDED = (
    ("models", "rules", "literals", "metrics", "runs", "outputs"),
    ("factors", "levels"),
)
"""The tables that each version brought."""
_ARROW_TYPES = {exp.DataType.Type.INT: pa.int32()}
"""The types of the columns that migrations add."""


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
    if tables.backend.transactional:
        for name in filter(tables.exists, chain(*_TABLES_ADDED[version:])):
            raise _not_ours(place, name)
    for path in sorted(resource("sql", "migrations").glob("*.sql"))[version:]:
        for statement in _statements(path):
            if isinstance(statement, exp.Alter) and not tables.backend.transactional:
                _add_columns_by_rewriting(statement, tables)
            else:
                _qualify(statement, tables)
                tables.backend.execute(statement)
    if version == 1:
        _give_rules_their_factors(tables)
    for view in _statements(resource("sql", "views.sql")):
        if tables.backend.dialect == "duckdb":
            # A view looks in its own schema first, whatever its file is called or attached as.
            for table in view.expression.find_all(exp.Table):
                table.set("db", None)
        tables.qualified(view.this)
        tables.backend.execute(_dropping(view.this.copy()))
        tables.backend.execute(view)
    tables.replace("meta", [{"version": VERSION}])


def _add_columns_by_rewriting(statement: exp.Alter, tables: StoreTables) -> None:
    """Engines without transactions can only replace a whole table. Doing so twice is harmless."""
    name = statement.this.name
    content = tables.select(name)
    for column in statement.find_all(exp.ColumnDef):
        if column.name not in content.column_names:
            data_type = _ARROW_TYPES[column.args["kind"].this]
            content = content.append_column(column.name, pa.nulls(len(content), data_type))
    tables.backend.write_table(TableName(name, SCHEMA), content)


def _give_rules_their_factors(tables: StoreTables) -> None:
    """In a model from version 1, each rule is a factor of its own."""
    for stored in tables.select("models", ("model", "definition")).to_pylist():
        name = stored["model"]
        try:
            model = loads(stored["definition"])
        except RelearnError:
            continue  # Loading it will say what is wrong. It must not lock the others away.
        owners = factor_ids(model)
        rules = tables.select("rules", model=name).to_pylist()
        rules = [rule | {"factor_id": owners.get(rule["rule_id"])} for rule in rules]
        tables.replace("rules", rules, model=name)
        tables.replace("factors", factor_rows(name, model), model=name)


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
