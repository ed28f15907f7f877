"""A DuckDB database's tables and views, with their column types and declared keys."""

from __future__ import annotations

import duckdb
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import (
    WORK_PREFIX,
    ColumnInfo,
    DataType,
    DeclaredKey,
    TableInfo,
    TableName,
)
from relearn.runtime import warn

_DATA_TYPES: dict[str, DataType] = {
    **dict.fromkeys(("VARCHAR", "UUID", "ENUM"), "text"),
    **dict.fromkeys(("FLOAT", "DOUBLE", "DECIMAL"), "real"),
    **{
        f"{sign}{size}": "integer"
        for sign in ("", "U")
        for size in ("TINYINT", "SMALLINT", "INTEGER", "BIGINT", "HUGEINT")
    },
    "BOOLEAN": "boolean",
    "DATE": "date",
}


def _data_type(native: str) -> DataType:
    if native.endswith("]"):
        return "other"
    if native.startswith("TIMESTAMP"):
        return "timestamp"
    return _DATA_TYPES.get(native.split("(")[0], "other")


def list_tables(connection: duckdb.DuckDBPyConnection) -> list[TableInfo]:
    fetch = connection.execute
    (default_schema,) = fetch("SELECT current_schema()").fetchall()[0]
    here = "database_name = current_database()"

    def named(schema: str, table: str) -> TableName:
        return TableName(table, None if schema == default_schema else schema)

    columns: dict[TableName, list[ColumnInfo]] = {}
    for schema, table, name, native in fetch(
        "SELECT schema_name, table_name, column_name, data_type FROM duckdb_columns() "
        f"WHERE {here} AND NOT internal AND schema_name <> 'relearn' ORDER BY column_index"
    ).fetchall():
        if not table.startswith(WORK_PREFIX):
            info = ColumnInfo(name, _data_type(native), native)
            columns.setdefault(named(schema, table), []).append(info)
    views = fetch(f"SELECT schema_name, view_name FROM duckdb_views() WHERE {here}").fetchall()
    view_names = {named(*view) for view in views}
    for view in sorted(view_names & columns.keys(), key=str):
        if problem := _binding_error(connection, view):
            warn(f"The view {view} was skipped. {problem}")
            del columns[view]
    primary: dict[TableName, tuple[str, ...]] = {}
    unique: dict[TableName, list[tuple[str, ...]]] = {}
    foreign: dict[TableName, list[DeclaredKey]] = {}
    for schema, table, kind, names, ref_table, ref_names in fetch(
        "SELECT schema_name, table_name, constraint_type, constraint_column_names, "
        "referenced_table, referenced_column_names FROM duckdb_constraints() "
        f"WHERE {here} ORDER BY constraint_index"
    ).fetchall():
        owner = named(schema, table)
        if kind == "PRIMARY KEY":
            primary[owner] = tuple(names)
        elif kind == "UNIQUE":
            unique.setdefault(owner, []).append(tuple(names))
        elif kind == "FOREIGN KEY":
            key = DeclaredKey(tuple(names), named(schema, ref_table), tuple(ref_names))
            foreign.setdefault(owner, []).append(key)
    return [
        TableInfo(
            name,
            tuple(columns[name]),
            primary.get(name, ()),
            tuple(unique.get(name, ())),
            tuple(foreign.get(name, ())),
            name in view_names,
        )
        for name in sorted(columns, key=str)
    ]


def _binding_error(connection: duckdb.DuckDBPyConnection, view: TableName) -> str | None:
    """Why a view cannot be read, as when its table or file has gone."""
    try:
        connection.sql(exp.select("*").from_(sql.table(view)).sql("duckdb"))
    except (duckdb.CatalogException, duckdb.BinderException, duckdb.IOException) as error:
        return str(error).splitlines()[0]
    return None
