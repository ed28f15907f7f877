"""Splits CSV and its kin into rows of cells, whatever their separator and way of quoting."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import Literal, TypeAlias

from relearn.errors import RelearnError
from relearn.formats.headers import SNIFFED_ROWS, Row, numbers, used_width
from relearn.runtime import warn

LONGEST_CELL = 64 << 20
"""Python's `csv` stops at 128 KB a cell unless told. This takes long texts, and is still a
bound."""
DELIMITERS = ("\t", ";", "|", ",")

Quoting: TypeAlias = Literal["doubled", "backslash", "none"]
"""How a quote inside a value is written: as `""`, as `\\"`, or bare, where nothing is quoted."""

_SNIFFED_CHARACTERS = 1 << 18  # Several rows of even the widest table.
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[\t;, ]*\n', re.IGNORECASE)
_WEB_PAGE = re.compile(r"\s*<(!doctype html|html[ >]|table[ >]|\?xml)", re.IGNORECASE)
_QUOTING_NOTES = {
    "backslash": "a backslash before a quote, a separator or a line end was read as an escape",
    "none": "its quotes do not pair up, so they were kept as part of the values",
}


def _records(text: str, delimiter: str, quoting: Quoting) -> Iterator[tuple[int, list[str], str]]:
    """Each row's first line number, its cells, and its text as it was written."""
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_CELL))
    if quoting == "backslash":
        # Python drops every backslash; those of \N and C:\temp escape nothing, and must stay.
        text = re.sub(rf'(\\["\\\n{re.escape(delimiter)}])|\\', lambda m: m[1] or "\\\\", text)
    written: list[str] = []

    def lines() -> Iterator[str]:
        for line in io.StringIO(text):
            written.append(line)
            yield line

    reader = csv.reader(
        lines(),
        delimiter=delimiter,
        skipinitialspace=True,
        escapechar="\\" if quoting == "backslash" else None,
        quoting=csv.QUOTE_NONE if quoting == "none" else csv.QUOTE_MINIMAL,
    )
    for cells in reader:
        yield reader.line_num - len(written) + 1, cells, "".join(written)
        written.clear()


def _well_quoted(delimiter: str, quoting: Quoting) -> re.Pattern[str]:
    """Matches a row in which each quote that opens a value closes at that value's end."""
    if quoting == "none":
        return re.compile(".*", re.DOTALL)
    separator = re.escape(delimiter)
    backslash, escape = (r"\\", r"|\\.") if quoting == "backslash" else ("", "")
    padding = "" if delimiter == " " else " *+"
    quoted = f'"(?:[^"{backslash}]++|""{escape})*+"{padding}'
    bare = f'(?!")(?:[^{separator}\n{backslash}]++{escape})*+'
    cell = f"{padding}(?:{quoted}|{bare})"
    return re.compile(f"{cell}(?:{separator}{cell})*+\n?", re.DOTALL)


def _faults(text: str, delimiter: str, quoting: Quoting) -> int:
    """How many rows, read in this way, are badly quoted or have an unusual number of cells."""
    is_well_quoted = _well_quoted(delimiter, quoting).fullmatch
    widths: Counter[int] = Counter()
    faults = 0
    for _, cells, written in _records(text, delimiter, quoting):
        widths[len(cells)] += bool(cells)
        faults += '"' in written and not is_well_quoted(written)
    return faults + widths.total() - max(widths.values(), default=0)


def _sniff_quoting(text: str, delimiter: str) -> Quoting:
    """The standard way, unless another reads the file with fewer faults."""
    ways: list[Quoting] = ["doubled"]
    if any(f"\\{mark}" in text for mark in ('"', delimiter, "\n")):
        ways.append("backslash")
    if delimiter == "\t" and '"' in text:  # Values seldom hold a tab, so many writers never quote.
        ways.append("none")
    return min(ways, key=lambda way: _faults(text, delimiter, way)) if ways[1:] else ways[0]


def may_hold_rows(cell: str, delimiter: str, width: int) -> bool:
    """Whether a value's lines have just the separators that whole rows would have."""
    breaks = cell.rstrip("\n").count("\n")
    if not breaks or cell.count(delimiter) != breaks * (width - 1):
        return False
    is_prose = cell.count(f"{delimiter} ") + cell.count(f"{delimiter}\n") == cell.count(delimiter)
    return not is_prose or width == 1


