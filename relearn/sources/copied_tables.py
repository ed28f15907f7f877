"""The private DuckDB database into which files, data frames and SQLite databases are copied."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pyarrow as pa

from relearn.backends import sql
from relearn.backends.base import Backend, TableInfo, TableName
from relearn.backends.duckdb import DuckDBBackend


class CopiedTables(DuckDBBackend):
    """An in-memory database that holds a copy of the user's tables."""

    def __init__(self, threads: int | None = None, memory: str | None = None) -> None:
        super().__init__(threads=threads, memory=memory)
        self.origin: Backend | None = None
        """The database that the tables came from, which can hold results."""
        self.read_with: dict[str, Any] = {}
        """The settings that the values themselves decided."""
        self.has_guessed_types = False
        self.declared: dict[TableName, TableInfo] = {}

    def tables(self) -> list[TableInfo]:
        """With the keys that the original declares, which a copy cannot enforce."""
        return [
            replace(self.declared.get(info.name, info), columns=info.columns)
            for info in super().tables()
        ]

    def append(self, name: TableName, rows: pa.Table) -> None:
        """Add rows to a table that has the same columns."""
        with self._running():
            self.connection.from_arrow(rows).insert_into(sql.table(name).sql("duckdb"))
