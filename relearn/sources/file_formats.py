"""Tells the format of a table file: by its content where that is certain, else by its name."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Literal, TypeAlias

from relearn.formats import packed
from relearn.formats.delimited import DELIMITERS
from relearn.formats.json_lines import is_json_frame
from relearn.formats.spreadsheet import XLS_MARK
from relearn.textfile import check_not_database, first_bytes, marked_encoding

FileFormat: TypeAlias = Literal[
    "delimited", "parquet", "json", "json frame", "workbook", "packed", "sql"
]
"""`json` has an object for each row, and `json frame` is one value that holds a whole table."""

SUFFIXES: dict[str, FileFormat] = {
    **dict.fromkeys((".csv", ".tsv", ".tab", ".psv"), "delimited"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    **dict.fromkeys((".jsonl", ".ndjson"), "json"),
    **dict.fromkeys((".xlsx", ".xlsm", ".xls"), "workbook"),
    **dict.fromkeys(packed.SUFFIXES, "packed"),
}
_SNIFFED_BYTES = 1 << 16
"""A format is told from this much of a file's start, so a large file costs no more."""
_SNIFFED_LINES = 50
"""Likewise for the lines in which a separator is looked for."""
_SQL_START = re.compile(
    r"(?:\s++|--.*+|/\*(?s:.*?)\*/;?|\\\w+.*+)*+"
    r"(?:(?:create|drop|alter) (?:table|database|schema)\b|insert into |begin(?: transaction)?;"
    r"|start transaction;|pragma \w+ ?=|set [\w@.]+[ =].*;|use \S+;)",
    re.IGNORECASE,
)


def file_format(path: Path) -> FileFormat | None:
    """None for a file that holds no table."""
    start = first_bytes(path, _SNIFFED_BYTES)
    suffix = path.suffix.lower()
    named = SUFFIXES.get(suffix)
    if start.startswith(b"PAR1") and (named == "parquet" or b"\0" in start):
        return "parquet"
    if packing := packed.packing(start):
        if packing != "zip" or named == "packed":
            return "packed"
        return "workbook" if named == "workbook" or re.search(rb"\0xl/", start) else "packed"
    if start.startswith(XLS_MARK):
        return "workbook" if named else None
    if named and b"\0" in start:
        check_not_database(path)
    text = start.decode(marked_encoding(start) or "utf-8", errors="replace").lstrip("\ufeff \r\n")
    if suffix == ".sql" or start.startswith(b"PGDMP") or _SQL_START.match(text):
        return "sql"
    if suffix == ".xls":  # Many programs give this name to what is only text with tabs.
        return "delimited"
    if named == "packed":  # A browser may unpack a download and leave its name.
        named = SUFFIXES.get(Path(path.stem).suffix.lower())
    return named or _text_format(text) or _frame_format(path, text)


def _frame_format(path: Path, start: str) -> FileFormat | None:
    """Settings and models are JSON too, so only the whole file can tell."""
    if not re.match(r'\{\s*"(?:[^"\\]|\\.)*"\s*:\s*[\[{]|\[\s*\[', start):
        return None
    data = path.read_bytes()
    text = data.decode(marked_encoding(data) or "utf-8", errors="replace")
    return "json frame" if is_json_frame(text) else None


def _text_format(text: str) -> FileFormat | None:
    if re.match(r'\[\s*\{|\{\s*".*\}\s*\n\s*\{', text):
        return "json"
    lines = [line for line in text.splitlines()[:_SNIFFED_LINES] if line.strip()]
    if "\0" in text or re.match(r"[{<]|\[\s*\[", text) or len(lines) < 2:
        return None
    for delimiter in DELIMITERS:
        counts = [re.sub(r'"[^"]*"', "", line).count(delimiter) for line in lines]
        usual = max(set(counts), key=counts.count)
        if usual and counts.count(usual) >= 0.8 * len(counts):
            return "delimited"
    return None


def rough_width(path: Path, found: FileFormat, delimiter: str | None) -> int:
    """How many columns a file has at least, as far as a glance tells; 0 where it does not."""
    if found == "parquet":
        import pyarrow.parquet

        try:
            return len(pyarrow.parquet.read_schema(path))
        except (OSError, pyarrow.ArrowException):
            return 0  # Reading it will say what is wrong.
    if found != "delimited":
        return 0
    with path.open("rb") as file:
        line = file.readline(16 * _SNIFFED_BYTES).partition(b"\r")[0]
    header = re.sub(rb'"[^"]*"', b"x", line).strip()
    marks = [mark.encode() for mark in delimiter or DELIMITERS]
    return 1 + max(header.rstrip(mark).count(mark) for mark in marks)


def dump_advice(origin: str) -> str:
    return (
        f"{origin} is a SQL dump or script, not a table. Load it into a database and name that: "
        "`sqlite3 data.sqlite < dump.sql`, `psql DATABASE -f dump.sql` (or pg_restore), or "
        "`mysql DATABASE < dump.sql`."
    )
