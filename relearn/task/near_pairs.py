"""The pairs of entities that a short path of joins connects.

Among billions of pairs, a uniform sample holds almost none of these, and a rule that follows such
a path would seem never to be wrong. So they are sampled apart, with weights of their own.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend
from relearn.backends.sql import Node
from relearn.catalog.join_graph import Crossing, JoinGraph
from relearn.catalog.predicates import Predicate
from relearn.catalog.profile import single_rows
from relearn.catalog.rows import read_table

_MOST_PATHS = 24
"""Each path costs two queries. Pairs on further paths are left to the uniform sample."""
_MOST_PAIRS = 3_000_000
"""A path that joins more rows than this is left to the uniform sample."""


def _columns(step: Crossing, side: str) -> dict[str, str]:
    """The key columns at a crossing's start (`s`) or end (`e`), by the alias that each gets."""
    argument = step.start if side == "s" else step.end
    return {f"{side}{n}": name for n, name in enumerate(argument.columns)}


def _rows(step: Crossing) -> Node:
    columns = _columns(step, "s") | _columns(step, "e")
    read = {alias: (name, dict(step.reading).get(name, "")) for alias, name in columns.items()}
    return read_table(step.table, read).distinct(copy=False)


def _join(path: tuple[Crossing, ...], outputs: dict[str, Node], left: Node, right: Node) -> Node:
    pairs = zip(_columns(path[0], "e"), _columns(path[1], "s"), strict=True)
    on = sql.all_of(
        exp.EQ(this=sql.column(a, "a"), expression=sql.column(b, "b")) for a, b in pairs
    )
    joins = [exp.Join(this=sql.subquery(right, "b"), on=on)]
    return sql.select(outputs, sql.subquery(left, "a"), joins=joins)


def _size_query(path: tuple[Crossing, ...]) -> Node:
    if len(path) == 1:
        return sql.select({"n": sql.count_rows()}, sql.table(path[0].table))

    def degrees(step: Crossing, side: str) -> Node:
        keys: dict[str, Node] = {name: sql.column(name) for name in _columns(step, side)}
        outputs = keys | {"n": sql.cast(sql.count_rows(), "DOUBLE")}
        return sql.select(outputs, sql.subquery(_rows(step), "r"), group=map(sql.column, keys))

    product = exp.Mul(this=sql.column("n", "a"), expression=sql.column("n", "b"))
    return _join(path, {"n": exp.Sum(this=product)}, degrees(path[0], "e"), degrees(path[1], "s"))


def _pairs_query(path: tuple[Crossing, ...]) -> Node:
    if len(path) == 1:
        return _rows(path[0])
    outputs: dict[str, Node] = {name: sql.column(name, "a") for name in _columns(path[0], "s")}
    outputs |= {name: sql.column(name, "b") for name in _columns(path[1], "e")}
    return _join(path, outputs, _rows(path[0]), _rows(path[1]))


def near_pairs(
    backend: Backend, predicates: Iterable[Predicate], start: str, end: str
) -> Iterator[pa.Table]:
    """For each path between two types, the smallest first, the keys at its two ends."""
    paths = JoinGraph(predicates).connections(start, end)[:_MOST_PATHS]
    sizes = [size or 0 for (size,) in single_rows(backend, [_size_query(path) for path in paths])]
    for size, number in sorted(zip(sizes, range(len(paths)), strict=True)):
        if 0 < size <= _MOST_PAIRS:
            yield backend.query(_pairs_query(paths[number]))
