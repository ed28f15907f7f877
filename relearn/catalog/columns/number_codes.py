"""Tells codes that look like numbers, such as version 1.10 and article 12E3, from numbers."""

from __future__ import annotations

import re
from collections.abc import Collection
from decimal import Decimal

from relearn.catalog import names

MOST_CODES = 50
"""A column with more different values than this is no short list of labels."""

_CODE_WORDS = frozenset(
    [
        *("version", "ver", "release", "revision", "firmware", "build", "section", "chapter"),
        *("icd", "icd9", "diagnosis", "diag", "sku", "phone", "tel", "mobile", "fax"),
    ]
)
# No program writes twelve thousand as 12E3: it writes 1.2E4.
_ODD_EXPONENT = re.compile(r"[0-9]{2,}[eE][0-9]+|[0-9][eE][0-9]{3,}")
_SPELLING_THAT_COUNTS = re.compile(r"[0-9]+[eE][0-9]+|[0-9]+\.[0-9]+0|0[0-9]+\.[0-9]+|\+[0-9]+")
_LONG = re.compile(r"[+-]?[0-9]{16,}(?:\.[0-9]*)?")
_FRACTION = re.compile(r"[+-]?[0-9]+\.[0-9]+")


def is_named_as_code(column: str) -> bool:
    is_named = names.is_code_name(column) or names.has_word(column, _CODE_WORDS)
    return is_named and not names.has_word(column, names.MEASURE_WORDS)


def telling_pattern(column: str) -> str:
    """Matches each value that may alone show a column to hold codes."""
    patterns = [_ODD_EXPONENT, _LONG]
    if is_named_as_code(column):
        patterns.append(_SPELLING_THAT_COUNTS)
    return "|".join(pattern.pattern for pattern in patterns)


def merged_spellings(texts: Collection[str], column: str) -> tuple[str, str] | None:
    """Two values such as 1.1 and 1.10, which as numbers would be one."""
    if names.has_word(column, names.MEASURE_WORDS):
        return None
    seen: dict[str, str] = {}
    for text in texts:
        if _FRACTION.fullmatch(text) and (first := seen.setdefault(text.rstrip("0"), text)) != text:
            return first, text
    return None


def why_codes(texts: Collection[str], column: str) -> str | None:
    """What would be lost if these distinct values were read as numbers; None if nothing.

    >>> why_codes(["1.1", "1.10"], "x")
    "'1.1' and '1.10' would become one number"
    >>> why_codes(["1.1", "1.10"], "price"), why_codes(["12E3"], "x")
    (None, "'12E3' looks like a code")
    """
    for text in filter(re.compile(telling_pattern(column)).fullmatch, texts):
        if not _LONG.fullmatch(text):
            return f"{text!r} looks like a code"
        if int(Decimal(repr(min(abs(float(text)), 1e308)))) != abs(int(Decimal(text))):
            return f"{text!r} has more digits than a number keeps"
    if len(texts) <= MOST_CODES and (pair := merged_spellings(texts, column)):
        return f"{pair[0]!r} and {pair[1]!r} would become one number"
    return None
