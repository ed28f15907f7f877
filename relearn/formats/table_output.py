"""Writes tables for people to open: CSV in which text stays text, Parquet and JSON Lines."""

from __future__ import annotations

import io
import json
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from relearn.errors import RelearnError
from relearn.logic.values import NUMBER, as_text
from relearn.runtime import warn
from relearn.textfile import replacing

_FORMULA = r"^(\s*[=+@-]|[\t\r])"
_ROWS_PER_BATCH = 100_000  # So many lines are Python strings at a time.
_DELIMITERS = {"": ",", ".csv": ",", ".txt": ",", ".tsv": "\t", ".tab": "\t"}
_SUFFIXES = (*_DELIMITERS, ".parquet", ".pq", ".jsonl", ".ndjson")


def _as_text(values: pa.Array) -> pa.Array:
    """Text, lists and bytes as plain strings. Numbers and dates need no quotes, and stay."""
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if pa.types.is_nested(values.type) or re.search("binary|uuid", str(values.type)):
        texts = (None if value is None else as_text(value) for value in values.to_pylist())
        return pa.array(texts, pa.string())
    return values.cast(pa.string()) if "string" in str(values.type) else values


class _CsvWriter:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe goes first."""

    def __init__(self, delimiter: str, formula_guard: bool) -> None:
        self.delimiter, self.formula_guard = delimiter, formula_guard
        self.guarded: Counter[str] = Counter()
        self.example = ""

    def pieces(self, table: pa.Table) -> Iterator[str]:
        names = table.column_names
        header = self._cells(pa.array(names, pa.string()), "the header")
        yield self.delimiter.join(header.to_pylist()) + "\n"
        for batch in table.to_batches(_ROWS_PER_BATCH):
            columns = map(self._cells, batch.columns, names)
            lines = pc.binary_join_element_wise(*columns, self.delimiter).to_pylist()
            yield "".join(f"{line}\n" for line in lines)
        if self.guarded:
            warn(
                f"An apostrophe was put before {self.guarded.total():,} of the values in "
                f"{', '.join(self.guarded)}, such as {self.example!r}, which a spreadsheet would "
                "run as formulas. For keys that join back, use --no-formula-guard (in a job, "
                "formula_guard = false) or write a .parquet file."
            )

    def _cells(self, values: pa.Array, column: str) -> pa.Array:
        text = _as_text(values)
        if not pa.types.is_string(text.type):
            return text.cast(pa.string()).fill_null("")
        if self.formula_guard:
            text = self._guarded(text, column)
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
        needs_quotes = pc.match_substring_regex(text, f'["\r\n;\t{self.delimiter}]|^ | $|^$')
        return pc.if_else(needs_quotes, quoted, text).fill_null("")

    def _guarded(self, text: pa.Array, column: str) -> pa.Array:
        is_number = pc.match_substring_regex(text, f"^{NUMBER}$")
        is_formula = pc.and_not(pc.match_substring_regex(text, _FORMULA), is_number)
        if not is_formula.true_count:
            return text
        self.guarded[column] += is_formula.true_count
        self.example = self.example or text.filter(is_formula)[0].as_py()[:40]
        return pc.if_else(is_formula, pc.binary_join_element_wise("'", text, ""), text)


def csv_text(table: pa.Table, delimiter: str = ",", *, formula_guard: bool = True) -> str:
    """A table as CSV. `formula_guard` puts an apostrophe before text such as =1+1, and warns.

    >>> print(csv_text(pa.table({"name": ["x", "a,b"], "n": [-1, None]})), end="")
    name,n
    x,-1
    "a,b",
    """
    return "".join(_CsvWriter(delimiter, formula_guard).pieces(table))


def check_table_path(path: str | Path) -> None:
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise RelearnError(f"Cannot write {path}: name a .csv, .tsv, .parquet or .jsonl file.")


def write_table_file(table: pa.Table, path: str | Path, *, formula_guard: bool = True) -> None:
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
                text.writelines(_CsvWriter(_DELIMITERS[suffix], formula_guard).pieces(table))
                return
            rows = (row for batch in table.to_batches(_ROWS_PER_BATCH) for row in batch.to_pylist())
            text.writelines(
                json.dumps(row, ensure_ascii=False, default=as_text) + "\n" for row in rows
            )
