"""Warns of the guesses about time that may let the future in. `task/reading.py` tells the rest."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import NamedTuple

from relearn.backends.base import TableName
from relearn.errors import Note, some
from relearn.task.question.target_text import Place
from relearn.task.spec import Leak

_MOST_REPEATS = 2
"""A column that more tables than this have, such as `last_update`, is named once for them all."""

_WARNINGS = {
    "refused": "These dates do not say when a row came to be, since related rows come earlier or "
    "most rows lack them: {}. Unless it has another, such a table's later rows may be seen. A "
    "task file's dated_by can overrule that.",
    "undated": "These tables stay undated, so their later rows may be seen: {}. If that column "
    "says when a row came to be, name it under dated_by in a task file, with date_formats if it "
    "is not read as a date.",
    "certain": "Every entity has exactly one row in {}, so being listed proves that it will come, "
    "and the figures flatter. Give the entities a date, or leave out those that are yet to come "
    "with --where.",
    "running total": "These look like running totals, whose values today include what happened "
    "after each moment: {}. If so, the figures flatter: --exclude them.",
}
_NOTES = {
    "calendar": "Taken as a calendar that is known ahead, and matched by its date: {}. If it is "
    "not, name that date under dated_by in a task file.",
    "may change": "Taken as known all along, so --exclude any that is updated later: {}.",
}


class _Guess(NamedTuple):
    topic: str
    table: TableName
    """The table whose use makes the guess matter."""
    holder: TableName
    column: str
    """With `holder`, the stored column that the guess is about."""


class DatingNotes:
    def __init__(self) -> None:
        self._guesses: list[_Guess] = []

    def add(self, topic: str, table: TableName, holder: TableName, column: str) -> None:
        self._guesses.append(_Guess(topic, table, holder, column))

    def messages(
        self, used: Collection[TableName], hidden: Collection[Place], leaks: Iterable[Leak]
    ) -> list[str]:
        """A line for each topic, about the tables that are `used` and the columns not `hidden`."""
        left_out = {f"{table.name}.{column.name}" for table, column in hidden if column}
        left_out |= {leak.column for leak in leaks}
        said = []
        for topic, wording in (_NOTES | _WARNINGS).items():
            is_about_tables = topic in ("undated", "certain")
            guesses = [
                guess
                for guess in self._guesses
                if guess.topic == topic and guess.table in used
                if is_about_tables or f"{guess.holder}.{guess.column}" not in left_out
            ]
            if topic == "undated":  # A date that was refused has been named as such.
                guesses = [g for g in guesses if g._replace(topic="refused") not in self._guesses]
            if guesses:
                text = wording.format(
                    some(
                        _tables(guesses) if is_about_tables else column_list(g[2:] for g in guesses)
                    )
                )
                said.append(Note(text) if topic in _NOTES else text)
        return said


def _tables(guesses: list[_Guess]) -> list[str]:
    """Each table beside its date, as in `lines (orders.placed_on)`."""
    tables: dict[str, dict[str, None]] = {}
    for _, table, holder, column in guesses:
        tables.setdefault(column if holder == table else f"{holder}.{column}", {})[str(table)] = (
            None
        )
    return [f"{', '.join(names)} ({date})" for date, names in tables.items()]


def column_list(columns: Iterable[tuple[object, str]]) -> list[str]:
    """Pairs of a table and a column, as `table.column`."""
    holders: dict[str, dict[object, None]] = {}
    for table, column in columns:
        holders.setdefault(column, {})[table] = None
    named = []
    for column, tables in holders.items():
        if len(tables) > _MOST_REPEATS:
            named.append(f"{column} of {len(tables)} tables")
        else:
            named += [f"{table}.{column}" for table in tables]
    return named
