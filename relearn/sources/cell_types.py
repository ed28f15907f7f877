"""Decides from a text column's values what it holds, and writes the SQL that converts it."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.catalog import names
from relearn.catalog.dates import SERIAL, date_spellings, settled
from relearn.catalog.options import MISSING, MISSING_NUMBERS, ReadOptions
from relearn.catalog.reading import moment, try_cast

SPACES = " \t\r\n\u00a0\u202f\u2009\u200b\u3000\ufeff"

_GROUP_MARKS = " '’\u00a0\u202f\u2009"
_UNITS = "$€£¥₹%"
_INTEGER = r"[+-]?(?:0|[1-9][0-9]{0,17})"
_PLAIN_REAL = (
    r"[+-]?(?:(?:0|[1-9][0-9]{0,17})(?:\.[0-9]*)?|[0-9]*\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
    r"|[+-]?(?i:inf|infinity)"
)


def _written_number(decimal: str) -> str:
    """With thousands marks, a currency or percent sign, or an accountant's minus."""
    point, mark = (r"\.", ",") if decimal == "." else (",", r"\.")
    groups = f"[1-9][0-9]{{0,2}}(?:[{mark}{_GROUP_MARKS}][0-9]{{3}})+"
    lakhs = "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if decimal == "." else ""
    digits = f"(?:(?:{groups}{lakhs}|0|[1-9][0-9]{{0,17}})(?:{point}[0-9]*)?|[0-9]*{point}[0-9]+)"
    unit = f"(?:[ \u00a0\u202f]?[{_UNITS}][ \u00a0]?)?"
    amount = f"{digits}(?:[eE][+-]?[0-9]+)?{unit}"
    return f"[+−-]?{unit}-?{amount}|{unit}{digits}-|{unit}\\({unit}{amount}\\)"


_PATTERNS = {
    "integer": _INTEGER,
    "real": _PLAIN_REAL,
    "boolean": "(?i:true|false)",
    "written.": _written_number("."),
    "written,": _written_number(","),
}
_USUAL_TYPES = {"integer": "BIGINT", "real": "DOUBLE", "boolean": "BOOLEAN"}
_USUAL_TYPES |= {"date:iso": "DATE", "timestamp:iso": "TIMESTAMP"}
_COMPILED = {form: re.compile(pattern) for form, pattern in _PATTERNS.items()}


class CellType(NamedTuple):
    """`form` is `empty`, `text`, a key of `_PATTERNS`, or a reading of dates."""

    form: str
    order: str = ""
    """The order of day and month that the values proved."""
    doubt: str = ""
    """A value that could be read in two ways, where no other value tells which."""


def _all_match(form: str, values: Collection[str]) -> bool:
    return all(map(_COMPILED[form].fullmatch, values))


def cell_type(texts: Collection[str], column: str, options: ReadOptions) -> CellType:
    """The narrowest type that holds all of these trimmed values."""
    values = [text for text in texts if text.lower() not in MISSING_NUMBERS]
    if not values:
        return CellType("text" if texts else "empty")
    if _all_match("boolean", values):
        return CellType("boolean")
    if len(values[0]) <= 40 and (ways := date_spellings(values, column)):
        way = settled(ways, options.date_order)
        return CellType(way.reading, way.order) if way else CellType("text", doubt=values[0])
    if _all_match("integer", values):
        return CellType("integer")
    with_point = _all_match("real", values) or _all_match("written.", values)
    with_comma = _all_match("written,", values)
    marked = next((text for text in sorted(values) if "." in text or "," in text), None)
    if not (with_point or with_comma) or _is_spaced_code(values, column):
        return CellType("text")
    is_ambiguous = with_point and with_comma and marked is not None
    if not with_point or (is_ambiguous and options.decimal == ","):
        return CellType("written,")
    doubt = marked if is_ambiguous and options.decimal is None else None
    return CellType("real" if _all_match("real", values) else "written.", doubt=doubt or "")


def _is_spaced_code(values: Collection[str], column: str) -> bool:
    """Such as the phone number 603 123 456."""
    return names.has_word(column, frozenset({"phone", "tel", "fax", "mobile"})) and any(
        " " in text for text in values
    )


def proven_decimal(found: CellType, texts: Collection[str]) -> str | None:
    """The decimal mark that a column leaves no doubt of."""
    if found.doubt or found.form not in ("real", "written.", "written,"):
        return None
    if not any("." in text or "," in text for text in texts if len(text) > 1):
        return None
    return "," if found.form == "written," else "."


