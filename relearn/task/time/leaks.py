"""Leaves the columns that give the label away out of a task, and tells the user."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from relearn.catalog import names
from relearn.catalog.layout import Layout, StoredColumn, StoredTable
from relearn.catalog.predicates import Predicate
from relearn.catalog.records import to_record
from relearn.catalog.rows import is_stored, stored_column
from relearn.errors import Note, some
from relearn.task.spec import Leak
from relearn.task.task import Task
from relearn.task.time.notes import column_list

OVERWRITTEN = "it may be overwritten by later events"
NUMBERS_ROWS = "it only numbers the rows"
DETERMINES = "it all but determines the label"
_INDEX_NAME = re.compile(r"index_level_\d+|unnamed_0(_\d+)*|level_0")
"""What pandas calls an index that it writes to Parquet, reads back from CSV, or resets twice."""
_CHANCE_REPEATS = 20
"""Where a measurement would have so many repeats or holes by chance, and has none, it is none."""


def with_leaks(task: Task, found: Iterable[Leak]) -> Task:
    """The task with these leaks on its record, and out of its evidence unless they are used.

    A leak stays in use if `--keep` names it, or if the user has written the modes.
    """
    known = {(leak.column, leak.table): leak for leak in task.leaks}
    for leak in found:
        is_kept = not {leak.column, leak.table}.isdisjoint(task.spec.keep)
        is_used = leak.used or is_kept or bool(task.spec.options.get("modes"))
        if known.get((leak.column, leak.table), replace(leak, used=True)).used:
            known[leak.column, leak.table] = replace(leak, used=is_used)
    leaks = tuple(known.values())
    if leaks == task.leaks:
        return task
    left_out = [leak for leak in leaks if not leak.used]
    gone = {p.signature for p in task.evidence if any(reads(p, leak) for leak in left_out)}
    options = dict(task.spec.options)
    if "resolved" in options:
        options["resolved"] = {**options["resolved"], "leaks": to_record(leaks)}
    return replace(
        task,
        spec=replace(task.spec, options=options),
        evidence=tuple(p for p in task.evidence if p.signature not in gone),
        bias=replace(
            task.bias, bodies=tuple(m for m in task.bias.bodies if m.signature not in gone)
        ),
        leaks=leaks,
    )


def reads(predicate: Predicate, leak: Leak) -> bool:
    if leak.table is not None:
        return str(predicate.table) == leak.table
    values = predicate.arguments if predicate.form == "relation" else predicate.arguments[1:]
    columns = (stored_column(predicate, name) for each in values for name in each.columns)
    return leak.column in map(str, columns)


def leak_messages(task: Task, leaks: Sequence[Leak] | None = None) -> Iterator[str]:
    """What the user is told of these leaks, or else of all the task's. Routine ones are notes."""
    leaks = task.leaks if leaks is None else leaks
    routine = [x for x in leaks if x.reason in (OVERWRITTEN, NUMBERS_ROWS) and not x.used]
    for reason in dict.fromkeys(leak.reason for leak in routine):
        group = [leak.column for leak in routine if leak.reason == reason]
        columns = some(column_list(name.rpartition(".")[::2] for name in group))
        yield Note(f"Left out, as {reason}: {columns}. --keep {group[0]} undoes that.")
    for leak in (leak for leak in leaks if leak not in routine):
        if not leak.used:
            name = leak.table or leak.column
            yield f"{leak_text(leak)}, so it is left out. --keep {name} undoes that."
        elif not {leak.column, leak.table}.isdisjoint(task.spec.keep):
            yield f"{leak_text(leak)}. It is kept as you asked, so the figures may flatter."
        else:
            remedy = "--exclude it" if task.catalog.declarations is None else "leave it out"
            yield (
                f"{leak_text(leak)}, which suggests a leak. "
                f"If it would not be known at the time of prediction, {remedy}."
            )


def leak_text(leak: Leak) -> str:
    """
    >>> leak_text(Leak("refund.order_id", DETERMINES, table="refund"))
    'Having rows in refund all but determines the label'
    """
    name = f"Having rows in {leak.table}" if leak.table else leak.column
    return f"{name} {re.sub('(^|, )it ', ' ', leak.reason, count=1).strip()}"


def numbering_columns(layout: Layout, evidence: Iterable[Predicate]) -> Iterator[Leak]:
    """A row's number tells only how the file was sorted, which is often by the label."""
    for predicate in evidence:
        if predicate.form == "column" and predicate.arguments[1].kind == "number":
            table = layout.by_name[predicate.table]
            column = table.by_name[predicate.arguments[1].columns[0]]
            if (
                is_stored(column.reading)
                and column.name != table.dated_by
                and _numbers_rows(table, column)
            ):
                yield Leak(f"{table.name}.{column.name}", NUMBERS_ROWS)


def _numbers_rows(table: StoredTable, column: StoredColumn) -> bool:
    if column.data_type != "integer" or column.nulls or column.low is None or column.high is None:
        return False
    if _INDEX_NAME.fullmatch(names.snake(column.name)):
        return True
    if names.has_word(column.name, names.MEASURE_WORDS):
        return False
    values, width = column.distinct or 0, column.high - column.low + 1
    if values == table.rows:  # What is left of a numbering after some rows were dropped.
        return values**2 / (2 * width) >= _CHANCE_REPEATS and width <= 10 * values
    # A few files that were each numbered, and then put together.
    holes_by_chance = width * (1 - 1 / width) ** table.rows
    return column.low in (0, 1) and values == width and holes_by_chance >= _CHANCE_REPEATS
