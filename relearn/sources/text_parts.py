"""Reads the files of a table as text, and lines up the columns of a table's several parts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from relearn.catalog.options import ReadOptions
from relearn.errors import RelearnError
from relearn.formats import delimited
from relearn.formats.json_lines import read_json_frame, read_json_lines
from relearn.formats.spreadsheet import read_workbook
from relearn.formats.text_table import text_table
from relearn.runtime import warn
from relearn.sources import large_files
from relearn.sources.copied_tables import CopiedTables
from relearn.sources.staging import StagedTable
from relearn.sources.table_files import Part
from relearn.textfile import decode_text, read_bytes

_FEWEST_ROWS = 200
"""Each column of a batch has a fixed cost, so even the widest table takes this many at a time."""


@dataclass
class TextPart:
    """The rows of a file or a sheet, before they have types."""

    origin: str
    rows: pa.Table | StagedTable
    names: list[str]
    delimiter: str | None = None
    sheet: str | None = None
    """Its name in a workbook of several."""
    partition: tuple[tuple[str, str | None], ...] = ()

    @property
    def constants(self) -> dict[str, str]:
        """The columns that folders such as `year=2024` give to all its rows."""
        return {name: text or "" for name, text in self.partition}

    def batches(self) -> Iterator[pa.Table]:
        if isinstance(self.rows, StagedTable):
            yield from self.rows.batches()
            return
        step = max(large_files.CELLS_PER_BATCH // len(self.names), _FEWEST_ROWS)
        for first in range(0, max(len(self.rows), 1), step):
            yield self.rows.slice(first, step)

    def release(self) -> None:
        if isinstance(self.rows, StagedTable):
            self.rows.drop()


def read_part(backend: CopiedTables, part: Part, options: ReadOptions) -> list[TextPart]:
    """A file's one table, or each sheet of a workbook."""
    if part.format == "workbook":
        sheets = read_workbook(part.path, part.origin, options.header, not options.is_version_1)
        return [
            TextPart(
                f"{part.origin}[{name}]",
                rows,
                rows.column_names,
                sheet=name if len(sheets) > 1 else None,
                partition=part.partition,
            )
            for name, rows in sheets.items()
        ]
    if part.format == "json":
        rows = large_files.stage_json(backend, part.path, options) or read_json_lines(
            _text(part, options), part.origin
        )
        delimiter = None
    elif part.format == "json frame":
        rows, delimiter = read_json_frame(_text(part, options), part.origin, options.header), None
    else:
        staged = large_files.stage_csv(backend, part.path, part.origin, options)
        rows, delimiter = staged or _read_csv(part, options)
    return [TextPart(part.origin, rows, rows.column_names, delimiter, partition=part.partition)]


def _text(part: Part, options: ReadOptions) -> str:
    return decode_text(read_bytes(part.path), part.origin, options.encoding)


def _read_csv(part: Part, options: ReadOptions) -> tuple[pa.Table, str]:
    text = _text(part, options).rstrip("\0")
    if "\0" in text.partition("\n")[0]:
        raise RelearnError(f"{part.origin} is not a text file. Save it again as CSV.")
    text = text.replace("\0", "")  # Fixed-width exports pad with them.
    delimiter = options.delimiter or delimited.sniff_delimiter(text, part.origin)
    rows = delimited.split_rows(text, delimiter, part.origin)
    ends_in_a_line = not text.endswith("\n") and not options.is_version_1
    return text_table(rows, part.origin, options.header, may_be_cut=ends_in_a_line), delimiter


def read_parts(
    backend: CopiedTables, parts: Sequence[Part], options: ReadOptions, *, is_one_table: bool
) -> list[TextPart]:
    """The text of several files. In those of one table, only the first need have a header."""
    texts: list[TextPart] = []
    for part in parts:
        for text in read_part(backend, part, options):
            first = texts[0] if texts and is_one_table and part.format == "delimited" else text
            is_alike = first is not text and len(first.names) == len(text.names)
            if is_alike and _folded(first.names).isdisjoint(_folded(text.names)):
                text.release()
                (text,) = read_part(backend, part, replace(options, header=False))
                text.names = first.names
                warn(f"{part.origin} was read with the columns of {first.origin}, as rows only.")
            texts.append(text)
    return texts


def _folded(names: Sequence[str]) -> set[str]:
    return set(map(str.casefold, names))


def are_alike(headers: Sequence[Sequence[str]]) -> bool:
    """Whether files have the same columns, but for a few that came or went over time."""
    sets = list(map(_folded, headers))
    return 3 * len(set.intersection(*sets)) >= 2 * len(set.union(*sets))


def warn_of_absent_columns(headers: dict[str, Sequence[str]]) -> None:
    """`headers` gives the columns of each file of one table."""
    every = {name.casefold(): name for names in headers.values() for name in names}
    for origin, names in headers.items():
        if absent := sorted(every.keys() - _folded(names)):
            listed = ", ".join(every[name] for name in absent[:5]) + (
                ", ..." if len(absent) > 5 else ""
            )
            warn(f"{origin} lacks {listed}, which other files have; its rows have no value there.")


def stacked(texts: Sequence[TextPart]) -> Iterator[pa.Table]:
    """The rows of all parts, with columns matched by name, and null where a part lacks one."""
    if len(texts) == 1 and not texts[0].partition:
        yield from texts[0].batches()
        return
    names: dict[str, str] = {}
    for name in (name for text in texts for name in (*text.names, *text.constants)):
        names.setdefault(name.casefold(), name)
    waiting: list[pa.Table] = []  # Small parts are cleaned together, which is much quicker.
    for text in texts:
        for batch in text.batches():
            waiting.append(_lined_up(batch, text, names))
            if sum(map(len, waiting)) * len(names) >= large_files.CELLS_PER_BATCH:
                yield pa.concat_tables(waiting)
                waiting = []
    if waiting:
        yield pa.concat_tables(waiting)


def _lined_up(batch: pa.Table, text: TextPart, names: dict[str, str]) -> pa.Table:
    columns = {n.casefold(): pa.repeat(value, len(batch)) for n, value in text.constants.items()}
    columns |= dict(zip(map(str.casefold, text.names), batch.columns, strict=True))
    absent = pa.nulls(len(batch))
    return pa.table(
        {name: columns.get(key, absent).cast(pa.string()) for key, name in names.items()}
    )
