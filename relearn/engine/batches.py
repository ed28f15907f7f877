"""Sends many queries in few statements, where a round trip is dear."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend, DataType
from relearn.catalog.reading import SQL_TYPES
from relearn.catalog.schema import Catalog


class TypedQuery(NamedTuple):
    select: exp.Query
    columns: Mapping[str, DataType]


def run_all(catalog: Catalog, queries: Iterable[TypedQuery]) -> Generator[pa.Table, None, None]:
    """Each query's result, in order. Queries are drawn only a little ahead of their results."""
    backend, queries = catalog.backend, iter(queries)
    if backend.queries_per_statement == 1 and catalog.is_small:
        yield from backend.query_planned(query.select for query in queries)
        return
    while batch := list(itertools.islice(queries, backend.queries_per_statement)):
        if len(batch) == 1:
            yield backend.query(batch[0].select)
        else:
            yield from _run_united(backend, batch)


def _slots(query: TypedQuery) -> dict[str, str]:
    """The column of the union that carries each of the query's: one of the same SQL type."""
    used: Counter[str] = Counter()
    slots = {}
    for name, data_type in query.columns.items():
        sql_type = SQL_TYPES.get(data_type, "TEXT")
        slots[f"{sql_type}_{used[sql_type]}"] = name
        used[sql_type] += 1
    return slots


def _run_united(backend: Backend, batch: Sequence[TypedQuery]) -> Iterator[pa.Table]:
    placements = [_slots(query) for query in batch]
    slots = sorted({slot for placement in placements for slot in placement})
    branches = []
    for number, (query, placement) in enumerate(zip(batch, placements, strict=True)):
        columns = {"query": sql.value(number)}
        for slot in slots:
            node = sql.column(placement[slot]) if slot in placement else exp.Null()
            columns[slot] = sql.cast(node, slot.split("_")[0])
        branches.append(sql.select(columns, sql.subquery(query.select, "q")))
    united = backend.query(sql.union_all(branches))
    for number, placement in enumerate(placements):
        mine = united.select(list(placement)).filter(pc.equal(united["query"], number))
        yield mine.rename_columns(list(placement.values()))
