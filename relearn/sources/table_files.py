"""Finds the tables in a folder or an archive, and the files that make up each."""

from __future__ import annotations

import os
import re
import tempfile
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from relearn.errors import RelearnError
from relearn.formats import delta_log, packed
from relearn.runtime import warn
from relearn.sources.file_formats import SUFFIXES, FileFormat, dump_advice, file_format
from relearn.textfile import first_bytes

_MAYBE_TABLES = ("", ".txt", ".dat", ".asc", ".data", ".json", ".sql", ".dump")
_UNREADABLE = (
    *(".ods", ".xlsb", ".numbers", ".feather", ".arrow", ".avro", ".orc", ".mdb", ".accdb"),
    *(".sav", ".dta", ".sas7bdat", ".tar", ".tgz", ".7z", ".rar"),
)
# A zip of compressed files is common; one that holds itself would never end.
_DEEPEST_PACKING = 2

_YEAR = r"(?:19|20)\d\d"
_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?|q[1-4])"
)
_PIECE = re.compile(
    rf"(?<!\d){_YEAR}(?:[-_. ]?(?:{_MONTH}|[hwm]?\d\d?(?:[-_.]?\d\d)?))?(?![a-z\d])"
    rf"|(?<![a-z\d])(?:{_MONTH}(?:[-_. ]?(?:{_YEAR}|\d\d))?|\d\d[-_.]{_YEAR}|0\d\d+)(?![a-z\d])"
    r"|(?<![a-z])(?:part|chunk|shard)[-_. ]?\d.*|^[0-9a-f-]{32,}.*",
    re.IGNORECASE,
)
"""What tells one piece of a table from the next in a file's name: a period or a part number."""
_WRITTEN_PART = re.compile(r"((part|data)[-_.]?\d|[0-9a-f-]{32,}).*\.parquet")


class Part(NamedTuple):
    """A file that holds rows. `origin` is its name in messages, which an unpacked path is not."""

    path: Path
    origin: str
    format: FileFormat
    partition: tuple[str, ...] = ()
    """The folders such as `year=2024` that it lies in."""


class TableFiles(NamedTuple):
    """The files of one table; or a workbook or an archive, which may hold several tables."""

    name: str
    origin: str
    parts: tuple[Part, ...]
    is_folder: bool = False
    pieces: tuple[TableFiles, ...] = ()
    """For files that only their names suggest to be one table, each as a table of its own."""


def _stem(path: Path) -> str:
    return Path(packed.unpacked_name(path.name)).stem


def _without_piece(stem: str) -> str:
    """
    >>> [_without_piece(s) for s in ("orders_2024-01", "Jan 2024 sales", "part-0001", "table2")]
    ['orders', 'sales', '', 'table2']
    """
    if not _PIECE.search(stem):
        return stem
    return "_".join(word for part in _PIECE.split(stem) if (word := part.strip("-_. ()")))


def _entries(folder: Path) -> list[Path]:
    """Without hidden files, and the lock files of office programs."""
    try:
        names = sorted(os.listdir(folder))
    except OSError as error:
        raise RelearnError(f"Cannot read {folder}: {error.strerror}. Check the path.") from None
    return [folder / name for name in names if not name.startswith((".", "~$", "__"))]


def _is_piece_of(folder: Path, entry: Path) -> bool:
    """Whether a file or folder is named as a piece of the table that `folder` is named after."""
    if entry.is_dir():
        return bool(re.fullmatch(r"\w+=.*|[\d-]+", entry.name))
    stem = _stem(entry).casefold()
    if stem.isdigit():
        return True
    if entry.suffix == ".parquet" and re.match(r"data[-_.]?\d", stem):  # As DuckDB names parts.
        return True
    # Numbers alone, as in data1.csv and data2.csv, may as well tell different tables apart.
    return bool(_PIECE.search(stem)) and _without_piece(stem) in ("", folder.stem.casefold())


