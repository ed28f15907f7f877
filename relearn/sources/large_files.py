"""Queries with which DuckDB parses a large, regular file itself, on all its threads."""

from __future__ import annotations

import codecs
import glob
import itertools
import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.catalog.options import ReadOptions
from relearn.formats import delimited
from relearn.sources.cell_types import CellType, call, cell_type, typed_or_error
from relearn.textfile import first_bytes, marked_encoding

LARGE_FILE = 1 << 18
"""From this size DuckDB parses a text file. Python does if that fails, and can say why."""
_GUESSED_ROWS = 1_000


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


def json_rows(path: Path) -> exp.Select:
    """Every row is sampled, so that no late key or type is missed."""
    return everything(
        _reader("read_json", [path], sample_size=-1, dateformat="iso", hive_partitioning=False)
    )


def utf8_start(path: Path, options: ReadOptions) -> str | None:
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


class LargeCsv:
    def __init__(self, path: Path, start: str, options: ReadOptions) -> None:
        self.path, self.options = path, options
        self.delimiter = options.delimiter or delimited.sniff_delimiter(start, str(path))
        rows = delimited.split_rows(start, self.delimiter, str(path), whole=False)
        first = list(itertools.islice(rows, _GUESSED_ROWS))
        self.header = delimited.find_header(first[: delimited.SNIFFED_ROWS], str(path))
        self.first_rows = first[self.header.rows_above : -1]

    def is_regular(self) -> bool:
        """Whether data follows the header, and no row of totals follows the data."""
        with self.path.open("rb") as file:
            file.seek(-LARGE_FILE, os.SEEK_END)
            lines = file.read().decode(errors="replace").splitlines()
        rows = (line.replace('"', "").split(self.delimiter) for line in reversed(lines))
        last = next((cells for cells in rows if "".join(cells).strip()), [])
        return bool(self.first_rows) and not delimited.is_totals(last)

    def guessed_types(self) -> list[CellType]:
        """Each column's type, as far as the first rows tell."""
        rows = [cells for _, cells in self.first_rows if len(cells) >= len(self.header.names)]
        missing: Collection[str] = self.options.missing
        return [
            cell_type(
                sorted({row[n].strip() for row in rows}.difference(missing)), name, self.options
            )
            for n, name in enumerate(self.header.names)
        ]

    def text_rows(self) -> exp.Select:
        names = self.header.names
        types = [
            exp.PropertyEQ(this=sql.name(name), expression=sql.value("VARCHAR")) for name in names
        ]
        reader = _reader(
            "read_csv",
            [self.path],
            auto_detect=False,
            header=False,
            skip=self.first_rows[0][0] - 1,
            delim=self.delimiter,
            quote='"',
            escape='"',
            hive_partitioning=False,
            columns=exp.Struct(expressions=types),
        )
        any_cell = exp.Coalesce(
            this=sql.column(names[0]), expressions=list(map(sql.column, names[1:]))
        )
        is_header = sql.all_of(
            exp.NullSafeEQ(this=sql.column(name), expression=sql.value(name)) for name in names[:3]
        )
        is_data = [sql.not_null(any_cell), exp.Not(this=exp.Paren(this=is_header))]
        return everything(reader, sql.all_of(is_data))

    def typed_rows(self, types: Sequence[CellType]) -> exp.Select:
        """One pass, which fails at the first value that is not of its column's type."""
        columns = {
            name: typed_or_error(sql.column(name), found.form, self.options.missing)
            for name, found in zip(self.header.names, types, strict=True)
        }
        return sql.select(columns, sql.subquery(self.text_rows(), "t"))
