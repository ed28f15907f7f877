"""What several dialects share in changing a portable tree."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TypeAlias

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node

Rewrites: TypeAlias = Mapping[type, Callable[[Node], Node]]
"""For a class of node, what takes its place. That may be, or hold, the node itself."""


def rewritten(tree: Node, rewrites: Rewrites) -> Node:
    """From the leaves up. The tree is changed, and what a rewrite makes is not rewritten."""
    for node in reversed(list(tree.walk())):
        if rewrite := rewrites.get(type(node)):
            sql.wrap(node, rewrite)
    return tree


def guarded(text: Node, pattern: str, conversion: Node) -> Node:
    """The conversion where the text fits the pattern, and else NULL."""
    fits = exp.RegexpLike(this=sql.cast(text, "TEXT"), expression=sql.value(f"^ *{pattern} *$"))
    return sql.case([(fits, conversion)])


def is_number(node: Node) -> bool:
    """Whether it is a number that is written out."""
    return isinstance(node, exp.Literal | exp.Neg) and node.is_number


def time_shift(node: exp.Add | exp.Sub) -> tuple[Node, str] | None:
    """The number of units that it adds to a time, and the unit. None if it is a sum of numbers."""
    span, factor = node.expression, None
    if isinstance(span, exp.Mul):
        span, factor = span.expression, span.this
    if not isinstance(span, exp.Interval):
        return None
    count = sql.value(int(span.name) * (-1 if isinstance(node, exp.Sub) else 1))
    return count if factor is None else factor * count, span.text("unit")


def rounded_away_from_zero(node: exp.Round) -> Node:
    """For an engine that rounds half of a real to the even neighbour.

    Decimals are rounded as usual. So are those of our own sums, where a tie hardly matters.
    """
    digits = node.args.get("decimals")
    is_decimal = any(kind.is_type("DECIMAL") for kind in node.this.find_all(exp.DataType))
    if is_decimal or (digits is not None and digits.name != "0"):
        return node
    size = exp.Floor(this=exp.Abs(this=node.this.copy()) + 0.5)
    return exp.Paren(this=exp.Sign(this=node.this) * size)


def trimmed_by_pattern(node: exp.Trim) -> Node:
    """For an engine whose TRIM takes a word, or bytes, rather than a set of characters."""
    if node.expression is None:
        return node
    pieces = node.expression.find_all(exp.Literal, bfs=False)
    characters = "".join(p.name if p.is_string else chr(int(p.name)) for p in pieces)
    codes = "".join(f"\\x{{{ord(character):x}}}" for character in characters)
    ends = {"LEADING": f"^[{codes}]+", "TRAILING": f"[{codes}]+$"}
    pattern = ends.get(node.text("position").upper(), "|".join(ends.values()))
    return sql.call("REGEXP_REPLACE", node.this, pattern, "")
