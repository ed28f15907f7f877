"""Where a portable tree must change to mean the same in BigQuery."""

from __future__ import annotations

from sqlglot import exp

from relearn.backends.sql import Node


def for_bigquery(tree: Node) -> Node:
    """BigQuery reads a time in a zone only from a TIMESTAMP, and ours are DATETIMEs."""
    for node in reversed(list(tree.find_all(exp.ConvertTimezone))):
        instant = exp.Anonymous(this="TIMESTAMP", expressions=[node.args["timestamp"]])
        node.replace(exp.Anonymous(this="DATETIME", expressions=[instant, node.args["target_tz"]]))
    return tree
