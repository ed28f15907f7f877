"""Lets DuckDB parse Parquet, and large regular text files, on all its threads.

A text file that DuckDB refuses, or that needs a warning, is left to the readers in `formats/`.
"""

from __future__ import annotations

import codecs
import glob
import itertools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend
from relearn.backends.sql import Node
from relearn.catalog.options import ReadOptions
from relearn.errors import RelearnError
from relearn.formats import delimited
from relearn.formats.headers import SNIFFED_ROWS, find_header
from relearn.formats.text_table import is_remark, is_totals
from relearn.runtime import warn
from relearn.sources.conversion import call
from relearn.textfile import first_bytes, marked_encoding

LARGE_FILE = 1 << 18
"""From this many bytes DuckDB parses a CSV file. Below, Python is done before it has begun."""
LARGE_JSON = 4 << 20
CELLS_PER_BATCH = 1_000_000
"""So much of a table is cleaned at a time: some tens of megabytes."""
# DuckDB sets aside buffers for every column, which for thousands come to gigabytes.
_WIDEST_CSV = 300


class StagedTable:
    """A file's rows, parsed but not cleaned, in a work table that may spill to disk."""

    def __init__(self, backend: Backend, rows: exp.Select) -> None:
        self.backend = backend
        self.name = backend.work_table(rows)
        self.schema = backend.query(everything(sql.table(self.name)).limit(0)).schema
        self.column_names: list[str] = self.schema.names

    def has_row(self, condition: Node) -> bool:
        return bool(len(self.backend.query(everything(sql.table(self.name), condition).limit(1))))

    def batches(self) -> Iterator[pa.Table]:
        step = CELLS_PER_BATCH // len(self.column_names)
        for first in itertools.count(0, step):
            rows = exp.Between(
                this=sql.column("rowid"), low=sql.value(first), high=sql.value(first + step - 1)
            )
            batch = self.backend.query(everything(sql.table(self.name), rows))
            yield batch
            if len(batch) < step:
                return

    def drop(self) -> None:
        self.backend.drop(self.name)


def everything(source: Node, where: Node = None) -> exp.Select:
    condition = exp.Where(this=where) if where else None
    return exp.Select(expressions=[exp.Star()], from_=exp.From(this=source), where=condition)


def _reader(function: str, paths: Sequence[Path], **settings: Any) -> Node:
    patterns = exp.Array(expressions=[sql.value(glob.escape(str(p.resolve()))) for p in paths])
    named = [
        exp.EQ(this=exp.var(key), expression=value if key == "columns" else sql.value(value))
        for key, value in settings.items()
    ]
    return exp.Table(this=call(function, patterns, *named))


def parquet_rows(parts: Sequence[Path], *, partitioned: bool) -> exp.Select:
    return everything(
        _reader("read_parquet", parts, union_by_name=True, hive_partitioning=partitioned)
    )


def _staged(backend: Backend, rows: exp.Select) -> StagedTable | None:
    try:
        staged = StagedTable(backend, rows)
    except (duckdb.Error, RelearnError):
        return None
    if "rowid" in map(str.lower, staged.column_names):  # It would hide DuckDB's own.
        staged.drop()
        return None
    return staged


def _utf8_start(path: Path, options: ReadOptions) -> str | None:
    """The first whole lines of a large UTF-8 file; None for any other file."""
    start = first_bytes(path, LARGE_FILE)
    encoding = marked_encoding(start) or options.encoding or "utf-8"
    if len(start) < LARGE_FILE or encoding.lower().replace("-", "") not in ("utf8", "utf8sig"):
        return None
    try:
        text = codecs.getincrementaldecoder("utf-8-sig")().decode(start)
    except UnicodeDecodeError:
        return None
    return text[: text.rfind("\n") + 1].replace("\r\n", "\n") or None


