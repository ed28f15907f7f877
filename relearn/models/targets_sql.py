"""The queries of several targets as one."""

from __future__ import annotations

from collections.abc import Sequence

from sqlglot import exp

from relearn.backends import sql
from relearn.task.spec import Target


def united_query(
    queries: Sequence[tuple[Target, exp.Query]], values: Sequence[str] = ("probability",)
) -> exp.Query:
    """Several targets' rows under a `predicate` column. Keys are text, and NULL where not used."""
    keys = dict.fromkeys(name for target, _ in queries for name in target.key_columns)
    selects = []
    for target, query in queries:
        columns = {"predicate": sql.value(target.head.predicate)}
        for name in keys:
            cell = sql.column(name) if name in target.key_columns else sql.value(None)
            columns[name] = sql.cast(cell, "TEXT")
        columns |= {name: sql.column(name) for name in values}
        selects.append(sql.select(columns, sql.subquery(query, "scores")))
    everything = {name: sql.column(name) for name in ("predicate", *keys, *values)}
    return sql.select(everything, sql.subquery(sql.union_all(selects), "predicates"))
