"""The time that a table's rows cover, leaving out the few that stray from it."""

from __future__ import annotations

import datetime
import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.catalog.rows import Read, borrowing, read_table
from relearn.catalog.schema import Catalog
from relearn.runtime import warn
from relearn.task.question.forecast import Field
from relearn.task.question.spans import Moment, Span, as_moment, midnight, shown

_STRAY_SHARE = 0.01
"""So few rows, far from all the others, are taken for slips or placeholders."""
_LONG_SILENCE = 3
"""A silence is long if it is so many times longer than nearly all of a table's others."""
_FEW = 3
"""So many rows in a day are few, however quiet the table."""
_DAY = datetime.timedelta(days=1)
_DAYS: WeakKeyDictionary[Catalog, dict[tuple[object, ...], pa.Table]] = WeakKeyDictionary()


class TimeCovered(NamedTuple):
    """The time that a table's rows cover: from `first` up to `end`."""

    first: Moment
    end: Moment
    rows: int
    after: Moment
    """The earliest round moment that sees every row."""
    pause: tuple[Moment, Moment] | None = None
    """The two rows that have the longest time without any row between them."""


def coverage(catalog: Catalog, table: TableName, date: Field, horizon: Span) -> TimeCovered | None:
    """None for a table without a dated row. A few dates far from all others are left out."""
    table, days = _days_of(catalog, table, (date.name, date.reading), bool(horizon.unit))
    if not len(days):
        return None
    lows, highs = ([as_moment(v) for v in days[side].to_pylist()] for side in ("low", "high"))
    counts = days["rows"].to_numpy()
    start, stop = _without_strays(lows, counts) if horizon.unit else (0, len(lows))
    if strays := int(counts.sum() - counts[start:stop].sum()):
        warn(
            f"{strays:,} rows of {table} are dated far from the others, and do not count as part "
            f"of the time that it covers: {shown(lows[start])} to {shown(highs[stop - 1])}."
        )
    first, last = lows[start], highs[stop - 1]
    pauses = zip(highs[start : stop - 1], lows[start + 1 : stop], strict=True)
    pause = max(pauses, key=lambda ends: ends[1] - ends[0], default=None)
    after = midnight(last) + _DAY if horizon.unit else math.floor(last) + 1
    if horizon.unit == "h" and not date.is_whole_day:
        after = last.replace(minute=0, second=0, microsecond=0) + datetime.timedelta(hours=1)
    is_whole = date.is_whole_day if horizon.unit else isinstance(last, int)
    return TimeCovered(first, after if is_whole else last, int(counts.sum()), after, pause)


def period_of(catalog: Catalog, table: TableName, date: Read) -> Span | None:
    """A month if every row is dated on a month's first day, or a week if all on one weekday."""
    days = _days_of(catalog, table, date, True)[1]
    starts = [as_moment(value) for side in ("low", "high") for value in days[side].to_pylist()]
    if len(days) < _FEW or any(start != midnight(start) for start in starts):
        return None
    if all(start.day == 1 for start in starts):
        return Span(1, "mo") if len({start.month for start in starts}) > 1 else None
    return Span(1, "w") if len({start.weekday() for start in starts}) == 1 else None


def _days_of(
    catalog: Catalog, table: TableName, date: Read, is_calendar: bool
) -> tuple[TableName, pa.Table]:
    """The table that holds a date, and for each day its `rows` and their `low` and `high` time."""
    while lent := borrowing(date[1]):  # Order lines cover the time of all orders, the empty too.
        table, date = lent.parent, lent.column
    known, asked = _DAYS.setdefault(catalog, {}), (table, date, is_calendar)
    if asked not in known:
        known[asked] = catalog.backend.query(_rows_by_day(*asked)).sort_by("low")
    return table, known[asked]


def _rows_by_day(table: TableName, date: Read, is_calendar: bool) -> exp.Select:
    time = sql.column("at")
    day = sql.cast(time.copy(), "DATE") if is_calendar else exp.Floor(this=time.copy())
    summaries = {"low": exp.Min(this=time.copy()), "high": exp.Max(this=time.copy())}
    rows = sql.subquery(read_table(table, {"at": date}), "times")
    where: list[sql.Node] = [sql.not_null(time)]
    if is_calendar:  # Python has no dates outside these years, and databases have `infinity`.
        ends = {"low": datetime.date(100, 1, 1), "high": datetime.date(9000, 1, 1)}
        where = [exp.Between(this=time, **{side: sql.value(end) for side, end in ends.items()})]
    return sql.select(summaries | {"rows": sql.count_rows()}, rows, where=where, group=[day])


def _without_strays(days: list[Moment], counts: np.ndarray) -> tuple[int, int]:
    """The range of places in `days` that holds all but a few rows beyond a long silence."""
    shares = np.cumsum(counts) / counts.sum()
    low, high = np.searchsorted(shares, [_STRAY_SHARE, 1 - _STRAY_SHARE])
    gaps = np.diff([day.toordinal() for day in days])
    is_break = gaps > max((days[high] - days[low]).days, 366)
    start = max((n + 1 for n in np.flatnonzero(is_break[:low])), default=0)
    # A record may begin slowly. But after a holiday it goes on at its usual pace, unlike strays.
    if high > low:
        usual_gap, usual_day = np.quantile(gaps[low:high], 0.99), np.median(counts[low:high])
        busiest_later = np.maximum.accumulate(counts[::-1])[::-1][1:]
        is_thin = busiest_later <= max(_FEW, usual_day / 4)
        is_break |= is_thin & (gaps > _LONG_SILENCE * max(usual_gap, 2))
    stop = min((high + n + 1 for n in np.flatnonzero(is_break[high:])), default=len(days))
    return int(start), int(stop)
