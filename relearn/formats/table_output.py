"""Writes tables for people to open: CSV in which text stays text, Parquet and JSON Lines."""

from __future__ import annotations

import io
import json
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from relearn.errors import RelearnError
from relearn.textfile import replacing

_FORMULA = r"^(\s*[=+@-]|[\t\r])"
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_ROWS_PER_BATCH = 100_000
_DELIMITERS = {"": ",", ".csv": ",", ".txt": ",", ".tsv": "\t", ".tab": "\t"}
_SUFFIXES = (*_DELIMITERS, ".parquet", ".pq", ".jsonl", ".ndjson")


def _cells(values: pa.Array, delimiter: str) -> pa.Array:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe goes first."""
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if pa.types.is_nested(values.type) or pa.types.is_binary(values.type):
        values = pa.array([None if v is None else str(v) for v in values.to_pylist()], pa.string())
    text = values.cast(pa.string())
    if "string" in str(values.type):
        is_number = pc.match_substring_regex(text, _NUMBER)
        is_formula = pc.and_not(pc.match_substring_regex(text, _FORMULA), is_number)
        text = pc.if_else(is_formula, pc.binary_join_element_wise("'", text, ""), text)
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
        text = pc.if_else(
            pc.match_substring_regex(text, f'["\r\n;\t{delimiter}]|^ | $|^$'), quoted, text
        )
    return text.fill_null("")


def _csv_pieces(table: pa.Table, delimiter: str) -> Iterator[str]:
    header = _cells(pa.array(table.column_names, pa.string()), delimiter)
    yield delimiter.join(header.to_pylist()) + "\n"
    for batch in table.to_batches(_ROWS_PER_BATCH):
        columns = [_cells(column, delimiter) for column in batch.columns]
        lines = pc.binary_join_element_wise(*columns, delimiter).to_pylist()
        yield "".join(f"{line}\n" for line in lines)


def csv_text(table: pa.Table, delimiter: str = ",") -> str:
    """
    >>> print(csv_text(pa.table({"name": ["=1+1", "a,b"], "n": [-1, None]})), end="")
    name,n
    '=1+1,-1
    "a,b",
    """
    return "".join(_csv_pieces(table, delimiter))


def check_table_path(path: str | Path) -> None:
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise RelearnError(f"Cannot write {path}: name a .csv, .tsv, .parquet or .jsonl file.")


def write_table_file(table: pa.Table, path: str | Path) -> None:
    """The format follows the name. An existing file is replaced only by a complete one."""
    check_table_path(path)
    suffix = Path(path).suffix.lower()
    with replacing(path) as scratch, scratch.open("wb") as file:
        if suffix in (".parquet", ".pq"):
            import pyarrow.parquet

            pyarrow.parquet.write_table(table, file)
            return
        with io.TextIOWrapper(file, encoding="utf-8", newline="") as text:
            if suffix in _DELIMITERS:
                text.writelines(_csv_pieces(table, _DELIMITERS[suffix]))
                return
            rows = (row for batch in table.to_batches(_ROWS_PER_BATCH) for row in batch.to_pylist())
            text.writelines(json.dumps(row, ensure_ascii=False, default=str) + "\n" for row in rows)
