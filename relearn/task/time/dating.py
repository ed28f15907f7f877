"""Decides which date says when each row of a table came to be.

The decisions are made in this order: which of a table's own dates is its rows' start, which tables
get their rows only at a later date, which undated tables take a parent's date, and how years and
months compare with dates. `hiding.py` then does the same for single values. The rows decide where
they can, names are hints, and a task file can overrule either.
"""

from __future__ import annotations

import datetime
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from relearn.backends.base import TableName
from relearn.catalog import names
from relearn.catalog.dates import roles as date_roles
from relearn.catalog.dates.rare import is_month_format, names_a_month
from relearn.catalog.dates.roles import is_date
from relearn.catalog.dates.usual import is_date_name
from relearn.catalog.join_graph import parent_routes
from relearn.catalog.layout import Layout, StoredColumn, StoredTable, TableCatalog, find_table
from relearn.catalog.rows import Computation, is_stored, origin
from relearn.catalog.schema import ForeignKey
from relearn.catalog.vocabulary import link_keys
from relearn.runtime import unheard
from relearn.task.question.forecast import Field
from relearn.task.question.spans import Span
from relearn.task.question.target_text import Place
from relearn.task.time import calendars
from relearn.task.time.coverage import TimeCovered, coverage, period_of
from relearn.task.time.date_checks import DateChecks, Order
from relearn.task.time.moment_column import borrowed_column, names_a_snapshot, unused_name
from relearn.task.time.notes import DatingNotes
from relearn.task.time.row_dates import CHILDHOOD, LaterDate, likeliest_starts
from relearn.task.time.row_samples import SLIPS, RowSample, repeating_keys, sample_rows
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
_NEARLY_ALL = 0.97
_LONG_UNSEEN = 0.2
"""Entities that have no row for this share of the time, on average, were not there all along."""
_EPOCH, _DAY = datetime.datetime(1970, 1, 1), datetime.timedelta(days=1)


