"""Values, comparisons and lengths of time in words."""

from __future__ import annotations

import datetime
import math

from relearn.logic.values import as_text
from relearn.models.words.grammar import listed, not_if

ORDERS = {"<": "below ", "=<": "at most ", ">": "above ", ">=": "at least "}
RELATIONS = ORDERS | {"=": "", "is": "", "\\=": "not ", "member": ""}
DATE_RELATIONS = RELATIONS | {
    "<": "before ",
    "=<": "on or before ",
    ">": "after ",
    ">=": "on or after ",
}
AMOUNTS = RELATIONS | {"<": "less than ", ">": "more than "}
OPPOSITES = {"<": ">=", "=<": ">", ">": "=<", ">=": "<", "=": "\\=", "\\=": "="}
MIRRORED = {"<": ">", "=<": ">=", ">": "<", ">=": "=<"}
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")

_UNITS = (
    ("year", 365, math.inf),
    ("year", 365.25, math.inf),
    ("month", 365.25 / 12, 15),
    ("day", 1, math.inf),
    ("hour", 1 / 24, 100),
    ("minute", 1 / 1440, 180),
)
"""Each with its length in days, and the most of it that anyone would count."""


def value_text(value: object) -> str:
    """
    >>> value_text(20000.0), value_text(True), value_text(None)
    ('20,000', 'true', 'missing')
    """
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:,.10g}" if abs(value) >= 10_000 else f"{value:.10g}"
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return "missing" if value is None else as_text(value)


def how_many(comparison: str, bound: float) -> tuple[str, bool]:
    """A test on a whole number, and whether a plural follows it.

    >>> how_many(">", 1), how_many("<", 2)
    (('2 or more', True), ('at most one', False))
    """
    if comparison in (">", ">="):
        least = math.floor(bound) + 1 if comparison == ">" else math.ceil(bound)
        return ("at least one", False) if least == 1 else (f"{least:,} or more", True)
    if comparison in ("<", "=<"):
        most = math.floor(bound) if comparison == "=<" else math.ceil(bound) - 1
        return {0: ("no", True), 1: ("at most one", False)}.get(most, (f"at most {most:,}", True))
    if bound == 0:
        return ("no", True) if comparison == "=" else ("at least one", False)
    return f"{not_if(comparison != '=')}exactly {value_text(float(bound))}", bound != 1


def portion(comparison: str, bound: float) -> str:
    """A test on a share: `all`, `some`, `at least 40%`."""
    named = {(">=", 1.0): "all", ("<", 1.0): "not all", ("=<", 0.0): "none", (">", 0.0): "some"}
    return named.get((comparison, bound), f"{AMOUNTS[comparison]}{100 * bound:.4g}%")


def duration(days: float) -> tuple[str, str]:
    """A number and its unit, in the plainest unit that keeps the number whole.

    >>> duration(0.125), duration(730), duration(28), duration(365.25), duration(1.3)
    (('3', 'hours'), ('2', 'years'), ('28', 'days'), ('1', 'year'), ('1.3', 'days'))
    """
    for unit, length, most in _UNITS:
        count = round(days / length, 6)
        if count == round(count) and (count or unit == "day") and count <= most:
            return value_text(float(count)), unit if count == 1 else f"{unit}s"
    count, unit = (days * 24, "hours") if days < 1 else (days, "days")
    return value_text(float(f"{count:.4g}")), unit


def gap_text(comparison: str, days: float, other: str | None, *, later: bool = False) -> str:
    """A date that lies so many days before another, or after it if `later`. None stands for now.

    >>> gap_text(">=", -3, "Easter"), gap_text(">=", 0, "Easter"), gap_text(">", 30, None)
    ('at most 3 days after Easter', 'on or before Easter', 'more than 30 days ago')
    """
    if days < 0:
        comparison, days, later = MIRRORED.get(comparison, comparison), -days, not later
    if days == 0 and comparison in MIRRORED:
        return DATE_RELATIONS[comparison if later else MIRRORED[comparison]] + (other or "now")
    amount = AMOUNTS[comparison] + " ".join(duration(days))
    if other is None:
        return f"{amount} {'from now' if later else 'ago'}"
    return f"{amount} {'after' if later else 'before'} {other}"


def weekdays(comparison: str, bound: float) -> str:
    """The days of the week whose number, from 1 for Monday, passes a test.

    >>> weekdays(">=", 6), weekdays("<", 6), weekdays("=", 5)
    ('on a weekend', 'on a weekday', 'on a Friday')
    """
    sides = {"<": (-1,), "=<": (-1, 0), ">": (1,), ">=": (0, 1), "\\=": (-1, 1)}.get(
        comparison, (0,)
    )
    days = [day for n, day in enumerate(WEEKDAYS, 1) if (n > bound) - (n < bound) in sides]
    named = {WEEKDAYS[:5]: "weekday", WEEKDAYS[5:]: "weekend"}.get(tuple(days))
    is_run = len(days) > 2 and comparison != "\\="
    return f"on a {named or (f'{days[0]} to {days[-1]}' if is_run else listed(days, 'or'))}"
