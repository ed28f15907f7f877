"""Renders a query for people to run elsewhere."""

from __future__ import annotations

from sqlglot import exp

from relearn.backends.bigquery_sql import for_bigquery
from relearn.backends.clickhouse_sql import for_clickhouse
from relearn.backends.duckdb_sql import for_duckdb
from relearn.backends.mysql_sql import for_mysql
from relearn.backends.postgres_sql import for_postgres
from relearn.backends.snowflake_sql import for_snowflake
from relearn.backends.spark_sql import for_any_spark_session
from relearn.backends.sql import Node
from relearn.backends.sqlite_sql import for_sqlite
from relearn.errors import RelearnError, nearest

DIALECTS = ("duckdb", "postgres", "sqlite", "spark", "snowflake", "bigquery", "clickhouse", "mysql")
_ALIASES = {"postgresql": "postgres", "databricks": "spark", "mariadb": "mysql"}
_DIFFERENCES = {
    "postgres": for_postgres,
    "spark": for_any_spark_session,
    "duckdb": for_duckdb,
    "snowflake": for_snowflake,
    "sqlite": for_sqlite,
    "bigquery": for_bigquery,
    "clickhouse": for_clickhouse,
    "mysql": for_mysql,
}


def dialect_named(text: str) -> str:
    """Our own name for the dialect that a user asked for."""
    name = _ALIASES.get(text.lower(), text.lower())
    if name not in DIALECTS:
        raise RelearnError(f"There is no SQL dialect {text!r}. {nearest(text, DIALECTS)}")
    return name


def render(query: exp.Query, dialect: str, *, pretty: bool = True) -> str:
    name = dialect_named(dialect)
    tree: Node = _DIFFERENCES[name](query.copy())
    return str(tree.sql(dialect=name, pretty=pretty, copy=False))
