"""Copies table files, data frames and SQLite databases into a private DuckDB database."""

from __future__ import annotations

import sqlite3
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend, TableInfo, TableName
from relearn.backends.duckdb import DuckDBBackend
from relearn.catalog import names
from relearn.catalog.options import ReadOptions
from relearn.errors import RelearnError
from relearn.formats import delimited
from relearn.runtime import progress, warn
from relearn.sources.cell_types import bare_columns
from relearn.sources.cleaning import Cleaner, Findings
from relearn.sources.databases import SQLITE
from relearn.sources.large_files import LargeCsv, everything, json_rows, parquet_rows, utf8_start
from relearn.sources.table_files import TableFile, parquet_parts, table_files
from relearn.textfile import read_text

_LARGE_JSON = 4 << 20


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
    wait: float = 0.0,
) -> CopiedTables:
    """`source` is a path, several paths, data frames by name, or a SQLite file or connection."""
    backend = CopiedTables(threads, memory)
    try:
        loader = _Loader(backend, options or {})
        if isinstance(source, Mapping):
            loader.add_frames(source)
        elif isinstance(source, sqlite3.Connection):
            loader.add_sqlite(source, wait)
        elif isinstance(source, list | tuple):
            loader.add_files([Path(path) for path in source])
        elif SQLITE.recognises(Path(source)):
            loader.add_sqlite(Path(source), wait)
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
        return backend.query(everything(sql.table(backend.tables()[0].name)))
    finally:
        backend.close()


class _Loader:
    def __init__(self, backend: CopiedTables, options: Mapping[str, Any]) -> None:
        self.backend = backend
        self.options = ReadOptions.of(options)
        self.corrections = options.get("tables", {})
        self.findings = Findings()
        self.origins: dict[str, object] = {}

    def _claim(self, name: str, origin: object) -> TableName:
        name = name.strip() or "table"
        other = self.origins.setdefault(name.casefold(), origin)
        if other is not origin:
            raise RelearnError(f"{other} and {origin} would both be the table {name}. Rename one.")
        return TableName(name)

    def add_sqlite(self, source: Path | sqlite3.Connection, wait: float) -> None:
        from relearn.backends.sqlite import SQLiteBackend

        self.backend.origin = origin = SQLiteBackend(source, wait=wait)
        for info in origin.tables():
            self.backend.write_table(info.name, origin.query(everything(sql.table(info.name))))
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
        if file.format == "xlsx":
            from relearn.formats.spreadsheet import read_workbook

            sheets = read_workbook(file.path)
            for sheet, table in sheets.items():
                origin = f"{file.path}[{sheet}]"
                name = self._claim(file.name if len(sheets) == 1 else sheet, origin)
                self._add_text(name, table, origin)
            return
        add = {"parquet": self._add_parquet, "json": self._add_json, "delimited": self._add_csv}
        add[file.format](self._claim(file.name, file.path), file.path)

    def _add_text(
        self, name: TableName, table: pa.Table, origin: str, delimiter: str | None = None
    ) -> None:
        held = self.backend.work_table(table)
        try:
            self._clean(name, everything(sql.table(held)), origin, delimiter, bare_columns(table))
        finally:
            self.backend.drop(held)

    def _as_text(self, name: TableName) -> Collection[str]:
        """The columns whose dates a task file spells out: the catalog reads those."""
        corrected = names.find(name.name, self.corrections)
        return self.corrections[corrected].get("date_formats", {}) if corrected else ()

    def _clean(
        self,
        name: TableName,
        rows: exp.Select,
        origin: str,
        delimiter: str | None,
        bare: Collection[str] = (),
    ) -> None:
        cleaner = Cleaner(self.backend, name, origin, self.options, self.findings)
        cleaner.write(rows, delimiter, self._as_text(name), bare)
        self.backend.has_guessed_types = True

    def _add_parquet(self, name: TableName, path: Path) -> None:
        parts = parquet_parts(path) if path.is_dir() else [path]
        try:
            self.backend.write_table(name, parquet_rows(parts, partitioned=path.is_dir()))
        except (duckdb.Error, RelearnError) as error:
            cause = str(error).splitlines()[0]
            raise RelearnError(f"Cannot read {path} as Parquet: {cause}") from None

    def _add_json(self, name: TableName, path: Path) -> None:
        from relearn.formats.json_lines import read_json_lines

        if path.stat().st_size > _LARGE_JSON and utf8_start(path, self.options):
            with suppress(duckdb.Error, RelearnError):
                self.backend.write_table(name, json_rows(path))
                (info,) = (info for info in self.backend.tables() if info.name == name)
                # Nested and mixed values are left to Python, which flattens and unifies them.
                if all(column.data_type != "other" for column in info.columns):
                    return self._clean(name, everything(sql.table(name)), str(path), None)
        self._add_text(name, read_json_lines(path, self.options.encoding), str(path))

    def _add_csv(self, name: TableName, path: Path) -> None:
        start = utf8_start(path, self.options)
        if start and self._add_large_csv(name, LargeCsv(path, start, self.options)):
            return
        text = read_text(path, self.options.encoding).rstrip("\0")
        if "\0" in text.partition("\n")[0]:
            raise RelearnError(f"{path} is not a text file. Save it again as CSV.")
        text = text.replace("\0", "")  # Fixed-width exports pad with them.
        delimiter = self.options.delimiter or delimited.sniff_delimiter(text, str(path))
        table = delimited.text_table(delimited.split_rows(text, delimiter, str(path)), str(path))
        self._add_text(name, table, str(path), delimiter)

    def _add_large_csv(self, name: TableName, file: LargeCsv) -> bool:
        """False if the file is too irregular for DuckDB."""
        if not file.is_regular():
            return False
        types = file.guessed_types()
        is_sure = not self._as_text(name) and not any(found.doubt for found in types)
        for rows in [*([file.typed_rows(types)] if is_sure else []), file.text_rows()]:
            try:
                self._clean(name, rows, str(file.path), file.delimiter)
            except (duckdb.Error, RelearnError):
                continue
            self.findings.date_orders |= {found.order for found in types if found.order}
            for note in file.header.notes:
                warn(note)
            return True
        return False
