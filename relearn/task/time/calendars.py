"""Finds the tables that are known ahead: a list of holidays, or announced promotions.

A day's weather or takings have the same shape, and are known only afterwards. No data can tell the
two apart, so a table counts as known ahead only by its names, or on the user's word.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

from relearn.catalog import names
from relearn.catalog.dates.roles import is_date, names_a_calendar
from relearn.catalog.layout import Layout, StoredColumn, StoredTable
from relearn.errors import Note, some

_OF_A_CALENDAR = re.compile(r"holidays?|workday|working|weekend|weekday|business|vacation|school")
_OF_A_PERIOD = frozenset(
    {"start", "starts", "begin", "begins", "from", "end", "ends", "to", "until"}
)


def day_of(
    layout: Layout, table: StoredTable, given: Mapping[str, Any], *, is_joined: bool
) -> StoredColumn | None:
    """The date that a calendar's rows are about. `given` is the task file's word on the table."""
    dates = [column for column in table.columns if is_date(column)]
    if len(dates) > 1 and names_a_calendar(table.name.name):  # It may give each day's week too.
        dates = [column for column in dates if column.distinct == table.rows]
    # Rows that belong to something, as a clinic's calendar of visits does, are events.
    has_owner = any(key.table == table.name for key in layout.foreign_keys)
    is_parent = any(key.ref_table == table.name for key in layout.foreign_keys)
    if len(dates) != 1 or not table.is_read or has_owner or (is_joined and not is_parent):
        return None
    if "dated_by" in given:
        is_about_days = not is_joined or table.primary_key == (dates[0].name,)
        return dates[0] if is_about_days and not given["dated_by"] else None
    others = [names.words(column.name) for column in table.columns if column not in dates]
    is_of_days = others and all(any(map(_OF_A_CALENDAR.fullmatch, each)) for each in others)
    return dates[0] if names_a_calendar(table.name.name) or is_of_days else None


def announcement(table: StoredTable) -> tuple[StoredColumn, list[StoredColumn]] | None:
    """The date on which a row was announced, and the start and end that were announced with it."""
    dates = [column for column in table.columns if is_date(column) and not column.nulls]
    made = [c for c in dates if any(word.startswith("announc") for word in names.words(c.name))]
    period = [c for c in dates if _OF_A_PERIOD.intersection(names.words(c.name)) and c not in made]
    return (made[0], period) if len(made) == 1 and period else None


def hints(layout: Layout, unused: Iterable[str]) -> list[str]:
    """What to set, for the unused tables that have one row for each date."""
    daily = [
        str(table.name)
        for table in layout.tables
        if str(table.name) in unused
        if any(is_date(c) and c.distinct == table.rows for c in table.columns)
    ]
    remedy = "give it dated_by = false in a task file, and it is matched by its date"
    return [Note(f"If {some(daily)} is known ahead, as a calendar is, {remedy}.")] if daily else []
