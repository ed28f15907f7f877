"""Copies table files, data frames and SQLite databases into a private DuckDB database."""

from __future__ import annotations

import re
import tempfile
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.backends.sqlite import SQLiteBackend
from relearn.catalog import names
from relearn.catalog.discovery import check_size
from relearn.catalog.keys.primary import are_strays
from relearn.catalog.options import ReadOptions
from relearn.errors import RelearnError
from relearn.formats.headers import check_width
from relearn.runtime import progress, warn
from relearn.sources import table_files, text_parts
from relearn.sources.cleaning import Cleaner, Findings
from relearn.sources.copied_database import CopiedDatabase
from relearn.sources.copied_tables import CopiedTables
from relearn.sources.databases import SQLITE
from relearn.sources.file_formats import rough_width
from relearn.sources.frames import frame_table
from relearn.sources.large_files import everything, parquet_rows
from relearn.sources.table_files import Part, TableFiles
from relearn.sources.text_parts import TextPart


def open_tables(
    source: Any,
    options: Mapping[str, Any] | None = None,
    *,
    threads: int | None = None,
    memory: str | None = None,
    wait: float = 0.0,
) -> CopiedTables:
    """`source` is a path, several paths, data frames by name, or a SQLite file or connection."""
    place = Path(source) if isinstance(source, str) else source
    if SQLITE.recognises(place):
        return CopiedDatabase(SQLiteBackend(place, wait=wait), threads, memory)
    backend = CopiedTables(threads, memory)
    try:
        loader = _Loader(backend, options or {})
        if isinstance(source, Mapping):
            loader.add_frames(source)
        elif isinstance(source, list | tuple):
            loader.add_files([Path(path) for path in source])
        else:
            loader.add_files([Path(source)])
    except BaseException:
        backend.close()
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
        self.apart = [*self.corrections, *options.get("apart", ())]
        self.findings = Findings()
        self.origins: dict[str, str] = {}
        self.headers: dict[TableName, Sequence[str]] = {}
        self.columns = 0

    def _claim(self, name: str, origin: str, header: Sequence[str]) -> TableName:
        """The name of a new table, if it is free and the source is still within its limits."""
        name = name.strip() or "table"
        if other := self.origins.get(name.casefold()):
            raise RelearnError(f"{other} and {origin} would both be the table {name}. Rename one.")
        self.origins[name.casefold()] = origin
        self.headers[TableName(name)] = header
        self.columns += len(header)
        check_size(len(self.origins), self.columns)
        return TableName(name)

    def add_frames(self, frames: Mapping[Any, Any]) -> None:
        if not frames:
            raise RelearnError("There are no data frames. Give them by name: {'customer': frame}.")
        widths = (getattr(frame, "shape", (0,))[-1] for frame in frames.values())
        check_size(len(frames), sum(widths))
        for name, frame in frames.items():
            origin = f"The data frame {name!r}"
            rows = frame_table(frame, origin)
            self.backend.write_table(self._claim(str(name), origin, rows.column_names), rows)

    def add_files(self, paths: Sequence[Path]) -> None:
        with tempfile.TemporaryDirectory(prefix="relearn-") as scratch:
            tables = self._find_tables(paths, Path(scratch))
            for number, table in enumerate(tables):
                progress("Reading files", number, len(tables))
                self._add_table(table)
        self.findings.report()
        self._warn_of_lookalikes()
        if not self.options.is_version_1:
            for name in self.backend.cleaned:
                self._mend_repeated_key(name)
        if len(self.findings.date_orders) == 1:
            (self.backend.read_with["date_order"],) = self.findings.date_orders

    def _find_tables(self, paths: Sequence[Path], scratch: Path) -> list[TableFiles]:
        """The tables to read. A source past the limits is refused before any is."""
        tables: list[TableFiles] = []
        for path in paths:
            found = table_files.unpacked(self._tables_in(path), scratch)
            if not found:
                raise RelearnError(f"{path} holds no table. Use CSV, Parquet, JSON Lines or xlsx.")
            tables += found
        if self.options.combine_files:
            tables = table_files.combined(tables, apart=self.apart)
        if [len(table.parts) for table in tables] != [1]:  # A lone file's reader says more.
            tables = [kept for table in tables if (kept := _without_empty_files(table))]
        if not tables:
            raise RelearnError(
                f"{paths[0]} holds only empty tables. Check that it was copied whole."
            )
        check_size(len(tables), 0)
        columns = 0
        for table in tables:
            first = table.parts[0]
            width = rough_width(first.path, first.format, self.options.delimiter)
            if first.format == "delimited":
                check_width(width, first.origin)
            columns += width
            check_size(len(tables), columns)
        return tables

    def _tables_in(self, path: Path) -> list[TableFiles]:
        found = list(table_files.table_files(path, str(path)))
        loose = table_files.loose_files(found[0], path) if len(found) == 1 else []
        if loose and not self.options.combine_files:
            return loose
        if any(names.find(piece.name, self.apart) for piece in loose):
            self.apart += [piece.name for piece in loose]
            return loose
        self.backend.pieces += [piece.name for piece in loose]
        return found

    def _add_table(self, table: TableFiles) -> None:
        formats = {part.format for part in table.parts}
        if formats == {"parquet"}:
            return self._add_parquet(table)
        if "parquet" in formats:
            raise RelearnError(f"{table.origin} mixes Parquet with other files. Keep one format.")
        texts = text_parts.read_parts(
            self.backend, table.parts, self.options, is_one_table=table.is_folder
        )
        by_sheet: dict[str | None, list[TextPart]] = defaultdict(list)
        for text in texts:
            by_sheet[text.sheet].append(text)
        for sheet, alike in by_sheet.items():
            if table.pieces and not text_parts.are_alike([text.names for text in alike]):
                self._add_apart(table, alike)
                continue
            origin = alike[0].origin if len(alike) == 1 else table.origin
            name = self._add_text(sheet or table.name, origin, alike)
            self._report_parts(name, table, {text.origin: text.names for text in alike})

    def _add_apart(self, table: TableFiles, texts: Sequence[TextPart]) -> None:
        """Files that are named as the pieces of one table, but have different columns."""
        for text in texts:
            name = next(
                piece.name for piece in table.pieces if text.origin.startswith(piece.origin)
            )
            self._add_text(f"{name}_{text.sheet}" if text.sheet else name, text.origin, [text])

    def _add_text(self, wish: str, origin: str, texts: Sequence[TextPart]) -> TableName:
        name = self._claim(wish, origin, texts[0].names)
        # The catalog reads the dates whose format a task file spells out.
        corrected = names.find(name.name, self.corrections) if self.corrections else None
        as_text = self.corrections[corrected].get("date_formats", {}) if corrected else ()
        cleaner = Cleaner(self.backend, origin, texts[0].delimiter, self.options, self.findings)
        cleaner.write(name, lambda: text_parts.stacked(texts), as_text)
        for text in texts:
            text.release()
        self.backend.has_guessed_types = True
        self.backend.cleaned[name] = self.options.missing
        return name

    def _add_parquet(self, table: TableFiles) -> None:
        headers = {part.origin: _parquet_columns(part) for part in table.parts}
        if table.pieces and not text_parts.are_alike(list(headers.values())):
            for piece in table.pieces:
                self._add_parquet(piece)
            return
        name = self._claim(table.name, table.origin, headers[table.parts[0].origin])
        rows = parquet_rows(table, list(headers.values()))
        try:
            self.backend.write_table(name, rows)
        except (duckdb.Error, RelearnError) as error:
            raise _not_parquet(table.origin, error) from None
        self._report_parts(name, table, headers)

    def _report_parts(
        self, name: TableName, table: TableFiles, headers: dict[str, Sequence[str]]
    ) -> None:
        """Say that files were made one table, and what speaks against it."""
        self.backend.pieces += [piece.name for piece in table.pieces]
        if len(headers) == 1:
            return
        if table.pieces:
            warn(
                f"{table.origin} were read as one table, {name}. To keep them apart, name one of "
                "them in the task, or use --set combine_files=false."
            )
        text_parts.warn_of_absent_columns(headers)
        key = self.headers[name][0]
        if _is_own_key(key, name) and self._count_repeats(name, key):
            warn(
                f"{name}.{key} repeats in {table.origin}. If the files overlap, or each is a "
                "snapshot of the same rows, those rows now count more than once."
            )

    def _count(self, rows: exp.Select) -> int:
        counted = sql.select({"n": sql.count_rows()}, sql.subquery(rows, "counted"))
        return int(self.backend.query(counted)["n"][0].as_py())

    def _count_repeats(self, table: TableName, column: str) -> int:
        """How many rows have a value that an earlier row has."""
        values = sql.column(column)
        different = exp.Count(this=exp.Distinct(expressions=[values.copy()]))
        repeats = sql.select({"n": exp.Count(this=values) - different}, sql.table(table))
        return int(self.backend.query(repeats)["n"][0].as_py())

    @cached_property
    def _referred(self) -> set[str]:
        """What columns such as `product_id` name, outside the table of that name."""
        return {
            names.singular(names.subject(column))
            for table, header in self.headers.items()
            for column in header
            if names.is_key_name(column) and not _is_own_key(column, table)
        }

    def _mend_repeated_key(self, table: TableName) -> None:
        """A line that was pasted twice must not cost a table the key that others refer to."""
        key = self.headers[table][0]
        if not (_is_own_key(key, table) and names.entity(table.name) in self._referred):
            return
        rows, repeats = everything(sql.table(table)), self._count_repeats(table, key)
        if not repeats or not are_strays(repeats, total := self._count(rows.copy())):
            return
        values = sql.select({"v": sql.column(key)}, sql.table(table), group=[sql.column(key)])
        first = values.having(exp.Count(this=sql.column(key)) > 1).order_by("v").limit(1)
        example = self.backend.query(first)["v"][0].as_py()
        more = f" (and {repeats - 1:,} more)" if repeats > 1 else ""
        said = f"{self.origins[table.name.casefold()]}: the {key} {example!r}{more} is there twice"
        if total - self._count(rows.distinct()) != repeats:
            warn(f"{said}, in rows that differ, so it is no key. Remove the row that is wrong.")
            return
        self.backend.drop_repeats(table, key)
        warn(f"{said}, in rows that are the same, which were read as one. Remove the copy.")

    def _warn_of_lookalikes(self) -> None:
        """Tables such as `sales1` and `sales2`, whose names do not prove them to be one."""
        groups: dict[object, list[str]] = defaultdict(list)
        for name, header in self.headers.items():
            if re.search(r"\d", name.name):
                groups[re.sub(r"[\W\d_]", "", name.name), tuple(header)].append(name.name)
        for first, *others in groups.values() if self.options.combine_files else ():
            if others:
                warn(
                    f"{first} and {len(others):,} more like it have the same columns, and were "
                    "kept as separate tables. To read them as one, put them in a folder of their "
                    "own as part-1, part-2 and so on."
                )


