"""Where a portable tree must change to mean the same in Spark."""

from __future__ import annotations

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.backends.time_patterns import TimePattern, timestamp_of, with_times_by_pattern


def for_spark(tree: Node) -> Node:
    """For a session whose time zone is UTC, with or without ANSI mode. Changes the tree."""
    tree = with_times_by_pattern(tree, "Spark", _timestamp)
    for node in [n for n in tree.find_all(exp.Extract) if n.name == "EPOCH"]:
        seconds = sql.call(
            "CAST", exp.Alias(this=node.expression, alias=exp.var("INTERVAL SECOND"))
        )
        node.replace(exp.Cast(this=seconds, to=exp.DataType.build("DECIMAL(24, 6)")))
    for node in reversed(list(tree.find_all(exp.Floor, exp.TryCast, exp.Collate))):
        if isinstance(node, exp.TryCast):
            node.set("safe", True)  # Or sqlglot writes a CAST, which fails under ANSI mode.
        elif isinstance(node, exp.Collate):
            node.replace(sql.call("COLLATE", node.this, "UTF8_BINARY"))
        elif isinstance(node.parent, exp.Cast) and node.parent.to.is_type("DOUBLE"):
            # Spark's FLOOR gives a 64-bit integer, and so cuts off a large real.
            real = exp.Paren(this=node.this)
            node.replace(exp.Sub(this=real, expression=sql.call("PMOD", real.copy(), 1)))
    return tree


def for_any_spark_session(tree: Node) -> Node:
    """Times are taken to UTC and then have no zone, so that the session's own does not count."""
    tree = for_spark(tree)
    for node in reversed(list(tree.find_all(exp.AtTimeZone, exp.UnixToTime, exp.CurrentTimestamp))):
        if isinstance(node, exp.AtTimeZone):
            node.replace(_in_utc(node.this, back=bool(node.meta.get("back"))))
        else:
            sql.wrap(node, _in_utc)
    for kind in list(tree.find_all(exp.DataType)):
        if kind.is_type("TIMESTAMP"):
            kind.set("this", exp.DataType.Type.TIMESTAMPNTZ)
    return tree


def _in_utc(moment: Node, *, back: bool = False) -> Node:
    session = sql.call("CURRENT_TIMEZONE")
    if back:
        return sql.cast(sql.call("CONVERT_TIMEZONE", "UTC", session, moment), "TIMESTAMPLTZ")
    return sql.call("CONVERT_TIMEZONE", session, "UTC", sql.cast(moment, "TIMESTAMPNTZ"))


def _timestamp(text: Node, pattern: TimePattern) -> Node:
    def group(number: int) -> Node:
        captured = sql.call("REGEXP_EXTRACT", text.copy(), pattern.regex, number)
        return exp.Nullif(this=captured, expression=sql.value(""))

    return timestamp_of(pattern, group)
