"""Where a portable tree must change to mean the same in Snowflake."""

from __future__ import annotations

import re

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.rewriting import Rewrites, rewritten
from relearn.backends.sql import Node
from relearn.backends.time_patterns import TimePattern, timestamp_of, with_times_by_pattern

_NEEDS_NO_QUOTES = re.compile(r"[A-Za-z_][A-Za-z0-9_$]*")


def for_snowflake(tree: Node) -> Node:
    """Changes the tree.

    A name that was created without quotes is stored in upper case, so every name that could have
    been is written that way. It keeps its quotes, since it may be a reserved word.
    """
    tree = with_times_by_pattern(tree, "Snowflake", _timestamp)
    tree = rewritten(tree, _REWRITES)
    for name in tree.find_all(exp.Identifier):
        if _NEEDS_NO_QUOTES.fullmatch(name.name):
            name.set("this", name.name.upper())
    return tree


def _timestamp(text: Node, pattern: TimePattern) -> Node:
    """Snowflake's expressions are POSIX ones, in which every bracket captures."""
    regex = pattern.regex.removeprefix("(?i)")
    brackets = re.findall(r"(?<!\\)\((\?:)?", regex)
    places = [place for place, passive in enumerate(brackets, 1) if not passive]

    def group(number: int) -> Node:
        arguments = (regex.replace("(?:", "("), 1, 1, "ie", places[number - 1])
        captured = sql.call("REGEXP_SUBSTR", text.copy(), *arguments)
        return exp.Nullif(this=captured, expression=sql.value(""))

    return timestamp_of(pattern, group)


def _in_utc(node: exp.AtTimeZone) -> Node:
    if node.meta.get("back"):
        clock = sql.call("TO_VARCHAR", node.this, "YYYY-MM-DD HH24:MI:SS.FF9")
        return sql.cast(sql.joined(clock, " +00:00"), "TIMESTAMPTZ")
    return sql.cast(sql.call("CONVERT_TIMEZONE", "UTC", node.this), "TIMESTAMPNTZ")


def _without_zone(kind: exp.DataType) -> Node:
    """An account's setting decides what a bare TIMESTAMP is."""
    return exp.DataType.build("TIMESTAMPNTZ") if kind.is_type("TIMESTAMP") else kind


def _less_minutes(node: exp.Sub) -> Node:
    """An INTERVAL is a constant there, and cannot be multiplied."""
    span = node.expression
    if not (isinstance(span, exp.Mul) and isinstance(span.expression, exp.Interval)):
        return node
    unit = exp.var(span.expression.text("unit"))
    return sql.call("DATEADD", unit, exp.Neg(this=exp.Paren(this=span.this)), node.this)


def _trying(node: exp.TryCast) -> Node:
    node.set("requires_string", True)  # Or sqlglot writes a CAST, which stops at bad text.
    return node


_REWRITES: Rewrites = {
    exp.AtTimeZone: _in_utc,
    exp.CurrentTimestamp: lambda node: sql.call("SYSDATE"),
    exp.UnixToTime: lambda node: sql.call("TO_TIMESTAMP_NTZ", node.this, 3),
    exp.Collate: lambda node: sql.call("COLLATE", node.this, ""),
    exp.RegexpLike: lambda node: sql.call(
        "REGEXP_LIKE", node.this, node.expression.name.replace("(?:", "(")
    ),
    exp.DataType: _without_zone,
    exp.Sub: _less_minutes,
    exp.TryCast: _trying,
}