def first_rows(start: str, delimiter: str, origin: str) -> Iterator[Row]:
    """The rows of the mere start of a file, unchecked, since it may end inside a quoted value."""
    try:
        for line, cells, _ in _records(start, delimiter, "doubled"):
            if line > 1 or not _SEPARATOR_LINE.match(start):
                yield line, cells
    except csv.Error as error:
        raise RelearnError(f"{origin}: {error}. Save the file again as CSV.") from None


def split_rows(text: str, delimiter: str, origin: str) -> Iterator[Row]:
    """The rows of a whole file. A quote that swallows rows is an error; other doubts are told."""
    doubts: dict[str, list[int]] = {}
    line = 1
    try:
        quoting = _sniff_quoting(text, delimiter)
        if quoting in _QUOTING_NOTES:
            warn(f"{origin}: {_QUOTING_NOTES[quoting]}.")
        is_well_quoted = _well_quoted(delimiter, quoting).fullmatch
        for line, cells, written in _records(text, delimiter, quoting):
            if line == 1 and _SEPARATOR_LINE.match(text):
                continue
            if '"' in written and not is_well_quoted(written):
                _refuse_open_quote(cells, written, f"{origin}:{line}")
                doubt = "a quote does not enclose its whole value, and was dropped"
                doubts.setdefault(doubt, []).append(line)
            elif written.count("\n") > 1 and any(
                may_hold_rows(cell, delimiter, len(cells)) for cell in cells
            ):
                doubt = "a quoted value holds lines that look like rows; check for a stray quote"
                doubts.setdefault(doubt, []).append(line)
            yield line, cells
    except csv.Error as error:
        raise RelearnError(f"{origin}:{line}: {error}. Save the file again as CSV.") from None
    for doubt, lines in doubts.items():
        warn(f"{origin}:{lines[0]}{and_more(lines)}: {doubt}.")


def _refuse_open_quote(cells: list[str], written: str, place: str) -> None:
    """Stop at a badly quoted row that runs past its line: the next rows would vanish in it."""
    is_cut_short = not written.endswith("\n") and written.count('"') % 2
    if is_cut_short and "\n" not in written:
        raise RelearnError(
            f"{place}: a quote opens and the file ends inside it. It seems to be cut off, as by an "
            "unfinished download, and rows may be missing. Copy it again, or close the quote."
        )
    if is_cut_short or any("\n" in cell for cell in cells):
        lines = written.rstrip("\n").count("\n")
        following = "line" if lines == 1 else "lines"
        swallowed = f", which would swallow the next {lines:,} {following}" if lines else ""
        raise RelearnError(
            f"{place}: a quote opens and does not close at the end of a value{swallowed}. "
            'Close it, or write a quote inside a quoted value as "".'
        )


def and_more(lines: list[int]) -> str:
    """What follows the first of some lines in a message, to count the others."""
    return f" (and {len(lines) - 1:,} more)" if len(lines) > 1 else ""


def sniff_delimiter(text: str, origin: str) -> str:
    """The separator that gives the first rows a constant width, under a header of words."""
    if _WEB_PAGE.match(text):
        raise RelearnError(
            f"{origin} is a web page or XML, not a table. Download the raw file, or save it as CSV."
        )
    if declared := _SEPARATOR_LINE.match(text):
        return declared[1]
    start = text[:_SNIFFED_CHARACTERS]

    def fit(delimiter: str) -> tuple[bool, float, bool]:
        if delimiter not in start:
            return False, 0, False
        sniffed = itertools.islice(first_rows(start, delimiter, origin), SNIFFED_ROWS)
        rows = [cells for _, cells in sniffed if used_width(cells)]
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        if not widths:
            return False, 0, False
        width, count = widths.most_common(1)[0]
        header = next(cells for cells in rows if len(cells) > width // 2 and len(cells) > 1)
        # A decimal comma gives the rows of a one-column file a constant width too, but no header.
        is_headed = rows[0] is header or not numbers(header)
        has_stray_quotes = any(cell.count('"') % 2 for cell in header)
        is_usual = sum(widths.values()) * 2 >= len(rows) or len(rows) < 8
        return is_headed and is_usual, count / len(rows), not has_stray_quotes

    fits = {delimiter: fit(delimiter) for delimiter in DELIMITERS}
    best = max(fits, key=fits.__getitem__)
    return best if fits[best][0] else min(fits, key=lambda delimiter: fits[delimiter][1])
