"""Reads stored columns as what they mean, without changing the table.

A reading is empty (as stored), `integer`, `real`, `text`, `padded:WIDTH`, `date:FORMATS`,
`timestamp:FORMATS`, `null:TYPE`, `position`, `spelled:JSON`, `binned:JSON`, `finite`,
`labels:JSON`, `folded:case`, `folded:spaces`, or a truth as `boolean` or as `bit` (1 or 0).
`catalog.rows` adds the readings that need other columns or tables.
`integer:WORDS` and `real:WORDS` list further words for a missing value.
Formats and words are separated by `|`. A format may end in `@` and its time zone.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import DataType
from relearn.backends.sql import Node
from relearn.catalog.dates.usual import (
    CENTURY_PIVOT,
    EPOCH,
    EPOCHS,
    ISO,
    ISO_WITH_ZONE,
    SERIAL,
)
from relearn.logic.values import PADDED_NUMBER

POSITION = "position"
"""The reading of a column that is not stored: the row's place in its table, from 1."""
FINITE = "finite"
"""The reading of a date or time that takes infinity, and years beyond 1 to 9999, for missing."""
FOLDINGS = {"caseless": "folded:case", "padded": "folded:spaces"}
"""For a column's quirk, the reading under which the texts that it holds equal are the same."""
BLANKS = ("", "na", "n/a", "nan", "null", "none", "?", "-")
"""Text that a database column of numbers or dates may hold for a missing value, in any case."""

TRUE_WORDS = frozenset(
    [
        "1",
        "true",
        "t",
        "yes",
        "y",
        "on",
        "pos",
        "positive",
        "+",
        "ja",
        "oui",
        "si",
        "sí",
        "wahr",
        "vrai",
        "x",
        "active",
    ]
)
FALSE_WORDS = frozenset(
    [
        "0",
        "false",
        "f",
        "no",
        "n",
        "off",
        "neg",
        "negative",
        "-",
        "nein",
        "non",
        "falsch",
        "faux",
        "inactive",
    ]
)

SQL_TYPES = {
    "text": "TEXT",
    "integer": "BIGINT",
    "real": "DOUBLE",
    "boolean": "BOOLEAN",
    "date": "DATE",
    "timestamp": "TIMESTAMP",
}
_LARGEST_INTEGER = 9.2e18  # Just within 64 bits.
_SPACES = (9, 10, 13, 160)  # Tab, line ends and the no-break space.
_ZONED = re.compile(r"(.*%.*)@(-?[0-9]+|[A-Za-z]+/[\w/+-]+)")
_SERIAL_OF_1970 = 25_569
"""The number that a spreadsheet stores for 1 January 1970."""
_DATA_TYPES: dict[str, DataType] = {
    "integer": "integer",
    "real": "real",
    "text": "text",
    "padded": "text",
    "date": "date",
    "timestamp": "timestamp",
    POSITION: "integer",
    "binned": "text",
    "boolean": "boolean",
    "bit": "integer",
}


def type_after(how: str, stored: DataType) -> DataType:
    return _DATA_TYPES.get(how.partition(":")[0], stored)


def respelling(changes: Mapping[str, str]) -> str:
    """The reading that takes each of these texts for another."""
    return f"spelled:{json.dumps(changes, sort_keys=True)}"


def binning(how: str, is_text: bool, edges: Sequence[float], labels: Sequence[str]) -> str:
    """The reading that gives the label of a number's bin, after the reading `how`.

    There is one label more than edges. A bin holds its lower edge and not its upper one.
    """
    return f"binned:{json.dumps([how, is_text, list(edges), list(labels)])}"


def labelling(
    labels: Iterable[str], missing: Iterable[str] = (), *, lower: bool = False, truths: bool = False
) -> str:
    """The reading that trims text, and takes each of `labels` in any letter case for that label.

    `missing` are marks for a missing value. With `lower`, all other text is put in lower case.
    With `truths`, `true` also stands for a label such as `yes`, as whatever loaded a file may
    have made it.
    """
    spellings = {small: label for label in sorted(labels) for small in _lower_cases(label)}
    for word, alike in (("true", TRUE_WORDS), ("false", FALSE_WORDS)) if truths else ():
        if found := [label for small, label in spellings.items() if small in alike]:
            spellings.setdefault(word, found[0])
    return f"labels:{json.dumps([spellings, list(missing), lower])}"


def try_cast(node: Node, type_name: str) -> Node:
    return exp.TryCast(this=node, to=exp.DataType(this=exp.DataType.Type[type_name]))


