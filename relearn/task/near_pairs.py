"""The pairs of entities that a short path of joins connects.

Among billions of pairs, a uniform sample holds almost none of these, and a rule that follows such
a path would seem never to be wrong. So they are sampled apart, with weights of their own.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend, TableName
from relearn.backends.sql import Node
from relearn.catalog.predicates import Argument, Predicate
from relearn.catalog.profile import single_rows
from relearn.catalog.reading import read_column

_MOST_PATHS = 24
_MOST_PAIRS = 3_000_000
"""A path that joins more rows than this is left to the uniform sample."""


class _Step(NamedTuple):
    """From one key of a table's row to another key of the same row."""

    table: TableName
    reading: tuple[tuple[str, str], ...]
    start: Argument
    end: Argument

    def rows(self) -> Node:
        outputs = {
            f"{side}{n}": read_column(name, self.reading)
            for side, argument in (("s", self.start), ("e", self.end))
            for n, name in enumerate(argument.columns)
        }
        return sql.select(outputs, sql.table(self.table), distinct=True)

    def names(self, side: str) -> list[str]:
        return [f"{side}{n}" for n in range(len((self.start if side == "s" else self.end).columns))]


def _steps(predicates: Iterable[Predicate]) -> Iterator[_Step]:
    keys: dict[TableName, dict[Argument, None]] = {}
    readings: dict[TableName, dict[str, str]] = {}
    for predicate in predicates:
        own = (a for a in predicate.arguments if a.kind == "identifier" and a.columns)
        keys.setdefault(predicate.table, {}).update(dict.fromkeys(own))
        readings.setdefault(predicate.table, {}).update(predicate.reading)
    for table, arguments in keys.items():
        for start, end in itertools.permutations(arguments, 2):
            yield _Step(table, tuple(readings[table].items()), start, end)


def _paths(steps: Sequence[_Step], start: str, end: str) -> list[tuple[_Step, ...]]:
    leaving = [step for step in steps if step.start.type == start]
    arriving = [step for step in steps if step.end.type == end]
    direct: list[tuple[_Step, ...]] = [(step,) for step in leaving if step.end.type == end]
    longer = [(a, b) for a in leaving for b in arriving if a.end.type == b.start.type]
    return [*direct, *longer][:_MOST_PATHS]


def _join(path: tuple[_Step, ...], outputs: dict[str, Node], left: Node, right: Node) -> Node:
    pairs = zip(path[0].names("e"), path[1].names("s"), strict=True)
    on = sql.all_of(
        exp.EQ(this=sql.column(a, "a"), expression=sql.column(b, "b")) for a, b in pairs
    )
    joins = [exp.Join(this=sql.subquery(right, "b"), on=on)]
    return sql.select(outputs, sql.subquery(left, "a"), joins=joins)


def _size_query(path: tuple[_Step, ...]) -> Node:
    if len(path) == 1:
        return sql.select({"n": sql.count_rows()}, sql.table(path[0].table))

    def degrees(step: _Step, side: str) -> Node:
        keys: dict[str, Node] = {name: sql.column(name) for name in step.names(side)}
        outputs = keys | {"n": sql.cast(sql.count_rows(), "DOUBLE")}
        return sql.select(outputs, sql.subquery(step.rows(), "r"), group=map(sql.column, keys))

    product = exp.Mul(this=sql.column("n", "a"), expression=sql.column("n", "b"))
    return _join(path, {"n": exp.Sum(this=product)}, degrees(path[0], "e"), degrees(path[1], "s"))


def _pairs_query(path: tuple[_Step, ...]) -> Node:
    if len(path) == 1:
        return path[0].rows()
    outputs: dict[str, Node] = {name: sql.column(name, "a") for name in path[0].names("s")}
    outputs |= {name: sql.column(name, "b") for name in path[1].names("e")}
    return _join(path, outputs, path[0].rows(), path[1].rows())


def near_pairs(
    backend: Backend, predicates: Iterable[Predicate], start: str, end: str
) -> Iterator[pa.Table]:
    """For each path between two types, the smallest first, the keys at its two ends."""
    paths = _paths(list(_steps(predicates)), start, end)
    sizes = [size or 0 for (size,) in single_rows(backend, [_size_query(path) for path in paths])]
    for size, number in sorted(zip(sizes, range(len(paths)), strict=True)):
        if 0 < size <= _MOST_PAIRS:
            yield backend.query(_pairs_query(paths[number]))
