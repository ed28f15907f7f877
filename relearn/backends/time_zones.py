"""Time zones by name, even where Python has no database of them.

Windows has none. We depend on the package `tzdata` for that, but a frozen program may lack it too.
"""

from __future__ import annotations

import datetime
import itertools
import zoneinfo
from collections.abc import Callable, Iterator
from functools import cache

import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.errors import RelearnError, nearest


@cache
def _has_rules() -> bool:
    try:
        zoneinfo.ZoneInfo("UTC")
    except zoneinfo.ZoneInfoNotFoundError:
        return False
    return True


@cache
def zone_names() -> frozenset[str]:
    """The database engines have rules of their own, so they need only the names."""
    if _has_rules():
        return frozenset(zoneinfo.available_timezones())
    import duckdb

    with duckdb.connect() as connection:
        return frozenset(row[0] for row in connection.sql("FROM pg_timezone_names()").fetchall())


def check_zone(name: str) -> None:
    if name not in zone_names():
        raise RelearnError(f"There is no time zone {name!r}. {nearest(name, zone_names())}")


def time_zone(name: str) -> zoneinfo.ZoneInfo:
    check_zone(name)
    if not _has_rules():
        raise RelearnError(f"Python lacks the rules of the time zone {name}: pip install tzdata.")
    return zoneinfo.ZoneInfo(name)


def with_usable_zones(table: pa.Table) -> pa.Table:
    """The same instants. Without the database, Arrow can give Python only those of an offset."""
    for place, field in enumerate(table.schema):
        if pa.types.is_timestamp(field.type) and field.type.tz and not _has_rules():
            in_utc = table[place].cast(pa.timestamp(field.type.unit, "+00:00"))
            table = table.set_column(place, field.name, in_utc)
    return table


# Before the first year the offset of 1970 is used, and after the last that of 2040.
_FIRST, _LAST = (datetime.datetime(year, 1, 1, tzinfo=datetime.UTC) for year in (1970, 2040))
_DAY, _MINUTE = datetime.timedelta(days=1), datetime.timedelta(minutes=1)


def offsets(zone: str) -> Iterator[tuple[datetime.datetime | None, int]]:
    """Each of the zone's offsets from UTC in seconds, with the time in UTC at which it ended.

    >>> list(offsets("Asia/Tokyo"))
    [(None, 32400)]
    """
    rules = time_zone(zone)

    def offset(time: datetime.datetime) -> int:
        return int((time.astimezone(rules).utcoffset() or datetime.timedelta()).total_seconds())

    time, current = _FIRST, offset(_FIRST)
    while time < _LAST:
        if offset(time + _DAY) == current:
            time += _DAY
            continue
        for step in (60 * _MINUTE, _MINUTE):
            while offset(time + step) == current:
                time += step
        time += _MINUTE
        yield time.replace(tzinfo=None), current
        current = offset(time)
    yield None, current


def zone_shift(
    conversion: exp.ConvertTimezone,
    time: Node,
    literal: Callable[[datetime.datetime], Node] = sql.value,
) -> Node:
    """The seconds that a conversion to or from UTC adds to a time, for an engine without zones.

    Of an hour that the clocks show twice the second is meant, as in DuckDB.
    """
    source, target = conversion.args["source_tz"].name, conversion.args["target_tz"].name
    is_local = source != "UTC"
    periods, sign = list(offsets(source if is_local else target)), -1 if is_local else 1
    branches = [
        (time < literal(end + datetime.timedelta(seconds=after * is_local)), sql.value(sign * now))
        for (end, now), (_, after) in itertools.pairwise(periods)
        if end is not None
    ]
    latest = sql.value(sign * periods[-1][1])
    return sql.case(branches, latest) if branches else latest
