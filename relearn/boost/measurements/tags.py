"""Finds the tags in a column whose cells list several, such as `Crime|Drama`."""

from __future__ import annotations

from collections import Counter

from relearn.engine.summaries import Frequent

_SEPARATORS = ("|", ";", ",", "/")
_MOST_TAGS = 40
"""Each tag is a scan of its column, and rarer ones cover too few examples to matter."""
_LISTS = 0.2
"""At least this share of the different cells must hold the separator."""


def may_list_tags(commonest: Frequent) -> bool:
    """Whether more cells are worth reading. The commonest may be few, and hold one tag each."""
    marks = (mark in str(cell) for cell, _ in commonest for mark in _SEPARATORS)
    return len(commonest) <= _MOST_TAGS or any(marks)


def tags_in(cells: Frequent) -> tuple[str, list[str]]:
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
