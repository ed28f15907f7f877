"""A time zone's rules written out in SQL, for a database that knows no zones."""

from __future__ import annotations

import datetime
from collections.abc import Iterator
from zoneinfo import ZoneInfo

# Before the first year the offset of 1970 is used, and after the last that of 2040.
_FIRST, _LAST = (datetime.datetime(year, 1, 1, tzinfo=datetime.UTC) for year in (1970, 2040))
_DAY, _MINUTE = datetime.timedelta(days=1), datetime.timedelta(minutes=1)


def offsets(zone: str) -> Iterator[tuple[datetime.datetime | None, int]]:
    """Each of the zone's offsets from UTC in seconds, with the time in UTC at which it ended.

    >>> list(offsets("Asia/Tokyo"))
    [(None, 32400)]
    """
    rules = ZoneInfo(zone)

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
