"""Recognises the usual spellings of a column's dates. `rare.py` has the others."""

from __future__ import annotations

import calendar
import re
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from relearn.catalog import names

ISO = "iso"
ISO_WITH_ZONE = "iso-zone"
SERIAL = "serial"
"""Days since 30 December 1899, as spreadsheets count them."""
EPOCH = "epoch"
"""Seconds since 1970."""
EPOCHS = {"epoch-s": 1, "epoch-ms": 10**3, "epoch-us": 10**6, "epoch-ns": 10**9}
"""Units since 1970, with how many make a second. Under these, 0 stands for no date."""
CENTURY_PIVOT = 40
"""Two-digit years from this one up are 19xx, and the others 20xx."""

_MONTHS = "january february march april may june july august september october november december"
MONTH_NUMBERS = {
    spelling: number
    for number, month in enumerate(_MONTHS.split(), 1)
    for spelling in (month, month[:3])
}
_TIME = re.compile(
    r"(?P<gap>T|,? +)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?P<second>:\d\d)?(?P<fraction>\.\d{1,9})?"
    r"(?P<half> ?[AaPp][Mm])?(?P<zone> ?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?))?$"
)
_THREE_PARTS = re.compile(
    r"(\d{1,4}|[A-Za-z]{3,9})([-/. ] ?)(\d{1,2}|[A-Za-z]{3,9})([-/., ] ?)(\d{1,4})(\.?)"
)
_DATE_WORDS = frozenset(
    [
        "date",
        "dates",
        "day",
        "dt",
        "time",
        "timestamp",
        "datum",
        "fecha",
        "data",
        "dob",
        "birthday",
        "when",
        "on",
        "at",
        "since",
        "issued",
        "created",
        "updated",
        "opened",
        "closed",
        "joined",
        "start",
        "end",
    ]
)
_MOMENT_WORDS = frozenset(
    ["at", "on", "timestamp", "ts", "time", "datetime", "datum", "fecha", "dob"]
)
_PAST_EVENTS = frozenset(
    ["created", "updated", "issued", "opened", "closed", "placed", "shipped", "joined"]
)


class DateSpelling(NamedTuple):
    order: str
    """`ymd`, `dmy` or `mdy`, where the digits alone had to tell; otherwise empty."""
    formats: tuple[str, ...]
    has_time: bool

    @property
    def reading(self) -> str:
        return f"{'timestamp' if self.has_time else 'date'}:{'|'.join(self.formats)}"


def is_date_name(column: str) -> bool:
    return names.has_word(column, _DATE_WORDS) or "date" in names.squashed(column)


def _is_day(year: str, month: str, day: str) -> bool:
    number = int(month) if month.isdigit() else MONTH_NUMBERS.get(month.lower(), 0)
    if not (year.isdigit() and len(year) in (2, 4) and day.isdigit() and 1 <= number <= 12):
        return False
    last = 28 if int(day) <= 28 else calendar.monthrange(2000 + int(year) % 400, number)[1]
    return 1 <= int(day) <= last and (len(year) == 2 or int(year) > 0)


def day_formats(text: str) -> Iterator[tuple[str, str]]:
    """Each order and format under which `text` is a day."""
    if text.isascii() and text.isdigit():
        if len(text) == 8 and "18" <= text[:2] <= "21" and _is_day(text[:4], text[4:6], text[6:]):
            yield "", "%Y%m%d"
        elif len(text) == 6 and _is_day(text[:2], text[2:4], text[4:]):
            yield "", "%y%m%d"
        return
    match = _THREE_PARTS.fullmatch(text)
    if match is None:
        return
    first, gap, second, other_gap, third, end = match.groups()
    for order in ("ymd", "dmy", "mdy"):
        part = dict(zip(order, (first, second, third), strict=True))
        if not _is_day(part["y"], part["m"], part["d"]) or len(part["d"]) > 2:
            continue
        named = not part["m"].isdigit()
        short_year = len(part["y"]) == 2
        if (not named and gap != other_gap) or (order == "ymd" and short_year and named):
            continue
        if order == "mdy" and gap.startswith(".") and not named:  # Nobody writes 12.31.2020.
            continue
        code = {
            "y": "%y" if short_year else "%Y",
            "m": ("%b" if len(part["m"]) == 3 else "%B") if named else "%m",
            "d": "%d",
        }
        certain = named or (order == "ymd" and not short_year)
        spelled = f"{code[order[0]]}{gap}{code[order[1]]}{other_gap}{code[order[2]]}{end}"
        yield "" if certain else order, spelled


@lru_cache(maxsize=1 << 12)  # Many times share a day.
def _day_formats(text: str) -> tuple[tuple[str, str], ...]:
    return tuple(day_formats(text))


