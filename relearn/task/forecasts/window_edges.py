"""The small tables that tell the database where a forecast's windows begin and end."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from relearn.backends.base import TableName
from relearn.task.question.forecast import MOMENT_COLUMN, Forecast
from relearn.task.question.spans import Moment, Span, shown

HORIZON_END = "horizon_end"
_MOST_STRETCH_ROWS = 100_000
"""Eleven years of hours. A database that allows no work tables gets them in each query."""


class Stretches(NamedTuple):
    """Where the rows of `stretches_table` are held."""

    table: TableName
    is_hourly: bool


def window_edges(forecast: Forecast) -> dict[str, tuple[Span, int]]:
    """The ends of the question's windows: so many of a span after the moment, by column name."""
    spans = [measure.look_back for measure in forecast.measures if measure.look_back]
    return {HORIZON_END: (forecast.horizon, 1)} | {
        look_back_column(span): (span, -1) for span in spans
    }


def look_back_column(span: Span) -> str:
    return f"back_{span}".replace(".", "_")


def moments_table(forecast: Forecast, moments: Sequence[Moment]) -> pa.Table:
    """A row for each moment, with the ends of its windows. Midnights are given as dates."""
    columns = {MOMENT_COLUMN: list(moments)}
    for name, (span, times) in window_edges(forecast).items():
        columns[name] = [span.after(moment, times) for moment in moments]
    for name, values in columns.items():
        if all(shown(value) is not value for value in values):
            columns[name] = list(map(shown, values))
    return pa.table(columns)


def stretches_table(moments: pa.Table) -> pa.Table | None:
    """Each `day`, or day and `hour`, beside its stretch's `start`: the latest end of a window.

    Rows of one stretch lie in the same windows, so they can be summed before any window is looked
    at. None unless there are several moments, and all windows begin and end on the hour.
    """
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
