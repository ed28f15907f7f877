"""Tells table files apart, and finds those in a folder."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

from relearn.errors import RelearnError
from relearn.runtime import warn
from relearn.textfile import check_not_database, first_bytes, marked_encoding

FileFormat: TypeAlias = Literal["delimited", "parquet", "json", "xlsx"]

_SUFFIXES: dict[str, FileFormat] = {
    **dict.fromkeys((".csv", ".tsv", ".tab", ".psv"), "delimited"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    **dict.fromkeys((".jsonl", ".ndjson"), "json"),
    **dict.fromkeys((".xlsx", ".xlsm"), "xlsx"),
}
_MAYBE_TABLES = ("", ".txt", ".dat", ".asc", ".data", ".json")
_UNREADABLE = (".xls", ".ods", ".zip", ".gz", ".feather", ".arrow", ".avro", ".orc", ".mdb")
_SNIFFED_BYTES = 1 << 16


class TableFile(NamedTuple):
    name: str
    path: Path
    """A file, or a folder of Parquet parts."""
    format: FileFormat


def file_format(path: Path) -> FileFormat | None:
    """By content where that is certain, and otherwise by name."""
    start = first_bytes(path, _SNIFFED_BYTES)
    named = _SUFFIXES.get(path.suffix.lower())
    if start.startswith(b"PAR1") and (named == "parquet" or b"\0" in start):
        return "parquet"
    if start.startswith(b"PK\x03\x04"):
        return "xlsx" if named or b"xl/" in start else None
    if named:
        check_not_database(path)
        return named
    text = start.decode(marked_encoding(start) or "utf-8", errors="replace").lstrip("\ufeff \r\n")
    if re.match(r'\[\s*\{|\{\s*".*\}\s*\n\s*\{', text):
        return "json"
    lines = [line for line in text.splitlines()[:50] if line.strip()]
    if "\0" in text or text.startswith(("{", "<")) or len(lines) < 2:
        return None
    for delimiter in "\t;|,":
        counts = [re.sub(r'"[^"]*"', "", line).count(delimiter) for line in lines]
        if (usual := max(set(counts), key=counts.count)) and counts.count(usual) >= 0.8 * len(
            counts
        ):
            return "delimited"
    return None


def _entries(folder: Path) -> list[Path]:
    """Without hidden files, and the lock files of office programs."""
    try:
        return sorted(p for p in folder.iterdir() if not p.name.startswith((".", "~$", "__")))
    except OSError as error:
        raise RelearnError(f"Cannot read {folder}: {error.strerror}. Check the path.") from None


def parquet_parts(folder: Path) -> list[Path]:
    """The parts of one table, as Spark and its like write them; else nothing."""
    entries = [path for path in _entries(folder) if not path.name.startswith("_")]
    is_part = re.compile(r"\w+=.*|(part|data)[-_.]?\d.*\.parquet|[0-9a-f-]{32,}.*\.parquet")
    if folder.suffix == ".parquet" or all(is_part.fullmatch(path.name) for path in entries):
        return sorted(path for path in folder.rglob("[!._]*.parquet") if path.is_file())
    return []


def holds_table_files(folder: Path) -> bool:
    return any(path.suffix.lower() in _SUFFIXES for path in folder.glob("[!.]*"))


def table_files(path: Path, *, quietly: bool = False) -> Iterator[TableFile]:
    if not path.is_dir():
        if found := file_format(path):
            yield TableFile(path.stem, path, found)
        return
    if parquet_parts(path):
        yield TableFile(path.resolve().stem, path, "parquet")
        return
    for entry in _entries(path):
        suffix = entry.suffix.lower()
        if entry.is_dir():
            if parquet_parts(entry):
                yield TableFile(entry.stem, entry, "parquet")
            elif not quietly and holds_table_files(entry):
                warn(f"The folder {entry} was skipped. To use it too, name it in relearn load.")
        elif not entry.is_file() or entry.stem.lower() in ("readme", "license", "licence"):
            continue
        elif suffix in _SUFFIXES or suffix in _MAYBE_TABLES:
            yield from table_files(entry)
        elif suffix in _UNREADABLE and not quietly:
            warn(f"{entry} was skipped. Save it as CSV, Parquet, JSON Lines or xlsx to use it.")
