"""Lengths of time, such as `28d`, and the moments that they are counted from."""

from __future__ import annotations

import calendar
import datetime
import math
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from relearn.backends.time_zones import time_zone
from relearn.catalog.dates.rare import read_dates
from relearn.catalog.dates.usual import CENTURY_PIVOT
from relearn.errors import RelearnError

Moment: TypeAlias = Any
"""A `datetime` without a zone, or a number where time is a number, such as a season."""

Unit: TypeAlias = Literal["h", "d", "w", "mo", "y", ""]

_NOUNS: dict[Unit, str] = {"h": "hour", "d": "day", "w": "week", "mo": "month", "y": "year"}
_UNITS: dict[str, Unit] = {
    spelling: unit for unit, noun in _NOUNS.items() for spelling in (unit, noun, f"{noun}s")
}
_UNITS[""] = ""
_DAYS = {"h": 1 / 24, "d": 1, "w": 7, "mo": 365.25 / 12, "y": 365.25, "": 1}
_IN_SQL = {"h": (1, "HOUR"), "d": (1, "DAY"), "w": (7, "DAY"), "mo": (1, "MONTH")}
_IN_SQL["y"] = (12, "MONTH")
_SPAN = re.compile(r"\s*([0-9]{1,15}(?:\.[0-9]{1,9})?)\s*([a-z]*)\s*")
_LONGEST_DAYS = 200 * 366
"""Anything longer is a slip of the hand, and may run off the calendar."""


@dataclass(frozen=True)
class Span:
    """A length of time. It has no unit where time is a number.

    >>> Span.parse("1mo").after(datetime.datetime(2024, 1, 31))
    datetime.datetime(2024, 2, 29, 0, 0)
    """

    count: int | float
    unit: Unit

    @classmethod
    def parse(cls, text: object, role: str = "A length of time") -> Span:
        """`role` says in messages what the text was given as, such as `--horizon`."""
        match = _SPAN.fullmatch(span_text(text).lower())
        if match is None or match[2] not in _UNITS:
            raise RelearnError(
                f"{role} is a length such as 28d, not {text!r}. The units are h, d, w, mo and y; "
                "where time is a number, give a bare number."
            )
        count, unit = float(match[1]), _UNITS[match[2]]
        if unit and not count.is_integer():
            raise RelearnError(f"{role} takes whole units, not {text!r}. Use a smaller unit.")
        if unit and count * _DAYS[unit] > _LONGEST_DAYS:
            raise RelearnError(f"{role} is over 200 years: {text!r}. Give a shorter one.")
        return cls(int(count) if count.is_integer() else count, unit)

    def __str__(self) -> str:
        return f"{self.count}{self.unit}"

    @property
    def words(self) -> str:
        """What follows "the next" or "the last": `28 days`, `month`, `3 periods`."""
        noun = _NOUNS.get(self.unit, "period")
        return noun if self.count == 1 else f"{self.count} {noun}s"

    @property
    def counted(self) -> str:
        """`28 days`, `1 month`."""
        return f"{self.count} {self.words.split()[-1]}"

    @property
    def days(self) -> float:
        """The length in days, taking a month at its mean. A bare number stays as it is."""
        return self.count * _DAYS[self.unit]

    @property
    def in_sql_units(self) -> tuple[int, str]:
        """The same length in a unit that every database has: HOUR, DAY or MONTH."""
        times, unit = _IN_SQL[self.unit]
        return int(self.count) * times, unit

    def after(self, moment: Moment, times: int = 1) -> Moment:
        """The moment so many of these lengths later; with a negative number, earlier."""
        if not self.unit:
            return round(moment + self.count * times, 9)
        count, unit = self.in_sql_units
        try:
            if unit != "MONTH":
                return moment + datetime.timedelta(**{f"{unit.lower()}s": count * times})
            year, month = divmod(moment.year * 12 + moment.month - 1 + count * times, 12)
            last_day = calendar.monthrange(year, month + 1)[1]
            return moment.replace(year=year, month=month + 1, day=min(moment.day, last_day))
        except (OverflowError, ValueError):
            raise RelearnError(f"{self} from {moment} is off the calendar.") from None

    def check_fits(self, role: str, *, is_calendar: bool, time_name: str) -> None:
        """Dates need a unit, and numbers take none. `time_name` names the column of times."""
        if is_calendar and not self.unit and self.count:
            raise RelearnError(f"{time_name} holds dates, so {role} needs a unit, as in {self}d.")
        if self.unit and not is_calendar:
            raise RelearnError(
                f"{time_name} holds numbers, so {role} is a bare number, as in {self.count}."
            )


