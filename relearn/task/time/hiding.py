"""Decides from when each value of a row is known, where that is later than the row itself.

| a value that is | is |
|---|---|
| a later date of the row, unless it is planned ahead | missing until it has passed |
| filled in, changed or worked out with such a date | missing until then too |
| a key to a row that comes later | missing until that row's date |
| overwritten by later events, or summed up from them | left out, as no time makes it safe |
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from relearn.backends.base import TableName
from relearn.catalog import names
from relearn.catalog.dates import roles
from relearn.catalog.dates.roles import is_date
from relearn.catalog.layout import StoredColumn, StoredTable
from relearn.catalog.rows import origin
from relearn.catalog.vocabulary import link_keys
from relearn.task.spec import Leak
from relearn.task.time import later_values
from relearn.task.time.dating import Dating, computed
from relearn.task.time.leaks import OVERWRITTEN
from relearn.task.time.moment_column import borrowed_column, names_a_snapshot
from relearn.task.time.row_dates import YEAR, LaterDate, Role
from relearn.task.time.row_samples import SLIPS
from relearn.task.time.summaries import summaries_of
from relearn.task.time.timing import Plain

_FEWEST_VALUES = 5
"""A number with fewer is a kind of thing, and may well decide how many rows that thing has."""


def hide_later_values(
    dating: Dating, tables: Collection[TableName], moment: str | None, kept: Collection[str]
) -> list[Leak]:
    """Add the decisions to `dating`, but for the columns `kept`. Returns what must be left out."""
    leaks: list[Leak] = []
    # A table that is excluded has no rows here, and is never queried. A calendar is known ahead.
    with_rows = [t.name for t in dating.layout.tables if t.name in tables and t.rows]
    for name in [name for name in with_rows if name not in dating.timing.calendars]:
        hider = _Hider(dating, name, moment if name == dating.own else None, kept)
        hider.hide_keys()
        hider.find_summaries()
        if dating.is_calendar or dating.counts_years:
            hider.hide_dates()
        hider.finish()
        leaks += hider.leaks.values()
    return leaks


class _Hider:
    """The decisions about one table. `moment` is its column that holds each example's moment."""

    def __init__(
        self, dating: Dating, name: TableName, moment: str | None, kept: Collection[str]
    ) -> None:
        self._dating, self._name, self._moment, self._kept = dating, name, moment, kept
        table, timing = self._table, dating.timing.of(name)
        self._start = table.by_name.get(moment or table.dated_by or "")
        given = dating.corrections.get(name, {}).get("planned")
        missing = f"The task file's planned: table {name} has no column"
        self._is_told = given is not None
        self._planned = [names.require(each, table.by_name, missing) for each in given or ()]
        settled = {moment or table.dated_by, *self._planned, *(c.name for c in timing.added)}
        self._open = {
            column.name: column
            for column in sorted(table.columns, key=lambda column: column.name)
            if column.name not in settled and column.kind != "unusable"
            if is_date(column) or column.name not in table.primary_key
        }
        """The columns of which nothing has been decided yet."""
        self.leaks: dict[str, Leak] = {}

    @property
    def _table(self) -> StoredTable:
        return self._dating.layout.by_name[self._name]

    def _known_as(self, column: StoredColumn) -> str:
        holder, name, _ = origin(self._name, column.name, column.reading)
        return f"{holder}.{name}"

    def hide_keys(self) -> None:
        """That an order has a `refund_id` tells of a refund that is still to come."""
        layout, start = self._dating.layout, self._start
        for key in link_keys(layout, self._table) if start else ():
            parent = layout.by_name[key.ref_table]
            column = self._open.get(key.columns[0])
            if start is None or column is None or parent.dated_by is None:
                continue
            date = borrowed_column(layout, (key,), parent.by_name[parent.dated_by])
            if date.reading != start.reading:
                order = self._dating.checks.compare(self._table, start, date, 1)
                is_optional = order.rows - order.both > SLIPS * order.rows
                if is_optional and order.much_earlier > order.both / 4:
                    self._hide(column, date)

    def find_summaries(self) -> None:
        layout, table = self._dating.layout, self._table
        if names_a_snapshot(table.dated_by or "") and self._moment is None:
            return
        for key in layout.foreign_keys:
            columns = [
                column
                for column in self._open.values()
                if column.name not in self.leaks and not roles.is_birth(column.name)
                if is_date(column)
                or (column.kind == "number" and (column.distinct or 0) >= _FEWEST_VALUES)
            ]
            child = layout.by_name[key.table]
            date = child.by_name.get(child.dated_by or "")
            if key.ref_table != table.name or len(key.columns) > 1 or not columns:
                continue
            # Rows that take their date from this table, as an order's lines do, add nothing later.
            if (
                date
                and is_date(date)
                and origin(child.name, date.name, date.reading)[0] != table.name
            ):
                since = (
                    self._start if self._moment and self._start and is_date(self._start) else None
                )
                for column in summaries_of(
                    self._dating.catalog.backend, layout, key, columns, since
                ):
                    self._leave_out(column, f"it sums up all of {child.name}, later rows too")

    def hide_dates(self) -> None:
        table, checks = self._table, self._dating.checks
        for column in list(self._open.values()):
            is_named = "year" in names.words(column.name) and roles.is_ending(column.name, "")
            if is_named and checks.holds_years(table, column):
                self._hide(column, column)
        dates = [c for c in self._open.values() if is_date(c) and not roles.is_birth(c.name)]
        stages = [self._dating.later_date(table, date, self._start) for date in dates]

        # Fewer rows reach a later stage, and a status is final only at the last one.
        def earliness(stage: LaterDate) -> tuple[float, float]:
            return stage.has_ended.mean(), -stage.lags.mean() if len(stage.lags) else 0

        for stage in sorted(stages, key=earliness):
            self._decide(stage, self._role(stage))

    def _role(self, stage: LaterDate) -> Role:
        if stage.date.name in self.leaks:
            return "overwritten"
        role = stage.role(is_lasting=self._dating.is_lasting(self._table))
        if role == "ending" and self._moment and stage.straddles_start:
            return "overwritten"  # Every example has one, so its absence would tell of it.
        return "ending" if role == "planned" and self._is_told else role

    def _decide(self, stage: LaterDate, role: Role) -> None:
        date = stage.date
        if role == "planned":
            self._planned.append(date.name)
            return
        if role == "earlier":
            if self._moment and (stage.lags >= 0).any():  # The moment's own day is not yet over.
                self._hide(date, date)
            return
        time, sample = self._time_of(stage), self._dating.sample(self._table)
        dates = [c for c in self._table.columns if is_date(c) and c.name in sample and c != date]
        along = [
            column
            for column in self._open.values()
            if not is_date(column) and column.name in sample and column.name not in self.leaks
            if later_values.is_written_with(self._table, column, stage, dates, sample)
            or (role == "overwritten" and self._tells_of_changes(column, stage))
        ]
        for column in (date, *along):
            self._hide(column, time, later_values.value_until_then(column, stage, sample))
            if role == "overwritten":
                changes = f"it changes with {date.name}, which later events overwrite"
                self._leave_out(column, OVERWRITTEN if column is date else changes)

    def _tells_of_changes(self, column: StoredColumn, stage: LaterDate) -> bool:
        if np.count_nonzero(stage.lags < -1) > SLIPS * len(stage.lags):
            return False  # A row cannot have been changed before it came to be.
        values = self._dating.sample(self._table)[column.name]
        return later_values.tells_apart(self._table, column, values, stage.is_touched, stage.starts)

    def _time_of(self, stage: LaterDate) -> StoredColumn:
        """When an end becomes known: never for a placeholder, and for a version with the next."""
        time, table = stage.date, self._table
        first = stage.early_placeholder
        waits_a_day = stage.next_row_delay == 1 and self._dating.checks.holds_whole_days(
            table, time
        )
        if first is not None or waits_a_day:
            year = 1 if first is None else int(np.ceil(1971 + first / YEAR))
            time = computed(table, time, "real", year)
        return computed(table, time, "DAY", 2) if waits_a_day else time

    def _hide(self, column: StoredColumn, time: StoredColumn, until_then: Plain = None) -> None:
        del self._open[column.name]
        if self._known_as(column) in self._kept:
            return
        table, is_calendar = self._table, self._dating.is_calendar
        if is_date(time) != is_calendar:
            time = computed(table, time, "year end" if is_calendar else "year")
        added = [] if time.name in table.by_name else [replace(time, kind="unusable")]
        old = self._dating.timing.of(self._name)
        self._dating.change(
            self._name,
            *added,
            known_at=(*old.known_at, (column.name, time.name)),
            until_then=(*old.until_then, (column.name, until_then)),
        )

    def _leave_out(self, column: StoredColumn, reason: str) -> None:
        self.leaks.setdefault(column.name, Leak(self._known_as(column), reason))

    def finish(self) -> None:
        dating, table = self._dating, self._table
        timing = dating.timing.of(self._name)
        times = {table.dated_by, timing.happened_at, *(time for _, time in timing.known_at)}
        dates = [
            c for c in table.columns if c.name in times and c.data_type in ("date", "timestamp")
        ]
        dating.change(
            self._name,
            whole_days=tuple(c.name for c in dates if dating.checks.holds_whole_days(table, c)),
            planned=tuple(self._planned),
            overwritten=tuple(n for n, leak in self.leaks.items() if leak.column not in self._kept),
        )
        if self._name in (*dating.referred, dating.own):
            self._note_telling_names()

    def _note_telling_names(self) -> None:
        """A name such as `views` may be all that tells of rows which the source does not have."""
        dating, table = self._dating, self._table
        others = [
            other.name
            for other in dating.layout.tables
            if (date := other.by_name.get(other.dated_by or ""))
            and origin(other.name, date.name, date.reading)[0] != table.name
        ]
        is_snapshots = names_a_snapshot(table.dated_by or "")
        for column in self._open.values():
            if not is_snapshots and later_values.names_a_running_total(column, others):
                dating.note("running total", table, column)
            elif later_values.may_change(table, column):
                dating.note("may change", table, column)
