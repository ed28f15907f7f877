"""Copies table files, data frames and SQLite databases into a private DuckDB database."""

from __future__ import annotations

import glob
import sqlite3
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend, TableInfo, TableName
from relearn.backends.duckdb import DuckDBBackend
from relearn.backends.sql import Node
from relearn.catalog.options import ReadOptions
from relearn.errors import RelearnError
from relearn.formats import delimited
from relearn.runtime import progress, warn
from relearn.sources.cell_types import call
from relearn.sources.cleaning import Cleaner, Findings
from relearn.sources.databases import SQLITE
from relearn.sources.table_files import TableFile, parquet_parts, table_files
from relearn.textfile import read_text

LARGE_FILE = 1 << 20
"""From this size DuckDB parses a text file. Python does if that fails, and can say why."""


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


def is_table_source(path: Path) -> bool:
    return next(table_files(path, quietly=True), None) is not None


def open_tables(
    source: Any,
    options: Mapping[str, Any] | None = None,
    *,
    threads: int | None = None,
    memory: str | None = None,
) -> CopiedTables:
    """`source` is a path, several paths, data frames by name, or a SQLite file or connection."""
    read_options = ReadOptions.of(options)
    backend = CopiedTables(threads, memory)
    try:
        loader = _Loader(backend, read_options)
        if isinstance(source, Mapping):
            loader.add_frames(source)
        elif isinstance(source, sqlite3.Connection):
            loader.add_sqlite(source)
        elif isinstance(source, list | tuple):
            loader.add_files([Path(path) for path in source])
        elif SQLITE.recognises(Path(source)):
            loader.add_sqlite(Path(source))
        else:
            loader.add_files([Path(source)])
    except BaseException:
        backend.close()
        if backend.origin is not None:
            backend.origin.close()
        raise
    return backend


def read_table_file(path: str | Path, options: Mapping[str, Any] | None = None) -> pa.Table:
    """One small file, such as a list of folds, cleaned as a source's files are."""
    backend = open_tables([path], options)
    try:
        return backend.query(_everything(sql.table(backend.tables()[0].name)))
    finally:
        backend.close()


def _everything(source: Node) -> exp.Select:
    return exp.Select(expressions=[exp.Star()], from_=exp.From(this=source))


def _table_function(function: str, argument: Node, **settings: Any) -> exp.Select:
    named = [
        exp.EQ(
            this=exp.var(key),
            expression=value if isinstance(value, exp.Struct) else sql.value(value),
        )
        for key, value in settings.items()
    ]
    return _everything(exp.Table(this=call(function, argument, *named)))


class _Loader:
    def __init__(self, backend: CopiedTables, options: ReadOptions) -> None:
        self.backend = backend
        self.options = options
        self.findings = Findings()
        self.origins: dict[str, object] = {}

    def _claim(self, name: str, origin: object) -> TableName:
        name = name.strip() or "table"
        other = self.origins.setdefault(name.casefold(), origin)
        if other is not origin:
            raise RelearnError(f"{other} and {origin} would both be the table {name}. Rename one.")
        return TableName(name)

    def add_sqlite(self, source: Path | sqlite3.Connection) -> None:
        from relearn.backends.sqlite import SQLiteBackend

        self.backend.origin = origin = SQLiteBackend(source)
        for info in origin.tables():
            self.backend.write_table(info.name, origin.query(_everything(sql.table(info.name))))
            self.backend.declared[info.name] = info
        self.backend.has_guessed_types = True

    def add_frames(self, frames: Mapping[Any, Any]) -> None:
        from relearn.sources.frames import frame_table

        if not frames:
            raise RelearnError("There are no data frames. Give them by name: {'customer': frame}.")
        for name, frame in frames.items():
            origin = f"The data frame {name!r}"
            self.backend.write_table(self._claim(str(name), origin), frame_table(frame, origin))

    def add_files(self, paths: list[Path]) -> None:
        files: list[TableFile] = []
        for path in paths:
            found = list(table_files(path))
            if not found:
                raise RelearnError(f"{path} holds no table. Use CSV, Parquet, JSON Lines or xlsx.")
            files += found
        for number, file in enumerate(files):
            progress("Reading files", number, len(files))
            if len(files) > 1 and file.path.is_file() and file.path.stat().st_size == 0:
                warn(f"{file.path} is empty, and was skipped.")
                continue
            self._add_file(file)
        if len(self.findings.date_orders) == 1:
            (self.backend.read_with["date_order"],) = self.findings.date_orders

    def _add_file(self, file: TableFile) -> None:
        path = file.path
        if file.format == "parquet":
            self._add_parquet(file)
        elif file.format == "xlsx":
            from relearn.formats.spreadsheet import read_workbook

            sheets = read_workbook(path)
            for sheet, table in sheets.items():
                origin = f"{path}[{sheet}]"
                self._add_text(
                    self._claim(file.name if len(sheets) == 1 else sheet, origin), table, origin
                )
        elif file.format == "json":
            from relearn.formats.json_lines import read_json_lines

            table = read_json_lines(path, self.options.encoding)
            self._add_text(self._claim(file.name, path), table, str(path))
        else:
            self._add_delimited(self._claim(file.name, path), path)

    def _add_text(
        self, name: TableName, table: pa.Table, origin: str, delimiter: str | None = None
    ) -> None:
        held = self.backend.work_table(table)
        try:
            self._clean(name, _everything(sql.table(held)), origin, delimiter)
        finally:
            self.backend.drop(held)

    def _clean(self, name: TableName, rows: Node, origin: str, delimiter: str | None) -> None:
        Cleaner(self.backend, rows, origin, self.options, self.findings).write(name, delimiter)
        self.backend.has_guessed_types = True

    def _add_parquet(self, file: TableFile) -> None:
        parts = parquet_parts(file.path) if file.path.is_dir() else [file.path]
        patterns = exp.Array(expressions=[sql.value(glob.escape(str(p.resolve()))) for p in parts])
        rows = _table_function(
            "read_parquet", patterns, union_by_name=True, hive_partitioning=file.path.is_dir()
        )
        name = self._claim(file.name, file.path)
        try:
            self.backend.write_table(name, rows)
        except (duckdb.Error, RelearnError) as error:
            cause = str(error).splitlines()[0]
            raise RelearnError(f"Cannot read {file.path} as Parquet: {cause}") from None

    def _add_delimited(self, name: TableName, path: Path) -> None:
        origin = str(path)
        text = read_text(path, self.options.encoding)
        if "\0" in text.rstrip("\0"):
            raise RelearnError(f"{path} is not a text file. Save it again as CSV.")
        delimiter = self.options.delimiter or delimited.sniff_delimiter(text, origin)
        table = delimited.text_table(
            delimited.split_rows(text.rstrip("\0"), delimiter, origin), origin
        )
        self._add_text(name, table, origin, delimiter)
