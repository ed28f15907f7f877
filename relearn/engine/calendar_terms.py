"""SQL for the parts of a time and the distance between two. `logic.terms.Expr` lists them."""

from __future__ import annotations

import datetime

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.backends.time_zones import check_zone

_A_MONDAY = datetime.date(1970, 1, 5)
_EPOCH = datetime.datetime(1970, 1, 1)
_MICROSECONDS_AN_HOUR = 3.6e9
"""A float, so that no database divides by it as whole numbers."""


def microseconds(time: Node) -> Node:
    """Since 1970, as a double."""
    since = exp.TimestampDiff(
        this=sql.cast(time, "TIMESTAMP"), expression=sql.value(_EPOCH), unit=exp.var("MICROSECOND")
    )
    return sql.cast(since, "DOUBLE")


def in_zone(timestamp: Node, zone: str) -> Node:
    """What the clocks of a zone show at a time that is stored in UTC."""
    check_zone(zone)
    utc = sql.cast(timestamp, "TIMESTAMP")
    return exp.ConvertTimezone(source_tz=sql.value("UTC"), target_tz=sql.value(zone), timestamp=utc)


def part(name: str, time: Node) -> Node:
    """The `year`, `month`, `day` or `hour`."""
    of = sql.cast(time, "TIMESTAMP")
    return sql.cast(exp.Extract(this=exp.var(name.upper()), expression=of), "BIGINT")


def days(start: Node, end: Node) -> Node:
    """Between two dates."""
    return exp.DateDiff(this=end, expression=start, unit=exp.var("DAY"))


def days_since_1970(date: Node) -> Node:
    return days(sql.value(_EPOCH.date()), sql.cast(date, "DATE"))


def days_since_a_monday(date: Node) -> Node:
    return days(sql.value(_A_MONDAY), date)


def hours(start: Node, end: Node) -> Node:
    elapsed = exp.Paren(this=microseconds(end) - microseconds(start))
    return exp.Paren(
        this=exp.Div(this=elapsed, expression=sql.value(_MICROSECONDS_AN_HOUR), typed=True)
    )


def years(start: Node, end: Node) -> Node:
    """Whole years, which go up by one on each anniversary."""

    def place_in_year(time: Node) -> Node:
        return part("month", time.copy()) * 100 + part("day", time.copy())

    is_early = sql.case([(place_in_year(end) < place_in_year(start), sql.value(1))], sql.value(0))
    return exp.Paren(this=part("year", end) - part("year", start) - is_early)
