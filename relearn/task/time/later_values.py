"""Finds the cells that were written after their row came to be, and so can tell the future.

A table shows each row as it is today. Hiding the row until its date is not enough if someone has
since filled in why it was closed, or worked out how long it took.
"""

from __future__ import annotations

import datetime
import decimal
from collections.abc import Collection, Sequence

import numpy as np

from relearn.backends.base import TableName
from relearn.catalog import names
from relearn.catalog.dates import roles
from relearn.catalog.layout import StoredColumn, StoredTable
from relearn.catalog.rows import origin
from relearn.task.question.spans import as_moment
from relearn.task.time.row_dates import LaterDate
from relearn.task.time.row_samples import FEWEST_ROWS, SLIPS, RowSample, commonest, concordance
from relearn.task.time.timing import Plain

_MOST_SURPRISES = 0.1
"""A status tells whether a row has ended if it leaves this share of a blind guess's errors."""
_MOST_SURPRISES_OF_A_STATE = 0.25
"""The same where its name says that it is one."""
_WORKED_OUT = 0.97
"""A number that agrees so well with a length of time was made from it. A cause agrees less."""
_STEM = 4
_FILLERS = frozenset({"is", "has", "was", "flag", "bool", "current"})
_STATES = frozenset({"status", "state", "stage", "active", "activebool", "open", "outcome"})
_RUNNING = frozenset({"current", "lifetime", "ltv", "balance", "stock", "last", "latest"})
_TALLIES = frozenset(
    {"views", "votes", "upvotes", "downvotes", "likes", "followers", "downloads", "reputation"}
    | {"karma", "loyalty", "cumulative", "spent"}
)
_COUNTS = frozenset({"count", "cnt", "total", "num", "number", "n"})
_COUNTED = frozenset({"view", "vote", "like", "comment", "answer", "review", "favorite", "login"})


def is_written_with(
    table: StoredTable,
    column: StoredColumn,
    end: LaterDate,
    dates: Sequence[StoredColumn],
    sample: RowSample,
) -> bool:
    """Whether a value is filled in, changed or worked out at a date such as `closed_on`.

    `dates` are the row's other dates, from which a length of time may be counted.
    """
    values = sample[column.name]
    if tells_apart(table, column, values, end.has_ended, end.starts):
        return True
    if column.kind in ("number", "boolean") and _is_worked_out(values, end, dates, sample):
        return True
    # With no open row to compare, `close_value` goes with `close_date` by its name alone.
    has_open_rows = np.count_nonzero(~end.has_ended) >= FEWEST_ROWS
    return not has_open_rows and column.kind == "number" and _is_named_after(table, column, end)


def tells_apart(
    table: StoredTable,
    column: StoredColumn,
    values: np.ndarray,
    has_ended: np.ndarray,
    starts: np.ndarray,
) -> bool:
    """Whether a column shows which rows have ended, among rows of the same age."""
    among = ~has_ended | _contemporaries(has_ended, starts)
    values, has_ended = np.nan_to_num(values[among], nan=-np.inf), has_ended[among]
    ended, still_open = values[has_ended], values[~has_ended]
    if not len(ended) or not len(still_open):
        return False
    # Open rows all have one value, such as none or 0, which many of the ended rows have left.
    blank, share = commonest(still_open)
    changed = np.count_nonzero(values != blank)
    by_chance = changed * len(still_open) / len(values)
    if by_chance >= FEWEST_ROWS / 2 and (1 - share) * len(still_open) <= 2 * SLIPS * by_chance:
        return True
    if column.kind not in ("category", "boolean") and (column.distinct or 0) > FEWEST_ROWS:
        values = np.isinf(values)  # Of a varied column, only whether it is filled can be told.
    groups = np.unique(values, return_inverse=True)[1]
    sizes, endings = np.bincount(groups), np.bincount(groups, has_ended)
    # A value that few rows have would fit any of them, so it counts as the blind guess.
    blind = endings if len(ended) < len(still_open) else sizes - endings
    surprises = np.where(sizes >= 4, np.minimum(endings, sizes - endings), blind).sum()
    fewer = min(len(ended), len(still_open))
    if _names_a_state(table, column):
        return bool(surprises < _MOST_SURPRISES_OF_A_STATE * fewer)
    return bool(fewer >= FEWEST_ROWS and surprises < _MOST_SURPRISES * fewer)


