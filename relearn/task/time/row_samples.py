"""Samples of a table's rows as numbers, from which the meaning of its dates is worked out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.backends import sql
from relearn.backends.base import Backend
from relearn.backends.sql import Node
from relearn.catalog.columns.profiling import one_value_in
from relearn.catalog.layout import StoredColumn, StoredTable
from relearn.catalog.rows import read_table

SAMPLE_ROWS = 20_000
"""Enough to tell shares to a fraction of a percent."""
SLIPS = 0.01
"""This share of the rows may break a pattern, as real data always does."""
FEWEST_ROWS = 10
"""A pattern that so many rows could break, and none does, is no accident."""
_BINS = 64
_MICROSECONDS_A_DAY = 86_400e6


class RowSample:
    """Some rows of a table. Each column is an array of floats, with NaN where a value is missing.

    A date is its days since 1970, and any other value that is no number is its rank.
    """

    def __init__(self, rows: pa.Table) -> None:
        self._rows = rows
        self._arrays: dict[str, np.ndarray] = {}

    def __len__(self) -> int:
        return int(self._rows.num_rows)

    def __contains__(self, name: str) -> bool:
        return name in self._rows.column_names

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._arrays:
            self._arrays[name] = as_floats(self._rows[name])
        return self._arrays[name]

    def stored_value(self, name: str, row: int) -> Any:
        return self._rows[name][row].as_py()


def as_floats(values: pa.ChunkedArray) -> np.ndarray:
    if pa.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    if pa.types.is_date(values.type):
        values = values.cast(pa.date32()).cast(pa.int32())
    elif pa.types.is_timestamp(values.type):
        exact = values.cast(pa.timestamp("us", values.type.tz), safe=False).cast(pa.int64())
        return exact.cast(pa.float64(), safe=False).to_numpy() / _MICROSECONDS_A_DAY
    elif pa.types.is_string(values.type) or pa.types.is_large_string(values.type):
        values = pc.index_in(values, pc.unique(values).drop_null().sort())
    return np.asarray(values.cast(pa.float64(), safe=False).to_numpy(), dtype=float)


def repeating_keys(table: StoredTable) -> list[StoredColumn]:
    """The keys of the things that have several rows in a table, the most varied first."""
    keys = [
        column
        for column in table.columns
        if column.kind == "identifier"
        and 1 < (column.distinct or 0) < table.rows - (column.nulls or 0)
    ]
    return sorted(keys, key=lambda column: (-(column.distinct or 0), column.name))


def sample_rows(backend: Backend, table: StoredTable, columns: Sequence[StoredColumn]) -> RowSample:
    """Rows from all of the table's time, with each sampled thing's rows together if possible."""
    one_in = table.rows // SAMPLE_ROWS
    where: list[Node] = []
    reads = {f"c{n}": (column.name, column.reading) for n, column in enumerate(columns)}
    if one_in > 1:
        key = _sampling_key(table, one_in)
        reads["sampled"] = key.name, key.reading
        where.append(one_value_in(one_in, sql.column("sampled"), key.data_type == "integer"))
    outputs = {f"c{n}": _fetched(sql.column(f"c{n}"), column) for n, column in enumerate(columns)}
    rows = sql.subquery(read_table(table.name, reads), "examined")
    found = backend.query(sql.select(outputs, rows, where=where))
    return RowSample(found.rename_columns([column.name for column in columns]))


def _sampling_key(table: StoredTable, one_in: int) -> StoredColumn:
    complete = (c for c in repeating_keys(table) if not c.nulls)
    things = [c for c in complete if (c.distinct or 0) >= 100 * one_in]
    usable = [column for column in table.columns if column.data_type != "other"]
    return max(things or usable, key=lambda column: (column.distinct or 0, column.name))


def _fetched(value: Node, column: StoredColumn) -> Node:
    """Prose may be long, and only whether it is there matters."""
    return sql.case([(sql.not_null(value), sql.value(1))]) if column.kind == "text" else value


def commonest(values: np.ndarray) -> tuple[float, float]:
    """The commonest value, which may be NaN, and its share."""
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[counts.argmax()]), float(counts.max() / len(values))


def concordance(one: np.ndarray, other: np.ndarray) -> float:
    """Goodman and Kruskal's gamma, over the rows that have both: 1 if one never falls as the other
    rises, and −1 if it never rises. Ties do not count, so it knows a number that is cut off at 0.

    >>> late_by = np.arange(-20.0, 20)
    >>> concordance(late_by, late_by.clip(0)), concordance(late_by, late_by % 2) < 0.1
    (1.0, True)
    """
    is_known = ~(np.isnan(one) | np.isnan(other))
    if np.count_nonzero(is_known) < 2 * FEWEST_ROWS:
        return 0.0
    rows, columns = _binned(one[is_known]), _binned(other[is_known])
    if min(len(bins) - np.bincount(bins).max() for bins in (rows, columns)) < FEWEST_ROWS:
        return 0.0
    counts = np.zeros((_BINS + 1, _BINS + 1))
    np.add.at(counts, (rows, columns), 1)
    earlier = counts.cumsum(axis=0) - counts
    lower = earlier.cumsum(axis=1) - earlier
    higher = earlier.sum(axis=1, keepdims=True) - lower - earlier
    agree, disagree = (counts * lower).sum(), (counts * higher).sum()
    return float((agree - disagree) / max(agree + disagree, 1))


def _binned(values: np.ndarray) -> np.ndarray:
    return (mid_ranks(values) * _BINS / len(values)).astype(np.intp)


def mid_ranks(values: np.ndarray) -> np.ndarray:
    """Each value's place in order, with ties at their middle."""
    _, places, sizes = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((np.cumsum(sizes) - sizes / 2)[places])