def call(function: str, *arguments: Node) -> Node:
    nodes = [sql.value(a) if isinstance(a, str | int) else a for a in arguments]
    return exp.Anonymous(this=function, expressions=nodes)


def one_of(node: Node, texts: Collection[str]) -> Node:
    return exp.In(this=node, expressions=[sql.value(text) for text in texts])


def _equal(left: Node, right: Node) -> Node:
    return exp.EQ(this=left, expression=right)


def bare_columns(table: pa.Table) -> list[str]:
    """Text columns that need no trimming, which is slower to plan than to run on a small table."""
    return [
        field.name
        for field, cells in zip(table.schema, table.columns, strict=True)
        if pa.types.is_string(field.type)
        and not pc.any(pc.match_substring_regex(cells, "^ | $|[^ -~]")).as_py()
    ]


def unless_missing(cell: Node, missing: Collection[str]) -> Node:
    return sql.case([(one_of(cell.copy(), missing), exp.Null())], cell)


def cleaned(cell: Node, missing: Collection[str]) -> Node:
    """A cell without its outer spaces, or NULL where it stands for a missing value."""
    # Looking at both ends of plain ASCII is thirty times faster than trimming it.
    is_bare = [
        exp.GTE(this=cell.copy(), expression=sql.value("!")),
        _equal(call("strlen", cell.copy()), call("length", cell.copy())),
        *(exp.Not(this=call("ends_with", cell.copy(), space)) for space in " \t\r\n"),
    ]
    text = call("nfc_normalize", call("trim", call("replace", cell.copy(), "\u00a0", " "), SPACES))
    return sql.case(
        [
            (one_of(cell.copy(), missing), exp.Null()),
            (sql.all_of(is_bare), cell.copy()),
            (exp.Not(this=one_of(text.copy(), missing)), text),
        ]
    )


def typed_or_error(cell: Node, form: str, missing: Collection[str]) -> Node:
    """A raw cell as its type. DuckDB's own reader would round 1.5 in a column of integers."""
    if form in ("text", "empty"):
        return cell
    text = cleaned(cell, missing)
    is_blank = one_of(exp.Lower(this=sql.coalesce(text.copy(), sql.value("na"))), MISSING_NUMBERS)
    otherwise = sql.case([(exp.Not(this=is_blank), call("error", "a value of another type"))])
    return sql.coalesce(
        _plainly_typed(cell, form, missing), sql.coalesce(typed(text, form), otherwise)
    )


def _plainly_typed(cell: Node, form: str, missing: Collection[str]) -> Node:
    """The value of a cell in the usual spelling of its type, found without a pattern."""
    if form not in _USUAL_TYPES or not set(missing) <= set(MISSING):
        return exp.Null()
    value = try_cast(cell.copy(), _USUAL_TYPES[form])
    if form == "real":
        is_usual = call("isfinite", value.copy())
    elif form == "timestamp:iso":
        is_usual = _equal(call("strlen", cell.copy()), sql.value(len("2024-01-31 12:00:00")))
    else:
        is_usual = _equal(sql.cast(value.copy(), "TEXT"), cell.copy())
    return sql.case([(is_usual, value)])


def typed(text: Node, form: str) -> Node:
    """Trimmed text as its type, or NULL where it does not fit."""
    if form in ("text", "empty"):
        return text
    if form not in _PATTERNS:
        value = moment(text.copy(), form)
        if form.startswith("timestamp"):
            return value
        if form.endswith(SERIAL):
            return sql.case([(call("regexp_full_match", text, "[0-9]{5}"), value)])
        has_time = call("regexp_matches", text, r"[1-9]0?:|:0?[1-9]")
        is_twelve = call("regexp_matches", text.copy(), r" 12(:00)+ ?[Aa][Mm]$")
        is_day = exp.Or(this=exp.Not(this=has_time), expression=is_twelve)
        return sql.case([(is_day, value)])
    fits = call("regexp_full_match", text.copy(), _PATTERNS[form])
    if not form.startswith("written"):
        return sql.case([(fits, try_cast(text, _USUAL_TYPES[form]))])
    dropped = f"[{',' if form == 'written.' else '.'}{_GROUP_MARKS}{_UNITS})]"
    bare = call("translate", call("regexp_replace", text, dropped, "", "g"), ",(−", ".--")
    return sql.case([(fits, try_cast(call("regexp_replace", bare, "^(.*)-$", r"-\1"), "DOUBLE"))])
