"""What a search may look at: what is joined to the target, usable, not excluded, and in time."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

import pyarrow.compute as pc
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.catalog.columns.kinds import is_lookup_sized, may_quote
from relearn.catalog.layout import Layout, StoredTable
from relearn.catalog.predicates import Predicate, Vocabulary, domain_name
from relearn.catalog.rows import read_table
from relearn.errors import RelearnError, some
from relearn.task.question.target_text import Place
from relearn.task.task import Task
from relearn.task.time.moment_column import likely_time

_DATES = ("date", "timestamp")
_MOST_CODES, _ROWS_PER_CODE = 60, 25
"""A key that joins nothing, with few values and many rows of each, is a code worth testing."""


def is_hidden(predicate: Predicate, hidden: Iterable[Place]) -> bool:
    values = predicate.arguments[predicate.form != "relation" :]
    columns = {name for argument in values for name in argument.columns}
    return any(
        table.name == predicate.table and (column is None or column.name in columns)
        for table, column in hidden
    )


def _says_something(predicate: Predicate, layout: Layout, joined_types: set[str]) -> bool:
    table = layout.by_name[predicate.table]
    if predicate.form != "column" or not table.rows:
        return table.rows > 0 and not predicate.name.startswith(domain_name(""))
    value = predicate.arguments[1]
    column = table.by_name[value.columns[0]]
    if value.kind == "identifier":
        distinct = column.distinct or 0
        is_code = 2 <= distinct <= min(_MOST_CODES, table.rows // _ROWS_PER_CODE)
        return (value.type in joined_types or is_code) and column.nulls != table.rows
    if value.kind in ("text", "unusable"):
        return value.kind == "text" and (bool(column.nulls) or may_quote(column.name))
    return (column.distinct or 0) + bool(column.nulls) > 1


def usable_predicates(
    vocabulary: Vocabulary,
    layout: Layout,
    head_types: Sequence[str],
    hidden: Sequence[Place],
    calendars: Collection[TableName] = (),
) -> list[Predicate]:
    """The predicates that joins lead to from the examples, and those of the `calendars`."""
    holders: dict[str, set[tuple[TableName, tuple[str, ...]]]] = {}
    for predicate in vocabulary:
        for argument in predicate.arguments:
            holders.setdefault(argument.type, set()).add((predicate.table, argument.columns))
    # A key that no other table has, such as a user's, still joins the rows that share it.
    shared = {(table, (column,)) for group in layout.shared_keys for table, column in group}
    joined_types = {name for name, places in holders.items() if len(places) > 1 or places & shared}
    allowed = [
        predicate
        for predicate in vocabulary
        if _says_something(predicate, layout, joined_types)
        and not is_hidden(predicate, hidden)
        and not _names_examples(predicate, layout, head_types)
    ]
    neighbours: dict[str, set[str]] = {}
    for predicate in allowed:
        types = {a.type for a in predicate.arguments if a.kind == "identifier"}
        for name in types:
            neighbours.setdefault(name, set()).update(types)
    ahead = [p.arguments[0].type for p in allowed if p.form == "row" and p.table in calendars]
    reached, frontier = {*head_types, *ahead}, [*head_types, *ahead]
    while frontier:
        new = neighbours.get(frontier.pop(), set()) - reached
        reached |= new
        frontier.extend(new)
    return [predicate for predicate in allowed if predicate.arguments[0].type in reached]


def _names_examples(predicate: Predicate, layout: Layout, head_types: Sequence[str]) -> bool:
    """A genre's name says much about a track, but of a genre it is only the identifier."""
    if predicate.form != "column" or [predicate.arguments[0].type] != list(head_types):
        return False
    table, value = layout.by_name[predicate.table], predicate.arguments[1]
    column = table.by_name[value.columns[0]]
    is_referred_to = any(key.ref_table == table.name for key in layout.foreign_keys)
    is_lookup = is_referred_to and is_lookup_sized(table.rows, len(table.columns))
    # Outside a lookup table, text that hardly repeats is a category only for its tags.
    if column.data_type == "text" and not is_lookup:
        return False
    return value.kind == "category" and (column.distinct or 0) > max(12, table.rows // 2)


def check_comparable(evidence: Iterable[Predicate], layout: Layout, is_calendar: bool) -> None:
    """`is_calendar` says whether the examples' moments are dates, rather than numbers."""
    dating = {p.table: layout.by_name[p.table].by_name[p.dated_by] for p in evidence if p.dated_by}
    unlike = [
        f"{t} ({c.name})" for t, c in dating.items() if (c.data_type in _DATES) != is_calendar
    ]
    if unlike:
        raise RelearnError(
            f"The dates of {some(unlike)} cannot be compared with moments that are "
            f"{'dates' if is_calendar else 'numbers'}. --exclude each such table, or in a task "
            "file give it another dated_by, or dated_by = false."
        )


def time_warnings(
    evidence: Iterable[Predicate], layout: Layout, own: StoredTable, *, is_link: bool
) -> list[str]:
    """For a task without a time column: the dated tables whose later rows it can see."""
    tables = [layout.by_name[name] for name in dict.fromkeys(p.table for p in evidence)]
    dates = [f"{t.name} ({t.dated_by})" for t in tables if t.dated_by and t.name != own.name]
    if not dates:
        return []
    remedy = f"--time {likely_time(layout, own) or 'TABLE.COLUMN'} hides them"
    if is_link:
        remedy = "--exclude such a table, or give the link table's date as --time"
    return [
        f"Dated tables are used without --time: {some(dates)}. Rows dated after an example's "
        f"outcome can leak its label; {remedy}."
    ]


def unseen_warnings(task: Task) -> list[str]:
    """For a task with a time column: the tables whose every row is too late for every example."""
    latest = pc.max(task.examples.moments).as_py()
    if latest is None:
        return []
    unseen = []
    for predicate in {p.table: p for p in task.evidence if p.dated_by}.values():
        assert predicate.dated_by and task.target.moment
        date = predicate.dated_by, dict(predicate.reading).get(predicate.dated_by, "")
        dates = sql.subquery(read_table(predicate.table, {"d": date}), "dates")
        in_time = exp.LT(this=sql.column("d"), expression=sql.value(latest))
        first = sql.select({"one": sql.value(1)}, dates, where=[in_time])
        is_own = predicate.table == task.target.moment.table
        if (
            not is_own
            and not predicate.owner
            and not len(task.catalog.backend.query(first.limit(1)))
        ):
            unseen.append(f"{predicate.table} ({predicate.dated_by})")
    if not unseen:
        return []
    return [
        f"No example sees any row of {some(unseen)}: all are dated too late. If such a column "
        "does not say when a row came to be, give the table dated_by = false in a task file."
    ]
