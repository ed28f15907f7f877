"""Where a portable tree must change to mean the same in MySQL 8 and in MariaDB.

Our times are DATETIMEs there. Nothing may depend on the session's collation, zone or `sql_mode`.
"""

from __future__ import annotations

import datetime
import math
import sys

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
from relearn.backends.time_zones import zone_shift
from relearn.logic.values import NUMBER

_EPOCH = datetime.datetime(1970, 1, 1)
_ALL_ROWS = 2**63 - 1
_MOST_CTES = 64  # MariaDB's limit for one WITH.


def for_mysql(tree: Node) -> Node:
    """Changes the tree."""
    tree = with_times_by_pattern(tree, "MySQL", _timestamp)
    tree = rewriting.rewritten(rewriting.rewritten(tree, _MEANINGS), _SPELLINGS)
    for part in tree.find_all(exp.CTE, exp.Subquery):
        if part.alias and _computes(part.this):
            part.this.set("limit", exp.Limit(expression=sql.value(_ALL_ROWS)))
    return _with_few_ctes(tree)


def _computes(query: Node) -> bool:
    """Whether it has computed columns, and yet could be merged into the query around it.

    They would then be computed again for every pair of rows in a join. A LIMIT prevents that, and
    the server indexes the result.
    """
    if not isinstance(query, exp.Select) or any(
        map(query.args.get, ("limit", "group", "distinct"))
    ):
        return False
    return not all(isinstance(part.unalias(), exp.Column | exp.Star) for part in query.expressions)


def _timestamp(text: Node, pattern: TimePattern) -> Node:
    def group(number: int) -> Node:
        # The two servers have different libraries of regular expressions.
        is_mariadb = exp.Like(this=sql.call("VERSION"), expression=sql.value("%MariaDB%"))
        captured = sql.case([(is_mariadb, sql.value(r"\1"))], sql.value("$1"))
        regex = with_only_group(pattern.regex, number)
        fits = exp.RegexpLike(this=text.copy(), expression=sql.value(regex))
        found = sql.case([(fits, sql.call("REGEXP_REPLACE", text.copy(), regex, captured))])
        return exp.Nullif(this=found, expression=sql.value(""))

    return timestamp_of(pattern, group)


def _trying(node: exp.TryCast) -> Node:
    """A cast takes 12 from `12 EUR`, and inside CREATE TABLE it fails on such text."""
    if not node.to.is_type(*exp.DataType.TEMPORAL_TYPES):
        return rewriting.guarded(node.this, NUMBER, exp.Cast(this=node.this.copy(), to=node.to))
    clock = sql.cast(sql.call("REGEXP_SUBSTR", node.this.copy(), CLOCK_READING), "TIMESTAMP")
    return rewriting.guarded(node.this, VALID_TIME, exp.Cast(this=clock, to=node.to))


def _plus(time: Node, count: Node, unit: str) -> Node:
    return sql.call("TIMESTAMPADD", exp.var(unit), count, time)


def _microseconds(time: Node) -> Node:
    return sql.call("TIMESTAMPDIFF", exp.var("MICROSECOND"), sql.value(_EPOCH), time)


def _in_utc(node: exp.AtTimeZone) -> Node:
    """A TIMESTAMP is stored as the seconds since 1970, and only shown in the session's zone."""
    if node.meta.get("back"):
        return sql.call("FROM_UNIXTIME", _microseconds(node.this) * exp.Literal.number("0.000001"))
    count = sql.call("UNIX_TIMESTAMP", node.this) * 1_000_000
    return _plus(sql.value(_EPOCH), count, "MICROSECOND")


def _in_zone(node: exp.ConvertTimezone) -> Node:
    """CONVERT_TZ gives NULL on a server whose tables of zones were never filled."""
    time = node.args["timestamp"]
    return _plus(time, zone_shift(node, time), "SECOND")


def _shifted(node: exp.Add | exp.Sub) -> Node:
    shift = rewriting.time_shift(node)
    return node if shift is None else _plus(node.this, *shift)


