"""A DuckDB database's tables and views, with their column types and declared keys."""

from __future__ import annotations

from dataclasses import replace

import duckdb
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import (
    WORK_PREFIX,
    ColumnInfo,
    DataType,
    DeclaredKey,
    Quirk,
    TableInfo,
    TableName,
)

_DATA_TYPES: dict[str, DataType] = {
    **dict.fromkeys(("VARCHAR", "UUID", "ENUM"), "text"),
    **dict.fromkeys(("FLOAT", "DOUBLE", "DECIMAL", "INTERVAL"), "real"),
    **{
        f"{sign}{size}": "integer"
        for sign in ("", "U")
        for size in ("TINYINT", "SMALLINT", "INTEGER", "BIGINT", "HUGEINT")
    },
    "BOOLEAN": "boolean",
    "DATE": "date",
}
_TIME_QUIRKS: dict[str, Quirk] = {
    "TIMESTAMP WITH TIME ZONE": "zoned",
    "TIMESTAMP_S": "rescaled",
    "TIMESTAMP_MS": "rescaled",
    "TIMESTAMP_NS": "rescaled",
    "INTERVAL": "duration",
}


def _data_type(native: str) -> DataType:
    if native.endswith("]"):
        return "other"
    if native.startswith("TIMESTAMP"):
        return "timestamp"
    return _DATA_TYPES.get(native.split("(")[0], "other")


def list_tables(connection: duckdb.DuckDBPyConnection) -> list[TableInfo]:
    """Read from DuckDB's catalog alone, by statements that cannot fail."""
    fetch = connection.execute
    (default_schema,) = fetch("SELECT current_schema()").fetchall()[0]
    here = "database_name = current_database()"

    def named(schema: str, table: str) -> TableName:
        return TableName(table, None if schema == default_schema else schema)

    columns: dict[TableName, list[ColumnInfo]] = {}
    for schema, table, name, native, comment in fetch(
        "SELECT schema_name, table_name, column_name, data_type, comment FROM duckdb_columns() "
        f"WHERE {here} AND NOT internal AND schema_name <> 'relearn' ORDER BY column_index"
    ).fetchall():
        if not table.startswith(WORK_PREFIX):
            quirk = _TIME_QUIRKS.get(native, "")
            info = ColumnInfo(name, _data_type(native), native, comment or "", quirk)
            columns.setdefault(named(schema, table), []).append(info)
    relations = fetch(
        f"SELECT schema_name, table_name, false, comment FROM duckdb_tables() WHERE {here} "
        f"UNION ALL SELECT schema_name, view_name, true, comment FROM duckdb_views() WHERE {here}"
    ).fetchall()
    view_names = {named(schema, table) for schema, table, is_view, _ in relations if is_view}
    comments = {named(schema, table): comment or "" for schema, table, _, comment in relations}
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
            comments.get(name, ""),
        )
        for name in sorted(columns, key=str)
    ]


def declares_collations(connection: duckdb.DuckDBPyConnection) -> bool:
    """Whether any table or view may give a column a collation."""
    definitions = " UNION ALL ".join(
        f"SELECT sql FROM duckdb_{kind}() WHERE NOT internal" for kind in ("tables", "views")
    )
    return bool(connection.execute(f"FROM ({definitions}) WHERE sql ILIKE '%collate%'").fetchall())


def text_and_time_settings(connection: duckdb.DuckDBPyConnection) -> tuple[bool, bool]:
    """Whether the session has a collation, and whether its time zone is UTC."""
    ((is_collated, is_elsewhere),) = connection.execute(
        "SELECT bool_or(name = 'default_collation' AND value <> ''), "
        "bool_or(name = 'TimeZone' AND value NOT IN ('UTC', 'Etc/UTC')) FROM duckdb_settings()"
    ).fetchall()
    return is_collated, not is_elsewhere


def with_collations(connection: duckdb.DuckDBPyConnection, table: TableInfo) -> TableInfo:
    """DuckDB lists no collations, so each text column's is tried out on two constants.

    A `default_collation` belongs to the session, not to the data, and merges no spellings.
    """
    texts = [column.name for column in table.columns if column.native_type == "VARCHAR"]
    if not texts:
        return table
    source = sql.table(table.name).sql("duckdb")
    trials = (
        f"coalesce((SELECT {sql.name(name).sql('duckdb')} FROM {source} LIMIT 0), 'a') = 'A'"
        for name in texts
    )
    ((by_default, *answers),) = connection.execute(
        f"SELECT 'a' = 'A', {', '.join(trials)}"
    ).fetchall()
    quirks: dict[str, Quirk] = {
        name: "caseless" if ignores_case and not by_default else "collated"
        for name, ignores_case in zip(texts, answers, strict=True)
    }
    columns = (c._replace(quirk=quirks.get(c.name, c.quirk)) for c in table.columns)
    return replace(table, columns=tuple(columns))


def view_problem(
    connection: duckdb.DuckDBPyConnection, view: TableInfo, in_transaction: bool
) -> str | None:
    """Why a view cannot be read, as when its table or file has gone.

    Any failure would end the transaction that the connection's owner has open. The view is then
    tried on another connection, and in full, since its rows may be what fails.
    """
    everything = exp.select("*").from_(sql.table(view.name)).sql("duckdb")
    try:
        if not in_transaction:
            connection.sql(everything)
            return None
        (place,) = connection.execute("SELECT current_database(), current_schema()").fetchall()
        with connection.cursor() as aside:
            aside.execute(f"USE {'.'.join(sql.name(part).sql('duckdb') for part in place)}")
            aside.execute(f"SELECT max(hash(COLUMNS(*))) FROM ({everything})").fetchall()
    except duckdb.InterruptException:
        raise KeyboardInterrupt from None
    except duckdb.Error as error:
        outside = "It cannot be read outside the open transaction. " if in_transaction else ""
        return outside + str(error).splitlines()[0]
    return None
