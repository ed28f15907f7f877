"""A source of tables as relearn has understood it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from relearn.backends.base import DataType, Quirk, TableName
from relearn.catalog import names
from relearn.catalog.schema import Catalog, CatalogColumn, ForeignKey, Table
from relearn.errors import RelearnError, nearest


class ColumnName(NamedTuple):
    table: TableName
    column: str

    def __str__(self) -> str:
        return f"{self.table}.{self.column}"


@dataclass(frozen=True)
class StoredColumn(CatalogColumn):
    """`data_type` is what `reading` makes of `stored_type`."""

    stored_type: DataType = "other"
    reading: str = ""
    doubt: str = ""
    """Why the column cannot be read until the user decides something."""
    quirk: Quirk = field(default="", kw_only=True)
    native_type: str = field(default="", kw_only=True)


@dataclass(frozen=True)
class StoredTable(Table):
    columns: tuple[StoredColumn, ...]
    dated_by: str | None = None
    """One of its columns, or a parent's as `table.column`."""
    is_view: bool = False
    is_read: bool = field(default=True, kw_only=True)
    """False for a table that the task excludes or cannot reach. Its figures are then all 0."""
    is_derived: bool = field(default=False, kw_only=True)
    """True for the table that a task makes of the combinations of some keys."""
    missing_marks: tuple[str, ...] | None = field(default=None, kw_only=True)
    """For a file whose text was cleaned, what was taken for a missing value."""

    @cached_property
    def by_name(self) -> dict[str, StoredColumn]:
        return {column.name: column for column in self.columns}

    def column(self, name: str) -> StoredColumn:
        return self.by_name[names.require(name, self.by_name, f"Table {self.name} has no column")]

    @property
    def reading(self) -> tuple[tuple[str, str], ...]:
        return tuple((column.name, column.reading) for column in self.columns if column.reading)


@dataclass(frozen=True)
class Layout:
    """Everything that the predicates and modes follow from."""

    tables: tuple[StoredTable, ...]
    foreign_keys: tuple[ForeignKey, ...] = ()
    shared_keys: tuple[tuple[ColumnName, ...], ...] = ()
    """Groups of columns that join each other, though no table lists their values."""

    @cached_property
    def by_name(self) -> dict[TableName, StoredTable]:
        return {table.name: table for table in self.tables}

    def table(self, text: str) -> StoredTable:
        return self.by_name[require_table(text, self.by_name)]


@dataclass(eq=False)
class TableCatalog(Catalog):
    tables: tuple[StoredTable, ...]
    shared_keys: tuple[tuple[ColumnName, ...], ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    """The settings and corrections that it was read with."""
    ancestors: Mapping[TableName, tuple[TableName, ...]] = field(default_factory=dict)
    """The tables that hold the rows of each that inherits, even of one that is not listed."""

    def sharing_rows(self, table: TableName) -> list[StoredTable]:
        """The tables that inherit from this one, and those that it inherits from."""
        return [
            other
            for other in self.tables
            if table in self.ancestors.get(other.name, ())
            or other.name in self.ancestors.get(table, ())
        ]

    @property
    def layout(self) -> Layout:
        return Layout(self.tables, self.foreign_keys, self.shared_keys)

    @property
    def shared_joins(self) -> list[ForeignKey]:
        """Each group of shared keys as joins to its first column, for showing beside the others."""
        return [
            ForeignKey(other.table, (other.column,), hub.table, (hub.column,), declared=False)
            for hub, *others in self.shared_keys
            for other in others
        ]

    @property
    def dated_by(self) -> dict[TableName, str]:
        return {table.name: table.dated_by for table in self.tables if table.dated_by}


def find_table(text: str, known: Iterable[TableName]) -> TableName | None:
    """The table that `text` names. Its schema may be left out where that is not ambiguous."""
    by_text = {str(table): table for table in known}
    found = names.find(text, by_text)
    if found is not None:
        return by_text[found]
    bare = [t for t in by_text.values() if t.name.casefold() == text.casefold()]
    if not bare and text.casefold().startswith(("main.", "public.")):
        return find_table(text.partition(".")[2], (t for t in by_text.values() if not t.schema))
    return bare[0] if len(bare) == 1 else None


def require_table(text: str, known: Iterable[TableName]) -> TableName:
    tables = list(known)
    found = find_table(text, tables)
    if found is None:
        raise RelearnError(f"The source has no table {text!r}. {nearest(text, map(str, tables))}")
    return found
