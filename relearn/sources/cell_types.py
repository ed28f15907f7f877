"""Decides from a text column's values what it holds. `conversion.py` then converts it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import NamedTuple

from relearn.catalog import names
from relearn.catalog.columns.number_codes import is_named_as_code, merged_spellings, why_codes
from relearn.catalog.dates.usual import date_spellings, settled
from relearn.catalog.options import MISSING_NUMBERS, ReadOptions

GROUP_MARKS = " '’\u00a0\u202f\u2009"
UNITS = "$€£¥₹%"
LONGEST_INTEGER = 18
"""So many digits always fit in 64 bits."""

_LONGEST_DATE = 40  # A month's name, a time with nanoseconds and a zone.
_FULL_WIDTH = str.maketrans("．，－＋％＄￥￡／：（）٫٬", ".,-+%$¥£/:().,")
_PHONE_WORDS = frozenset({"phone", "tel", "fax", "mobile"})
_UNIT = re.compile(f"[{UNITS}]")
# Unlike `logic.values.NUMBER`, these leave 007 and very long digits as text.
_INTEGER = r"[+-]?(?:0|[1-9][0-9]{0,17})"
_PLAIN_REAL = (
    r"[+-]?(?:(?:0|[1-9][0-9]{0,17})(?:\.[0-9]*)?|[0-9]*\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
    r"|[+-]?(?i:inf|infinity)"
)


def _written_number(decimal: str) -> str:
    """With thousands marks, a currency or percent sign, or an accountant's minus."""
    point, mark = (r"\.", ",") if decimal == "." else (",", r"\.")
    groups = f"[1-9][0-9]{{0,2}}(?:[{mark}{GROUP_MARKS}][0-9]{{3}})+"
    lakhs = "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if decimal == "." else ""
    digits = f"(?:(?:{groups}{lakhs}|0|[1-9][0-9]{{0,17}})(?:{point}[0-9]*)?|[0-9]*{point}[0-9]+)"
    unit = f"(?:[ \u00a0\u202f]?[{UNITS}][ \u00a0]?)?"
    amount = f"{digits}(?:[eE][+-]?[0-9]+)?{unit}"
    return f"[+−-]?{unit}{amount}|{unit}-{amount}|{unit}{digits}-|{unit}\\({unit}{amount}\\)"


PATTERNS = {
    "integer": _INTEGER,
    "whole": rf"{_INTEGER}(?:\.0*)?",
    "real": _PLAIN_REAL,
    "boolean": "(?i:true|false)",
    "written.": _written_number("."),
    "written,": _written_number(","),
}
"""The values of each form. `whole` is for long ids that some program gave a `.0`."""


class CellType(NamedTuple):
    """`form` is `text`, a key of `PATTERNS`, or a reading of dates."""

    form: str = "text"
    order: str = ""
    """The order of day and month that the values proved."""
    doubt: str = ""
    """A value that could be read in two ways, where no other value tells which."""
    note: str = ""
    """What the user must be told of this reading."""
    has_foreign_digits: bool = False
    has_fractions: bool = False
    """Whether plain numbers stand among percentages as fractions: 0.12 beside 12%."""


def in_ascii_digits(text: str) -> str:
    """
    >>> in_ascii_digits("１２．５"), in_ascii_digits("٤٢")
    ('12.5', '42')
    """
    return "".join(str(unicodedata.decimal(c, c)) for c in text.translate(_FULL_WIDTH))


def _all_match(form: str, values: Collection[str]) -> bool:
    return all(map(re.compile(PATTERNS[form]).fullmatch, values))


def cell_type(texts: Sequence[str], column: str, options: ReadOptions) -> CellType:
    """The narrowest type that holds all of these trimmed, distinct values, and loses nothing."""
    values = [text for text in texts if text.lower() not in MISSING_NUMBERS]
    if not values:
        return CellType()
    if _all_match("boolean", values):
        return CellType("boolean")
    if options.is_version_1:
        return _version_1_type(values, column, options)
    if not all(map(str.isascii, values)) and any(map(str.isdecimal, values[0])):
        plain = list(map(in_ascii_digits, values))
        if plain != values:
            return cell_type(plain, column, options)._replace(has_foreign_digits=True)
    if dated := _date_type(values, column, options):
        return dated
    if names.has_word(column, _PHONE_WORDS) and any(re.search("[ +]", text) for text in values):
        return CellType()
    if _all_match("integer", values):
        return CellType("integer")
    if _all_match("whole", values) and any(len(text.partition(".")[0]) > 15 for text in values):
        return CellType("whole")
    return _number_type(values, column, options)


