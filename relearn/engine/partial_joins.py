"""Blocks: joins under construction, each with an estimate of its size."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.engine.expressions import Cell, compare
from relearn.logic.terms import Var

COUNT = "_count"


class Size:
    """A block's rows, and how many of them agree on a set of variables."""

    def __init__(
        self, rows: float, fan_out: Callable[[frozenset[Var]], float], largest_table: float = 0.0
    ) -> None:
        self.rows = rows
        self.largest_table = largest_table or rows
        self._measure = fan_out
        self._known: dict[frozenset[Var], float] = {}

    def fan_out(self, variables: frozenset[Var]) -> float:
        if variables not in self._known:
            measured = self._measure(variables) if variables and self.rows > 1 else self.rows
            self._known[variables] = max(1.0, min(measured, self.rows))
        return self._known[variables]


def joined_size(left: Size, lefts: frozenset[Var], right: Size, rights: frozenset[Var]) -> Size:
    shared = lefts & rights

    def fan_out(variables: frozenset[Var]) -> float:
        here, there = variables & lefts, variables & rights
        return min(
            left.fan_out(here) * right.fan_out(shared | there),
            right.fan_out(there) * left.fan_out(shared | here),
        )

    rows = min(left.rows * right.fan_out(shared), right.rows * left.fan_out(shared))
    return Size(rows, fan_out, max(left.largest_table, right.largest_table))


def grouped_size(inner: Size, keys: frozenset[Var], few_values: Mapping[Var, float]) -> Size:
    """`few_values` bounds the number of values of variables that are not join keys."""
    joins = frozenset(key for key in keys if key not in few_values)
    spread = math.prod(few_values[key] for key in keys - joins)

    def fan_out(variables: frozenset[Var]) -> float:
        if variables >= joins:
            return min(spread, inner.fan_out(variables & joins)) if spread > 1 else 1.0
        return inner.fan_out(variables & joins)

    # The fan-out leans to large groups, so its root errs on the side of too many groups.
    groups = inner.rows / math.sqrt(inner.fan_out(joins)) if joins else 1.0
    return Size(min(inner.rows, groups * spread), fan_out, inner.largest_table)


class FromItem(NamedTuple):
    alias: str
    node: Node


@dataclass(eq=False)
class Block:
    """The FROM and WHERE of a query. Each row stands for the product of `weights` groundings."""

    source: FromItem
    scope: dict[Var, tuple[Cell, ...]]
    size: Size
    joins: list[exp.Join] = field(default_factory=list)
    conditions: list[Node] = field(default_factory=list)
    weights: list[Cell] = field(default_factory=list)

    @property
    def variables(self) -> frozenset[Var]:
        return frozenset(self.scope)

    def joined(self, other: Block) -> Block:
        """The join of two blocks, neither of which may be used again. The SQL keeps the order of
        these calls, by brackets."""
        if other.joins and not self.joins:
            return other._joined(self, other.scope | self.scope)
        return self._joined(other, other.scope | self.scope)

    def _joined(self, other: Block, scope: dict[Var, tuple[Cell, ...]]) -> Block:
        links, conditions = [], self.conditions + other.conditions
        for variable, mine in self.scope.items():
            theirs = other.scope.get(variable)
            if theirs is None:
                continue
            if not mine or len(mine) != len(theirs):
                conditions.append(sql.value(False))
                continue
            links += [compare("=", right, left) for left, right in zip(mine, theirs, strict=True)]
        node, on = other.source.node, sql.all_of(links)
        if other.joins:
            node.set("joins", other.joins)
            node = exp.Subquery(this=node)
        return Block(
            self.source,
            scope,
            joined_size(self.size, self.variables, other.size, other.variables),
            [*self.joins, exp.Join(this=node, on=on, kind="CROSS" if on is None else None)],
            conditions,
            self.weights + other.weights,
        )

    def weighted(self, node: Node = None) -> Node:
        """`node` times the number of groundings that a row stands for; None if both are absent."""
        for weight in self.weights:
            node = weight.node() if node is None else exp.Mul(this=node, expression=weight.node())
        return node

    def groundings(self) -> Node:
        """The aggregate that counts groundings, in floating point so that it cannot overflow."""
        if self.weights:
            return exp.Sum(this=self.weighted())
        return sql.cast(sql.count_rows(), "DOUBLE")

    def total(self, variable: Var) -> Node:
        """The aggregate that sums a number over the groundings."""
        (cell,) = self.scope[variable]
        number = cell.node() if cell.data_type == "real" else sql.cast(cell.node(), "DOUBLE")
        return exp.Sum(this=self.weighted(number))

    def distinct_values(self, variable: Var) -> Node:
        values = exp.Distinct(expressions=[cell.node() for cell in self.scope[variable]])
        return sql.cast(exp.Count(this=values), "DOUBLE")

    def select(self, columns: Mapping[str, Node], group: Iterable[Node] = ()) -> exp.Select:
        """The query over this block, which is used up."""
        return sql.select(
            columns, self.source.node, joins=self.joins, where=self.conditions, group=group
        )

    def aggregated(self, keys: Mapping[str, Cell], measures: Mapping[str, Node]) -> exp.Select:
        """A row for each binding of the keys that occurs, with the measures over its rows."""
        columns = {name: cell.node() for name, cell in keys.items()}
        # A constant in GROUP BY would be read as a column's position.
        group = [node.copy() for node in columns.values() if node.find(exp.Column)]
        query = self.select({**columns, **measures}, group)
        if not group:
            occurs = exp.GT(this=sql.count_rows(), expression=sql.value(0))
            query.set("having", exp.Having(this=occurs))
        return query

    def median(self, keys: Mapping[str, Cell], variable: Var, name: str) -> exp.Select:
        """As `aggregated`, with the median of a number as the column `name`."""
        value = Cell("real", tree=sql.cast(self.scope[variable][0].node(), "DOUBLE"))
        counted = self.aggregated({**keys, "_value": value}, {COUNT: self.groundings()})
        return median_query(counted, list(keys), name)


def median_query(counted: exp.Select, keys: list[str], name: str) -> exp.Select:
    """The median for each key, from rows with a `_value` and how many groundings have it.

    Each database has a median of its own, but only some of those are exact.
    """

    def total(order: exp.Order | None) -> Node:
        groups = [sql.column(key) for key in keys]
        return exp.Window(this=exp.Sum(this=sql.column(COUNT)), partition_by=groups, order=order)

    def least(comparison: type[exp.Binary]) -> Node:
        is_past_half = comparison(this=sql.column("_so_far") * 2, expression=sql.column("_all"))
        return exp.Min(this=sql.case([(is_past_half, sql.column("_value"))]))

    rising = exp.Order(expressions=[exp.Ordered(this=sql.column("_value"))])
    ranks = {key: sql.column(key) for key in [*keys, "_value"]}
    ranks |= {"_so_far": total(rising), "_all": total(None)}
    ranked = sql.subquery(sql.select(ranks, sql.subquery(counted, "counted")), "ranked")
    middle = exp.Paren(this=least(exp.GTE) + least(exp.GT)) * sql.value(0.5)
    found = {key: sql.column(key) for key in keys} | {name: middle}
    return sql.select(found, ranked, group=[sql.column(key) for key in keys])


def column_names(variable: Var, width: int) -> list[str]:
    """A variable's columns in a result: its name, numbered for a composite key."""
    return [variable.name] if width == 1 else [f"{variable.name}#{i}" for i in range(width)]
