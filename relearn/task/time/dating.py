"""Decides when each fact of a source becomes known, so that time is safe by default.

The decisions are made in this order: which of a table's own dates says when a row came to be,
which undated tables take a parent's date, how years compare with dates, and which other values
stay hidden until a later date. Each guess is told to the user, and a task file can overrule it.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

from relearn.backends.base import TableName
from relearn.catalog import names
from relearn.catalog.dates import roles as date_roles
from relearn.catalog.dates.rare import is_month_format, names_a_month
from relearn.catalog.dates.roles import is_date
from relearn.catalog.dates.usual import is_date_name
from relearn.catalog.layout import Layout, StoredColumn, StoredTable, TableCatalog, find_table
from relearn.catalog.rows import Computation, is_stored, origin
from relearn.catalog.schema import ForeignKey
from relearn.catalog.vocabulary import link_keys
from relearn.task.question.target_text import Place
from relearn.task.time import calendars
from relearn.task.time.date_checks import DateChecks
from relearn.task.time.later_values import (
    is_overwritten,
    is_running_total,
    may_change,
    written_with,
)
from relearn.task.time.moment_column import borrowed_column, names_a_snapshot, unused_name
from relearn.task.time.notes import DatingNotes
from relearn.task.time.timing import Timing

_MOST_EARLY_CHILDREN = 0.3
"""A date that more of a table's children than this precede is not when its rows came to be."""
_MOST_EARLY_CHILDREN_OF_A_BEGINNING = 0.9
"""A name such as `created_at` is believed unless nearly all do, as after a migration."""
_DAYS_OF_GRACE = 7
"""Qualifying comes a day or two before its race, and does not prove the race's date wrong."""
_DAYS_OF_AN_EVENT = 90
"""An order's lines end within a season or so. What goes on for longer is not part of one event."""
_LEAST_FILLED = {True: 0.95, False: 0.5}
"""Rows without a date are hidden. By whether other tables refer to them, so many must have one."""


