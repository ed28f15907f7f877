"""Finds each example's moment, and dates the tables whose date lies in a parent row."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

from relearn.backends.base import TableName
from relearn.catalog import names
from relearn.catalog.join_graph import Route, parent_routes
from relearn.catalog.layout import ColumnName, Layout, StoredColumn, StoredTable
from relearn.catalog.rows import Borrowing, Read, borrowing
from relearn.errors import RelearnError
from relearn.task.question.target_text import Place, TargetText, require_place

_SNAPSHOT_NAME = re.compile(r"asof|snapshot|cutoff|(prediction|reference|observation)(date|time)")


def names_a_snapshot(column: str) -> bool:
    """Whether a time says when someone looked at a thing, rather than when it happened."""
    return bool(_SNAPSHOT_NAME.search(names.squashed(column)))


def likely_time(layout: Layout, own: StoredTable) -> str | None:
    """What `--time` might be: the date of the example's own row, or of its nearest parent."""
    for name, ways in parent_routes(layout, own).items():
        table = layout.by_name[name]
        if table.dated_by and len(ways) == 1:
            return f"{name}.{table.dated_by}" if table.dated_by in table.by_name else table.dated_by
    return None


def time_place_of(time: str, layout: Layout, wanted: TargetText) -> Place:
    """The column that `--time` names."""
    own = wanted.place.table
    place = Place(own, own.by_name[time]) if time in own.by_name else None
    place = place or require_place(time, layout, "--time")
    if place.column is None or place.table.name not in parent_routes(layout, own):
        raise RelearnError(
            "--time must be a column of the target's table, or of a table that it refers to, "
            f"as in {likely_time(layout, own) or f'{own.name}.COLUMN'}."
        )
    return checked_time_place(place)


def checked_time_place(place: Place) -> Place:
    """The column that `--time` names, if it holds dates or numbers."""
    if place.column is None:
        raise RelearnError(f"--time names a column, as in --time {place.table.name}.COLUMN.")
    if place.column.doubt:
        raise RelearnError(place.column.doubt)
    if place.column.data_type not in ("date", "timestamp", "integer", "real"):
        raise RelearnError(
            f"--time needs dates, but {place.table.name}.{place.column.name} was not recognised "
            "as such. Give its format under date_formats in a task file."
        )
    return place


def with_given_dates(layout: Layout, time_place: Place | None) -> Layout:
    """The layout with the dates that `--time` and a task file give, each in its table's columns."""
    time = time_place.column if time_place else None
    for table in layout.tables:
        dated_by = (
            time.name
            if time_place and time and table.name == time_place.table.name
            else table.dated_by
        )
        if dated_by is None and time and time.data_type not in ("date", "timestamp"):
            dated_by = names.find(time.name, table.by_name)  # Such as a season or a year.
        if dated_by is not None and dated_by not in table.by_name:
            parent, date = require_place(dated_by, layout, "dated_by")
            assert date is not None
            layout, (dated_by,) = _lend(layout, table.name, parent, [date], "dated_by")
        layout = with_table(layout, table.name, dated_by=dated_by)
    return layout


def timed(
    layout: Layout, own: TableName, time_place: Place, hidden: Sequence[Place]
) -> tuple[Layout, str]:
    """The layout with every table dated as `time_place` requires, and the moment's column in `own`.

    The row that holds an example's moment is not before that moment, so it would be hidden.
    The example's own row borrows its columns instead.
    """
    assert time_place.column is not None
    layout = with_given_dates(layout, time_place)
    if time_place.table.name == own:
        return layout, time_place.column.name
    others = [
        column
        for column in time_place.table.columns
        if column is not time_place.column
        and column.kind != "unusable"
        and (column.name,) != time_place.table.primary_key
        and not any(t.name == time_place.table.name and c in (None, column) for t, c in hidden)
    ]
    layout, (moment, *_) = _lend(
        layout, own, time_place.table, [time_place.column, *others], "--time"
    )
    return with_table(layout, own, dated_by=layout.by_name[own].dated_by or moment), moment


