"""Converts columns of text in Arrow: trims them, and gives them the types that were found."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend
from relearn.backends.sql import Node
from relearn.catalog.dates.usual import ISO, SERIAL
from relearn.catalog.reading import moment
from relearn.sources.cell_types import LONGEST_INTEGER, PATTERNS, CellType, dropped_marks

_SPACES = " \t\r\n\u00a0\u202f\u2009\u200b\u3000\ufeff"
_NO_TEXT = pa.scalar(None, pa.string())
_ISO_TYPES = {f"date:{ISO}": pa.date32(), f"timestamp:{ISO}": pa.timestamp("us")}


def call(function: str, *arguments: Node) -> Node:
    """A call of one of DuckDB's functions, whose plain arguments are quoted."""
    nodes = [sql.value(a) if isinstance(a, str | int) else a for a in arguments]
    return exp.Anonymous(this=function, expressions=nodes)


def respelled(cells: pa.Array, respell: Callable[[str], str]) -> pa.Array:
    """Apply a Python function to each distinct value once."""
    encoded = cells.dictionary_encode()
    return pa.array(map(respell, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)


def _tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text.replace("\u00a0", " ").strip(_SPACES))


def trimmed(cells: pa.Array, missing: pa.Array) -> pa.Array:
    """Cells without their outer spaces, and null where they hold one of the `missing` marks."""
    cells = pc.ascii_trim(cells, " \t\r\n")
    is_ascii = pc.string_is_ascii(cells)
    if is_ascii.false_count:
        others = respelled(pc.if_else(is_ascii, _NO_TEXT, cells), _tidy)
        cells = pc.coalesce(others, cells)
    is_missing = pc.is_in(cells, missing)
    return pc.if_else(is_missing, _NO_TEXT, cells) if is_missing.true_count else cells


def matches(cells: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(cells, f"^(?:{pattern})$")


def as_values(cells: pa.Array, found: CellType, *, all_fit: bool) -> pa.Array:
    """Trimmed text as numbers or truths, and null where it is none, unless `all_fit` is known."""
    if not all_fit and found.form == "integer":
        # Most columns are written as Arrow would write them, which is quicker to check.
        with suppress(pa.ArrowInvalid):
            numbers = cells.cast(pa.int64())
            is_short = (pc.max(pc.binary_length(cells)).as_py() or 0) <= LONGEST_INTEGER
            if is_short and not pc.equal(numbers.cast(pa.string()), cells).false_count:
                return numbers
    if not all_fit:
        cells = pc.if_else(matches(cells, PATTERNS[found.form]), cells, _NO_TEXT)
    if found.form == "boolean":
        return pc.equal(pc.ascii_lower(cells), "true")
    if found.form.startswith("written"):
        return _written_numbers(cells, found)
    if found.form == "whole":
        cells = pc.replace_substring_regex(cells, r"\.0*$", "")
    return pc.ascii_ltrim(cells, "+").cast(pa.float64() if found.form == "real" else pa.int64())


def _written_numbers(cells: pa.Array, found: CellType) -> pa.Array:
    text = pc.replace_substring_regex(cells, dropped_marks(found.form), "")
    is_negative = pc.match_substring_regex(text, "^[(−-]|-$")
    text = pc.replace_substring(pc.utf8_trim(text, "+−-("), ",", ".")
    numbers = text.cast(pa.float64())
    if found.has_fractions:
        # Rounded, since 0.07 * 100 is not quite 7. What is above 1 is no fraction, and a misfit.
        percent = pc.if_else(pc.less_equal(numbers, 1), pc.multiply(numbers, 100), None)
        numbers = pc.if_else(pc.match_substring(cells, "%"), numbers, pc.round(percent, 10))
    return pc.if_else(is_negative, pc.negate(numbers), numbers)


def as_moments(backend: Backend, columns: Sequence[pa.Array], form: str) -> list[pa.Array]:
    """Columns of trimmed text as dates or timestamps, and null where a value is not spelled so.

    The database reads them, as it does dates that are stored as text, all in one query.
    """
    if form in _ISO_TYPES:
        with suppress(pa.ArrowInvalid):
            return [_from_iso(cells, _ISO_TYPES[form]) for cells in columns]
    encoded = [cells.dictionary_encode() for cells in columns]
    texts = backend.work_table(pa.table({"v": pa.concat_arrays([e.dictionary for e in encoded])}))
    try:
        query = sql.select({"v": _moment(sql.column("v"), form)}, sql.table(texts))
        moments = backend.query(query.order_by(sql.column("rowid"), copy=False))["v"]
    finally:
        backend.drop(texts)
    converted, start = [], 0
    for each in encoded:
        converted.append(moments.slice(start, len(each.dictionary)).take(each.indices))
        start += len(each.dictionary)
    return [column.combine_chunks() for column in converted]


def _from_iso(cells: pa.Array, to: pa.DataType) -> pa.Array:
    if pa.types.is_timestamp(to) and not pc.ends_with(cells, "Z").false_count:
        cells = cells.cast(pa.timestamp("us", "UTC"))
    return cells.cast(to)


def _moment(text: Node, form: str) -> Node:
    """A value with a time of day is no date, so that the column will become one of timestamps."""
    value = moment(text.copy(), form)
    if form.startswith("timestamp"):
        return value
    if form.endswith(SERIAL):
        return sql.case([(call("regexp_full_match", text, "[0-9]{5}"), value)])
    has_time = call("regexp_matches", text, r"[1-9]0?:|:0?[1-9]")
    is_twelve = call("regexp_matches", text.copy(), r" 12(:00)+ ?[Aa][Mm]$")
    return sql.case([(exp.Or(this=exp.Not(this=has_time), expression=is_twelve), value)])
