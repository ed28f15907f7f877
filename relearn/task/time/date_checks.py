"""Asks the database what a table's dates are like, where their names cannot tell."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend
from relearn.backends.sql import Node
from relearn.catalog.columns.profiling import one_value_in
from relearn.catalog.dates.roles import is_date
from relearn.catalog.layout import StoredColumn, StoredTable
from relearn.catalog.rows import computation, interval, origin, read_table
from relearn.task.time.row_samples import SAMPLE_ROWS, as_floats

_ROWS_EXAMINED = 200_000
"""Enough to tell shares to a fraction of a percent, and quick on a table of any size."""
_YEARS = range(1800, 2200)


class Order(NamedTuple):
    """In how many rows one time comes before another, of the rows that have `both`."""

    rows: int
    both: int
    earlier: int = 0
    later: int = 0
    much_earlier: int = 0


class Repeats(NamedTuple):
    """How many different keys, times, and pairs of the two a table has."""

    keys: int
    times: int
    pairs: int


class DateChecks:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def compare(
        self, table: StoredTable, first: StoredColumn, second: StoredColumn, days: int = 0
    ) -> Order:
        """How `first` lies to `second`. A date is much earlier if it is so by more than `days`."""
        one, other = sql.column("c0"), sql.column("c1")
        tests: list[Node] = [sql.all_of([sql.not_null(one.copy()), sql.not_null(other.copy())])]
        if is_date(first) == is_date(second):
            margin: Node = other.copy()
            if is_date(first):
                grace = interval(days, "DAY")
                margin = exp.Sub(this=sql.cast(margin, "TIMESTAMP"), expression=grace)
            tests.append(exp.LT(this=one.copy(), expression=other.copy()))
            tests.append(exp.GT(this=one.copy(), expression=other.copy()))
            tests.append(exp.LT(this=one.copy(), expression=margin))
        counts = self._summarise(table, [first, second], [sql.count_rows(), *map(_count, tests)])
        return Order(*counts)

    def holds_years(self, table: StoredTable, column: StoredColumn) -> bool:
        if column.data_type not in ("integer", "real"):
            return False
        ends = [exp.Min(this=sql.column("c0")), exp.Max(this=sql.column("c0"))]
        return all(end in _YEARS for end in self._summarise(table, [column], ends))

    def holds_whole_days(self, table: StoredTable, column: StoredColumn) -> bool:
        """Data frames and spreadsheets keep a plain date as a timestamp at midnight."""
        if column.data_type == "date":
            return True
        if (made := computation(column.reading)) and made.operation != "real":
            return False
        holder, name, how = origin(table.name, column.name, column.reading)
        time = sql.column("c0")
        has_time = exp.NEQ(this=time, expression=sql.cast(time.copy(), "DATE"))
        rows = sql.subquery(read_table(holder, {"c0": (name, how)}), "times")
        first = sql.select({"found": sql.value(1)}, rows, where=[has_time]).limit(1)
        return not len(self._backend.query(first))

    def holds_first_days(self, table: StoredTable, column: StoredColumn) -> bool:
        day = exp.Extract(this=exp.var("DAY"), expression=sql.column("c0"))
        return bool(self._summarise(table, [column], [exp.Max(this=day)])[0] == 1)

    def first_dates(self, table: StoredTable, key: StoredColumn, date: StoredColumn) -> np.ndarray:
        """The day of each key's first row, for a sample of the keys."""
        reads = {"key": (key.name, key.reading), "time": (date.name, date.reading)}
        where: list[Node] = [sql.not_null(sql.column(name)) for name in reads]
        if (one_in := (key.distinct or 0) // SAMPLE_ROWS) > 1:
            where.append(one_value_in(one_in, sql.column("key"), key.data_type == "integer"))
        rows = sql.subquery(read_table(table.name, reads), "events")
        first = {"first": exp.Min(this=sql.column("time"))}
        query = sql.select(first, rows, where=where, group=[sql.column("key")])
        return as_floats(self._backend.query(query)["first"])

    def repeats(self, table: StoredTable, key: StoredColumn, time: StoredColumn) -> Repeats:
        reads = {"key": (key.name, key.reading), "time": (time.name, time.reading)}
        columns = {name: sql.column(name) for name in reads}
        known = [sql.not_null(sql.column(name)) for name in reads]
        rows = sql.subquery(read_table(table.name, reads), "labels")
        pairs = sql.subquery(sql.select(columns, rows, where=known, distinct=True), "pairs")
        counts = {n: exp.Count(this=exp.Distinct(expressions=[sql.column(n)])) for n in reads}
        found = self._backend.query(sql.select(counts | {"pairs": sql.count_rows()}, pairs))
        return Repeats(*(column[0].as_py() for column in found.columns))

    def _summarise(
        self, table: StoredTable, columns: list[StoredColumn], summaries: list[Node]
    ) -> list[Any]:
        rows = _examined(table, columns)
        query = sql.select({f"s{n}": summary for n, summary in enumerate(summaries)}, rows)
        return [column[0].as_py() for column in self._backend.query(query).columns]


def _examined(table: StoredTable, columns: list[StoredColumn]) -> Node:
    """A table's first rows, with these columns as `c0`, `c1` and so on."""
    reads = {f"c{n}": (column.name, column.reading) for n, column in enumerate(columns)}
    return sql.subquery(read_table(table.name, reads).limit(_ROWS_EXAMINED), "examined")


def _count(test: Node) -> Node:
    return exp.Count(this=sql.case([(test, sql.value(1))]))