def stage_json(backend: Backend, path: Path, options: ReadOptions) -> StagedTable | None:
    """A large JSON file of flat objects. Python flattens nested values and unifies mixed ones."""
    if path.stat().st_size <= LARGE_JSON or not _utf8_start(path, options):
        return None
    # Every row is sampled, so that no late key or type is missed.
    reader = _reader("read_json", [path], sample_size=-1, dateformat="iso", hive_partitioning=False)
    staged = _staged(backend, everything(reader))
    if staged is None:
        return None
    types = backend.query(
        sql.select(
            {name: call("typeof", sql.column(name)) for name in staged.column_names},
            sql.table(staged.name),
        ).limit(1)
    ).to_pylist()
    plain = ("VARCHAR", "BIGINT", "DOUBLE", "BOOLEAN", "DATE", "TIMESTAMP", "UUID")
    if types and all(kind in plain for kind in types[0].values()):
        rounded = [  # Long ids, which a double does not hold exactly.
            exp.GTE(this=call("abs", sql.column(name)), expression=sql.value(2**53))
            for name, kind in types[0].items()
            if kind == "DOUBLE"
        ]
        if not rounded or not staged.has_row(call("greatest", *rounded)):
            return staged
    staged.drop()
    return None


def stage_csv(
    backend: Backend, path: Path, origin: str, options: ReadOptions
) -> tuple[StagedTable, str] | None:
    """A large, regular CSV file as text, and its delimiter."""
    start = _utf8_start(path, options)
    if start is None:
        return None
    delimiter = options.delimiter or delimited.sniff_delimiter(start, origin)
    first = list(itertools.islice(delimited.first_rows(start, delimiter, origin), SNIFFED_ROWS))
    if any(len(cells) > _WIDEST_CSV for _, cells in first):
        return None
    header = find_header(first, origin, options.header)
    names, last = header.names, _last_row(path, delimiter)
    if len(first) <= header.rows_above or is_totals(last) or is_remark(last, len(names)):
        return None
    skipped = first[header.rows_above][0] - 1
    staged = _staged(backend, _text_rows(path, names, delimiter, skipped))
    if staged is None:
        return None
    if _needs_warning(staged, delimiter):
        staged.drop()
        return None
    for note in header.notes:
        warn(note)
    return staged, delimiter


def _last_row(path: Path, delimiter: str) -> list[str]:
    with path.open("rb") as file:
        file.seek(-LARGE_FILE, os.SEEK_END)
        lines = file.read().decode(errors="replace").splitlines()
    rows = (line.replace('"', "").split(delimiter) for line in reversed(lines))
    return next((cells for cells in rows if "".join(cells).strip()), [""])


def _text_rows(path: Path, names: Sequence[str], delimiter: str, skipped: int) -> exp.Select:
    """The rows that are not blank, after the first `skipped` lines."""
    types = [exp.PropertyEQ(this=sql.name(name), expression=sql.value("VARCHAR")) for name in names]
    reader = _reader(
        "read_csv",
        [path],
        auto_detect=False,
        header=False,
        skip=skipped,
        delim=delimiter,
        quote='"',
        escape='"',
        strict_mode=True,
        hive_partitioning=False,
        columns=exp.Struct(expressions=types),
    )
    return everything(reader, sql.not_null(call("coalesce", *map(sql.column, names))))


def _needs_warning(staged: StagedTable, delimiter: str) -> bool:
    """Whether the header comes again, or a stray quote may have swallowed rows."""
    names = staged.column_names
    is_header = (exp.EQ(this=sql.column(name), expression=sql.value(name)) for name in names[:3])
    if len(names) > 1 and staged.has_row(sql.all_of(is_header)):
        return True
    breaks = [call("contains", sql.column(name), "\n") for name in names]
    if not staged.has_row(call("greatest", *breaks)):
        return False
    return any(
        delimited.may_hold_rows(cell, delimiter, len(names))
        for batch in staged.batches()
        for cells in batch.columns
        for cell in cells.filter(pc.match_substring(cells, "\n")).to_pylist()
    )