def _extreme(node: exp.Greatest | exp.Least) -> Node:
    """Theirs are NULL if any argument is, so each falls back on the others."""
    if not node.args.get("ignore_nulls"):
        return node
    parts = [node.this, *node.expressions]
    known = [part for part in parts if rewriting.is_number(part)][:1]
    filled = (
        part
        if rewriting.is_number(part)
        else sql.call(
            "COALESCE", *(o.copy() for o in [part, *(known or parts[:at] + parts[at + 1 :])])
        )
        for at, part in enumerate(parts)
    )
    return sql.call(node.key.upper(), *filled)


def _as_real(node: exp.Div | exp.Avg) -> Node:
    """Of whole numbers and decimals, they keep only four more digits."""
    node.set("this", sql.cast(node.this, "DOUBLE"))
    return node


def _window(node: exp.Window) -> Node:
    """Beside a RANGE there is no room for the further key that would sort NULLs last."""
    if node.args.get("spec") and node.args.get("order"):
        for key in node.args["order"].expressions:
            key.set("nulls_first", not key.args.get("desc"))
    return node


def _cast(node: exp.Cast) -> Node:
    if node.to.is_type("TIMESTAMP"):
        return exp.Cast(this=node.this, to=exp.DataType.build("DATETIME(6)"))
    if node.to.is_type("TEXT"):  # Or it would take the session's collation, which ignores case.
        text = exp.DataType(
            this=exp.DataType.Type.USERDEFINED, kind=exp.var("CHAR CHARSET utf8mb4")
        )
        return exp.Collate(
            this=exp.Cast(this=node.this, to=text), expression=exp.var("utf8mb4_bin")
        )
    if node.to.is_type("DOUBLE") and node.this.is_string:  # There is no infinity, and no NaN.
        number = {"Infinity": math.inf, "-Infinity": -math.inf, "NaN": math.nan}.get(node.name, 0)
        if math.isnan(number):
            return exp.Null()
        return sql.value(math.copysign(sys.float_info.max, number)) if number else node
    return node


def _literal(node: exp.Literal) -> Node:
    """`sql_mode` decides whether a backslash escapes, so text that needs one is written in hex."""
    if not node.is_string or not any(c == "\\" or c < " " for c in node.name):
        return node
    return exp.Introducer(this="_utf8mb4", expression=exp.var(f"X'{node.name.encode().hex()}'"))


def _with_few_ctes(tree: Node) -> Node:
    """Each further 64 go into a subquery, which sees those before them."""
    clause = tree.args.get("with_")
    if clause is None or len(clause.expressions) <= _MOST_CTES:
        return tree
    first = clause.expressions[:_MOST_CTES]
    clause.set("expressions", clause.expressions[_MOST_CTES:])
    outer = exp.select(exp.Star()).from_(sql.subquery(_with_few_ctes(tree), "scores"), copy=False)
    outer.set("with_", exp.With(expressions=first))
    return outer


_MEANINGS: rewriting.Rewrites = {
    exp.TryCast: _trying,
    exp.AtTimeZone: _in_utc,
    exp.ConvertTimezone: _in_zone,
    exp.CurrentTimestamp: lambda node: sql.call("UTC_TIMESTAMP", 6),
    exp.UnixToTime: lambda node: _plus(sql.value(_EPOCH), node.this * 1000, "MICROSECOND"),
    exp.Add: _shifted,
    exp.Sub: _shifted,
    exp.Greatest: _extreme,
    exp.Least: _extreme,
    exp.Div: _as_real,
    exp.Avg: _as_real,
    exp.Round: rewriting.rounded_away_from_zero,
    exp.Trim: rewriting.trimmed_by_pattern,
    exp.Window: _window,
    exp.Collate: lambda node: node.this,  # A cast to text, which gets its collation below.
}
_SPELLINGS: rewriting.Rewrites = {
    exp.Cast: _cast,
    exp.Literal: _literal,
    exp.RegexpLike: lambda node: exp.Paren(
        this=sql.call("REGEXP_INSTR", node.this, node.expression) > 0
    ),
}
"""These come second, since the others make casts and literals too."""
