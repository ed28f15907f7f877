"""Finds the tables in a folder or an archive, and the files that make up each."""

from __future__ import annotations

import os
import re
import tempfile
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from relearn.errors import Note, RelearnError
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
_MOST_NAMED = 50  # Of the files that are not read. A folder of pictures must not fill the screen.

_YEAR = r"(?:19|20)\d\d"
_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?|q[1-4])"
)
_UUID = r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"
_SERIAL = "|".join(
    (
        r"(?:\d+[-_.]?)?(?:(?<![a-z])(?:part|chunk|shard)[-_. ]?(?:[mr]-)?)\d.*",  # Spark, Redshift
        r"(?<!\d)\d\d?_\d\d?_\d+(?:\.\w+)?$",  # Snowflake: 0_0_0
        r"(?<!\d)0000\d+(?:_\d+(?:_copy_\d+)?|-of-\d+)?(?:\.\w+)?$",  # BigQuery, Hive, Beam
        r"^\d{8}_\d{6}_\d{5}_\w{5}.*",  # Athena and Trino begin with the query's id.
        rf"{_UUID}.*|^[0-9a-f-]{{32,}}.*",
    )
)
"""How programs number the parts that they write."""
_PIECE = re.compile(
    rf"{_SERIAL}|(?<!\d){_YEAR}(?:[-_. ]?(?:{_MONTH}|[hwm]?\d\d?(?:[-_.]?\d\d)?))?(?![a-z\d])"
    rf"|(?<![a-z\d])(?:{_MONTH}(?:[-_. ]?(?:{_YEAR}|\d\d))?|\d\d[-_.]{_YEAR}|0\d\d+)(?![a-z\d])",
    re.IGNORECASE,
)
"""What tells one piece of a table from the next in a file's name: a period or a part number."""
_FIRST_PART = re.compile(r"(?<!\d)(?:0_0_0|0{12}|0000_part_00)(?:\.\w+)?$")
"""How the name of a warehouse's first part ends. Of a small table there is no second."""
_WRITTEN_PART = re.compile(r"((part|data)[-_.]?\d|[0-9a-f-]{32,}).*\.parquet")
_NO_PARTITION = ("__HIVE_DEFAULT_PARTITION__", "NULL")  # The second is DuckDB's.


class Part(NamedTuple):
    """A file that holds rows. `origin` is its name in messages, which an unpacked path is not."""

    path: Path
    origin: str
    format: FileFormat
    partition: tuple[tuple[str, str | None], ...] = ()
    """The columns and values that folders such as `year=2024` give to all its rows."""


class TableFiles(NamedTuple):
    """The files of one table; or a workbook or an archive, which may hold several tables."""

    name: str
    origin: str
    parts: tuple[Part, ...]
    is_folder: bool = False
    pieces: tuple[TableFiles, ...] = ()
    """For files that only their names suggest to be one table, each as a table of its own."""
    declared: tuple[tuple[str, str], ...] = ()
    """The columns that a log declares, with the SQL types of those that are partitions."""


def _stem(path: Path) -> str:
    return Path(packed.unpacked_name(path.name)).stem


def _without_piece(stem: str) -> str:
    """
    >>> [_without_piece(s) for s in ("orders_2024-01", "Jan 2024 sales", "part-0001", "table2")]
    ['orders', 'sales', '', 'table2']
    >>> [_without_piece(s) for s in ("orders000000000012", "orders_0_1_0.snappy", "000001_0")]
    ['orders', 'orders', '']
    """
    if not _PIECE.search(stem):
        return stem
    return "_".join(word for part in _PIECE.split(stem) if (word := part.strip("-_. ()")))


def _entries(folder: Path) -> list[Path]:
    """Without hidden files, and what programs keep for themselves."""
    try:
        names = sorted(os.listdir(folder))
    except OSError as error:
        raise RelearnError(f"Cannot read {folder}: {error.strerror}. Check the path.") from None
    return [folder / n for n in names if not n.startswith((".", "~$", "__MACOSX", "__pycache__"))]


