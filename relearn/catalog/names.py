"""What the names of tables and columns suggest, however they are spelled."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import cache

from relearn.errors import RelearnError, nearest

_WORD_BREAK = re.compile(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})|[\W_]+")
_ORDINARY_WORD = re.compile(
    r"(paid|valid|grid|acid|fluid|liquid|solid|hybrid|void|roid|rapid|lipid|humid|covid|pyramid"
    r"|medicaid|morbid|turkey|monkey|hockey|whiskey|^bid|^aid|^kid)$"
)
_TABLE_PREFIXES = frozenset({"tbl", "tb", "t", "dim", "fact", "fct", "stg", "raw", "ref", "lkp"})
_IRREGULAR = {"people": "person", "children": "child", "men": "man", "movies": "movie"}
_IRREGULAR |= {"series": "series", "species": "species"}

KEY_WORDS = ("uuid", "guid", "key", "id")
CODE_WORDS = frozenset({"no", "nr", "num", "number", "code", "ref", "fk", "pk", "sk", "cd"})
CATEGORY_WORDS = frozenset(
    [
        "type",
        "class",
        "category",
        "status",
        "kind",
        "code",
        "zip",
        "zipcode",
        "postcode",
        "postal",
        "postalcode",
        "state",
    ]
)
MEASURE_WORDS = frozenset(
    [
        "age",
        "amount",
        "balance",
        "count",
        "cost",
        "days",
        "duration",
        "height",
        "hours",
        "length",
        "level",
        "minutes",
        "month",
        "percent",
        "points",
        "price",
        "qty",
        "quantity",
        "rank",
        "rating",
        "score",
        "seconds",
        "size",
        "total",
        "units",
        "value",
        "weight",
        "week",
        "year",
        "years",
        "day",
        "hour",
        "pct",
        "salary",
        "income",
        "sum",
        "avg",
    ]
)


@cache
def words(name: str) -> tuple[str, ...]:
    """
    >>> words("SupportRepID"), words("unit price")
    (('support', 'rep', 'id'), ('unit', 'price'))
    """
    return tuple(word.lower() for word in _WORD_BREAK.split(name) if word)


def snake(name: str) -> str:
    return "_".join(words(name))


@cache
def squashed(name: str) -> str:
    """The name without case or separators: one text for `CustomerId` and `customer_id`."""
    return "".join(words(name)) or name


@cache
def singular(word: str) -> str:
    if word in _IRREGULAR:
        return _IRREGULAR[word]
    if word.endswith("ies") and len(word) > 4:
        return word[:-3] + "y"
    if word.endswith(("sses", "xes", "ches", "shes", "tuses")):
        return word[:-2]
    return word[:-1] if word.endswith("s") and not word.endswith(("ss", "us", "is")) else word


@cache
def entity(table: str) -> str:
    """What one row of a table is called.

    >>> entity("tblOrderLines")
    'orderline'
    """
    parts = words(table)
    if len(parts) > 1 and parts[0] in _TABLE_PREFIXES:
        parts = parts[1:]
    return singular("".join(parts)) or table


@cache
def is_key_name(column: str) -> bool:
    parts = words(column)
    if not parts:
        return False
    last = parts[-1].rstrip("0123456789") or (parts[-2] if len(parts) > 1 else "")
    if last in KEY_WORDS or parts[0] in ("id", "fk", "pk"):
        return True
    return len(parts) == 1 and last.endswith(KEY_WORDS) and not _ORDINARY_WORD.search(last)


@cache
def is_code_name(column: str) -> bool:
    """Such as `order_no`: often a key, though `order_no` may also count something."""
    parts = words(column)
    return is_key_name(column) or (bool(parts) and parts[-1] in CODE_WORDS)


@cache
def subject(column: str) -> str:
    """What a key column points at: its name without `id` and the like, and without digits.

    >>> subject("atom1_id"), subject("ID_Customer"), subject("o_custkey"), subject("id")
    ('atom', 'customer', 'cust', '')
    """
    parts = [part for word in words(column) if (part := word.rstrip("0123456789"))]
    if (len(parts) > 1 and len(parts[0]) <= 2 and parts[-1] not in (*KEY_WORDS, *CODE_WORDS)) or (
        len(parts) > 1 and parts[0] in ("id", "fk", "pk")
    ):
        parts = parts[1:]
    if parts and parts[-1] in CODE_WORDS:
        return "".join(parts[:-1])
    text = "".join(parts)
    if not _ORDINARY_WORD.search(parts[-1] if parts else ""):
        for suffix in KEY_WORDS:
            if text.endswith(suffix):
                return text.removesuffix(suffix)
    return text


@cache
def has_word(column: str, vocabulary: frozenset[str]) -> bool:
    return not vocabulary.isdisjoint(words(column))


def find(name: str, known: Iterable[str]) -> str | None:
    """The known name that is meant: the same, else the only one that differs in spelling alone."""
    names = list(known)
    if name in names:
        return name
    for normal in (str.casefold, squashed):
        alike = [other for other in names if normal(other) == normal(name)]
        if len(alike) == 1:
            return alike[0]
    return None


def require(name: str, known: Iterable[str], missing: str) -> str:
    """As `find`, but an unknown name is an error that begins with `missing`."""
    names = list(known)
    found = find(name, names)
    if found is None:
        raise RelearnError(f"{missing} {name!r}. {nearest(name, names)}")
    return found
