"""When each fact of a source becomes known. A task decides it once, and its models remember it.

`dating.py` makes the decisions. Models from before there was a `Timing` have none, and see their
tables as `moment_column.py` alone dates them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeAlias

from relearn.backends.base import TableName
from relearn.catalog.layout import Layout, StoredColumn
from relearn.catalog.predicates import Argument, Predicate, Vocabulary

Plain: TypeAlias = str | int | float | bool | None
"""A value as JSON holds it. A date is its ISO text."""


@dataclass(frozen=True)
class TableTiming:
    table: TableName
    dated_by: str | None = None
    added: tuple[StoredColumn, ...] = ()
    """Columns that are borrowed from a parent, or computed, to serve as times."""
    known_at: tuple[tuple[str, str], ...] = ()
    """Pairs of a column and the time until which its value counts as missing."""
    whole_days: tuple[str, ...] = ()
    """The columns that hold only a day."""
    owner: tuple[str, ...] = ()
    """If its rows take their date from an example's own row, the key of that row."""
    overwritten: tuple[str, ...] = ()
    """The columns that later events replace, which no rule may use."""
    until_then: tuple[tuple[str, Plain], ...] = ()
    """For columns of `known_at`, the value that an open row has, which `--where` sees meanwhile."""
    happened_at: str | None = None
    """Where rows are dated by their arrival, the time of the event itself. Labels go by that."""
    planned: tuple[str, ...] = ()
    """The dates that are set ahead, and so are seen before they have passed."""


@dataclass(frozen=True)
class Timing:
    tables: tuple[TableTiming, ...] = ()
    entity: tuple[str, ...] = ()
    """In a table of labels, the key of the thing that has labels at many moments."""
    shares_labels: bool = True
    """Whether the labels of other examples may be evidence."""
    knows_label_times: bool = False
    """Whether each label is about its own row's period, or has a date on which it became known."""
    calendars: tuple[TableName, ...] = ()
    """The tables about days that are known ahead. They need no key to reach the examples."""
    label_time: str | None = None
    """Where each label is settled at a date of its own row, the column that says when."""
    first_rows: tuple[TableName, str] | None = None
    """For entities with no date: the table and the key whose first row makes one an example."""

    def of(self, table: TableName) -> TableTiming:
        return next((each for each in self.tables if each.table == table), TableTiming(table))

    def changed(self, new: TableTiming) -> Timing:
        """A copy with this in the place of what was decided about its table."""
        return replace(self, tables=(*(t for t in self.tables if t.table != new.table), new))

    def applied(self, layout: Layout) -> Layout:
        """The layout with each table dated as was decided, and with the columns that this needs."""
        decided = {each.table: each for each in self.tables}
        tables = tuple(
            replace(table, dated_by=each.dated_by, columns=(*table.columns, *each.added))
            if (each := decided.get(table.name))
            else table
            for table in layout.tables
        )
        return replace(layout, tables=tables)

    def without_additions(self, layout: Layout) -> Layout:
        """The layout with only the columns that a user can know by name."""
        added = {each.table: each.added for each in self.tables}
        tables = tuple(
            replace(t, columns=tuple(c for c in t.columns if c not in added.get(t.name, ())))
            for t in layout.tables
        )
        return replace(layout, tables=tables)

    def dated(
        self, vocabulary: Vocabulary, layout: Layout, example: Argument | None = None
    ) -> Vocabulary:
        """The predicates of an `applied` layout, each with what decides who may see its facts."""
        decided = {each.table: each for each in self.tables}

        def dated(predicate: Predicate) -> Predicate:
            each = decided.get(predicate.table) or TableTiming(predicate.table)
            dated_by = layout.by_name[predicate.table].dated_by
            value = predicate.arguments[1].columns[0] if predicate.form == "column" else None
            known_at = dict(each.known_at).get(value or "")
            return replace(
                predicate,
                dated_by=dated_by,
                known_at=known_at,
                whole_days=tuple(name for name in each.whole_days if name in (dated_by, known_at)),
                owner=replace(example, columns=each.owner) if each.owner and example else None,
            )

        return Vocabulary(map(dated, vocabulary))
