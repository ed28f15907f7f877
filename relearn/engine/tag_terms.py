"""SQL for a cell that lists tags, such as `Comedy|Drama`.

One space on either side of a separator is ignored.
"""

from __future__ import annotations

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node


def _replaced(text: Node, old: str, new: str) -> Node:
    return exp.Replace(this=text, expression=sql.value(old), replacement=sql.value(new))


def has_tag(cell: Node, separator: str, tag: str) -> Node:
    """1 or 0; NULL for a missing cell."""
    text = exp.Trim(this=cell)
    for spaced in (f"{separator} ", f" {separator}"):
        text = _replaced(text, spaced, separator)
    opened = exp.DPipe(this=sql.value(separator), expression=text)
    enclosed = exp.Paren(this=exp.DPipe(this=opened, expression=sql.value(separator)))
    place = exp.StrPosition(this=enclosed, substr=sql.value(f"{separator}{tag}{separator}"))
    return sql.cast(exp.Sign(this=place), "BIGINT")


def tag_count(cell: Node, separator: str) -> Node:
    """One more than the separators, but 0 for a blank cell."""
    shortened = _replaced(cell.copy(), separator, separator[1:])
    separators = exp.Length(this=cell.copy()) - exp.Length(this=shortened)
    is_blank = exp.Trim(this=cell).eq(sql.value(""))
    return sql.cast(sql.case([(is_blank, sql.value(0))], separators + 1), "BIGINT")
