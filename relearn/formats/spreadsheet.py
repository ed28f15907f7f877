"""Reads the sheets of an xlsx workbook as tables of text."""

from __future__ import annotations

import datetime
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from relearn.errors import RelearnError
from relearn.formats.delimited import Row, text_table
from relearn.runtime import warn

MOST_UNPACKED_BYTES = 4 << 30


def cell_text(value: object) -> str:
    """A typed value as the text that reads back as it."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        # Unlike 1.234, this is never taken for a thousand and more.
        text = repr(value)
        return text + "0" * (text[-4:-3] == "." and "e" not in text)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ")
    return str(value)


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some writers record a wrong extent.
    margin = None
    rows = [[cell_text(value) for value in values] for values in sheet.iter_rows(values_only=True)]
    for cells in rows:
        first = next((n for n, cell in enumerate(cells) if cell.strip()), None)
        margin = margin if first is None else first if margin is None else min(margin, first)
    width = max(map(len, rows), default=0)
    for line, cells in enumerate(rows if margin is not None else (), 1):
        yield line, [*cells, *[""] * (width - len(cells))][margin:]


def read_workbook(path: Path) -> dict[str, pa.Table]:
    """Each visible sheet that holds anything, by its name."""
    try:
        import openpyxl
    except ImportError:
        raise RelearnError(f"Reading {path} needs: pip install 'relearn-db[excel]'.") from None
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MOST_UNPACKED_BYTES:
                raise RelearnError(f"{path} unpacks to over 4 GB, the limit. Save it as CSV.")
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # Of styles, which do not matter here.
            workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
            visible = [sheet for sheet in workbook.worksheets if sheet.sheet_state == "visible"]
            sheets = {sheet.title: list(_rows(sheet)) for sheet in visible}
    except RelearnError:
        raise
    except Exception as error:  # A damaged workbook raises anything from KeyError to ParseError.
        raise RelearnError(f"Cannot read {path}: {error}. Save it again as xlsx or CSV.") from None
    if not any(sheets.values()):
        raise RelearnError(f"{path} is empty. Give it a header row, or remove it.")
    tables = {name: rows for name, rows in sheets.items() if rows}
    notes = [name for name, rows in tables.items() if _is_notes(rows)]
    for name in notes if len(notes) < len(tables) else ():
        warn(f"{path}[{name}] holds notes rather than a table, and was skipped.")
        del tables[name]
    return {name: text_table(rows, f"{path}[{name}]") for name, rows in tables.items()}


def _is_notes(rows: list[Row]) -> bool:
    return len(rows[0][1]) == 1 and " " in next(cells[0] for _, cells in rows if cells[0].strip())
