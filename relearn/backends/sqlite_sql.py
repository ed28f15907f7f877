"""Where a portable tree must change to mean the same in SQLite."""

from __future__ import annotations

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.backends.sqlite_dates import checked, exact_time, parsed
from relearn.backends.time_zones import zone_shift
from relearn.logic.values import PADDED_NUMBER

_PARTS = {"YEAR": "%Y", "MONTH": "%m", "DAY": "%d", "HOUR": "%H"}
_MILLISECONDS_A_DAY = 86_400_000
"""SQLite subtracts times as fractions of a day, which are exact only to the millisecond."""


def _call(function: str, *arguments: Node) -> Node:
    return exp.Anonymous(this=function, expressions=[a.transform(_converted) for a in arguments])


def _microseconds(difference: exp.TimestampDiff) -> Node:
    """SQLite's times are exact to the millisecond. Its DATETIME would drop even those."""
    end, start = (
        _call("JULIANDAY", time.this if isinstance(time, exp.Cast) else time)
        for time in (difference.this, difference.expression)
    )
    return exp.Round(this=(end - start) * _MILLISECONDS_A_DAY) * 1000


def _in_zone(conversion: exp.ConvertTimezone) -> Node:
    time = conversion.args["timestamp"].transform(_converted)
    seconds = zone_shift(conversion, time, lambda end: sql.value(str(end)))
    return sql.call("DATETIME", time, sql.joined(exp.Paren(this=seconds), " seconds"))


def _converted(node: Node) -> Node:
    """SQLite keeps times as text, and reads a cast to a type it lacks as a cast to a number."""
    if isinstance(node, exp.StrToTime):
        return parsed(node.this.transform(_converted), node.args["format"].name)
    if isinstance(node, exp.TimestampDiff):
        return _microseconds(node)
    if isinstance(node, exp.ConvertTimezone):
        return _in_zone(node)
    if isinstance(node, exp.Extract) and node.name in _PARTS:
        return sql.cast(_call("STRFTIME", sql.value(_PARTS[node.name]), node.expression), "BIGINT")
    if isinstance(node, exp.Add | exp.Sub) and isinstance(span := node.expression, exp.Interval):
        count = int(span.name) * (-1 if isinstance(node, exp.Sub) else 1)
        shift = sql.value(f"{count} {span.text('unit')}")
        return exact_time(node.this.transform(_converted), shift)
    if isinstance(node, exp.RegexpLike) and node.expression.name == PADDED_NUMBER:
        # SQLite has no patterns, but it converts only a whole numeral to compare it with a number.
        text = node.this.transform(_converted)
        numeric = exp.DataType(this=exp.DataType.Type.USERDEFINED, kind=exp.var("NUMERIC"))
        return exp.EQ(this=exp.Cast(this=text.copy(), to=numeric), expression=text)
    if isinstance(node, exp.UnixToTime):
        seconds = exp.Div(this=node.this, expression=exp.Literal.number(1000), typed=True)
        return _call("DATETIME", seconds, exp.Literal.string("unixepoch"))
    if isinstance(node, exp.Collate):
        return exp.Collate(this=node.this.transform(_converted), expression=exp.var("BINARY"))
    if isinstance(node, exp.AtTimeZone):  # SQLite takes any time that names a zone to UTC.
        return exact_time(node.this.transform(_converted))
    if isinstance(node, exp.Round) and isinstance(node.this, exp.TryCast):
        return _whole_number(node.this.this.transform(_converted))
    return _cast(node) if isinstance(node, exp.Cast) else node


def _whole_number(text: Node) -> Node:
    """ROUND goes by way of a real, which would lose the last digits of a long key."""
    is_digits = exp.Not(this=exp.Glob(this=text.copy(), expression=sql.value("*[.eE]*")))
    return sql.case([(is_digits, text)], sql.call("ROUND", text.copy()))


def _cast(node: exp.Cast) -> Node:
    is_time = node.to.is_type("TIMESTAMP", "TIMESTAMPTZ")
    if not (is_time or node.to.is_type("DATE", "DECIMAL")):
        return node
    value = node.this.transform(_converted)
    if node.to.is_type("DECIMAL"):  # A REAL would lose digits.
        return value
    if not isinstance(node, exp.TryCast):
        return exact_time(value) if is_time else sql.call("DATE", value)
    return checked(value, exact_time(value.copy()) if is_time else sql.call("DATE", value.copy()))


def for_sqlite(tree: Node) -> Node:
    return tree.transform(_converted)
