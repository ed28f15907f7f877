"""Renders a query for people to run elsewhere."""

from __future__ import annotations

from sqlglot import exp

from relearn.backends.sql import Node
from relearn.errors import RelearnError, nearest

DIALECTS = ("duckdb", "postgres", "sqlite", "spark", "snowflake", "bigquery")
_ALIASES = {"postgresql": "postgres", "databricks": "spark"}


def _for_sqlite(node: Node) -> Node:
    """SQLite keeps times as text, and reads a cast to a type it lacks as a cast to a number."""
    if isinstance(node, exp.Cast) and node.to.is_type("TIMESTAMP"):
        return exp.Anonymous(this="DATETIME", expressions=[node.this.transform(_for_sqlite)])
    return node


def render(query: exp.Query, dialect: str, *, pretty: bool = True) -> str:
    name = _ALIASES.get(dialect.lower(), dialect.lower())
    if name not in DIALECTS:
        raise RelearnError(f"There is no SQL dialect {dialect!r}. {nearest(dialect, DIALECTS)}")
    tree: Node = query.transform(_for_sqlite) if name == "sqlite" else query
    return str(tree.sql(dialect=name, pretty=pretty))
