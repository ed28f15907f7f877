"""What profiling found out about a table and its columns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from relearn.backends import sql
from relearn.backends.base import (
    DataType,
    Quirk,
    TableInfo,
    TableName,
)
from relearn.backends.sql import Node
from relearn.catalog import names
from relearn.catalog.layout import ColumnName
from relearn.catalog.reading import converted, type_after


@dataclass(eq=False)
class ColumnProfile:
    """`distinct` is counted among `seen` values: all that are `present`, or a sample of them."""

    table: TableProfile = field(repr=False)
    name: str
    stored_type: DataType
    native_type: str = ""
    present: int = 0
    seen: int = 0
    distinct: int = 0
    low: Any = None
    high: Any = None
    shortest: int = 0
    longest: int = 0
    is_whole: bool = False
    """Whether every value is a whole number, be it stored as 7, 7.0 or '007'."""
    is_long: bool = False
    """Whether the values are whole and held exactly, but too long for 64 bits."""
    endless: int = 0
    """How many dates are infinite, or lie outside the years 1 to 9999."""
    lists_tags: bool = False
    """Whether its cells hardly repeat, but are lists such as `Crime|Drama` whose parts do."""
    reading: str = ""
    doubt: str = ""
    comment: str = ""
    quirk: Quirk = ""

    @property
    def full_name(self) -> ColumnName:
        return ColumnName(self.table.name, self.name)

    @property
    def data_type(self) -> DataType:
        return type_after(self.reading, self.stored_type)

    @property
    def never_repeats(self) -> bool:
        return self.present > 0 and self.distinct == self.seen

    @property
    def is_unique(self) -> bool:
        return self.never_repeats and self.present == self.table.rows

    @property
    def can_join(self) -> bool:
        is_whole = self.is_whole or self.is_long
        return self.data_type in ("text", "integer") or (self.data_type == "real" and is_whole)

    @property
    def is_numeric(self) -> bool:
        return self.data_type in ("integer", "real") and self.low is not None

    @property
    def is_year(self) -> bool:
        """A year is a number, though it be called `yearID` and be part of every key."""
        is_named = names.subject(self.name) in ("year", "yr", "season")
        return is_named and self.is_numeric and 1500 <= self.low <= self.high <= 2200

    def node(self, reading: str | None = None) -> Node:
        return converted(sql.column(self.name), self.reading if reading is None else reading)


@dataclass(eq=False)
class TableProfile:
    info: TableInfo
    rows: int = 0
    columns: dict[str, ColumnProfile] = field(default_factory=dict)
    sample: Node = None
    """The condition that picks the sampled rows of a large table."""

    @property
    def name(self) -> TableName:
        return self.info.name

    def select(self, columns: Mapping[str, Node], *where: Node, distinct: bool = False) -> Node:
        """A query on the table, or on its sample."""
        sample = [self.sample.copy()] if self.sample else []
        return sql.select(columns, sql.table(self.name), where=[*where, *sample], distinct=distinct)
