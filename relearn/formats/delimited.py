"""Reads CSV and its kin as people save them: any separator, titles, blank and ragged rows."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import pyarrow as pa

from relearn.catalog.options import MISSING, MISSING_NUMBERS
from relearn.errors import RelearnError
from relearn.runtime import warn

MOST_COLUMNS = 10_000
LONGEST_CELL = 64 << 20

_DELIMITERS = ("\t", ";", "|", ",")
SNIFFED_ROWS = 200
_ROWS_PER_BATCH = 50_000
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[\t;, ]*\n', re.IGNORECASE)
_WEB_PAGE = re.compile(r"\s*<(!doctype html|html[ >])", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?[\d.,:/ -]*\d")
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|totale|totaal):?", re.IGNORECASE)

Row = tuple[int, Sequence[str]]
"""The line on which a row starts, and its cells."""


def _filled(cells: Sequence[str]) -> int:
    return sum(1 for cell in cells if cell.strip())


def _used_width(cells: Sequence[str]) -> int:
    return next((n for n in range(len(cells), 0, -1) if cells[n - 1].strip()), 0)


def _numbers(cells: Sequence[str]) -> int:
    return sum(1 for cell in cells if _NUMBER.fullmatch(cell.strip()))


def split_rows(text: str, delimiter: str, origin: str, *, whole: bool = True) -> Iterator[Row]:
    """`whole` is false for the mere start of a file, which may end inside a quoted cell."""
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_CELL))
    ended = False

    def lines() -> Iterator[str]:
        nonlocal ended
        yield from io.StringIO(text)
        ended = True

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if ended and whole:
                raise RelearnError(f"{origin}:{line}: a quote opens and never closes. Mend it.")
            if line > 1 or not _SEPARATOR_LINE.match(text):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise RelearnError(f"{origin}:{line}: {error}. Save the file again as CSV.") from None


def sniff_delimiter(text: str, origin: str) -> str:
    """The separator that gives the first rows a constant width, under a header of words."""
    if _WEB_PAGE.match(text):
        raise RelearnError(f"{origin} is a web page, not a table. Download the raw file instead.")
    if declared := _SEPARATOR_LINE.match(text):
        return declared[1]

    def fit(delimiter: str) -> tuple[bool, float, bool]:
        start = itertools.islice(
            split_rows(text[: 1 << 20], delimiter, origin, whole=False), SNIFFED_ROWS
        )
        rows = [cells for _, cells in start if _filled(cells)]
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        if not widths:
            return False, 0, False
        width, count = widths.most_common(1)[0]
        header = next(cells for cells in rows if len(cells) > width // 2 and len(cells) > 1)
        # A decimal comma gives the rows of a one-column file a constant width too, but no header.
        is_headed = rows[0] is header or not _numbers(header)
        has_stray_quotes = any(cell.count('"') % 2 for cell in header)
        is_usual = sum(widths.values()) * 2 >= len(rows) or len(rows) < 8
        return is_headed and is_usual, count / len(rows), not has_stray_quotes

    fits = {delimiter: fit(delimiter) for delimiter in _DELIMITERS}
    best = max(fits, key=fits.__getitem__)
    return best if fits[best][0] else min(fits, key=lambda delimiter: fits[delimiter][1])


class Header(NamedTuple):
    names: tuple[str, ...]
    rows_above: int
    """How many rows come before the data, the header's own included."""
    notes: tuple[str, ...] = ()


def find_header(start: Sequence[Row], origin: str) -> Header:
    """The header among a table's first rows: the first that fills most of its columns."""
    filled = [(at, cells) for at, (_, cells) in enumerate(start) if _filled(cells)]
    if not filled:
        raise RelearnError(f"{origin} is empty. Give it a header row, or remove it.")
    usual = Counter(_filled(cells) for _, cells in filled)
    width = max(usual, key=lambda count: (usual[count], count))
    position = next(
        n for n, (_, cells) in enumerate(filled) if not _is_title(cells, filled[n + 1 :], width)
    )
    at, cells = filled[position]
    columns = max(
        _used_width(cells), Counter(_used_width(c) for _, c in filled).most_common(1)[0][0]
    )
    columns = min(columns, len(cells))
    if columns > MOST_COLUMNS:
        raise RelearnError(f"{origin} has {columns:,} columns; the limit is {MOST_COLUMNS:,}.")
    notes = []
    if position:
        notes.append(f"{origin}:{start[at][0]}: taken as the header; what is above it was skipped.")
    if _numbers(cells) * 2 > _filled(cells) and _numbers(cells[:1]):
        notes.append(f"{origin} has no header row, so its columns are column1, column2 and so on.")
        return Header(column_names([""] * columns, origin), at, tuple(notes))
    below = filled[position + 1 :]
    if below and _is_units(below[0][1], [other for _, other in below[1:]]):
        at = below[0][0]
        notes.append(f"{origin}:{start[at][0]}: skipped, as it gives units rather than values.")
    return Header(column_names(cells[:columns], origin), at + 1, tuple(notes))