def converted(node: Node, how: str) -> Node:
    """The value of a stored column under a reading. What cannot be read so is NULL."""
    kind, _, detail = how.partition(":")
    if not kind:
        return node
    if kind in _CONVERSIONS:
        return _CONVERSIONS[kind](node, detail)
    if kind in ("text", "padded"):
        if detail == "whole":  # NaN and infinity are no keys, and would fail the cast.
            size = exp.Abs(this=node.copy())
            node = sql.case([(exp.LT(this=size, expression=sql.value(_LARGEST_INTEGER)), node)])
        # A key of 7.0 is spelled 7.
        text = sql.cast(sql.cast(node, "BIGINT") if detail else node, "TEXT")
        return _padded(text, int(detail)) if kind == "padded" else text
    words = detail.split("|") if detail and kind in ("integer", "real") else []
    text = _unless_blank(exp.Trim(this=sql.cast(node, "TEXT")), words)
    if kind not in ("integer", "real"):
        return moment(text, how)
    # Each engine has further ideas of what a number is, such as 1_000, 0x1F or 12d.
    fits: Node = exp.RegexpLike(this=text.copy(), expression=sql.value(PADDED_NUMBER))
    real = sql.case([(fits, try_cast(text.copy(), "DOUBLE"))])
    if kind == "real":
        return real
    exact = exp.Round(this=exp.TryCast(this=text, to=exp.DataType.build("DECIMAL(38, 4)")))
    fits = exp.LT(this=exp.Abs(this=real), expression=sql.value(_LARGEST_INTEGER))
    return sql.case([(fits, sql.cast(exact, "BIGINT"))])


def _position() -> Node:
    rows_so_far = exp.WindowSpec(
        kind="ROWS", start="UNBOUNDED", start_side="PRECEDING", end="CURRENT ROW"
    )
    return exp.Window(this=sql.count_rows(), spec=rows_so_far)


def _respelled(node: Node, changes: Mapping[str, str]) -> Node:
    text = sql.cast(node, "TEXT")
    branches = (
        (exp.EQ(this=text.copy(), expression=sql.value(held)), sql.value(meant))
        for held, meant in changes.items()
    )
    return sql.case(branches, text)


def _finite(node: Node) -> Node:
    year = exp.Extract(this=exp.var("YEAR"), expression=node.copy())
    return sql.case([(exp.Between(this=year, low=sql.value(1), high=sql.value(9999)), node)])


def _folded(node: Node, what: str) -> Node:
    text = sql.cast(node, "TEXT")
    return exp.Lower(this=text) if what == "case" else sql.call("RTRIM", text)


def _label(node: Node, spellings: dict[str, str], missing: list[str], lower: bool) -> Node:
    spaces = sql.joined(" ", *(exp.Chr(expressions=[sql.value(code)]) for code in _SPACES))
    text = exp.Trim(this=sql.cast(node, "TEXT"), expression=spaces)
    meant: Node = exp.Lower(this=text.copy()) if lower else text.copy()
    if spellings:
        meant = sql.case(((sql.value(s), sql.value(it)) for s, it in spellings.items()), meant)
        meant.set("this", exp.Lower(this=text.copy()))
    if not missing:
        return meant
    is_missing = exp.In(this=text, expressions=[sql.value(mark) for mark in missing])
    return sql.case([(is_missing, exp.Null())], meant)


def _lower_cases(label: str) -> list[str]:
    """What LOWER may make of a label's spellings. In some engines it knows only A to Z."""
    usual = (label, label.upper(), label.title(), label.capitalize())
    found = {label.lower(), *(text.encode().lower().decode() for text in usual)}
    return sorted(found)


_CONVERSIONS: dict[str, Callable[[Node, str], Node]] = {
    POSITION: lambda node, detail: _position(),
    FINITE: lambda node, detail: _finite(node),
    "null": lambda node, detail: sql.cast(exp.Null(), SQL_TYPES[detail]),
    "spelled": lambda node, detail: _respelled(node, json.loads(detail)),
    "binned": lambda node, detail: _bin_label(node, *json.loads(detail)),
    "labels": lambda node, detail: _label(node, *json.loads(detail)),
    "folded": _folded,
    "boolean": lambda node, detail: _truth(node, bool),
    "bit": lambda node, detail: _truth(node, int),
}


def moment(text: Node, how: str) -> Node:
    """Trimmed text as a date or a timestamp."""
    kind, _, formats = how.partition(":")
    spellings = formats.split("|")
    if ISO_WITH_ZONE in spellings and ISO in spellings:  # ISO would read both, and drop the zones.
        spellings.remove(ISO)
    first, *others = [_moment(text.copy(), spelled, kind) for spelled in spellings]
    return exp.Coalesce(this=first, expressions=others) if others else first


def _bin_label(node: Node, how: str, is_text: bool, edges: list[float], labels: list[str]) -> Node:
    number = converted(node, how)
    if is_text:
        is_numeral = exp.RegexpLike(this=number.copy(), expression=sql.value(PADDED_NUMBER))
        number = sql.case([(is_numeral, try_cast(number, "DOUBLE"))])
    number = sql.cast(number, "DOUBLE")
    tests: list[Node] = [exp.LT(this=number.copy(), expression=sql.value(e)) for e in edges]
    # Databases put NaN above infinity, so it alone lies in no bin.
    tests.append(exp.LTE(this=number, expression=sql.value(math.inf)))
    return sql.case(zip(tests, map(sql.value, labels), strict=True))


