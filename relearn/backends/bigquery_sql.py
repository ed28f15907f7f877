"""Where a portable tree must change to mean the same in BigQuery. Our times are DATETIMEs there."""

from __future__ import annotations

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.rewriting import Rewrites, rewritten
from relearn.backends.sql import Node
from relearn.backends.time_patterns import (
    TimePattern,
    timestamp_of,
    with_only_group,
    with_times_by_pattern,
)


def for_bigquery(tree: Node) -> Node:
    """Changes the tree."""
    tree = with_times_by_pattern(tree, "BigQuery", _timestamp)
    tree = rewritten(tree, _REWRITES)
    _keep_tables_and_columns_apart(tree)
    return tree


def _timestamp(text: Node, pattern: TimePattern) -> Node:
    def group(number: int) -> Node:
        captured = sql.call("REGEXP_EXTRACT", text.copy(), with_only_group(pattern.regex, number))
        return exp.Nullif(this=captured, expression=sql.value(""))

    return timestamp_of(pattern, group)


def _in_zone(node: exp.ConvertTimezone) -> Node:
    instant = sql.call("TIMESTAMP", node.args["timestamp"], node.args["source_tz"])
    return sql.call("DATETIME", instant, node.args["target_tz"])


def _decimal(kind: exp.DataType) -> Node:
    """A cast may name no precision, and NUMERIC alone holds 29 digits."""
    return exp.DataType.build("BIGDECIMAL") if kind.is_type("DECIMAL") else kind


def _remainder(node: exp.Mod) -> Node:
    """MOD takes no reals."""
    operands = (node.this, node.expression)
    if not any(isinstance(o, exp.Cast) and o.to.is_type("DOUBLE") for o in operands):
        return node
    dividend, divisor = (exp.Paren(this=operand) for operand in operands)
    times = sql.call("TRUNC", exp.Div(this=dividend.copy(), expression=divisor.copy()))
    return exp.Paren(
        this=exp.Sub(this=dividend, expression=exp.Mul(this=divisor, expression=times))
    )


def _difference(node: exp.TimestampDiff) -> Node:
    return sql.call("DATETIME_DIFF", node.this, node.expression, exp.var(node.text("unit")))


def _minutes(node: exp.Mul) -> Node:
    if not isinstance(node.expression, exp.Interval):
        return node
    return exp.Interval(this=exp.Paren(this=node.this), unit=node.expression.args["unit"])


def _interval(node: exp.Interval) -> Node:
    if not node.this.is_string:
        return node
    return exp.Interval(this=sql.value(int(node.name)), unit=node.args["unit"])


def _window(node: exp.Window) -> Node:
    """PARTITION BY takes no reals, and the tree does not tell which keys are.

    Beside a frame, NULLs can be sorted only in BigQuery's own order.
    """
    if node.args.get("spec") and node.args.get("order"):
        for key in node.args["order"].expressions:
            key.set("nulls_first", not key.args.get("desc"))
    node.set("partition_by", [sql.cast(key, "TEXT") for key in node.args.get("partition_by") or []])
    return node


_REWRITES: Rewrites = {
    exp.Window: _window,
    exp.ConvertTimezone: _in_zone,
    exp.AtTimeZone: lambda node: sql.cast(
        node.this, "TIMESTAMPTZ" if node.meta.get("back") else "TIMESTAMP"
    ),
    exp.CurrentTimestamp: lambda node: sql.call("CURRENT_DATETIME", "UTC"),
    exp.Collate: lambda node: node.this,  # Its text is compared by code point unless told not to.
    exp.DataType: _decimal,
    exp.Mod: _remainder,
    exp.TimestampDiff: _difference,
    exp.Mul: _minutes,
    exp.Interval: _interval,
}


def _keep_tables_and_columns_apart(tree: Node) -> None:
    """A bare name that is also its table's would stand for the whole row."""
    for select in tree.find_all(exp.Select):
        source = select.args.get("from_")
        if source is None or select.args.get("joins"):
            continue
        table = source.this.alias_or_name
        for column in select.find_all(exp.Column):
            is_bare = not column.table and column.parent_select is select
            if is_bare and column.name.casefold() == table.casefold():
                column.set("table", sql.name(table))