@lru_cache(maxsize=1 << 14)
def usual_formats(text: str) -> tuple[dict[str, str], bool]:
    """The format of one value under each order that fits it, and whether it is past midnight."""
    time = _TIME.search(text)
    if time is None:
        return {o: ISO if f == "%Y-%m-%d" else f for o, f in _day_formats(text)}, False
    if int(time["hour"]) > 23 or int(time["minute"]) > 59:
        return {}, False
    half, zone = time["half"] or "", time["zone"] or ""
    clock = f"{time['gap']}{'%I' if half else '%H'}:%M{':%S' if time['second'] else ''}"
    clock += (".%f" if time["fraction"] else "") + (f"{half[:-2]}%p" if half else "")
    if zone[-1:].isalpha():
        clock += zone
    elif zone:
        clock += " %z" if zone.startswith(" ") else "%z"
    found = {}
    for order, day in _day_formats(text[: time.start()]):
        is_iso = day == "%Y-%m-%d" and time["gap"] in ("T", " ") and not half and " " not in zone
        is_iso &= bool(time["second"] or not zone)  # DuckDB 1.5 takes a zone only after seconds.
        found[order] = (ISO_WITH_ZONE if zone[1:] else ISO) if is_iso else day + clock
    midnight = not re.search("[1-9]", time[0]) or re.fullmatch(r"\D+12[:0]+ ?[Aa][Mm]", time[0])
    return found, not midnight


def date_spellings(values: Iterable[str], column: str = "") -> list[DateSpelling]:
    """The ways in which all the values can be dates: none, one, or several if they are ambiguous.

    >>> [way.order for way in date_spellings(["01/02/2024", "03/04/2024"])]
    ['dmy', 'mdy']
    >>> date_spellings(["01/02/2024", "13/04/2024"])[0].formats
    ('%d/%m/%Y',)
    """
    texts = list(values)
    if texts and is_surely_date_name(column) and (counted := _counted_days(texts, column)):
        return [counted]
    return spellings_from(texts, usual_formats, column)


def spellings_from(
    texts: list[str], formats_of: Callable[[str], tuple[dict[str, str], bool]], column: str
) -> list[DateSpelling]:
    """The orders of day and month that fit every value, each with all the formats that it needs."""
    formats: dict[str, set[str]] = {"ymd": set(), "dmy": set(), "mdy": set()}
    has_time = needs_order = False
    for text in texts:
        found, timed = formats_of(text)
        has_time |= timed
        needs_order |= "" not in found
        for order in list(formats):
            if spelled := found.get("", found.get(order)):
                formats[order].add(spelled)
            else:
                del formats[order]
        if not formats:
            return []
    if not texts or (all(text.isdigit() for text in texts) and not _digits_date(texts, column)):
        return []
    if len(formats) > 1 and not any("-" in spelled for spelled in formats.get("ymd", ())):
        formats.pop("ymd", None)  # 05/03/21 is not read year first.
    dotted = all(spelled == "%d.%m.%y" for spelled in formats.get("dmy", {""}))
    if dotted and any(len(text) < 8 for text in texts) and not is_date_name(column):
        return []  # Version numbers, such as 1.2.10.
    # A two-digit year goes first: %Y would take 21 for the year 21.
    ways = [
        DateSpelling(order, tuple(sorted(found, key=lambda f: ("%y" not in f, f))), has_time)
        for order, found in formats.items()
    ]
    return ways if needs_order else [ways[0]._replace(order="")]


def is_surely_date_name(column: str) -> bool:
    """Whether a name is reason enough to take bare numbers for dates."""
    last = names.words(column)[-1:]
    is_date = "date" in names.words(column) or names.squashed(column).endswith("date")
    return is_date or (bool(last) and (last[0] in _MOMENT_WORDS or last[0] in _PAST_EVENTS))


def _counted_days(texts: list[str], column: str) -> DateSpelling | None:
    """Numbers that only a column's name shows to be dates."""
    if not all(re.fullmatch(r"[0-9]{3,10}(\.[0-9]+)?", text) for text in texts):
        return None
    numbers = [float(text) for text in texts]
    low, high = min(numbers), max(numbers)
    # As a number, 050705 has lost its zero.
    days = (text.zfill(6) for text in texts)
    if high > 10101 and all(len(t) == 6 and _is_day(t[:2], t[2:4], t[4:]) for t in days):
        return DateSpelling("", ("%y%m%d",), False) if min(map(len, texts)) < 6 else None
    if low >= 15_000 and high <= 60_000 and "time" not in names.words(column):
        return DateSpelling("", (SERIAL,), any("." in text for text in texts))
    is_hourly = all(len(text) == 10 and _is_day(text[:4], text[4:6], text[6:8]) for text in texts)
    return DateSpelling("", (EPOCH,), True) if low >= 3e8 and high < 4e9 and not is_hourly else None


def _digits_date(texts: list[str], column: str) -> bool:
    """Whether numbers that could all be days are days, rather than keys, amounts or months."""
    if len({len(text) for text in texts}) > 1 or names.is_key_name(column):
        return is_date_name(column) and len({len(text) for text in texts}) == 1
    if all(len(t) == 6 and t[:2] in ("19", "20") and t[4:] <= "12" for t in texts):
        return False
    return is_date_name(column) or (len(set(texts)) >= 12 and len({t[:-2] for t in texts}) >= 3)


def settled(ways: list[DateSpelling], order: str | None) -> DateSpelling | None:
    """The one spelling that the values, or else the given order, leave."""
    if len(ways) == 1:
        return ways[0]
    return next((way for way in ways if way.order == order), None)
