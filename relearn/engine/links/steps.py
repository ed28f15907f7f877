"""Short ways to write the steps of a query on links, whose own columns have names that we chose."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TypeAlias

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.backends.sql import Node
from relearn.engine.windows.time_scale import quotient

Keep: TypeAlias = Callable[[str, exp.Query], TableName]
"""Makes a query readable under a name like the one wished for: as a work table, or as a CTE."""


def col(path: str) -> Node:
    """The column `name`, or `source.name`."""
    source, _, name = path.rpartition(".")
    return sql.column(name, source or None)


def cols(*paths: str) -> dict[str, Node]:
    """These columns, each under its own name."""
    return {path.rpartition(".")[2]: col(path) for path in paths}


def real(node: Node) -> Node:
    return sql.cast(node, "DOUBLE")


def ratio(dividend: Node, divisor: Node) -> Node:
    """A double, or NULL where the divisor is 0."""
    return quotient(real(dividend), exp.Nullif(this=real(divisor), expression=sql.value(0)))


def or_zero(node: Node) -> Node:
    return sql.coalesce(node, sql.value(0))


def when(condition: Node, value: Node = None) -> Node:
    """The value, or else 1, where the condition holds. Elsewhere 0."""
    return sql.case([(condition, sql.value(1) if value is None else value)], sql.value(0))


def total(node: Node) -> Node:
    """A sum as a double, since engines differ in the type that they give a sum of integers."""
    return real(exp.Sum(this=node))


def source(step: TableName | exp.Query, alias: str) -> Node:
    return sql.table(step, alias) if isinstance(step, TableName) else sql.subquery(step, alias)


def join(
    step: TableName | exp.Query, alias: str, on: Mapping[str, str], *, left: bool = False
) -> exp.Join:
    """`on` maps the step's own columns to those that they must equal. Without any, all pairs."""
    condition = sql.all_of(sql.column(own, alias).eq(col(other)) for own, other in on.items())
    if condition is None:
        return exp.Join(this=source(step, alias), kind="CROSS")
    return exp.Join(this=source(step, alias), on=condition, side="LEFT" if left else None)


def grouped(
    keys: Mapping[str, Node],
    values: Mapping[str, Node],
    rows: Node,
    joins: Iterable[exp.Join] = (),
    where: Iterable[Node] = (),
) -> exp.Select:
    group = [key.copy() for key in keys.values()]
    return sql.select({**keys, **values}, rows, joins=joins, where=where, group=group)


def over(function: Node, partition: Iterable[str], order: Iterable[exp.Ordered] = ()) -> Node:
    by = list(order)
    return exp.Window(
        this=function,
        partition_by=[col(name) for name in partition],
        order=exp.Order(expressions=by) if by else None,
    )


def place(partition: Iterable[str], highest: Iterable[Node], then: Iterable[Node]) -> Node:
    """Each row's place from 1 within its partition: by `highest` downwards, `then` upwards."""
    order = [exp.Ordered(this=node, desc=True) for node in highest]
    return over(exp.RowNumber(), partition, [*order, *(exp.Ordered(this=node) for node in then)])


def best(query: exp.Select, within: str, by: str, tie: str, count: int) -> exp.Select:
    """The `count` rows with the highest `by` for each value of `within`, with their `place`."""
    names = query.named_selects
    placed = cols(*names) | {"place": place([within], [col(by)], [col(tie)])}
    ranked = sql.select(placed, source(query, "unranked"))
    return sql.select(cols(*placed), source(ranked, "ranked"), where=[col("place") <= count])


def best_with_bar(query: exp.Select, within: str, by: str, tie: str, count: int) -> exp.Select:
    """As `best`, with the `bar` that a row had to pass: the value of the first one left out."""
    names = query.named_selects
    runner_up = exp.Max(this=when(col("place") > count, col(by)))
    barred = sql.select(
        cols(*names, "place") | {"bar": over(runner_up, [within])},
        source(best(query, within, by, tie, count + 1), "leading"),
    )
    return sql.select(cols(*names, "bar"), source(barred, "barred"), where=[col("place") <= count])


def shuffled(first: Node, second: Node) -> Node:
    """A number that orders pairs of whole numbers as if by chance, and alike on every engine."""
    prime = 1_000_003  # Its square is far inside a 64-bit integer.
    mixed = (sql.cast(first, "BIGINT") * 7919 + sql.cast(second, "BIGINT") * 104_729) % prime
    return (mixed * mixed) % prime
