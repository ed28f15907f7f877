"""A target that compares two columns, such as `orders.shipped_on>required_on`."""

from __future__ import annotations

from typing import NamedTuple

from relearn.catalog import names
from relearn.catalog.dates.roles import is_planned
from relearn.catalog.layout import Layout, StoredColumn
from relearn.catalog.rows import Computation, Read
from relearn.errors import RelearnError
from relearn.task.question.target_text import Place, TargetText, find_place
from relearn.task.question.types import FAMILIES
from relearn.task.targets.column import COMPARISON_WORDS
from relearn.task.time.moment_column import borrowed_column, only_route, unused_name, with_table


class Compared(NamedTuple):
    layout: Layout
    """The target's table has a column of labels in it."""
    wanted: TargetText
    """The same target, as a test on that column."""
    outcomes: list[Place]
    """The compared columns that give the label away: all but those that are planned ahead."""
    text: str


def compared_columns(wanted: TargetText, layout: Layout) -> Compared | None:
    """None unless the target's right side names a column of its table, or of a parent."""
    table, left = wanted.place
    other = _other_side(wanted, layout)
    if left is None or other is None or other.column is None:
        return None
    right = other.column
    text = f"{table.name}.{left.name}{wanted.operator}{wanted.operand}"
    if doubt := left.doubt or right.doubt:
        raise RelearnError(doubt)
    kinds = {FAMILIES.get(column.data_type, column.data_type) for column in (left, right)}
    if len(kinds) > 1 or kinds == {"other"} or (kinds == {"text"} and wanted.operator[0] in "<>"):
        raise RelearnError(
            f"The target {text!r} must compare two numbers or two dates, but {left.name} is "
            f"{left.data_type} and {right.name} is {right.data_type}."
        )
    if other.table.name != table.name:
        route = only_route(layout, table, other.table.name, "The target")
        right = borrowed_column(layout, route, right)
    how = Computation(wanted.operator, (_beside(left, right), _beside(right, left))).reading
    name = unused_name(
        table, f"{left.name}_{COMPARISON_WORDS[wanted.operator] or 'is'}_{right.name}"
    )
    label = StoredColumn(name, "integer", "boolean", 2, left.nulls, "integer", how)
    layout = with_table(layout, table.name, columns=(*table.columns, label))
    outcomes = [p for p in (wanted.place, other) if p.column and not is_planned(p.column.name)]
    place = Place(layout.by_name[table.name], label)
    return Compared(layout, TargetText(place, "=", "1"), outcomes or [wanted.place], text)


def _other_side(wanted: TargetText, layout: Layout) -> Place | None:
    """Beside a column of text, a bare word is a value, even if a column has that name."""
    table, left = wanted.place
    if left is None or not any(letter.isalpha() for letter in wanted.operand):
        return None
    is_word = left.data_type in ("text", "boolean") or left.kind == "boolean"
    if (name := names.find(wanted.operand.strip('"'), table.by_name)) and not is_word:
        return Place(table, table.by_name[name])
    return find_place(wanted.operand, layout) if "." in wanted.operand else None


def _beside(column: StoredColumn, other: StoredColumn) -> Read:
    """What is shipped at noon on the day that it is due is not late, so days are compared."""
    read = column.name, column.reading
    is_finer = (column.data_type, other.data_type) == ("timestamp", "date")
    return (column.name, Computation("day", (read,)).reading) if is_finer else read
