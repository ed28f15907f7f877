"""Finds the rows whose outcome is still open, which a target such as `stage=Won` counts as no."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend
from relearn.catalog import names
from relearn.catalog.dates import roles
from relearn.catalog.layout import StoredColumn, StoredTable
from relearn.catalog.rows import is_stored, read_table
from relearn.errors import some

MOST_STATES = 12
STATE_WORDS = frozenset({"stage", "status", "state", "phase", "outcome", "result", "resolution"})
_OPEN = re.compile(
    r"open(ed)?|new|active|current|progress|unresolved|undecided|hold|lead|prospect|proposal"
    r"|negotiation|qualified|submitted|review|draft|.{3,}ing"
)
_NEARLY_ALL = 0.97
_FEWEST_ROWS = 10
_MOST_COLUMNS = 40


class StateRows(NamedTuple):
    """The rows that have one value of a column."""

    value: Any
    rows: int
    filled: dict[str, float]
    """For each column that has gaps, the share of these rows that have it."""
    first: Any
    last: Any


class Unfinished(NamedTuple):
    rows: int
    which: str
    """Such as `whose stage is Engaging`."""
    test: str
    """What holds for the others, for `--assuming`."""


def states_of(backend: Backend, table: StoredTable, column: StoredColumn) -> list[StateRows]:
    """Commonest first. Empty for a column of many values."""
    if (column.distinct or 0) > MOST_STATES or column.data_type not in (
        "text",
        "integer",
        "boolean",
    ):
        return []
    gappy = [c for c in table.columns if c.nulls and c.data_type != "other" and c is not column]
    gappy = sorted((c for c in gappy if is_stored(c.reading)), key=lambda c: not roles.is_date(c))
    read = {f"gap_{n}": c for n, c in enumerate(gappy[:_MOST_COLUMNS])}
    summaries: dict[str, sql.Node] = {alias: exp.Count(this=sql.column(alias)) for alias in read}
    wanted = {"value": column, **read}
    if (date := table.by_name.get(table.dated_by or "")) and roles.is_date(date):
        wanted["at"] = date
        summaries |= {
            "first": exp.Min(this=sql.column("at")),
            "last": exp.Max(this=sql.column("at")),
        }
    rows = read_table(table.name, {alias: (c.name, c.reading) for alias, c in wanted.items()})
    query = sql.select(
        {"value": sql.column("value"), "rows": sql.count_rows(), **summaries},
        sql.subquery(rows, "states"),
        where=[sql.not_null(sql.column("value"))],
        group=[sql.column("value")],
    )
    found = [
        StateRows(
            row["value"],
            row["rows"],
            {c.name: row[alias] / row["rows"] for alias, c in read.items()},
            row.get("first"),
            row.get("last"),
        )
        for row in backend.query(query).to_pylist()
    ]
    return sorted(found, key=lambda state: (-state.rows, str(state.value)))


def unfinished(
    table: StoredTable,
    column: StoredColumn,
    states: Sequence[StateRows],
    positives: Collection[Any],
) -> Unfinished | None:
    """Those rows lack the date on which every positive ended, though other negatives have it.

    In a column named like a status, less will do: a value that sounds open, that only recent rows
    have, or whose rows lack what the finished ones have.
    """
    wanted = {str(value).strip().casefold() for value in positives}
    yes = [state for state in states if str(state.value).strip().casefold() in wanted]
    no = [state for state in states if state not in yes]
    is_status = names.has_word(column.name, STATE_WORDS)
    if not yes or (is_status and any(map(_sounds_open, yes))):
        return None
    usual = [name for name in yes[0].filled if all(s.filled[name] >= _NEARLY_ALL for s in yes)]
    ends = [name for name in usual if _may_end(table, table.by_name[name])]
    # An end that only the positives have, such as the day of a cancellation, says nothing.
    shared = [
        name
        for name in (usual if is_status else ends)
        if any(s.filled[name] >= _NEARLY_ALL and s.rows >= _FEWEST_ROWS for s in no)
    ]
    lacking = [s for s in no if any(s.filled[name] <= 1 - _NEARLY_ALL for name in shared)]
    still_open = [
        s for s in lacking if any(s.filled[n] <= 1 - _NEARLY_ALL for n in {*ends} & {*shared})
    ]
    if is_status and not still_open:
        still_open = [s for s in no if _sounds_open(s) or _is_recent(s, yes)] or lacking
    if still_open and len(still_open) < len(no):
        ended = [_spelled(s.value) for s in states if s not in still_open]
        return Unfinished(
            sum(state.rows for state in still_open),
            f"whose {column.name} is {some([str(state.value) for state in still_open])}",
            f"{_name(column.name)} in ({', '.join(ended)})",
        )
    negatives = sum(state.rows for state in no)
    for name in (name for name in ends if roles.is_ending(name, table.name.name)):
        missing = round(sum(state.rows * (1 - state.filled[name]) for state in no))
        if (1 - _NEARLY_ALL) * negatives < missing < _NEARLY_ALL * negatives:
            return Unfinished(missing, f"that have no {name}", f"{_name(name)} is not null")
    return None


def _may_end(table: StoredTable, column: StoredColumn) -> bool:
    is_set_early = roles.is_birth(column.name) or roles.is_planned(column.name)
    return roles.is_date(column) and column.name != table.dated_by and not is_set_early


def _sounds_open(state: StateRows) -> bool:
    return any(map(_OPEN.fullmatch, names.words(str(state.value))))


def _is_recent(state: StateRows, finished: Sequence[StateRows]) -> bool:
    """Whether no row from the first half of the time has it any more."""
    dated = [each for each in finished if each.first is not None]
    if state.first is None or not dated or state.rows < _FEWEST_ROWS:
        return False
    start, end = min(each.first for each in dated), max(each.last for each in dated)
    return bool(state.first - start > (end - start) / 2 and state.last >= end)


def _spelled(value: Any) -> str:
    return str(sql.value(value).sql())


def _name(column: str) -> str:
    return str(exp.to_identifier(column).sql())
