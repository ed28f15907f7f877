"""The facts about given constants, as one example sees them: what saturation looks up."""

from __future__ import annotations

import datetime
import decimal
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.catalog.predicates import Argument, Predicate
from relearn.catalog.rows import read_table
from relearn.engine.workspace import workspace_of
from relearn.task.task import Task

ROWS_PER_KEY = 200
"""The most rows that one look-up sees: the earliest, so that later rows never change them."""
_SMALL_TABLE = 20_000
"""A table of up to this many rows is fetched whole, once. A larger one is asked by key."""
_KEYS_PER_QUERY = 5_000
"""Bounds the size of one look-up in a large table. More keys take several queries."""
_BYTES_PER_CELL = 60
"""A rough size for a Python value in a tuple, by which fetched rows count against the cache."""

Record = tuple[Any, ...]
Constant = Any
"""A value; a tuple for a composite key; the whole `Record` for a row of a table without a key."""


class Viewpoint(NamedTuple):
    """An example: its arguments, its world and its moment."""

    arguments: tuple[Constant, ...]
    world: str | None = None
    moment: datetime.datetime | float | None = None


def as_moment(value: Any) -> Any:
    """A day as its midnight. A time, or a number such as a season, stays as it is."""
    is_day = type(value) is datetime.date
    return datetime.datetime.combine(value, datetime.time()) if is_day else value


def _python_values(column: pa.ChunkedArray | pa.Array) -> list[Any]:
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.timestamp("us"), safe=False)
    values: list[Any] = column.to_pylist()
    if pa.types.is_decimal(column.type):
        number: Callable[[decimal.Decimal], Any] = float if column.type.scale else int
        return [None if value is None else number(value) for value in values]
    if pa.types.is_floating(column.type):
        return [value if value is not None and math.isfinite(value) else None for value in values]
    return values


class _Rows:
    """The rows of one table that have been read so far, by the keys that they were asked for."""

    def __init__(self, task: Task, table: TableName, readings: dict[str, str]) -> None:
        self._backend, self._table, self._readings = task.catalog.backend, table, readings
        self.columns = tuple(readings)
        size = workspace_of(task.catalog).statistics.rows(table)
        self.nbytes = int(min(size, _SMALL_TABLE)) * len(readings) * _BYTES_PER_CELL
        self.is_small = size <= _SMALL_TABLE
        self._all = self._read(self._select()) if self.is_small else []
        self._indexes: dict[tuple[str, ...], dict[Record, list[Record]]] = {}

    def by(self, names: tuple[str, ...], keys: Iterable[Record]) -> dict[Record, list[Record]]:
        """An index on these columns that holds at least these keys, if they have rows."""
        if names not in self._indexes:
            self._indexes[names] = self._grouped(self._all, names)
        index = self._indexes[names]
        missing = [] if self.is_small else [key for key in dict.fromkeys(keys) if key not in index]
        for start in range(0, len(missing), _KEYS_PER_QUERY):
            chunk = missing[start : start + _KEYS_PER_QUERY]
            found = self._grouped(self._read(self._first_rows(names, chunk)), names)
            index.update((key, found.get(key, [])) for key in chunk)
        return index

    def _select(self, where: Iterable[Any] = ()) -> exp.Select:
        columns = {f"c{i}": sql.column(name) for i, name in enumerate(self.columns)}
        rows = read_table(self._table, {read[0]: read for read in self._readings.items()})
        return sql.select(columns or {"c": sql.value(1)}, sql.subquery(rows, "facts"), where=where)

    def _first_rows(self, names: tuple[str, ...], keys: list[Record]) -> exp.Select:
        wanted = [
            exp.In(this=sql.column(name), expressions=[*map(sql.value, dict.fromkeys(values))])
            for name, values in zip(names, zip(*keys, strict=True), strict=True)
        ]
        order = [exp.Ordered(this=sql.column(name), nulls_first=False) for name in self.columns]
        place = exp.Window(
            this=exp.RowNumber(),
            partition_by=[sql.column(name) for name in names],
            order=exp.Order(expressions=order),
        )
        numbered = self._select(wanted)
        numbered.append("expressions", exp.Alias(this=place, alias=sql.name("place")))
        is_early = exp.LTE(this=sql.column("place"), expression=sql.value(ROWS_PER_KEY))
        columns = {f"c{i}": sql.column(f"c{i}") for i in range(len(self.columns))}
        return sql.select(columns, sql.subquery(numbered, "numbered"), where=[is_early])

    def _read(self, query: exp.Select) -> list[Record]:
        table = self._backend.query(query)
        table = table.sort_by([(name, "ascending") for name in table.column_names])
        return list(zip(*map(_python_values, table.columns), strict=True))

    def _grouped(self, records: list[Record], names: tuple[str, ...]) -> dict[Record, list[Record]]:
        places = [self.columns.index(name) for name in names]
        groups: dict[Record, list[Record]] = defaultdict(list)
        for record in records:
            group = groups[tuple([record[place] for place in places])]
            if len(group) < ROWS_PER_KEY:
                group.append(record)
        return dict(groups)


