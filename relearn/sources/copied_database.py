"""A private DuckDB copy of a database that relearn does not count in."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Protocol

import pyarrow as pa

from relearn.backends.base import Backend, TableInfo, TableName, UnreadableData, warn_skipped
from relearn.runtime import progress
from relearn.sources.copied_tables import CopiedTables


class Original(Protocol):
    """The database to copy from."""

    def outline(self) -> list[TableInfo]: ...

    def snapshot(self) -> AbstractContextManager[None]: ...

    def with_collations(self, table: TableInfo) -> TableInfo:
        """The table with the quirks of its text columns."""

    def batches(self, table: TableInfo) -> Iterator[pa.Table]:
        """The table's rows, in at least one batch. All have the same column types."""

    def close(self) -> None: ...


class CopiedDatabase(CopiedTables):
    """A table is copied when it is first needed, so that one which is excluded is never read."""

    def __init__(self, original: Original, threads: int | None, memory: str | None) -> None:
        """Closing the copy closes `original` too."""
        self.original = original
        try:
            self.declared = {table.name: table for table in original.outline()}
            super().__init__(threads=threads, memory=memory)
        except BaseException:
            original.close()
            raise
        self.has_guessed_types = True
        self._copied: set[TableName] = set()

    def outline(self) -> list[TableInfo]:
        return list(self.declared.values())

    def opened(self, tables: Sequence[TableInfo]) -> list[TableInfo]:
        """With the keys, comments and collations that the original declares."""
        tables = Backend.opened(self, tables)
        missing = [table for table in tables if table.name not in self._copied]
        if missing:
            with self.original.snapshot():
                for done, table in enumerate(missing):
                    progress(f"Copying {table.name}", done, len(missing))
                    self._copy(table)
        copies = {table.name: table for table in super().outline()}
        return [
            _as_copied(self.declared[table.name], copies[table.name])
            for table in tables
            if table.name in self._copied
        ]

    def _copy(self, table: TableInfo) -> None:
        try:
            self.declared[table.name] = self.original.with_collations(self.declared[table.name])
            for number, rows in enumerate(self.original.batches(table)):
                if number:
                    self.append(table.name, rows)
                else:
                    self.write_table(table.name, rows)
        except UnreadableData as error:
            warn_skipped(table, error)
        else:
            self._copied.add(table.name)

    def close(self) -> None:
        super().close()
        self.original.close()


def _as_copied(declared: TableInfo, copy: TableInfo) -> TableInfo:
    """SQLite gives a collation to any column, but it matters only to text."""
    columns = (
        ours._replace(
            comment=theirs.comment,
            quirk=theirs.quirk
            if ours.data_type == "text" or theirs.quirk in ("single", "session")
            else ours.quirk,
        )
        for theirs, ours in zip(declared.columns, copy.columns, strict=True)
    )
    return replace(declared, columns=tuple(columns))
