"""Reads many columns of a wide table as one, so that a single query can answer for them all.

DuckDB plans a query in time that grows with the width of its table. With a query for each column,
the time would grow with the square of the width.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node

if TYPE_CHECKING:
    from relearn.catalog.profile import ColumnProfile

# Stacking costs a little for each cell. It pays where planning, not scanning, takes the time.
_FEWEST_COLUMNS = 24
_MOST_ROWS = 20_000
# These keep a stack's distinct values within some tens of megabytes.
_MOST_CELLS = 1_000_000
_MOST_COLUMNS = 1_000


@dataclass
class ColumnStack:
    """Columns of one table, type and reading, each under a number that the caller gave it."""

    members: dict[int, ColumnProfile]

    @property
    def column(self) -> ColumnProfile:
        """Stands for any member, in expressions over `rows`."""
        return replace(next(iter(self.members.values())), name="cell")

    def rows(self) -> Node:
        """A subquery with a row for each cell: its column's number `n`, and the stored `cell`."""
        lists = {
            "n": [sql.value(number) for number in self.members],
            "cell": [sql.column(column.name) for column in self.members.values()],
        }
        outputs = {
            name: exp.Anonymous(this="unnest", expressions=[exp.Array(expressions=items)])
            for name, items in lists.items()
        }
        return sql.subquery(sql.select(outputs, sql.table(self.column.table.name)), "cells")

    def distinct(self, value: Node) -> exp.Select:
        """For each column `n`, the distinct values `v` of an expression over `column`."""
        outputs = {"n": sql.column("n"), "v": value}
        present = sql.not_null(self.column.node())
        return sql.select(outputs, self.rows(), where=[present], distinct=True)

    def first_values(self, value: Node, first: int, last: int = 0) -> exp.Select:
        """As `distinct`, but only so many of each column's first and last values, as text."""

        def is_among(count: int, *, desc: bool) -> Node:
            order = exp.Order(expressions=[exp.Ordered(this=sql.column("v", "d"), desc=desc)])
            place = exp.Window(this=exp.RowNumber(), partition_by=[sql.column("n")], order=order)
            return exp.LTE(this=place, expression=sql.value(count))

        kept = is_among(first, desc=False)
        if last:
            kept = exp.Or(this=kept, expression=is_among(last, desc=True))
        outputs = {"n": sql.column("n"), "v": sql.cast(sql.column("v"), "TEXT")}
        query = sql.select(outputs, sql.subquery(self.distinct(value), "d"))
        query.set("qualify", exp.Qualify(this=kept))
        return query


def stack_columns(
    dialect: str, columns: Sequence[ColumnProfile], apart: Sequence[object] | None = None
) -> tuple[list[ColumnStack], dict[int, ColumnProfile]]:
    """Stacks of the columns that are many and alike, and the other columns; all by position.

    Columns with different entries in `apart` never share a stack.
    """
    groups: dict[object, dict[int, ColumnProfile]] = defaultdict(dict)
    for number, column in enumerate(columns):
        likeness = column.table, column.stored_type, column.native_type, column.reading
        groups[likeness, apart and apart[number]][number] = column
    stacks: list[ColumnStack] = []
    loose: dict[int, ColumnProfile] = {}
    for group in groups.values():
        members = list(group.items())
        rows = members[0][1].table.rows
        if dialect != "duckdb" or len(members) < _FEWEST_COLUMNS or not 0 < rows <= _MOST_ROWS:
            loose |= group
            continue
        step = min(_MOST_COLUMNS, _MOST_CELLS // rows)
        stacks += [
            ColumnStack(dict(members[at : at + step])) for at in range(0, len(members), step)
        ]
    return stacks, dict(sorted(loose.items()))
