"""Fetches the distinct values of small DuckDB tables, so that Arrow can answer questions on them.

DuckDB takes longer to plan an aggregate or a join than Arrow takes to work it out for a small
table, and its planning grows with the table's width. One plain scan serves many columns instead.
Other databases are asked in SQL, since their rows would have to travel.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend
from relearn.backends.sql import Node
from relearn.catalog.columns.profile import ColumnProfile, TableProfile

_MOST_TEXT_ROWS = 50_000
"""Text may be long, so less of it is fetched."""
# These keep one scan's result within some tens of megabytes.
_MOST_CELLS = 2_000_000
_MOST_COLUMNS = 1_000
# Past these, sharing a statement costs more in planning and in NULLs than it saves.
_MOST_TABLES = 40
_SHARED_CELLS = 20_000


class ValueSet(NamedTuple):
    """What an expression gives over a table."""

    rows: int
    present: int
    """In how many of the rows it has a value."""
    values: pa.Array
    """Each value once, in no order."""


class _Scan(NamedTuple):
    table: TableProfile
    positions: list[int]


def is_fetchable(backend: Backend, column: ColumnProfile) -> bool:
    if column.data_type == "other" or "HUGEINT" in column.native_type:  # Too long for Arrow.
        return False
    if column.stored_type == "text" and column.table.rows > _MOST_TEXT_ROWS:
        return False
    return 0 < column.table.rows <= backend.fetchable_rows


def value_sets(
    backend: Backend, wanted: Sequence[tuple[ColumnProfile, Node]]
) -> Iterator[tuple[int, ValueSet]]:
    """The values of expressions over fetchable columns, each with its position in `wanted`."""
    for scans in _in_statements(_scans(wanted)):
        parts = [
            sql.select(
                {f"row{number}": sql.value(True)} | {f"v{at}": wanted[at][1] for at in positions},
                sql.table(table.name),
            )
            for number, (table, positions) in enumerate(scans)
        ]
        # The tables stand side by side, and NULLs fill up the shorter ones.
        first, *others = (sql.subquery(part, f"t{number}") for number, part in enumerate(parts))
        joins = [exp.Join(this=other, method="POSITIONAL") for other in others]
        answer = backend.query(
            exp.Select(expressions=[exp.Star()], from_=exp.From(this=first), joins=joins)
        )
        columns = iter(answer.columns)
        for _, positions in scans:
            rows = len(answer) - next(columns).null_count
            for position, cells in zip(positions, columns, strict=False):
                yield position, ValueSet(rows, len(cells) - cells.null_count, _distinct(cells))


def _scans(wanted: Sequence[tuple[ColumnProfile, Node]]) -> Iterator[_Scan]:
    by_table: dict[TableProfile, list[int]] = defaultdict(list)
    for position, (column, _) in enumerate(wanted):
        by_table[column.table].append(position)
    for table in sorted(by_table, key=lambda table: table.rows):
        step = min(_MOST_COLUMNS, _MOST_CELLS // max(table.rows, 1))
        for start in range(0, len(by_table[table]), step):
            yield _Scan(table, by_table[table][start : start + step])


def _in_statements(scans: Iterable[_Scan]) -> Iterator[list[_Scan]]:
    """Tiny tables share a statement. The scans come in order of size."""
    together: list[_Scan] = []
    for scan in scans:
        width = sum(len(each.positions) for each in (*together, scan))
        is_full = len(together) == _MOST_TABLES or width > _MOST_COLUMNS
        if together and (is_full or width * scan.table.rows > _SHARED_CELLS):
            yield together
            together = []
        together.append(scan)
    if together:
        yield together


def _distinct(cells: pa.ChunkedArray) -> pa.Array:
    # A connection that is not ours may be set to give these two in other types.
    if pa.types.is_large_string(cells.type) or pa.types.is_string_view(cells.type):
        cells = cells.cast(pa.large_string())
    elif isinstance(cells.type, pa.BaseExtensionType):
        cells = cells.cast(cells.type.storage_type).cast(pa.bool_())
    values = cells.unique().drop_null()
    if pa.types.is_floating(values.type):  # To Arrow, unlike SQL, -0.0 and 0.0 differ.
        return pa.array(np.unique(values.to_numpy()))
    return values
