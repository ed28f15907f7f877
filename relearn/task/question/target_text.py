"""Reads `table.column=A,B`, `table.column>10` and `table` against the names that a source has."""

from __future__ import annotations

import re
from typing import NamedTuple

from relearn.catalog import names
from relearn.catalog.layout import Layout, StoredColumn, StoredTable, find_table
from relearn.errors import RelearnError, nearest

_OPERATOR = re.compile(r"!=|<>|>=|<=|=<|==|[=<>]")
_SPELLINGS = {"<>": "!=", "=<": "<=", "==": "="}


class Place(NamedTuple):
    table: StoredTable
    column: StoredColumn | None = None


class TargetText(NamedTuple):
    place: Place
    operator: str = ""
    operand: str = ""


def _unquoted(text: str) -> str:
    text = text.strip()
    is_quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "\"'`"
    return text[1:-1].replace(text[0] * 2, text[0]) if is_quoted else text


def _spellings(text: str) -> list[str]:
    return list(dict.fromkeys((text, text.strip(), _unquoted(text))))


def find_place(text: str, layout: Layout) -> Place | None:
    """A name may itself hold dots, so every way to split it is tried."""
    for dot in reversed([match.start() for match in re.finditer(r"\.", text)]):
        for table_text in _spellings(text[:dot]):
            table = find_table(table_text, layout.by_name)
            columns = layout.by_name[table].by_name if table else {}
            for column_text in _spellings(text[dot + 1 :]):
                if table and (column := names.find(column_text, columns)) is not None:
                    return Place(layout.by_name[table], columns[column])
    for spelling in _spellings(text):
        if table := find_table(spelling, layout.by_name):
            return Place(layout.by_name[table])
    holders = [
        Place(table, table.by_name[column])
        for table in layout.tables
        if (column := names.find(_unquoted(text), table.by_name)) is not None
    ]
    return holders[0] if len(holders) == 1 else None


def require_place(text: str, layout: Layout, role: str) -> Place:
    """`role` says in messages what the name was given as, such as `--time`."""
    place = find_place(text, layout)
    if place is not None:
        return place
    table_text, _, column_text = text.strip().rpartition(".")
    if table := find_table(table_text, layout.by_name):
        hint = nearest(column_text, layout.by_name[table].by_name)
        raise RelearnError(
            f"Unknown {role} {text!r}: {table} has no column {column_text!r}. {hint}"
        )
    columns = [f"{table.name}.{column}" for table in layout.tables for column in table.by_name]
    holders = [name for name in columns if name.casefold().endswith(f".{text.casefold()}")]
    if holders:
        raise RelearnError(f"Unknown {role} {text!r}. Did you mean {' or '.join(holders[:5])}?")
    known = columns if table_text else [*(str(table.name) for table in layout.tables), *columns]
    raise RelearnError(f"Unknown {role} {text!r}. {nearest(text, known)}")


def _namesake(place: Place | None) -> Place | None:
    """A table's column of the same name, as `churn` in `churn.csv`; otherwise the same place."""
    if place is None or place.column:
        return place
    column = names.find(place.table.name.name, place.table.by_name)
    return place if column is None else Place(place.table, place.table.by_name[column])


def _may_link(table: StoredTable, layout: Layout) -> bool:
    keys = {key.columns for key in layout.foreign_keys if key.table == table.name}
    named = {(name,) for name in table.by_name if names.is_key_name(name)}
    return len(keys) == 2 or len((keys | named) - {table.primary_key}) == 2


def parse_target(text: str, layout: Layout) -> TargetText:
    operators = list(_OPERATOR.finditer(text))
    for match in operators:
        place = _namesake(find_place(text[: match.start()], layout))
        if place and place.column:
            operand = text[match.end() :].strip()
            if not operand:
                raise RelearnError(f"The target {text!r} lacks a value after {match[0]}.")
            return TargetText(place, _SPELLINGS.get(match[0], match[0]), operand)
    place = find_place(text, layout)
    if place and not _may_link(place.table, layout) and (column := _namesake(place)) != place:
        return TargetText(column or place)
    if place and _OPERATOR.search(
        place.table.name.name + (place.column.name if place.column else "")
    ):
        return TargetText(place)
    place = require_place(text[: operators[0].start()] if operators else text, layout, "target")
    if operators:
        raise RelearnError(f"The target {text!r} must compare a column, as in table.column=value.")
    return TargetText(place)


def listed_values(operand: str) -> list[str]:
    """The values after an `=`. Quotes keep a comma inside one.

    >>> listed_values('B, "D,E"')
    ['B', 'D,E']
    """
    items = re.findall(r"""\s*("(?:[^"]|"")*"\s*(?=,|$)|'[^']*'\s*(?=,|$)|[^,]+)""", operand)
    return [_unquoted(item) for item in items if item.strip()]
