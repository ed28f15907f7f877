"""Reads the sheets of an Excel workbook, xlsx or xls, as tables of text."""

from __future__ import annotations

import datetime
import importlib
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from relearn.catalog.options import HeaderChoice
from relearn.errors import RelearnError
from relearn.formats.headers import SNIFFED_ROWS, Row, filled, find_header
from relearn.formats.text_table import is_totals, text_table
from relearn.runtime import warn

MOST_UNPACKED_BYTES = 4 << 30
"""A small workbook can unpack to more than memory holds. Past this it is refused unread."""
XLS_MARK = b"\xd0\xcf\x11\xe0"
"""The first bytes of a workbook from before 2007."""

# openpyxl's quick reader tells of neither, so they are looked for in the sheet's XML.
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell [^>]*?ref="([A-Z]+\d+:[A-Z]+\d+)"')
_UNSAVED_FORMULA = re.compile(
    rb'<c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*><f(?:[^>]*/>|[^>]*>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


class _Merged(NamedTuple):
    """The rows and columns of a merged cell, counted from 0."""

    rows: range
    columns: range


class _Sheet(NamedTuple):
    name: str
    is_visible: bool
    cells: list[list[str]]
    merged: list[_Merged]


def cell_text(value: object) -> str:
    """A typed value as the text that reads back as it."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        # Unlike 1.234, this is never taken for a thousand and more.
        text = repr(value)
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ")
    return str(value)


def read_workbook(
    path: Path, origin: str, has_header: HeaderChoice = None, fill_merged: bool = True
) -> dict[str, pa.Table]:
    """Each visible sheet that holds a table, by its name. `origin` names the file in messages."""
    try:
        with path.open("rb") as file:
            is_old = file.read(len(XLS_MARK)) == XLS_MARK
        sheets = list(_xls_sheets(path, origin) if is_old else _xlsx_sheets(path, origin))
    except RelearnError:
        raise
    except Exception as error:  # A damaged workbook raises anything from KeyError to ParseError.
        raise RelearnError(
            f"Cannot read {origin}: {error}. Save it again as xlsx or CSV, without a password."
        ) from None
    tables = {}
    for sheet in sheets:
        rows = _rows(sheet)
        if rows and sheet.is_visible:
            tables[sheet.name] = rows
        elif rows:
            warn(f"{origin}[{sheet.name}] is hidden, and was skipped. Unhide it to use it.")
    if not tables:
        raise RelearnError(f"{origin} is empty. Give it a header row, or remove it.")
    notes = [name for name, rows in tables.items() if _is_notes(rows)]
    for name in notes if len(notes) < len(tables) else ():
        warn(f"{origin}[{name}] holds notes rather than a table, and was skipped.")
        del tables[name]
    for sheet in sheets if fill_merged else ():
        if sheet.name in tables and _fill_merged(sheet, f"{origin}[{sheet.name}]", has_header):
            tables[sheet.name] = _rows(sheet)
    return {
        name: text_table(rows, f"{origin}[{name}]", has_header) for name, rows in tables.items()
    }


def _library(name: str, origin: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise RelearnError(f"Reading {origin} needs: pip install 'relearn-db[excel]'.") from None


def _xlsx_sheets(path: Path, origin: str) -> Iterator[_Sheet]:
    openpyxl = _library("openpyxl", origin)
    with zipfile.ZipFile(path) as archive, path.open("rb") as file, warnings.catch_warnings():
        if sum(member.file_size for member in archive.infolist()) > MOST_UNPACKED_BYTES:
            raise RelearnError(f"{origin} unpacks to over 4 GB, the limit. Save it as CSV.")
        warnings.filterwarnings("ignore", module="openpyxl")  # Of styles, which do not matter.
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # Some writers record a wrong extent.
            cells = [list(map(cell_text, row)) for row in sheet.iter_rows(values_only=True)]
            xml = archive.read(sheet._worksheet_path)
            is_visible = sheet.sheet_state == "visible"
            if is_visible and b"<f" in xml and (unsaved := _UNSAVED_FORMULA.findall(xml)):
                warn(
                    f"{origin}[{sheet.title}]: {len(unsaved):,} formulas, the first in "
                    f"{unsaved[0].decode()}, have no saved values, and were read as missing. "
                    "Open the workbook in a spreadsheet program and save it."
                )
            bounds = (openpyxl.utils.range_boundaries(r.decode()) for r in _MERGED.findall(xml))
            merged = [
                _Merged(range(top - 1, bottom), range(left - 1, right))
                for left, top, right, bottom in bounds
            ]
            yield _Sheet(sheet.title, is_visible, cells, merged)


def _xls_sheets(path: Path, origin: str) -> Iterator[_Sheet]:
    xlrd = _library("xlrd", origin)
    book = xlrd.open_workbook(path, formatting_info=True, logfile=io.StringIO())

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            with suppress(OverflowError):
                moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
                return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value)
        # The format stores 7 as 7.0. A larger number stays a float, since it has lost digits.
        is_whole = isinstance(cell.value, float) and cell.value.is_integer()
        return int(cell.value) if is_whole and abs(cell.value) < 1e16 else cell.value

    for sheet in book.sheets():
        cells = [[cell_text(value(cell)) for cell in row] for row in sheet.get_rows()]
        merged = [_Merged(range(*area[:2]), range(*area[2:])) for area in sheet.merged_cells]
        yield _Sheet(sheet.name, not sheet.visibility, cells, merged)


def _rows(sheet: _Sheet) -> list[Row]:
    """A sheet's rows, all of one width and without the empty columns on the left."""
    firsts = (next((n for n, cell in enumerate(row) if cell.strip()), None) for row in sheet.cells)
    margin = min((first for first in firsts if first is not None), default=None)
    if margin is None:
        return []
    width = max(map(len, sheet.cells))
    for row in sheet.cells:
        row += [""] * (width - len(row))
    return [(line, row[margin:]) for line, row in enumerate(sheet.cells, 1)]


def _fill_merged(sheet: _Sheet, origin: str, has_header: HeaderChoice) -> bool:
    """Copy a merged cell's value to each cell that it covers. Returns whether any was filled.

    A title, a header, a caption or `Total` spans columns only for show, and is not copied across.
    """
    cells = sheet.cells
    merged = [
        area
        for area in sheet.merged
        if area.rows[0] < len(cells) and area.columns[0] < len(cells[0])
    ]
    if not merged:
        return False
    first_data = find_header(_rows(sheet)[:SNIFFED_ROWS], origin, has_header).rows_above
    for rows, columns in merged:
        top = cells[rows[0]]
        is_data = rows[0] >= first_data and filled(top) > 1 and not is_totals(top)
        width = min(len(columns), len(top) - columns[0]) if is_data else 1
        # Rows with nothing else in them are only the height of a title or of a tall cell.
        for row in filter(filled, cells[rows[0] : rows[-1] + 1]):
            row[columns[0] : columns[0] + width] = [top[columns[0]]] * width
    if any(area.rows[0] >= first_data for area in merged):
        warn(f"{origin}: the value of a merged cell was given to each row that it covers.")
    return True


def _is_notes(rows: list[Row]) -> bool:
    return len(rows[0][1]) == 1 and " " in next(cells[0] for _, cells in rows if cells[0].strip())
