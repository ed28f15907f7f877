"""What a value is and how two values compare: the one meaning that Python and SQL both follow.

`engine/expressions.py` writes these rules as SQL, and a property test holds the two together.

- None (SQL's NULL) is unknown, and fails every comparison.
- Beside a number, a truth value is 0 or 1, and text is the number that it spells, if any.
- Values of other unlike kinds differ, and have no order.
- `<` and its like order numbers and times. Prolog's `@<` and its like order any two values:
  numbers first, then text alphabetically.
"""

from __future__ import annotations

import datetime
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

from relearn.logic.terms import Value

NUMBER = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-2]?[0-9]{1,2})?"
"""A plain decimal numeral, as a pattern that Python, Arrow and every database read alike.

The exponent stops at 299, so that the number fits in 64 bits. Words such as `nan` are no numbers.
"""
PADDED_NUMBER = f"^ *{NUMBER} *$"
"""A whole text that spells a number. Databases ignore the spaces around one, so we do too."""
NUMBER_TEST_BOUND = -1e308
"""Prolog's `number(X)` is read as `X >= NUMBER_TEST_BOUND`, which only a number passes."""
BETWEEN_WORDS = '.,;:!?()/-"\n'
"""What parts the words of a text, beside a space."""

TESTS: Mapping[str, Callable[[Any, Any], bool]] = {
    "=": operator.eq,
    "\\=": operator.ne,
    "<": operator.lt,
    "=<": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_PADDED_NUMBER = re.compile(f" *{NUMBER} *")
_NUMBERS = (int, float)
_LONGEST_INTEGER = 18
"""So many digits always fit in 64 bits."""


class Spelled(str):
    """A date or truth value from a table, as the name that a program would write for it.

    It equals that name, so the two match in a join, and it keeps its `value` for comparisons.
    """

    value: Value


class ArithmeticTerm(str):
    """A term such as `1+2` in an argument. It is a name, whose `number` only arithmetic sees."""

    number: int | float


def plain(value: Any) -> Any:
    """A table's value as a program holds it: a name, a number, or a tuple for a composite key."""
    if type(value) is str or type(value) is int:
        return value
    if type(value) is tuple:
        return tuple(map(plain, value))
    if not isinstance(value, bool | datetime.date):
        return value
    name = Spelled(str(value).lower())
    name.value = value
    return name


def as_text(value: object) -> str:
    """As people and other programs read it. Bytes, such as a binary key, are hexadecimal digits.

    >>> as_text(bytes([2, 255])), as_text(7)
    ('02ff', '7')
    """
    return value.hex() if isinstance(value, bytes) else str(value)


def number_in(text: str) -> int | float | None:
    """The number that the text spells, or None.

    >>> [number_in(text) for text in ("5", " -1e3", "1,5", "nan")]
    [5, -1000.0, None, None]
    """
    if not _PADDED_NUMBER.fullmatch(text):
        return None
    digits = text.strip(" +-")
    return int(text) if digits.isdigit() and len(digits) <= _LONGEST_INTEGER else float(text)


def number_printed_as(text: str) -> int | float | None:
    """The number that prints as exactly this text, or None: `007` and `1.10` stay names."""
    number = number_in(text)
    return number if number is not None and str(number) == text else None


def as_number(value: Any) -> int | float | None:
    """The value as arithmetic sees it, or None if it is no number."""
    if type(value) is int or type(value) is float:
        return value
    if isinstance(value, float):
        return float(value)
    if type(value) is ArithmeticTerm:
        return value.number
    value = _unspelled(value)
    if isinstance(value, bool):
        return int(value)
    return number_in(value) if isinstance(value, str) else None


def as_time(value: Any) -> datetime.datetime | None:
    """A date, a moment or ISO text as a moment, or None."""
    value = _unspelled(value)
    if isinstance(value, str):
        value = text_as_time(value)
    if type(value) is datetime.date:
        return datetime.datetime.combine(value, datetime.time())
    return value if isinstance(value, datetime.datetime) else None


def text_as_time(text: str) -> datetime.date | None:
    """The date, or the date and time, that ISO text spells."""
    try:
        moment = datetime.datetime.fromisoformat(text)
    except ValueError:
        return None
    return moment.date() if len(text) <= len("2024-12-31") else moment


def compare(comparison: str, left: Any, right: Any, *, has_written_name: bool = False) -> bool:
    """Whether the comparison holds.

    With `has_written_name`, one side is a name written in the clause. It is then read as a date
    or truth value beside one, and text is ordered against it alphabetically.

    >>> compare(">", "1e3", 3), compare(">", "abc", 3), compare("@>", "abc", 3)
    (True, False, True)
    """
    if left is None or right is None:
        return False
    if type(left) in _NUMBERS and type(right) in _NUMBERS:
        return TESTS[comparison.removeprefix("@")](left, right)
    left, right = _unspelled(left), _unspelled(right)
    if has_written_name:
        left, right = _beside(left, right), _beside(right, left)
    if comparison[0] == "@":
        return TESTS[comparison[1:]](_rank(left), _rank(right))
    if comparison == "\\=":
        return not compare("=", left, right)
    kinds = {_kind(left), _kind(right)}
    if comparison == "=" and (kinds == {"number"} or ArithmeticTerm in (type(left), type(right))):
        return bool(left == right)
    # A fact file's column of numbers is text if it also holds words, so text orders as numbers.
    if "number" in kinds or (kinds == {"text"} and comparison != "=" and not has_written_name):
        left, right = as_number(left), as_number(right)
    elif kinds == {"time"}:
        left, right = as_time(left), as_time(right)
    elif len(kinds) > 1:
        return False
    return left is not None and right is not None and TESTS[comparison](left, right)


def _unspelled(value: Any) -> Any:
    return value.value if type(value) is Spelled else value


def _kind(value: Any) -> str:
    if isinstance(value, bool):
        return "truth"
    if isinstance(value, int | float):
        return "number"
    if isinstance(value, datetime.date):
        return "time"
    return "text" if isinstance(value, str) else "key"


def _beside(value: Any, other: Any) -> Any:
    """Text as the date or truth value that it spells, if the other value is of that kind."""
    if isinstance(value, str) and isinstance(other, bool):
        return {"true": True, "false": False}.get(value, value)
    if isinstance(value, str) and isinstance(other, datetime.date):
        return text_as_time(value) or value
    return value


def _rank(value: Any) -> tuple[int, Any]:
    """A place in the standard order of terms."""
    if type(value) is not ArithmeticTerm and (number := as_number(value)) is not None:
        return 0, number
    return (1, as_time(value)) if isinstance(value, datetime.date) else (2, str(value))
