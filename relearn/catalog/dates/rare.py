"""Recognises the rarer spellings of dates, and columns of dates with a few unreadable cells.

These are mail and log stamps, Oracle's, DB2's and SAS's, digits without separators, zone names,
months, and fractions of a second since 1970. Files keep such a column as it is, and it is converted
where it is read, so that a model which took it for text or numbers still can.
"""

from __future__ import annotations

import calendar
import re
from collections.abc import Sequence
from functools import lru_cache

from relearn.backends.time_zones import zone_names
from relearn.catalog import names
from relearn.catalog.dates.usual import (
    EPOCHS,
    MONTH_NUMBERS,
    DateSpelling,
    date_spellings,
    day_formats,
    is_date_name,
    is_surely_date_name,
    spellings_from,
    usual_formats,
)

_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_WEEKDAY_CODES = {day[:n]: code for day in _WEEKDAYS.split() for n, code in ((9, "%A"), (3, "%a"))}
_ZONE_HOURS = {
    **dict.fromkeys(("Z", "UT", "UTC", "GMT", "WET"), 0),
    "EST": -5,
    "EDT": -4,
    "CST": -6,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
    "AKST": -9,
    "AKDT": -8,
    "HST": -10,
    "AST": -4,
    "ADT": -3,
    "BRT": -3,
    "BST": 1,
    "WEST": 1,
    "CET": 1,
    "CEST": 2,
    "MEZ": 1,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
    "MSK": 3,
    "SAST": 2,
    "IST": 5.5,
    "SGT": 8,
    "HKT": 8,
    "JST": 9,
    "KST": 9,
    "AWST": 8,
    "ACST": 9.5,
    "AEST": 10,
    "AEDT": 11,
    "NZST": 12,
    "NZDT": 13,
}
"""Where a name has several meanings, such as CST, BST or IST, the commonest."""

_CLOCK = (
    r"(?P<hour>[01]?\d|2[0-3])(?P<mark>[:.])[0-5]\d(?P<second>(?P=mark)[0-5]\d)?"
    r"(?P<fraction>[.,]\d{1,9})?(?P<half> ?[AaPp][Mm]\b)?"
)
_ZONE = (
    r"(?P<zone_gap> ?)(?:(?P<base>GMT|UTC)?(?P<offset>[+-]\d\d(?::?\d\d)?)"
    r"(?P<remark> \([A-Za-z ]+\))?|(?P<zone>[A-Z]{1,4}|[A-Za-z]+/[\w/+-]+))"
)
_STAMP = re.compile(rf"(?P<day>.+?)(?P<gap>T|,? +|[:_-]){_CLOCK}(?:{_ZONE})?", re.ASCII)
_YEAR_LAST = re.compile(
    rf"(?P<month>[A-Za-z]{{3}})(?P<gap> +)(?P<day>\d\d?) {_CLOCK}(?:{_ZONE})? (?P<year>\d{{4}})",
    re.ASCII,
)
_COMPACT = re.compile(
    rf"(?P<day>\d{{8}})(?P<gap>[T _-]?)(?P<clock>(?:[01]\d|2[0-3])(?:[0-5]\d){{0,2}})(?:{_ZONE})?",
    re.ASCII,
)
_MONTH = re.compile(
    r"(?P<year>(?:19|20)\d\d)(?P<gap>[-/M]?)(?P<month>0[1-9]|1[0-2])"
    r"|(?P<first>0?[1-9]|1[0-2]|[A-Za-z]{3,9})(?P<mark>[-/ ])(?P<last>(?:19|20)?\d\d)",
    re.ASCII,
)
_NO_DATE = re.compile(r"[-0/.: T]+|-1|9+")
"""What programs write where there is no date, such as MySQL's 0000-00-00."""
_PERIOD_WORDS = frozenset({"month", "period", "ym", "yyyymm", "yearmonth"})
_STAMP_WORDS = frozenset({"epoch", "unix", "unixtime", "timestamp", "stamp", "ts", "sent", "asof"})
_READABLE_PER_UNREADABLE = 10
"""With fewer dates than this for each other value, it is a column of text that mentions dates."""
_SECONDS = (3e8, 4e9)
"""From 1979 to 2096. Counts of finer units are a thousand times as large, so they cannot mix."""


def names_a_month(column: str) -> bool:
    return names.has_word(column, _PERIOD_WORDS)


def may_count_time(column: str) -> bool:
    """Whether a name is reason enough to take long numbers for times, as `created_ms` is."""
    bare = re.sub(r"_(ms|millis|us|micros|ns|nanos|utc|gmt)$", "", names.snake(column))
    return is_surely_date_name(bare) or names.has_word(bare, _STAMP_WORDS)


def is_month_format(spelled: str) -> bool:
    return "%" in spelled and "%d" not in spelled and "%j" not in spelled