def _version_1_type(values: Sequence[str], column: str, options: ReadOptions) -> CellType:
    """Whatever is spelled as a number is one, even if it may be a code or mixes units."""
    if dated := _date_type(values, column, options):
        return dated
    if names.has_word(column, _PHONE_WORDS) and any(" " in text for text in values):
        return CellType()
    return CellType("integer") if _all_match("integer", values) else _spelling(values, options)


def _date_type(values: Sequence[str], column: str, options: ReadOptions) -> CellType | None:
    if len(values[0]) > _LONGEST_DATE or not (ways := date_spellings(values, column)):
        return None
    way = settled(ways, options.date_order)
    return CellType(way.reading, way.order) if way else CellType(doubt=values[0])


def _spelling(values: Sequence[str], options: ReadOptions) -> CellType:
    """The form of number that all the values have, or else text."""
    is_plain = _all_match("real", values)
    if not is_plain and not all(re.search("[0-9]", text) for text in values):
        return CellType()  # Told without the patterns below, which are slow to compile.
    with_point = is_plain or _all_match("written.", values)
    with_comma = _all_match("written,", values)
    if not (with_point or with_comma):
        return CellType()
    marked = next((text for text in values if "." in text or "," in text), "")
    doubt = marked if with_point and with_comma else ""
    if not with_point or (doubt and options.decimal == ","):
        return CellType("written,")
    return CellType("real" if is_plain else "written.", doubt="" if options.decimal else doubt)


def _number_type(values: Sequence[str], column: str, options: ReadOptions) -> CellType:
    found = _spelling(values, options)
    if found.form == "text":
        return found
    plain = values if found.form == "real" else [_unadorned(text, found.form) for text in values]
    if reason := why_codes(plain, column):
        return CellType(
            note=f"was kept as text, since {reason}. If it holds amounts, give it the kind "
            '"number" in a task file'
        )
    if found.form != "real":
        return _with_units(found, values, plain)
    if pair := merged_spellings(values, column):
        return found._replace(note=f"holds numbers, so {pair[0]!r} and {pair[1]!r} are one value")
    if is_named_as_code(column) and (cut := next((v for v in values if "e+" in v.lower()), None)):
        return found._replace(note=f"holds {cut!r}: a spreadsheet may have cut digits off its ids")
    return found


def dropped_marks(form: str) -> str:
    """Matches what a written number has besides its digits, its decimal mark and its sign."""
    return f"[{',' if form == 'written.' else '.'}{GROUP_MARKS}{UNITS})]"


def _unadorned(text: str, form: str) -> str:
    """A written number in the plain way, without its sign."""
    return re.sub(dropped_marks(form), "", text).replace(",", ".").strip("+−-(")


def _with_units(found: CellType, values: Sequence[str], plain: Sequence[str]) -> CellType:
    """Numbers may lose their signs of currency or percent only if all are in one unit."""
    examples = {unit: text for text in values for unit in _UNIT.findall(text)}
    if len(examples) > 1:
        first, second, *_ = examples.values()
        what = "units" if "%" in examples else "currencies"
        return CellType(
            note=f"mixes {what}, as in {first!r} and {second!r}, and was kept as text. "
            "Convert the amounts to one, or put the sign in a column of its own"
        )
    bare = [float(n) for text, n in zip(values, plain, strict=True) if "%" not in text]
    if "%" not in examples or not any(bare):
        return found
    has_fractions = max(bare) <= 1
    note = "mixes percentages with plain numbers, and was read in percent: "
    note += "12% and 0.12 are both 12" if has_fractions else "12% and 12 are one value"
    return found._replace(note=note, has_fractions=has_fractions)


def proven_decimal(found: CellType, texts: Collection[str]) -> str | None:
    """The decimal mark that a column leaves no doubt of."""
    if found.doubt or found.form not in ("real", "written.", "written,"):
        return None
    if not any("." in text or "," in text for text in texts if len(text) > 1):
        return None
    return "," if found.form == "written," else "."
