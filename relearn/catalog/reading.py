"""Reads stored columns as what they mean, without changing the table.

A reading is empty (as stored), `integer`, `real`, `text`, `padded:WIDTH`, `date:FORMATS`,
`timestamp:FORMATS`, `null:TYPE`, `position`, `spelled:JSON`, `binned:JSON`,
or a truth as `boolean` or as `bit` (1 or 0). `catalog.rows` adds `borrowed:JSON`.
`integer:WORDS` and `real:WORDS` list further words for a missing value.
Formats and words are separated by `|`.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping, Sequence

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import DataType
from relearn.backends.sql import Node
from relearn.catalog.dates import CENTURY_PIVOT, EPOCH, ISO, ISO_WITH_ZONE, SERIAL
from relearn.logic.values import PADDED_NUMBER

POSITION = "position"
"""The reading of a column that is not stored: the row's place in its table, from 1."""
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
_SERIAL_OF_1970 = 25_569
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


def read_column(name: str, reading: Iterable[tuple[str, str]], source: str | None = None) -> Node:
    """A table's column, converted if `reading` lists it."""
    return converted(sql.column(name, source), dict(reading).get(name, ""))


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


def try_cast(node: Node, type_name: str) -> Node:
    return exp.TryCast(this=node, to=exp.DataType(this=exp.DataType.Type[type_name]))


def converted(node: Node, how: str) -> Node:
    """The value of a stored column under a reading. What cannot be read so is NULL."""
    kind, _, detail = how.partition(":")
    if not kind:
        return node
    if kind == POSITION:
        rows_so_far = exp.WindowSpec(
            kind="ROWS", start="UNBOUNDED", start_side="PRECEDING", end="CURRENT ROW"
        )
        return exp.Window(this=sql.count_rows(), spec=rows_so_far)
    if kind == "null":
        return sql.cast(exp.Null(), SQL_TYPES[detail])
    if kind == "spelled":
        text = sql.cast(node, "TEXT")
        changes = (
            (exp.EQ(this=text.copy(), expression=sql.value(held)), sql.value(meant))
            for held, meant in json.loads(detail).items()
        )
        return sql.case(changes, text)
    if kind == "binned":
        return _bin_label(node, *json.loads(detail))
    if kind in ("boolean", "bit"):
        return _truth(node, bool if kind == "boolean" else int)
    if kind in ("text", "padded"):
        # A key of 7.0 is spelled 7.
        text = sql.cast(sql.cast(node, "BIGINT") if detail else node, "TEXT")
        return _padded(text, int(detail)) if kind == "padded" else text
    words = detail.split("|") if detail and kind in ("integer", "real") else []
    text = _unless_blank(exp.Trim(this=sql.cast(node, "TEXT")), words)
    if kind == "integer":
        exact = exp.DataType.build("DECIMAL(38, 4)")
        return sql.cast(exp.TryCast(this=text, to=exact), "BIGINT")
    if kind == "real":
        return try_cast(text, "DOUBLE")
    return moment(text, how)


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
    return sql.case([(is_short, _joined(zeros, text.copy()))], text)


def _joined(*parts: Node) -> Node:
    text, *rest = (sql.value(part) if isinstance(part, str) else part for part in parts)
    for part in rest:
        text = exp.DPipe(this=text, expression=part)
    return text


def _moment(text: Node, spelled: str, kind: str) -> Node:
    to = SQL_TYPES[kind]
    if spelled == ISO:
        return try_cast(text, to)
    if spelled == ISO_WITH_ZONE:
        return sql.cast(try_cast(text, "TIMESTAMPTZ"), to)
    if spelled in (SERIAL, EPOCH):
        seconds = try_cast(text, "DOUBLE")
        if spelled == SERIAL:
            days = exp.Paren(this=exp.Sub(this=seconds, expression=sql.value(_SERIAL_OF_1970)))
            seconds = exp.Mul(this=days, expression=sql.value(86_400))
        whole = exp.Mul(
            this=sql.cast(exp.Round(this=seconds), "BIGINT"), expression=sql.value(1000)
        )
        return sql.cast(
            exp.UnixToTime(this=exp.Paren(this=whole), scale=exp.UnixToTime.MILLIS.copy()), to
        )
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


def _compact_as_iso(text: Node, *, short_year: bool) -> Node:
    """Spelled out with SUBSTRING, which every database has, unlike a date parser."""

    def piece(start: int, length: int) -> Node:
        return exp.Substring(this=text.copy(), start=sql.value(start), length=sql.value(length))

    if not short_year:
        return _joined(piece(1, 4), "-", piece(5, 2), "-", piece(7, 2))
    # An integer has lost the zeros that begin the years 2000 to 2009.
    text = _padded(text, 6)
    is_old = exp.GTE(this=piece(1, 2), expression=sql.value(str(CENTURY_PIVOT)))
    century = sql.case([(is_old, sql.value("19"))], sql.value("20"))
    return _joined(century, piece(1, 2), "-", piece(3, 2), "-", piece(5, 2))
