"""Decides from a text column's values what it holds, and writes the SQL that converts it."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import NamedTuple

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.catalog import names
from relearn.catalog.dates import date_spellings, settled
from relearn.catalog.options import MISSING_NUMBERS, ReadOptions
from relearn.catalog.reading import moment, try_cast

SPACES = " \t\r\n\u00a0\u202f\u2009\u200b\u3000\ufeff"

_GROUP_MARKS = " '’\u00a0\u202f\u2009"
_UNITS = "$€£¥₹%"
_INTEGER = r"[+-]?(?:0|[1-9][0-9]{0,17})"
_PLAIN_REAL = r"[+-]?(?:(?:0|[1-9][0-9]{0,17})(?:\.[0-9]*)?|[0-9]*\.[0-9]+)(?:[eE][+-]?[0-9]+)?|[+-]?(?i:inf|infinity)"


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


def trimmed(node: Node) -> Node:
    """Looking at both ends first is several times faster than trimming every cell."""
    is_bare = call("regexp_matches", node.copy(), r"^[!-~](?s:.*[!-~])?$")
    return sql.case([(is_bare, node.copy())], call("nfc_normalize", call("trim", node, SPACES)))


def typed(text: Node, form: str) -> Node:
    """Trimmed text as its type, or NULL where it does not fit."""
    if form in ("text", "empty"):
        return text
    if form not in _PATTERNS:
        value = moment(text.copy(), form)
        if form.startswith("timestamp"):
            return value
        has_time = call("regexp_matches", text, r"[1-9]0?:|:0?[1-9]")
        is_twelve = call("regexp_matches", text.copy(), r" 12(:00)+ ?[Aa][Mm]$")
        is_day = exp.Or(this=exp.Not(this=has_time), expression=is_twelve)
        return sql.case([(is_day, value)])
    fits = call("regexp_full_match", text.copy(), _PATTERNS[form])
    if not form.startswith("written"):
        to = {"integer": "BIGINT", "real": "DOUBLE", "boolean": "BOOLEAN"}[form]
        return sql.case([(fits, try_cast(text, to))])
    dropped = f"[{',' if form == 'written.' else '.'}{_GROUP_MARKS}{_UNITS})]"
    bare = call("translate", call("regexp_replace", text, dropped, "", "g"), ",(−", ".--")
    return sql.case([(fits, try_cast(call("regexp_replace", bare, "^(.*)-$", r"-\1"), "DOUBLE"))])
