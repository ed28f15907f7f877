"""Samples and order statistics of a query's rows, which come out the same on every backend."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import DataType
from relearn.backends.sql import Node
from relearn.engine.batches import TypedQuery

GROUP_SIZE = "_size"
_PLACE, _COPIES = "_place", "_copies"


def spread_places(size: int, most: int) -> np.ndarray:
    """`most` evenly spread positions among `size`, or all of them.

    >>> spread_places(10, 4).tolist()
    [0, 3, 5, 8]
    """
    return np.arange(size) if size <= most else -(-np.arange(most) * size // most)


def spread_rows(rows: TypedQuery, groups: Sequence[str], most: int, dialect: str) -> TypedQuery:
    """Of each group's rows in sorted order, those at `spread_places`, with the `GROUP_SIZE`."""
    partition = [sql.column(name) for name in groups]
    others = {name: kind for name, kind in rows.columns.items() if name not in groups}
    order = _ascending(others or rows.columns, dialect)
    numbered = {name: sql.column(name) for name in rows.columns} | {
        _PLACE: exp.Window(this=exp.RowNumber(), partition_by=partition or None, order=order),
        GROUP_SIZE: exp.Window(
            this=sql.count_rows(), partition_by=[c.copy() for c in partition] or None
        ),
    }
    before = exp.Paren(this=exp.Sub(this=_whole(_PLACE), expression=sql.value(1)))
    scaled = exp.Paren(this=exp.Mul(this=before, expression=sql.value(most)))
    is_kept = exp.LT(
        this=exp.Mod(this=scaled, expression=_whole(GROUP_SIZE)), expression=sql.value(most)
    )
    source = sql.subquery(sql.select(numbered, sql.subquery(rows.select, "q")), "numbered")
    columns: dict[str, DataType] = {**rows.columns, GROUP_SIZE: "integer"}
    return TypedQuery(
        sql.select({name: sql.column(name) for name in columns}, source, where=[is_kept]), columns
    )


def commonest(rows: TypedQuery, column: str, most: int, dialect: str) -> exp.Select:
    """A column's `most` commonest values. Of equally common ones, the lowest come first."""
    order = _ascending({column: rows.columns[column]}, dialect)
    order.set("expressions", [exp.Ordered(this=sql.column(_COPIES), desc=True), *order.expressions])
    query = sql.select({column: sql.column(column)}, _tally(rows.select, column))
    query.set("order", order)
    query.set("limit", exp.Limit(expression=sql.value(most)))
    return query


def quantiles(numbers: exp.Query, column: str, shares: Sequence[float]) -> exp.Select:
    """One row: `distinct` values, the `second` lowest, and a column `q0`, `q1`... per share.

    A quantile is numpy's with `method="higher"`. The column must hold no NULL.
    """
    order = exp.Order(expressions=[exp.Ordered(this=sql.column(column))])
    running = {
        column: sql.column(column),
        _PLACE: exp.Window(this=exp.RowNumber(), order=order),
        _COPIES: exp.Window(this=exp.Sum(this=sql.column(_COPIES)), order=order.copy()),
        GROUP_SIZE: exp.Window(this=exp.Sum(this=sql.column(_COPIES))),
    }

    def lowest(condition: Node) -> Node:
        return exp.Min(this=sql.case([(condition, sql.column(column))]))

    found = {"distinct": sql.count_rows()} | {
        "second": lowest(exp.GT(this=sql.column(_PLACE), expression=sql.value(1)))
    }
    for number, share in enumerate(shares):
        last = exp.Sub(this=sql.column(GROUP_SIZE), expression=sql.value(1))
        place = exp.Mul(
            this=sql.cast(last, "DOUBLE"), expression=sql.cast(sql.value(share), "DOUBLE")
        )
        passed = exp.GT(
            this=sql.cast(sql.column(_COPIES), "DOUBLE"), expression=exp.Ceil(this=place)
        )
        found[f"q{number}"] = lowest(passed)
    return sql.select(found, sql.subquery(sql.select(running, _tally(numbers, column)), "running"))


def _tally(rows: exp.Query, column: str) -> Node:
    counts = {column: sql.column(column), _COPIES: sql.count_rows()}
    grouped = sql.select(counts, sql.subquery(rows, "q"), group=[sql.column(column)])
    return sql.subquery(grouped, "tally")


def _whole(column: str) -> Node:
    return sql.cast(sql.column(column), "BIGINT")


def _ascending(columns: Mapping[str, DataType], dialect: str) -> exp.Order:
    """Text is put in the order of its bytes, as Arrow has it, and not in that of a language."""

    def key(name: str) -> Node:
        if columns[name] == "text" and dialect == "postgres":
            return exp.Collate(this=sql.cast(sql.column(name), "TEXT"), expression=sql.name("C"))
        if columns[name] == "text" and dialect == "mysql":
            return sql.cast(sql.column(name), "BINARY")
        return sql.column(name)

    return exp.Order(expressions=[exp.Ordered(this=key(name)) for name in columns])