def span_in_name(name: str) -> Span | None:
    """The length of time that a column's name speaks of. A bare `m` is taken for months.

    >>> [str(span_in_name(n)) for n in ("churn_90d", "Next4Weeks", "sales_next_month", "top3")]
    ['90d', '4w', '1mo', 'None']
    """
    spaced = " ".join(re.findall("[0-9]+|[A-Z]?[a-z]+|[A-Z]+", name)).lower()
    for count, word in re.findall(r"\b([0-9]{1,3}|next) (?=([a-z]+))", spaced):
        if unit := _UNITS.get("mo" if word == "m" else word):
            return Span(1 if count == "next" else int(count), unit)
    return None


def span_text(length: object) -> str:
    """A length as an option spells it. In Python it may also be a number or a `timedelta`."""
    if not isinstance(length, datetime.timedelta):
        return str(length)
    hours = length / datetime.timedelta(hours=1)
    return f"{hours:g}h" if hours % 24 else f"{length.days}d"


def as_moment(value: Any) -> Moment:
    """A date as its midnight, a time with a zone in UTC, and a number as a plain one."""
    if isinstance(value, datetime.datetime):
        return value.astimezone(datetime.UTC).replace(tzinfo=None) if value.tzinfo else value
    if isinstance(value, datetime.date):
        return datetime.datetime.combine(value, datetime.time())
    return int(value) if value == int(value) else float(value)


def parse_moment(text: object, role: str, *, is_calendar: bool) -> Moment:
    """A moment that a user gave, as `--as-of` or `--test-from`.

    >>> parse_moment("2024-03-01T10:00+02:00", "--as-of", is_calendar=True).hour
    8
    """
    spelled = str(text).strip()
    try:
        if not is_calendar:
            return as_moment(number) if math.isfinite(number := float(spelled)) else int(spelled)
        return as_moment(_calendar_moment(spelled, role))
    except (ValueError, OverflowError):
        wanted = "a date such as 2024-12-31" if is_calendar else "a number, as time is here"
        raise RelearnError(f"{role} takes {wanted}, not {text!r}.") from None


def _calendar_moment(text: str, role: str) -> datetime.datetime:
    """ISO 8601, or any spelling that a column of dates may have, if it has just one meaning."""
    with suppress(ValueError):
        padding = {4: "-01-01", 7: "-01"}.get(len(text), "")  # A year or a month: its start.
        return datetime.datetime.fromisoformat(text + padding)
    plain = re.sub(r"(?i)(?<=\d)(st|nd|rd|th)\b|(?<=\bsep)t\b", "", " ".join(text.split()))
    ways = [] if plain.isdigit() else read_dates([plain], "date")[0]
    meanings = sorted({_by_format(plain, way.formats[0]) for way in ways})
    if len(meanings) > 1:
        either = " or ".join(str(shown(meaning)).replace(" ", "T") for meaning in meanings)
        raise RelearnError(f"{role} {text!r} may put the day or the month first. Write {either}.")
    (moment,) = meanings  # With none, this is the caller's ValueError.
    return moment


def _by_format(text: str, spelled: str) -> datetime.datetime:
    """`spelled` is as in `catalog.reading`, and so may end in `@` and a zone."""
    spelled, _, zone = spelled.partition("@")
    if "%" not in spelled:  # ISO, with a part of one digit.
        return datetime.datetime.fromisoformat(re.sub(r"(?<![\d.])(\d)(?!\d)", r"0\1", text))
    moment = datetime.datetime.strptime(text, spelled)
    if "%y" in spelled and moment.year >= 2000 + CENTURY_PIVOT:
        moment = moment.replace(year=moment.year - 100)
    if "/" in zone:
        return moment.replace(tzinfo=time_zone(zone))
    return moment - datetime.timedelta(minutes=int(zone or 0))


def midnight(moment: datetime.datetime) -> datetime.datetime:
    return datetime.datetime.combine(moment, datetime.time())


def shown(moment: Moment) -> Any:
    """A moment as people write it: a midnight is just its date."""
    is_day = isinstance(moment, datetime.datetime) and moment == midnight(moment)
    return moment.date() if is_day else moment
