"""Time zones by name, even where Python has no database of them.

Windows has none. We depend on the package `tzdata` for that, but a frozen program may lack it too.
"""

from __future__ import annotations

import zoneinfo
from functools import cache

import pyarrow as pa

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