class Dating:
    """Works out a `Timing` for one task.

    `own` is the table whose rows are the examples, if there is one. `time_place` is the column that
    `--time` names. `is_calendar` says whether moments are dates, rather than numbers.
    """

    def __init__(
        self,
        catalog: TableCatalog,
        layout: Layout,
        own: TableName | None,
        time_place: Place | None,
        *,
        is_calendar: bool,
    ) -> None:
        self.timing, self.layout = Timing(), layout
        self._given_layout, self._own, self._time_place = layout, own, time_place
        self._is_calendar = is_calendar
        self.checks = DateChecks(catalog.backend)
        self._referred = {key.ref_table for key in layout.foreign_keys}
        self._corrections: dict[TableName | None, Mapping[str, Any]] = {
            find_table(name, layout.by_name): given
            for name, given in catalog.options.get("tables", {}).items()
        }
        self.notes = DatingNotes()

    def decide(self, tables: Collection[TableName], moment: str | None = None) -> Timing:
        """Date these tables. `moment` is the column of `own` that holds each example's moment."""
        ahead = self._known_ahead(tables)
        open_tables = [name for name in self.layout.by_name if name in tables]
        guessed = [name for name in open_tables if not self._is_settled(name, moment)]
        for name in guessed:
            self._check_own_date(self.layout.by_name[name])
        for name in guessed:
            self._date_parent_by_year(self.layout.by_name[name], moment)
        # A grandchild can take its date only once the child has.
        while [name for name in guessed if self._inherit(self.layout.by_name[name], moment)]:
            pass
        for name in guessed:
            self._date_by_last_resort(self.layout.by_name[name])
        counts_years = not self._is_calendar and self._counts_years()
        for name in ahead:  # Only now, since the rows that refer to a calendar take its date.
            self.change(name, dated_by=None)
        self.timing = replace(self.timing, calendars=ahead)
        for name in (name for name in open_tables if name not in ahead):
            self._make_comparable(self.layout.by_name[name], counts_years)
            self._hide_later_values(self.layout.by_name[name], moment, counts_years)
            self._find_whole_days(self.layout.by_name[name])
            self._note_if_undated(self.layout.by_name[name])
        return self.timing

    def _known_ahead(self, joined: Collection[TableName]) -> tuple[TableName, ...]:
        """Find the calendars, and date by their announcement the rows that have one."""
        clock, found = self._time_place and self._time_place.table.name, []
        others = [t for t in self.layout.tables if self._is_calendar and t.name != self._own]
        for table in others:
            given, is_joined = self._corrections.get(table.name, {}), table.name in joined
            if date := calendars.day_of(self.layout, table, given, is_joined=is_joined):
                found.append(table.name)
                if "dated_by" not in given:
                    self._note("calendar", table, date)
            elif is_joined and not given and table.name != clock:
                self._date_by_announcement(table)
        return tuple(found)

    def _date_by_announcement(self, table: StoredTable) -> None:
        if found := calendars.announcement(table):
            made, period = found
            planned = [
                *period,
                *(c for c in table.columns if is_date(c) and date_roles.is_planned(c.name)),
            ]
            self._corrections[table.name] = {
                "dated_by": made.name,
                "planned": [c.name for c in planned],
            }
            self.change(table.name, dated_by=made.name)
            for column in dict.fromkeys(planned):
                self._note("planned", table, column)

    def change(self, table: TableName, *added: StoredColumn, **changes: Any) -> None:
        """Record a decision about a table, and any columns that it needs."""
        old = self.timing.of(table)
        changes.setdefault("dated_by", self.layout.by_name[table].dated_by)
        self.timing = self.timing.changed(replace(old, added=(*old.added, *added), **changes))
        self.layout = self.timing.applied(self._given_layout)

    def _note(self, topic: str, table: StoredTable, column: StoredColumn) -> None:
        holder, name, _ = origin(table.name, column.name, column.reading)
        self.notes.add(topic, table.name, holder, name)

    def _is_settled(self, table: TableName, moment: str | None) -> bool:
        is_clock = self._time_place is not None and table == self._time_place.table.name
        is_given = "dated_by" in self._corrections.get(table, {})
        return is_clock or is_given or (table == self._own and moment is not None)

    # A table's own date

    def _check_own_date(self, table: StoredTable) -> None:
        if not table.dated_by or not is_date(table.by_name[table.dated_by]):
            return
        dates = date_roles.event_dates(table.columns, table.rows)
        dates = [c for c in dates if not date_roles.is_ending(c.name, table.name.name)]
        fitting = next((column.name for column in dates if self._may_date(table, column)), None)
        if fitting != table.dated_by:
            self._note("refused", table, table.by_name[table.dated_by])
            self.change(table.name, dated_by=fitting)

    def _may_date(self, table: StoredTable, date: StoredColumn) -> bool:
        """A parent cannot come after its children, nor lack the date on which it began."""
        is_beginning = date_roles.is_beginning(date.name)
        is_parent = table.name in self._referred or table.name == self._own
        if is_parent and not is_beginning and 2 * (date.nulls or 0) > table.rows:
            return False
        most = _MOST_EARLY_CHILDREN_OF_A_BEGINNING if is_beginning else _MOST_EARLY_CHILDREN
        early = compared = 0
        for key in self.layout.foreign_keys:
            child = self.layout.by_name[key.table]
            own = child.by_name.get(child.dated_by or "")
            if key.ref_table == table.name != key.table and own and _dates_events(own):
                parents = borrowed_column(self.layout, (key,), date)
                found = self.checks.compare(child, own, parents, _DAYS_OF_GRACE)
                early, compared = early + found.much_earlier, compared + found.both
        return early <= most * compared

    def _last_resort(self, table: StoredTable) -> StoredColumn | None:
        """Events are better dated by their year, or even by their end, than left open to all."""
        if table.name in (*self._referred, self._own):
            return None
        dates = date_roles.event_dates(table.columns, table.rows)
        return self._year(table) or next((column for column in dates if not column.nulls), None)

    def _year(self, table: StoredTable) -> StoredColumn | None:
        years = [c for c in table.columns if date_roles.names_a_period(c.name) and not c.nulls]
        return next(
            (c for c in years if self._is_calendar and self.checks.holds_years(table, c)), None
        )

    def _date_by_last_resort(self, table: StoredTable) -> None:
        if not table.dated_by and (column := self._last_resort(table)):
            self._note("last resort", table, column)
            self.change(table.name, dated_by=column.name)

    def _date_parent_by_year(self, table: StoredTable, moment: str | None) -> None:
        """Date a table that others refer to by its year, if it has a row for each year of a thing.

        The year is then in its key, or lies long after its parent's date. That of a film or a car
        only describes it.
        """
        if table.dated_by or table.name not in self._referred or table.name == self._own:
            return
        if (year := self._year(table)) is None:
            return
        end = computed(table, year, "year end")
        offers = dict(self._parents_dates(table, moment))
        # An example would see all the rows that it dates, those of later years too.
        dates = [d for key, d in offers.items() if is_date(d) and not self._is_owning(key, moment)]
        orders = [self.checks.compare(table, d, end, 366 + _DAYS_OF_AN_EVENT) for d in dates]
        outlives = all(2 * order.much_earlier > order.both for order in orders)
        if outlives and (offers or year.name in table.primary_key):
            self._note("last resort", table, year)
            self.change(table.name, end, dated_by=end.name)

    def _outlives(self, table: StoredTable, key: ForeignKey, date: StoredColumn) -> bool:
        """Whether rows keep coming long after their parent's date, as a customer's tickets do."""
        own = self._last_resort(table)
        if own is None or not is_date(own) or key.ref_table == self._own:
            return own is not None
        order = self.checks.compare(table, date, own, _DAYS_OF_AN_EVENT)
        return 2 * order.much_earlier > order.both

    # A parent's date

    def _inherit(self, table: StoredTable, moment: str | None) -> bool:
        """Give an undated table the date of its latest parent, which its rows cannot precede."""
        if table.dated_by or table.name == self._own:
            return False
        offers = dict(self._parents_dates(table, moment))
        if not offers:
            return False
        key, *others = offers
        for other in others:
            found = self.checks.compare(table, offers[key], offers[other])
            if self._is_owning(key, moment) != self._is_owning(other, moment):
                # An example's moment dates its rows only if they all exist by then.
                is_key_own = self._is_owning(key, moment)
                is_other_later = bool(found.earlier) if is_key_own else not found.later
            elif is_date(offers[key]) != is_date(offers[other]):
                # A season says more of when its rows came than the day on which a player began.
                is_other_later = is_date(offers[key])
            else:
                is_other_later = found.earlier > found.later
            key = other if is_other_later else key
        date = offers[key]
        if self._outlives(table, key, date):
            return False
        owning = self._owner_columns(table, key, moment)
        added = [column for column in owning if column.name not in table.by_name]
        owner = tuple(column.name for column in owning)
        self.change(table.name, date, *added, dated_by=date.name, owner=owner)
        if not owner:  # An example's own rows are all there for it, as if they had no date.
            self._note("inherited", table, date)
        return True

    def _parents_dates(
        self, table: StoredTable, moment: str | None
    ) -> Iterator[tuple[ForeignKey, StoredColumn]]:
        for key in link_keys(self.layout, table):
            parent = self.layout.by_name[key.ref_table]
            name = moment if moment and parent.name == self._own else parent.dated_by
            if parent is table or name is None or names_a_snapshot(name):
                continue
            date = borrowed_column(self.layout, (key,), parent.by_name[name])
            filled = self.checks.compare(table, date, date)
            is_filled = filled.both >= _LEAST_FILLED[table.name in self._referred] * filled.rows
            if is_filled and (not is_date(date) or self._may_date(table, date)):
                yield key, replace(date, nulls=filled.rows - filled.both)

    def _is_owning(self, key: ForeignKey, moment: str | None) -> bool:
        is_own = moment is not None and key.ref_table == self._own
        return is_own or bool(self.timing.of(key.ref_table).owner)

    def _owner_columns(
        self, table: StoredTable, key: ForeignKey, moment: str | None
    ) -> list[StoredColumn]:
        """The key of the example that owns a row, where the row is dated by that example."""
        parent = self.layout.by_name[key.ref_table]
        if not self._is_owning(key, moment):
            return []
        if parent.name == self._own:
            own = dict(zip(key.ref_columns, key.columns, strict=True))
            return [table.by_name[own[name]] for name in parent.primary_key]
        above = (parent.by_name[name] for name in self.timing.of(parent.name).owner)
        return [replace(borrowed_column(self.layout, (key,), c), kind="unusable") for c in above]

    # Years and months beside dates

    def _counts_years(self) -> bool:
        time_place = self._time_place
        return bool(
            time_place
            and time_place.column
            and self.checks.holds_years(time_place.table, time_place.column)
        )

    def _make_comparable(self, table: StoredTable, counts_years: bool) -> None:
        date = table.by_name.get(table.dated_by or "")
        if date is None:
            return
        if self._is_calendar and self._holds_months(table, date):
            new = computed(table, date, "month end")
        elif is_date(date) == self._is_calendar:
            return
        elif counts_years:
            new = computed(table, date, "year")
        elif self._is_calendar and self.checks.holds_years(table, date):
            new = computed(table, date, "year end")
        else:
            return
        self.change(table.name, new, dated_by=new.name)

    def _holds_months(self, table: StoredTable, date: StoredColumn) -> bool:
        """A row about March is complete only at its end, though it is read as 1 March."""
        _, name, how = origin(table.name, date.name, date.reading)
        is_spelled_so = how.startswith("date:") and is_month_format(how)
        may_be = is_date(date) and names_a_month(name) and not names.has_word(name, _ENDS)
        return is_spelled_so or (may_be and self.checks.holds_first_days(table, date))

    # Other dates

    def _hide_later_values(
        self, table: StoredTable, moment: str | None, counts_years: bool
    ) -> None:
        given = self._corrections.get(table.name, {}).get("planned")
        missing = f"The task file's planned: table {table.name} has no column"
        planned = {names.require(name, table.by_name, missing) for name in given or ()}
        time = moment if moment and table.name == self._own else table.dated_by
        settled = {time, *planned, *(column.name for column in self.timing.of(table.name).added)}
        columns = [c for c in table.columns if c.name not in settled and c.kind != "unusable"]
        dates = [c for c in columns if is_date(c) or self._is_year_of_ending(table, c)]
        others = [c for c in columns if c not in dates and c.name not in table.primary_key]
        # Fewer rows reach a later stage, and a status is final only at the last one.
        for date in sorted(dates, key=lambda column: -(column.nulls or 0)):
            if date_roles.is_birth(date.name) or not (self._is_calendar or counts_years):
                continue
            if given is None and date_roles.is_planned(date.name):
                self._note("planned", table, date)
            elif is_overwritten(self.checks, table, date, table.by_name.get(time or "")):
                self._withhold(table, date)
            else:
                hidden = self._hide_until_past(table, date, others)
                others = [column for column in others if column not in hidden]
        if table.name in (*self._referred, self._own):
            self._note_if_changing(table, others)

    def _note_if_changing(self, table: StoredTable, columns: list[StoredColumn]) -> None:
        # Rows that take their date from this table, as an order's lines do, add nothing later.
        others = [
            other.name
            for other in self.layout.tables
            if (date := other.by_name.get(other.dated_by or ""))
            and origin(other.name, date.name, date.reading)[0] != table.name
        ]
        is_snapshots = names_a_snapshot(table.dated_by or "")
        for column in columns:
            if not is_snapshots and is_running_total(column, others):
                self._note("running total", table, column)
            elif may_change(table, column):
                self._note("may change", table, column)

    def _is_year_of_ending(self, table: StoredTable, column: StoredColumn) -> bool:
        is_named = "year" in names.words(column.name) and date_roles.is_ending(column.name, "")
        return is_named and self.checks.holds_years(table, column)

    def _withhold(self, table: StoredTable, date: StoredColumn) -> None:
        """Keep a date from the rules. A condition that names it sees it once it has passed."""
        self._hide(table, date, [])
        overwritten = (*self.timing.of(table.name).overwritten, date.name)
        self.change(table.name, overwritten=overwritten)
        self._note("overwritten", table, date)

    def _hide_until_past(
        self, table: StoredTable, date: StoredColumn, others: list[StoredColumn]
    ) -> list[StoredColumn]:
        """Hide a date, and those of `others` that were written with it, which are returned."""
        is_ending = date_roles.is_ending(date.name, table.name.name)
        along = list(written_with(self.checks, table, date, others)) if is_ending else []
        self._hide(table, date, along)
        self._note("hidden", table, date)
        for column in along:
            self._note("written later", table, column)
        return along

    def _hide(self, table: StoredTable, date: StoredColumn, along: list[StoredColumn]) -> None:
        time = date
        if is_date(date) != self._is_calendar:
            time = computed(table, date, "year end" if self._is_calendar else "year")
        added = [] if time.name in table.by_name else [replace(time, kind="unusable")]
        pairs = [(column.name, time.name) for column in (date, *along)]
        self.change(table.name, *added, known_at=(*self.timing.of(table.name).known_at, *pairs))

    def _find_whole_days(self, table: StoredTable) -> None:
        times = {table.dated_by, *(time for _, time in self.timing.of(table.name).known_at)}
        dates = [column for column in table.columns if column.name in times and is_date(column)]
        if days := tuple(c.name for c in dates if self.checks.holds_whole_days(table, c)):
            self.change(table.name, whole_days=days)

    def _note_if_undated(self, table: StoredTable) -> None:
        date = table.by_name.get(table.dated_by or "")
        holder = date and origin(table.name, date.name, date.reading)[0]
        is_clock = table.name == self._own and self._time_place is not None and date is not None
        if holder == table.name or is_clock or "dated_by" in self._corrections.get(table.name, {}):
            return
        # Beside the date of an event such as their order, the rows' own dates are later stages.
        has_event = holder is not None and holder != self._own
        like_dates = [
            column
            for column in table.columns
            if is_stored(column.reading) and not date_roles.is_birth(column.name)
            if not date_roles.is_import_stamp(column, table.rows)
            if (not has_event if is_date(column) else _looks_like_date(column, has_event))
        ]
        if like_dates:
            self._note("undated", table, like_dates[0])


