"""Reads a table's rows with their columns converted, and with columns borrowed from a parent."""

from __future__ import annotations

import json
from collections.abc import Mapping
from functools import lru_cache
from itertools import count, islice
from typing import NamedTuple

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.backends.sql import Node
from relearn.catalog.layout import ColumnName
from relearn.catalog.predicates import Predicate
from relearn.catalog.reading import converted

_BORROWED = "borrowed:"

Read = tuple[str, str]
"""A column's name and its reading."""


class Borrowing(NamedTuple):
    """A column that is not stored, but read in the row that a foreign key leads to."""

    keys: tuple[Read, ...]
    parent: TableName
    parent_keys: tuple[Read, ...]
    column: Read
    """The parent may borrow it in turn."""

    @property
    def reading(self) -> str:
        return _BORROWED + json.dumps(self)


@lru_cache(maxsize=1024)
def borrowing(how: str) -> Borrowing | None:
    if not how.startswith(_BORROWED):
        return None
    keys, parent, parent_keys, column = json.loads(how.removeprefix(_BORROWED))
    return Borrowing(
        tuple(map(tuple, keys)), TableName(*parent), tuple(map(tuple, parent_keys)), tuple(column)
    )


def origin(table: TableName, name: str, how: str) -> tuple[TableName, str, str]:
    """The table, name and reading of the stored column behind this one."""
    borrowed = borrowing(how)
    return origin(borrowed.parent, *borrowed.column) if borrowed else (table, name, how)


def stored_column(predicate: Predicate, name: str) -> ColumnName:
    """Where the user knows a predicate's column from."""
    table, column, _ = origin(predicate.table, name, dict(predicate.reading).get(name, ""))
    return ColumnName(table, column)


def reread(how: str, new: str) -> str:
    """The same column, be it borrowed or not, under a new reading."""
    old = borrowing(how)
    return old._replace(column=(old.column[0], reread(old.column[1], new))).reading if old else new


def read_table(table: TableName, columns: Mapping[str, Read]) -> exp.Select:
    """One row for each of the table's, with these columns under these aliases."""
    stored: dict[str, Read] = {}
    parents: dict[tuple[object, ...], dict[str, Borrowing]] = {}
    for alias, (name, how) in columns.items():
        if borrowed := borrowing(how):
            parents.setdefault(borrowed[:3], {})[alias] = borrowed
        else:
            stored[alias] = name, how
    if not parents:
        read = {alias: converted(sql.column(name), how) for alias, (name, how) in stored.items()}
        return sql.select(read or {"found": sql.value(1)}, sql.table(table))

    outputs: dict[str, Node] = {alias: sql.column(alias, "child") for alias in stored}
    joins = []
    unused = (alias for number in count(1) if (alias := f"_key_{number}") not in columns)
    for number, wanted in enumerate(parents.values(), 1):
        side, first = f"parent_{number}", next(iter(wanted.values()))
        theirs = {alias: borrowed.column for alias, borrowed in wanted.items()}
        keys = list(islice(unused, len(first.keys)))
        stored.update(zip(keys, first.keys, strict=True))
        theirs.update(zip(keys, first.parent_keys, strict=True))
        rows = sql.subquery(read_table(first.parent, theirs), side)
        joins.append(exp.Join(this=rows, on=sql.same_columns(keys, "child", side), side="LEFT"))
        outputs |= {alias: sql.column(alias, side) for alias in wanted}
    # The join comes last, since it would disturb the order that row numbers follow.
    child = sql.subquery(read_table(table, stored), "child")
    return sql.select({alias: outputs[alias] for alias in columns}, child, joins=joins)
