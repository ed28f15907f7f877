"""Where a portable tree must change to mean the same in DuckDB, whatever its settings."""

from __future__ import annotations

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node

_ENDS_IN_A_ZONE = r"(?i):\d\d(\.\d+)? ?(z|utc|gmt|[-+]\d\d(:?\d\d)?)$"


def for_duckdb(tree: Node) -> Node:
    """Guards against `TimeZone`, `integer_division` and `default_order`. Changes the tree."""
    kinds = (exp.TryCast, exp.StrToTime, exp.CurrentTimestamp, exp.Div, exp.Ordered)
    for node in reversed(list(tree.find_all(*kinds))):
        if isinstance(node, exp.Ordered):
            node.set("desc", bool(node.args.get("desc")))
        elif isinstance(node, exp.Div):
            if not any(_is_real(operand) for operand in (node.this, node.expression)):
                node.set("this", sql.cast(node.this, "DOUBLE"))
        elif isinstance(node, exp.TryCast):
            if node.to.is_type("TIMESTAMPTZ"):
                node.set("this", _with_zone(node.this))
                sql.wrap(node, sql.in_utc)
        elif isinstance(node, exp.CurrentTimestamp):
            sql.wrap(node, sql.in_utc)
        elif "%z" in (spelled := node.args["format"]).name:
            node.replace(sql.in_utc(sql.call("TRY_STRPTIME", node.this, spelled)))
    return tree


def _is_real(node: Node) -> bool:
    if isinstance(node, exp.Cast):
        return bool(node.to.is_type("DOUBLE"))
    return isinstance(node, exp.Literal) and "e" in node.name


def _with_zone(text: Node) -> Node:
    """A time that names no zone is in UTC, not in the session's zone."""
    has_zone = sql.call("REGEXP_MATCHES", text.copy(), _ENDS_IN_A_ZONE)
    as_written = exp.TryCast(this=text.copy(), to=exp.DataType.build("TIMESTAMP"))
    return sql.case([(has_zone, text)], sql.joined(sql.cast(as_written, "TEXT"), "+00"))
