"""Chooses a forecast's moments: evenly spaced, and only where the data covers their windows."""

from __future__ import annotations

import datetime
import itertools
import math
from collections.abc import Iterable

from relearn.backends.base import TableName
from relearn.catalog.schema import Catalog
from relearn.errors import RelearnError
from relearn.runtime import unheard, warn
from relearn.task.question.forecast import Field, Forecast
from relearn.task.question.spans import Moment, Span, midnight, shown
from relearn.task.time.coverage import TimeCovered, coverage

MOST_MOMENTS = 20_000
"""Over two years of hours. More is surely a slip in `--every`."""
_ENOUGH_MOMENTS = 8
"""Five forward folds, a gap and something to train on."""
_ENOUGH_EXAMPLES = 20_000
"""Overlapping windows add little to so many examples, and cost time."""
_PLENTY_OF_EXAMPLES = 500_000
"""Beyond this, learning takes longer and gets no better."""
_USUAL_GAPS = 10
"""A table that is silent for ten times its mean gap between rows has stopped."""
_MOST_EMPTY_WINDOWS = 0.1
"""A pause that empties only this share of the windows, as a holiday may, does little harm."""
_CYCLES = {"h": 7 * 24, "d": 7, "mo": 12}
_DAY = datetime.timedelta(days=1)


def covered(catalog: Catalog, forecast: Forecast) -> TimeCovered:
    """The time that all the tables which decide a forecast's labels cover."""
    assumed = forecast.assuming.measures if forecast.assuming else ()
    ahead = [measure for measure in (*forecast.outcomes, *assumed) if measure.is_future]
    found = []
    for table, date in dict.fromkeys((measure.table, measure.date) for measure in ahead):
        if (own := coverage(catalog, table, date, forecast.horizon)) is None:
            raise RelearnError(f"No row of {table} has a {date.name}, so there are no moments.")
        found.append(own)
    firsts, ends, rows, afters, pauses = zip(*found, strict=True)
    return TimeCovered(max(firsts), min(ends), min(rows), max(afters), pauses[0])


def warn_of_pause(forecast: Forecast, cover: TimeCovered, moments: list[Moment]) -> None:
    """Where data is missing for a while, every label says that nothing happened."""
    if cover.pause is None:
        return
    start, end = cover.pause
    empty = sum(
        start < forecast.start(moment) and forecast.end(moment) <= end for moment in moments
    )
    is_unusual = end - start > 2 * _USUAL_GAPS * (cover.end - cover.first) / cover.rows
    if is_unusual and empty > _MOST_EMPTY_WINDOWS * len(moments):
        last = forecast.horizon.after(start, -1)
        last = str(last.date()) if forecast.is_calendar else last
        warn(
            f"{forecast.outcomes[0].table} has no rows between {shown(start)} and {shown(end)}, "
            f"so at {empty:,} of {len(moments):,} moments nothing happens to anyone. If data is "
            "missing there, the model and its figures mislead. Learn from one side of the gap, as "
            f'with --assuming "as_of < {last!r}".'
        )


def warn_if_stale(catalog: Catalog, forecast: Forecast, moment: Moment) -> None:
    """Long after the data ends, everyone seems to have gone quiet."""
    outcome = forecast.outcomes[0]
    with unheard():
        cover = coverage(catalog, outcome.table, outcome.date, forecast.horizon)
    if cover and moment > _silent_from(cover, forecast.horizon):
        warn(
            f"{outcome.table} stops before {shown(cover.after)}, so as of {shown(moment)} the "
            "scores take it that nothing has happened since."
        )


def _silent_from(cover: TimeCovered, horizon: Span) -> Moment:
    """From when the lack of rows is no usual pause, but shows that a table was cut off."""
    patience = _USUAL_GAPS * (cover.after - cover.first) / cover.rows
    return max(cover.after + patience, horizon.after(cover.after))


def recorded_from(cover: TimeCovered, forecast: Forecast, first: Moment) -> Moment:
    """From when a table's silence means that nothing happened: `first`, unless it began late."""
    patience = _USUAL_GAPS * (cover.after - cover.first) / cover.rows
    return cover.first if forecast.end(first) + patience < cover.first else first


