"""Where a portable tree must change to mean the same in Spark."""

from __future__ import annotations

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node


def for_spark(tree: Node) -> Node:
    """Spark's FLOOR gives a 64-bit integer, and so cuts off a large real. Changes the tree."""
    for node in list(tree.find_all(exp.Floor)):
        if isinstance(node.parent, exp.Cast) and node.parent.to.is_type("DOUBLE"):
            real = exp.Paren(this=node.this)
            fraction = exp.Anonymous(this="PMOD", expressions=[real.copy(), sql.value(1)])
            node.replace(exp.Sub(this=real, expression=fraction))
    for node in list(tree.find_all(exp.StrToTime)):
        if node.args.get("safe"):
            pattern = exp.StrToTime(this=sql.value(""), format=node.args["format"]).sql("spark")
            spelled = sql.value(pattern[pattern.index(", '") + 3 : -2].replace("\\'", "'"))
            node.replace(exp.Anonymous(this="TRY_TO_TIMESTAMP", expressions=[node.this, spelled]))
    return tree