def _folder_parts(folder: Path, origin: str, top: Path | None = None) -> list[Part] | None:
    """The files of a folder that is one table, as Spark and its like write it; else None."""
    top = top or folder.resolve()
    parts: list[Part] = []
    for entry in _entries(folder):
        if entry.name.startswith("_"):  # Such as _SUCCESS.
            continue
        is_partition = top != folder.resolve() and "=" in folder.name
        if not (top.suffix in SUFFIXES or is_partition or _is_piece_of(top, entry)):
            return None
        if entry.is_dir():
            inner = _folder_parts(entry, f"{origin}/{entry.name}", top)
            if inner is None or entry.is_symlink():
                return None
            named = (entry.name,) if "=" in entry.name else ()
            parts += [part._replace(partition=named + part.partition) for part in inner]
        elif (found := file_format(entry)) and found != "sql":
            parts.append(Part(entry, f"{origin}/{entry.name}", found))
    return parts


def _folder_table(folder: Path, origin: str) -> TableFiles | None:
    """The one table that a folder holds in parts, if that is what it holds."""
    if (folder / delta_log.LOG_FOLDER).is_dir():
        files = delta_log.live_files(folder, origin)
        parts = [Part(file, f"{origin}/{file.relative_to(folder)}", "parquet") for file in files]
    elif (folder / ".hoodie").is_dir() or any(folder.glob("metadata/*.metadata.json")):
        raise RelearnError(
            f"{origin} is an Iceberg or Hudi table, whose files also hold its earlier versions. "
            "Export it as Parquet, or connect to Spark."
        )
    elif not (parts := _folder_parts(folder, origin) or []):
        return None
    return TableFiles(_stem(folder.resolve()), origin, tuple(parts), is_folder=True)


def holds_table_files(folder: Path) -> bool:
    return any(path.suffix.lower() in SUFFIXES for path in folder.glob("[!.]*"))


def is_table_source(path: Path) -> bool:
    return next(table_files(path, str(path), lambda _: None), None) is not None


def table_files(
    path: Path, origin: str, tell: Callable[[str], None] = warn
) -> Iterator[TableFiles]:
    """The tables of a file or folder, with nothing unpacked. What is skipped is told."""
    if not path.is_dir():
        found = file_format(path)
        if found == "sql":
            raise RelearnError(dump_advice(origin))
        if found:
            yield TableFiles(_stem(path), origin, (Part(path, origin, found),))
    elif table := _folder_table(path, origin):
        yield table
    else:
        for entry in _entries(path):
            yield from _entry_tables(entry, os.path.join(origin, entry.name), tell)


def _entry_tables(entry: Path, origin: str, tell: Callable[[str], None]) -> Iterator[TableFiles]:
    suffix = Path(packed.unpacked_name(entry.name)).suffix.lower()
    if entry.is_dir():
        if table := _folder_table(entry, origin):
            yield table
        elif holds_table_files(entry):
            tell(f"The folder {origin} was skipped. To use it too, name it in relearn load.")
    elif not entry.is_file() or entry.stem.lower() in ("readme", "license", "licence"):
        return
    elif suffix in _UNREADABLE:
        tell(f"{origin} was skipped. Save it as CSV, Parquet, JSON Lines or xlsx to use it.")
    elif suffix in SUFFIXES or suffix in _MAYBE_TABLES or entry.suffix.lower() == ".zip":
        found = file_format(entry)
        if found == "sql" or suffix in (".sql", ".dump"):
            tell(f"{dump_advice(origin)} It was skipped.")
        elif found:
            yield TableFiles(_stem(entry), origin, (Part(entry, origin, found),))