def with_table(layout: Layout, name: TableName, **changes: object) -> Layout:
    """The layout with these fields of one table changed."""
    tables = (replace(t, **changes) if t.name == name else t for t in layout.tables)  # type: ignore[arg-type]
    return replace(layout, tables=tuple(tables))


def only_route(layout: Layout, child: StoredTable, parent: TableName, setting: str) -> Route:
    """The one chain of keys to a parent. `setting` says in messages what named that parent."""
    first, *others = parent_routes(layout, child).get(parent, [()])
    if not first:
        raise RelearnError(
            f"{setting} names {parent}, but no foreign key leads there from {child.name}. "
            "Declare one in a task file."
        )
    if others:
        ways = (" then ".join("+".join(key.columns) for key in way) for way in (first, others[0]))
        raise RelearnError(
            f"{setting} names {parent}, which {child.name} reaches both by {' and by '.join(ways)}"
            f". Add the date that you mean to {child.name}, as a column or in a view."
        )
    return first


def _reading(layout: Layout, route: Route, column: StoredColumn) -> str:
    def reads(table: TableName, columns: Sequence[str]) -> tuple[Read, ...]:
        return tuple((name, layout.by_name[table].by_name[name].reading) for name in columns)

    how = column.reading
    for key in reversed(route):
        ours, theirs = reads(key.table, key.columns), reads(key.ref_table, key.ref_columns)
        how = Borrowing(ours, key.ref_table, theirs, (column.name, how)).reading
    return how


def unused_name(table: StoredTable, wish: str) -> str:
    """A name for a new column, unlike all that the table has."""
    taken = {names.squashed(name) for name in table.by_name}
    while names.squashed(wish) in taken:
        wish += "_2"
    return wish


def borrowed_column(layout: Layout, route: Route, column: StoredColumn) -> StoredColumn:
    """A column of the table at a route's end, as one of the table at its start."""
    noun = names.entity(route[-1].ref_table.name)
    is_qualified = names.squashed(column.name).startswith(noun) or borrowing(column.reading)
    wish = column.name if is_qualified else f"{noun}_{column.name}"
    name = unused_name(layout.by_name[route[0].table], wish)
    return replace(column, name=name, reading=_reading(layout, route, column))


def _lend(
    layout: Layout,
    name: TableName,
    parent: StoredTable,
    columns: Sequence[StoredColumn],
    setting: str,
) -> tuple[Layout, list[str]]:
    """The layout in which a table has these columns of its parent too, and their names there."""
    child = layout.by_name[name]
    route = only_route(layout, child, parent.name, setting)
    noun = names.entity(parent.name.name)
    held = {column.reading: column.name for column in child.columns}
    taken = {names.squashed(column.name) for column in child.columns}
    lent, added = {}, []
    for column in columns:
        how = _reading(layout, route, column)
        if how not in held:
            is_qualified = names.squashed(column.name).startswith(noun)
            held[how] = column.name if is_qualified else f"{noun}_{column.name}"
            while names.squashed(held[how]) in taken:
                held[how] = f"{noun}_{held[how]}"
            taken.add(names.squashed(held[how]))
            added.append(replace(column, name=held[how], reading=how))
        lent[column.name] = held[how]
    keys = tuple(
        replace(key, table=name, columns=tuple(lent[column] for column in key.columns))
        for key in layout.foreign_keys
        if key.table == parent.name and lent.keys() >= set(key.columns)
    )
    shared = tuple(
        (*group, *(ColumnName(name, lent[c]) for t, c in group if t == parent.name and c in lent))
        for group in layout.shared_keys
    )
    layout = replace(layout, foreign_keys=layout.foreign_keys + keys, shared_keys=shared)
    return with_table(layout, name, columns=(*child.columns, *added)), list(lent.values())