def end_of_data(
    catalog: Catalog, forecast: Forecast, others: Iterable[tuple[TableName, Field]]
) -> Moment:
    """The moment to predict from: just after the last row of the entities' events.

    If `others` go on long after the target's own table has stopped, that table was cut off, and
    scoring later would take its silence for a fact.
    """
    own = covered(catalog, forecast)
    limit, end = _silent_from(own, forecast.horizon), own.after
    for table, date in others:
        found = coverage(catalog, table, date, forecast.horizon)
        if found and found.after > limit:
            warn(
                f"{table} has rows until {shown(found.end)}, but {forecast.outcomes[0].table} "
                f"stops before {shown(own.after)}, which is taken for the end of the data. "
                "--as-of chooses another moment."
            )
        elif found:
            end = max(end, found.after)
    return end


def chosen_step(forecast: Forecast, cover: TimeCovered, entities: int, *, needs_rows: bool) -> Span:
    """One horizon, unless that gives too few examples, or far too many.

    `needs_rows` says that only an entity with rows in the window is an example.
    """
    horizon, length = forecast.horizon, cover.end - cover.first
    windows = max((length / _DAY if horizon.unit else length) / horizon.days, 1)
    examples = min(entities * windows, cover.rows if needs_rows else math.inf)
    examples *= forecast.steps or 1
    if windows > _ENOUGH_MOMENTS and (examples > _PLENTY_OF_EXAMPLES or windows > MOST_MOMENTS):
        wanted = max(examples / _PLENTY_OF_EXAMPLES, 2 * windows / MOST_MOMENTS)
        times = max(min(math.ceil(wanted), int(windows / _ENOUGH_MOMENTS)), 1)
        # Days that are all Mondays, or hours that are all noons, would teach nothing of the others.
        cycle = _CYCLES.get(horizon.unit, 1) if horizon.count == 1 else 1
        while math.gcd(times, cycle) > 1:
            times += 1
        return Span(horizon.count * times, horizon.unit)
    # Steps overlap each other's windows already.
    is_scarce = windows < _ENOUGH_MOMENTS or (examples < _ENOUGH_EXAMPLES and not forecast.steps)
    return _finer(horizon) if is_scarce and windows < 10 * _ENOUGH_MOMENTS else horizon


def _finer(horizon: Span) -> Span:
    """About a quarter of the horizon: in months, in weeks, or else in its own unit."""
    if horizon.unit in ("mo", "y") and horizon.in_sql_units[0] > 2:
        return Span(round(horizon.in_sql_units[0] / 4), "mo")
    if horizon.unit and horizon.days >= 14:
        return Span(7 * max(round(horizon.days / 28), 1), "d")
    if horizon.unit == "w":
        return Span(2, "d")
    return Span(max(round(horizon.count / 4), min(horizon.count, 1)), horizon.unit)


def labelled_moments(
    forecast: Forecast, every: Span, cover: TimeCovered, start: Moment | None
) -> list[Moment]:
    """The moments that have some past, and whose whole first window lies within the data.

    They are counted from `start`, or else back from the last such moment.
    """
    if start is None:
        start = forecast.horizon.after(_round_end(cover.end, forecast.horizon, every), -1)
        start = forecast.lead.after(start, -1) if forecast.lead else start
        if forecast.lead and every.unit in ("mo", "y"):
            start = start.replace(day=1)

    def fits(moment: Moment) -> bool:
        return bool(forecast.end(moment) <= cover.end)

    # Start near the data, however far from it the start lies.
    distance = cover.first - start
    near = math.floor((distance / _DAY if every.unit else distance) / every.days) - 2
    candidates = (every.after(start, times) for times in itertools.count(near))
    inside = (moment for moment in itertools.takewhile(fits, candidates) if moment > cover.first)
    moments = list(itertools.islice(inside, MOST_MOMENTS + 1))
    if len(moments) > MOST_MOMENTS:
        raise RelearnError(
            f"--every {every} gives over {MOST_MOMENTS:,} moments. Take a longer step."
        )
    return moments


def _round_end(end: Moment, horizon: Span, every: Span) -> Moment:
    """The last whole hour, day or month that the data covers."""
    if not horizon.unit:
        return math.floor(end)
    if "h" in (horizon.unit, every.unit):
        return end.replace(minute=0, second=0, microsecond=0)
    is_monthly = {horizon.unit, every.unit} <= {"mo", "y"}
    return midnight(end).replace(day=1) if is_monthly else midnight(end)