def unpacked(tables: Sequence[TableFiles], scratch: Path, depth: int = 1) -> list[TableFiles]:
    """The same tables with every compressed file unpacked into `scratch`, and archives opened.

    People keep a download beside what they unpacked from it, so such a second copy is skipped.
    """
    originals = {table.name.casefold(): table for table in tables if not _may_be_copy(table)}
    opened: list[TableFiles] = []
    for table in tables:
        if not _may_be_copy(table):
            opened.append(table)
            continue
        for inner in _contents(table, scratch, depth):
            if other := originals.get(inner.name.casefold()):
                warn(f"{inner.origin} was skipped, since {other.origin} has the same name.")
            else:
                opened.append(inner)
    return opened


def _may_be_copy(table: TableFiles) -> bool:
    if table.is_folder:  # As monthly exports lie beside the file that was made of them.
        return any(part.format != "parquet" for part in table.parts)
    return any(p.format == "packed" or p.path.suffix.lower() == ".xls" for p in table.parts)


def _contents(table: TableFiles, scratch: Path, depth: int) -> list[TableFiles]:
    if table.is_folder:
        parts = [
            inner._replace(partition=part.partition)
            for part in table.parts
            for found in _contents(TableFiles(table.name, part.origin, (part,)), scratch, depth)
            for inner in found.parts
        ]
        return [table._replace(parts=tuple(parts))]
    (part,) = table.parts
    if part.format != "packed":
        return [table]
    if depth > _DEEPEST_PACKING:
        raise RelearnError(f"{part.origin} is packed several times over. Unpack it yourself.")
    how = packed.packing(first_bytes(part.path, 16)) or "gzip"
    inner = packed.unpack(part.path, how, Path(tempfile.mkdtemp(dir=scratch)), part.origin)
    origin = part.origin
    # An archive often holds one folder, which holds the files.
    while inner.is_dir() and len(held := _entries(inner)) == 1 and _is_wrapper(held[0]):
        inner, origin = held[0], f"{origin}/{held[0].name}"
    found = list(table_files(inner, origin))
    if not found:
        warn(f"{part.origin} holds no table, and was skipped.")
    return unpacked(found, scratch, depth + 1)


def _is_wrapper(entry: Path) -> bool:
    return entry.is_dir() and "=" not in entry.name


def loose_files(table: TableFiles, folder: Path) -> list[TableFiles]:
    """Each file as a table, if only their names made the source's own `folder` one table."""
    is_flat = table.is_folder and all(part.path.parent == folder for part in table.parts)
    is_written_whole = all(_WRITTEN_PART.fullmatch(part.path.name) for part in table.parts)
    if not is_flat or is_written_whole or folder.suffix == ".parquet":
        return []
    if (folder / delta_log.LOG_FOLDER).is_dir():
        return []
    return [TableFiles(_stem(part.path), part.origin, (part,)) for part in table.parts]


def combined(tables: Sequence[TableFiles], apart: Collection[str] = ()) -> list[TableFiles]:
    """The same tables, with files such as `orders_2024-01` and `orders_2024-02` as one.

    Pieces stay alone if one of them is named in `apart`, or lies beside a file of the bare name.
    """
    # Beside t1 and t2, the file t2024 is no year.
    others = (table.name for table in tables if not _PIECE.search(table.name))
    taken = {name.casefold().rstrip("0123456789-_ ") for name in others}
    taken |= {_without_piece(name).casefold() for name in apart}
    groups: dict[object, list[TableFiles]] = defaultdict(list)
    for number, table in enumerate(tables):
        base = _without_piece(table.name).casefold()
        is_piece = base and base not in taken and not table.is_folder
        groups[(base, table.parts[0].format == "parquet") if is_piece else number].append(table)
    return [pieces[0] if len(pieces) == 1 else _series(pieces) for pieces in groups.values()]


def _series(pieces: Sequence[TableFiles]) -> TableFiles:
    origin = f"{pieces[0].origin} and {len(pieces) - 1:,} more like it"
    parts = tuple(part for piece in pieces for part in piece.parts)
    return TableFiles(_without_piece(pieces[0].name), origin, parts, pieces=tuple(pieces))
