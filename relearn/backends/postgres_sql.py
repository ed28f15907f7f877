"""Where a portable tree must change to mean the same in PostgreSQL."""

from __future__ import annotations

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.rewriting import guarded
from relearn.backends.sql import Node
from relearn.backends.time_patterns import (
    VALID_TIME,
    TimePattern,
    timestamp_of,
    with_times_by_pattern,
)
from relearn.logic.values import NUMBER

LONGEST_NAME = 63
"""In bytes. PostgreSQL cuts a longer one short without an error."""


def _timestamp(text: Node, pattern: TimePattern) -> Node:
    """In a subquery, so that the pattern is matched once for all its groups."""
    groups = exp.Table(
        this=sql.call("REGEXP_MATCH", text, pattern.regex),
        alias=exp.TableAlias(this=sql.name("_time"), columns=[sql.name("groups")]),
    )

    def group(number: int) -> Node:
        # sqlglot counts from 0, and adds the 1 for PostgreSQL.
        return exp.Bracket(this=sql.column("groups", "_time"), expressions=[sql.value(number - 1)])

    return exp.Subquery(this=sql.select({"time": timestamp_of(pattern, group)}, groups))


def for_postgres(tree: Node) -> Node:
    """PostgreSQL has no conversion that gives NULL on bad text, so each is guarded by a pattern.

    The tree is changed in place.
    """
    for days in reversed(list(tree.find_all(exp.DateDiff))):
        # Ours are always between dates, and subtracting those is far faster than by way of seconds.
        days.replace(exp.Paren(this=exp.Sub(this=days.this, expression=days.expression)))
    for span in reversed(list(tree.find_all(exp.TimestampDiff))):
        # Ours are always in microseconds.
        elapsed = exp.Sub(this=span.this, expression=span.expression)
        seconds = exp.Anonymous(this="DATE_PART", expressions=[sql.value("epoch"), elapsed])
        span.replace(exp.Round(this=exp.Mul(this=seconds, expression=sql.value(1_000_000))))
    for moment in list(tree.find_all(exp.UnixToTime, exp.CurrentTimestamp)):
        sql.wrap(moment, lambda zoned: exp.Paren(this=sql.in_utc(zoned)))
    for lower in list(tree.find_all(exp.Lower)):
        if isinstance(lower.this, exp.Cast | exp.Trim):  # In byte order, LOWER knows only A to Z.
            lower.set("this", exp.Collate(this=lower.this, expression=sql.name("default")))
            sql.wrap(lower, sql.in_byte_order)
    tree = with_times_by_pattern(tree, "PostgreSQL", _timestamp)
    for node in reversed(list(tree.find_all(exp.TryCast))):
        is_time = node.to.is_type(*exp.DataType.TEMPORAL_TYPES)
        conversion: Node = exp.Cast(this=node.this.copy(), to=node.to.copy())
        node.replace(guarded(node.this.copy(), VALID_TIME if is_time else NUMBER, conversion))
    return tree
