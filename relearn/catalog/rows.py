"""Reads a table's rows: its columns converted, a parent's borrowed, and further ones computed."""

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
from relearn.catalog.reading import converted, try_cast
from relearn.errors import RelearnError

_BORROWED = "borrowed:"
_RESPELLED = "as parent:"
_COMPUTED = "computed:"
_COMPARISONS = {"=": exp.EQ, "!=": exp.NEQ, "<": exp.LT, "<=": exp.LTE, ">": exp.GT, ">=": exp.GTE}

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


class Computation(NamedTuple):
    """A column that is not stored, but worked out from others of the same row.

    | `operation` | the result |
    |---|---|
    | a comparison, such as `>` | 1 or 0, as it holds between two columns |
    | `day` | the date of a timestamp |
    | `year` | the year of a date |
    | `year end` | 31 December of a year |
    | `month end` | the last day of the month that begins at a date |
    | `later` | the later of two times, or none if either is missing |
    | `real` | a date, unless it is a placeholder: before the year `amount`, or from 9000 on |
    | `plus` | a number plus `amount` |
    | `HOUR`, `DAY`, `MONTH` | the last second of `amount` such units that begin at a date |
    """

    operation: str
    columns: tuple[Read, ...]
    amount: float = 0

    @property
    def reading(self) -> str:
        return _COMPUTED + json.dumps(self)

    def node(self, first: Node, second: Node = None) -> Node:
        """The SQL that computes it from the values of its columns."""
        if self.operation in _COMPARISONS:
            holds = _COMPARISONS[self.operation](this=first, expression=second)
            fails = exp.Not(this=exp.Paren(this=holds.copy()))
            return sql.case([(holds, sql.value(1)), (fails, sql.value(0))])
        if self.operation == "later":
            return sql.case([(first >= second, first), (first < second, second)])
        if self.operation == "day":
            return sql.cast(first, "DATE")
        if self.operation in ("year", "real"):
            number = exp.Extract(this=exp.var("YEAR"), expression=first.copy())
            is_real = number.between(int(self.amount), 8999)
            return number if self.operation == "year" else sql.case([(is_real, first)])
        if self.operation == "year end":
            year = sql.cast(sql.cast(first, "BIGINT"), "TEXT")
            return try_cast(exp.DPipe(this=year, expression=sql.value("-12-31")), "DATE")
        if self.operation == "month end":
            return sql.cast(self._replace(operation="MONTH", amount=1).node(first), "DATE")
        if self.operation == "plus":
            return exp.Add(this=first, expression=sql.value(self.amount))
        if self.operation not in ("HOUR", "DAY", "MONTH"):
            raise RelearnError("The model's record of its tables is damaged. Learn it again.")
        length = interval(int(self.amount), self.operation)
        end = exp.Add(this=sql.cast(first, "TIMESTAMP"), expression=length)
        return exp.Sub(this=end, expression=interval(1, "SECOND"))


def interval(count: int, unit: str) -> exp.Interval:
    """So many units of time, to add to a timestamp or take from one."""
    return exp.Interval(this=sql.value(str(count)), unit=exp.var(unit))


@lru_cache(maxsize=1024)
def computation(how: str) -> Computation | None:
    if not how.startswith(_COMPUTED):
        return None
    operation, columns, amount = json.loads(how.removeprefix(_COMPUTED))
    return Computation(operation, tuple(map(tuple, columns)), amount)


class Respelling(NamedTuple):
    """A key that is read as its parent spells it, where their collation holds the two equal."""

    parent: TableName
    parent_key: str
    folding: str
    """The reading under which equal texts are the same."""

    @property
    def reading(self) -> str:
        return _RESPELLED + json.dumps(self)


@lru_cache(maxsize=1024)
def parents_spelling(how: str) -> Respelling | None:
    if not how.startswith(_RESPELLED):
        return None
    parent, parent_key, folding = json.loads(how.removeprefix(_RESPELLED))
    return Respelling(TableName(*parent), parent_key, folding)


def is_stored(how: str) -> bool:
    """Whether a column that is read this way exists in its table, under its own name."""
    return not how.startswith((_BORROWED, _COMPUTED, "null:"))


def origin(table: TableName, name: str, how: str) -> tuple[TableName, str, str]:
    """The table, name and reading of the stored column behind this one."""
    if computed := computation(how):
        return origin(table, *computed.columns[0])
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
    if any(computation(how) for _, how in columns.values()):
        return _with_computed(table, columns)
    if any(parents_spelling(how) for _, how in columns.values()):
        return _with_parents_spellings(table, columns)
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


def _with_parents_spellings(table: TableName, columns: Mapping[str, Read]) -> exp.Select:
    """`read_table`, with keys looked up in their parents. One that is not found stays as it is."""
    found = {alias: it for alias, (_, how) in columns.items() if (it := parents_spelling(how))}
    stored = {a: (name, "" if a in found else how) for a, (name, how) in columns.items()}
    outputs: dict[str, Node] = {alias: sql.column(alias, "child") for alias in columns}
    joins = []
    for number, (alias, (parent, key, folding)) in enumerate(found.items(), 1):
        side = f"spellings_{number}"
        keys = sql.subquery(read_table(parent, {"f": (key, folding), "k": (key, "text")}), "keys")
        first = {"f": sql.column("f"), "k": exp.Min(this=sql.column("k"))}
        spellings = sql.select(first, keys, group=[sql.column("f", "keys")])
        same = exp.EQ(
            this=converted(outputs[alias].copy(), folding), expression=sql.column("f", side)
        )
        joins.append(exp.Join(this=sql.subquery(spellings, side), on=same, side="LEFT"))
        outputs[alias] = sql.coalesce(sql.column("k", side), sql.cast(outputs[alias], "TEXT"))
    return sql.select(outputs, sql.subquery(read_table(table, stored), "child"), joins=joins)


def _with_computed(table: TableName, columns: Mapping[str, Read]) -> exp.Select:
    """`read_table` in two steps: the columns that computations need, and then their results."""
    inputs: dict[Read, str] = {}

    def given(read: Read) -> Node:
        return sql.column(inputs.setdefault(read, f"input_{len(inputs) + 1}"), "inputs")

    outputs = {
        alias: found.node(*map(given, found.columns))
        if (found := computation(read[1]))
        else given(read)
        for alias, read in columns.items()
    }
    rows = read_table(table, {alias: read for read, alias in inputs.items()})
    return sql.select(outputs, sql.subquery(rows, "inputs"))