def _partition(folders: Sequence[str]) -> tuple[tuple[str, str | None], ...]:
    """
    >>> _partition(["2024", "order-date=05%2F01", "shop=NULL"])
    (('order-date', '05/01'), ('shop', None))
    """
    pairs = (folder.split("=", 1) for folder in folders if "=" in folder[1:])
    return tuple((unquote(k), None if v in _NO_PARTITION else unquote(v)) for k, v in pairs)


def _is_named_as_table(file: Path) -> bool:
    suffix = Path(packed.unpacked_name(file.name)).suffix.lower()
    return suffix in SUFFIXES or suffix in _MAYBE_TABLES or file.suffix.lower() == ".zip"


def _is_paperwork(entry: Path) -> bool:
    """What comes with data, and nobody would take for it."""
    return entry.stem.lower() in ("readme", "license", "licence")


def _table_format(file: Path) -> FileFormat | None:
    """A program or a note may look like CSV by chance. Nothing looks like Parquet by chance."""
    if not file.is_file() or _is_paperwork(file):
        return None
    may_be_table = _is_named_as_table(file) or first_bytes(file, 4) == b"PAR1"
    return file_format(file) if may_be_table else None


def _is_piece_of(folder: Path, file: Path) -> bool:
    """Whether a file is named as a piece of the table that `folder` is named after."""
    stem = _stem(file).casefold()
    if stem.isdigit():
        return True
    if file.suffix == ".parquet" and re.match(r"data[-_.]?\d", stem):  # As DuckDB names parts.
        return True
    # Numbers alone, as in data1.csv and data2.csv, may as well tell different tables apart.
    own = ("", folder.stem.casefold(), *["data"] * bool(re.search(_SERIAL, stem)))
    return bool(_PIECE.search(stem)) and _without_piece(stem) in own


class _PartFinder:
    """Gathers the files of a folder that is one table, as Spark and its like write it."""

    def __init__(self, folder: Path, origin: str, *, is_inner: bool) -> None:
        """In a folder that `is_inner` to a source, numbered parts may have any one name."""
        self.folder, self.origin, self.is_inner = folder, origin, is_inner
        self.top = folder.resolve()
        self.parts: list[Part] = []
        self.unread: list[str] = []
        self.prefix: str | None = None

    def walk(self, *inside: str) -> bool:
        """False as soon as something shows that the folder is not one table."""
        is_free = self.top.suffix in SUFFIXES or bool(_partition(inside[-1:]))
        for entry in _entries(self.folder.joinpath(*inside)):
            name = "/".join((*inside, entry.name))
            if entry.name.startswith("_") and "=" not in entry.name:  # Such as _SUCCESS.
                self.unread += [name] * (entry.suffix in SUFFIXES)
            elif entry.is_dir():
                is_piece = is_free or bool(re.fullmatch(r"[^=]+=.*|[\d-]+", entry.name))
                if not is_piece or entry.is_symlink() or not self.walk(*inside, entry.name):
                    return False
            else:
                is_piece = is_free or self._is_piece(entry)
                found = file_format(entry) if is_piece and entry.is_file() else _table_format(entry)
                if found in (None, "sql") or _is_paperwork(entry):
                    self.unread += [name] * _is_worth_naming(entry)
                elif found and is_piece:
                    origin = f"{self.origin}/{name}"
                    self.parts.append(Part(entry, origin, found, _partition(inside)))
                else:
                    return False
        return True

    def _is_piece(self, file: Path) -> bool:
        if _is_piece_of(self.top, file):
            return True
        stem = _stem(file).casefold()
        if not (self.is_inner and re.search(_SERIAL, stem)):
            return False
        self.prefix = self.prefix or _without_piece(stem)
        return _without_piece(stem) == self.prefix