def _is_units(cells: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether a row has only words that its columns never repeat, some of them above numbers."""
    words = {n: cell.strip() for n, cell in enumerate(cells) if cell.strip() not in MISSING}
    columns = {n: [row[n].strip() for row in below if len(row) > n] for n in words}
    if _numbers(cells) or any(word in columns[n] for n, word in words.items()):
        return False
    over_numbers = [n for n, column in columns.items() if 5 <= _numbers(column) == _filled(column)]
    is_unit = [
        len(words[n]) <= 20 and words[n].lower() not in MISSING_NUMBERS for n in over_numbers
    ]
    return any(is_unit) and (len(over_numbers) > 1 or not cells[0].strip())


def is_totals(cells: Sequence[str]) -> bool:
    """Whether a last row sums up the others."""
    first, *others = [cell.strip() for cell in cells if cell.strip()] or [""]
    is_named = bool(_TOTAL.fullmatch(first))
    return is_named and all(re.search(r"\d", cell) for cell in others)


def _without_totals(rows: Iterator[Sequence[str]], origin: str) -> Iterator[Sequence[str]]:
    last = next(rows, None)
    for row in rows:
        assert last is not None
        yield last
        last = row
    if last is not None and len(last) > 1 and is_totals(last):
        warn(f"{origin}: the last row holds totals, and was skipped.")
    elif last is not None:
        yield last


def _is_title(cells: Sequence[str], below: Sequence[tuple[int, Sequence[str]]], width: int) -> bool:
    if not below:
        return False
    if cells[0].startswith("#") and _filled(cells) < width:
        return True
    if _filled(cells) >= width or (
        not cells[0].strip() and _filled(cells) == width - 1 > 0 and _used_width(cells) == width
    ):
        return False
    if _filled(cells) * 2 <= width:
        return any(_filled(other) * 2 > width for _, other in below)
    following = next((other for _, other in below if _filled(other) * 2 > width), ())
    return _used_width(cells) < _used_width(following) and not _numbers(following)


def column_names(cells: Iterable[object], origin: str) -> tuple[str, ...]:
    """Names that are trimmed, never blank, and distinct in any letter case."""
    names: dict[str, str] = {}
    for number, cell in enumerate(cells, 1):
        wish = re.sub(r"[\s\0]+", " ", str(cell)).strip(" \ufeff\u200b") or f"column{number}"
        name = wish
        while name.casefold() in names:
            name += f"_{number}"
        if name != wish:
            warn(f"{origin} has two columns named {wish!r}; the second is called {name!r}.")
        names[name.casefold()] = name
    return tuple(names.values())


def text_table(rows: Iterable[Row], origin: str) -> pa.Table:
    """Rows of cells as a table of text. Any row that is not kept as it stands is reported."""
    rows = iter(rows)
    start = list(itertools.islice(rows, SNIFFED_ROWS))
    header = find_header(start, origin)
    for note in header.notes:
        warn(note)
    data = _data_rows(itertools.chain(start[header.rows_above :], rows), header.names, origin)
    data = _without_totals(data, origin)
    schema = pa.schema([(name, pa.string()) for name in header.names])
    batches = []
    while batch := list(itertools.islice(data, _ROWS_PER_BATCH)):
        columns = [pa.array(cells, pa.string()) for cells in zip(*batch, strict=True)]
        batches.append(pa.record_batch(columns, schema=schema))
    return pa.Table.from_batches(batches, schema)


def _data_rows(rows: Iterable[Row], names: tuple[str, ...], origin: str) -> Iterator[Sequence[str]]:
    width = len(names)
    short: list[int] = []
    notes: list[Row] = []  # Lines of one cell: rows if data follows them, and otherwise a footer.
    for line, cells in rows:
        first = cells[0].strip() if cells else ""
        if not first and not _filled(cells):
            continue
        if first == names[0] and width > 1 and tuple(c.strip() for c in cells[:width]) == names:
            warn(f"{origin}:{line}: the header is repeated here, and was skipped.")
            continue
        if width > 1 and (
            len(cells) == 1 or (" " in first and width > 2 and not _filled(cells[1:]))
        ):
            notes.append((line, cells))
            continue
        for at, row in (*notes, (line, cells)) if notes else ((line, cells),):
            if len(row) == width:
                yield row
                continue
            if _used_width(row) > width:
                raise RelearnError(
                    f"{origin}:{at}: {_used_width(row)} cells under a header of {width}. Put "
                    "quotes around a value that holds the separator, or use --set delimiter=CHAR."
                )
            short += [at] * (len(row) < width)
            yield [*row, *[""] * width][:width]
        notes = []
    if notes:
        line, cells = notes[0]
        warn(f"{origin}:{line}: {cells[0][:40]!r} and what follows was skipped as a footer.")
    if short:
        others = f" (and {len(short) - 1:,} more)" * (len(short) > 1)
        warn(f"{origin}:{short[0]}: too few cells{others}; the last ones were taken as missing.")
