"""Where a portable tree must change to mean the same in ClickHouse. Our times are in UTC there."""

from __future__ import annotations

from collections import Counter

from sqlglot import exp

from relearn.backends import rewriting, sql
from relearn.backends.sql import Node
from relearn.backends.time_patterns import (
    CLOCK_READING,
    VALID_TIME,
    TimePattern,
    timestamp_of,
    with_only_group,
    with_times_by_pattern,
)

_SETTINGS = {
    "join_use_nulls": 1,  # Or an outer join gives 0 and '' for a row that is not there.
    "aggregate_functions_null_for_empty": 0,
    "prefer_column_name_to_alias": 1,  # Or `SUM(n) AS n` would refer to itself.
    "transform_null_in": 0,
    "session_timezone": "UTC",
}
_MOST_SCANS = 200  # Planning so many takes about a second.
_IN_CHARACTERS = {exp.Lower: "lowerUTF8", exp.Upper: "upperUTF8", exp.Length: "lengthUTF8"}
"""The functions of the usual names work on bytes."""


def for_clickhouse(tree: Node) -> Node:
    """Changes the tree."""
    tree = with_times_by_pattern(tree, "ClickHouse", _timestamp)
    for number in list(
        tree.find_all(exp.Count, exp.RowNumber, exp.Rank, exp.Length, exp.StrPosition)
    ):
        # These are unsigned there, and no type holds both those and signed numbers.
        whole = number.parent if isinstance(number.parent, exp.Window) else number
        sql.wrap(whole, lambda unsigned: sql.call("toInt64", unsigned))
    for select in tree.find_all(exp.Select):
        select.set("expressions", list(map(_named, select.expressions)))
    tree = rewriting.rewritten(rewriting.rewritten(tree, _MEANINGS), _SPELLINGS)
    if not isinstance(tree, exp.Select):  # Settings after a UNION would hold for its last part.
        tree = exp.select(exp.Star()).from_(sql.subquery(tree, "united"), copy=False)
    settings = _SETTINGS | ({"enable_materialized_cte": 1} if _materialize(tree) else {})
    tree.set("settings", [exp.var(name).eq(sql.value(v)) for name, v in settings.items()])
    return tree


def _materialize(tree: Node) -> bool:
    """A CTE is copied into each place that reads it. Prevent that if the copies would multiply.

    Only from version 26.3 can it be prevented, so a query that can do without does.
    """
    scans: dict[str, int] = {}

    def scans_in(query: Node) -> int:
        return sum(scans.get(table.name, 1) for table in query.find_all(exp.Table))

    for cte in tree.ctes:
        scans[cte.alias] = scans_in(cte.this)
    if scans_in(tree) - sum(scans.values()) <= _MOST_SCANS:
        return False
    readers = Counter(table.name for table in tree.find_all(exp.Table))
    for cte in tree.ctes:
        cte.set("materialized", readers[cte.alias] > 1 or None)
    return True


def _named(output: Node) -> Node:
    """After a join, `a.x` would be called `a.x` rather than `x`."""
    if isinstance(output, exp.Column) and output.table and not output.is_star:
        return exp.Alias(this=output, alias=output.this.copy())
    return output


def _timestamp(text: Node, pattern: TimePattern) -> Node:
    def group(number: int) -> Node:
        captured = sql.call("extract", text.copy(), with_only_group(pattern.regex, number))
        return exp.Nullif(this=captured, expression=sql.value(""))

    return timestamp_of(pattern, group)


def _trying(node: exp.TryCast) -> Node:
    text = sql.cast(node.this, "TEXT")
    if not node.to.is_type(*exp.DataType.TEMPORAL_TYPES):
        return exp.Cast(this=text, to=node.to)  # A Nullable type takes NULL for bad text.
    # Its parsers would make 1 March of 30 February, and want two digits in every part.
    clock = sql.call("extract", text.copy(), CLOCK_READING)
    padded = sql.call("replaceRegexpAll", clock, r"(^|[-: T])(\d)\b", r"\10\2")
    return rewriting.guarded(
        text, VALID_TIME, exp.Cast(this=sql.cast(padded, "TIMESTAMP"), to=node.to)
    )


def _in_zone(node: exp.ConvertTimezone) -> Node:
    """By way of what the clock shows, since a time there carries its zone along."""
    source, target = node.args["source_tz"], node.args["target_tz"]
    instant = node.args["timestamp"]
    if source.name != "UTC":
        instant = sql.call("toDateTime64OrNull", sql.cast(instant, "TEXT"), 6, source)
    return sql.cast(sql.call("toString", instant, target), "TIMESTAMP")


def _shifted(node: exp.Add | exp.Sub) -> Node:
    if (shift := rewriting.time_shift(node)) is None:
        return node
    count, unit = shift
    return sql.call(f"add{unit.capitalize()}s", node.this, count)


def _difference(node: exp.DateDiff | exp.TimestampDiff) -> Node:
    return sql.call("dateDiff", node.text("unit").lower(), node.expression, node.this)


def _or_null(node: exp.AggFunc) -> Node:
    """Over no rows they give 0, unless the values may be NULL. Less 0, a number has a sign."""
    values = sql.call("toNullable", node.this)
    node.set("this", values - 0 if isinstance(node, exp.Sum) else values)
    return node


def _lead(node: exp.Window) -> Node:
    if isinstance(node.this, exp.Lead):
        _or_null(node.this)
    return node


def _type(kind: exp.DataType) -> Node:
    """Date and DateTime begin in 1970, and the second has no fractions."""
    spelled = {"DATE": "Date32", "TIMESTAMP": "DateTime64(6, 'UTC')"}.get(kind.this.name)
    return exp.DataType.build(f"Nullable({spelled})", "clickhouse") if spelled else kind


_MEANINGS: rewriting.Rewrites = {
    exp.TryCast: _trying,
    exp.AtTimeZone: lambda node: sql.cast(node.this, "TIMESTAMP"),
    exp.ConvertTimezone: _in_zone,
    exp.CurrentTimestamp: lambda node: sql.call("now64", 6, "UTC"),
    exp.UnixToTime: lambda node: sql.call("fromUnixTimestamp64Milli", node.this, "UTC"),
    exp.Add: _shifted,
    exp.Sub: _shifted,
    exp.DateDiff: _difference,
    exp.TimestampDiff: _difference,
    exp.Round: rewriting.rounded_away_from_zero,
    exp.Trim: rewriting.trimmed_by_pattern,
    exp.Collate: lambda node: node.this,  # Text is always compared byte for byte.
    exp.Window: _lead,
    **dict.fromkeys((exp.Sum, exp.Min, exp.Max, exp.Avg), _or_null),
    **dict.fromkeys(_IN_CHARACTERS, lambda node: sql.call(_IN_CHARACTERS[type(node)], node.this)),
    exp.Substring: lambda node: sql.call("substringUTF8", *node.iter_expressions()),
}
_SPELLINGS: rewriting.Rewrites = {exp.DataType: _type}