def _is_own_key(column: str, table: TableName) -> bool:
    is_own = names.singular(names.subject(column)) in ("", names.entity(table.name))
    return is_own and names.is_key_name(column)


def _without_empty_files(table: TableFiles) -> TableFiles | None:
    """Spark leaves empty parts as a matter of course; any other empty file is worth a word."""
    empty = {part for part in table.parts if not part.path.stat().st_size}
    if len(empty) == len(table.parts):
        warn(f"{table.origin} is empty, and was skipped.")
        return None
    for part in () if table.is_folder else sorted(empty):
        warn(f"{part.origin} is empty, and was skipped.")
    return table._replace(
        parts=tuple(part for part in table.parts if part not in empty),
        pieces=tuple(piece for piece in table.pieces if piece.parts[0] not in empty),
    )


def _parquet_columns(part: Part) -> Sequence[str]:
    import pyarrow.parquet  # Slow to import, and most sources have no such file.

    try:
        return pyarrow.parquet.read_schema(part.path).names
    except (OSError, pa.ArrowException) as error:
        raise _not_parquet(part.origin, error) from None


def _not_parquet(origin: str, error: Exception) -> RelearnError:
    cause = str(error).splitlines()[0]
    if "magic bytes not found in footer" in cause:
        cause = "it seems to be cut off, or is of another format. Check that it was copied whole."
    return RelearnError(f"Cannot read {origin} as Parquet: {cause}")
