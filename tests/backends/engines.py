"""Each engine behind one small face, with its settings as unfriendly as a user could make them."""

import datetime
import decimal
import json
import os
import sqlite3
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import duckdb
from sqlglot import exp

from relearn.backends.base import TableName
from tests.backends.servers import PASSWORD, Unavailable

TYPES = {
    "duckdb": {"caseless": "VARCHAR COLLATE NOCASE", "zoned": "TIMESTAMPTZ"},
    "postgres": {"caseless": "citext", "zoned": "timestamptz"},
    "sqlite": {"caseless": "TEXT COLLATE NOCASE", "zoned": "TIMESTAMP"},
    "spark": {"caseless": "STRING COLLATE UTF8_LCASE", "zoned": "TIMESTAMP", "TEXT": "STRING"},
    "bigquery": {"caseless": "STRING", "zoned": "TIMESTAMP", "TEXT": "STRING", "INT": "INT64"},
    "snowflake": {"caseless": "TEXT", "zoned": "TIMESTAMP_TZ"},
    "mysql": {"caseless": "VARCHAR(99)", "zoned": "TIMESTAMP(6) NULL", "TIMESTAMP": "DATETIME(6)"},
    "clickhouse": {"caseless": "String", "zoned": "DateTime('Asia/Tokyo')", "FLOAT8": "Float64"}
    | {"TIMESTAMP": "DateTime64(6, 'UTC')", "DATE": "Date32"},
}
ARROW_TYPES = {"int64": "BIGINT", "double": "FLOAT8", "string": "TEXT", "large_string": "TEXT"}
ARROW_TYPES |= {"bool": "BOOLEAN", "date32[day]": "DATE", "timestamp[us]": "TIMESTAMP"}


class Engine(NamedTuple):
    dialect: str
    source: Any
    run: Any
    """Runs SQL without relearn, and returns its rows."""

    def literal(self, value):
        is_time = isinstance(value, datetime.datetime)
        if is_time and value.tzinfo and self.dialect == "mysql":
            return f"FROM_UNIXTIME({value.timestamp()})"
        if isinstance(value, str) and self.dialect == "mysql":
            return f"_utf8mb4 X'{value.encode().hex()}'"
        if isinstance(value, datetime.date) and not is_time:
            value = value.isoformat()
        return exp.convert(value.isoformat(" ") if is_time else value).sql(self.dialect)

    def create(self, name, columns, rows):
        """`columns` gives each one's type, which may also be `caseless` or `zoned`."""
        types = {c: TYPES[self.dialect].get(kind, kind) for c, kind in columns.items()}
        values = ", ".join(f"({', '.join(map(self.literal, row))})" for row in rows)
        if self.dialect == "bigquery":
            fields = ", ".join(f"{column} {kind}" for column, kind in types.items())
            self.source[name] = f"SELECT * FROM UNNEST(ARRAY<STRUCT<{fields}>>[{values}])"
        elif self.dialect == "spark":
            typed = ", ".join(
                f"{c} COLLATE UTF8_LCASE AS {c}"
                if "COLLATE" in kind
                else f"CAST({c} AS {kind}) {c}"
                for c, kind in types.items()
            )
            rows = f"SELECT {typed} FROM VALUES {values} AS t({', '.join(types)})"
            self.run(f"CREATE TABLE {name} USING PARQUET AS {rows}")
        elif self.dialect == "clickhouse":
            # Only a column that needs it takes NULL, since the others have defaults of their own.
            gaps = {c for row in rows for c, value in zip(types, row, strict=True) if value is None}
            fields = (f"`{c}` {f'Nullable({t})' if c in gaps else t}" for c, t in types.items())
            self.run(f"CREATE TABLE {name} ({', '.join(fields)}) ENGINE = Memory")
            self.run(f"INSERT INTO {name} VALUES {values}")
        elif self.dialect == "mysql":
            self.run(f"CREATE TABLE {name} ({', '.join(f'`{c}` {t}' for c, t in types.items())})")
            self.run(f"INSERT INTO {name} VALUES {values}")
        else:
            self.run(f"CREATE TABLE {name} ({', '.join(map(' '.join, types.items()))})")
            self.run(f"INSERT INTO {name} VALUES {values}")

    def store(self, name, table):
        """Make a table of Arrow's rows, in place of any of that name."""
        self.run(f"DROP TABLE IF EXISTS {name}")
        columns = {field.name: ARROW_TYPES[str(field.type)] for field in table.schema}
        self.create(name, columns, [list(row.values()) for row in table.to_pylist()])
        return TableName(name)


def plain_duckdb():
    connection = duckdb.connect()
    connection.execute("SET TimeZone = 'UTC'")
    return Engine("duckdb", connection, lambda text: connection.execute(text).fetchall())


