"""Reads a time by a `strptime` format, with a regular expression and portable SQL.

The engines' own parsers stop at text that does not fit, depend on the session's time zone, and
each have format codes of their own. Here the fields are cut out and put in ISO order instead.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.errors import RelearnError

MONTHS = "janfebmaraprmayjunjulaugsepoctnovdec"

_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_MONTH_ENDINGS = "(?:uary|ruary|ch|il|e|y|ust|tember|ober|ember)?"
_FIELDS = {
    "%Y": "([0-9]{4})",
    "%y": "([0-9]{2})",
    "%m": "(1[0-2]|0?[1-9])",
    "%d": "([12][0-9]|3[01]|0?[1-9])",
    "%H": "(2[0-3]|[01]?[0-9])",
    "%I": "(1[0-2]|0?[1-9])",
    "%M": "([0-5]?[0-9])",
    "%S": "([0-5]?[0-9])",
    "%f": "([0-9]{1,6})",
    "%n": "([0-9]{1,6})[0-9]{0,3}",
    "%p": "([ap])m",
    "%b": f"({_MONTH})",
    "%B": f"({_MONTH}){_MONTH_ENDINGS}",
    "%z": "([-+][0-9]{2}(?::?[0-9]{2})?)",
}
_SAME_AS = {"%n": "%f", "%B": "%b"}
_SKIPPED = {"%a": "[a-z]{3}", "%A": "[a-z]{3,6}day", "%%": "%"}

_YEAR = "([1-9][0-9]{3}|0[1-9][0-9]{2}|00[1-9][0-9]|000[1-9])"
_FOURS = "(0[48]|[2468][048]|[13579][26])"
_LEAP_YEAR = f"([0-9]{{2}}{_FOURS}|{_FOURS}00)"
_DAY_OF_YEAR = (
    "((0?[1-9]|1[0-2])-(0?[1-9]|1[0-9]|2[0-8])|(0?[13-9]|1[0-2])-(29|30)|(0?[13578]|1[02])-31)"
)
_ZONE = "([Zz]|UTC|[-+](0[0-9]|1[0-4])(:?[0-5][0-9])?)"
_TIME = rf"([ T]([01]?[0-9]|2[0-3]):[0-5]?[0-9](:[0-5]?[0-9](\.[0-9]+)?)? ?{_ZONE}?)?"
VALID_TIME = f"({_YEAR}-{_DAY_OF_YEAR}|{_LEAP_YEAR}-0?2-29){_TIME}"
"""An ISO date, with or without a time, that the calendar has."""
CLOCK_READING = "[0-9]+-[0-9]+-[0-9]+(?:[ T][0-9:.]+)?"
"""Such a time without its zone."""


class TimePattern(NamedTuple):
    """A regular expression, and the format code that each of its groups captures."""

    regex: str
    codes: tuple[str, ...]


_ISO = "(?i)^%Y-%m-%d(?:[ t]%H:%M(?::%S(?:[.]%n)?)? ?(?:z|utc|gmt|%z)?)?$"
ISO_PATTERN = TimePattern(
    re.sub("%.", lambda code: _FIELDS[code[0]], _ISO),
    ("%Y", "%m", "%d", "%H", "%M", "%S", "%f", "%z"),
)


def format_parts(spelled: str) -> list[str]:
    """A format's codes, and the pieces of text between them.

    >>> format_parts("%-d.%m.%Y at %H")
    ['%d', '.', '%m', '.', '%Y', ' at ', '%H']
    """
    return re.findall(r"%.|[^%]+", spelled.replace("%-", "%").replace("%e", "%d"))


def unknown_code(code: str, spelled: str, engine: str) -> RelearnError:
    return RelearnError(
        f"{engine} cannot read the {code} in dates spelled {spelled}. Store them as dates, or as "
        "2024-12-31, and learn again."
    )


def pattern_of(spelled: str, engine: str) -> TimePattern:
    """The pattern of a format. `engine` is for the message if it has a code that we lack."""
    pieces, codes = [], []
    for part in format_parts(spelled):
        if part in _FIELDS:
            pieces.append(_FIELDS[part])
            codes.append(_SAME_AS.get(part, part))
        elif part in _SKIPPED:
            pieces.append(_SKIPPED[part])
        elif part.startswith("%"):
            raise unknown_code(part, spelled, engine)
        else:
            escaped = re.sub(r"[.*+?(){}|$\[\]^\\]", r"\\\g<0>", part)
            pieces.append(re.sub(" +", " +", escaped))
    return TimePattern(f"(?i)^{''.join(pieces)}$", tuple(codes))


def with_only_group(regex: str, number: int) -> str:
    """The expression with no group but this one, from 1.

    >>> with_only_group("(a)(?:-)(b)", 2)
    '(?:a)(?:-)(b)'
    """
    numbers = itertools.count(1)
    return re.sub(r"(?<!\\)\((?!\?)", lambda _: "(" if next(numbers) == number else "(?:", regex)


def timestamp_of(pattern: TimePattern, group: Callable[[int], Node]) -> Node:
    """The time in UTC, or NULL. `group` gives what a group captured, from 1, or else NULL."""

    def field(code: str) -> Node:
        return group(pattern.codes.index(code) + 1) if code in pattern.codes else None

    def field_or(code: str, usual: str) -> Node:
        found = field(code)
        return sql.value(usual) if found is None else found

    def clock(code: str) -> Node:
        """ISO times may stop short, so a group of the clock may have captured nothing."""
        found = field(code)
        if found is None:
            return sql.value("00")
        return found if pattern is not ISO_PATTERN else sql.coalesce(found, sql.value("00"))

    # Reading puts a two-digit year in its century afterwards.
    year = sql.joined("20", field("%y")) if "%y" in pattern.codes else field_or("%Y", "1900")
    month = _month_number(field("%b")) if "%b" in pattern.codes else field_or("%m", "01")
    hour = _hour_of_day(field("%I"), field("%p")) if "%I" in pattern.codes else clock("%H")
    day = sql.joined(year, "-", month, "-", field_or("%d", "01"))
    text = sql.joined(day, " ", hour, ":", clock("%M"), ":", clock("%S"), ".", clock("%f"))
    local = exp.TryCast(this=text, to=exp.DataType(this=exp.DataType.Type.TIMESTAMP))
    if "%z" not in pattern.codes:
        return local
    minutes = sql.coalesce(_offset_minutes(lambda: field("%z")), sql.value(0))
    minute = exp.Interval(this=sql.value("1"), unit=exp.var("MINUTE"))
    return exp.Paren(this=exp.Sub(this=local, expression=exp.Mul(this=minutes, expression=minute)))


def _month_number(name: Node) -> Node:
    numbers = ((sql.value(MONTHS[3 * k : 3 * k + 3]), sql.value(f"{k + 1:02}")) for k in range(12))
    number = sql.case(numbers)
    number.set("this", exp.Lower(this=name))
    return number


def _hour_of_day(hour: Node, half: Node) -> Node:
    total: Node = exp.Mod(this=sql.cast(hour, "INT"), expression=sql.value(12))
    if half is not None:
        is_late = exp.EQ(this=exp.Lower(this=half), expression=sql.value("p"))
        total = exp.Add(this=total, expression=sql.case([(is_late, sql.value(12))], sql.value(0)))
    return sql.cast(total, "TEXT")


def _offset_minutes(offset: Callable[[], Node]) -> Node:
    """From `+02`, `+0230` or `-02:30`."""

    def piece(text: Node, start: int, length: int) -> Node:
        return exp.Substring(this=text, start=sql.value(start), length=sql.value(length))

    padded = sql.joined(sql.call("REPLACE", offset(), ":", ""), "00")
    hours = exp.Mul(this=sql.cast(piece(offset(), 1, 3), "INT"), expression=sql.value(60))
    signed_minutes = sql.joined(piece(offset(), 1, 1), piece(padded, 4, 2))
    return exp.Add(this=hours, expression=sql.cast(signed_minutes, "INT"))


def with_times_by_pattern(
    tree: Node, engine: str, read: Callable[[Node, TimePattern], Node]
) -> Node:
    """Have `read` parse each time that has a format, or may have a zone. Changes the tree."""
    for node in reversed(list(tree.find_all(exp.StrToTime, exp.TryCast))):
        if isinstance(node, exp.StrToTime):
            node.replace(read(node.this, pattern_of(node.args["format"].name, engine)))
        elif node.to.is_type("TIMESTAMPTZ"):
            node.replace(read(node.this, ISO_PATTERN))
    return tree