def _is_worth_naming(entry: Path) -> bool:
    """Whether someone might miss it. Writers leave empty files and folders as marks."""
    if entry.is_dir():
        return bool(_entries(entry))
    is_empty = entry.is_file() and not entry.stat().st_size
    return not (is_empty or _is_paperwork(entry))


def _tell_unread(origin: str, names: Sequence[str], tell: Callable[[str], None]) -> None:
    if names:
        more = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
        tell(Note(f"Not read as tables, in {origin}: {', '.join(names[:_MOST_NAMED])}{more}."))


def _delta_table(folder: Path, origin: str) -> TableFiles:
    version = delta_log.latest_version(folder, origin)
    parts = tuple(
        Part(
            folder / name, f"{origin}/{name}", "parquet", values or _partition(name.split("/")[:-1])
        )
        for name, values in version.files.items()
    )
    types = tuple(version.columns.items())
    return TableFiles(_stem(folder.resolve()), origin, parts, is_folder=True, declared=types)


def _folder_table(
    folder: Path, origin: str, tell: Callable[[str], None], *, is_inner: bool
) -> TableFiles | None:
    """The one table that a folder holds in parts, if that is what it holds."""
    if (folder / delta_log.LOG_FOLDER).is_dir():
        return _delta_table(folder, origin)
    if (folder / ".hoodie").is_dir() or any(folder.glob("metadata/*.metadata.json")):
        raise RelearnError(
            f"{origin} is an Iceberg or Hudi table, whose files also hold its earlier versions. "
            "Export it as Parquet, or connect to Spark."
        )
    finder = _PartFinder(folder, origin, is_inner=is_inner)
    if not (finder.walk() and finder.parts):
        return None
    _tell_unread(origin, finder.unread, tell)
    return TableFiles(_stem(folder.resolve()), origin, tuple(finder.parts), is_folder=True)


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
    elif table := _folder_table(path, origin, tell, is_inner=False):
        yield table
    else:
        unread = []
        for entry in _entries(path):
            found_here = _entry_table(entry, os.path.join(origin, entry.name), tell)
            if isinstance(found_here, TableFiles):
                yield found_here
            elif found_here:
                tell(found_here)
            elif _is_worth_naming(entry):
                unread.append(entry.name + "/" * entry.is_dir())
        _tell_unread(origin, unread, tell)


def _entry_table(entry: Path, origin: str, tell: Callable[[str], None]) -> TableFiles | str | None:
    """A table; or the warning for what may hold one, but is not read; or else None."""
    suffix = Path(packed.unpacked_name(entry.name)).suffix.lower()
    if entry.is_dir():
        if table := _folder_table(entry, origin, tell, is_inner=True):
            return table
        if holds_table_files(entry):
            return f"The folder {origin} was skipped. To use it too, name it in relearn load."
        return None
    if suffix in _UNREADABLE:
        return f"{origin} was skipped. Save it as CSV, Parquet, JSON Lines or xlsx to use it."
    found = _table_format(entry)
    if found == "sql" or suffix in (".sql", ".dump"):
        return f"{dump_advice(origin)} It was skipped."
    return TableFiles(_stem(entry), origin, (Part(entry, origin, found),)) if found else None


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
    return any(
        part.format in ("packed", "json frame") or part.path.suffix.lower() == ".xls"
        for part in table.parts
    )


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
    return [
        _series(pieces) if pieces[1:] or _is_whole_series(key, pieces[0]) else pieces[0]
        for key, pieces in groups.items()
    ]


def _is_whole_series(group: object, table: TableFiles) -> bool:
    """As `orders000000000000` is. A file that is no piece has a number for its `group`."""
    return not isinstance(group, int) and bool(_FIRST_PART.search(table.name))


def _series(pieces: Sequence[TableFiles]) -> TableFiles:
    origin = pieces[0].origin + f" and {len(pieces) - 1:,} more like it" * (len(pieces) > 1)
    parts = tuple(part for piece in pieces for part in piece.parts)
    return TableFiles(_without_piece(pieces[0].name), origin, parts, pieces=tuple(pieces))
