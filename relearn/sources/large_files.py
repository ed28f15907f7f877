"""Lets DuckDB parse Parquet, and large regular text files, on all its threads.

A text file that DuckDB refuses, or that needs a warning, is left to the readers in `formats/`.
"""

from __future__ import annotations

import codecs
import glob
import itertools
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.catalog.dates.usual import ISO, usual_formats
from relearn.catalog.options import ReadOptions
from relearn.formats import delimited
from relearn.formats.headers import SNIFFED_ROWS, find_header
from relearn.formats.text_table import is_cut_off, is_remark, is_totals
from relearn.runtime import warn
from relearn.sources.cell_types import PATTERNS
from relearn.sources.conversion import call
from relearn.sources.copied_tables import CopiedTables
from relearn.sources.staging import StagedTable
from relearn.sources.table_files import TableFiles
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
_FILE = "_relearn_file"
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


def parquet_rows(table: TableFiles, headers: Sequence[Sequence[str]]) -> exp.Select:
    """The rows of files that have these `headers`, with the columns of their partitions.

    DuckDB would take partitions from a file's whole path, even from above the table's folder.
    """
    paths = [part.path for part in table.parts]
    settings: dict[str, Any] = {"union_by_name": True, "hive_partitioning": False}
    partitions = [dict(part.partition) for part in table.parts]
    stored = [set(map(str.casefold, header)) for header in headers]
    in_all, in_any = set.intersection(*stored), set.union(*stored)
    added = sorted({name for own in partitions for name in own if name.casefold() not in in_all})
    declared, columns = dict(table.declared), {}
    # Delta's files may hold columns of its own, such as _change_type.
    left_out = sorted(in_any - set(map(str.casefold, declared))) if declared else []
    if not (added or left_out):
        return everything(_reader("read_parquet", paths, **settings))
    files = exp.Array(expressions=[sql.value(str(path.resolve())) for path in paths])
    place = call("list_position", files, sql.column(_FILE))
    for name in added:
        texts = [own.get(name) or None for own in partitions]
        kind = exp.DataType.build(f"{declared.get(name) or _partition_type(texts)}[]", "duckdb")
        values = exp.Cast(this=exp.Array(expressions=list(map(sql.value, texts))), to=kind)
        columns[name] = call("list_extract", values, place.copy())
        if name.casefold() in in_any:
            own = exp.TryCast(this=sql.column(name), to=kind.expressions[0].copy())
            columns[name] = sql.coalesce(own, columns[name])
    rows = sql.select(columns, _reader("read_parquet", paths, filename=_FILE, **settings))
    replaced = [_FILE, *left_out, *(name for name in added if name.casefold() in in_any)]
    rows.expressions.insert(0, exp.Star(except_=list(map(sql.column, replaced))))
    return rows


def _partition_type(texts: Sequence[str | None]) -> str:
    """
    >>> [_partition_type(texts) for texts in (["7", None], ["07"], ["2024-02-29"], ["2023-02-29"])]
    ['BIGINT', 'VARCHAR', 'DATE', 'VARCHAR']
    """
    known = set(filter(None, texts))
    if known and all(re.fullmatch(PATTERNS["integer"], text) for text in known):
        return "BIGINT"
    is_day = (usual_formats(text)[0] == {"": ISO} and ":" not in text for text in known)
    return "DATE" if known and all(is_day) else "VARCHAR"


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
    names, (last, has_line_end) = header.names, _last_row(path, delimiter)
    if len(first) <= header.rows_above or is_totals(last) or is_remark(last, len(names)):
        return None
    if not has_line_end and is_cut_off(last, first[header.rows_above :], len(names)):
        return None
    skipped = first[header.rows_above][0] - 1
    rows = _text_rows(path, names, delimiter, skipped)
    staged = _staged(backend, rows, lambda batch: not _needs_warning(batch, delimiter))
    if staged is None:
        return None
    for note in header.notes:
        warn(note)
    return staged, delimiter


def _last_row(path: Path, delimiter: str) -> tuple[list[str], bool]:
    """Its cells, roughly, and whether the file ends with a line end."""
    with path.open("rb") as file:
        file.seek(-LARGE_FILE, os.SEEK_END)
        end = file.read().decode(errors="replace")
    rows = (line.replace('"', "").split(delimiter) for line in reversed(end.splitlines()))
    return next((cells for cells in rows if "".join(cells).strip()), [""]), end[-1] in "\r\n"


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
