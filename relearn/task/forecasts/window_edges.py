"""The small tables that tell the database where a forecast's windows begin and end."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.backends.sql import Node
from relearn.catalog.rows import interval
from relearn.task.question.forecast import MOMENT_COLUMN, STEP_COLUMN, Forecast
from relearn.task.question.spans import Moment, Span, shown

HORIZON_START, HORIZON_END = "horizon_start", "horizon_end"
_MOST_STRETCH_ROWS = 100_000
"""Eleven years of hours. A database that allows no work tables gets them in each query."""


class Stretches(NamedTuple):
    """Where the rows of `stretches_table` are held."""

    table: TableName
    is_hourly: bool


def look_backs(forecast: Forecast) -> dict[str, Span]:
    """The lengths of the question's windows of the past, by the columns that hold their starts."""
    spans = (measure.look_back for measure in forecast.measures)
    return {look_back_column(span): span for span in spans if span}


def look_back_column(span: Span) -> str:
    return f"back_{span}".replace(".", "_")


def moved(time: Node, span: Span | None, times: int = 1) -> Node:
    """`Span.after` in SQL."""
    if span is None or not times:
        return time
    operation = exp.Add if times > 0 else exp.Sub
    if not span.unit:
        return operation(this=time, expression=sql.value(span.count * abs(times)))
    count, unit = span.in_sql_units
    return operation(this=time, expression=interval(count * abs(times), unit))


def moments_table(
    forecast: Forecast, moments: Sequence[Moment], until: Moment | None = None
) -> pa.Table:
    """A row for each moment and step, with the ends of its windows. Midnights are given as dates.

    With `until`, only the steps that have ended by then are listed.
    """
    steps = range(1, (forecast.steps or 1) + 1)
    pairs = [(m, n) for m in moments for n in steps if until is None or forecast.end(m, n) <= until]
    columns = {MOMENT_COLUMN: [moment for moment, _ in pairs]}
    columns[HORIZON_END] = [forecast.end(*pair) for pair in pairs]
    if forecast.starts_later:
        columns[HORIZON_START] = [forecast.start(*pair) for pair in pairs]
    for name, span in look_backs(forecast).items():
        columns[name] = [span.after(moment, -1) for moment, _ in pairs]
    for name, values in columns.items():
        if all(shown(value) is not value for value in values):
            columns[name] = list(map(shown, values))
    if forecast.steps:
        columns[STEP_COLUMN] = [step for _, step in pairs]
    return pa.table(columns)


def stretches_table(moments: pa.Table) -> pa.Table | None:
    """Each `day`, or day and `hour`, beside its stretch's `start`: the latest end of a window.

    Rows of one stretch lie in the same windows, so they can be summed before any window is looked
    at. None unless there are several moments, and all windows begin and end on the hour.
    """
    moments = moments.select([name for name in moments.column_names if name != STEP_COLUMN])
    if len(moments) < 2 or not all(map(pa.types.is_temporal, moments.schema.types)):
        return None
    ends = np.unique(np.concatenate([column.to_numpy() for column in moments.columns]))
    is_daily = all(map(pa.types.is_date, moments.schema.types))
    rounded = ends.astype("datetime64[D]" if is_daily else "datetime64[h]")
    if (rounded != ends).any() or np.ptp(rounded.astype(int)) > _MOST_STRETCH_ROWS:
        return None
    ticks = np.arange(rounded[0], rounded[-1])
    columns = {"day": ticks.astype("datetime64[D]")}
    columns |= {} if is_daily else {"hour": ticks.astype(int) % 24}
    return pa.table(columns | {"start": ends[np.searchsorted(rounded, ticks, side="right") - 1]})