def _unless_blank(text: Node, words: list[str]) -> Node:
    marks = [sql.value(mark) for mark in (*BLANKS, *words)]
    blank = exp.In(this=exp.Lower(this=text.copy()), expressions=marks)
    return sql.case([(blank, exp.Null())], text)


def _truth(node: Node, spelled: type[int]) -> Node:
    word = exp.Lower(this=exp.Trim(this=sql.cast(node, "TEXT")))
    meanings = (1, [*TRUE_WORDS, "1.0"]), (0, [*FALSE_WORDS, "0.0"])
    return sql.case(
        (
            exp.In(this=word.copy(), expressions=[sql.value(text) for text in sorted(words)]),
            sql.value(spelled(truth)),
        )
        for truth, words in meanings
    )


def _padded(text: Node, width: int) -> Node:
    length = exp.Length(this=text.copy())
    zeros = exp.Substring(
        this=sql.value("0" * width),
        start=sql.value(1),
        length=exp.Sub(this=sql.value(width), expression=length.copy()),
    )
    is_short = exp.LT(this=length, expression=sql.value(width))
    return sql.case([(is_short, sql.joined(zeros, text.copy()))], text)


def _moment(text: Node, spelled: str, kind: str) -> Node:
    to = SQL_TYPES[kind]
    if spelled == ISO:
        return try_cast(text, to)
    if spelled == ISO_WITH_ZONE:
        return sql.cast(try_cast(text, "TIMESTAMPTZ"), to)
    if spelled in (SERIAL, EPOCH, *EPOCHS):
        milliseconds = _milliseconds(try_cast(text, "DOUBLE"), spelled)
        scale = exp.UnixToTime.MILLIS.copy()
        return sql.cast(exp.UnixToTime(this=exp.Paren(this=milliseconds), scale=scale), to)
    if zoned := _ZONED.fullmatch(spelled):
        return _in_utc(_moment(text, zoned[1], "timestamp"), zoned[2])
    if spelled.startswith(("%y%m%d", "%Y%m%d")) and kind == "date":
        return try_cast(_compact_as_iso(text, short_year=spelled[1] == "y"), to)
    parsed: Node = sql.cast(
        exp.StrToTime(this=text, format=sql.value(spelled), safe=True), "TIMESTAMP"
    )
    if "%y" in spelled:
        too_late = exp.GTE(
            this=exp.Extract(this=exp.var("YEAR"), expression=parsed.copy()),
            expression=sql.value(2000 + CENTURY_PIVOT),
        )
        century = exp.Interval(this=sql.value("100"), unit=exp.var("YEAR"))
        parsed = sql.case([(too_late, exp.Sub(this=parsed.copy(), expression=century))], parsed)
    return parsed if kind == "timestamp" else sql.cast(parsed, to)


def _milliseconds(number: Node, spelled: str) -> Node:
    """A count of days, seconds or finer units, as milliseconds since 1970."""
    if spelled in EPOCHS:
        is_date = exp.Between(
            this=number.copy(), low=sql.value(1), high=sql.value(1e11 * EPOCHS[spelled])
        )
        scaled = exp.Div(this=number, expression=sql.value(EPOCHS[spelled] / 1000), typed=True)
        return sql.cast(exp.Round(this=sql.case([(is_date, scaled)])), "BIGINT")
    if spelled == SERIAL:
        days = exp.Paren(this=exp.Sub(this=number, expression=sql.value(_SERIAL_OF_1970)))
        number = exp.Mul(this=days, expression=sql.value(86_400))
    return exp.Mul(this=sql.cast(exp.Round(this=number), "BIGINT"), expression=sql.value(1000))


def _in_utc(local: Node, zone: str) -> Node:
    """`zone` is the minutes east of Greenwich, or a name such as `Europe/Paris`."""
    if "/" in zone:
        return exp.ConvertTimezone(
            source_tz=sql.value(zone), target_tz=sql.value("UTC"), timestamp=local
        )
    minutes = exp.Interval(this=sql.value(zone.lstrip("-")), unit=exp.var("MINUTE"))
    return (exp.Add if zone.startswith("-") else exp.Sub)(this=local, expression=minutes)


def _compact_as_iso(text: Node, *, short_year: bool) -> Node:
    """Spelled out with SUBSTRING, which every database has, unlike a date parser."""

    def piece(start: int, length: int) -> Node:
        return exp.Substring(this=text.copy(), start=sql.value(start), length=sql.value(length))

    if not short_year:
        return sql.joined(piece(1, 4), "-", piece(5, 2), "-", piece(7, 2))
    # An integer has lost the zeros that begin the years 2000 to 2009.
    text = _padded(text, 6)
    is_old = exp.GTE(this=piece(1, 2), expression=sql.value(str(CENTURY_PIVOT)))
    century = sql.case([(is_old, sql.value("19"))], sql.value("20"))
    return sql.joined(century, piece(1, 2), "-", piece(3, 2), "-", piece(5, 2))
