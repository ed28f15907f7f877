"""The settings that say how a source of tables is read."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from relearn.errors import RelearnError

SOURCE_SETTINGS = (
    "date_order",
    "decimal",
    "delimiter",
    "encoding",
    "missing",
    "keep_case",
    "negatives",
    "unlisted",
)
"""The keys of `--set` that belong to the source and the task, not to the learner."""

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "Null", "NaN", "nan", "?", "\\N")
"""What stands for a missing value in any column of a text file."""
MISSING_NUMBERS = (
    *("na", "none", "nil", "nat", "<na>", "-", "--", "–", "—", ".", "n.a."),
    *("#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!"),
)
"""What also does, in any letter case, among numbers or dates."""

_DELIMITERS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " ", "pipe": "|"}
_DECIMALS = {".": ".", ",": ",", "point": ".", "comma": ","}


@dataclass(frozen=True)
class ReadOptions:
    date_order: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    missing: tuple[str, ...] = MISSING
    keep_case: bool = False

    @classmethod
    def of(cls, options: Mapping[str, Any] | None) -> ReadOptions:
        given = options or {}
        order, decimal, delimiter = (given.get(k) for k in ("date_order", "decimal", "delimiter"))
        if order is not None and str(order).lower() not in ("dmy", "mdy", "ymd"):
            raise RelearnError(f"date_order is dmy, mdy or ymd, not {order!r}.")
        if decimal is not None and str(decimal) not in _DECIMALS:
            raise RelearnError(f"decimal is point or comma, not {decimal!r}.")
        if delimiter is not None:
            delimiter = _DELIMITERS.get(str(delimiter), str(delimiter))
            if len(delimiter.encode()) != 1 or delimiter in '"\r\n':
                raise RelearnError(f"delimiter is one character, or tab, not {delimiter!r}.")
        missing = given.get("missing", MISSING)
        if not isinstance(missing, list | tuple):
            missing = str(missing).split(",")
        return cls(
            date_order=order and str(order).lower(),
            decimal=_DECIMALS.get(str(decimal)),
            delimiter=delimiter,
            encoding=given.get("encoding"),
            missing=tuple(dict.fromkeys(("", *map(str, missing)))),
            keep_case=str(given.get("keep_case", False)).lower() in ("true", "yes", "1"),
        )
