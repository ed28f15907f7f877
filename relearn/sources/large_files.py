"""Lets DuckDB parse Parquet, and large regular text files, on all its threads.

A text file that DuckDB refuses, or that needs a warning, is left to the readers in `formats/`.
"""

from __future__ import annotations

import codecs
import glob
import itertools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.catalog.options import ReadOptions
from relearn.formats import delimited
from relearn.formats.headers import SNIFFED_ROWS, find_header
from relearn.formats.text_table import is_remark, is_totals
from relearn.runtime import warn
from relearn.sources.conversion import call
from relearn.sources.copied_tables import CopiedTables
from relearn.sources.staging import StagedTable
from relearn.textfile import first_bytes, marked_encoding

LARGE_FILE = 1 << 18
"""From this many bytes DuckDB parses a CSV file. Below, Python is done before it has begun."""
LARGE_JSON = 4 << 20
"""The same for JSON. Below it Python reads the file, as it must any with nested values."""
CELLS_PER_BATCH = 500_000
"""So much of a table is cleaned at a time: some tens of megabytes."""
# DuckDB sets aside buffers for every column, which for thousands come to gigabytes.
_WIDEST_CSV = 300
_CSV_BUFFER = 4 << 20  # DuckDB holds several at a time, and by default each is 32 MB.
_PLAIN_TYPES = frozenset(("VARCHAR", "BIGINT", "DOUBLE", "BOOLEAN", "DATE", "TIMESTAMP", "UUID"))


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


def _staged(
    backend: CopiedTables, rows: exp.Select, accepts: Callable[[pa.RecordBatch], bool]
) -> StagedTable | None:
    """None if DuckDB cannot parse the file, or if it holds something that is not accepted."""
    staged = None
    try:
        relation = backend.connection.sql(rows.sql("duckdb"))
        if not _PLAIN_TYPES.issuperset(map(str, relation.types)):
            return None
        with relation.to_arrow_reader(CELLS_PER_BATCH // len(relation.columns) or 1) as reader:
            staged = StagedTable(reader.schema)
            if staged.fill(reader, accepts):
                return staged
    except (duckdb.Error, pa.ArrowException, OSError):
        pass
    if staged:
        staged.drop()
    return None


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


def stage_json(backend: CopiedTables, path: Path, options: ReadOptions) -> StagedTable | None:
    """A large JSON file of flat objects. Python flattens nested values and unifies mixed ones."""
    if path.stat().st_size <= LARGE_JSON or not _utf8_start(path, options):
        return None
    # Every row is sampled, so that no late key or type is missed.
    reader = _reader("read_json", [path], sample_size=-1, dateformat="iso", hive_partitioning=False)
    return _staged(backend, everything(reader), _has_exact_numbers)


def _has_exact_numbers(batch: pa.RecordBatch) -> bool:
    """False if there may be long ids, which a double does not hold exactly."""
    doubles = (cells for cells in batch.columns if pa.types.is_floating(cells.type))
    return all((pc.max(pc.abs(cells)).as_py() or 0) < 2**53 for cells in doubles)


def stage_csv(
    backend: CopiedTables, path: Path, origin: str, options: ReadOptions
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
    rows = _text_rows(path, names, delimiter, skipped)
    staged = _staged(backend, rows, lambda batch: not _needs_warning(batch, delimiter))
    if staged is None:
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
        buffer_size=_CSV_BUFFER,
        hive_partitioning=False,
        columns=exp.Struct(expressions=types),
    )
    return everything(reader, sql.not_null(call("coalesce", *map(sql.column, names))))


def _needs_warning(batch: pa.RecordBatch, delimiter: str) -> bool:
    """Whether the header comes again, or a stray quote may have swallowed rows."""
    names, again = batch.schema.names, batch
    for name in names[:3]:
        again = again.filter(pc.equal(again[name], name))
    if len(names) > 1 and len(again):
        return True
    return any(
        delimited.may_hold_rows(cell, delimiter, len(names))
        for cells in batch.columns
        # Searching a column's bytes all at once is far quicker than searching each cell.
        if b"\n" in bytes(cells.buffers()[2] or b"")
        for cell in cells.filter(pc.match_substring(cells, "\n")).to_pylist()
    )
