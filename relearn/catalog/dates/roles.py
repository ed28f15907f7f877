"""What a column's name suggests that its date records: a beginning, an end, a plan or a birth.

These are hints. A task with time asks the rows first: see `task/time/row_dates.py`.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from relearn.catalog import names
from relearn.catalog.layout import StoredColumn

_BEGINNING = re.compile(
    r"creat.*|occurred|placed|posted|recorded|logged|issued|open(ed)?|start(ed)?|begin|since|from"
    r"|sign(ed)?(up)?|join(ed)?|regist.*|hired?|enrol.*|launch.*|first"
)
_ANY_EVENT = frozenset({"date", "time", "timestamp", "ts", "at"})
_BIRTH = re.compile(r"birth|dob|born")
_PLAN = re.compile(
    r"due.*|.*duedate|expir.*|matur.*|deadline|requir.*|promis.*|sched.*|plan(ned)?|expected"
    r"|estimated|eta|target|commit(date|ted)?|budget.*|quota|limit"
)
_VALID_UNTIL = re.compile(r"valid(to|until|thr)|nextrenewal|renewaldate|renews")
_ARRIVAL = re.compile(r"load(ed)?|ingest.*|insert.*|imported|synced|extracted")
_CHANGE = re.compile(r"updat|modif|loaded|imported|synced|extracted")
_ENDING = re.compile(
    r"end(ed|s|date|time)?|(clos|cancel|ship|deliver|return|delet|churn|terminat|resol|complet"
    r"|finish|deactiv|unsubscr|discharg|refund|settle|retire|last|death|deceas|discontin).*"
    r"|paid|left|died|exit|quit|stop(ped)?|until"
)
_LATEST = re.compile(r"last.*|latest|final|recent")
_YEAR_NAMES = frozenset({"year", "yr", "yearid", "season", "fiscalyear", "schoolyear", "fy"})
_STEM = 4
"""`returns` and `returned_on`, or `shipments` and `shipped_on`, agree in so many letters."""


def _has(column: str, pattern: re.Pattern[str]) -> bool:
    return any(map(pattern.fullmatch, names.words(column)))


def is_birth(column: str) -> bool:
    return bool(_BIRTH.search(names.squashed(column)))


def is_planned(column: str) -> bool:
    """Whether a value is plainly set ahead of time.

    >>> [is_planned(name) for name in ("due_on", "RequiredDate", "valid_to", "returned_on")]
    [True, True, True, False]
    """
    is_plan = _has(column, _PLAN) or bool(_VALID_UNTIL.search(names.squashed(column)))
    return is_plan and not names.has_word(column, frozenset({"actual", "expired", "last"}))


def is_beginning(column: str) -> bool:
    return _has(column, _BEGINNING) and not _has(column, _ENDING)


def is_ending(column: str, table: str) -> bool:
    """Whether a date records how a row's subject ended. In a table of such ends it is the event.

    >>> is_ending("returned_on", "rentals"), is_ending("returned_on", "returns")
    (True, False)
    """
    if _CHANGE.search(names.squashed(column)):  # Such as last_update, which ends nothing.
        return False
    own = {word[:_STEM] for word in names.words(table)} | ({"paid"} if "pay" in table else set())
    return any(_ENDING.fullmatch(word) and word[:_STEM] not in own for word in names.words(column))


def ends_a_period(column: str) -> bool:
    """Whether a date ends what its row is about, be that planned or not.

    >>> [ends_a_period(name) for name in ("valid_to", "ends_on", "closed_at", "starts_on")]
    [True, True, True, False]
    """
    is_expiry = any(word.startswith("expir") for word in names.words(column))
    return is_expiry or is_ending(column, "") or bool(_VALID_UNTIL.search(names.squashed(column)))


def is_arrival(column: str) -> bool:
    """Whether a date says when its row reached the database.

    >>> [is_arrival(name) for name in ("_loaded_at", "IngestTime", "downloaded_on", "last_load")]
    [True, True, False, False]
    """
    return _has(column, _ARRIVAL) and not _has(column, _LATEST)


def names_a_calendar(table: str) -> bool:
    """
    >>> [names_a_calendar(name) for name in ("DimDate", "public_holidays", "updates")]
    [True, True, False]
    """
    words = names.words(table)
    is_dimension = re.fullmatch(r"(dim|d)_dates?|dates?(_dim(ension)?)?", "_".join(words))
    return bool(is_dimension or {"calendar", "calendars", "holiday", "holidays"} & {*words})


def is_latest(column: str) -> bool:
    """Whether a date is that of the latest event of its kind, and so is replaced by the next.

    >>> [is_latest(name) for name in ("last_login", "finalGame", "updated_at", "closed_on")]
    [True, True, True, False]
    """
    return _has(column, _LATEST) or bool(_CHANGE.search(names.squashed(column)))


def names_a_period(column: str) -> bool:
    """Whether a number's name says that it is the year which its row is about."""
    return names.squashed(column) in _YEAR_NAMES


def is_date(column: StoredColumn) -> bool:
    return column.data_type in ("date", "timestamp") and column.kind != "unusable"


def is_import_stamp(column: StoredColumn, rows: int) -> bool:
    """A time of last change that nearly all rows share tells when the table was loaded."""
    distinct = column.distinct or 0
    is_shared = distinct == 1 < rows or distinct <= min(5, rows // 20)
    return is_shared and bool(_CHANGE.search(names.squashed(column.name)))


def event_dates(columns: Sequence[StoredColumn], rows: int) -> list[StoredColumn]:
    """The dates of things that happened to a row, likeliest first to say when it came to be."""

    def unlikeliness(column: StoredColumn) -> tuple[bool, bool, bool, str]:
        is_later = _has(column.name, _ENDING) or bool(_CHANGE.search(names.squashed(column.name)))
        is_event = is_beginning(column.name) or names.has_word(column.name, _ANY_EVENT)
        return is_later, bool(column.nulls), not is_event, column.name

    dates = [
        column
        for column in columns
        if is_date(column)
        and not (is_birth(column.name) or is_planned(column.name))
        and not is_import_stamp(column, rows)
        and not (column.nulls and _CHANGE.search(names.squashed(column.name)))
    ]
    return sorted(dates, key=unlikeliness)


def dating_column(columns: Sequence[StoredColumn], rows: int, table: str = "") -> str | None:
    """The column that says when a row came to be, as far as names can tell."""
    return next((c.name for c in event_dates(columns, rows) if not is_ending(c.name, table)), None)