def read_dates(values: Sequence[str], column: str) -> tuple[list[DateSpelling], list[str]]:
    """As `date_spellings`, but for every known spelling, and with the values that are no dates.

    >>> ways, unreadable = read_dates(["Tue, 5 Mar 2024 09:00:00 EST", "0000-00-00"], "sent")
    >>> ways[0].formats, unreadable
    (('%a, %d %b %Y %H:%M:%S EST@-300',), ['0000-00-00'])
    """
    if ways := date_spellings(values, column):
        return ways, []
    filled = [text for text in values if not _NO_DATE.fullmatch(text)]
    if filled and all(map(_is_number, filled)):
        return _numbered(filled, column), sorted(set(values) - set(filled))
    readable = [text for text in filled if not text.isdigit() and _formats(text)[0]]
    few = 2 * is_surely_date_name(column)
    if len(filled) - len(readable) > max(len(readable) // _READABLE_PER_UNREADABLE, few):
        return [], []
    ways = date_spellings(readable, column) or spellings_from(readable, _formats, column)
    is_monthly = bool(ways) and any(map(is_month_format, ways[0].formats))
    if is_monthly and not (names_a_month(column) or is_date_name(column)):
        return [], []  # 2011-12 may be a season, and Mar-24 a batch.
    return ways, sorted(set(values) - set(readable))


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[0-9]+(\.[0-9]*)?([eE]\+?[0-9]{1,2})?", text))


def _numbered(texts: list[str], column: str) -> list[DateSpelling]:
    """Digits are a date only under a name that says so."""
    is_month = names_a_month(column) and all(len(t) == 6 and _MONTH.fullmatch(t) for t in texts)
    if is_month:
        return [DateSpelling("", ("%Y%m",), False)]
    if not may_count_time(column):
        return []
    if len(set(map(len, texts))) == 1 and all(_compact(text) for text in texts):
        return [DateSpelling("", (str(_compact(texts[0])),), True)]
    low, high = min(map(float, texts)), max(map(float, texts))
    for spelled, per_second in EPOCHS.items():
        if low / per_second >= _SECONDS[0] and high / per_second < _SECONDS[1]:
            return [DateSpelling("", (spelled,), True)]
    ways = date_spellings(texts, column)
    return [way for way in ways if "%" in way.formats[0]]  # A spreadsheet's day 0 would be 1899.


@lru_cache(maxsize=1 << 14)
def _formats(text: str) -> tuple[dict[str, str], bool]:
    """The format of one value under each order that fits it, and whether it has a time of day."""
    found, has_time = usual_formats(text)
    if found:
        return found, has_time
    weekday = re.match(r"([A-Za-z]+)(,? +)", text)
    if weekday and weekday[1].lower() in _WEEKDAY_CODES:
        prefix, text = _WEEKDAY_CODES[weekday[1].lower()] + weekday[2], text[weekday.end() :]
    else:
        prefix = ""
    if spelled := _compact(text) or _year_last(text):
        return {"": prefix + spelled}, True
    if (match := _STAMP.fullmatch(text)) and (zone := _zone(match)):
        rest = match["gap"] + _clock(match) + "".join(zone)
        return {order: prefix + day + rest for order, day in _days(match["day"]).items()}, True
    return {order: prefix + day for order, day in (_days(text) or _month(text)).items()}, False


def _days(text: str) -> dict[str, str]:
    packed = re.fullmatch(r"(\d\d?)([A-Za-z]{3})(\d\d|\d{4})", text)  # As SAS has it: 05MAR2024.
    if packed:
        return {
            order: day.replace("-", "") for order, day in day_formats("-".join(packed.groups()))
        }
    return dict(day_formats(text))


def _month(text: str) -> dict[str, str]:
    match = _MONTH.fullmatch(text)
    if match is None:
        return {}
    if match["year"]:
        return {"": f"%Y{match['gap']}%m"}
    year = "%Y" if len(match["last"]) == 4 else "%y"
    if match["first"].isdigit():
        return {"": f"%m{match['mark']}%Y"} if year == "%Y" else {}
    month = "%b" if len(match["first"]) == 3 else "%B"
    return {"": month + match["mark"] + year} if match["first"].lower() in MONTH_NUMBERS else {}


def _compact(text: str) -> str | None:
    match = _COMPACT.fullmatch(text)
    if match is None or not _days(match["day"]) or not (zone := _zone(match)):
        return None
    return f"%Y%m%d{match['gap']}{'%H%M%S'[: len(match['clock'])]}{''.join(zone)}"


def _year_last(text: str) -> str | None:
    """As C, Java and Unix's `date` print it: `Mar  5 09:00:00 EST 2024`."""
    match = _YEAR_LAST.fullmatch(text)
    month = MONTH_NUMBERS.get(match["month"].lower()) if match else None
    if match is None or month is None or not (zone := _zone(match)):
        return None
    is_day = 1 <= int(match["day"]) <= calendar.monthrange(2000, month)[1]
    return f"%b{match['gap']}%d {_clock(match)}{zone[0]} %Y{zone[1]}" if is_day else None


def _clock(match: re.Match[str]) -> str:
    mark, half, fraction = match["mark"], match["half"] or "", match["fraction"] or ""
    clock = f"{'%I' if half else '%H'}{mark}%M" + (f"{mark}%S" if match["second"] else "")
    if fraction:
        clock += fraction[0] + ("%f" if len(fraction) <= len(".123456") else "%n")
    return clock + (f"{half[:-2]}%p" if half else "")


def _zone(match: re.Match[str]) -> tuple[str, str] | None:
    """The zone's part of a format, and the ending that says how to get from it to UTC."""
    gap, name = match["zone_gap"] or "", match["zone"]
    if match["offset"]:
        return f"{gap}{match['base'] or ''}%z{match['remark'] or ''}", ""
    if name in _ZONE_HOURS:
        minutes = round(60 * _ZONE_HOURS[name])
        return gap + name, f"@{minutes}" if minutes else ""
    if name:
        return (gap + name, f"@{name}") if "/" in name and name in zone_names() else None
    return "", ""
