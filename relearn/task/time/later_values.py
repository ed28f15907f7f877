"""Finds the cells that were written after their row came to be, and so can tell the future.

A table shows each row as it is today. Hiding the row until its date is not enough if someone has
since filled in why it was closed, or replaced the date of the last order.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator

from relearn.backends.base import TableName
from relearn.catalog import names
from relearn.catalog.dates import roles as date_roles
from relearn.catalog.dates.roles import is_date
from relearn.catalog.layout import StoredColumn, StoredTable
from relearn.catalog.rows import origin
from relearn.task.time.date_checks import DateChecks

_SLIPS = 0.01
"""This share of the rows may break a pattern, as real data always does."""
_LEAST_COINCIDENCES = 10
"""If chance would break a pattern in so many rows and none does, the pattern is no accident."""
_MOST_SURPRISES = 0.25
"""A status tells whether a row has ended if it leaves this share of a blind guess's errors."""
_FILLERS = frozenset({"is", "has", "was", "flag", "bool", "current"})
_STATES = frozenset({"status", "state", "stage", "active", "activebool", "open", "outcome"})
_RUNNING = frozenset({"current", "lifetime", "ltv", "balance", "stock", "last", "latest"})
_TALLIES = frozenset(
    {"views", "votes", "upvotes", "downvotes", "likes", "followers", "downloads", "reputation"}
    | {"karma", "loyalty", "cumulative", "spent"}
)
_COUNTS = frozenset({"count", "cnt", "total", "num", "number", "n"})
_COUNTED = frozenset({"view", "vote", "like", "comment", "answer", "review", "favorite", "login"})


def is_overwritten(
    checks: DateChecks, table: StoredTable, column: StoredColumn, time: StoredColumn | None
) -> bool:
    """Whether a date is replaced each time that something happens, as `last_order_on` is.

    Such a date cannot be shown even once it has passed: that would say that nothing came after it.
    It is safe only in a snapshot, where it never lies after its row's own `time`.
    """
    if not date_roles.is_latest(origin(table.name, column.name, column.reading)[1]):
        return False
    if time is None or is_date(time) != is_date(column):
        return True
    order = checks.compare(table, time, column, days=1)
    return order.much_earlier > _SLIPS * order.both


def written_with(
    checks: DateChecks, table: StoredTable, ending: StoredColumn, others: list[StoredColumn]
) -> Iterator[StoredColumn]:
    """Those of `others` that were written when the row ended, at a date such as `closed_on`.

    They are the columns that have a value only where the date has one, such as a reason or a
    rating, and a status or flag that says whether it has.
    """
    if not ending.nulls:
        return
    for column in others:
        is_state = _names_a_state(table, column) and column.kind in ("category", "boolean")
        if not is_state and (column.nulls or 0) < (1 - _SLIPS) * ending.nulls:
            continue
        groups = checks.endings_by(table, column, ending, by_value=is_state)
        ended, unended = sum(g.ended for g in groups), sum(g.unended for g in groups)
        filled = [group for group in groups if group.has_value]
        rows = sum(group.ended + group.unended for group in filled)
        is_filled_then = sum(
            group.unended for group in filled
        ) <= _SLIPS * rows and rows * unended >= _LEAST_COINCIDENCES * (ended + unended)
        surprises = sum(min(group.ended, group.unended) for group in groups)
        if is_filled_then or (is_state and surprises < _MOST_SURPRISES * min(ended, unended)):
            yield column


def may_change(table: StoredTable, column: StoredColumn) -> bool:
    """Whether a column's name suggests today's state, though nothing proves when it was written."""
    words = set(names.words(column.name))
    is_geographic = "state" in words
    is_running = bool(words & _RUNNING) and column.kind == "number"
    is_varied = column.kind in ("category", "boolean", "number") and (column.distinct or 0) > 1
    return is_varied and (is_running or (_names_a_state(table, column) and not is_geographic))


def is_running_total(column: StoredColumn, events: Collection[TableName]) -> bool:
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
    if len(words) != 1:
        return False
    return words[0] in _STATES or (column.kind == "boolean" and date_roles.is_ending(words[0], ""))
