"""The settings that say how a source of tables is read."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from relearn.errors import RelearnError

SOURCE_SETTINGS = (
    "date_order",
    "decimal",
    "delimiter",
    "encoding",
    "missing",
    "keep_case",
    "header",
    "combine_files",
    "file_rules",
    "negatives",
    "unlisted",
    "triples",
)
"""The keys of `--set` that belong to the source and the task, not to the learner."""

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "Null", "NaN", "nan", "?", "\\N")
"""What stands for a missing value in any column of a text file."""
MISSING_NUMBERS = (
    *("na", "none", "nil", "nat", "<na>", "-", "--", "–", "—", ".", "n.a."),
    *("#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!"),
)
"""What also does, in any letter case, among numbers or dates."""

HeaderChoice: TypeAlias = bool | Literal["unless numbers"] | None
"""Whether a file's first row is its header. None leaves it to a comparison with the other rows."""

_DELIMITERS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " ", "pipe": "|"}
_DECIMALS = {".": ".", ",": ",", "point": ".", "comma": ","}
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def _truth(given: Mapping[str, Any], setting: str) -> bool | None:
    value = given.get(setting)
    if value is not None and str(value).lower() not in _TRUTHS:
        raise RelearnError(f"{setting} is true or false, not {value!r}.")
    return _TRUTHS.get(str(value).lower())


@dataclass(frozen=True)
class ReadOptions:
    """The settings of docs/tables.md, checked. None leaves a choice to the file's content."""

    date_order: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    missing: tuple[str, ...] = MISSING
    keep_case: bool = False
    header: HeaderChoice = None
    combine_files: bool = True
    is_version_1: bool = False
    """Whether to guess as relearn did for version 1 models, so that their scores stay the same."""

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
        rules, header = str(given.get("file_rules", 2)), _truth(given, "header")
        if rules not in ("1", "2"):
            raise RelearnError(f"file_rules is 1 or 2, not {rules!r}.")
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
            header="unless numbers" if header is None and rules == "1" else header,
            combine_files=_truth(given, "combine_files") is not False and rules != "1",
            is_version_1=rules == "1",
        )