_ENDS = frozenset({"end", "to"})
_DATE_ENDS = (("at",), ("on",), ("timestamp",))


def _looks_like_date(column: StoredColumn, is_strict: bool) -> bool:
    """Whether a column that was not read as a date has the name of one."""
    words = names.words(column.name)
    if is_strict:
        return "date" in words or words[-1:] in _DATE_ENDS
    # `sent_on` may be a date, but `units_on_order` is none.
    telling = [word for word in words[:-1] if (word,) not in _DATE_ENDS[:2]] + list(words[-1:])
    is_named = is_date_name("_".join(telling)) or date_roles.names_a_period(column.name)
    return is_named and column.kind != "boolean"


def _dates_events(column: StoredColumn) -> bool:
    """A snapshot may be taken of a thing that does not exist yet, so it proves nothing."""
    return is_date(column) and not names_a_snapshot(column.name)


def computed(
    table: StoredTable, column: StoredColumn, operation: str, amount: float = 0
) -> StoredColumn:
    """A time that is worked out from one of a table's columns: see `Computation`."""
    how = Computation(operation, ((column.name, column.reading),), amount).reading
    held = next((other for other in table.columns if other.reading == how), None)
    suffix = {"year": "year", "year end": "end", "month end": "end"}.get(operation, "known")
    new = replace(column, name=unused_name(table, f"{column.name}_{suffix}"), reading=how)
    if held or operation == "plus":
        return held or new
    if operation == "year":
        return replace(new, data_type="integer", kind="number")
    return replace(new, data_type="date" if suffix == "end" else "timestamp", kind="date")
