"""Score columns in SQL for many classes, and for several targets, which grow in step with them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.models.scoring import class_column
from relearn.task.spec import Target

# Engines limit a function's arguments and an expression's depth.
_WIDEST = 100


def class_stages(target: Target, strengths: Sequence[Node]) -> list[dict[str, Node]]:
    """Successive SELECT lists that turn a positive number per class into its probability."""
    prefix = "strength"
    while any(key.casefold().startswith(prefix) for key in target.key_columns):
        prefix = f"_{prefix}"
    names = [f"{prefix}_{k + 1}" for k in range(len(strengths))]
    total, best = f"{prefix}_total", f"{prefix}_best"

    def columns() -> list[Node]:
        return [sql.column(name) for name in names]

    def share(name: str) -> Node:
        return exp.Div(this=sql.column(name), expression=sql.column(total), typed=True)

    summed = dict(zip(names, columns(), strict=True))
    summed |= {total: _folded(columns(), _sum), best: _folded(columns(), _greatest)}
    likeliest = sql.case(zip(columns(), map(sql.value, target.classes), strict=True))
    likeliest.set("this", sql.column(best))
    scored = {"prediction": likeliest, "probability": share(best)}
    scored |= {class_column(v): share(name) for v, name in zip(target.classes, names, strict=True)}
    return [dict(zip(names, strengths, strict=True)), summed, scored]


def _folded(nodes: Sequence[Node], combine: Callable[[Sequence[Node]], Node]) -> Node:
    while len(nodes) > 1:
        groups = (nodes[start : start + _WIDEST] for start in range(0, len(nodes), _WIDEST))
        nodes = [combine(group) if len(group) > 1 else group[0] for group in groups]
    return nodes[0]


def _sum(nodes: Sequence[Node]) -> Node:
    total = nodes[0]
    for node in nodes[1:]:
        total = exp.Add(this=total, expression=node)
    return exp.Paren(this=total)


def _greatest(nodes: Sequence[Node]) -> Node:
    return exp.Greatest(this=nodes[0], expressions=list(nodes[1:]), ignore_nulls=True)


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