def _contemporaries(has_ended: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The ended rows that are no older than the open ones, or else the youngest few.

    Open rows are recent, so whatever has changed with time would seem to tell them apart.
    """
    open_starts, ended_starts = (
        starts[rows & ~np.isnan(starts)] for rows in (~has_ended, has_ended)
    )
    if not len(open_starts) or not len(ended_starts):
        return has_ended
    youngest = np.sort(ended_starts)[-max(len(open_starts), 5 * FEWEST_ROWS) :]
    return np.asarray(has_ended & ~(starts < min(np.quantile(open_starts, 0.1), youngest[0])))


def _is_worked_out(
    values: np.ndarray, end: LaterDate, dates: Sequence[StoredColumn], sample: RowSample
) -> bool:
    """Whether a number is a length of time up to the end, in any unit, or a test on one."""
    is_flag = len(np.unique(values[~np.isnan(values)])) <= 2
    least = 1 - SLIPS / 2 if is_flag else _WORKED_OUT
    of_ended = np.where(end.has_ended, values, np.nan)
    of_open = np.where(end.has_ended, np.nan, values)
    has_varied_open = len(np.unique(of_open[~np.isnan(of_open)])) > 1
    for since in (sample[date.name] for date in dates):
        agreement = abs(concordance(of_ended, end.ends - since))
        if agreement >= least and agreement > abs(concordance(of_ended, since)):
            # A contract's term agrees too, but on open rows it does not count the days so far.
            counts_on = abs(concordance(of_open, since))
            return not has_varied_open or counts_on == 0 or counts_on > 0.8
    # Such as the year of closing, unless the year of opening would do as well.
    with_end, with_start = (abs(concordance(of_ended, days)) for days in (end.ends, end.starts))
    return with_end >= 1 - SLIPS / 2 and with_start < _WORKED_OUT


def _is_named_after(table: StoredTable, column: StoredColumn, end: LaterDate) -> bool:
    stem = names.squashed(end.date.name)[:_STEM]
    is_own = not any(stem in names.squashed(n) for n in (table.name.name, table.dated_by or ""))
    return len(stem) == _STEM and is_own and names.squashed(column.name).startswith(stem)


def value_until_then(column: StoredColumn, end: LaterDate, sample: RowSample) -> Plain:
    """The usual value of the open rows, such as `active` or 9999-12-31."""
    values = np.nan_to_num(sample[column.name], nan=-np.inf)
    if column.kind in ("text", "identifier") or end.has_ended.all():
        return None
    usual, _ = commonest(values[~end.has_ended])
    row = int(np.argmax(values == usual))
    try:
        value = sample.stored_value(column.name, row)
    except (OverflowError, ValueError):  # A placeholder beyond the years that Python has.
        return None
    if isinstance(value, datetime.datetime):
        return str(as_moment(value))
    if isinstance(value, datetime.date):
        return str(value)
    return float(value) if isinstance(value, decimal.Decimal) else value


def may_change(table: StoredTable, column: StoredColumn) -> bool:
    """Whether a column's name suggests today's state, though nothing proves when it was written."""
    words = set(names.words(column.name))
    is_geographic = "state" in words
    is_running = bool(words & _RUNNING) and column.kind == "number"
    is_varied = column.kind in ("category", "boolean", "number") and (column.distinct or 0) > 1
    return is_varied and (is_running or (_names_a_state(table, column) and not is_geographic))


def names_a_running_total(column: StoredColumn, events: Collection[TableName]) -> bool:
    """Whether a name suggests a tally that later events add to, as `views` and `order_count` do.

    `events` are the tables whose rows may come later than those of the column's own.
    """
    if column.kind != "number" or (column.distinct or 0) < 2:
        return False
    words = names.words(column.name)
    counted = {names.entity(table.name) for table in events} | _COUNTED
    counts_events = not counted.isdisjoint(map(names.singular, words))
    return not _TALLIES.isdisjoint(words) or (counts_events and not _COUNTS.isdisjoint(words))


def _names_a_state(table: StoredTable, column: StoredColumn) -> bool:
    """`order_status` and `is_cancelled` do. `marital_status` and `ship_via` do not."""
    name = origin(table.name, column.name, column.reading)
    own = {names.singular(word) for word in names.words(name[0].name)}
    words = [word for word in names.words(name[1]) if word not in _FILLERS | own]
    if len(words) != 1 or column.kind not in ("category", "boolean"):
        return False
    return words[0] in _STATES or (column.kind == "boolean" and roles.is_ending(words[0], ""))