def in_duckdb():
    engine = plain_duckdb()
    engine.run(
        "SET TimeZone = 'America/New_York'; SET integer_division = true; "
        "SET default_order = 'DESC'; SET default_null_order = 'NULLS_FIRST'"
    )
    return engine


def in_sqlite():
    connection = sqlite3.connect(":memory:", isolation_level=None)
    connection.executescript("PRAGMA case_sensitive_like = 1; PRAGMA reverse_unordered_selects = 1")
    return Engine("sqlite", connection, lambda text: connection.execute(text).fetchall())


def in_postgres(server):
    connection = server.connect(server.new_database())
    connection.execute(
        "CREATE EXTENSION citext; SET TimeZone = 'America/New_York'; SET DateStyle = 'ISO, DMY'; "
        "SET IntervalStyle = 'sql_standard'; SET jit = off"
    )

    def run(text):
        cursor = connection.execute(text.encode())
        return cursor.fetchall() if cursor.description else []

    return Engine("postgres", connection, run)


def in_spark(server):
    session, name = server.newSession(), f"test_{os.urandom(4).hex()}"
    session.sql(f"CREATE DATABASE {name}")
    session.catalog.setCurrentDatabase(name)
    session.conf.set("spark.sql.session.timeZone", "America/New_York")
    return Engine("spark", session, lambda text: [tuple(r) for r in session.sql(text).collect()])


def in_mysql(server):
    """MariaDB, whose collation ignores case and accents, and whose zone is not UTC."""
    import pymysql

    name = f"test_{os.urandom(4).hex()}"
    connection = pymysql.connect(
        host="127.0.0.1", port=server.port, user="owner", password=PASSWORD, autocommit=True
    )

    def run(text):
        with connection.cursor() as cursor:
            cursor.execute(text)
            return [tuple(map(_without_decimal, row)) for row in cursor.fetchall()]

    run(f"CREATE DATABASE {name}")
    run(f"USE {name}")
    run("SET sql_mode = 'TRADITIONAL,ONLY_FULL_GROUP_BY,NO_BACKSLASH_ESCAPES,ANSI_QUOTES'")
    return Engine("mysql", server.url(name), run)


def _without_decimal(value):
    is_decimal = isinstance(value, decimal.Decimal)
    return (int(value) if value == int(value) else float(value)) if is_decimal else value


ENDLESS = {text: float(text) for text in ("inf", "-inf", "nan", "-nan")}


def in_clickhouse():
    """ClickHouse inside this process, with the defaults that differ from other databases'."""
    try:
        from chdb import session
    except ImportError:
        raise Unavailable("chdb is not installed (the engines extra)") from None
    own, name = session.Session(), f"test_{os.urandom(4).hex()}"

    def run(text):
        lines = own.query(text, "JSONCompactEachRow").bytes().splitlines()
        return [tuple(ENDLESS.get(cell, cell) for cell in json.loads(line)) for line in lines]

    run(f"CREATE DATABASE {name}")
    run(f"USE {name}")
    run("SET session_timezone = 'America/New_York', output_format_json_quote_denormals = 1")
    return Engine("clickhouse", own, run)


def fakesnow_python():
    if not (python := os.environ.get("RELEARN_FAKESNOW")):
        raise Unavailable("RELEARN_FAKESNOW does not name a Python that has fakesnow")
    return python


def in_bigquery():
    """Google's analyser and reference engine for BigQuery's SQL. Tables are CTEs of literals."""
    try:
        from zetasql import api, types
        from zetasql.core import wasm_client
    except ImportError:
        raise Unavailable("zetasql is not installed (the test extra)") from None

    def unoptimised(make=wasm_client.Config):
        config = make()
        config.cranelift_opt_level = "none"  # Optimising takes far longer than our queries do.
        config.cache = True
        return config

    with mock.patch.object(wasm_client, "Config", unoptimised):
        language = types.LanguageOptions.maximum_features()
    language.product_mode = types.ProductMode.PRODUCT_EXTERNAL
    builtins = types.ZetaSQLBuiltinFunctionOptions(language_options=language)
    catalog = api.CatalogBuilder("data").with_builtin_functions(builtins).build()
    options = types.AnalyzerOptions(language_options=language, default_timezone="UTC")
    builder = partial(
        api.PreparedQuery.builder().set_analyzer_options(options).set_catalog, catalog
    )
    tables = {}

    def run(text):
        ctes = ", ".join(f"{name} AS ({rows})" for name, rows in tables.items() if name in text)
        with builder().set_sql(f"WITH {ctes} SELECT * FROM ({text})").prepare() as query:
            found = query.execute().content.table_data
        rows = found.row if found else []
        return [tuple(map(_python_value, row.cell)) for row in rows]

    return Engine("bigquery", tables, run)


def _python_value(cell):
    given = cell.to_proto().ListFields()
    return given[0][1] if given else None
