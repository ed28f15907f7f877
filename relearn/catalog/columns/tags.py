"""Finds the tags in a column whose cells list several, such as `Crime|Drama`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import TypeAlias

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend
from relearn.catalog.columns.profile import ColumnProfile
from relearn.catalog.columns.profiling import stacked_rows

Cells: TypeAlias = Sequence[tuple[object, float]]
"""A column's values, each with how often it occurs."""

_SEPARATORS = ("|", ";", ",", "/")
_MOST_TAGS = 40
"""Each tag is a scan of its column, and rarer ones cover too few examples to matter."""
_LISTS = 0.2
"""At least this share of the different cells must hold the separator."""
_CELLS_EXAMINED = 300
"""So many cells of a column show whether their parts recur."""
_RECURRING = 0.3
"""The share of all parts that the commonest tags must make up, as no prose's or logins' do."""


def recognise_tags(backend: Backend, columns: Sequence[ColumnProfile]) -> None:
    """Mark the columns whose cells hardly repeat, but list tags that do."""
    suspects = [
        column
        for column in columns
        if column.data_type == "text" and column.shortest < column.longest
        if column.distinct > 2 * len(_SEPARATORS) and 2 * column.distinct > column.seen
    ]
    cells: list[Counter[str]] = [Counter() for _ in suspects]
    for number, text in stacked_rows(backend, [_some_cells(c, n) for n, c in enumerate(suspects)]):
        cells[number][text] += 1
    for column, some in zip(suspects, cells, strict=True):
        separator, tags = tags_in(list(some.items()))
        parts = Counter(part.strip() for cell in some for part in cell.split(separator))
        recurring = sum(parts[tag] for tag in tags if parts[tag] > 2)
        column.lists_tags = recurring > _RECURRING * parts.total()


def _some_cells(column: ColumnProfile, number: int) -> exp.Select:
    text = sql.cast(column.node(), "TEXT")
    query = column.table.select({"v": text}, sql.not_null(column.node()))
    query.set("limit", exp.Limit(expression=sql.value(_CELLS_EXAMINED)))
    return sql.select({"n": sql.value(number), "v": sql.column("v")}, sql.subquery(query, "s"))


def may_list_tags(commonest: Cells) -> bool:
    """Whether more cells are worth reading. The commonest may be few, and hold one tag each."""
    marks = (mark in str(cell) for cell, _ in commonest for mark in _SEPARATORS)
    return len(commonest) <= _MOST_TAGS or any(marks)


def tags_in(cells: Cells) -> tuple[str, list[str]]:
    """The separator and the commonest tags, or no tags if the cells are not lists.

    Cells are lists if their parts recur in other places and company, which those of "Paris, France"
    do not.

    >>> tags_in((("a|b", 9), ("b|c", 7), ("c|a", 5), ("a", 4), ("a|b|c", 3)))
    ('|', ['a', 'b', 'c'])
    """
    texts = {cell: count for cell, count in cells if isinstance(cell, str)}
    separator = max(_SEPARATORS, key=lambda mark: sum(mark in cell for cell in texts))
    parts = {cell: [part.strip() for part in cell.split(separator)] for cell in texts}
    lists = [each for each in parts.values() if len(each) > 1]
    if len(lists) < max(2, _LISTS * len(texts)):
        return separator, []
    totals: Counter[str] = Counter()
    for cell, each in parts.items():
        totals.update(dict.fromkeys(filter(None, each), texts[cell]))
    leading = {each[0] for each in parts.values()}
    moves_about = any(part in leading for each in lists for part in each[1:])
    if not moves_about or len(totals) > 1.5 * len(texts):
        return separator, []
    return separator, sorted(totals, key=lambda tag: (-totals[tag], tag))[:_MOST_TAGS]