class Dating:
    """Works out a `Timing` for one task.

    `own` is the table whose rows are the examples, if there is one. `time_place` is the column that
    `--time` names. `is_calendar` says whether moments are dates, rather than numbers.
    `measured` is the table whose rows make a forecast's labels.
    """

    def __init__(
        self,
        catalog: TableCatalog,
        layout: Layout,
        own: TableName | None,
        time_place: Place | None,
        *,
        is_calendar: bool,
        measured: TableName | None = None,
    ) -> None:
        self.timing, self.layout = Timing(), layout
        self.catalog, self.own, self.is_calendar = catalog, own, is_calendar
        self._given_layout, self._time_place, self._measured = layout, time_place, measured
        self.checks = DateChecks(catalog.backend)
        self.referred = {key.ref_table for key in layout.foreign_keys}
        self.corrections: dict[TableName | None, Mapping[str, Any]] = {
            find_table(name, layout.by_name): given
            for name, given in catalog.options.get("tables", {}).items()
        }
        self.notes = DatingNotes()
        self._tables: list[TableName] = []
        self._samples: dict[TableName, RowSample] = {}

    def date_tables(self, tables: Collection[TableName], moment: str | None) -> None:
        """`moment` is the column of `own` that holds each example's moment."""
        ahead = self._known_ahead(tables)
        self._tables = [name for name in self.layout.by_name if name in tables]
        guessed = [name for name in self._tables if not self._is_settled(name, moment)]
        starts = {name: self._possible_starts(self.layout.by_name[name]) for name in guessed}
        for name in filter(starts.get, guessed):
            self.change(name, dated_by=starts[name][0].name)
        for name in filter(starts.get, guessed):
            self._check_start(self.layout.by_name[name], starts[name])
        for name in guessed if self.is_calendar else ():
            self._date_by_arrival(self.layout.by_name[name])
        for name in guessed:
            self._date_parent_by_year(self.layout.by_name[name], moment)
        # A grandchild can take its date only once the child has.
        while [name for name in guessed if self._inherit(self.layout.by_name[name], moment)]:
            pass
        for name in guessed:
            self._date_by_last_resort(self.layout.by_name[name])
        for name in ahead:  # Only now, since the rows that refer to a calendar take its date.
            self.change(name, dated_by=None)
        self.timing = replace(self.timing, calendars=ahead)
        self._tables = [name for name in self._tables if name not in ahead]
        for name in self._tables:
            self._make_comparable(self.layout.by_name[name], is_guessed=name in guessed)
        if self.own in guessed and moment is None and self.is_calendar:
            self._begin_at_first_rows(self.layout.by_name[self.own])
        for name in self._tables:
            self._note_if_undated(self.layout.by_name[name])

    def _known_ahead(self, joined: Collection[TableName]) -> tuple[TableName, ...]:
        """Find the calendars, and date by their announcement the rows that have one."""
        clock, found = self._time_place and self._time_place.table.name, []
        others = [t for t in self.layout.tables if self.is_calendar and t.name != self.own]
        for table in others:
            given, is_joined = self.corrections.get(table.name, {}), table.name in joined
            if date := calendars.day_of(self.layout, table, given, is_joined=is_joined):
                found.append(table.name)
                if "dated_by" not in given:
                    self.note("calendar", table, date)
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
            self.corrections[table.name] = {
                "dated_by": made.name,
                "planned": [c.name for c in planned],
            }
            self.change(table.name, dated_by=made.name)
            for column in dict.fromkeys(planned):
                self.note("planned", table, column)

    def change(self, table: TableName, *added: StoredColumn, **changes: Any) -> None:
        """Record a decision about a table, and any columns that it needs."""
        old = self.timing.of(table)
        changes.setdefault("dated_by", self.layout.by_name[table].dated_by)
        self.timing = self.timing.changed(replace(old, added=(*old.added, *added), **changes))
        self.layout = self.timing.applied(self._given_layout)

    def later_date(
        self, table: StoredTable, date: StoredColumn, start: StoredColumn | None
    ) -> LaterDate:
        start = start if start and is_date(start) else None
        sample = self.sample(table, *filter(None, [start]))
        return LaterDate(table, date, start, sample, lambda: self._today)

    def sample(self, table: StoredTable, *needed: StoredColumn) -> RowSample:
        """Some rows with all their columns, among them those that were added since and `needed`."""
        held = self._samples.get(table.name)
        if held is None or any(column.name not in held for column in needed):
            usable = [c for c in table.columns if c.kind != "unusable" and c.data_type != "other"]
            held = self._samples[table.name] = sample_rows(self.catalog.backend, table, usable)
        return held

    def is_lasting(self, table: StoredTable) -> bool:
        """Whether each row stands for a thing, such as a customer or their one subscription."""
        for key in link_keys(self.layout, table):
            things = table.by_name[key.columns[0]].distinct or 0
            if things >= 0.9 * max(table.rows, self.layout.by_name[key.ref_table].rows):
                return True
        return table.name == self.own

    @cached_property
    def _today(self) -> float:
        """The day on which the data ends. A table that refers to none may be a calendar ahead."""
        tables = [self.layout.by_name[name] for name in self._tables]
        events = [
            t
            for t in tables
            if t.name == self.own or repeating_keys(t) or link_keys(self.layout, t)
        ]
        for among in (events, tables):
            if ends := [cover.end for table in among if (cover := self._covered(table))]:
                return float((max(ends) - _EPOCH) / _DAY)
        return float((datetime.datetime.now() - _EPOCH) / _DAY)

    def _covered(self, table: StoredTable) -> TimeCovered | None:
        date = table.by_name.get(table.dated_by or "")
        if date is None or not is_date(date) or not table.rows:
            return None
        with unheard():
            field = Field(date.name, date.reading, date.data_type)
            return coverage(self.catalog, table.name, field, Span(1, "d"))

    def note(self, topic: str, table: StoredTable, column: StoredColumn) -> None:
        holder, name, _ = origin(table.name, column.name, column.reading)
        self.notes.add(topic, table.name, holder, name)

    def _is_settled(self, table: TableName, moment: str | None) -> bool:
        is_clock = self._time_place is not None and table == self._time_place.table.name
        is_given = "dated_by" in self.corrections.get(table, {})
        return is_clock or is_given or (table == self.own and moment is not None)

    # A table's own date

    def _possible_starts(self, table: StoredTable) -> list[StoredColumn]:
        if not table.dated_by or not is_date(table.by_name[table.dated_by]):
            return []
        dates = date_roles.event_dates(table.columns, table.rows)
        dates = [c for c in dates if not date_roles.is_ending(c.name, table.name.name)]
        return likeliest_starts(table, dates, self.sample(table)) if len(dates) > 1 else dates

    def _check_start(self, table: StoredTable, dates: list[StoredColumn]) -> None:
        fitting = next((column.name for column in dates if self._may_date(table, column)), None)
        if fitting is None:
            self.note("refused", table, dates[0])
        elif table.name == self.own and self._is_long_past(table, table.by_name[fitting]):
            fitting = None
        self.change(table.name, dated_by=fitting)

    def _is_long_past(self, table: StoredTable, date: StoredColumn) -> bool:
        """Whether even its last value lies many years before the data ends, as births do."""
        cover = self._covered(replace(table, dated_by=date.name))
        return cover is not None and self._today - (cover.end - _EPOCH) / _DAY > CHILDHOOD

    def _may_date(self, table: StoredTable, date: StoredColumn) -> bool:
        """A parent cannot come after its children, nor lack the date on which it began."""
        orders = list(self._children_beside(table, date))
        both, earlier, later, much_earlier = (sum(o[n] for o in orders) for n in range(1, 5))
        if date_roles.is_beginning(date.name):
            return much_earlier <= _MOST_EARLY_CHILDREN_OF_A_BEGINNING * both
        missing = (date.nulls or 0) / max(table.rows, 1)
        is_thing = table.name in self.referred or self.is_lasting(table)
        # Only those that have ended have an end, and nothing of theirs comes after it.
        if is_thing and missing > (0.5 if 2 * later > both else 0.1):
            return False
        is_needed = self.own and table.name in parent_routes(
            self.layout, self.layout.by_name[self.own]
        )
        if is_needed and 2 * earlier > both and later <= 2 * SLIPS * both:
            return False
        return much_earlier <= _MOST_EARLY_CHILDREN * both

    def _children_beside(self, table: StoredTable, date: StoredColumn) -> Iterator[Order]:
        """How the dates of the rows that belong to a table's rows lie to one of its dates."""
        for key in self.layout.foreign_keys:
            child = self.layout.by_name[key.table]
            own = child.by_name.get(child.dated_by or "")
            if key.ref_table == table.name != key.table and own and _dates_events(own):
                if table.name != self.own and self._may_point_ahead(key):
                    continue
                parents = borrowed_column(self.layout, (key,), date)
                yield self.checks.compare(child, own, parents, _DAYS_OF_GRACE)

    def _may_point_ahead(self, key: ForeignKey) -> bool:
        """An order's `refund_id` is empty until there is a refund, which has no other order."""
        child = self.layout.by_name[key.table]
        column = child.by_name[key.columns[0]]
        missing = column.nulls or 0
        return (
            missing > 2 * SLIPS * child.rows
            or (column.distinct or 0) > (child.rows - missing) / 1.5
        )

    def _date_by_arrival(self, table: StoredTable) -> None:
        """Rows that reach the database after their own date can be seen only from then."""
        start = table.by_name.get(table.dated_by or "")
        if start is None or not is_date(start) or table.name == self.own:
            return
        given = self.corrections.get(table.name, {}).get("planned", ())
        others = [c for c in table.columns if is_date(c) and c is not start and c.name not in given]
        is_lasting = self.is_lasting(table)
        arrivals = [
            later
            for later in (self.later_date(table, date, start) for date in others)
            if later.role(is_lasting=is_lasting) == "arrival" and self._may_date(table, later.date)
        ]
        if not arrivals:
            return
        last = max(arrivals, key=lambda later: (later.lags.mean(), later.date.name))
        if last.is_long_after and not date_roles.is_arrival(last.date.name):
            self.change(table.name, dated_by=last.date.name)  # The first was only its background.
        elif (last.lags < 0).any():
            both = self.latest(table, [last.date, start])
            self.change(table.name, both, dated_by=both.name, happened_at=start.name)
        else:
            self.change(table.name, dated_by=last.date.name, happened_at=start.name)

    def latest(self, table: StoredTable, times: list[StoredColumn]) -> StoredColumn:
        """A column for the last of several times. A whole day among them counts as its end."""
        first, *others = (
            computed(table, time, "DAY", 1)
            if is_date(time) and self.checks.holds_whole_days(table, time)
            else time
            for time in times
        )
        for other in others:
            reads = (first.name, first.reading), (other.name, other.reading)
            name = unused_name(table, f"{times[0].name}_known")
            first = replace(first, name=name, reading=Computation("later", reads).reading)
        return first

    def _begin_at_first_rows(self, table: StoredTable) -> None:
        """Where nearly every entity has a row somewhere, being listed proves that one will come."""
        if table.dated_by:
            return
        waits = []
        for key in self.layout.foreign_keys:
            child = self.layout.by_name[key.table]
            column = child.by_name[key.columns[0]]
            is_to_key = (key.ref_table, key.ref_columns) == (table.name, table.primary_key[:1])
            is_covering = (column.distinct or 0) >= _NEARLY_ALL * table.rows
            if is_to_key and is_covering and child is not table and (cover := self._covered(child)):
                firsts = self.checks.first_dates(child, column, child.by_name[str(child.dated_by)])
                start, end = ((time - _EPOCH) / _DAY for time in (cover.first, cover.end))
                waits.append((float(np.mean(firsts) - start) / max(end - start, 1), child, column))
        if not waits:
            return
        unseen, child, column = min(waits, key=lambda each: (each[0], each[2].name))
        if unseen > _LONG_UNSEEN and child.name == self._measured and column.distinct == child.rows:
            self.note("certain", child, column)
        elif unseen > _LONG_UNSEEN:
            self.timing = replace(self.timing, first_rows=(child.name, column.name))

    def _last_resort(self, table: StoredTable) -> StoredColumn | None:
        """Events are better dated by their year, or even by their end, than left open to all."""
        if table.name in (*self.referred, self.own):
            return None
        dates = date_roles.event_dates(table.columns, table.rows)
        return self._year(table) or next((column for column in dates if not column.nulls), None)

    def _year(self, table: StoredTable) -> StoredColumn | None:
        years = [c for c in table.columns if date_roles.names_a_period(c.name) and not c.nulls]
        return next(
            (c for c in years if self.is_calendar and self.checks.holds_years(table, c)), None
        )

    def _date_by_last_resort(self, table: StoredTable) -> None:
        if not table.dated_by and (column := self._last_resort(table)):
            self.change(table.name, dated_by=column.name)

    def _date_parent_by_year(self, table: StoredTable, moment: str | None) -> None:
        """Date a table that others refer to by its year, if it has a row for each year of a thing.

        The year is then in its key, or lies long after its parent's date. That of a film or a car
        only describes it.
        """
        if table.dated_by or table.name not in self.referred or table.name == self.own:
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
            self.change(table.name, end, dated_by=end.name)

    def _outlives(self, table: StoredTable, key: ForeignKey, date: StoredColumn) -> bool:
        """Whether rows keep coming long after their parent's date, as a customer's tickets do."""
        own = self._last_resort(table)
        if own is None or not is_date(own) or key.ref_table == self.own:
            return own is not None
        order = self.checks.compare(table, date, own, _DAYS_OF_AN_EVENT)
        return 2 * order.much_earlier > order.both

    # A parent's date

    def _inherit(self, table: StoredTable, moment: str | None) -> bool:
        """Give an undated table the date of its latest parent, which its rows cannot precede."""
        if table.dated_by or table.name == self.own:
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
        parent = self.layout.by_name[key.ref_table]
        happened_at = None
        if event_time := self.timing.of(parent.name).happened_at:
            added.append(borrowed_column(self.layout, (key,), parent.by_name[event_time]))
            happened_at = added[-1].name
        self.change(
            table.name, date, *added, dated_by=date.name, owner=owner, happened_at=happened_at
        )
        return True

    def _parents_dates(
        self, table: StoredTable, moment: str | None
    ) -> Iterator[tuple[ForeignKey, StoredColumn]]:
        for key in link_keys(self.layout, table):
            parent = self.layout.by_name[key.ref_table]
            name = moment if moment and parent.name == self.own else parent.dated_by
            if parent is table or name is None or names_a_snapshot(name):
                continue
            date = borrowed_column(self.layout, (key,), parent.by_name[name])
            filled = self.checks.compare(table, date, date)
            is_filled = filled.both >= _LEAST_FILLED[table.name in self.referred] * filled.rows
            if is_filled and (not is_date(date) or self._may_date(table, date)):
                yield key, replace(date, nulls=filled.rows - filled.both)

    def _is_owning(self, key: ForeignKey, moment: str | None) -> bool:
        is_own = moment is not None and key.ref_table == self.own
        return is_own or bool(self.timing.of(key.ref_table).owner)

    def _owner_columns(
        self, table: StoredTable, key: ForeignKey, moment: str | None
    ) -> list[StoredColumn]:
        """The key of the example that owns a row, where the row is dated by that example."""
        parent = self.layout.by_name[key.ref_table]
        if not self._is_owning(key, moment):
            return []
        if parent.name == self.own:
            own = dict(zip(key.ref_columns, key.columns, strict=True))
            return [table.by_name[own[name]] for name in parent.primary_key]
        above = (parent.by_name[name] for name in self.timing.of(parent.name).owner)
        return [replace(borrowed_column(self.layout, (key,), c), kind="unusable") for c in above]

    # Years and months beside dates

    @cached_property
    def counts_years(self) -> bool:
        """Whether the moments are years."""
        time_place = self._time_place
        return bool(
            not self.is_calendar
            and time_place
            and time_place.column
            and self.checks.holds_years(time_place.table, time_place.column)
        )

    def _make_comparable(self, table: StoredTable, *, is_guessed: bool) -> None:
        date = table.by_name.get(table.dated_by or "")
        if date is None:
            return
        if self.is_calendar and self._holds_months(table, date):
            new = computed(table, date, "month end")
        elif is_guessed and (period := self._period_summed_up(table, date)):
            is_month = period.unit == "mo"
            new = (
                computed(table, date, "month end") if is_month else computed(table, date, "DAY", 7)
            )
        elif is_date(date) == self.is_calendar:
            return
        elif self.counts_years:
            new = computed(table, date, "year")
        elif self.is_calendar and self.checks.holds_years(table, date):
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

    def _period_summed_up(self, table: StoredTable, date: StoredColumn) -> Span | None:
        """The week or month that each row is about, if things have a row of amounts for each."""
        is_own = table.name in (self.own, self._measured) or table.name in self.referred
        is_said = names_a_snapshot(date.name) or names.has_word(date.name, _ENDS)
        if (
            is_own
            or is_said
            or not (self.is_calendar and is_date(date) and is_stored(date.reading))
        ):
            return None
        is_regular = any(table.rows >= 3 * (key.distinct or 0) for key in repeating_keys(table))
        if not is_regular or not any(column.kind == "number" for column in table.columns):
            return None
        return period_of(self.catalog, table.name, (date.name, date.reading))

    def _note_if_undated(self, table: StoredTable) -> None:
        date = table.by_name.get(table.dated_by or "")
        holder = date and origin(table.name, date.name, date.reading)[0]
        is_clock = table.name == self.own and self._time_place is not None and date is not None
        has_first_rows = table.name == self.own and self.timing.first_rows
        if (
            holder == table.name
            or is_clock
            or has_first_rows
            or "dated_by" in self.corrections.get(table.name, {})
        ):
            return
        # Beside the date of an event such as their order, the rows' own dates are later stages.
        has_event = holder is not None and holder != self.own
        like_dates = [
            column
            for column in table.columns
            if is_stored(column.reading) and not date_roles.is_birth(column.name)
            if not date_roles.is_import_stamp(column, table.rows)
            if (not has_event if is_date(column) else _looks_like_date(column, has_event))
        ]
        if like_dates:
            self.note("undated", table, like_dates[0])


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
    if held or operation in ("plus", "real"):
        return held or new
    if operation == "year":
        return replace(new, data_type="integer", kind="number")
    return replace(new, data_type="date" if suffix == "end" else "timestamp", kind="date")