class Facts:
    """Look-ups in a task's evidence. A small table is read once, a large one by batches of keys."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self._cache = workspace_of(task.catalog).cache
        self._readings: dict[TableName, dict[str, str]] = defaultdict(dict)
        self._tables: dict[TableName, _Rows] = {}
        for known in task.evidence:
            predicate = task.vocabulary[known.signature]
            # Rows are sorted by these columns, so the date comes first.
            names = [name for name in (*predicate.dating_columns, predicate.world) if name]
            names += [name for argument in predicate.arguments for name in argument.columns]
            how = dict(predicate.reading)
            self._readings[predicate.table].update((name, how.get(name, "")) for name in names)

    def viewpoints(self, positions: Sequence[int] | np.ndarray) -> list[Viewpoint]:
        """The examples at these positions of the task."""
        target, examples = self.task.target, self.task.examples
        rows = pa.array(self.task.rows[np.asarray(positions, dtype=int)])
        keys = examples.keys.take(rows)
        moments = None if examples.moments is None else _python_values(examples.moments.take(rows))
        columns = {name: _python_values(keys[name]) for name in keys.column_names}
        getters = [itemgetter(*argument.columns) for argument in target.arguments]
        is_dated = examples.moments is None or pa.types.is_temporal(examples.moments.type)
        never = datetime.datetime.min if is_dated else -math.inf
        views = []
        for i in range(len(rows)):
            key = {name: values[i] for name, values in columns.items()}
            moment = None if moments is None else never if moments[i] is None else moments[i]
            world = key[target.world] if target.world else None
            views.append(
                Viewpoint(tuple(getter(key) for getter in getters), world, as_moment(moment))
            )
        return views

    def matching(
        self,
        predicate: Predicate,
        position: int | None,
        requests: Sequence[tuple[Constant, Viewpoint]],
    ) -> Iterator[list[tuple[Constant, ...]]]:
        """For each request, the visible facts with that constant at `position`, in sorted order.

        With no position, any fact matches. An unknown value is None.
        """
        rows = self._rows(predicate)
        readers = [_reader(argument, rows.columns) for argument in predicate.arguments]
        names = () if position is None else predicate.arguments[position].columns
        if position is not None and not names:
            found: Iterable[list[Record]] = ([record] for record, _ in requests)
        else:
            keys = [
                (value if len(names) > 1 else (value,) * len(names))
                + ((view.world,) if predicate.world else ())
                for value, view in requests
            ]
            indexed = names + ((predicate.world,) if predicate.world else ())
            index = rows.by(indexed, self._comparable(predicate, position, keys))
            found = (index.get(key, []) for key in keys)
        for records, (_, view) in zip(found, requests, strict=True):
            if predicate.dating_columns and view.moment is not None:
                records = self._visible(predicate, rows, records, view, view.moment)
            facts = dict.fromkeys(tuple([read(record) for read in readers]) for record in records)
            yield [fact for fact in facts if predicate.form != "column" or fact[1] is not None]

    def _comparable(
        self, predicate: Predicate, position: int | None, keys: list[Record]
    ) -> Iterator[Record]:
        """The keys that the columns could hold: a database refuses to compare text with numbers."""
        types = () if position is None else predicate.arguments[position].data_types
        for key in keys:
            if all(isinstance(v, str) == (t == "text") for v, t in zip(key, types, strict=False)):
                yield key

    def _visible(
        self,
        predicate: Predicate,
        rows: _Rows,
        records: list[Record],
        view: Viewpoint,
        moment: datetime.datetime | float,
    ) -> list[Record]:
        def is_past(column: str | None, record: Record) -> bool:
            if column is None:
                return True
            when, limit = record[rows.columns.index(column)], moment
            if column in predicate.whole_days and isinstance(moment, datetime.datetime):
                limit = datetime.datetime.combine(moment, datetime.time())
            return when is not None and as_moment(when) < limit

        moment_column = self.task.target.moment
        is_own_table = moment_column is not None and moment_column.table == predicate.table
        owner = predicate.arguments[0] if is_own_table else predicate.owner
        owner_of = owner and _reader(owner, rows.columns)
        return [
            record
            for record in records
            if is_past(predicate.known_at, record)
            and (
                is_past(predicate.dated_by, record)
                or (owner_of and owner_of(record) == view.arguments[0])
            )
        ]

    def _rows(self, predicate: Predicate) -> _Rows:
        table = predicate.table
        if table not in self._tables:
            key = ("facts", table, *self._readings[table].items())
            rows = self._cache.get(key)
            if rows is None:
                rows = _Rows(self.task, table, self._readings[table])
                if rows.is_small:
                    self._cache.put(key, rows)
            self._tables[table] = rows
        return self._tables[table]


def _reader(argument: Argument, columns: tuple[str, ...]) -> Callable[[Record], Constant]:
    if not argument.columns:
        return lambda record: record
    getter = itemgetter(*(columns.index(name) for name in argument.columns))
    if len(argument.columns) == 1:
        return getter
    return lambda record: None if None in (key := getter(record)) else key
