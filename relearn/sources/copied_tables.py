"""The private DuckDB database into which files, data frames and other databases are copied."""

from __future__ import annotations

from typing import Any

import pyarrow as pa

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.backends.duckdb import DuckDBBackend


class CopiedTables(DuckDBBackend):
    """An in-memory database that holds a copy of the user's tables."""

    # Its rows came through this process anyway. Larger tables are sampled, which takes SQL.
    fetchable_rows = 500_000

    def __init__(self, threads: int | None = None, memory: str | None = None) -> None:
        super().__init__(threads=threads, memory=memory)
        self.read_with: dict[str, Any] = {}
        """The settings that the values themselves decided."""
        self.has_guessed_types = False
        self.pieces: list[str] = []
        """The files that were read as part of a table of another name."""
        self.cleaned: dict[TableName, tuple[str, ...]] = {}
        """The tables whose text was trimmed, each with what was taken for a missing value."""

    def append(self, name: TableName, rows: pa.Table) -> None:
        """Add rows to a table that has the same columns."""
        with self._running():
            self.connection.from_arrow(rows).insert_into(sql.table(name).sql("duckdb"))

    def drop_repeats(self, name: TableName, column: str) -> None:
        """Keep only the first of the rows that have the same value."""
        table, key = sql.table(name).sql("duckdb"), sql.column(column).sql("duckdb")
        firsts = f"SELECT min(rowid) FROM {table} GROUP BY {key}"
        with self._running():
            self.connection.execute(
                f"DELETE FROM {table} WHERE {key} IS NOT NULL AND rowid NOT IN ({firsts})"
            )
